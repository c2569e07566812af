"""tshark judges what we send and the captures that we write, and `panalab decode` must count as it does."""

import json
import re
from collections import Counter
from pathlib import Path

import pytest
from oracles import complaints, tshark

from lab import ROOT, rows

DICTIONARIES = Path("/usr/share/wireshark/diameter")


def counts_of_tshark(lab, capture):
    frames = tshark(lab, capture, "pana || diameter", "pana.type", "diameter.cmd.code")
    diameter = sum(len(codes.split(",")) for _, codes in frames if codes)
    return {"pana": sum(1 for kind, _ in frames if kind), "diameter": diameter}


def our_counts(lab, capture):
    return Counter(row["protocol"] for row in rows(lab.run("panalab", "decode", "--json", capture)))


@pytest.mark.parametrize("link", [["-i", "lo"], ["-i", "any", "-P"], ["-i", "any", "-y", "LINUX_SLL2"]], ids=" ".join)
def test_both_logins_on_the_real_wire_are_well_formed(lab, link):
    """The files are those of `panalab init`, on their usual ports."""
    recorder = lab.start("dumpcap", *link, "-w", "wire").wait("File: ")
    aaa = lab.serve("aaa")
    nas = lab.serve("nas").wait('"peer-up"')
    lab.login()
    lab.login("-f", "pac-tls.toml")
    nas.wait('"released"', 2)
    assert (nas.stop(), aaa.stop()) == (0, 0)
    recorder.wait("Packets: ")
    while "DPA" not in lab.run("panalab", "decode", "wire"):
        recorder.wait("Packets: ", recorder.log().count("Packets: ") + 1)
    recorder.stop()
    assert complaints(lab, "wire") == []
    assert our_counts(lab, "wire") == counts_of_tshark(lab, "wire") == {"pana": 26, "diameter": 20}
    assert {kind for (kind,) in tshark(lab, "wire", "pana && eap.type", "eap.type")} == {"1", "4", "13"}


def test_each_program_writes_a_capture(lab):
    aaa = lab.serve("aaa", "--capture", "aaa.pcapng")
    nas = lab.serve("nas", "--capture", "nas.pcapng").wait('"peer-up"')
    lab.login("--capture", "pac.pcapng")
    assert (nas.wait('"released"').stop(), aaa.stop()) == (0, 0)
    for program, (pana, diameter) in {"pac": (11, 0), "nas": (11, 10), "aaa": (0, 10)}.items():
        assert complaints(lab, f"{program}.pcapng") == []
        assert counts_of_tshark(lab, f"{program}.pcapng") == {"pana": pana, "diameter": diameter}


def test_nothing_that_our_programs_send_in_the_catalogue_is_malformed(lab):
    folders = [ROOT / "scenarios" / topic for topic in ("pana", "peer", "routing", "session", "tls")]
    lab.run("panalab", "run", *folders, "--report", "report", seconds=600)
    capture = "report/capture.pcapng"
    # An answer that reports a broken AVP holds it.
    damaged = 'frame.comment matches "hand-written|altered" || diameter.Failed-AVP'
    assert tshark(lab, capture, f"_ws.malformed && !({damaged})", "frame.number", "frame.comment") == []
    assert tshark(lab, capture, '!pana && !diameter && !(frame.comment contains "hand-written")', "frame.comment") == []
    sent = {code for (code,) in tshark(lab, capture, "diameter", "diameter.cmd.code")}
    assert sent >= {"257", "258", "268", "274", "275", "280", "282"}


@pytest.mark.parametrize("secrets", [[], ["--secrets"]])
def test_radius_and_eapol_in_a_report_are_well_formed_and_hide_the_key_unless_asked(lab, secrets):
    files = [ROOT / "scenarios" / name for name in ("eapol/radius.toml", "radius/coa.toml", "psk/keys.toml")]
    lab.run("panalab", "run", "--privileged", *files, "--report", "report", *secrets)
    capture = "report/capture.pcapng"
    assert tshark(lab, capture, "_ws.malformed", "frame.number", "frame.comment") == []
    ours = our_counts(lab, capture)
    for protocol in ("radius", "eapol"):
        assert ours[protocol] == len(tshark(lab, capture, protocol, "frame.number")) > 20
    keys = tshark(lab, capture, "radius.code == 2", "radius.MS_MPPE_Recv_Key", "radius.MS_MPPE_Send_Key")
    assert {set(key) != {"0"} for pair in keys for key in pair} == {bool(secrets)}


@pytest.mark.parametrize(
    "link", [["-i", "near0"], ["-i", "any", "-P"], ["-i", "any", "-y", "LINUX_SLL2"]], ids=" ".join
)
def test_decode_finds_eapol_on_the_real_wire(lab, far, link):
    recorder = lab.start("dumpcap", *link, "-f", "ether proto 0x888e", "-c", 7, "-w", "wire").wait("File: ")
    lab.edit("nas.toml", "[pana]", '[eapol]\ninterfaces = ["near0"]\ninvite = "off"\n[pana]')
    lab.serve("aaa")
    lab.serve("nas").wait('"peer-up"')
    lab.run(*far, lab.find("pac"), "-i", "far0", "--once")
    recorder.child.wait(30)
    found = rows(lab.run("panalab", "decode", "--json", "wire"))
    assert [row["name"] for row in found] == [
        "EAPOL-Start",
        *["EAP-Request", "EAP-Response"] * 2,
        "EAP-Success",
        "EAPOL-Logoff",
    ]
    theirs = tshark(lab, "wire", "eapol && !_ws.malformed", "eth.src", "sll.src.eth")
    assert [row["source"] for row in found] == ["".join(addresses) for addresses in theirs]


@pytest.mark.parametrize("secrets", [[], ["--secrets"]])
def test_tls_secrets_are_embedded_only_when_asked(lab, secrets):
    lab.run("panalab", "run", "scenarios/tls.toml", "--report", "report", *secrets)
    kinds = tshark(lab, "report/capture.pcapng", "pana && tls", "tls.handshake.type")
    certificate = "11"
    assert any(certificate in found.split(",") for (found,) in kinds) == bool(secrets)


def test_decode_reads_sctp_as_tshark_does(lab):
    vectors = json.loads((ROOT / "common/tests/vectors/diameter-messages.json").read_text())
    lab.write("dump", "".join(f"0 {bytes.fromhex(vector['hex']).hex(' ')}\n" for vector in vectors))
    lab.run("text2pcap", "-S", "3868,3868,46", "dump", "sctp.pcapng")
    assert our_counts(lab, "sctp.pcapng")["diameter"] == counts_of_tshark(lab, "sctp.pcapng")["diameter"] == 211


def test_our_avps_have_the_codes_that_wireshark_gives_them(lab):
    def plain(name):
        name = name.removeprefix("3GPP-").removeprefix("Cx-")
        return name.lower().replace("accounting-", "acct-").replace("acct-tunnel-connection", "tunnel-connection-id")

    theirs = {}
    for file in DICTIONARIES.glob("*.xml"):
        for name, code in re.findall(r'<avp name="([^"]+)"\s+code="(\d+)"', file.read_text(errors="replace")):
            theirs.setdefault(plain(name), set()).add(code)
    files = (ROOT / "common/src/diameter/dictionary").glob("*.dict")
    ours = [line.split()[1:3] for file in files for line in file.read_text().splitlines() if line.startswith("avp ")]
    shared = [(name, code) for name, code in ours if plain(name) in theirs]
    assert len(shared) > 1000
    # Two AVPs have each of these names, and Wireshark has only the other one.
    twins = {"Radio-Frequency", "3GPP-User-Location-Info-Time", "3GPP-UE-Local-IP-Address", "3GPP-MAC-Address"}
    assert {name for name, code in shared if code not in theirs[plain(name)]} == twins


def test_wiresharks_whole_dictionary_loads_and_logins_still_work(lab):
    for file in ("aaa.toml", "nas.toml"):
        lab.edit(file, "[diameter]\n", f'[diameter]\ndictionaries = ["{DICTIONARIES}/dictionary.xml"]\n')
    lab.serve("aaa")
    lab.serve("nas").wait('"peer-up"')
    assert lab.login("-f", "pac-tls.toml")["event"] == "authenticated"


def test_each_of_wiresharks_files_loads_alone(lab):
    files = sorted(DICTIONARIES.glob("*.xml"))
    assert len(files) > 25
    for file in files:
        lab.edit("aaa.toml", "[diameter]", f'[diameter]\ndictionaries = ["{file}"]', "alone.toml")
        lab.run("aaa", "check", "-f", "alone.toml")
