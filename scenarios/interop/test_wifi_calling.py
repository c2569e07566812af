"""The lab of docs/wifi-calling.md: strongSwan as the phone and the ePDG, and python-diameter as the PDN gateway."""

import shutil

import pytest
from cards import IMSI, OPC, K
from dialogue import AAR, ASR, CCR, RAR, S6B, STR, TGPP, Party
from oracles import complaints, tshark
from strongswan import charon, swanctl

from lab import ROOT, rows, until

NAI = f"{IMSI}@nai.epc.mnc001.mcc001.3gppnetwork.org"
GTP_V2, RAT_TYPE = 0x0000400000000000, (1032, TGPP)
# What open5gs's SMF sends on S6b and on Gy.
CONNECTION = {
    "Auth-Request-Type": 2,
    RAT_TYPE: 0,
    "User-Name": NAI,
    "MIP6-Feature-Vector": GTP_V2,
    "MIP6-Agent-Info": {"MIP-Home-Agent-Address": "192.0.2.7"},
    "Visited-Network-Identifier": "mnc001.mcc001.3gppnetwork.org",
    "Service-Selection": "ims",
}


def credit_request(kind, number, octets):
    used = {"CC-Time": 0, "CC-Input-Octets": octets, "CC-Output-Octets": octets}
    service = {"Used-Service-Unit": used, "QoS-Information": {"QoS-Class-Identifier": 5}}
    return {
        "Service-Context-Id": "32251@3gpp.org",
        "CC-Request-Type": kind,
        "CC-Request-Number": number,
        "Subscription-Id": {"Subscription-Id-Type": 1, "Subscription-Id-Data": IMSI},
        "Multiple-Services-Indicator": 1,
        "Multiple-Services-Credit-Control": service | ({} if kind == 3 else {"Requested-Service-Unit": {}}),
        "Service-Information": {"PS-Information": {"PDP-Address": "10.45.0.9", "Called-Station-Id": "ims"}},
    }


def hss(lab, *words):
    return lab.run("aaa", "-f", "hss.toml", "subscriber", *words)


@pytest.fixture
def core(lab, far):
    """Starts all but the tunnel, and gives aaa."""
    shutil.copytree(ROOT / "docs/recipes/wifi-calling", lab.folder, dirs_exist_ok=True)
    lab.run("ip", "address", "add", "198.51.100.1/24", "dev", "near0")
    lab.run("ip", "address", "add", "10.45.0.1/32", "dev", "lo")
    lab.run(*far, "ip", "address", "add", "198.51.100.2/24", "dev", "far0")
    hss(lab, "add", IMSI, "--k", K, "--opc", OPC, "--profile", "voice", "--static-address", "ims=10.45.0.9")
    lab.serve("aaa", "-f", "hss.toml")
    aaa = lab.serve("aaa", "--capture", "aaa.pcapng").wait('"peer-up"')
    lab.serve("nas").wait('"peer-up"')
    lab.run("aaa", "account", "add", IMSI, "--volume", "10MB")
    charon(lab, "epdg")
    return aaa


def call(lab, far, status=0):
    # `make interop` has built the card, since no test can reach a package mirror.
    charon(lab, "phone", far, f"LD_PRELOAD={lab.programs.parent / 'strongswan/card.so'}")
    swanctl(lab, "phone", "--initiate", "--child", "ims", "--timeout", 20, status=status)


def test_a_call_is_set_up_and_charged_and_a_bar_ends_all_of_it(lab, far, core, nodes):
    s6b, gy = Party(nodes, S6B, "smf.example.org"), Party(nodes, 4, "smf-gy.example.org")
    assert s6b.ask(AAR, CONNECTION).result == 5003

    call(lab, far)
    lab.run(*far, "ping", "-c", 2, "-i", 0.2, "-W", 5, "-I", "10.45.0.9", "10.45.0.1")
    assert "168 bytes,     2 packets" in swanctl(lab, "epdg", "--list-sas")

    answer = s6b.ask(AAR, CONNECTION, "smf;1")
    assert (answer.result, answer["MIP6-Feature-Vector"]) == (2001, GTP_V2)
    assert rows(hss(lab, "list", "--json"))[0]["gateways"] == "ims=192.0.2.7@mnc001.mcc001.3gppnetwork.org"
    sessions = {row["interface"]: row for row in rows(lab.run("aaa", "sessions", "--json"))}
    assert [sessions["SWm"][key] for key in ("apn", "address", "gateway")] == ["ims", "10.45.0.9", "192.0.2.7"]
    granted = gy.ask(CCR, credit_request(1, 0, 0), "smf;2")["Multiple-Services-Credit-Control"]["Granted-Service-Unit"]
    assert granted["CC-Total-Octets"] > 336

    hss(lab, "change", IMSI, "--barred")
    until("the tunnel to go", lambda: not any(swanctl(lab, name, "--list-sas") for name in ("phone", "epdg")))
    # The new profile asks for an authorization, and the end of the tunnel then aborts the session.
    assert s6b.heard()[0] == RAR
    command, request = s6b.heard()
    assert (command, request["Session-Id"], request["Auth-Application-Id"]) == (ASR, "smf;1", S6B)
    assert s6b.ask(STR, {"Termination-Cause": 4, "User-Name": NAI}, "smf;1").result == 2001
    assert gy.ask(CCR, credit_request(3, 1, 168), "smf;2").result == 2001
    assert rows(lab.run("aaa", "account", "list", "--json"))[0]["volume"] == 10_000_000 - 336
    until("the sessions to end", lambda: not lab.run("aaa", "sessions", "--json"))
    until("the HSS to learn of it", lambda: rows(hss(lab, "list", "--json"))[0]["aaa_state"] is None)
    assert rows(hss(lab, "list", "--json"))[0]["gateways"] is None
    swanctl(lab, "phone", "--initiate", "--child", "ims", "--timeout", 20, status=1)

    core.stop()
    fields = ["diameter.Service-Selection", "diameter.QoS-Class-Identifier", "diameter.Max-Requested-Bandwidth-UL"]
    accepted = "diameter.applicationId == 16777264 && diameter.EAP-Master-Session-Key"
    assert tshark(lab, "aaa.pcapng", accepted, *fields) == [["ims", "5", "2000000,1000000000"]]
    verdicts = rows(lab.run("panalab", "explain", "aaa.pcapng", "--json"))
    assert [verdict["result"] for verdict in verdicts] == ["rejected", "success", "rejected"]
    assert complaints(lab, "aaa.pcapng") == []


def test_the_scripted_gateway_of_the_recipe_needs_the_tunnel(lab, far, core):
    assert "AAA 5003" in lab.run("panalab", "run", "pgw.toml", status=1)
    call(lab, far)
    lab.run("panalab", "run", "pgw.toml")
    assert rows(lab.run("aaa", "account", "list", "--json"))[0]["volume"] == 10_000_000 - 1000


def test_a_card_without_the_apn_gets_no_tunnel(lab, far, core):
    hss(lab, "change", IMSI, "--apn", "internet", "--static-address", "")
    call(lab, far, status=1)
    assert core.events("rejected")[0]["reason"] == "unknown-apn"
    assert "ESTABLISHED" not in swanctl(lab, "epdg", "--list-sas")


def test_a_card_with_another_key_gets_no_tunnel(lab, far, core):
    lab.edit("phone.swanctl", K, K[::-1])
    call(lab, far, status=1)
    assert len(core.events("rejected")) == 1 and not core.events("accepted")


@pytest.mark.parametrize("interface", ["--swm", "--sta"])
def test_our_own_clients_log_the_card_in_without_a_tunnel(lab, core, interface):
    gateway = [interface, "--apn", "ims"]
    probe = ["panalab", "probe", "--diameter", "127.0.0.1", "-U", IMSI, "--k", K, "--opc", OPC, "--json"]
    [probed] = rows(lab.run(*probe, *gateway, "--imei", "490154203237518"))
    assert probed["result"] == "success" and "10.45.0.9" in str(probed["attributes"])
    assert rows(lab.run(*probe, interface, "--apn", "mms", status=1))[0]["reason"] == "unknown-apn"
    assert lab.login("-f", "pac-aka.toml", "--diameter", "127.0.0.1", *gateway)["event"] == "authenticated"
    load = ["panalab", "load", "-f", "pac-aka.toml", "--count", 20, "--concurrency", 1]
    assert "20 of 20" in lab.run(*load, *gateway)
