"""The systemd units, set up as docs/installing.md says. A guest forgets what this test writes to /usr and /var."""

import os
import shutil
import subprocess
from pathlib import Path

from lab import ROOT, rows, until

FILE = "/var/lib/panalab/{}.toml"


def test_the_units_start_reload_restart_and_log_a_client_in(lab):
    assert Path("/run/job/run").exists(), "this test changes the system, so it runs only under `make guest`"
    units = Path("/usr/local/lib/systemd/system")
    units.mkdir(parents=True, exist_ok=True)
    for program in ("aaa", "nas", "pac"):
        shutil.copy(ROOT / program / f"panalab-{program}.service", units)
        Path("/usr/local/bin", program).unlink(missing_ok=True)
        shutil.copy(lab.find(program), "/usr/local/bin")
    lab.run("panalab", "init", "/var/lib/panalab")
    # Of the system's own units, only the journal is to start.
    for wanted in [*Path("/lib/systemd/system").glob("*.wants/*"), *Path("/etc/systemd/system").glob("*.wants/*")]:
        if "journald" not in wanted.name:
            wanted.unlink()
    start = "mount -t tmpfs none /run && container=test exec /lib/systemd/systemd --unit=basic.target"
    outer = lab.start("unshare", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-c", start).child.pid
    pid = until("systemd's process", lambda: subprocess.getoutput(f"pgrep --parent {outer}"))

    def inside(*words):
        return subprocess.run(
            ["nsenter", "--all", "--target", pid, *words], capture_output=True, text=True, timeout=120
        )

    def sessions():
        return [row["session_id"] for row in rows(inside("aaa", "-f", FILE.format("aaa"), "sessions", "--json").stdout)]

    def systemctl(*words):
        done = inside("systemctl", *words)
        assert done.returncode == 0, done.stderr + inside("journalctl", "-n", "60").stdout

    until("systemd", lambda: inside("systemctl", "is-active", "basic.target").returncode == 0, 60)
    systemctl("enable", "--now", "panalab-aaa", "panalab-nas")
    until("the link", lambda: "open" in inside("nas", "-f", FILE.format("nas"), "peers").stdout, 120)
    systemctl("start", "panalab-pac")
    before = until("the login", sessions, 120)
    assert os.stat(f"/proc/{pid}/root/var/lib/private/panalab/aaa.db").st_uid != 0

    systemctl("reload", "panalab-aaa")
    until("the reload", lambda: "read again" in inside("journalctl", "-u", "panalab-aaa").stdout, 60)
    systemctl("restart", "panalab-aaa")
    assert until("the sessions to come back", sessions, 60) == before
    systemctl("stop", "panalab-pac", "panalab-nas", "panalab-aaa")
    assert "panalab" not in inside("systemctl", "--failed").stdout
