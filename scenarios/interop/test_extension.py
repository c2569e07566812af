"""A program that adds an EAP method and an identity source to `aaa` and `pac`, as the architecture page describes."""

import pytest

from lab import ROOT

GUEST, PASSWORD = "guest@example.net", "a-guest-password"


@pytest.fixture
def extension(lab):
    lab.run("cargo", "build", "--manifest-path", ROOT / "Cargo.toml", "--locked", "--examples", seconds=1800)
    return lab.programs / "examples/extension"


def test_a_registered_method_and_an_identity_source_work_through_an_unchanged_nas(lab, extension):
    aaa = lab.start(extension, "--log-format=json").wait('"ready"')
    lab.serve("nas").wait('"peer-up"')
    for method in ("clear", "peap", "ttls", "psk"):
        lab.write("guest.toml", f'method = "{method}"\n[eap.tls]\nca = "ca.pem"\nserver_name = "aaa.example.net"\n')
        for user, password, status in (
            (GUEST, PASSWORD, 0),
            (GUEST, PASSWORD.upper(), 1),
            ("nobody@example.net", PASSWORD, 1),
        ):
            lab.run(
                "env", "PROGRAM=pac", extension, "-f", "guest.toml", "-U", user, "-P", password, "--once", status=status
            )
    assert [(row["user"], row["method"]) for row in aaa.events("accepted")] == [
        (GUEST, method) for method in ("clear", "peap", "ttls", "psk")
    ]
    reasons = [row["reason"] for row in aaa.events("rejected")]
    assert reasons[0::2] == ["wrong-password"] * 4 and reasons[1::2] == ["unknown-user"] * 4
