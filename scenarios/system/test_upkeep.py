"""Restarts, old records, changes to many users, and the checks that an operator runs."""

import signal
import time
from datetime import UTC, datetime

import pytest
from dialogue import ACR, ASR, STR, Party
from oracles import issue, make_ca, tshark
from ways import add_front, pap, reply_to

from lab import rows, until
from peers import postgres


def listed(lab, *words):
    return rows(lab.run("aaa", *words, "--json"))


def state_id(lab):
    """The Origin-State-Id of aaa, as a new client gets it."""
    lab.run(
        "panalab",
        "probe",
        "--diameter",
        "127.0.0.1",
        "-U",
        "alice@example.net",
        "-P",
        "wonderland",
        "--method",
        "md5",
        "--capture",
        "probe.pcapng",
    )
    answer = "diameter.Result-Code && diameter.cmd.code == 257"
    [[number]] = tshark(lab, "probe.pcapng", answer, "diameter.Origin-State-Id")
    return int(number)


def test_sessions_outlive_a_graceful_restart_and_not_a_crash_after_it(lab, nodes, store):
    lab.append("aaa.toml", '[[user]]\nname = "dinah@example.net"\nmethods = ["pap"]\npassword = "cheshire"')
    add_front(lab)
    aaa = lab.serve("aaa")
    lab.serve("nas").wait('"peer-up"')
    phone = lab.serve("pac", "-f", "pac-aka.toml").wait('"authenticated"')
    party = Party(nodes, 5)
    for session in ("python;1", "python;2"):
        assert party.log_in("alice@example.net", "wonderland", session)[0].result == 2001
    reply_to(lab, pap("dinah@example.net", "cheshire", 'Calling-Station-Id = "02-00-00-00-00-01"'))

    def sessions():
        return sorted((row["session_id"], row["user"], row["station"], row["apn"]) for row in listed(lab, "sessions"))

    before, first = sessions(), state_id(lab)
    assert aaa.stop() == 0 and len(before) == 4
    nodes.pop().stop(force=True)
    aaa = lab.serve("aaa").wait("nas.example.org is up")
    assert (sessions(), state_id(lab)) == (before, first)

    party = Party(nodes, 5)
    assert party.ask(STR, {"Termination-Cause": 1}, "python;1").result == 2001
    lab.run("aaa", "disconnect", "python;2")
    assert party.heard()[0] == ASR
    lab.run("aaa", "subscriber", "cancel", "001010000000001")
    phone.wait('"ended"')

    aaa.stop(signal.SIGKILL)
    lab.serve("aaa")
    assert sessions() == [] and state_id(lab) > first


@pytest.mark.parametrize("program", ["aaa", "nas"])
def test_each_start_has_a_higher_state_id_however_soon_it_comes(lab, program):
    lab.serve("nas" if program == "aaa" else "aaa", "--capture", "other.pcapng")
    for _ in range(5):
        lab.serve(program).wait('"peer-up"').stop(signal.SIGKILL)
    lab.processes[0].stop()
    theirs = f'diameter.cmd.code == 257 && diameter.Origin-Host contains "{program}"'
    ids = [int(number) for [number] in tshark(lab, "other.pcapng", theirs, "diameter.Origin-State-Id")]
    assert len(ids) == 5 and ids == sorted(set(ids))


def send_records(party, year, count):
    for number in range(count):
        when = datetime(year, 6, 1, tzinfo=UTC)
        record = {"Accounting-Record-Type": 1, "Accounting-Record-Number": 0, "Event-Timestamp": when}
        assert party.ask(ACR, record, f"python;{year};{number}").result == 2001


def test_a_purge_removes_only_the_records_before_its_date(lab, nodes, store):
    lab.append("aaa.toml", "[accounting]")
    lab.serve("aaa")
    party = Party(nodes, 3)
    send_records(party, 2020, 1100), send_records(party, 2022, 3)
    lab.run("aaa", "records", "--user", "bob", "purge", "--before", "2021-01-01", status=2)
    assert listed(lab, "records", "purge", "--before", "2020-06-01") == [{"removed": 0}]
    assert listed(lab, "records", "purge", "--before", "2021-01-01") == [{"removed": 1100}]
    assert [row["time"][:4] for row in listed(lab, "records")] == ["2022"] * 3


def test_a_record_is_kept_for_the_retention_time_from_its_arrival(lab, nodes, store):
    lab.append("aaa.toml", '[accounting]\nretention = "2s"')
    aaa = lab.serve("aaa")
    party, sent = Party(nodes, 3), time.monotonic()
    send_records(party, 2020, 1)
    assert aaa.wait('"purged"').events("purged")[0]["count"] == 1 and time.monotonic() - sent > 2
    assert listed(lab, "records") == []


def test_the_server_follows_single_changes_and_whole_imports(lab, store):
    def logs_in(name, password="first"):
        return lab.start("pac", "--once", "-U", name, "-P", password).child.wait(20) == 0

    lab.serve("aaa")
    lab.serve("nas").wait('"peer-up"')
    lab.write("users.csv", "name,password\n" + "".join(f"User{n}@example.net,first\n" for n in range(1200)))
    lab.run("aaa", "user", "import", "users.csv")
    assert listed(lab, "status")[0]["users"] == 1203 and logs_in("user1199@example.net")
    lab.run("aaa", "user", "change", "User7@example.net", "--password", "second")
    lab.run("aaa", "user", "remove", "User8@example.net")
    assert logs_in("user7@example.net", "second") and not logs_in("user7@example.net")
    assert logs_in("user9@example.net") and not logs_in("user8@example.net")

    # This command has no way to the control socket, so the server finds the change by itself.
    lab.edit("aaa.toml", "[store]", '[control]\nsocket = "none.sock"\n[store]', "other.toml")
    lab.run("aaa", "-f", "other.toml", "user", "add", "late@example.net", "--password", "first")
    until("the new user", lambda: listed(lab, "status")[0]["users"] == 1203)


def test_postgres_is_reached_over_verified_tls_with_a_password_from_outside_the_file(lab):
    url, server = postgres(lab)
    lab.run("psql", url, "-c", "ALTER USER lab PASSWORD 'p:w'")
    server.stop(signal.SIGINT)
    make_ca(lab)
    issue(lab, "postgres/server", "database", "subjectAltName=IP:127.0.0.1")
    (lab.folder / "postgres/server.key").chmod(0o600)
    lab.append("postgres/postgresql.conf", "ssl = on\nssl_cert_file = 'server.pem'")
    lab.write("postgres/pg_hba.conf", "hostssl all all all scram-sha-256\n")
    postgres(lab)
    lab.write("passwords", "# a comment\nother:*:*:*:wrong\n127.0.0.1:*:postgres:lab:p\\:w\n").chmod(0o600)

    def attempt(url, *variables):
        lab.write("db.toml", f'store.url = "{url}"\ndiameter = {{ host = "aaa.example.net", realm = "example.net" }}')
        command = lab.start("env", *variables, lab.find("aaa"), "-f", "db.toml", "user", "list")
        return "" if command.child.wait(30) == 0 else command.log()

    verified = f"{url}?sslmode=verify-full&sslrootcert=ca.pem"
    assert attempt(verified, "PGPASSWORD=p:w") == attempt(verified, "PGPASSFILE=passwords") == ""
    assert attempt(url, "PGPASSWORD=p:w", "PGSSLROOTCERT=ca.pem") == ""
    assert "password authentication failed" in attempt(verified, "PGPASSWORD=wrong")
    assert "no encryption" in attempt(url, "PGPASSWORD=p:w")
    assert "not localhost" in attempt(verified.replace("127.0.0.1", "localhost"), "PGPASSWORD=p:w")
    assert attempt(verified.replace("127.0.0.1", "localhost").replace("-full", "-ca"), "PGPASSWORD=p:w") == ""
    for other in (verified.replace("ca.pem", "other-ca.pem"), f"{url}?sslmode=require"):
        assert "CA" in attempt(other, "PGPASSWORD=p:w")
    (lab.folder / "passwords").chmod(0o644)
    assert "chmod 600" in attempt(verified, "PGPASSFILE=passwords")


@pytest.mark.parametrize("program", ["aaa", "nas"])
def test_check_warns_of_a_host_that_cannot_be_resolved(lab, program):
    for name, host in (("one", "localhost"), ("two", "nowhere.invalid")):
        lab.append(f"{program}.toml", f'[[diameter.peer]]\nhost = "{name}.example.com"\nconnect = "{host}:3868"')
    if program == "aaa":
        lab.append("aaa.toml", '[store]\nurl = "postgres://lab@database.invalid/aaa"')
    check = lab.start(program, "check", "--log-format=json")
    assert check.child.wait(30) == 0
    unknown = ["database.invalid", "nowhere.invalid"][program == "nas" :]
    assert [row["host"] for row in check.events("doubtful-setting")] == unknown


def test_prepaid_sessions_are_charged_again_after_a_restart_although_each_had_reserved_its_balance(lab):
    lab.append("aaa.toml", "[credit]\n[prepaid]")
    lab.write("users.csv", "identity,password\n" + "".join(f"user{n}@example.net,first\n" for n in range(60)))
    lab.run("aaa", "user", "import", "users.csv")
    for n in range(60):
        lab.run("aaa", "account", "add", f"user{n}@example.net", "--time=500s")
    aaa = lab.serve("aaa")
    lab.run("panalab", "load", "--users", "users.csv", "--count", 60, "--stay")
    aaa.stop()
    aaa = lab.serve("aaa")
    aaa.wait("is granted 500 s", 60)
    assert len(listed(lab, "sessions")) == 60 and aaa.events("cut-off") == []


def test_a_change_to_a_user_while_the_server_is_stopped_reaches_the_session(lab):
    lab.run("aaa", "user", "add", "dinah@example.net", "--password", "cheshire")
    aaa = lab.serve("aaa")
    lab.serve("nas").wait('"peer-up"')
    pac = lab.serve("pac", "-U", "dinah@example.net", "-P", "cheshire").wait('"authenticated"')
    aaa.stop()
    lab.run("aaa", "user", "change", "dinah@example.net", "--vlan", 20)
    lab.serve("aaa")
    pac.wait('"authenticated"', 2)
