"""The conformance suites against other people's programs. What each fails is what the manual's table says."""

import re
from pathlib import Path

from ways import HOSTAPD_USERS, PASSWORD, Way, serve_aaa

from lab import rows
from peers import RADIUS_SECRET, erlang_server, free_diameter, free_radius, hostapd, hostapd_radius

MANUAL = Path(__file__).parents[2] / "docs/suites.md"
RADIUS = ["--radius", "127.0.0.1", "--secret", RADIUS_SECRET]
TLS = ["-U", "bob@example.net", "--ca", "ca.pem", "--cert", "bob.pem", "--key", "bob.key"]
PEAP = ["-U", "peap@example.net", "-P", PASSWORD, "--ca", "ca.pem", "--method", "peap"]
MD5 = ["-U", "md5@example.net", "-P", PASSWORD, "--method", "md5"]
PAP = ["-U", "pap@example.net", "-P", PASSWORD, "--method", "pap"]


def suite(lab, name, *flags):
    process = lab.start(lab.find("panalab"), "suite", name, "--json", "--risky", *flags)
    status = process.child.wait(900)
    results = [row for row in rows(process.log()) if "id" in row]
    assert results, process.log()
    assert status == any(row["result"] == "fail" and row["level"] == "must" for row in results), process.log()
    return results


def agree_with_manual(program, *runs):
    """A check has failed if it has in any run, and has passed if it has in one and failed in none."""
    results = [row for run in runs for row in run]
    failed = {row["id"] for row in results if row["result"] == "fail"}
    passed = {row["id"] for row in results if row["result"] == "pass"} - failed
    details = {row["id"]: row["detail"] for row in results if row["id"] not in passed and row["result"] != "pass"}
    [line] = [line for line in MANUAL.read_text().splitlines() if line.startswith(f"| {program} ")]
    *_, listed_passes, listed_failures = line.strip("| ").split("|")
    assert failed == set(re.findall(r"`([^`]+)`", listed_failures)), details
    # On a busy machine, a late answer before a check's point makes that check a skip.
    assert int(listed_passes) - 2 <= len(passed) <= int(listed_passes), details


def test_free_radius(lab):
    accounting = "listen {\ntype = acct\nipaddr = 127.0.0.1\nport = 1814\n}\naccounting {\nok\n}\nrecv-coa {"
    edits = {
        "recv-coa {": accounting,
        "cleanup_delay = 2": "cleanup_delay = 5",
        "reject_delay = 0": "status_server = yes",
    }
    free_radius(lab, 1812, PASSWORD, first="tls", edits=edits)
    flags = [*RADIUS, "--accounting", "127.0.0.1:1814"]
    agree_with_manual("FreeRADIUS", *(suite(lab, "radius-server", *flags, *login) for login in (TLS, PEAP, MD5, PAP)))


def test_hostapd_as_a_server(lab):
    hostapd_radius(lab, 1812, "radius_server_acct_port=1813", users=HOSTAPD_USERS)
    agree_with_manual(
        "hostapd as a server", *(suite(lab, "radius-server", *RADIUS, *login) for login in (TLS, PEAP, MD5))
    )


def test_erlang(lab):
    erlang_server(lab, 3868)
    login = ["-U", "alice@example.net", "-P", "wonderland", "--method", "md5"]
    # The EAP in this server is our own few lines, and says nothing about Erlang.
    agree_with_manual(
        "Erlang/OTP", suite(lab, "diameter-server", "--diameter", "127.0.0.1", *login, "--filter", "RFC 6733")
    )


def test_free_diameter_as_a_relay(lab):
    lab.edit("aaa.toml", '"*.example.org"', '"relay.example.com"')
    lab.write("aaa.toml", "strict = true\n" + (lab.folder / "aaa.toml").read_text())
    serve_aaa(lab)
    free_diameter(lab, 3900, "Port = 3868; No_TLS;").wait("'STATE_OPEN'")
    agree_with_manual(
        "freeDiameter", suite(lab, "diameter-server", "--diameter", "127.0.0.1:3900", *MD5, "--filter", "RFC 6733")
    )


def test_wpa_supplicant(lab, far):
    way = Way("peap", "1.2", "mschapv2", "0")
    way.write_supplicant(lab, top="ap_scan=0")
    flags = ["-U", way.user, "-P", PASSWORD, "--method", "peap", "--certs", ".", "--answer-time", "700ms"]
    wired = [*far, "wpa_supplicant", "-Dwired", "-i", "far0", "-c", "supplicant.conf"]
    eapol_test = ["eapol_test", "-c", "supplicant.conf", "-s", RADIUS_SECRET, "-t", 5]
    agree_with_manual(
        "wpa_supplicant",
        suite(lab, "supplicant", "--interface", "near0", *flags, "--", *wired),
        suite(
            lab,
            "supplicant",
            *RADIUS,
            *flags,
            "--filter",
            "supplicant-success",
            "--report",
            "report",
            "--",
            *eapol_test,
        ),
    )
    # eapol_test prints the password in hex.
    report = b"".join(path.read_bytes() for path in (lab.folder / "report").rglob("*") if path.is_file())
    assert b"supplicant-success" in report and PASSWORD.encode().hex(" ").encode() not in report


def test_hostapd_as_a_switch(lab):
    lab.run("ip", "link", "add", "near0", "up", "type", "veth", "peer", "name", "port0")
    lab.run("ip", "link", "set", "port0", "up")
    settings = f"""driver=wired
        interface=port0
        ieee8021x=1
        own_ip_addr=127.0.0.1
        nas_identifier=switch
        auth_server_addr=127.0.0.1
        auth_server_shared_secret={RADIUS_SECRET}
        acct_server_addr=127.0.0.1
        acct_server_shared_secret={RADIUS_SECRET}
        radius_das_port=3799
        radius_das_client=127.0.0.1 {RADIUS_SECRET}"""
    hostapd(lab, settings)
    agree_with_manual(
        "hostapd as a switch", suite(lab, "authenticator", "--interface", "near0", *RADIUS, "--coa", "127.0.0.1")
    )
