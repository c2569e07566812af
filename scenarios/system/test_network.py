"""What needs more than loopback's free ports: DNS, links between namespaces, and a server that dies."""

import signal

import pytest
from oracles import issue, make_ca

from lab import rows, until

RECORDS = {
    "naptr-srv": [
        "--naptr-record=example.net,10,10,s,aaa+ap5:diameter.tcp,,_eap.example.net",
        "--naptr-record=example.net,5,5,s,aaa+ap4:diameter.tcp,,_credit.example.net",
        "--srv-host=_eap.example.net,aaa.example.net,3868",
        "--srv-host=_credit.example.net,aaa.example.net,9",
    ],
    "naptr-a": ["--naptr-record=example.net,10,10,a,aaa:diameter.tcp,,aaa.example.net"],
    "srv": [
        "--srv-host=_diameter._tcp.example.net,aaa.example.net,3868,2",
        "--srv-host=_diameter._tcp.example.net,dead.example.net,9,1",
    ],
    "tls": ["--srv-host=_diameters._tcp.example.net,aaa.example.net,5868"],
}
DISCOVERING = """
[diameter]
host = "nas.example.org"
realm = "example.org"
name_servers = ["127.0.0.1:5353"]
peer = [{ host = "*.example.net" }, { host = "*.hosting.example" }]
route = [{ realm = "*", discover = true }]
"""
TLS = '\n[diameter.tls]\ncert = "{0}.pem"\nkey = "{0}.key"\nca = "ca.pem"\n'


def dnsmasq(lab, records):
    options = "--no-daemon --conf-file= --no-resolv --no-hosts --port=5353 --listen-address=127.0.0.1 --local=/#/"
    hosts = "--host-record=aaa.example.net,dead.example.net,aaa.hosting.example,aaa.example.com,127.0.0.1"
    lab.start("dnsmasq", *options.split(), hosts, *records).wait("started")


@pytest.mark.parametrize("kind", RECORDS)
def test_a_server_is_found_in_dns(lab, kind):
    dnsmasq(lab, RECORDS[kind])
    lab.write("nas.toml", DISCOVERING + (TLS.format("nas") if kind == "tls" else ""))
    lab.edit("aaa.toml", "[eap.tls]", TLS.format("server") + 'listen = ["127.0.0.1:5868"]\n[eap.tls]')
    lab.serve("aaa")
    nas = lab.serve("nas")
    assert lab.login()["event"] == "authenticated"
    assert [peer["tls"] for peer in rows(lab.run("aaa", "peers", "--json"))] == [kind == "tls"]
    lab.login("-U", "carol@example.com", status=1)
    assert "DNS gives no server for the realm example.com" in nas.events("rejected")[0]["message"]


def test_a_node_with_tls_does_not_follow_dns_to_plain_tcp(lab):
    dnsmasq(lab, RECORDS["naptr-srv"])
    lab.write("nas.toml", DISCOVERING + TLS.format("nas"))
    aaa, nas = lab.serve("aaa"), lab.serve("nas")
    lab.login(status=1)
    assert (nas.events("rejected")[0]["reason"], aaa.events("peer-up")) == ("no-route", [])


@pytest.mark.parametrize(
    ("host", "names", "reason"),
    [
        ("aaa.hosting.example", ",DNS:example.net", None),
        ("aaa.hosting.example", "", "certificate-name"),
        ("aaa.example.com", ",DNS:example.net", "unknown-peer"),
    ],
)
def test_a_server_outside_the_realm_needs_a_peer_rule_and_the_realm_in_its_certificate(lab, host, names, reason):
    dnsmasq(lab, [f"--srv-host=_diameters._tcp.example.net,{host},5868"])
    make_ca(lab)
    issue(lab, "server", "Server", f"subjectAltName=DNS:{host}{names}")
    issue(lab, "nas", "NAS", "subjectAltName=DNS:nas.example.org")
    lab.write("nas.toml", DISCOVERING + TLS.format("nas"))
    lab.edit("aaa.toml", "[eap.tls]", TLS.format("server") + 'listen = ["127.0.0.1:5868"]\n[eap.tls]')
    lab.edit("aaa.toml", '"aaa.example.net"', f'"{host}"')
    lab.serve("aaa")
    nas = lab.serve("nas")
    lab.login(status=1 if reason else 0)
    assert [row["reason"] for row in nas.events("rejected")] == ([reason] if reason else [])


@pytest.mark.parametrize("listen", ["[fe80::1%near0]:716", "[::]:716"])
def test_a_smart_meters_setting_works(lab, far, listen):
    """Link-local IPv6, port 716 at both ends, PRF 5 with integrity 12, and 16-byte nonces."""
    meter = 'prf = ["hmac-sha256"]\nintegrity = ["hmac-sha256-128"]\nnonce_length = 16'
    lab.edit("nas.toml", '["127.0.0.1:10716"]', f'["{listen}"]\n{meter}\n')
    lab.edit("pac-tls.toml", '"127.0.0.1:10716"', f'"[fe80::1%far0]:716"\nbind = "[fe80::2%far0]:716"\n{meter}')
    lab.serve("aaa")
    nas = lab.serve("nas").wait('"peer-up"')
    login = rows(lab.run(*far, lab.find("pac"), "-f", "pac-tls.toml", "--once", "--json"))[0]
    established = nas.wait('"established"').events("established")[0]
    assert established["auth_key"] == login["auth_key"]
    assert established["client"].startswith("[fe80::2%") and established["client"].endswith("]:716")


def test_a_restarted_relay_carries_the_agents_requests_at_once(lab):
    lab.write("relay.toml", '[pana]\nlisten = ["127.0.0.1:10717"]\nrelay_to = "127.0.0.1:10716"')
    lab.edit("nas.toml", "[pana]", '[pana]\nrelays = ["127.0.0.1"]')
    lab.serve("aaa")
    nas, relay = lab.serve("nas").wait('"peer-up"'), lab.serve("nas", "-f", "relay.toml")
    lab.serve("pac", "-s", "127.0.0.1:10717")
    nas.wait('"established"')
    relay.stop()
    lab.serve("nas", "-f", "relay.toml")
    assert "answered" in lab.run("nas", "ping", "alice@example.net", seconds=10)


def test_a_wildcard_listener_answers_from_the_address_that_was_asked(lab):
    lab.edit("nas.toml", "127.0.0.1:10716", "0.0.0.0:10716")
    lab.edit("pac.toml", '"127.0.0.1:10716"', '"127.0.0.7:10716"\nbind = "127.0.0.1:0"')
    lab.serve("aaa")
    lab.serve("nas").wait('"peer-up"')
    assert lab.login()["agent"] == "127.0.0.7:10716"


def test_killing_one_of_two_servers_loses_no_login_that_began_after_it_died(lab):
    lab.edit("aaa.toml", 'host = "aaa.example.net"', 'host = "second.example.net"', to="second.toml")
    lab.edit("second.toml", ":3868", ":3869")
    lab.edit("nas.toml", '["aaa.example.net"]', '["aaa.example.net", "second.example.net"]')
    lab.append("nas.toml", '[[diameter.peer]]\nhost = "second.example.net"\nconnect = "127.0.0.1:3869"')
    first, second = lab.serve("aaa"), lab.serve("aaa", "-f", "second.toml")
    lab.serve("nas").wait('"peer-up"', 2)
    traffic = lab.start("pac", "load", "--json", "--count=6000", "--concurrency=32")
    for server in (first, second):
        server.wait('"accepted"', 100)
    assert traffic.child.poll() is None
    first.stop(signal.SIGKILL)
    assert rows(lab.run("pac", "load", "--json", "--count=500"))[-1]["succeeded"] == 500
    until("the traffic to end", lambda: traffic.child.poll() is not None, 120)
    # Only a conversation that the dead server had begun can be lost.
    assert traffic.events("summary")[0]["succeeded"] >= 6000 - 32
