"""A roaming chain: radclient or eapol_test, nas as the visited proxy, FreeRADIUS as the federation's, and the home server."""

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
LOGIN = pap(
    "dinah@example.net",
    "cheshire",
    'Aruba-Location-Id = "hall", Connect-Info = "fast", Chargeable-User-Identity = 0x00',
)


def serve_visited(lab, port, server="", keys="", client=""):
    """nas on port 2812, which asks the server on `port`."""
    own = f'listen = ["127.0.0.1:2812"]\noperator_name = "example.org"\n{keys}'
    entry = f'secret = "{RADIUS_SECRET}"'
    tables = f'[[radius.client]]\naddress = "127.0.0.1"\n{entry}\n{client}\n[[radius.server]]\naddress = "127.0.0.1:{port}"\n{entry}'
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


def test_accounting_waits_in_the_spool_across_a_restart_until_free_radius_answers(lab):
    visited = serve_visited(lab, 1900, "accounting_port = 1902")
    record = 'User-Name = "dinah@example.net", Acct-Status-Type = Start, Acct-Session-Id = "7", Cisco-AVPair = "a=1"'
    assert "Accounting-Response" in radclient(lab, "acct", record, 2812)
    visited.stop(signal.SIGKILL)
    listener = "listen {\ntype = acct\nipaddr = 127.0.0.1\nport = 1902\n}\naccounting {\nok\n}\nrecv-coa {"
    server = free_radius(lab, 1900, PASSWORD, "-xx", edits={"recv-coa {": listener})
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
