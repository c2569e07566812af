"""python-diameter as a client and as a server, with hostap's EAP behind it: eapol_test and hostapd."""

import os
import re
import socket
from hashlib import md5

import pytest
import radius_bridge as radius
from diameter.message import Avp, constants
from diameter.message.commands import AbortSessionRequest, DiameterEapRequest, SessionTerminationRequest
from diameter.node import Node
from diameter.node.application import SimpleThreadingApplication
from oracles import dumped, logged_key

from peers import RADIUS_SECRET, hostapd_radius, supplicant_file

VERSIONS = {"1.2": "tls_disable_tlsv1_3=1", "1.3": "tls_disable_tlsv1_3=0"}


class Client:
    def __init__(self, nodes, host="aaa.example.net", realm="example.net"):
        self.node = Node("python.example.org", "example.org")
        self.node.wakeup_interval = 0.1
        peer = self.node.add_peer(f"aaa://{host}:3868", realm, ["127.0.0.1"], is_persistent=True)
        self.application = SimpleThreadingApplication(5, is_auth_application=True)
        self.node.add_application(self.application, [peer])
        self.node.start()
        nodes.append(self.node)
        self.application.wait_for_ready()
        self.session = self.node.session_generator.next_id()

    def send(self, request, **avps):
        ours = {"origin_host": b"python.example.org", "origin_realm": b"example.org", "auth_application_id": 5}
        for name, value in {"session_id": self.session, "destination_realm": b"example.net", **ours, **avps}.items():
            setattr(request, name, value)
        return self.application.send_request(request, 10)

    def eap(self, packet, **avps):
        request = DiameterEapRequest()
        request.append_avp(Avp.new(constants.AVP_EAP_KEY_NAME, value=b""))
        return self.send(request, auth_request_type=3, eap_payload=packet, **avps)


@pytest.mark.parametrize(("password", "codes"), [(b"wonderland", (2001, 3, 2001)), (b"wrong", (4001, 4, 5002))])
def test_python_client_to_aaa(lab, nodes, password, codes):
    lab.serve("aaa")
    client = Client(nodes)
    asked = client.eap(b"").eap_payload
    challenge = client.eap(bytes([2, asked[1], 0, 22, 1]) + b"alice@example.net").eap_payload
    digest = md5(challenge[1:2] + password + challenge[6:22]).digest()
    answer = client.eap(bytes([2, challenge[1], 0, 22, 4, 16]) + digest)
    ended = client.send(SessionTerminationRequest(), termination_cause=1)
    assert (answer.result_code, answer.eap_payload[0], ended.result_code) == codes


def run_eapol_test(lab, nodes, file, **avps):
    """eapol_test itself compares the MSK and the Session-Id that it derived with those in the Access-Accept."""
    client = Client(nodes)
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 1812))
        server.settimeout(10)
        supplicant = lab.start("eapol_test", "-c", file, "-s", RADIUS_SECRET, "-e", "-t", 10)
        code = radius.CHALLENGE
        while code == radius.CHALLENGE:
            request, address = server.recvfrom(4096)
            answer = client.eap(b"".join(radius.values(request, radius.EAP_MESSAGE)), **avps)
            code = {1001: radius.CHALLENGE, 2001: radius.ACCEPT, 4001: radius.REJECT}[answer.result_code]
            keys = []
            if answer.eap_master_session_key:
                keys = [*radius.hide_key(answer.eap_master_session_key, request[4:20])]
                keys.append((radius.KEY_NAME, answer.eap_key_name))
            server.sendto(radius.encode(code, request[1], request[4:20], answer.eap_payload, keys), address)
    supplicant.child.wait(15)
    return supplicant.log()


@pytest.mark.parametrize("size", [200, 1400])
@pytest.mark.parametrize("version", VERSIONS)
def test_eapol_test_derives_the_keys_that_aaa_does(lab, nodes, version, size):
    lab.edit("aaa.toml", "[eap.tls]", f"[eap.tls]\nfragment_size = {size}")
    lab.serve("aaa", "--keylog", "keys")
    log = run_eapol_test(lab, nodes, supplicant_file(lab, "TLS", f'phase1="{VERSIONS[version]}"\nfragment_size={size}'))
    for line in (f"Using TLS version TLSv{version}", "MPPE keys OK: 1  mismatch: 0", "matches EAP-Key-Name", "SUCCESS"):
        assert line in log
    assert dumped(log, "Derived EMSK") == logged_key(lab, "EMSK")


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize(("user", "alert"), [("bob-other-ca", "unknown CA"), ("bob-expired", "certificate expired")])
def test_eapol_test_gets_our_alert_before_the_failure(lab, nodes, version, user, alert):
    lab.serve("aaa")
    log = run_eapol_test(lab, nodes, supplicant_file(lab, "TLS", f'phase1="{VERSIONS[version]}"', user))
    assert log.index(f"read (remote end reported an error):fatal:{alert}") < log.index("Received EAP-Failure")


def test_aaa_fragments_to_framed_mtu(lab, nodes):
    lab.serve("aaa")
    log = run_eapol_test(lab, nodes, supplicant_file(lab, "TLS"), framed_mtu=300)
    assert max(map(int, re.findall(r"decapsulated EAP packet \(code=1 id=\d+ len=(\d+)", log))) == 296
    assert log.endswith("SUCCESS\n")


def test_eapol_test_logs_in_with_md5_after_a_nak(lab, nodes):
    lab.edit("aaa.toml", '["md5"', '["tls", "md5"')
    lab.serve("aaa")
    log = run_eapol_test(lab, nodes, supplicant_file(lab, "MD5"))
    assert log.index("Building EAP-Nak") < log.index("CTRL-EVENT-EAP-SUCCESS")


def serve(nodes, handle):
    node = Node("aaa.example.net", "example.net", ["127.0.0.1"], 3868)
    node.wakeup_interval = 0.1
    application = SimpleThreadingApplication(5, is_auth_application=True, request_handler=handle)
    node.add_application(application, [node.add_peer("aaa://nas.example.org", "example.org")], ["example.net"])
    node.start()
    nodes.append(node)


def serve_with_hostapd(lab, nodes):
    server, states = hostapd_radius(lab, 1812, "fragment_size=500", ("-ddK",)), {}

    def handle(application, request):
        authenticator, state = os.urandom(16), states.pop(request.session_id, [])
        with socket.socket(type=socket.SOCK_DGRAM) as client:
            client.settimeout(10)
            attributes = [(1, request.user_name.encode()), *state]
            client.sendto(radius.encode(1, 0, authenticator, request.eap_payload, attributes), ("127.0.0.1", 1812))
            reply = client.recv(4096)
        states[request.session_id] = [(radius.STATE, value) for value in radius.values(reply, radius.STATE)]
        answer = application.generate_answer(request, {radius.CHALLENGE: 1001, radius.ACCEPT: 2001}.get(reply[0], 4001))
        answer.auth_request_type, answer.auth_session_state = 3, 1
        answer.eap_payload = b"".join(radius.values(reply, radius.EAP_MESSAGE))
        answer.eap_master_session_key = radius.reveal_key(reply, authenticator) or None
        return answer

    serve(nodes, handle)
    return server


@pytest.mark.parametrize("version", VERSIONS)
def test_pac_derives_the_keys_that_hostapd_does(lab, nodes, version):
    server = serve_with_hostapd(lab, nodes)
    lab.serve("nas").wait('"peer-up"')
    lab.edit("pac-tls.toml", "[eap.tls]", f'[eap.tls]\nversions = ["{version}"]\nfragment_size = 300')
    login = lab.login("-f", "pac-tls.toml", "--keylog", "keys")
    assert login["description"] == f"EAP-TLS (TLS {version})"
    assert dumped(server.log(), "EAP-TLS: Derived key") == logged_key(lab, "MSK")
    assert login["eap_session_id"] == dumped(server.log(), "Session-Id")
    lab.edit("pac-tls.toml", '"bob.', '"bob-other-ca.')
    assert lab.login("-f", "pac-tls.toml", status=1)["event"] == "rejected"
    assert lab.login()["description"] == "EAP-MD5"


def test_nas_echoes_class_in_later_requests(lab, nodes):
    seen = []

    def handle(application, request):
        seen.append([avp.value for avp in request.find_avps((constants.AVP_CLASS, 0))])
        packet = getattr(request, "eap_payload", None)
        is_first = packet and packet[4] == 1
        answer = application.generate_answer(request, 1001 if is_first else 2001)
        if packet:
            answer.auth_request_type = 3
            answer.eap_payload = bytes([1, packet[1] ^ 1, 0, 7, 4, 1, 9] if is_first else [3, packet[1], 0, 4])
        if len(seen) == 2:
            answer.append_avp(Avp.new(constants.AVP_CLASS, value=b"gold"))
        return answer

    serve(nodes, handle)
    nas = lab.serve("nas").wait('"peer-up"')
    pac = lab.serve("pac")
    nas.wait('"established"')
    lab.run("nas", "reauth", "alice@example.net")
    nas.wait('"established"', 2)
    pac.stop()
    nas.wait('"released"')
    assert seen == [[], [], [b"gold"], [b"gold"], [b"gold"]]


@pytest.mark.parametrize(("hint", "lifetime"), [(60, 60), (7200, 3600)])
def test_aaa_grants_no_longer_a_lifetime_than_the_nas_will_take(lab, nodes, hint, lifetime):
    lab.serve("aaa")
    client = Client(nodes)
    identity = bytes([2, 0, 0, 22, 1]) + b"alice@example.net"
    challenge = client.send(
        DiameterEapRequest(), auth_request_type=3, eap_payload=identity, authorization_lifetime=hint
    ).eap_payload
    digest = md5(challenge[1:2] + b"wonderland" + challenge[6:22]).digest()
    assert client.eap(bytes([2, challenge[1], 0, 22, 4, 16]) + digest).authorization_lifetime == lifetime


def test_nas_obeys_no_abort_from_a_peer_that_does_not_serve_the_session(lab, nodes):
    lab.edit("aaa.toml", ":3868", ":3869")
    lab.edit("nas.toml", ":3868", ":3869")
    lab.edit(
        "nas.toml",
        "[[diameter.peer]]",
        'listen = ["127.0.0.1:3868"]\n[[diameter.peer]]\nhost = "python.example.org"\n[[diameter.peer]]',
    )
    lab.serve("aaa")
    nas = lab.serve("nas").wait('"peer-up"')
    lab.serve("pac")
    client = Client(nodes, "nas.example.org", "example.org")
    client.session = nas.wait('"established"').events("established")[0]["session_id"]
    answer = client.send(AbortSessionRequest(), destination_realm=b"example.org", destination_host=b"nas.example.org")
    assert (answer.result_code, nas.events("ended")) == (5002, [])
