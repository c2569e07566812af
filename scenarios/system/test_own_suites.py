"""Each suite as a user runs it, with our own programs as the equipment."""

import signal

from ways import add_front

from lab import ROOT, rows
from peers import RADIUS_SECRET

RADIUS = ["--radius", "127.0.0.1", "--secret", RADIUS_SECRET]
TLS = ["-U", "bob@example.net", "--ca", "ca.pem", "--cert", "bob.pem", "--key", "bob.key"]
PEAP = ["-U", "carol@example.net", "-P", "christmas", "--method", "peap"]


def passed(lab, *words):
    """The ids that pass. None may fail, and none may be skipped for another reason than a need."""
    results = rows(lab.run("panalab", "suite", "--json", "--risky", *words, seconds=400))
    odd = [
        row for row in results if row["result"] != "pass" and not row["detail"].startswith(("it needs", "the target"))
    ]
    assert odd == []
    return {row["id"] for row in results if row["result"] == "pass"}


def be_strict(lab, file):
    lab.write(file, "strict = true\n" + (lab.folder / file).read_text())


def test_each_check_of_a_switch_passes_and_catches_its_mistake(lab):
    cases = rows(
        lab.run("panalab", "run", "--json", "--privileged", ROOT / "scenarios/suites/authenticator", seconds=600)
    )
    assert len(cases) > 60 and all(case["passed"] for case in cases)


def test_the_three_suites_for_servers(lab):
    add_front(lab)
    lab.append("aaa.toml", "[accounting]")
    be_strict(lab, "aaa.toml")
    lab.serve("aaa")
    lab.serve("nas").wait('"peer-up"')
    for login in (TLS, [*PEAP, "--ca", "ca.pem"]):
        assert len(passed(lab, "radius-server", *RADIUS, *login)) > 100
    assert len(passed(lab, "diameter-server", "--diameter", "127.0.0.1", *TLS)) > 100
    assert len(passed(lab, "pana-agent", "--pana", "127.0.0.1:10716", *TLS)) > 35


def test_a_server_that_stops_during_the_suite_is_accused_of_nothing(lab):
    add_front(lab)
    aaa = lab.serve("aaa")
    flags = [*RADIUS, *TLS, "--json", "--timeout", 1, "--answer-time", "300ms", "--filter", "radius-"]
    suite = lab.start(lab.find("panalab"), "suite", "radius-server", *flags)
    aaa.wait('"accepted"', 2).stop(signal.SIGKILL)
    assert suite.child.wait(100) == 3
    results = rows(suite.log())
    assert all(row["result"] != "fail" for row in results)
    assert any("stopped accepting the good login" in (row["detail"] or "") for row in results)


def test_a_pana_client_that_a_command_starts(lab):
    flags = ["--pana", "127.0.0.1:10716", *PEAP, "--certs", ".", "--answer-time", "1s"]
    assert len(passed(lab, "pana-client", *flags, "--", "pac", "-f", "pac-peap.toml")) > 20


def test_a_supplicant_that_a_person_connects(lab):
    flags = [*RADIUS, *PEAP, "--certs", ".", "--filter", "foreign", "--filter", "success-at-once"]
    suite = lab.start(lab.find("panalab"), "suite", "supplicant", *flags)
    # This client trusts the false server's CA too.
    lab.write("both.pem", "".join((lab.folder / name).read_text() for name in ("ca.pem", "other-ca.pem")))
    lab.edit("pac-peap.toml", '"ca.pem"', '"both.pem"')
    for count in (1, 2):
        suite.wait("disconnect the supplicant, and connect it again", count)
        lab.run("pac", "-f", "pac-peap.toml", "--once", *RADIUS)
    assert suite.child.wait(60) == 0
    assert "FAIL  supplicant-foreign-server" in suite.log()
    assert "skip  supplicant-success-at-once: it needs a command" in suite.log()


def test_a_switch_with_an_uplink(lab):
    commands = ["add near0 up type veth peer name port0", "add behind0 up type bridge", "set port0 master behind0 up"]
    for command in commands:
        lab.run("ip", "link", *command.split())
    server = f'[[radius.server]]\naddress = "127.0.0.1:1812"\nsecret = "{RADIUS_SECRET}"\naccounting_port = 1812'
    tables = '[eapol]\ninterfaces = ["port0"]\nquiet_period = "off"\n[enforce]\n[accounting]'
    lab.write("nas.toml", f'strict = true\n{tables}\n[radius]\ncoa_listen = ["127.0.0.1:3799"]\n{server}')
    lab.serve("nas")
    flags = ["--interface", "near0", *RADIUS, "--coa", "127.0.0.1", "--uplink", "behind0"]
    chosen = [
        word for text in ("closed", "open", "disconnect-forged", "accounting-stop") for word in ("--filter", text)
    ]
    assert len(passed(lab, "authenticator", *flags, *chosen)) >= 6
