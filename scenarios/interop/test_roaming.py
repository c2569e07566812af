"""A roaming chain: an outside client, nas as the visited proxy, FreeRADIUS as the next, and the home server."""

import signal

import pytest
from ways import PASSWORD, Way, add_front, eapol_test, pap, radclient, reply_to, serve_aaa, serve_front

from lab import rows, until
from peers import RADIUS_SECRET, free_radius, free_radius_proxy

DINAH = """[[user]]
name = "dinah@example.net"
methods = ["peap", "pap"]
password = "cheshire"
vlan = 20
reply = { Idle-Timeout = 600, Class = "0x686f6d65", Cisco-AVPair = ["a=1", "b=2"], "Tunnel-Password:1" = "hidden" }

[[rule]]
when = { Operator-Name = "1example.org", Aruba-Location-Id = "hall", Connect-Info = "fast" }
reply = { Reply-Message = "All three arrived" }
"""
# Makes FreeRADIUS take accounting on port 1902.
ACCOUNTING = "listen {\ntype = acct\nipaddr = 127.0.0.1\nport = 1902\n}\naccounting {\nok\n}\nrecv-coa {"
LOGIN = pap(
    "dinah@example.net",
    "cheshire",
    'Aruba-Location-Id = "hall", Connect-Info = "fast", Chargeable-User-Identity = 0x00',
)


def serve_visited(lab, port, server="", keys="", client=""):
    """nas on port 2812, which asks the server on `port`."""
    own = f'listen = ["127.0.0.1:2812"]\noperator_name = "example.org"\n{keys}'
    entry = f'secret = "{RADIUS_SECRET}"'
    tables = f'[[radius.client]]\naddress = "127.0.0.1"\n{entry}\n{client}\n'
    tables += f'[[radius.server]]\naddress = "127.0.0.1:{port}"\n{entry}'
    lab.write("visited.toml", f"[radius]\n{own}\n{tables}\n{server}")
    return lab.serve("nas", "-f", "visited.toml")


def serve_chain(lab, home, server=""):
    """The home server is aaa itself, or nas with Diameter behind it."""
    lab.append("aaa.toml", DINAH)
    if home == "aaa":
        add_front(lab)
    serve_aaa(lab)
    if home == "nas":
        serve_front(lab)
    free_radius_proxy(lab, 1900, 1812)
    return serve_visited(lab, 1900, server)


@pytest.mark.parametrize("home", ["aaa", "nas"])
def test_three_hops_keep_the_attributes_in_both_directions_and_the_keys(lab, home):
    visited = serve_chain(lab, home)
    reply = reply_to(lab, LOGIN, 2812)
    kept = {"Idle-Timeout = 600", "Class = 0x686f6d65", 'Cisco-AVPair = "a=1"', 'Cisco-AVPair = "b=2"'}
    assert {*kept, 'Tunnel-Password:1 = "hidden"', 'Reply-Message = "All three arrived"'} <= {*reply}
    [identity] = [line for line in reply if line.startswith("Chargeable-User-Identity")]
    assert identity in reply_to(lab, LOGIN, 2812) and b"dinah".hex() not in identity
    assert not any("Chargeable" in line for line in reply_to(lab, pap("dinah@example.net", "cheshire"), 2812))
    assert 'Tunnel-Private-Group-Id:0 = "20"' in reply and visited.wait('"foreign-vlan"')
    Way("peap", "1.3", "mschapv2", "0").write_supplicant(lab)
    assert "MPPE keys OK: 1  mismatch: 0" in eapol_test(lab, "-p", 2812)


def test_a_route_strips_the_foreign_vlan_and_sets_its_own(lab):
    visited = serve_chain(
        lab, "aaa", 'request.remove = ["Connect-Info"]\nreply = { remove = ["vlan", "Cisco"], set.vlan = "guests" }'
    )
    reply = reply_to(lab, LOGIN, 2812)
    assert [line for line in reply if "Group-Id" in line] == ['Tunnel-Private-Group-Id:0 = "guests"']
    assert "Idle-Timeout = 600" in reply and not any("Cisco" in line or "arrived" in line for line in reply)
    assert visited.events("foreign-vlan") == []


@pytest.mark.parametrize("setting", ['remove = ["vlan"]', "set.vlan = 5"])
def test_no_other_form_of_a_foreign_vlan_passes(lab, setting):
    forms = """Aruba-User-Vlan = 99, Egress-VLANID = 99, Cisco-AVPair = ["tunnel-private-group-id=99", "a=1"], \
        Vendor-Specific = { hex = "000039e7 0206 00000063 00" }"""
    lab.append("aaa.toml", f'[[rule]]\nwhen = {{ user = "alice@example.net" }}\nreply = {{ {forms} }}')
    add_front(lab)
    serve_aaa(lab), serve_visited(lab, 1812, f"reply.{setting}")
    alice = pap("alice@example.net", "wonderland")
    direct, filtered = (
        [line for line in reply_to(lab, alice, port) if "99" in line[-4:] or "39e7" in line or "a=1" in line]
        for port in (1812, 2812)
    )
    assert len(direct) >= 5
    assert [line for line in filtered if not line.startswith(("State", "Class"))] == ['Cisco-AVPair = "a=1"']


def test_a_server_reaches_only_its_own_sessions_and_only_those_that_it_names(lab):
    access_point = free_radius(lab, 1900, PASSWORD, "-xx")
    lab.append("aaa.toml", DINAH)
    add_front(lab)
    serve_aaa(lab)
    other = '[[radius.server]]\naddress = "127.0.0.1:1999"\nsecret = "another"\nrealms = ["example.com"]'
    visited = serve_visited(
        lab, 1812, f'realms = ["example.net"]\n{other}', 'coa_listen = ["127.0.0.1:3799"]', "coa_port = 1901"
    )
    for host in (1, 2):
        reply_to(
            lab, f'{LOGIN}, Calling-Station-Id = "02-00-00-00-00-0{host}", Framed-IP-Address = 10.0.0.{host}', 2812
        )
    dinah = 'User-Name = "dinah@example.net"'
    assert "NAK" in radclient(lab, "disconnect", dinah, 3799, secret="another", status=1)
    assert "Unsupported-Service" in radclient(
        lab, "coa", f"{dinah}, Service-Type = Authorize-Only, State = 0x01", 3799, status=1
    )
    assert "ACK" in radclient(lab, "disconnect", f"{dinah}, Framed-IP-Address = 10.0.0.2", 3799)
    assert access_point.log().count("Received Disconnect-Request") == 1 and "00-01" not in access_point.log()
    # After a restart the proxy knows no session, and finds the access point by the Operator-NAS-Identifier.
    visited.stop(signal.SIGKILL)
    lab.serve("nas", "-f", "visited.toml")
    lab.run("aaa", "disconnect", rows(lab.run("aaa", "sessions", "--json"))[0]["session_id"])
    access_point.wait("Sent Disconnect-ACK", 2)


def test_accounting_waits_in_the_spool_across_a_restart_until_free_radius_answers(lab):
    visited = serve_visited(lab, 1900, "accounting_port = 1902")
    record = 'User-Name = "dinah@example.net", Acct-Status-Type = Start, Acct-Session-Id = "7", Cisco-AVPair = "a=1"'
    assert "Accounting-Response" in radclient(lab, "acct", record, 2812)
    visited.stop(signal.SIGKILL)
    server = free_radius(lab, 1900, PASSWORD, "-xx", edits={"recv-coa {": ACCOUNTING})
    lab.serve("nas", "-f", "visited.toml")
    forwarded = server.wait("Sent Accounting-Response").log().split("Received Accounting-Request")[1]
    assert all(
        text in forwarded
        for text in ('Cisco-AVPair = "a=1"', 'Acct-Session-Id = "7"', 'Operator-Name = "1example.org"')
    )


def test_a_coa_of_the_home_server_goes_back_to_the_access_point(lab):
    access_point = free_radius(lab, 1900, PASSWORD, "-xx")
    lab.append("aaa.toml", DINAH)
    add_front(lab)
    serve_aaa(lab)
    serve_visited(lab, 1812, keys='coa_listen = ["127.0.0.1:3799"]', client="coa_port = 1901")
    reply_to(lab, f'{LOGIN}, Calling-Station-Id = "02-00-00-00-00-07"', 2812)
    lab.run("aaa", "coa", "dinah@example.net", "Idle-Timeout=5")
    order = access_point.wait("Sent CoA-ACK").log().split("Received CoA-Request")[1]
    assert "Idle-Timeout = 5" in order and "Operator-Name" not in order
    foreign = 'User-Name = "dinah@example.net", Operator-Name = "1example.com"'
    assert "Proxy-Request-Not-Routable" in radclient(lab, "disconnect", foreign, 3799, status=1)
    lab.run("aaa", "disconnect", "dinah@example.net")
    access_point.wait("Sent Disconnect-ACK")
    until("the session to end", lambda: not rows(lab.run("aaa", "sessions", "--json")))


def test_a_federations_proxy_routes_an_order_by_its_operator_name(lab):
    visited = free_radius(lab, 1900, PASSWORD, "-xx")
    member = 'coa_port = 1901\noperator_realms = ["example.com"]'
    serve_visited(lab, 1812, keys='coa_listen = ["127.0.0.1:3799"]', client=member)
    order = 'User-Name = "dinah@example.net", Operator-Name = "1{}", Operator-NAS-Identifier = 0x0102'
    assert "Disconnect-ACK" in radclient(lab, "disconnect", order.format("example.com"), 3799)
    passed = visited.log().split("Received Disconnect-Request")[1]
    assert 'Operator-Name = "1example.com"' in passed and "Operator-NAS-Identifier = 0x0102" in passed
    assert "Proxy-Request-Not-Routable" in radclient(lab, "disconnect", order.format("example.edu"), 3799, status=1)


def test_the_records_of_a_pana_client_reach_free_radius(lab):
    server = free_radius(lab, 1812, "wonderland", "-xx", edits={"recv-coa {": ACCOUNTING})
    entry = f'address = "127.0.0.1"\nsecret = "{RADIUS_SECRET}"\naccounting_port = 1902'
    lab.write("nas.toml", f"[accounting]\n[[radius.server]]\n{entry}")
    lab.serve("nas")
    lab.login()
    records = server.wait("Sent Accounting-Response", 2).log().split("Received Accounting-Request")[1:]
    assert "Acct-Status-Type = Start" in records[0] and "Acct-Status-Type = Stop" in records[1]
    assert all('User-Name = "alice@example.net"' in record for record in records)
