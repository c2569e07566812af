"""Certificates that OpenSSL made, and PANA's keys as OpenSSL computes them."""

import pytest
from oracles import issue, make_ca, openssl, tshark

KEYS = {
    "p256": "ec -pkeyopt ec_paramgen_curve:P-256",
    "p384": "ec -pkeyopt ec_paramgen_curve:P-384",
    "rsa": "rsa:2048",
    "ed25519": "ed25519",
}
SERVER, USER = "subjectAltName=DNS:aaa.example.net", "subjectAltName=email:bob@example.net"


def start(lab, version="1.3"):
    lab.edit("pac-tls.toml", "[eap.tls]", f'[eap.tls]\nversions = ["{version}"]')
    aaa = lab.serve("aaa")
    lab.serve("nas").wait('"peer-up"')
    return aaa


@pytest.mark.parametrize("version", ["1.2", "1.3"])
@pytest.mark.parametrize("key", KEYS)
def test_each_kind_of_key_works(lab, key, version):
    make_ca(lab, KEYS[key])
    issue(lab, "server", "Server", SERVER, "extendedKeyUsage=serverAuth", key=KEYS[key])
    issue(lab, "bob", "Bob", USER, "extendedKeyUsage=clientAuth", key=KEYS[key])
    aaa = start(lab, version)
    assert lab.login("-f", "pac-tls.toml")["msk"] == aaa.events("accepted")[0]["msk"]


def test_a_name_only_in_the_cn_and_eap_over_lan_alone_work(lab):
    make_ca(lab)
    for stem, name in (("server", "aaa.example.net"), ("bob", "bob@example.net")):
        issue(lab, stem, name, "extendedKeyUsage=1.3.6.1.5.5.7.3.14")
    start(lab)
    assert lab.login("-f", "pac-tls.toml")["event"] == "authenticated"


@pytest.mark.parametrize(
    ("extension", "digest", "cause"),
    [
        ("extendedKeyUsage=serverAuth", "sha256", "extended key usage"),
        ("", "sha1", "SHA-1"),
        ("keyUsage=keyAgreement", "sha256", "digitalSignature"),
    ],
)
def test_an_unfit_client_certificate_is_refused_with_its_cause(lab, extension, digest, cause):
    make_ca(lab)
    issue(lab, "server", "Server", SERVER)
    issue(lab, "bob", "Bob", USER, extension, digest=digest)
    aaa = start(lab)
    lab.login("-f", "pac-tls.toml", status=1)
    assert cause in aaa.events("rejected")[0]["message"]


@pytest.mark.parametrize(
    ("ca", "extensions", "cause"),
    [
        ("", [SERVER, "extendedKeyUsage=clientAuth,1.3.6.1.5.5.7.3.14"], "extended key usage"),
        ("", ["subjectAltName=email:aaa.example.net"], "wrong name"),
        ("-addext nameConstraints=permitted;DNS:example.com", ["extendedKeyUsage=serverAuth"], "constrains names"),
    ],
)
def test_a_certificate_that_is_not_the_servers_cannot_pose_as_it(lab, ca, extensions, cause):
    make_ca(lab, options=ca)
    issue(lab, "server", "aaa.example.net", *extensions)
    issue(lab, "bob", "Bob", USER)
    start(lab)
    assert cause in lab.login("-f", "pac-tls.toml", status=1)["message"]


@pytest.mark.parametrize(
    ("lists", "cause"), [("old", None), ("old new", "was revoked"), ("stale", "ran out on 2021"), ("other", "each CA")]
)
def test_only_the_newest_revocation_list_counts_and_there_must_be_one(lab, lists, cause):
    make_ca(lab)
    issue(lab, "server", "Server", SERVER)
    issue(lab, "bob", "Bob", USER)
    lab.write("ca.cnf", "[ca]\ndefault_ca=x\n[x]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\n")
    lab.write("index", ""), lab.write("number", "01\n")
    ca = ["ca", "-config", "ca.cnf", "-cert", "ca.pem", "-keyfile", "ca.key"]

    def make_list(since, until):
        return lab.run(
            "openssl",
            *ca,
            "-gencrl",
            "-crl_lastupdate",
            f"{since}0101000000Z",
            "-crl_nextupdate",
            f"{until}0101000000Z",
        )

    made = {"other": (lab.folder / "crl.pem").read_text(), "stale": make_list(2020, 2021), "old": make_list(2020, 2099)}
    lab.run("openssl", *ca, "-revoke", "bob.pem")
    made["new"] = make_list(2022, 2099)
    lab.write("lists.pem", "".join(made[name] for name in lists.split()))
    lab.edit("aaa.toml", 'ca = "ca.pem"', 'ca = "ca.pem"\ncrl = "lists.pem"')
    aaa = start(lab)
    lab.login("-f", "pac-tls.toml", status=1 if cause else 0)
    assert cause is None or cause in aaa.events("rejected")[0]["message"]


@pytest.mark.parametrize("options", [[], ["--rsa"]])
def test_openssl_judges_our_certificates_as_their_names_say(lab, options):
    lab.run("panalab", "certs", ".", *options)
    for stem in ("server", "bob"):
        for flaw, error in (("", 0), ("-not-yet-valid", 9), ("-expired", 10), ("-other-ca", 20), ("-revoked", 23)):
            revocation = [] if error == 20 else ["-crl_check", "-CRLfile", "crl.pem"]
            verify = lab.start(
                "openssl", "verify", "-x509_strict", "-CAfile", "ca.pem", *revocation, f"{stem}{flaw}.pem"
            )
            verify.wait(f"error {error} at" if error else ": OK")


def avps(data):
    while data:
        length = int.from_bytes(data[4:6], "big")
        yield int.from_bytes(data[:2], "big"), data[8 : 8 + length]
        data = data[8 + (length + 3) // 4 * 4 :]


@pytest.mark.parametrize(("prf", "integrity"), [("sha1", "sha1-160"), ("sha256", "sha256-128"), ("sha1", "sha256-128")])
def test_openssl_reproduces_pana_keys_auth_and_encrypted_avps(lab, prf, integrity):
    settings = (
        f'[pana]\nprf = ["hmac-{prf}"]\nintegrity = ["hmac-{integrity}"]\nencryption = "required"\nnonce_length = 16'
    )
    for file in ("nas.toml", "pac-tls.toml"):
        lab.edit(file, "[pana]", settings)
    start(lab)
    lab.login("-f", "pac-tls.toml", "--keylog", "keys", "--capture", "pac.pcapng")
    keys = {
        line.split()[1]: line.split()[3] for line in (lab.folder / "keys").read_text().splitlines() if line[0] == "#"
    }
    _, request, answer, nonce_request, nonce_answer, *_, complete, confirm, leave, farewell = (
        bytes.fromhex(payload) for (payload,) in tshark(lab, "pac.pcapng", "pana", "udp.payload")
    )
    key_id = dict(avps(complete[16:]))[4]
    seed = request + answer + dict(avps(nonce_answer[16:]))[5] + dict(avps(nonce_request[16:]))[5] + key_id

    def derive(label, length):
        """IKEv2's prf+ is HKDF's expansion."""
        options = [f"digest:{prf}", "mode:EXPAND_ONLY", f"hexkey:{keys['MSK']}", f"hexinfo:{(label + seed).hex()}"]
        words = [word for option in options for word in ("-kdfopt", option)]
        return openssl("kdf", "-binary", "-keylen", str(length), *words, "HKDF").hex()

    digest, bits = integrity.split("-")
    auth_key, size = derive(b"IETF PANA", {"sha1": 20, "sha256": 32}[digest]), int(bits) // 8
    assert auth_key == keys["PANA_AUTH_KEY"]
    for message in (complete, confirm, leave, farewell):
        words = ["mac", "-binary", "-digest", digest, "-macopt", f"hexkey:{auth_key}", "HMAC"]
        assert openssl(*words, data=message[:-size] + bytes(size))[:size] == message[-size:]

    def decrypt(message, sender):
        key, counter = derive(b"IETF PANA " + sender + b" Encr", 16), b"\x02" + key_id + message[8:16] + b"\0\0\x01"
        hidden = dict(avps(message[16:]))[12]
        return dict(avps(openssl("enc", "-d", "-aes-128-ctr", "-K", key, "-iv", counter.hex(), data=hidden)))

    assert decrypt(complete, b"PAA")[8] == (3600).to_bytes(4, "big")
    assert decrypt(leave, b"PaC") == {9: (1).to_bytes(4, "big")}
