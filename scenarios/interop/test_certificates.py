"""Certificates, keys and TLS peers as they are found in the field, against eapol_test and hostapd."""

import pytest
from oracles import issue, make_ca
from ways import HOSTAPD_USERS, REJECTED, Way, eapol_test, serve_aaa, serve_backend, serve_front

from peers import hostapd_radius

SERVER, USER = "subjectAltName=DNS:aaa.example.net", "subjectAltName=email:bob@example.net"
TLS = Way("tls", "1.2")
PACKINGS = {
    "pkcs8": "pkcs8 -topk8 -in {0}.key -passout pass:sésame -out {0}.locked",
    "pkcs8-der-3des": "pkcs8 -topk8 -v2 des3 -outform DER -in {0}.key -passout pass:sésame -out {0}.locked",
    "pkcs12": "pkcs12 -export -in {0}.pem -inkey {0}.key -certfile ca.pem -passout pass:sésame -out {0}.locked",
    "pkcs12-legacy": "pkcs12 -export -legacy -in {0}.pem -inkey {0}.key -passout pass:sésame -out {0}.locked",
}


def refusal(lab, aaa):
    serve_front(lab)
    eapol_test(lab, status=REJECTED)
    return aaa.wait('"rejected"').events("rejected")[0]["message"]


def join(lab, name, *parts):
    lab.write(name, "".join((lab.folder / part).read_text() for part in parts))


@pytest.mark.parametrize("packing", PACKINGS)
def test_encrypted_keys_and_bundles_work_and_a_wrong_password_is_named(lab, packing):
    for file, stem in (("aaa.toml", "server"), ("pac-tls.toml", "bob")):
        lab.run("openssl", *PACKINGS[packing].format(stem).split())
        if "pkcs12" in packing:
            lab.edit(
                file, f'cert = "{stem}.pem"\nkey = "{stem}.key"', f'cert = "{stem}.locked"\nkey_password = "sésame"'
            )
        else:
            lab.edit(file, f'"{stem}.key"', f'"{stem}.locked"\nkey_password = "sésame"')
    serve_aaa(lab)
    serve_front(lab)
    TLS.write_supplicant(lab)
    eapol_test(lab)
    assert lab.login("-f", "pac-tls.toml")["event"] == "authenticated"
    for wrong in ('key_password = "sesame"', ""):
        lab.edit("aaa.toml", 'key_password = "sésame"', wrong, to="wrong.toml")
        assert lab.start("aaa", "check", "-f", "wrong.toml").wait("key_password").child.wait(10) == 2


def revoke(lab, *acts):
    """Each is a CA and what it does. The lists that come of it go into force."""
    lab.write("ca.cnf", "[ca]\ndefault_ca=x\n[x]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256")
    lab.append("ca.cnf", "crl_extensions=y\n[y]\nauthorityKeyIdentifier=keyid")
    lab.write("index", ""), lab.write("number", "01\n")
    commands = [f"ca -config ca.cnf -cert {ca}.pem -keyfile {ca}.key -crldays 1 {act}" for ca, act in acts]
    lab.write("crl.pem", "".join(lab.run("openssl", *command.split()) for command in commands))
    lab.edit("aaa.toml", "[eap.tls]", '[eap.tls]\ncrl = "crl.pem"')
    lab.run("aaa", "reload")


@pytest.mark.parametrize("version", ["1.2", "1.3"])
@pytest.mark.parametrize("place", ["after", "before", "among-the-cas"])
def test_both_ends_may_come_from_an_intermediate_ca_which_may_be_revoked(lab, version, place):
    make_ca(lab)
    issue(lab, "middle", "Middle", "basicConstraints=critical,CA:TRUE", "keyUsage=keyCertSign,cRLSign")
    for stem, name in (("server", SERVER), ("bob", USER)):
        issue(lab, stem, stem, name, ca="middle")
        join(lab, f"{stem}.pem", f"{stem}.pem", "middle.pem")
    if place == "before":
        lab.run("openssl", "x509", "-in", "server.pem", "-out", "alone.pem")
        join(lab, "server.pem", "ca.pem", "middle.pem", "alone.pem")
    if place == "among-the-cas":
        join(lab, "cas.pem", "middle.pem", "ca.pem")
        lab.edit("aaa.toml", '"ca.pem"', '"cas.pem"')
        lab.run("openssl", "x509", "-in", "bob.pem", "-out", "alone.pem")
        join(lab, "bob.pem", "alone.pem")
    aaa, way = serve_aaa(lab), Way("tls", version)
    serve_front(lab)
    way.write_supplicant(lab)
    way.write_pac(lab)
    eapol_test(lab)
    lab.login()
    revoke(lab, ("middle", "-gencrl"), ("ca", "-revoke middle.pem"), ("ca", "-gencrl"))
    eapol_test(lab, status=REJECTED)
    assert aaa.wait('"rejected"').events("rejected")[0]["reason"] == "certificate-revoked"


def test_a_ca_that_kept_its_name_with_a_new_key_has_a_list_for_each(lab):
    for ca in ("old", "new"):
        make_ca(lab)
        issue(lab, ca + "-bob", "bob", USER)
        join(lab, f"{ca}.pem", "ca.pem"), join(lab, f"{ca}.key", "ca.key")
    issue(lab, "server", "aaa.example.net", SERVER)
    join(lab, "ca.pem", "old.pem", "new.pem")
    aaa = serve_aaa(lab)
    serve_front(lab)
    revoke(lab, ("old", "-gencrl"), ("new", "-revoke new-bob.pem"), ("new", "-gencrl"))
    for ca, status in (("old", 0), ("new", 1)):
        lab.edit("pac-tls.toml", '= "bob.', f'= "{ca}-bob.', to="pac.toml")
        lab.login(status=status)
    assert aaa.wait('"rejected"').events("rejected")[0]["reason"] == "certificate-revoked"


FORMS = {
    "text-around": ("ec", ["x509 -text -in server.pem -out c", "pkey -text -in server.key -out k"]),
    "der": (
        "ec",
        ["x509 -outform DER -in server.pem -out c", "pkcs8 -topk8 -nocrypt -outform DER -in server.key -out k"],
    ),
    "sec1": ("ec", ["x509 -in server.pem -out c", "ec -in server.key -out k"]),
    "sec1-der": ("ec", ["x509 -in server.pem -out c", "ec -outform DER -in server.key -out k"]),
    "pkcs1": ("rsa", ["x509 -in server.pem -out c", "rsa -traditional -in server.key -out k"]),
    "pkcs1-der": ("rsa", ["x509 -in server.pem -out c", "rsa -traditional -outform DER -in server.key -out k"]),
}


@pytest.mark.parametrize("form", [*FORMS, "one-file"])
def test_a_certificate_and_its_key_work_in_each_form_that_openssl_writes(lab, form):
    kind, commands = FORMS.get(form, ("ec", []))
    lab.run("panalab", "certs", *["--rsa"] * (kind == "rsa"), ".")
    for command in commands:
        lab.run("openssl", *command.split())
    join(lab, "all", "server.key", "server.pem", "ca.pem")
    lab.edit("aaa.toml", '"server.pem"\nkey = "server.key"', '"c"\nkey = "k"' if commands else '"all"')
    serve_aaa(lab)
    serve_front(lab)
    TLS.write_supplicant(lab)
    assert "SUCCESS" in eapol_test(lab)


def test_pac_takes_a_server_whose_name_is_only_in_its_cn_with_eap_over_lan_alone(lab):
    make_ca(lab, "rsa:2048")
    issue(lab, "server", "aaa.example.net", "extendedKeyUsage=1.3.6.1.5.5.7.3.14", key="rsa:2048")
    hostapd_radius(lab, 1812, users=HOSTAPD_USERS)
    serve_backend(lab)
    Way("ttls", "1.2", "pap").write_pac(lab)
    assert lab.login()["event"] == "authenticated"
    lab.edit("pac.toml", '"aaa.example.net"', '"other.example.net"')
    assert lab.login(status=1)["reason"] == "certificate-name"


WEAK = {
    "version-1": (False, {}, ["version 1", "issue it"]),
    "sha-1": (True, {"digest": "sha1"}, ["SHA-1", "SHA-256"]),
    "rsa-1024": (True, {"key": "rsa:1024"}, ["1024 bits", "2048"]),
}


@pytest.mark.parametrize("kind", WEAK)
def test_a_weak_client_certificate_is_refused_with_its_cause_and_cure(lab, kind):
    has_extensions, options, words = WEAK[kind]
    make_ca(lab)
    issue(lab, "server", "aaa.example.net", SERVER)
    issue(lab, "bob", "bob@example.net", *[USER] * has_extensions, **options)
    TLS.write_supplicant(lab, top="openssl_ciphers=DEFAULT@SECLEVEL=0")
    message = refusal(lab, serve_aaa(lab))
    assert all(word in message for word in words), message


@pytest.mark.parametrize("kind", WEAK)
def test_a_weak_server_certificate_is_refused_with_its_cause_and_cure(lab, kind, monkeypatch):
    has_extensions, options, words = WEAK[kind]
    make_ca(lab)
    issue(lab, "server", "aaa.example.net", *[SERVER] * has_extensions, **options)
    lenient = "openssl_conf=a\n[a]\nssl_conf=b\n[b]\nsystem_default=c\n[c]\nCipherString=DEFAULT@SECLEVEL=0\n"
    monkeypatch.setenv("OPENSSL_CONF", str(lab.write("lenient.cnf", lenient)))
    hostapd_radius(lab, 1812, "openssl_ciphers=DEFAULT@SECLEVEL=0", users=HOSTAPD_USERS)
    serve_backend(lab)
    Way("ttls", "1.2", "pap").write_pac(lab)
    message = lab.login(status=1)["message"]
    assert all(word in message for word in words), message


OLD_VERSIONS = ("tls_disable_tlsv1_0=0", "tls_disable_tlsv1_1=1", "tls_disable_tlsv1_2=1")


@pytest.mark.parametrize(
    ("versions", "ciphers"), [(OLD_VERSIONS, "DEFAULT@SECLEVEL=0"), ((), "ECDHE-ECDSA-AES128-SHA")]
)
def test_a_client_with_only_tls_1_0_or_cbc_is_refused_with_the_cure(lab, versions, ciphers):
    TLS.write_supplicant(lab, top=f"openssl_ciphers={ciphers}")
    lab.edit("supplicant.conf", 'phase1="', f'phase1="{" ".join(versions)} ')
    message = refusal(lab, serve_aaa(lab))
    assert "needs TLS 1.2 or 1.3" in message and "GCM" in message, message


@pytest.mark.parametrize(
    "options",
    [
        "tls_flags=[DISABLE-TLSv1.1][DISABLE-TLSv1.2][DISABLE-TLSv1.3] openssl_ciphers=DEFAULT@SECLEVEL=0",
        "tls_flags=[DISABLE-TLSv1.3] openssl_ciphers=ECDHE-ECDSA-AES128-SHA",
    ],
)
def test_a_server_with_only_tls_1_0_or_cbc_is_refused_with_the_cure(lab, options):
    hostapd_radius(lab, 1812, options, users=HOSTAPD_USERS)
    serve_backend(lab)
    Way("ttls", "1.2", "pap").write_pac(lab)
    message = lab.login(status=1)["message"]
    assert "TLS 1.2 or 1.3" in message and "GCM" in message, message


def self_sign(lab, stem, *options):
    words = f"req -x509 -newkey rsa:2048 -nodes -keyout {stem}.key -out {stem}.pem -subj /CN=aaa.example.net"
    lab.run("openssl", *words.split(), *options)


@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_a_self_signed_server_certificate_is_trusted_as_pinned_and_no_other_is(lab, version):
    self_sign(lab, "server"), self_sign(lab, "twin")
    hostapd_radius(lab, 1812, users=HOSTAPD_USERS)
    serve_backend(lab)
    Way("peap", version, "mschapv2", "1").write_pac(lab)
    assert lab.login(status=1)["reason"] == "unknown-ca"
    lab.edit("pac.toml", "ca.pem", "twin.pem")
    assert lab.login(status=1)["reason"] == "unknown-ca"
    lab.edit("pac.toml", "twin.pem", "server.pem")
    assert lab.login()["event"] == "authenticated"
    lab.edit("pac.toml", "aaa.example.net", "other.example.net")
    assert lab.login(status=1)["reason"] == "certificate-name"


def test_a_pinned_certificate_that_is_no_cas_vouches_for_nobody_else(lab):
    issue(lab, "forged", "Bob", USER, ca="nas")
    lab.edit("aaa.toml", 'ca = "ca.pem"', 'ca = "nas.pem"')
    aaa = serve_aaa(lab)
    TLS.write_supplicant(lab), lab.edit("supplicant.conf", '"bob.', '"forged.')
    assert "not in the `ca` file" in refusal(lab, aaa)


@pytest.mark.parametrize(("pinned", "cause"), [("server-expired", "expired on"), ("bob", "extended key usage")])
def test_a_pinned_certificate_must_still_be_valid_and_a_servers(lab, pinned, cause):
    lab.edit("aaa.toml", '"server.', f'"{pinned}.')
    lab.edit("pac-peap.toml", "ca.pem", f"{pinned}.pem")
    lab.serve("aaa"), lab.serve("nas").wait('"peer-up"')
    assert cause in lab.login("-f", "pac-peap.toml", status=1)["message"]


@pytest.mark.parametrize("form", ["DER", "PEM"])
def test_a_p7b_file_gives_the_cas_the_chain_in_any_order_and_the_revocation_list(lab, form):
    def pack(name, *stems, lists=("-nocrl",)):
        files = [word for stem in stems for word in ("-certfile", f"{stem}.pem")]
        lab.run("openssl", "crl2pkcs7", *lists, *files, "-outform", form, "-out", name)

    pack("revoked.p7b", lists=("-in", "crl.pem")), pack("old.p7b", "other-ca", "ca")
    lab.edit("aaa.toml", 'ca = "ca.pem"', 'ca = "old.p7b"\ncrl = "revoked.p7b"', "revoking.toml")
    aaa, nas = lab.serve("aaa", "-f", "revoking.toml"), serve_front(lab)
    TLS.write_supplicant(lab, False), lab.edit("supplicant.conf", "bob-other-ca", "bob-revoked")
    eapol_test(lab, status=REJECTED)
    assert aaa.events("rejected")[0]["reason"] == "certificate-revoked"
    aaa.stop()

    make_ca(lab)
    issue(lab, "middle", "Middle", "basicConstraints=critical,CA:TRUE")
    issue(lab, "server", "Server", SERVER, ca="middle"), issue(lab, "bob", "Bob", USER)
    pack("server.p7b", "ca", "server", "middle"), pack("ca.p7b", "other-ca", "ca")
    lab.edit("aaa.toml", "server.pem", "server.p7b"), lab.edit("aaa.toml", "ca.pem", "ca.p7b")
    serve_aaa(lab), nas.wait('"peer-up"', 2)
    TLS.write_supplicant(lab)
    eapol_test(lab)


def test_a_scenario_takes_a_certificate_that_holds_its_own_key_and_is_pinned(lab):
    self_sign(lab, "own"), join(lab, "both.pem", "own.key", "own.pem")
    scenario = """
        aaa.home.user = [{ name = "carol@example.net", methods = ["peap"], password = "x" }]
        aaa.home.eap.tls.cert = "both.pem"
        nas.edge = {}
        pac.carol = { identity = "carol@example.net", method = "peap", password = "x", eap.tls.ca = "own.pem" }
        step = [{ authenticate = "carol", expect.result = "success" }]"""
    assert "1 passed" in lab.run("panalab", "run", lab.write("own.toml", scenario))
