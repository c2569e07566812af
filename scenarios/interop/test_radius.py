"""RADIUS itself, against radclient, FreeRADIUS and a client written from the RFCs."""

import os
import socket

import pytest
import radius_bridge as radius
from oracles import complaints, tshark
from ways import PASSWORD, Way, eapol_test, radclient, serve_aaa, serve_backend, serve_front

from lab import rows
from peers import RADIUS_SECRET, free_radius, hostapd_radius

IDENTITY = bytes([2, 1, 0, 22, 1]) + b"alice@example.net"


def test_every_reply_begins_with_its_message_authenticator_and_has_the_users_terms(lab):
    serve_aaa(lab, 'vlan = 42\nfilter = "staff"')
    nas = serve_front(lab, "--capture", "nas.pcapng")
    for is_right in (True, False):
        Way("peap", "1.2", "mschapv2", "1").write_supplicant(lab, is_right)
        eapol_test(lab, status=0 if is_right else 252)
    nas.stop()
    assert complaints(lab, "nas.pcapng") == []
    replies = tshark(lab, "nas.pcapng", "radius.code != 1", "radius.code", "radius.avp.type")
    assert {(code, kinds.split(",")[0]) for code, kinds in replies} == {("2", "80"), ("3", "80"), ("11", "80")}
    names = [
        "User_Name",
        "Tunnel_Type",
        "Tunnel_Medium_Type",
        "Tunnel_Private_Group_Id",
        "Filter_Id",
        "Session_Timeout",
    ]
    accept = tshark(lab, "nas.pcapng", "radius.code == 2", *(f"radius.{name}" for name in names))
    assert accept == [["peap@example.net", "13", "6", "42", "staff", "3600"]]


def test_radclient_is_answered_only_when_it_signs_with_the_right_secret(lab):
    serve_aaa(lab)
    nas = serve_front(lab)
    assert "Received Access-Accept" in radclient(lab, "status", "Message-Authenticator = 0x00")
    for attributes, secret in (('User-Name = "alice"', RADIUS_SECRET), ("Message-Authenticator = 0x00", "another")):
        assert "Received" not in radclient(lab, "auth", attributes, secret=secret, status=1)
    causes = [row["message"] for row in nas.events("dropped")]
    assert "no Message-Authenticator" in causes[0] and "different secrets" in causes[1]


def test_a_reject_before_any_method_carries_an_eap_failure(lab):
    serve_aaa(lab)
    serve_front(lab)
    packet = bytes([2, 9, 0, 18, 1]) + b"a@example.com"
    reply = radclient(lab, "auth", f"EAP-Message = 0x{packet.hex()}, Message-Authenticator = 0x00", status=1)
    assert "EAP-Message = 0x04090004" in reply.split("Received Access-Reject")[1]


def test_only_the_same_source_identifier_and_authenticator_get_the_cached_reply(lab):
    serve_aaa(lab)
    serve_front(lab)
    with socket.socket(type=socket.SOCK_DGRAM) as one, socket.socket(type=socket.SOCK_DGRAM) as other:

        def ask(client, identifier, authenticator):
            client.settimeout(10)
            client.sendto(radius.encode(radius.REQUEST, identifier, authenticator, IDENTITY, []), ("127.0.0.1", 1812))
            return client.recv(4096)

        random = os.urandom(16)
        first = ask(one, 1, random)
        assert ask(one, 1, random) == first
        others = [ask(other, 1, random), ask(one, 2, random), ask(one, 1, os.urandom(16))]
    assert len({next(radius.values(reply, radius.STATE)) for reply in [first, *others]}) == 4


def test_free_radius_takes_our_coa_and_disconnect_requests(lab):
    access_point, aaa = free_radius(lab, 1900, PASSWORD, "-xx"), serve_aaa(lab, "vlan = 42")
    serve_front(lab, client="coa_port = 1901")
    Way("md5").write_supplicant(lab)
    eapol_test(lab, "-n", "-M", "02:00:00:00:00:07")
    lab.run("aaa", "reauth", "md5@example.net")
    lab.run("aaa", "disconnect", "md5@example.net")
    aaa.wait('"released"')
    coa, disconnect = access_point.log().split("Received CoA-Request")[1].split("Received Disconnect-Request")
    assert 'Tunnel-Private-Group-Id:0 = "42"' in coa and 'Calling-Station-Id = "02-00-00-00-00-07"' in disconnect


def test_an_order_names_the_port_and_the_accounting_session(lab):
    access_point, aaa = free_radius(lab, 1900, PASSWORD, "-xx"), serve_aaa(lab)
    serve_front(lab, client="coa_port = 1901")
    Way("md5").write_supplicant(lab)
    eapol_test(lab, "-n", "-M", "02:00:00:00:00:07", "-N5:d:12", "-N87:s:ge-0/0/12", "-N30:s:ap:campus")
    station = 'NAS-IP-Address = 127.0.0.1, NAS-Port-Id = "ge-0/0/12", Calling-Station-Id = "02-00-00-00-00-07"'
    reported = ['Acct-Session-Id = "0000002A"', "Framed-IP-Address = 10.0.0.9", "Chargeable-User-Identity = 0x6375"]
    radclient(lab, "acct", ", ".join([station, "Acct-Status-Type = Start", *reported]), 1813)
    lab.run("aaa", "disconnect", "md5@example.net")
    aaa.wait('"released"')
    order = access_point.log().split("Received Disconnect-Request")[1]
    for identifier in ("NAS-Port = 12", "ge-0/0/12", "ap:campus", *reported):
        assert identifier in order


@pytest.mark.parametrize(("setting", "port"), [("", 1813), ('accounting_listen = ["127.0.0.1:2000"]', 2000)])
def test_status_server_gets_the_answer_of_its_port(lab, setting, port):
    serve_aaa(lab)
    lab.append("nas.toml", f"[radius]\n{setting}")
    serve_front(lab)
    assert "Received Access-Accept" in radclient(lab, "status", "Message-Authenticator = 0x00")
    request = "Message-Authenticator = 0x00, Response-Packet-Type = Accounting-Response"
    assert "Received Accounting-Response" in radclient(lab, "status", request, port)


@pytest.mark.parametrize("attribute", ["User-Password", "CHAP-Password"])
def test_free_radius_checks_a_hand_written_password(lab, attribute):
    password = "longer than one block of sixteen bytes"
    free_radius(lab, 1900, password)
    step = """[[step]]
        send = {{ to = "theirs", message = "Access-Request", avps = {{ User-Name = "a", {} = "{}" }} }}
        expect.radius = ["Access-Request", "{}"]\n"""
    steps = step.format(attribute, password, "Access-Accept") + step.format(attribute, "wrong", "Access-Reject")
    server = 'server.theirs = { address = "127.0.0.1:1900", protocol = "radius" }\n'
    assert "1 passed" in lab.run("panalab", "run", lab.write("password.toml", server + steps))


def test_radclient_renews_and_ends_a_session(lab):
    hostapd_radius(lab, 1812)
    serve_backend(lab, 'coa_listen = ["127.0.0.1:3799"]')
    pac = lab.serve("pac").wait('"authenticated"')
    alice = 'User-Name = "alice@example.net"'
    assert "Received" not in radclient(lab, "disconnect", alice, 3799, secret="another", status=1)
    assert "Session-Context-Not-Found" in radclient(lab, "disconnect", 'User-Name = "bob"', 3799, status=1)
    elsewhere = f"{alice}, NAS-IP-Address = 203.0.113.1"
    assert "NAS-Identification-Mismatch" in radclient(lab, "disconnect", elsewhere, 3799, status=1)
    assert "Received CoA-ACK" in radclient(lab, "coa", f"{alice}, Message-Authenticator = 0x00", 3799)
    pac.wait('"authenticated"', 2)
    assert "Received Disconnect-ACK" in radclient(lab, "disconnect", f"{alice}, NAS-IP-Address = 127.0.0.1", 3799)
    assert pac.wait('"ended"').events("ended")[0]["reason"] == "disconnected"


def test_nas_fails_over_from_hostapd_to_free_radius(lab):
    first = hostapd_radius(lab, 1812)
    second = free_radius(lab, 1900, "wonderland", "-xx")
    entries = (f'{{ address = "127.0.0.1:{port}", secret = "{RADIUS_SECRET}" }}' for port in (1812, 1900))
    lab.write("nas.toml", f'[radius]\nretransmit = "200ms"\nserver = [{", ".join(entries)}]')
    lab.serve("nas")
    lab.login()
    assert "Received Access-Request" not in second.log()
    first.stop()
    lab.login()
    assert [peer["state"] for peer in rows(lab.run("nas", "peers", "--json"))] == ["dead", "usable"]


@pytest.mark.parametrize("file", ["pac.toml", "pac-tls.toml", "pac-ttls.toml", "pac-peap.toml"])
def test_a_load_at_free_radius_compares_keys(lab, file):
    free_radius(lab, 1812, "wonderland" if file == "pac.toml" else "christmas", "-t")
    flags = ["load", "--json", "-f", file, "--radius", "127.0.0.1:1812", "--secret", RADIUS_SECRET, "-n", 100, "-c", 8]
    assert rows(lab.run("panalab", *flags))[-1]["succeeded"] == 100
