"""What `make install` and `make dist` give, away from the checkout; and the library's example."""

import pytest

from lab import OURS, ROOT


@pytest.fixture
def installed(lab):
    lab.run("make", "-C", ROOT, "install", "PROFILE=debug", f"PREFIX={lab.folder}/my programs", seconds=1800)
    return lab.folder / "my programs"


def run_a_lab(lab, root):
    line = "panalab init new && panalab run -q new/scenarios"
    assert " 0 failed" in lab.run("env", "-i", f"PATH={root}/bin", "/bin/sh", "-c", line)


def test_installed_programs_run_a_new_lab(lab, installed):
    run_a_lab(lab, installed)


def test_the_archive_has_programs_that_run_a_new_lab_with_manuals_completions_and_units(lab):
    made = lab.run("make", "-C", ROOT, "--no-print-directory", "dist", "PROFILE=debug", seconds=1800)
    [archive] = [word for word in made.split() if word.endswith(".tar.gz")]
    lab.run("tar", "-xf", archive, "--no-same-owner")
    [root] = lab.folder.glob("panalab-*")
    run_a_lab(lab, root)
    for program in OURS:
        assert "--log-format" in lab.run("man", "-l", root / f"share/man/man1/{program}.1")
        ask = f'. "$0"; COMP_WORDS=({program} --log); COMP_CWORD=1; _{program} {program} --log; echo "$COMPREPLY"'
        assert lab.run("bash", "-c", ask, root / f"share/bash-completion/completions/{program}") == "--log-format\n"
    assert (root / "share/man/man1/aaa-subscriber-import.1").exists()
    units = sorted(path.name for path in (root / "lib/systemd/system").iterdir())
    assert units == [f"panalab-{program}.service" for program in ("aaa", "nas", "pac")]


def test_systemd_finds_no_fault_in_the_units(lab, installed):
    line = 'mount --bind "$0/bin" /usr/local/bin && systemd-analyze verify --man=no "$0"/lib/systemd/system/* 2>&1'
    assert "panalab" not in lab.run("unshare", "--mount", "sh", "-c", line, installed)


def test_the_embedded_client_logs_in_and_out_with_each_method(lab):
    lab.run("cargo", "build", "--manifest-path", ROOT / "Cargo.toml", "--locked", "--examples", seconds=1800)
    aaa, client = lab.serve("aaa"), str(lab.programs / "examples/client")
    lab.serve("nas").wait('"peer-up"')
    for file, method in (("pac.toml", "MD5"), ("pac-tls.toml", "TLS"), ("pac-peap.toml", "PEAP")):
        assert method in lab.run(client, file)
    aaa.wait('"released"', 3)
    lab.edit("pac.toml", "wonderland", "wrong")
    assert lab.run(client, "pac.toml", status=1) == ""
