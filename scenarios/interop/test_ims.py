"""SIPp registers at Kamailio's S-CSCF, set up as docs/recipes/kamailio has it, which asks our HSS over Cx."""

import re
import shutil

import pytest
from oracles import complaints, tshark

from lab import ROOT, rows, until

IMSI, USER = "001010000000002", "alice@ims.example.net"
CHALLENGE = """<recv response="401"><action>
<ereg regexp="nonce=.[A-Za-z0-9+/=]*." search_in="hdr" header="WWW-Authenticate:" assign_to="nonce"/></action></recv>"""
GUESS = f'Authorization: Digest username="{USER}", realm="ims.example.net", uri="sip:ims.example.net", [$nonce], '
GUESS += f'algorithm=AKAv1-MD5, qop=auth, nc=00000001, cnonce="1", response="{"1" * 32}"'


@pytest.fixture
def hss(lab):
    shutil.copytree(ROOT / "docs/recipes/kamailio", lab.folder, dirs_exist_ok=True)
    lab.append("aaa.toml", '[hss]\npeers = ["scscf.example.org"]')
    keys = ["--k", (b"k" * 16).hex(), "--op", (b"o" * 16).hex(), "--amf", "0000"]
    lab.run("aaa", "subscriber", "add", IMSI, *keys, "--impi", USER, "--impu", f"sip:{USER}")
    aaa = lab.serve("aaa", "--capture", "aaa.pcapng", "--keylog", "keys")
    lab.edit("scscf.cfg", 'loadmodule "tm"\n', 'loadmodule "ctl"\nloadmodule "tm"\n')
    lab.write("hosts", "127.0.0.1 localhost aaa.example.net scscf.example.org\n")
    script = "mount --bind hosts /etc/hosts && exec kamailio -DD -f scscf.cfg -w . -Y ."
    lab.start("unshare", "--mount", "sh", "-c", script)
    return aaa.wait('"peer-up"')


def sipp(lab):
    """Gives the exit status, and the messages."""
    phone = lab.start(
        "sipp",
        "127.0.0.1:6060",
        "-sf",
        "register.xml",
        "-i",
        "127.0.0.1",
        "-m",
        1,
        "-nostdin",
        "-timeout",
        20,
        "-trace_msg",
        "-message_file",
        "sip.log",
    )
    return phone.child.wait(60), (lab.folder / "sip.log").read_text() + phone.log()


def last_result(lab):
    return bytes.fromhex(
        tshark(lab, "aaa.pcapng", "diameter.3GPP-SIP-Authorization", "diameter.3GPP-SIP-Authorization")[-1][0]
    )


def test_a_phone_registers_with_digest_aka(lab, hss):
    status, log = sipp(lab)
    # SIPp takes RES for a C string, and so is wrong for one challenge in 32.
    for _ in range(5):
        if status and b"\0" in last_result(lab):
            status, log = sipp(lab)
    assert status == 0 and "AKAv1-MD5" in log and f"P-Associated-URI: <sip:{USER}>" in log, log
    [subscriber] = rows(lab.run("aaa", "subscriber", "list", IMSI, "--json"))
    assert (subscriber["ims_state"], subscriber["ims_server"]) == ("registered", "sip:scscf.example.org:6060")
    hss.stop()
    # Kamailio's own requests carry the Call-ID in a private AVP.
    theirs = tshark(lab, "aaa.pcapng", "diameter.avp.code == 494 && diameter.flags.request == 1", "frame.number")
    assert [row for row in complaints(lab, "aaa.pcapng") if row[:1] not in theirs] == []


def test_a_wrong_key_is_refused_by_either_end(lab, hss):
    lab.edit("register.xml", "aka_K=k", "aka_K=x")
    status, log = sipp(lab)
    assert status != 0 and "MAC != eXpectedMAC" in log
    # A phone that does not check the network answers the challenge from a key of its own.
    lab.edit("register.xml", '<recv response="401" auth="true"/>', CHALLENGE)
    lab.edit("register.xml", f"[authentication username={USER} aka_K=x{'k' * 15} aka_OP={'o' * 16}]", GUESS)
    status, log = sipp(lab)
    assert status != 0 and "403 Authentication Failed" in log, log
    assert rows(lab.run("aaa", "subscriber", "list", IMSI, "--json"))[0]["ims_state"] != "registered"


def test_kamailio_expires_the_contact_of_a_subscriber_whom_the_hss_cancels(lab, hss):
    def has_contact():
        record = lab.run("kamcmd", "-s", "unix:kamailio_ctl", "ulscscf.showimpu", f"sip:{USER}")
        return re.search("expires: [1-9]", record) is not None

    assert any(sipp(lab)[0] == 0 for _ in range(5)) and has_contact()
    lab.run("aaa", "subscriber", "cancel", IMSI)
    until("the contact to expire", lambda: not has_contact(), 10)
