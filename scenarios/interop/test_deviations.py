"""Servers that bend the standards as deployed ones do. Their Diameter is python-diameter's, and their EAP hostapd's."""

import os
import socket
import urllib.request

import pytest
import radius_bridge as radius
from dialogue import DER, Party
from oracles import dumped, logged_key

from peers import hostapd_radius

REQUEST, SUCCESS, FAILURE = 1, 3, 4


def numbered_as_a_request(packet, _last):
    """freeDiameter's app_diameap counts the Identifier up for its Success and its Failure too."""
    return bytes([packet[0], (packet[1] + 1) % 256, *packet[2:]]) if packet[0] in (SUCCESS, FAILURE) else packet


def serve_as_free_diameter(lab, nodes, bend=numbered_as_a_request, accepts=True):
    """With the AVPs of app_diameap, which Debian does not ship: no lifetime, no state, and 3001 for an STR."""
    server, states = hostapd_radius(lab, 1812, "tls_flags=[DISABLE-TLSv1.3]", ("-ddK",)), {}

    def answer(request):
        if "EAP-Payload" not in request:
            return {"Result-Code": 3001}
        session, user, authenticator = request["Session-Id"], request["User-Name"], os.urandom(16)
        with socket.socket(type=socket.SOCK_DGRAM) as client:
            client.settimeout(10)
            attributes = [(1, user.encode()), *states.pop(session, [])]
            client.sendto(radius.encode(1, 0, authenticator, request["EAP-Payload"], attributes), ("127.0.0.1", 1812))
            reply = client.recv(4096)
        states[session] = [(radius.STATE, value) for value in radius.values(reply, radius.STATE)]
        code = {radius.CHALLENGE: 1001, radius.ACCEPT: 2001 if accepts else 5003}.get(reply[0], 4001)
        packet = bend(b"".join(radius.values(reply, radius.EAP_MESSAGE)), request["EAP-Payload"])
        avps = {"Auth-Request-Type": 1, "User-Name": user, "Result-Code": code, "EAP-Payload": packet}
        if code == 1001:
            avps["Multi-Round-Time-Out"] = 30
        elif msk := radius.reveal_key(reply, authenticator):
            avps |= {"EAP-Master-Session-Key": msk, "EAP-Key-Name": b"", "Accounting-EAP-Auth-Method": 13}
        return avps

    Party(nodes, 5, "aaa.example.net", client="nas.example.org", answer=answer)
    return server


def make_strict(lab, file):
    lab.write(file, "strict = true\n" + (lab.folder / file).read_text())


def tolerated(process):
    return [row["deviation"] for row in process.events("deviation")]


def test_pac_logs_in_at_a_server_that_behaves_as_free_diameters(lab, nodes):
    server = serve_as_free_diameter(lab, nodes)
    lab.append("nas.toml", "[metrics]")
    nas = lab.serve("nas").wait('"peer-up"')
    pac = lab.serve("pac", "--once").wait('"ended"')
    assert pac.events("authenticated") and tolerated(pac) == ["eap-success-identifier"]
    assert lab.login("-f", "pac-tls.toml", "--keylog", "keys")["description"] == "EAP-TLS (TLS 1.2)"
    assert dumped(server.log(), "EAP-TLS: Derived key") == logged_key(lab, "MSK")
    assert lab.login("-P", "looking-glass", status=1)["event"] == "rejected"
    assert tolerated(nas) == ["eap-success-identifier"]
    page = urllib.request.urlopen("http://127.0.0.1:9716/metrics", timeout=10).read().decode()
    assert 'event="deviation",reason="eap-success-identifier"} 2' in page


@pytest.mark.parametrize("strict", ["pac", "nas"])
def test_a_strict_node_refuses_that_server_by_name(lab, nodes, strict):
    serve_as_free_diameter(lab, nodes)
    make_strict(lab, f"{strict}.toml")
    nas = lab.serve("nas").wait('"peer-up"')
    login = lab.login(status=1)
    refusal = login if strict == "pac" else nas.events("rejected")[0]
    assert refusal["reason"] == "deviation" and "eap-success-identifier" in refusal["message"]


def test_a_success_that_is_two_too_high_is_no_login_and_pac_says_why(lab, nodes):
    serve_as_free_diameter(
        lab, nodes, lambda packet, last: numbered_as_a_request(numbered_as_a_request(packet, last), last)
    )
    lab.serve("nas").wait('"peer-up"')
    lab.edit("pac.toml", "[pana]", '[pana]\ntimeout = "1s"')
    assert "Identifier of our last Response" in lab.login(status=3)["message"]


def test_an_acceptance_with_an_eap_failure_is_no_login_and_pac_says_why(lab, nodes):
    serve_as_free_diameter(
        lab, nodes, lambda packet, _: bytes([FAILURE, *packet[1:]]) if packet[0] == SUCCESS else packet
    )
    nas = lab.serve("nas").wait('"peer-up"')
    assert "success beside an EAP Failure" in lab.login(status=1)["message"]
    assert tolerated(nas) == ["eap-conflicting-result"]


def test_a_rejection_with_an_eap_success_is_a_rejection(lab, nodes):
    serve_as_free_diameter(lab, nodes, accepts=False)
    nas = lab.serve("nas").wait('"peer-up"')
    assert lab.login(status=1)["reason"] == "authorization-rejected"
    assert tolerated(nas) == ["eap-conflicting-result"]


@pytest.mark.parametrize("is_strict", [False, True])
def test_a_new_request_with_the_last_identifier_gets_a_new_response(lab, nodes, is_strict):
    def answer(request):
        _, identifier, _, _, kind, *_ = request.get("EAP-Payload", bytes(5))
        challenge = bytes([REQUEST, identifier, 0, 22, 4, 16]) + os.urandom(16)
        code, packet = (1001, challenge) if kind == 1 else (2001, bytes([SUCCESS, identifier, 0, 4]))
        return {"Auth-Request-Type": 3, "Result-Code": code, "EAP-Payload": packet}

    server = Party(nodes, 5, "aaa.example.net", client="nas.example.org", answer=answer)
    nas = lab.serve("nas").wait('"peer-up"')
    if is_strict:
        make_strict(lab, "pac.toml")
        assert "eap-identifier-reused" in lab.login(status=1)["message"]
    else:
        lab.login()
        assert [(command, request["EAP-Payload"][4]) for command, request in (server.heard(), server.heard())] == [
            (DER, 1),
            (DER, 4),
        ]
    assert tolerated(nas) == ["eap-identifier-reused"]
