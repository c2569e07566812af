"""The servers go on serving when what is around them stalls, fails or is late."""

import json
import os
import signal
import socket
import subprocess

import pytest
from ways import REJECTED, eapol_test, serve_front

from lab import rows, until
from peers import RADIUS_SECRET, postgres, supplicant_file


def status(lab, program):
    return rows(lab.run(program, "status", "--json"))[0]


def test_a_standard_error_that_nobody_reads_costs_only_log_lines(lab):
    words = {name: lab.words(name, ("-v", "--log-format=json")) for name in ("aaa", "nas")}
    servers = {name: subprocess.Popen(words[name], cwd=lab.folder, stderr=subprocess.PIPE) for name in words}
    try:
        lab.await_status("nas", open_peers=1)
        lab.run("pac", "load", "-n", 1500, "-c", 10)
        dropped = status(lab, "aaa")["events"]["log-dropped"]
        assert status(lab, "nas")["events"]["log-dropped"] > 0
        servers["nas"].terminate()
        assert servers["nas"].wait(20) == 0
        taken = [servers["aaa"].stderr.readline() for _ in range(1000)]
        servers["aaa"].terminate()
        lines = [json.loads(line) for line in [*taken, *servers["aaa"].stderr]]
        assert sum(line["count"] for line in lines if line["event"] == "log-dropped") >= dropped > 0
    finally:
        for server in servers.values():
            server.kill(), server.wait(), server.stderr.close()


def test_a_capture_that_nobody_reads_does_not_stop_a_server(lab):
    os.mkfifo(lab.folder / "pipe")
    reader = os.open(lab.folder / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    aaa, _ = lab.serve("aaa", "--capture", "pipe"), lab.serve("nas").wait('"peer-up"')
    lab.run("pac", "load", "-n", 300, "-c", 10)
    assert aaa.stop() == 0
    os.close(reader)


@pytest.mark.parametrize("trouble", ["no server", "full server"])
@pytest.mark.parametrize("setting", ["silence", "reject"])
def test_an_access_point_hears_nothing_while_no_server_can_decide(lab, trouble, setting):
    lab.append("aaa.toml", "[session]\nmax_sessions = 1")
    lab.append("nas.toml", '[radius]\nwhen_unavailable = "reject"' if setting == "reject" else "")
    aaa, nas = lab.serve("aaa"), serve_front(lab)
    supplicant_file(lab, "MD5")
    eapol_test(lab, "-n", "-M", "02:00:00:00:00:09")
    if trouble == "no server":
        aaa.stop()
    process = lab.start("eapol_test", "-c", "supplicant.conf", "-s", RADIUS_SECRET, "-n", "-t", 4).wait("FAILURE")
    assert ("Access-Reject" in process.log()) == (setting == "reject")
    assert (
        nas.events("rejected")[0]["reason"] == {"no server": "peer-unreachable", "full server": "overloaded"}[trouble]
    )


def test_a_wrong_password_still_gets_a_reject(lab):
    lab.serve("aaa"), serve_front(lab)
    lab.edit(supplicant_file(lab, "MD5").name, "wonderland", "wrong")
    assert "Access-Reject" in eapol_test(lab, "-n", status=REJECTED + 1)


def test_a_login_waits_for_a_link_that_is_coming_up(lab):
    lab.append("nas.toml", f'[[radius.client]]\naddress = "127.0.0.1"\nsecret = "{RADIUS_SECRET}"')
    aaa = lab.serve("aaa")
    aaa.stop()
    nas = lab.serve("nas")
    supplicant_file(lab, "MD5")
    client = lab.start("eapol_test", "-c", "supplicant.conf", "-s", RADIUS_SECRET, "-n")
    until("the request", lambda: status(lab, "nas")["pending_requests"])
    lab.serve("aaa")
    assert client.child.wait(30) == 0 and not nas.events("rejected")


def test_aaa_waits_for_postgres_and_not_for_a_database_that_does_not_exist(lab):
    url, database = postgres(lab)
    lab.append("aaa.toml", f'[store]\nurl = "{url}"')
    lab.edit("aaa.toml", url, url + "x", "wrong.toml")
    assert lab.start("aaa", "-f", "wrong.toml").wait("does not exist").child.wait(10) == 2
    database.stop(signal.SIGINT)
    assert lab.start("aaa").wait("waiting for the store").stop() == 0
    aaa = lab.start("aaa").wait("waiting for the store")
    postgres(lab)
    aaa.wait("is ready")


def test_running_out_of_descriptors_is_logged_and_passes(lab):
    lab.prefix = ["prlimit", "--nofile=40"]
    aaa = lab.serve("aaa")
    idle = [socket.create_connection(("127.0.0.1", 3868)) for _ in range(60)]
    assert "ulimit -n" in aaa.wait('"accept-failed"').events("accept-failed")[0]["message"]
    for link in idle:
        link.close()
    lab.serve("nas").wait('"peer-up"')


def test_a_limit_on_the_size_of_files_fails_only_the_write(lab):
    lab.append("aaa.toml", "[accounting]")
    lab.serve("aaa").stop()
    lab.prefix = ["prlimit", "--fsize=300000"]
    aaa = lab.start("aaa", "-q", "--log-format=json", "--capture", "aaa.pcapng")
    lab.prefix = []
    lab.serve("nas").wait('"peer-up"')
    lab.run("pac", "load", "-n", 200, "-c", 1)
    aaa.wait('"store-failed"').wait('"capture-failed"')
    assert lab.login()["event"] == "authenticated" and aaa.stop() == 0


@pytest.fixture
def nft(lab, far):
    """A NAS whose `nft` first runs the shell commands in the file `trouble`."""
    (lab.folder / "bin").mkdir()
    lab.write("bin/nft", f'#!/bin/sh\n. {lab.write("trouble", "")}\nexec {lab.find("nft")} "$@"\n').chmod(0o755)
    lab.prefix = ["env", f"PATH={lab.folder}/bin:{os.environ['PATH']}"]
    lab.append("nas.toml", '[eapol]\ninterfaces = ["near0"]\n[enforce]\non_exit = "open"')
    return lambda: lab.start(*far, lab.find("pac"), "-i", "far0", "--json")


def test_an_nft_that_hangs_is_killed_and_the_nas_serves_meanwhile(lab, nft):
    lab.append("nas.toml", f'[[radius.client]]\naddress = "127.0.0.1"\nsecret = "{RADIUS_SECRET}"')
    lab.serve("aaa")
    nas = lab.serve("nas").wait('"peer-up"')
    lab.write("trouble", f"touch {lab.folder}/hanging; exec sleep 60")
    nft()
    until("nft to hang", (lab.folder / "hanging").exists)
    supplicant_file(lab, "MD5")
    eapol_test(lab, "-n")
    events = [row["event"] for row in rows(nas.wait('"ended"').log())]
    assert events[: events.index("enforce-failed")].count("established") == 2
    assert "did not finish" in nas.events("enforce-failed")[0]["message"] and nas.stop() == 0


def test_a_session_whose_volume_cannot_be_read_is_cut_off(lab, nft):
    lab.append("aaa.toml", "[credit]")
    lab.append("nas.toml", "[prepaid]")
    lab.run("aaa", "account", "add", "alice@example.net", "--volume=1MB")
    lab.serve("aaa")
    nas = lab.serve("nas").wait('"peer-up"')
    nft().wait('"authenticated"')
    lab.write("trouble", "exit 1")
    lab.run("nft", "flush", "ruleset")
    assert "cannot be read" in nas.wait('"cut-off"').events("enforce-failed")[0]["message"]
