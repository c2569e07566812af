"""`panalab explain` on captures of outside programs alone: eapol_test, wpa_supplicant, radclient, FreeRADIUS, hostapd,
freeDiameter and python-diameter."""

import shutil
import signal
import socket
import subprocess
import time
from dataclasses import dataclass, field

import pytest
from cards import IMSI, METHODS, Gateway, K, Phone
from dialogue import CCR, DER, Party
from oracles import issue, tshark
from recorder import drop, explain, recording
from ways import HOSTAPD_USERS, PASSWORD, WAYS, Way

from lab import ROOT
from ledger import avp, message
from peers import RADIUS_SECRET, free_diameter, free_radius, free_radius_proxy, hostapd, hostapd_eap, hostapd_radius

MD5, TLS12, TLS13 = Way("md5"), Way("tls", "1.2"), Way("tls", "1.3")
PEAP, PEAP13, TTLS = Way("peap", "1.2", "mschapv2"), Way("peap", "1.3", "mschapv2"), Way("ttls", "1.2", "pap")
SECRET = ["--secret", RADIUS_SECRET]
REJECTING = {
    "always ok": "always reject {\nrcode = reject\n}\nalways ok",
    "recv-coa": "post-auth {\nreject\n}\nrecv-coa",
}


def eapol_test(lab, *flags, secret=RADIUS_SECRET, seconds=20):
    """It retransmits after three seconds. Returns its log."""
    words = [lab.find("eapol_test"), "-c", "supplicant.conf", "-s", secret, "-t", seconds, *flags]
    return subprocess.run(
        list(map(str, words)), cwd=lab.folder, capture_output=True, errors="replace", timeout=60
    ).stdout


def serve(lab, server, options="", edits=None):
    if server == "hostapd":
        return hostapd_radius(lab, 1812, options, users=HOSTAPD_USERS)
    return free_radius(lab, 1812, PASSWORD, edits=edits)


def use_certificate(lab, own, other):
    for ending in ("pem", "key"):
        shutil.copy(lab.folder / f"{other}.{ending}", lab.folder / f"{own}.{ending}")


def summary(verdicts):
    return [(row["result"], row["cause"], row["certainty"]) for row in verdicts]


@dataclass
class Failure:
    """A login that fails at both servers, with its cause and certainty. Neither server sends its TLS alerts, so the
    cause of a refusal by the server is only likely."""

    name: str
    way: Way
    verdict: str
    # The detail must have these words.
    words: str = ""
    is_right: bool = True
    certificates: dict = field(default_factory=dict)
    supplicant: dict = field(default_factory=dict)
    hostapd: str = ""
    free_radius: dict = field(default_factory=dict)


def ciphers(names):
    return {"eapol_flags=0": f'eapol_flags=0\nopenssl_ciphers="{names}"'}


FAILURES = [
    Failure("md5 password", MD5, "credentials-refused proved", words="EAP-MD5", is_right=False),
    Failure("peap password", PEAP, "rejected-in-tunnel proved", words="PEAP tunnel", is_right=False),
    Failure("peap 1.3 password", PEAP13, "rejected-in-tunnel proved", is_right=False),
    Failure("ttls password", TTLS, "rejected-in-tunnel proved", is_right=False),
    Failure("ttls 1.3 password", Way("ttls", "1.3", "mschapv2"), "rejected-in-tunnel proved", is_right=False),
    Failure(
        "method",
        MD5,
        "no-common-method proved",
        words="offered EAP-MD5, and the client asked for EAP-pwd",
        supplicant={"eap=MD5": "eap=PWD"},
    ),
    Failure(
        "server's CA",
        PEAP,
        "unknown-ca proved",
        words="client does not trust",
        certificates={"server": "server-other-ca"},
    ),
    Failure(
        "server's CA 1.3",
        PEAP13,
        "unknown-ca proved",
        words="client does not trust",
        supplicant={'"ca.pem"': '"other-ca.pem"'},
    ),
    Failure(
        "server expired",
        TTLS,
        "certificate-expired proved",
        words="server's certificate",
        certificates={"server": "server-expired"},
    ),
    Failure(
        "server not yet valid",
        TTLS,
        "certificate-not-yet-valid proved",
        certificates={"server": "server-not-yet-valid"},
    ),
    Failure(
        "server's name",
        PEAP,
        "certificate-name likely",
        words="names aaa.example.net",
        supplicant={'"aaa.example.net"': '"other.example.net"'},
    ),
    Failure("server's usage", PEAP, "bad-certificate proved", words="serverAuth", certificates={"server": "bob"}),
    Failure("client's CA", TLS12, "unknown-ca likely", words="client's", is_right=False),
    Failure(
        "client expired",
        TLS12,
        "certificate-expired likely",
        words="client's certificate",
        certificates={"bob": "bob-expired"},
    ),
    Failure(
        "client not yet valid", TLS12, "certificate-not-yet-valid likely", certificates={"bob": "bob-not-yet-valid"}
    ),
    Failure("client's CA 1.3", TLS13, "client-certificate-refused unknown", is_right=False),
    Failure(
        "version",
        PEAP,
        "no-common-tls-version likely",
        words="TLS 1.2 at most",
        hostapd="tls_flags=[ENABLE-TLSv1.3][DISABLE-TLSv1.0][DISABLE-TLSv1.1][DISABLE-TLSv1.2]",
        free_radius={"tls_max_version": 'tls_min_version = "1.3"\ntls_max_version'},
    ),
    Failure(
        "suite",
        TTLS,
        "no-common-cipher-suite likely",
        words="TLS_RSA_WITH_AES_128_CBC_SHA",
        supplicant=ciphers("AES128-SHA"),
    ),
]


@pytest.mark.parametrize("server", ["hostapd", "freeradius"])
@pytest.mark.parametrize("failure", FAILURES, ids=lambda failure: failure.name)
def test_a_rejection_gets_its_cause(lab, server, failure):
    for own, other in failure.certificates.items():
        use_certificate(lab, own, other)
    serve(lab, server, failure.hostapd, failure.free_radius)
    failure.way.write_supplicant(lab, failure.is_right)
    for old, new in failure.supplicant.items():
        lab.edit("supplicant.conf", old, new)
    with recording(lab):
        assert eapol_test(lab).endswith("FAILURE\n")
    [verdict] = explain(lab, *SECRET)
    assert summary([verdict]) == [("rejected", *failure.verdict.split())] and failure.words in verdict["detail"]
    assert [str(frame) for frame in verdict["frames"]] == [
        frame for (frame,) in tshark(lab, "wire", "radius && !icmp", "frame.number")
    ]
    assert verdict["evidence"] and set(verdict["evidence"]) <= set(verdict["frames"])


@pytest.mark.parametrize("server", ["hostapd", "freeradius"])
def test_successes_raise_no_alarm(lab, server):
    serve(lab, server, "tls_session_lifetime=60")
    ways = [
        way for way in WAYS if way.peap == "" and way.method != "psk" or way in (Way("psk"),) and server == "hostapd"
    ] + [PEAP, PEAP13]
    with recording(lab):
        for way in ways:
            way.write_supplicant(lab, more="fragment_size=300" if way.method == "tls" else "")
            assert eapol_test(lab, "-r", int(way == PEAP), *([] if way.has_key else ["-n"])).endswith("SUCCESS\n")
    ways.insert(-1, PEAP)
    for flags in ([], SECRET, ["--secret", "of another link"]):
        verdicts = explain(lab, *flags)
        assert [(row["result"], row["reason"], row["method"]) for row in verdicts] == [
            ("success", None, way.method) for way in ways
        ]
        assert [row["tls_version"] for row in verdicts] == [f"TLS {way.tls}" if way.tls else None for way in ways]
    assert f"{len(ways)} succeeded, 0 rejected, 0 timed out" in lab.run("panalab", "explain", "wire")


@pytest.mark.parametrize("server", ["hostapd", "freeradius"])
def test_a_wrong_secret_is_proved_only_with_the_servers_secret(lab, server):
    serve(lab, server)
    PEAP.write_supplicant(lab)
    with recording(lab):
        eapol_test(lab, secret="another", seconds=4)
    assert summary(explain(lab, *SECRET)) == [("timeout", "wrong-secret", "proved")]
    for flags in ([], ["--secret", "another"]):
        [verdict] = explain(lab, *flags)
        assert summary([verdict]) == [("timeout", "silent-server", "proved")] and "secret" in verdict["detail"]


def test_a_password_without_eap_is_told_from_a_wrong_secret(lab):
    serve(lab, "freeradius", edits={"require_message_authenticator = yes": "require_message_authenticator = no"})
    free_radius_proxy(lab, 1900, 1812)
    with recording(lab):
        for port, password, secret in (
            (1900, PASSWORD, RADIUS_SECRET),
            (1900, "wrong", RADIUS_SECRET),
            (1812, PASSWORD, "another"),
        ):
            request = lab.write("request", f'User-Name = "a@example.net", User-Password = "{password}"')
            subprocess.run(
                [lab.find("radclient"), "-r2", "-t1", "-f", request, f"127.0.0.1:{port}", "auth", secret],
                capture_output=True,
                timeout=60,
            )
    usual = [("success", None, "proved"), ("rejected", "credentials-refused", "proved")]
    for flags in (SECRET, ["--secret", "another"]):
        assert summary(explain(lab, *flags)) == [*usual, ("rejected", "wrong-secret", "proved")]
    assert [len(row["path"]) for row in explain(lab)] == [2, 2, 1]


def test_an_unknown_user_and_a_wrong_key_at_hostapd(lab):
    serve(lab, "hostapd")
    with recording(lab):
        Way("psk").write_supplicant(lab, is_right=False)
        eapol_test(lab)
        lab.edit("supplicant.conf", "psk@", "nobody@")
        eapol_test(lab)
    verdicts = explain(lab)
    assert summary(verdicts) == [
        ("rejected", "credentials-refused", "proved"),
        ("rejected", "rejected-at-identity", "proved"),
    ]
    assert explain(lab, "--user", "NOBODY") == verdicts[1:]


@pytest.mark.parametrize("way", [MD5, PEAP], ids=str)
def test_a_policy_that_refuses_a_right_password_is_told_from_a_wrong_password(lab, way):
    serve(lab, "freeradius", edits=REJECTING)
    way.write_supplicant(lab)
    with recording(lab):
        eapol_test(lab)
    assert summary(explain(lab)) == [("rejected", "authorization-rejected", "proved")]


def test_a_refused_ttls_handshake_is_not_called_a_wrong_password(lab):
    serve(
        lab, "freeradius", edits={"default_eap_type = md5\n            virtual": "require_client_cert = yes\nvirtual"}
    )
    Way("ttls", "1.3", "pap").write_supplicant(lab)
    with recording(lab):
        log_secrets(lab)
    assert summary(explain(lab)) == [("rejected", "authentication-rejected", "unknown")]
    assert summary(explain(lab, "--keylog", "keys")) == [("rejected", "bad-certificate", "proved")]


@pytest.mark.parametrize("server", ["hostapd", "freeradius"])
def test_a_frame_that_a_mirror_port_has_missed_raises_no_alarm(lab, server):
    serve(lab, server)
    PEAP.write_supplicant(lab)
    with recording(lab):
        eapol_test(lab)
    for frame in explain(lab)[0]["frames"][:-1]:
        lab.run("editcap", "wire", "gapped", frame)
        assert [(row["result"], row["deviations"]) for row in explain(lab, name="gapped")] == [("success", [])], frame


def test_a_closed_port_is_named(lab):
    MD5.write_supplicant(lab)
    with recording(lab):
        eapol_test(lab, seconds=1)
    [verdict] = explain(lab)
    assert summary([verdict]) == [("timeout", "silent-server", "proved")] and "nothing listens" in verdict["detail"]


def long_chain(lab):
    """With a long certificate at each end, their flights take several full packets."""
    lab.run(
        "openssl",
        *["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", "ca.key", "-out", "ca.pem", "-subj", "/CN=CA"],
    )
    issue(lab, "server", "aaa.example.net", "subjectAltName=DNS:aaa.example.net", key="rsa:2048")
    issue(lab, "bob", "bob", "subjectAltName=email:bob@example.net", key="rsa:2048")


@pytest.mark.parametrize(
    ("way", "rule", "cause", "words"),
    [
        (
            PEAP,
            "udp sport 1812 udp length > 900",
            "rejected large-packets-lost likely",
            "did not take a fragment of the server's",
        ),
        (
            TLS12,
            "udp dport 1812 udp length > 900",
            "timeout large-packets-lost likely",
            "did not answer a fragment of the client's",
        ),
        (MD5, "udp dport 1812 quota over 200 bytes", "timeout silent-server proved", "the EAP-MD5 response"),
        (MD5, "udp sport 1812", "timeout message-not-taken proved", "the proposal of EAP-MD5"),
    ],
)
def test_lost_packets_are_placed_at_their_step(lab, way, rule, cause, words):
    """FreeRADIUS has forgotten its answer when the retransmission comes. It rejects that, or begins again."""
    long_chain(lab)
    serve(lab, "freeradius")
    drop(lab, rule)
    way.write_supplicant(lab)
    with recording(lab):
        eapol_test(lab, seconds=4)
    [verdict] = explain(lab, *SECRET)
    assert summary([verdict]) == [tuple(cause.split())] and words in verdict["detail"]


def test_lost_fragments_and_incomplete_captures_are_told_apart(lab):
    long_chain(lab)
    lab.run("ip", "link", "set", "lo", "mtu", 1280)
    serve(lab, "hostapd")
    TLS12.write_supplicant(lab)
    with recording(lab):
        assert eapol_test(lab).endswith("SUCCESS\n")
    assert summary(explain(lab)) == [("success", None, "proved")]
    first = int(tshark(lab, "wire", "ip.flags.mf == 1", "frame.number")[0][0])
    lab.run("editcap", "-r", "wire", "first", f"1-{first}")
    assert summary(explain(lab, name="first")) == [("timeout", "large-packets-lost", "likely")]
    lab.run("editcap", "-r", "wire", "early", f"1-{first - 1}")
    lab.run("editcap", "-s", 200, "wire", "short")
    lab.run("tshark", "-r", "wire", "-Y", "radius.code == 1", "-w", "one-way")
    for name in ("early", "short", "one-way"):
        assert set(summary(explain(lab, name=name))) == {("timeout", "incomplete-capture", "unknown")}, name


@pytest.mark.parametrize(
    ("way", "suite", "inner"),
    [
        (PEAP, "ECDHE-ECDSA-AES256-GCM-SHA384", "EAP-MS-CHAPv2"),
        (Way("peap", "1.2", "gtc"), "ECDHE-ECDSA-CHACHA20-POLY1305", "EAP-GTC"),
        (TTLS, "ECDHE-ECDSA-AES128-SHA", "PAP"),
        (Way("ttls", "1.2", "eap-md5"), "ECDHE-ECDSA-AES256-SHA384", "EAP-MD5"),
    ],
    ids=str,
)
def test_the_secrets_of_another_tls_stack_open_the_tunnel(lab, way, suite, inner):
    """OpenSSL's own function writes the key log. tshark decrypts with the same file."""
    serve(lab, "freeradius")
    way.write_supplicant(lab, is_right=False, more=f'openssl_ciphers="{suite}"')
    with recording(lab):
        log_secrets(lab)
    [verdict] = explain(lab, "--keylog", "keys")
    assert (verdict["user"], verdict["inner_method"], verdict["cause"]) == (way.user, inner, "rejected-in-tunnel")
    assert explain(lab)[0]["user"] == "anonymous@example.net"
    lab.run("editcap", "--inject-secrets", "tls,keys", "wire", "embedded")
    assert explain(lab, name="embedded") == [verdict]
    for flags in ([], ["--secrets"]):
        text = lab.run("panalab", "decode", "-v", "embedded", *flags)
        assert way.user in text and (way.secret(False) in text) == (bool(flags) and inner in ("PAP", "EAP-GTC"))


def log_secrets(lab):
    """Runs eapol_test with a library that makes OpenSSL write its secrets to the file `keys`."""
    lab.run("gcc", "-shared", "-fPIC", "-o", "keylog.so", ROOT / "scenarios/runner/harness/keylog.c")
    words = ["env", "LD_PRELOAD=./keylog.so", lab.find("eapol_test"), "-c", "supplicant.conf", "-s", RADIUS_SECRET]
    subprocess.run(words, cwd=lab.folder, capture_output=True, timeout=60)


@pytest.mark.parametrize("server", ["hostapd", "freeradius"])
@pytest.mark.parametrize(
    ("way", "edit", "cause", "words"),
    [
        (PEAP13, ("pä", "pa"), "rejected-in-tunnel", "MS-CHAP"),
        (TLS13, ('"bob.', '"bob-expired.'), "certificate-expired", "client's certificate"),
        (Way("ttls", "1.3", "eap-md5"), ("autheap=MD5", "autheap=OTP"), "no-common-method", "Inside the tunnel"),
    ],
    ids=str,
)
def test_tls_13_gives_its_cause_away_with_the_secrets(lab, server, way, edit, cause, words):
    serve(lab, server)
    way.write_supplicant(lab)
    lab.edit("supplicant.conf", *edit)
    with recording(lab):
        log_secrets(lab)
    [verdict] = explain(lab, "--keylog", "keys")
    assert (verdict["tls_version"], verdict["cause"]) == ("TLS 1.3", cause) and words in verdict["detail"]


@pytest.mark.parametrize(
    ("method", "card", "expected"),
    [
        ("aka", {}, ("success", None, "proved")),
        ("sim", {}, ("success", None, "proved")),
        ("aka-prime", {"sqn": 96_000}, ("success", None, "proved")),
        ("aka", {"k": K[::-1]}, ("rejected", "wrong-key", "proved")),
        ("sim", {"k": K[::-1]}, ("rejected", "wrong-key", "likely")),
    ],
)
def test_sim_cards_at_hostapd(lab, method, card, expected):
    Gateway(lab)
    hostapd_radius(
        lab, 1812, f"eap_sim_db=unix:{lab.folder}/hlr", users=f'"{METHODS[method][1]}"* {METHODS[method][0]}\n'
    )
    with recording(lab):
        Phone(lab, method, **card).log_in()
    [verdict] = explain(lab, "--user", IMSI)
    assert summary([verdict]) == [expected] and ("resynchronised" in verdict["detail"]) == ("sqn" in card)


def test_a_login_is_followed_through_a_proxy(lab):
    serve(lab, "hostapd")
    free_radius_proxy(lab, 1900, 1812)
    free_radius_proxy(lab, 1901, 1812, "another")
    with recording(lab):
        for port, is_right, realm in (
            (1900, True, "net"),
            (1900, False, "net"),
            (1900, True, "com"),
            (1901, True, "net"),
        ):
            PEAP.write_supplicant(lab, is_right)
            lab.edit("supplicant.conf", "anonymous@example.net", f"anonymous@example.{realm}")
            eapol_test(lab, "-p", port, seconds=4)
    verdicts = explain(lab, *SECRET)
    causes = [
        ("success", None),
        ("rejected", "rejected-in-tunnel"),
        ("rejected", "no-route"),
        ("timeout", "wrong-secret"),
    ]
    assert [(row["result"], row["cause"]) for row in verdicts] == causes
    assert [[hop["server"][-4:] for hop in row["path"]] for row in verdicts] == [
        ["1900", "1812"],
        ["1900", "1812"],
        ["1900"],
        ["1901", "1812"],
    ]
    assert "127.0.0.1:1812 did not answer" in explain(lab)[-1]["detail"]


@pytest.mark.parametrize("group", [0, 1])
def test_a_login_is_followed_from_the_cable_to_the_server(lab, far, group):
    free_radius(lab, 1812, PASSWORD)
    port = f"driver=wired interface=near0 ieee8021x=1 use_pae_group_addr={group} nas_identifier=switch"
    hostapd(lab, "\n".join(f"{port} auth_server_addr=127.0.0.1 auth_server_shared_secret={RADIUS_SECRET}".split()))
    with recording(lab, interfaces=("near0", "lo")):
        for number, (is_right, event) in enumerate(((True, "SUCCESS"), (False, "FAILURE"))):
            lab.run(*far, "ip", "link", "set", "far0", "address", f"02:00:00:00:00:0{number}")
            PEAP.write_supplicant(lab, is_right, top="ap_scan=0")
            words = ["stdbuf", "-oL", "wpa_supplicant", "-Dwired", "-ifar0", "-csupplicant.conf"]
            lab.start(*far, *words).wait(f"CTRL-EVENT-EAP-{event}").stop(signal.SIGKILL)
    # dumpcap writes the frames of two interfaces in batches, so their order is not that of their times.
    lab.run("reordercap", "wire", "sorted")
    for name in ("sorted", "wire"):
        verdicts = explain(lab, name=name)
        assert summary(verdicts) == [("success", None, "proved"), ("rejected", "rejected-in-tunnel", "proved")]
        assert [(row["station"], row["nas"]) for row in verdicts] == [
            (f"02:00:00:00:00:0{number}", "switch") for number in range(2)
        ]
        assert [{hop["protocol"] for hop in row["path"]} for row in verdicts] == [{"eapol", "radius"}] * 2


def test_a_silent_supplicant_and_a_port_without_802_1x(lab, far):
    with recording(lab, "closed", ("near0", "lo")):
        MD5.write_supplicant(lab, top="ap_scan=0")
        supplicant = lab.start(
            *far, "stdbuf", "-oL", "wpa_supplicant", "-d", "-Dwired", "-ifar0", "-csupplicant.conf"
        ).wait("txStart")
        time.sleep(2.5)
    [verdict] = explain(lab, name="closed")
    assert (verdict["cause"], verdict["user"]) == ("silent-server", "") and "request to begin" in verdict["detail"]
    supplicant.stop()
    # Without a password, wpa_supplicant waits for its user.
    lab.edit("supplicant.conf", f'password="{PASSWORD}"', "")
    server = hostapd_eap(lab, "driver=wired interface=near0 ieee8021x=1", ("-d",), HOSTAPD_USERS)
    with recording(lab, interfaces=("near0", "lo")):
        lab.start(*far, "wpa_supplicant", "-Dwired", "-ifar0", "-csupplicant.conf")
        server.wait("EAP entering state RETRANSMIT")
    [verdict] = explain(lab)
    assert (
        summary([verdict]) == [("timeout", "silent-client", "proved")]
        and "the proposal of EAP-MD5" in verdict["detail"]
    )


def dial(lab, host):
    """A second freeDiameter, which dials the relay."""
    peer = 'ConnectPeer = "relay.example.com" { ConnectTo = "127.0.0.1"; Port = 3900; No_TLS; };'
    lab.write(
        "dialler.conf",
        f'Identity = "{host}"; Realm = "{host[4:]}"; Port = 3910; SecPort = 0; No_SCTP; No_IPv6; {peer}',
    )
    return lab.start("stdbuf", "-oL", "freeDiameterd", "-c", "dialler.conf")


@pytest.mark.parametrize(("host", "reason"), [("nas.example.org", None), ("nas.stranger.test", "unknown-peer")])
def test_a_capabilities_exchange_has_a_verdict_only_if_it_fails(lab, host, reason):
    free_diameter(lab, 3900, "Port = 3868; No_TLS;").wait("daemon initialized")
    with recording(lab):
        dial(lab, host).wait("'STATE_OPEN'" if reason is None else "DIAMETER_UNKNOWN_PEER")
    assert [(row["user"], row["result"], row["reason"]) for row in explain(lab)] == [(host, "rejected", reason)] * bool(
        reason
    )


def test_free_diameter_has_no_route_and_a_credit_server_refuses(lab, nodes):
    def answer(request):
        return {
            "Result-Code": 2001,
            "Multiple-Services-Credit-Control": {"Result-Code": 4012 if "poor" in request["User-Name"] else 2001},
        }

    Party(nodes, 4, "ocs.example.net", 3868, "nas.example.org", answer)
    free_diameter(lab, 3900, "Port = 3869; No_TLS;").wait("daemon initialized")
    identity = bytes([2, 1, 0, 22, 1]) + b"alice@example.net"
    origin = avp(264, "nas.example.org") + avp(296, "example.org")
    hello = origin + avp(257, b"\0\1\x7f\0\0\1") + avp(266, 0) + avp(269, "test") + avp(258, 4) + avp(258, 5)
    credit = avp(258, 4) + avp(461, "test") + avp(416, 1) + avp(415, 0)
    requests = {
        3900: [((DER, 5), avp(258, 5) + avp(274, 3) + avp(462, identity))],
        3868: [((CCR, 4), credit + avp(1, user)) for user in ("rich", "poor")],
    }
    with recording(lab):
        for port, bodies in requests.items():
            with socket.create_connection(("127.0.0.1", port), 10) as link:
                link.sendall(message((257, 0), 0x80, hello))
                link.recv(4096)
                for number, (kind, body) in enumerate(bodies):
                    link.sendall(
                        message(kind, 0xC0, avp(263, f"s;{port};{number}") + origin + avp(283, "example.net") + body)
                    )
                    link.recv(4096)
    verdicts = [(row["user"], row["result"], row["reason"]) for row in explain(lab)]
    assert verdicts == [("alice@example.net", "rejected", "no-route"), ("poor", "rejected", "no-credit")]
