"""nas → freeDiameter as a relay → aaa."""

import pytest
from oracles import issue, make_ca, tshark

from lab import rows
from peers import free_diameter

HOSTS = {"server": "aaa.example.net", "nas": "nas.example.org", "relay": "relay.example.com"}
CREDENTIALS = 'TLS_Cred = "relay.pem", "relay.key"; TLS_CA = "ca.pem";'


def set_up(lab, security):
    make_ca(lab)
    for stem, host in HOSTS.items():
        issue(lab, stem, host, f"subjectAltName=DNS:{host}")
    issue(lab, "bob", "bob", "subjectAltName=email:bob@example.net")
    tls = '\n[diameter.tls]\ncert = "{0}.pem"\nkey = "{0}.key"\nca = "ca.pem"\n'
    listen = 'listen = ["127.0.0.1:5868"]'
    lab.edit(
        "aaa.toml", '"*.example.org"', f'"relay.example.com"\nsecurity = "{security}"{tls.format("server")}{listen}'
    )
    lab.edit("nas.toml", "aaa.example.net", "relay.example.com")
    port = 3901 if security == "tls" else 3900
    lab.edit("nas.toml", ':3868"', f':{port}"\nsecurity = "{security}"{tls.format("nas")}')
    aaa = lab.serve("aaa")
    options = {"none": "Port = 3868; No_TLS;", "tls": "Port = 5868;", "inband": "Port = 3868; TLS_old_method;"}
    relay = free_diameter(lab, 3900, options[security], "" if security == "none" else CREDENTIALS)
    relay.wait("'STATE_OPEN'")
    return aaa.wait('"peer-up"'), relay


@pytest.mark.parametrize("security", ["none", "tls", "inband"])
def test_logins_and_server_requests_pass_the_relay(lab, security):
    aaa, relay = set_up(lab, security)
    nas = lab.serve("nas", "--capture", "nas.pcapng").wait('"peer-up"')
    relay.wait("'STATE_OPEN'", 2)
    for program in ("aaa", "nas"):
        assert [peer["tls"] for peer in rows(lab.run(program, "peers", "--json"))] == [security != "none"]
    assert lab.login("-P", "wrong", status=1)["reason"] == "authentication-rejected"

    pac = lab.serve("pac", "-f", "pac-tls.toml").wait('"authenticated"')
    nas.wait('"established"')
    lab.run("aaa", "reauth", "bob@example.net")
    nas.wait('"established"', 2)
    keys = [[row["msk"] for row in node.events(event)] for node, event in ((aaa, "accepted"), (nas, "established"))]
    lab.run("aaa", "disconnect", "bob@example.net")
    assert pac.child.wait(10) == 1
    assert keys[0] == keys[1] == [row["msk"] for row in pac.events("authenticated")]
    aaa.wait('"released"')

    # freeDiameter puts a mandatory Route-Record in answers, where RFC 6733 has none.
    assert tshark(
        lab,
        "nas.pcapng",
        "diameter.flags.request == 0 && diameter.Route-Record",
        "frame.number",
        options=["-d", "tcp.port==3900-3901,diameter"],
    )


def test_a_certificate_in_another_name_is_refused(lab):
    set_up(lab, "tls")
    lab.edit("nas.toml", "relay.example.com", "other.example.com")
    nas = lab.serve("nas").wait('"peer-unreachable"')
    assert nas.events("peer-unreachable")[0]["reason"] == "certificate-name"


def test_watchdogs_flow_both_ways_and_the_relay_reports_a_lost_server(lab):
    aaa, relay = set_up(lab, "none")
    lab.edit("nas.toml", "[diameter]\n", '[diameter]\nwatchdog = "200ms"\n')
    nas = lab.serve("nas", "-v").wait("DWA 2001", 3)
    lab.edit("nas.toml", '"200ms"', '"60s"')
    nas.stop()
    nas = lab.serve("nas", "-v").wait("sent to 127.0.0.1:3900: DWA 2001", 4)
    aaa.stop()
    lab.login(status=1)
    assert "3002" in nas.events("rejected")[0]["message"]
