"""`panalab serve` for equipment on another host, and scripted EAP toward hostap's programs."""

import pytest
from oracles import dumped
from ways import REJECTED, eapol_test, pap

from lab import rows
from peers import RADIUS_SECRET, free_radius, hostapd_radius, supplicant_file

BOB = '[aaa.home]\nuser = [{ name = "bob@example.net", methods = ["tls"] }]\n'
OWN_CA = 'eap.tls = { cert = "server.pem", key = "server.key", ca = "ca.pem" }\n'
LISTENING = 'radius = { listen = ["127.0.0.1:1812"], client = [{ address = "127.0.0.1" }] }\n'


@pytest.fixture
def remote(lab, far):
    """The words that run a command on a host at 198.51.100.2. We are 198.51.100.1 and .3 there."""
    for words, address, device in (([], 1, "near0"), ([], 3, "near0"), (far, 2, "far0")):
        lab.run(*words, "ip", "address", "add", f"198.51.100.{address}/24", "dev", device)
    lab.run(*far, "ip", "link", "set", "lo", "up")
    return far


def log_in_from(lab, remote, attributes, secret=RADIUS_SECRET, status=0):
    request = lab.write("request", f"{attributes}, Message-Authenticator = 0x00")
    return lab.run(*remote, "radclient", "-r", 1, "-t", 2, "-f", request, "198.51.100.3", "auth", secret, status=status)


def test_a_mock_answers_another_host_from_the_address_that_it_asked_and_sends_it_a_coa(lab, remote):
    free_radius(lab, 3798, "unused").stop()
    for old, new in (
        ("client lab {\n    ipaddr = 127.0.0.1", "client lab {\nipaddr = 198.51.100.0/24"),
        ("127.0.0.1", "198.51.100.2"),
    ):
        lab.edit("radiusd.conf", old, new)
    nas = lab.start(*remote, "stdbuf", "-oL", "freeradius", "-d", ".", "-X").wait("Ready to process")
    order = '{ message = "CoA-Request", avps.Filter-Id = "for-${request.User-Name}" }'
    rule = f'{{ message = "Access-Request", send = {order} }}'
    mock = lab.serve(
        "panalab", "serve", lab.write("mock.toml", f'[mock.aaa]\nradius.listen = ["0.0.0.0:1812"]\non = [{rule}]')
    )
    assert "Received Access-Accept" in log_in_from(lab, remote, pap("eve", "any"))
    nas.wait('Filter-Id = "for-eve"').wait('User-Name = "eve"')
    drawn = mock.wait('"CoA-ACK"').events("message")
    assert [row["message"]["name"] for row in drawn] == ["Access-Request", "Access-Accept", "CoA-Request", "CoA-ACK"]
    assert drawn[0]["remote"].startswith("198.51.100.2:")


@pytest.mark.parametrize(("network", "is_listed"), [("198.51.100.0/24", True), ("198.51.100.9", False)])
def test_a_served_aaa_tells_its_clients_apart_behind_the_tap(lab, remote, network, is_listed):
    clients = (
        f'{{ address = "{network}", secret = "of-the-switch" }}, {{ address = "127.0.0.0/8", secret = "of-this-host" }}'
    )
    text = f"""[aaa.home]
        user = [{{ name = "carol@example.net", methods = ["pap"], password = "christmas" }}]
        radius = {{ listen = ["0.0.0.0:1812"], client = [{clients}] }}"""
    server, carol = lab.serve("panalab", "serve", lab.write("served.toml", text)), pap("carol@example.net", "christmas")
    log_in_from(lab, remote, carol, "of-this-host", status=1)
    log_in_from(lab, remote, carol, "of-the-switch", status=0 if is_listed else 1)
    assert ("198.51.100.2 was dropped because that address is not in" in server.log()) != is_listed
    lab.run("radclient", "-f", "request", "127.0.0.1", "auth", "of-this-host")
    assert len(server.wait('"accepted"', 1 + is_listed).events("accepted")) == 1 + is_listed


def test_a_port_that_is_taken_is_named(lab):
    file = lab.write("mock.toml", '[mock.pcrf]\ndiameter.listen = ["127.0.0.1:3868"]')
    lab.serve("aaa")
    second = lab.start("panalab", "serve", file).wait("cannot listen for Diameter on 127.0.0.1:3868")
    assert second.child.wait(10) == 2


def serve_with_fault(lab, fault):
    supplicant_file(lab, "TLS")
    return lab.serve("panalab", "serve", lab.write("served.toml", f"{BOB}{OWN_CA}{LISTENING}[[fault]]\n{fault}"))


@pytest.mark.parametrize("at", ['message = "Access-Challenge"\nnth = 2', 'message = "Access-Accept"'])
def test_eapol_test_answers_an_inserted_notification_and_still_gets_the_servers_key(lab, at):
    server = serve_with_fault(lab, f'{at}\ninsert_eap = {{ type = "Notification", data = "Welcome" }}')
    log = eapol_test(lab)
    assert "CTRL-EVENT-EAP-NOTIFICATION Welcome" in log and "MPPE keys OK: 1  mismatch: 0" in log
    assert len(dumped(log, "PMK from EAPOL")) == 64 and server.wait('"accepted"')


def test_eapol_test_takes_a_changed_packet_only_if_it_is_signed_again(lab):
    early = 'message = "Access-Challenge"\nnth = 2\neap.code = "Failure"\n'
    server = serve_with_fault(lab, early)
    log = eapol_test(lab, status=REJECTED)
    assert "CTRL-EVENT-EAP-FAILURE" in log and "did not have correct" not in log
    server.stop()
    serve_with_fault(lab, f"{early}sign = false")
    assert "did not have correct Message-Authenticator" in eapol_test(lab, "-t", 2, status=REJECTED)


def test_a_changed_accept_keeps_its_keys(lab):
    serve_with_fault(lab, 'when.MS-MPPE-Recv-Key = true\nadd = { Tunnel-Password = "hidden", Session-Timeout = 7 }')
    log = eapol_test(lab)
    assert "Attribute 69 (Tunnel-Password)" in log and "MPPE keys OK: 1  mismatch: 0" in log


@pytest.mark.parametrize(
    ("fault", "result", "words"),
    [
        ('nth = 2\neap = { type = "Nak", data = { hex = "63" } }', "rejected", "EAP: processing NAK"),
        ('nth = 1\ninsert_eap = { type = "Identity", data = "mallory" }', "success", "User-Name not found"),
    ],
)
def test_hostapd_gets_a_scripted_packet_in_a_real_login(lab, fault, result, words):
    server = hostapd_radius(lab, 1812, verbosity=("-dd",))
    text = f"""server.hostapd = {{ address = "127.0.0.1:1812", protocol = "radius" }}
        nas.edge.radius.server = [{{ address = "hostapd" }}]
        pac.alice = {{ identity = "alice@example.net", password = "wonderland" }}
        step = [{{ authenticate = "alice", expect.result = "{result}" }}]
        [[fault]]
        message = "Access-Request"\n{fault}"""
    [case] = rows(lab.run("panalab", "run", "--json", lab.write("scripted.toml", text)))
    assert case["passed"] and words in server.log()


def test_freeradius_takes_a_changed_record_and_its_answer_fits_the_original(lab):
    edits = {
        "    recv-coa {": "listen {\ntype = acct\nipaddr = 127.0.0.1\nport = 1900\n}\naccounting {\nok\n}\nrecv-coa {"
    }
    server = free_radius(lab, 1812, "unused", "-X", edits=edits)
    text = """server.radius = { address = "127.0.0.1:1812", accounting_address = "127.0.0.1:1900", protocol = "radius" }
        client.ap = {}
        fault = [{ message = "Accounting-Request", add.Connect-Info = "added" }]
        step = [{ send = { message = "Accounting-Request", avps.Acct-Status-Type = "Start" } }]"""
    lab.run("panalab", "run", lab.write("scripted.toml", text))
    server.wait('Connect-Info = "added"')
