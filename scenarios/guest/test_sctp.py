"""Diameter over SCTP. These tests need a kernel that has it, so `make interop` runs them in a guest."""

import pytest

from lab import ROOT, rows, until
from peers import erlang, erlang_server, free_diameter

SCTP = 'transport = "sctp"'


def listen(lab, *addresses):
    """Makes aaa listen for SCTP, and not for TCP."""
    lab.edit("aaa.toml", 'listen = ["127.0.0.1:3868"]', "")
    lab.append("aaa.toml", f"[diameter.sctp]\nlisten = {[f'{address}:3868' for address in addresses]}")


def chunks(lab, capture):
    """The stream and the payload protocol of each DATA chunk that the port 3868 has sent."""
    fields = ["-T", "fields", "-E", "occurrence=f", "-e", "sctp.data_sid", "-e", "sctp.data_payload_proto_id"]
    text = lab.run("tshark", "-r", capture, "-Y", "sctp.srcport == 3868 && diameter", *fields)
    return [tuple(line.split("\t")) for line in text.splitlines()]


def test_the_scenarios_that_need_sctp_pass(lab):
    cases = rows(lab.run("panalab", "run", "--json", "-j", 1, ROOT / "scenarios/sctp"))
    assert [case["passed"] for case in cases] == [True] * 3


def test_erlang_is_our_server_and_our_client(lab):
    server = erlang_server(lab, "sctp:3868")
    lab.edit("nas.toml", ':3868"', f':3868"\n{SCTP}')
    nas = lab.serve("nas").wait('"peer-up"')
    assert lab.login()["event"] == "authenticated"
    nas.wait('"released"')
    assert server.log().splitlines()[1:] == [f"{name} [] via []" for name in ("DER", "DER", "STR")]
    nas.stop(), server.stop()

    listen(lab, "127.0.0.1")
    lab.serve("aaa")
    login = erlang(lab, "client", "sctp:3868", "alice@example.net", "wonderland", "example.net")
    assert lab.run(*login).splitlines() == ["DEA 1001 []", "DEA 2001 []", "STA 2001 []"]


def test_free_diameter_dials_aaa_and_is_dialled_by_nas(lab):
    listen(lab, "127.0.0.1")
    lab.edit("aaa.toml", '"*.example.org"', '"relay.example.com"')
    lab.edit("nas.toml", "aaa.example.net", "relay.example.com")
    lab.edit("nas.toml", ':3868"', f':3900"\n{SCTP}')
    aaa = lab.serve("aaa")
    relay = free_diameter(lab, 3900, "Port = 3868; No_TLS;", without="TCP").wait("'STATE_OPEN'")
    lab.serve("nas").wait('"peer-up"')
    relay.wait("'STATE_OPEN'", 2)
    for program in ("aaa", "nas"):
        assert [peer["transport"] for peer in rows(lab.run(program, "peers", "--json"))] == ["sctp"]
    pac = lab.serve("pac", "-f", "pac-tls.toml").wait('"authenticated"')
    lab.run("aaa", "disconnect", "bob@example.net")
    assert pac.child.wait(10) == 1
    aaa.wait('"released"')


def test_a_load_uses_several_streams_with_the_payload_protocol_of_diameter(lab):
    listen(lab, "127.0.0.1")
    lab.serve("aaa")
    sniffer = lab.start("dumpcap", "-i", "lo", "-f", "sctp", "-c", 60, "-w", "lo.pcapng").wait("File:")
    until(
        "the capture to fill", lambda: lab.run("panalab", "load", "--sctp", "--count", 20) and sniffer.child.poll() == 0
    )
    streams, protocols = map(set, zip(*chunks(lab, "lo.pcapng"), strict=True))
    assert len(streams) > 2 and protocols == {"46"}


def test_probe_and_the_suite_reach_a_server_over_sctp(lab):
    listen(lab, "127.0.0.1")
    lab.serve("aaa")
    target = ["--diameter", "127.0.0.1", "--sctp", "-U", "alice@example.net", "-P", "wonderland", "--method", "md5"]
    assert rows(lab.run("panalab", "probe", *target, "--json"))[0]["result"] == "success"
    checks = rows(lab.run("panalab", "suite", "diameter-server", *target, "--filter", "diameter-watchdog", "--json"))
    assert "pass" in {check["result"] for check in checks}


@pytest.mark.parametrize("lost", [0, 1])
def test_a_link_survives_the_loss_of_one_of_two_paths(lab, far, lost):
    lab.run("ip", "link", "add", "near1", "type", "veth", "peer", "name", "far1", "netns", far[-1])
    for path in (0, 1):
        for words, end, host in (([], "near", 1), (far, "far", 2)):
            lab.run(*words, "ip", "address", "add", f"10.0.{path}.{host}/24", "dev", f"{end}{path}")
            lab.run(*words, "ip", "link", "set", f"{end}{path}", "up")
    listen(lab, "10.0.0.2", "10.0.1.2")
    aaa = lab.start(*far, lab.find("aaa"), "--log-format=json").wait('"ready"')
    lab.edit("nas.toml", '"127.0.0.1:3868"', f'"10.0.0.2:3868"\nother_addresses = ["10.0.1.2:3868"]\n{SCTP}')
    lab.append("nas.toml", '[diameter.sctp]\nsource = ["10.0.0.1", "10.0.1.1"]')
    nas = lab.serve("nas").wait('"peer-up"')
    assert lab.login()["event"] == "authenticated"

    # Neither end sees its own interface go down.
    for words, end in (([], "near"), (far, "far")):
        lab.run(*words, "tc", "qdisc", "add", "dev", f"{end}{lost}", "root", "netem", "loss", "100%")
    for _ in range(3):
        assert lab.login()["event"] == "authenticated"
    assert [len(node.events("peer-up")) for node in (aaa, nas)] == [1, 1]
    assert aaa.events("peer-down") == nas.events("peer-down") == []

    # A NAS that starts now finds the server by either address.
    nas.stop()
    lab.serve("nas").wait('"peer-up"')
