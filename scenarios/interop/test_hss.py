"""python-diameter on SWx, Cx, STa and SWm, with osmo-auc-gen as the judge of every vector."""

import signal
from hashlib import md5
from xml.etree import ElementTree

import pytest
from cards import IMSI, bind, make_auts, open_challenge, osmo
from dialogue import AAR, CX, LIR, MAR, SAR, STA, STR, SWM, SWX, TGPP, UAR, Party
from gateway import log_in_at_gateway
from oracles import judge_capture, tshark

from lab import ROOT, rows

IMPI, IMPU, SCSCF = f"{IMSI}@ims.example.net", f"sip:{IMSI}@ims.example.net", "sip:scscf.example.org"
ITEM, COUNT, SCHEME, AUTHORIZATION, SERVER = ((code, TGPP) for code in (612, 607, 608, 610, 602))


def serve(lab):
    lab.append("aaa.toml", '[hss]\npeers = ["python.example.org", "other.example.org"]')
    return lab.serve("aaa", "--capture", "aaa.pcapng")


def change(lab, *flags):
    lab.run("aaa", "subscriber", "change", IMSI, *flags)


def mar(party, scheme="EAP-AKA", count=1, item=(), **more):
    avps = {"User-Name": IMSI, COUNT: count, ITEM: {SCHEME: scheme, **dict(item)}}
    return party.ask(MAR, avps | {name.replace("_", "-"): value for name, value in more.items()})


def sar(party, kind):
    return party.ask(SAR, {"User-Name": IMSI, "Server-Assignment-Type": kind})


def check_vector(lab, item, network=None):
    rand, autn = item["SIP-Authenticate"][:16].hex(), item["SIP-Authenticate"][16:].hex()
    sqn, vector = open_challenge(lab, rand, autn)
    keys = bind(vector, network) if network else bytes.fromhex(vector["CK"] + vector["IK"])
    assert (autn, item["SIP-Authorization"].hex()) == (vector["AUTN"], vector["RES"])
    assert item["Confidentiality-Key"] + item["Integrity-Key"] == keys
    assert autn[12:16] == ("8000" if network else "0000")
    return sqn


def test_vectors_and_resynchronisation_agree_with_osmo_auc_gen(lab, nodes, store):
    aaa = serve(lab)
    party = Party(nodes, SWX)
    numbers = [check_vector(lab, item) for item in mar(party, count=3)["SIP-Auth-Data-Item*"]]
    numbers.append(check_vector(lab, mar(party, "EAP-AKA'", ANID="WLAN")["SIP-Auth-Data-Item"], b"WLAN"))
    assert [number // 32 for number in numbers] == [1, 2, 3, 4]
    rand = "ab" * 16
    auts = make_auts(rand, 32_000)
    assert osmo(lab, rand, "-A", auts)["SQN.MS"] == "32000"
    assert mar(party, item={AUTHORIZATION: bytes.fromhex(rand + auts)[:-1] + b"?"}).result == 4001
    fresh = mar(party, item={AUTHORIZATION: bytes.fromhex(rand + auts)})["SIP-Auth-Data-Item"]
    assert check_vector(lab, fresh) // 32 == 1001
    judge_capture(lab, aaa)


def test_swx_registers_and_tells_of_changes(lab, nodes, store):
    aaa = serve(lab)
    party, other = Party(nodes, SWX), Party(nodes, SWX, "other.example.org")
    change(lab, "--apn=ims,internet", "--msisdn=+1 555 0100")
    assert [sar(party, 1).result, mar(party).result] == [5012, 2001]
    profile = sar(party, 1)["Non-3GPP-User-Data"]
    assert [apn["Service-Selection"] for apn in profile["APN-Configuration*"]] == ["ims", "internet"]
    assert profile["Subscription-Id"]["Subscription-Id-Data"] == "15550100"
    change(lab, "--barred")
    command, request = party.heard()
    assert (command, request["Non-3GPP-User-Data"]["Non-3GPP-IP-Access"]) == (305, 1)
    assert (mar(other).result, mar(other)["AAA-Server-Name"]) == (-5005, b"python.example.org")
    assert [mar(other, AAA_Failure_Indication=1).result, sar(other, 1).result] == [2001, 2001]
    assert party.heard()[1]["Deregistration-Reason"]["Reason-Code"] == 1
    lab.run("aaa", "subscriber", "cancel", IMSI)
    assert other.heard()[1]["Deregistration-Reason"]["Reason-Code"] == 0
    judge_capture(lab, aaa)


def test_an_unfinished_login_at_another_server_cancels_nothing(lab, nodes, store):
    aaa = serve(lab)
    party, other = Party(nodes, SWX), Party(nodes, SWX, "other.example.org")
    assert [mar(party).result, sar(party, 1).result, sar(other, 1).result] == [2001, 2001, -5005]
    assert [mar(other, AAA_Failure_Indication=1).result, sar(other, 9).result] == [2001, 2001]
    assert [sar(other, 1).result, sar(party, 12).result] == [-5005, 2001]
    change(lab, "--barred")
    assert party.heard()[0] == 305 and not aaa.events("taken-over")


def test_another_s_cscf_takes_over_only_when_it_has_registered_the_subscriber(lab, nodes, store):
    aaa = serve(lab)
    old, new = Party(nodes, CX), Party(nodes, CX, "other.example.org")
    names, second = {"User-Name": IMPI, "Public-Identity": IMPU}, "sip:second.example.org"

    def challenge(party, server):
        return party.ask(MAR, names | {SERVER: server, COUNT: 1, ITEM: {SCHEME: "Digest-AKAv1-MD5"}}).result

    def assign(party, server, kind):
        avps = {SERVER: server, "Server-Assignment-Type": kind, "User-Data-Already-Available": 1}
        return party.ask(SAR, names | avps).result

    def server(command, avps):
        return old.ask(command, avps)["Server-Name"]

    uar, lir = names | {"Visited-Network-Identifier": "example.org"}, {"Public-Identity": IMPU}
    assert [challenge(old, SCSCF), assign(old, SCSCF, 1), challenge(new, second)] == [2001] * 3
    assert [server(UAR, uar), server(LIR, lir)] == [second, SCSCF]
    assert [assign(new, second, 9), assign(new, second, 1), server(UAR, uar)] == [2001, -5005, SCSCF]
    assert not aaa.events("taken-over")
    assert [challenge(new, second), assign(new, second, 1), server(LIR, lir)] == [2001, 2001, second]
    assert old.heard()[1]["Deregistration-Reason"]["Reason-Code"] == 1


def test_swx_refuses_with_the_codes_of_3gpp(lab, nodes, store):
    aaa = serve(lab)
    party = Party(nodes, SWX)
    assert mar(Party(nodes, SWX, "stranger.example.org")).result == 5003
    assert [mar(party, User_Name="001019999999999").result, mar(party, "Digest").result] == [-5001, -5006]
    change(lab, "--roaming=false")
    assert mar(party, Visited_Network_Identifier="mnc002.mcc001.3gppnetwork.org").result == -5004
    change(lab, "--non-3gpp=false")
    assert mar(party).result == -5450
    judge_capture(lab, aaa)


def test_cx_registers_locates_and_cancels(lab, nodes, store):
    aaa = serve(lab)
    party, names = Party(nodes, CX), {"User-Name": IMPI, "Public-Identity": IMPU}
    change(lab, "--impu=sip:a&b@example.net", "--sip-password=secret")
    uar = names | {"Visited-Network-Identifier": "example.org"}
    assert party.ask(UAR, uar).result == -2001
    assert party.ask(UAR, uar | {"User-Name": "nobody@example.net"}).result == -5001
    assert party.ask(LIR, {"Public-Identity": IMPU}).result == -5003
    mar = names | {SERVER: SCSCF, COUNT: 1}
    check_vector(lab, party.ask(MAR, mar | {ITEM: {SCHEME: "Digest-AKAv1-MD5"}})["SIP-Auth-Data-Item"])
    digest = party.ask(MAR, mar | {ITEM: {SCHEME: "SIP Digest"}})["SIP-Auth-Data-Item"]["SIP-Digest-Authenticate"]
    assert digest["Digest-HA1"] == md5(f"{IMPI}:ims.example.net:secret".encode()).hexdigest()
    sar = names | {SERVER: SCSCF, "Server-Assignment-Type": 1, "User-Data-Already-Available": 0}
    profile = ElementTree.fromstring(party.ask(SAR, sar)["Cx-User-Data"])
    assert [identity.text for identity in profile.iter("Identity")] == ["sip:a&b@example.net", IMPU]
    assert party.ask(SAR, sar | {SERVER: "sip:another"}).result == -5005
    assert party.ask(UAR, uar).result == -2002
    assert party.ask(LIR, {"Public-Identity": "sip:a&b@example.net"})["Server-Name"] == SCSCF
    lab.run("aaa", "subscriber", "cancel", IMSI)
    command, request = party.heard()
    assert (command, request["User-Name"]) == (304, IMPI)
    assert party.ask(LIR, {"Public-Identity": IMPU}).result == -5003
    judge_capture(lab, aaa)


def test_no_sequence_number_is_used_twice_however_the_server_dies(lab, nodes, store):
    lab.append("aaa.toml", '[hss]\npeers = ["*"]')
    numbers = []
    for _ in range(6):
        aaa = lab.serve("aaa")
        item = mar(Party(nodes, SWX))["SIP-Auth-Data-Item"]
        aaa.stop(signal.SIGKILL)
        nodes.pop().stop(force=True)
        numbers.append(check_vector(lab, item))
    assert numbers == sorted(set(numbers))


@pytest.mark.parametrize(("application", "method"), [(STA, "aka-prime"), (SWM, "aka")])
def test_a_gateway_gets_access_for_an_apn_until_the_profile_loses_it(lab, nodes, application, method):
    aaa = serve(lab)
    party = Party(nodes, application)
    change(lab, "--apn=ims,internet")
    assert log_in_at_gateway(lab, party, method, {"Service-Selection": "secret"}).result == -5451
    answer = log_in_at_gateway(lab, party, method, {"Service-Selection": "internet", "ANID": "HRPD"})
    apns = [apn["Service-Selection"] for apn in answer["APN-Configuration*"]]
    assert apns == ["ims", "internet"][application == SWM :] and answer["Mobile-Node-Identifier"].startswith(IMSI)
    for apn, result in (("internet", 2001), ("ims", -5451)):
        change(lab, f"--apn={apn}")
        command, request = party.heard()
        assert (command, request["Re-Auth-Request-Type"]) == (258, 0)
        assert party.ask(AAR, {"Auth-Request-Type": 2}, "gateway;1").result == result
    assert party.ask(STR, {"Termination-Cause": 1}, "gateway;1").result == 5002
    judge_capture(lab, aaa.wait('"deregistered"', 2))


@pytest.mark.parametrize(("application", "method"), [(STA, "aka-prime"), (SWM, "aka")])
def test_the_list_of_sessions_gives_the_imei_that_the_gateway_reported(lab, nodes, application, method):
    serve(lab)
    change(lab, "--apn=ims")
    reported = {"ANID": "HRPD", (1401, TGPP): {(1402, TGPP): "49015420323751"}}
    assert log_in_at_gateway(lab, Party(nodes, application), method, reported).result == 2001
    assert [row["imei"] for row in rows(lab.run("aaa", "sessions", "--json"))] == ["49015420323751"]


def vector_answer(lab, request):
    vector = osmo(lab, "cd" * 16, "-s", 64, "-f", "8000")
    parts = {(609, TGPP): vector["RAND"] + vector["AUTN"], AUTHORIZATION: vector["RES"]}
    keys = bind(vector, request["ANID"].encode())
    item = {name: bytes.fromhex(text) for name, text in parts.items()}
    return {"Result-Code": 2001, ITEM: item | {"Confidentiality-Key": keys[:16], "Integrity-Key": keys[16:]}}


def serve_with_other_hss(lab):
    lab.write("aaa.toml", (lab.folder / "aaa.toml").read_text().split("[[subscriber]]")[0])
    lab.append("aaa.toml", '[[diameter.peer]]\nhost = "hss.example.net"\nconnect = "127.0.0.1:3869"')
    lab.append("aaa.toml", '[swx]\npeers = ["hss.example.net"]')
    return lab.serve("aaa").wait('"peer-up"')


def test_aaa_takes_vectors_and_a_profile_from_another_hss(lab, nodes):
    def answer(request):
        if "Server-Assignment-Type" in request:
            return {"Result-Code": 2001, "Non-3GPP-User-Data": {"Non-3GPP-IP-Access": 0, "Session-Timeout": 77}}
        return vector_answer(lab, request)

    hss = Party(nodes, SWX, "hss.example.net", 3869, "aaa.example.net", answer)
    lab.edit("pac-aka.toml", 'method = "aka" ', 'method = "aka-prime"')
    serve_with_other_hss(lab)
    lab.serve("nas").wait('"peer-up"')
    pac = lab.serve("pac", "-f", "pac-aka.toml").wait('"authenticated"')
    assert pac.events("authenticated")[0]["lifetime"] == 77
    assert [hss.heard()[0], hss.heard()[0]] == [MAR, SAR]
    assert hss.ask(304, {"User-Name": IMSI, "Deregistration-Reason": {"Reason-Code": 0}}).result == 2001
    pac.wait('"ended"')


def test_a_gateway_gets_what_another_hss_says_unless_that_forbids_wi_fi(lab, nodes):
    rates = {"Max-Requested-Bandwidth-UL": 1000, "Max-Requested-Bandwidth-DL": 2000}
    trace = {"Trace-Reference": b"\x00\xf1\x10\x00\x00\x07", "Trace-Depth": 1, "Trace-NE-Type-List": b"\0\0\1"}
    profile = {
        "Context-Identifier": 1,
        "APN-OI-Replacement": "west.mnc001.mcc001.gprs",
        (13, TGPP): "0a00",
        "AMBR": rates,
        "Trace-Info": {"Trace-Data": trace},
        "APN-Configuration": {"Context-Identifier": 1, "PDN-Type": 0, "Service-Selection": "ims"},
    }
    refusal = {}

    def answer(request):
        if refusal or "Server-Assignment-Type" in request:
            return refusal or {"Result-Code": 2001, "Non-3GPP-User-Data": profile}
        return vector_answer(lab, request)

    Party(nodes, SWX, "hss.example.net", 3869, "aaa.example.net", answer)
    aaa, party = serve_with_other_hss(lab), Party(nodes, STA)
    granted = log_in_at_gateway(lab, party, "aka-prime", {"ANID": "WLAN"})
    assert (granted["APN-OI-Replacement"], granted["Charging-Characteristics"]) == ("west.mnc001.mcc001.gprs", "0a00")
    assert granted["AMBR"]["Max-Requested-Bandwidth-DL"] == 2000
    assert granted["Trace-Info"]["Trace-Data"]["Trace-Reference"] == trace["Trace-Reference"]
    assert party.ask(STR, {"Termination-Cause": 1}, "gateway;1").result == 2001

    profile[1032, TGPP] = 0
    assert log_in_at_gateway(lab, party, "aka-prime", {"ANID": "WLAN"}).result == -5452
    refusal["Experimental-Result"] = {"Vendor-Id": TGPP, "Experimental-Result-Code": 5452}
    assert log_in_at_gateway(lab, party, "aka-prime", {"ANID": "WLAN"}).result == -5452
    assert [row["reason"] for row in aaa.wait('"rejected"', 2).events("rejected")] == ["rat-not-allowed"] * 2


def test_tshark_names_every_avp_in_the_scenarios_and_a_report_holds_no_key(lab):
    lab.run("panalab", "run", ROOT / "scenarios/3gpp", "--report", "report")
    capture = "report/capture.pcapng"
    assert tshark(lab, capture, "_ws.malformed", "frame.number", "frame.comment") == []
    assert "Unknown(" not in lab.run("tshark", "-r", capture, "-O", "diameter")
    assert tshark(lab, capture, "diameter.Integrity-Key", "diameter.Integrity-Key")[0] == ["00" * 16]
