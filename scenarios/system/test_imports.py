"""Lists of cards as other servers and card makers write them."""

import csv
import io
import subprocess

import pytest

IMSI = "001020000000007"
# 3GPP TS 35.208, test set 1.
K, OP, OPC = "465b5ce8b199b49faa5f0a2ee238a6bc", "cdc202d5123e20f62b6d676ac72cb318", "cd63cb71954a9f4e48a5994e37a02baf"
ICCID = "8988211000000000071"
SRSRAN = """# .csv to store UE's information in HSS
# Kept in the following format: "Name,Auth,IMSI,Key,OP_Type,OP/OPc,AMF,SQN,QCI,IP_alloc"
# IMSI:     UE's IMSI value
# Key:      UE's key, where other keys are derived from
"""
MAKER = f"""*HEADER DESCRIPTION
Customer: Lab
Transport Key: 000
*INPUT VARIABLES
Var_In_List:
IMSI: {IMSI}
*OUTPUT VARIABLES
"""
TAKEN = {
    "type opc": f"IMSI,Key,OP_Type,OP\n{IMSI},{K},opc,{OPC}",
    "type op under opc": f"IMSI;Ki;OPc;opType\n{IMSI};{K};{OP};OP",
    "type by its value": f"imsi,k,kind,op\n{IMSI},{K},OPc,{OPC}",
    "srsRAN": f"{SRSRAN}#old,mil,1,{K},op,{OP},8000,0,7,dynamic\nue,mil,{IMSI},{K},op,{OP},8000,0,7,dynamic",
    "hostapd": f"# Authentication parameters\n# IMSI Ki OPc AMF SQN [RES_len]\n\n{IMSI} {K}\t{OPC}  8000 000000000000",
    "spaces": f"IMSI   KI   OPC\n  {IMSI} {K} {OPC} # a phone\n# the end",
    "later comment": f"imsi,k,opc\n{IMSI},{K},{OPC}\n# next batch: imsi,k,opc,amf\n",
    "nearer comment": f"# imsi,k,op\n# imsi,k,opc\n{IMSI},{K},{OPC}",
    "numbered": f"#,IMSI,Ki,OPc\n1,{IMSI},{K},{OPC}",
    "not encrypted": f"imsi,ki,opc,ki_encrypted\n{IMSI},{K},{OPC},no",
    "Var_Out": f"{MAKER}Var_Out: ICCID/IMSI/PIN 1/KI/OPC\n{ICCID}F {IMSI} 1234 {K} {OPC}\n*END OF FILE",
    "var out, as on the card": f"{MAKER}var out: ICC IMSI Ki OPC\n988812010000000070F1 080910200000000070 {K} {OPC}",
}
REFUSED = {
    "must be op or opc": f"IMSI,Key,OP_Type,OP\n{IMSI},{K},1,{OPC}",
    "may hold an OP or an OPc": f"IMSI,Key,OP/OPc\n{IMSI},{K},{OPC}",
    "either of two columns": f"imsi,k,op,opc,op_type\n{IMSI},{K},{OPC},,opc",
    "line 5: `Auth` does not say Milenage": f"{SRSRAN}ue,xor,{IMSI},{K},opc,{OPC},8000,0,7,dynamic",
    "`Ki_Encrypted` says": f"imsi,ki,opc,Ki_Encrypted\n{IMSI},{K},{OPC},yes",
    "`is_opc` may say": f"imsi,k,op,is_opc\n{IMSI},{K},{OPC},true",
    "line 1 says that the keys are each an OPC": f"OP_Type: OPC\nVar_Out: IMSI/KI/OP\n{IMSI} {K} {OPC}",
    "line 1 does not say Milenage": f"Algorithm: TUAK\nVar_Out: IMSI/KI/OPC\n{IMSI} {K} {OPC}",
    "`K4SNO` says": f"imsi,ki,opc,K4SNO\n{IMSI},{K},{OPC},1",
    "`sqn format` changes": f"imsi,ki,opc,sqn,sqn format\n{IMSI},{K},{OPC},20,hex",
    "line 3 names a transport key": MAKER.replace("Key: 000", "Key: 001") + f"Var_Out: IMSI/KI/OPC\n{IMSI} {K} {OPC}",
    "`EKI` holds encrypted keys": f"Var_Out: IMSI/EKI/OPC\n{IMSI} {K} {OPC}",
    "line 3: there are fewer cells": f"IMSI Ki OP OPc\n{IMSI} {K} {OP} {OPC}\n001020000000008 {K} {OPC}",
    "line 2: an IMSI": f"imsi,k,opc\n#N/A,{K},{OPC}",
    "--columns": f"{IMSI} {K} {OPC}",
}


def exported(lab):
    return list(csv.DictReader(io.StringIO(lab.run("aaa", "subscriber", "export"))))


def refusal(lab, noun, text):
    words = [lab.find("aaa"), noun, "import", lab.write("list", text)]
    done = subprocess.run(words, cwd=lab.folder, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2, done.stderr
    return done.stderr


@pytest.mark.parametrize("kind", TAKEN)
def test_each_kind_of_list_stores_the_published_opc(lab, kind):
    lab.run("aaa", "subscriber", "import", lab.write("list", TAKEN[kind]))
    [card] = exported(lab)
    assert (card["imsi"], card["k"], card["opc"]) == (IMSI, K, OPC)
    assert card["iccid"] == (ICCID if kind.lower().startswith("var") else "")


@pytest.mark.parametrize("cause", REFUSED)
def test_a_list_whose_keys_are_in_doubt_is_refused(lab, cause):
    text = refusal(lab, "subscriber", REFUSED[cause])
    assert cause in text and K not in text


def test_the_columns_of_a_list_without_headings_can_be_named(lab):
    lab.run("aaa", "subscriber", "import", lab.write("list", f"{IMSI} {K} 1234 {OP}"), "--columns=imsi,k,pin,op")
    assert exported(lab)[0]["opc"] == OPC


def test_hashed_passwords_and_units_of_their_own_are_refused(lab):
    assert "`password_type` says" in refusal(lab, "user", "name,password,password_type\na@b,8846f7ea,NT-Hash")
    assert "`unit` changes" in refusal(lab, "account", "name,volume,unit\na@b,500,MB")
