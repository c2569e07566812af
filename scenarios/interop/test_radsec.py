"""RADIUS over TLS and over TCP, with radsecproxy and radclient at the other end."""

import signal

import pytest
from ways import FRONTS, Way, eapol_test, pap, radclient, reply_to, serve_aaa

from lab import rows
from peers import RADIUS_SECRET, hostapd_radius, radsecproxy

ALICE = pap("alice@example.net", "wonderland")
UDP = f"type udp\nsecret {RADIUS_SECRET}"
TLS = "type tls\nCertificateNameCheck off"
CERTIFICATE = ("--radsec-ca=ca.pem", "--radsec-cert=nas.pem", "--radsec-key=nas.key")


def tls_table(stem):
    return f'[radius.tls]\ncert = "{stem}.pem"\nkey = "{stem}.key"\nca = "ca.pem"\n'


def serve_radsec(lab, front, client):
    """Gives the program that takes RadSec on port 2083."""
    lab.append(
        f"{front}.toml", f'{tls_table("server")}[[radius.client]]\naddress = "127.0.0.1"\ntransport = "tls"\n{client}'
    )
    aaa = serve_aaa(lab)
    return aaa if front == "aaa" else lab.serve("nas").wait('"peer-up"')


def radsec_before_hostapd(lab):
    hostapd_radius(lab, 1900)
    return radsecproxy(lab, "ListenTLS 127.0.0.1:2083", TLS, f"{UDP}\nport 1900")


@pytest.mark.parametrize("front", FRONTS)
def test_radsecproxy_as_a_client_carries_eap_pap_and_accounting(lab, front):
    server = serve_radsec(lab, front, 'certificate_name = "nas.example.org"')
    radsecproxy(lab, "ListenUDP 127.0.0.1:1812", UDP, f"{TLS}\nStatusServer on")
    server.wait('"connection-open"')
    Way("peap", "1.3", "mschapv2", "0").write_supplicant(lab)
    assert "MPPE keys OK: 1  mismatch: 0" in eapol_test(lab)
    reply_to(lab, ALICE)
    reply_to(lab, pap("alice@example.net", "wrong"), code="Access-Reject")
    assert "Accounting-Response" in radclient(
        lab, "acct", f'{ALICE.split(",")[0]}, Acct-Status-Type = Start, Acct-Session-Id = "1"'
    )


def test_a_client_whose_certificate_has_another_name_or_ca_is_refused(lab):
    aaa = serve_radsec(lab, "aaa", 'certificate_name = "other.example.org"')
    radsecproxy(lab, "ListenUDP 127.0.0.1:1812", UDP, TLS).wait("listening")
    assert aaa.wait('"connection-refused"').events("connection-refused")[0]["reason"] == "certificate-name"
    foreign = ["--radsec-ca=ca.pem", "--radsec-cert=bob-other-ca.pem", "--radsec-key=bob-other-ca.key"]
    lab.run(
        "panalab",
        "probe",
        "--radsec=127.0.0.1",
        *foreign,
        "-U",
        "a",
        "-P",
        "b",
        "--method=pap",
        "--timeout=2",
        status=1,
    )
    aaa.wait('"unknown-ca"')


def test_nas_asks_radsecproxy_and_its_watchdog_keeps_the_connection(lab):
    proxy = radsec_before_hostapd(lab)
    server = 'address = "127.0.0.1"\ntransport = "tls"\ncertificate_name = "aaa.example.net"'
    lab.write("nas.toml", f'[radius]\nwatchdog = "1s"\n{tls_table("nas")}[[radius.server]]\n{server}')
    nas = lab.serve("nas")
    assert lab.login("-f", "pac-tls.toml")["msk"] is not None
    proxy.wait("Status-Server", 3)
    assert (len(nas.events("connection-open")), nas.events("connection-closed")) == (1, [])
    proxy.child.send_signal(signal.SIGSTOP)
    assert nas.wait('"connection-closed"').events("connection-closed")[0]["reason"] == "no-answer"
    proxy.child.send_signal(signal.SIGCONT)
    assert lab.login()["event"] == "authenticated"


def test_probe_and_load_ask_radsecproxy_and_check_its_certificate(lab):
    radsec_before_hostapd(lab)
    bob = ["--radsec=127.0.0.1", "-U", "bob@example.net", "--ca=ca.pem", "--cert=bob.pem", "--key=bob.key"]
    [probed] = rows(lab.run("panalab", "probe", "--json", *bob, "--radsec-name=aaa.example.net"))
    assert (probed["result"], probed["keys_match"]) == ("success", True)
    for flag, reason in (
        ("--radsec-name=other.example.net", "certificate-name"),
        ("--radsec-ca=other-ca.pem", "unknown-ca"),
    ):
        assert rows(lab.run("panalab", "probe", "--json", *bob, flag, status=1))[0]["reason"] == reason
    assert (
        rows(lab.run("panalab", "load", "--json", "--radsec=127.0.0.1", *CERTIFICATE, "-n", 400))[-1]["succeeded"]
        == 400
    )


@pytest.mark.parametrize("front", FRONTS)
def test_radclient_over_tcp_is_served_only_with_the_right_secret(lab, front):
    client = f'client = [{{ address = "127.0.0.1", secret = "{RADIUS_SECRET}", transport = "tcp" }}]'
    lab.append(f"{front}.toml", f'[radius]\ntcp_listen = ["127.0.0.1:1812"]\n{client}')
    lab.serve("aaa"), lab.serve("nas").wait('"peer-up"')
    assert "Session-Timeout = 3600" in reply_to(lab, ALICE, flags=("-P", "tcp"))
    signed = f"{ALICE}, Message-Authenticator = 0x00"
    assert "Received" not in radclient(lab, "auth", signed, secret="another", status=1, flags=("-P", "tcp"))


def test_probe_asks_radsecproxy_over_tcp(lab):
    hostapd_radius(lab, 1900)
    radsecproxy(lab, "ListenTCP 127.0.0.1:1812", f"type tcp\nsecret {RADIUS_SECRET}", f"{UDP}\nport 1900")
    login = ["--radius=127.0.0.1", "--tcp", "--secret", RADIUS_SECRET, "-U", "alice@example.net", "--method=md5"]
    assert "over RADIUS/TCP" in lab.run("panalab", "probe", *login, "-P", "wonderland")
    assert lab.run("panalab", "probe", *login, "-P", "wrong", status=1).startswith("rejected")
