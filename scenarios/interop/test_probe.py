"""`panalab probe` beside eapol_test at hostapd and FreeRADIUS, its findings, and its other three kinds of target."""

import hashlib
import socket
import threading
from contextlib import suppress

import pytest
import radius_bridge as radius
from cards import IMSI, METHODS, OPC, Gateway, K
from oracles import issue, make_ca, openssl
from ways import HOSTAPD_USERS, PASSWORD, REJECTED, WAYS, Way, eapol_test

from lab import rows
from peers import RADIUS_SECRET, erlang_server, free_radius, hostapd_eap, hostapd_radius

RADIUS = ["--radius", "127.0.0.1", "--secret", RADIUS_SECRET]
PEAP = Way("peap", "", "mschapv2")
SERVER = ["subjectAltName=DNS:aaa.example.net", "extendedKeyUsage=serverAuth"]
ALONE = {"ca_file = ca.pem": "ca_file = ca.pem\nauto_chain = no"}


def login(way, is_right=True, ca="ca.pem"):
    secret, flags = way.secret(is_right), ["-U", way.user, "--method", way.method]
    flags += ["--cert", f"{secret}.pem", "--key", f"{secret}.key"] if way.method == "tls" else ["-P", secret]
    flags += ["--ca", ca] if ca and way.method in ("tls", "ttls", "peap") else []
    return flags + (["--tls-version", way.tls] if way.tls else []) + (["--inner", way.inner] if way.inner else [])


def probe(lab, *flags, status=0):
    [row] = rows(lab.run("panalab", "probe", "--json", *flags, status=status))
    return row


def findings(row):
    return [finding["id"] for finding in row["findings"]]


@pytest.mark.parametrize("server", ["hostapd", "freeradius"])
def test_probe_agrees_with_eapol_test_on_every_method(lab, server):
    if server == "hostapd":
        hostapd_radius(lab, 1812, users=HOSTAPD_USERS)
    else:
        free_radius(lab, 1812, PASSWORD)
    ways = {Way(way.method, way.tls, way.inner) for way in WAYS if way.method != "psk" or server == "hostapd"}
    for way in sorted(ways, key=str):
        for is_right in (True, False):
            way.write_supplicant(lab, is_right)
            # Where it expects no key, eapol_test has another status for a rejection.
            log = eapol_test(lab, *["-n"] * (is_right and not way.has_key), status=0 if is_right else REJECTED)
            row = probe(lab, *RADIUS, *login(way, is_right), status=int(not is_right))
            assert row["result"] == ("success" if is_right else "rejected"), way
            assert row["keys_match"] == (True if "MPPE keys OK: 1" in log else None), way
            assert row["tls_version"] == (f"TLS {way.tls}" if way.tls else None)
            subjects = {
                line.split("subject='/")[1].split("'")[0]
                for line in log.splitlines()
                if "EAP-PEER-CERT depth=0" in line
            }
            assert {certificate["subject"] for certificate in row["certificates"][:1]} == subjects
            assert is_right or row["reason"] == ("unknown-ca" if way.method == "tls" else "authentication-rejected"), (
                row
            )


@pytest.mark.parametrize("way", [PEAP, Way("ttls", "1.2", "pap"), Way("tls", "1.2"), Way("tls", "1.3")], ids=str)
def test_without_a_ca_it_sends_no_credential_and_says_how_to_trust_the_server(lab, way):
    server = free_radius(lab, 1812, PASSWORD, "-xx")
    flags = [*RADIUS, *login(way, ca=None), "--save-chain", "chain.pem"]
    row = probe(lab, *flags, status=1)
    assert (row["result"], row["reason"], row["inner_method"]) == ("rejected", "unknown-ca", None)
    assert (
        "unknown CA" in server.log()
        and "Virtual server inner" not in server.log()
        and "TLS-Client-Cert" not in server.log()
    )
    digest = hashlib.sha256(openssl("x509", "-outform", "DER", data=(lab.folder / "ca.pem").read_bytes())).hexdigest()
    assert row["certificates"][-1]["sha256"] == digest and digest in row["cure"] and "--ca chain.pem" in row["cure"]
    assert probe(lab, *RADIUS, *login(way, ca="chain.pem"))["result"] == "success"
    assert (
        probe(lab, *RADIUS, *login(way), "--server-name", "other.example.net", status=1)["reason"] == "certificate-name"
    )


def test_without_a_method_a_password_goes_only_into_a_tunnel(lab):
    users = f'"md5" MD5 "{PASSWORD}"\n* TTLS\n"ttls" TTLS-MSCHAPV2 "{PASSWORD}" [2]\n'
    hostapd_radius(lab, 1812, users=users)
    assert probe(lab, *RADIUS, "-U", "ttls", "-P", PASSWORD, "--ca", "ca.pem")["method"] == "ttls"
    row = probe(lab, *RADIUS, "-U", "md5", "-P", PASSWORD, "--anonymous-identity", "md5", status=1)
    assert (row["reason"], row["methods_offered"], row["method"]) == ("method-not-allowed", ["md5"], None)
    assert "--method md5" in row["cure"]


def test_the_request_is_shaped_and_the_reply_is_shown_by_name(lab):
    policy = """post-auth {
        if (&Called-Station-Id =~ /:campus$/ && &NAS-Port-Type == Wireless-802.11 && \
            &Cisco-AVPair == "a=b" && &NAS-Port == 7) {
            update reply {
                &Tunnel-Type:1 := VLAN
                &Tunnel-Private-Group-Id:1 := "42"
                &Aruba-User-Role := "staff"
                &Filter-Id += "one"
                &Filter-Id += "two"
            }
        }
    }
    recv-coa"""
    free_radius(lab, 1812, PASSWORD, edits={"recv-coa": policy})
    shape = ["--attribute", "Cisco-AVPair=a=b", "--attribute", "nas-port=7"]
    attributes = probe(lab, *RADIUS, *login(PEAP), "--ssid", "campus", *shape)["attributes"]
    expected = {
        "Tunnel-Type": "VLAN",
        "Tunnel-Private-Group-Id": "42",
        "Aruba-User-Role": "staff",
        "Filter-Id": ["one", "two"],
    }
    assert attributes.items() >= expected.items() and "hidden" in attributes["MS-MPPE-Recv-Key"]
    assert "Tunnel-Type" not in probe(lab, *RADIUS, *login(PEAP), "--ssid", "guests", *shape)["attributes"]
    assert len(lab.run("panalab", "probe", *RADIUS, *login(PEAP), "--ssid", "campus", *shape).splitlines()) < 30


def with_intermediate(lab, *sent):
    issue(lab, "middle", "Intermediate", "basicConstraints=CA:TRUE", key="rsa:4096")
    issue(lab, "server", "aaa.example.net", *SERVER, ca="middle", key="rsa:4096" if "ca" in sent else "rsa:2048")
    lab.write("server.pem", "".join((lab.folder / f"{stem}.pem").read_text() for stem in ("server", *sent)))


WEAK = {"tls_max_version": 'cipher_list = "DEFAULT:@SECLEVEL=0"\ntls_max_version'}
GRADES = {
    "clean": (lambda lab: None, {}, [], 0),
    "soon": (lambda lab: issue(lab, "server", "a", *SERVER, days=9), {}, ["certificate-expires-soon"], 0),
    "expired": (lambda lab: issue(lab, "server", "a", *SERVER, days=-1), {}, ["certificate-expired"], 1),
    "root": (lambda lab: None, {"auto_chain = no": ""}, ["root-sent"], 0),
    "intermediate": (with_intermediate, {}, ["missing-intermediate"], 1),
    "long": (lambda lab: with_intermediate(lab, "middle", "ca"), {}, ["root-sent", "extra-round-trips"], 0),
    "key": (lambda lab: issue(lab, "server", "a", *SERVER, key="rsa:1024"), WEAK, ["weak-key"], 1),
    "signature": (lambda lab: issue(lab, "server", "a", *SERVER, digest="sha1"), WEAK, ["weak-signature"], 1),
    "wildcard": (
        lambda lab: issue(lab, "server", "a", "subjectAltName=DNS:*.example.net", SERVER[1]),
        {},
        ["wildcard-name"],
        0,
    ),
    "name": (lambda lab: issue(lab, "server", "aaa.example.net", SERVER[1]), {}, ["missing-name"], 0),
    "usage": (lambda lab: issue(lab, "server", "a", SERVER[0]), {}, ["no-server-auth"], 0),
    "version": (lambda lab: None, {'"1.3"': '"1.2"'}, ["no-tls-1.3"], 0),
}


@pytest.mark.parametrize("name", GRADES)
def test_each_flaw_of_a_server_is_its_only_finding(lab, name, monkeypatch):
    prepare, edits, expected, status = GRADES[name]
    make_ca(lab, options="-days 400")
    issue(lab, "server", "aaa.example.net", *SERVER)
    prepare(lab)
    # Debian's OpenSSL would refuse to load a weak certificate.
    settings = "openssl_conf = a\n[a]\nssl_conf = b\n[b]\nsystem_default = c\n[c]\nCipherString = DEFAULT:@SECLEVEL=0"
    monkeypatch.setenv("OPENSSL_CONF", str(lab.write("openssl.cnf", settings)))
    free_radius(lab, 1812, PASSWORD, edits={**ALONE, **edits})
    row = probe(lab, *RADIUS, *login(PEAP), status=status)
    assert findings(row) == expected and all(finding["hurts"] and finding["cure"] for finding in row["findings"])
    assert probe(lab, *RADIUS, *login(PEAP), "--fail-on", "note", status=int(bool(expected)))["result"] == row["result"]


@pytest.mark.parametrize("fault", ["unsigned", "other key", "no key"])
def test_a_proxy_that_spoils_the_answers_is_found_out(lab, fault):
    hostapd_radius(lab, 1900, users=HOSTAPD_USERS)

    def spoil(request, answer):
        eap, states = b"".join(radius.values(answer, radius.EAP_MESSAGE)), list(radius.values(answer, radius.STATE))
        keys = (
            [*radius.hide_key(bytes(64), request[4:20])] if answer[0] == radius.ACCEPT and fault == "other key" else []
        )
        answer = radius.encode(
            answer[0], answer[1], request[4:20], eap, [(radius.STATE, state) for state in states] + keys
        )
        if fault == "unsigned":
            head = answer[:2] + (len(answer) - 18).to_bytes(2)
            answer = (
                head
                + hashlib.md5(head + request[4:20] + answer[20:-18] + RADIUS_SECRET.encode()).digest()
                + answer[20:-18]
            )
        return answer

    def relay():
        with suppress(OSError):
            while True:
                request, client = near.recvfrom(4096)
                far.sendto(request, ("127.0.0.1", 1900))
                near.sendto(spoil(request, far.recv(4096)), client)

    with socket.socket(type=socket.SOCK_DGRAM) as near, socket.socket(type=socket.SOCK_DGRAM) as far:
        near.bind(("127.0.0.1", 1812))
        threading.Thread(target=relay, daemon=True).start()
        row = probe(lab, *RADIUS, *login(PEAP), "--timeout", 2, status=3 if fault == "unsigned" else 1)
    if fault == "unsigned":
        assert (row["reason"], findings(row)) == ("bad-auth", ["no-message-authenticator"])
    else:
        assert (row["result"], row["keys_match"]) == ("rejected", False)


def test_a_wrong_secret_and_a_closed_port_are_no_answer(lab):
    hostapd_radius(lab, 1812, users=HOSTAPD_USERS)
    for target in (
        ["--radius", "127.0.0.1", "--secret", "another"],
        ["--diameter", "127.0.0.1"],
        ["--pana", "127.0.0.1"],
    ):
        row = probe(lab, *target, *login(PEAP), "--timeout", "500ms", status=3)
        assert row["result"] == "timeout" and row["reason"] in ("no-answer", "peer-unreachable") and row["detail"]


@pytest.mark.parametrize("method", METHODS)
def test_a_sim_card_logs_in_at_hostapd(lab, method):
    Gateway(lab)
    users = f'"{METHODS[method][1]}"* {METHODS[method][0]}\n'
    hostapd_radius(lab, 1812, f"eap_sim_db=unix:{lab.folder}/hlr", users=users)
    card = [*RADIUS, "-U", IMSI, "--method", method, "--opc", OPC, "--k"]
    assert probe(lab, *card, K)["keys_match"] is True
    assert probe(lab, *card, K[::-1], status=1)["reason"] == "wrong-key"


def test_erlangs_server_is_probed_over_diameter(lab):
    erlang_server(lab, 3868)
    alice = ["--diameter", "127.0.0.1", "--ssid", "campus", "-U", "alice@example.net", "--method", "md5", "-P"]
    assert probe(lab, *alice, "wonderland")["attributes"]["Result-Code"] == "DIAMETER_SUCCESS"
    assert probe(lab, *alice, "wrong", "--host", "other.example.org", status=1)["cause"] == "credentials-refused"


def test_hostapds_wired_port_is_probed(lab, far):
    hostapd_eap(lab, "driver=wired interface=near0 ieee8021x=1", users=HOSTAPD_USERS)
    for number, is_right in enumerate((True, False)):
        lab.run(*far, "ip", "link", "set", "far0", "address", f"02:00:00:00:00:0{number}")
        words = [*far, lab.find("panalab"), "probe", "--json", "--interface", "far0", *login(PEAP, is_right)]
        [row] = rows(lab.run(*words, status=number))
        assert (row["cause"], row["certificates"][0]["subject"]) == (
            None if is_right else "rejected-in-tunnel",
            "CN=aaa.example.net",
        )
