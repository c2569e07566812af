"""Logins without EAP, and the forms of a stored password: radclient at our servers, and our clients at FreeRADIUS."""

import socket

import pytest
from ways import FRONTS, REJECTED, Way, add_front, eapol_test, pap, radclient, reply_to, serve_either

from lab import rows
from peers import RADIUS_SECRET, free_radius

ALICE = "alice@example.net"
SERVER = ("--radius=127.0.0.1", "--secret", RADIUS_SECRET)
# The exchange in RFC 2759 §9.2, whose user is "User" with the password "clientPass".
RFC_2759 = (
    "MS-CHAP-Challenge = 0x5B5D7C7D7B3F2F3E3C2C602132262628, MS-CHAP2-Response = 0x0700"
    "21402324255E262A28295F2B3A337C7E000000000000000082309ECD8D708B5EA08FAA3981CD83544233114A3D85D6DF"
)
# Of "password". The first is from the tests of the reference argon2, and the others are made by libxcrypt.
HASHES = [
    "$argon2id$v=19$m=256,t=2,p=1$c29tZXNhbHQ$nf65EOgLrQMR/uIPnA4rEsF5h7TKyQwu9U1bMCHGi/4",
    "$2b$04$abcdefghijklmnopqrstuughE8Ev8uGFaUgY2cNEySvxngrb/Jzdm",
    "$5$saltsalt$gOjOtoMpVhru2uyjeJSEc/JaLQWOXMNmlOnj6T4AtC.",
    "$6$rounds=1000$saltsalt$Z/J9iYO1iE9xnr8JPQL57ZWsVRtVjrUv3CiWc/wKWseqXgSqn3HFYJ/Ng7YXa8XlLj.wpdAwHOJJzuGFqBBRa0",
    "$y$j75$saltsaltsaltsalt$hI02SdBpr3mSssvBRd05Dwe0nTFc/hsy01KTxh646J.",
]


def add_user(lab, name, methods, keys):
    lab.append("aaa.toml", f'[[user]]\nname = "{name}"\nmethods = {methods}\n{keys}')


def reasons(aaa, count):
    return [row["reason"] for row in aaa.wait('"rejected"', count).events("rejected")]


def test_a_new_lab_answers_eapol_test_and_radclient_at_once(lab):
    lab.run("panalab", "init", "fresh")
    lab.serve("aaa", "-f", "fresh/aaa.toml")
    assert "Received Access-Accept" in radclient(lab, "auth", pap(ALICE, "wonderland"))
    assert "Accounting-Response" in radclient(lab, "acct", 'Acct-Status-Type = Start, Acct-Session-Id = "1"', 1813)
    login = 'eap=PEAP\nidentity="carol@example.net"\npassword="christmas"\nca_cert="fresh/ca.pem"'
    lab.write("supplicant.conf", f"network={{\nkey_mgmt=IEEE8021X\n{login}\n}}\n")
    assert "MPPE keys OK: 1  mismatch: 0" in eapol_test(lab)


def test_a_new_lab_runs_beside_another_radius_server_and_takes_the_port_at_a_reload(lab):
    lab.run("panalab", "init", "fresh")
    other, aaa = free_radius(lab, 1812, "theirs"), lab.serve("aaa", "-f", "fresh/aaa.toml")
    assert "127.0.0.1:181" in aaa.events("no-radius")[0]["message"]
    other.stop()
    lab.run("aaa", "-f", "fresh/aaa.toml", "reload")
    reply_to(lab, pap(ALICE, "wonderland"))


@pytest.mark.parametrize("front", FRONTS)
@pytest.mark.parametrize(("attribute", "method"), [("User-Password", "pap"), ("CHAP-Password", "chap")])
def test_radclient_needs_the_right_password_and_an_allowed_method(lab, front, attribute, method):
    aaa = serve_either(lab, front)
    assert "Session-Timeout = 3600" in reply_to(lab, f'User-Name = "{ALICE}", {attribute} = "wonderland"')
    for user, password in ((ALICE, "wrong"), ("carol@example.net", "christmas"), ("nobody@example.net", "x")):
        reply_to(lab, f'User-Name = "{user}", {attribute} = "{password}"', code="Access-Reject")
    assert reasons(aaa, 3) == ["wrong-password", "method-not-allowed", "unknown-user"]
    assert [(row["user"], row["method"]) for row in aaa.events("accepted")] == [(ALICE, method)]


@pytest.mark.parametrize("front", FRONTS)
@pytest.mark.parametrize("stored", ['password = "clientPass"', 'nt_hash = "44EBBA8D5312B8D611474411F56989AE"'])
def test_ms_chap_v2_gives_the_proof_of_rfc_2759_and_the_key_of_rfc_3079(lab, front, stored):
    add_user(lab, "User", ["mschapv2"], stored)
    serve_either(lab, front)
    reply = reply_to(lab, f'User-Name = "User", {RFC_2759}')
    assert f"MS-CHAP2-Success = 0x07{b'S=407A5589115FD0D6209F510FE9C04566932CDA56'.hex()}" in reply
    assert "MS-MPPE-Send-Key = 0x8b7cdc149b993a1ba118cb153f56dccb" in reply
    refusal = reply_to(lab, f'User-Name = "User", {RFC_2759[:-1]}E', code="Access-Reject")
    assert any(line.startswith("MS-CHAP-Error") and "E=691" in line for line in refusal)


@pytest.mark.parametrize("front", FRONTS)
def test_mac_bypass_takes_every_usual_spelling_and_only_a_listed_device(lab, front):
    add_user(lab, "00:11:22:AA:BB:CC", ["mab"], 'vlan = "printers"')
    aaa = serve_either(lab, front)
    for name in ("001122aabbcc", "00-11-22-AA-BB-CC", "00:11:22:aa:bb:cc", "0011.22aa.bbcc", "001122-AABBCC"):
        station = 'Calling-Station-Id = "00-11-22-AA-BB-CC"'
        for request in (pap(name, name, station), f'User-Name = "{name}", Service-Type = Call-Check, {station}'):
            assert 'Tunnel-Private-Group-Id:0 = "printers"' in reply_to(lab, request)
    reply_to(lab, pap("001122aabbcd", "001122aabbcd"), code="Access-Reject")
    reply_to(lab, pap("001122aabbcc", "001122aabbcc", 'Calling-Station-Id = "020000000001"'), code="Access-Reject")
    assert reasons(aaa, 2)[0] == "unknown-user"


def test_a_user_with_the_very_address_comes_before_a_pattern(lab):
    add_user(lab, "00:11:22:*", ["mab"], "")
    add_user(lab, "00-11-22-AA-BB-CC", ["md5"], 'password = "own"\nvlan = "admin"')
    serve_either(lab, "aaa")
    reply_to(lab, pap("001122aabbcc", "001122aabbcc"), code="Access-Reject")
    assert lab.login(*SERVER, "-U", "001122aabbcd", "--method=mab")["method"] == "mab"
    assert lab.login(*SERVER, "-U", "001122aabbcc", "-P", "own")["attributes"]["Tunnel-Private-Group-Id"] == "admin"


def test_a_request_without_eap_cannot_end_a_session_by_its_state(lab):
    serve_either(lab, "aaa", "require_message_authenticator = false")
    lab.login(*SERVER)
    [session] = rows(lab.run("aaa", "sessions", "--json"))
    state = session["session_id"].removeprefix("radius;")
    assert "Access-Reject" in radclient(lab, "auth", pap(ALICE, "wrong", f"State = 0x{state}"), status=1)
    assert len(rows(lab.run("aaa", "sessions", "--json"))) == 1


@pytest.mark.parametrize("front", FRONTS)
@pytest.mark.parametrize("is_waived", [False, True])
def test_a_waiver_of_the_message_authenticator_never_covers_eap(lab, front, is_waived):
    serve_either(lab, front, f"require_message_authenticator = {str(not is_waived).lower()}")
    assert ("Received" in radclient(lab, "auth", pap(ALICE, "wonderland"), status=int(not is_waived))) == is_waived
    # radclient signs every request that has an EAP-Message, so the packet is written by hand.
    identity = bytes([2, 1, 0, 22, 1]) + ALICE.encode()
    with socket.socket(type=socket.SOCK_DGRAM) as client, pytest.raises(TimeoutError):
        client.settimeout(1)
        client.sendto(bytes([1, 1, 0, 44]) + bytes(16) + bytes([79, 24]) + identity, ("127.0.0.1", 1812))
        client.recv(4096)


@pytest.mark.parametrize("stored", HASHES, ids=lambda text: text.split("$")[1])
def test_a_hash_serves_pap_and_gtc_and_check_says_what_it_cannot_serve(lab, stored):
    add_user(lab, "dinah@example.net", ["peap", "pap"], f"password_hash = '{stored}'")
    add_front(lab)
    aaa = lab.serve("aaa")
    reply_to(lab, pap("dinah@example.net", "password"))
    reply_to(lab, pap("dinah@example.net", "Password"), code="Access-Reject")
    for inner, password, status in (
        ("gtc", "password", 0),
        ("gtc", "other", REJECTED),
        ("mschapv2", "password", REJECTED),
    ):
        Way("peap", "1.2", inner, "0").write_supplicant(lab, user="dinah@example.net", password=password)
        eapol_test(lab, status=status)
    assert reasons(aaa, 3)[:2] == ["wrong-password"] * 2
    lab.edit("aaa.toml", "['peap', 'pap']", "['chap']")
    refusal = lab.start("aaa", "check")
    assert refusal.child.wait(30) == 2 and "chap" in refusal.log().lower()


@pytest.mark.parametrize("method", ["pap", "chap", "mschapv2", "mab"])
def test_pac_probe_and_load_log_in_at_free_radius(lab, method):
    user, password = ("020000000007",) * 2 if method == "mab" else (ALICE, "a password of more than one block")
    free_radius(lab, 1812, password)
    for given, status in ((password, 0), ("wrong", 1)):
        login = [*SERVER, "-U", user, "-P", given, "--method", method]
        [probed] = rows(lab.run("panalab", "probe", "--json", *login, status=status))
        assert (probed["result"], probed["method"]) == (["success", "rejected"][status], method)
        assert probed["keys_match"] is (True if (method, status) == ("mschapv2", 0) else None)
        assert lab.login(*login, status=status)["event"] == ["authenticated", "rejected"][status]
        for program in ("pac", "panalab"):
            summary = rows(lab.run(program, "load", "--json", *login, "-n", 20, status=status))[-1]
            assert summary["succeeded"] == 20 * (1 - status)


@pytest.mark.parametrize("method", ["pap", "chap", "mschapv2"])
def test_probe_and_load_log_in_over_nasreq(lab, method):
    lab.serve("aaa")
    for password, status in (("wonderland", 0), ("wrong", 1)):
        login = ["-U", ALICE, "-P", password, "--method", method]
        [probed] = rows(lab.run("panalab", "probe", "--json", "--diameter=127.0.0.1", *login, status=status))
        assert probed["result"] == ["success", "rejected"][status]
        assert (
            rows(lab.run("panalab", "load", "--json", *login, "-n", 5, status=status))[-1]["succeeded"]
            == 5 - 5 * status
        )
