"""Names as Windows writes them, from eapol_test and in certificates that OpenSSL made."""

import pytest
from oracles import issue, make_ca
from ways import REJECTED, Way, eapol_test, serve_aaa, serve_front

SERVER = "subjectAltName=DNS:aaa.example.net"
UPN = "subjectAltName=otherName:1.3.6.1.4.1.311.20.2.3;UTF8:"


@pytest.mark.parametrize("name", ["EXAMPLE\\carol", "carol", "CAROL@EXAMPLE.NET", "carol@example.net\0"])
def test_peap_finds_the_user_in_the_realm_that_was_routed_to(lab, name):
    aaa = serve_aaa(lab)
    serve_front(lab)
    for password, status in (("christmas", 0), ("easter", REJECTED)):
        lines = ["key_mgmt=IEEE8021X", "eap=PEAP", f"identity={name.encode().hex()}", f'password="{password}"']
        lab.write(
            "supplicant.conf", "\n".join(["network={", *lines, 'ca_cert="ca.pem"', 'phase2="auth=MSCHAPV2"', "}"])
        )
        eapol_test(lab, status=status)
    assert [row["user"] for row in aaa.events("accepted")] == ["carol@example.net"]
    assert aaa.events("rejected")[0]["reason"] == "wrong-password"


@pytest.mark.parametrize(
    ("constraints", "name", "status"),
    [
        ("", f"{UPN}bob@example.net", 0),
        ("", f"{UPN}Bob@EXAMPLE.NET", 0),
        ("", f"{UPN}bob", REJECTED),
        ("", "subjectAltName=otherName:1.3.6.1.4.1.32473.1;UTF8:bob@example.net", REJECTED),
        ("-addext nameConstraints=permitted;DNS:example.net", f"{UPN}bob@example.net", REJECTED),
    ],
)
def test_a_certificate_may_name_its_user_only_by_a_whole_principal_name(lab, constraints, name, status):
    make_ca(lab, options=constraints)
    issue(lab, "server", "Server", SERVER)
    issue(lab, "bob", "Robert", name)
    aaa = serve_aaa(lab)
    serve_front(lab)
    Way("tls", "1.2").write_supplicant(lab)
    eapol_test(lab, status=status)
    assert [row["user"] for row in aaa.events("accepted")] == ([] if status else ["bob@example.net"])


def test_a_principal_name_names_no_server(lab):
    make_ca(lab)
    issue(lab, "server", "Server", f"{UPN}aaa.example.net")
    issue(lab, "bob", "Bob", "subjectAltName=email:bob@example.net")
    serve_aaa(lab)
    lab.serve("nas").wait('"peer-up"')
    assert lab.login("-f", "pac-tls.toml", status=1)["reason"] == "certificate-name"


def test_a_display_name_does_not_make_its_bearer_a_user_of_a_similar_name(lab):
    make_ca(lab)
    issue(lab, "server", "Server", SERVER)
    issue(lab, "bob", "Bob@example.net", f"{UPN}robert@example.net")
    aaa = serve_aaa(lab)
    serve_front(lab)
    Way("tls", "1.2").write_supplicant(lab)
    eapol_test(lab, status=REJECTED)
    assert aaa.events("rejected")[0]["reason"] == "unknown-user"
