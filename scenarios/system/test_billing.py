"""Nothing that was used goes unrecorded, and nothing that was not used is charged for."""

import signal
import time
from datetime import UTC, datetime

import pytest
from dialogue import ACR, CCR, STR, Party
from ways import eapol_test, serve_front
from wire import Wire

from lab import rows, until
from peers import RADIUS_SECRET, postgres

ALICE, DAY, NOON = "alice@example.net", 86_400, 1_780_000_000


def used_time(lab):
    return rows(lab.run("aaa", "account", "list", "--json"))[0]["used_time"] or 0


def records(lab):
    until("the spool to be empty", lambda: rows(lab.run("nas", "status", "--json"))[0]["unsent"] == 0)
    return rows(lab.run("aaa", "records", "--json"))


def send_records(lab, *texts):
    """Returns when aaa has seen them all."""
    events = [process for process in lab.processes if process.path.name.endswith("-aaa.log")][-1].log
    count = sum(events().count(f'"{event}"') for event in ("recorded", "duplicate"))
    for text in texts:
        request = lab.write("request", f"NAS-IP-Address = 127.0.0.1, {text}")
        lab.run("radclient", "-r", 1, "-t", 5, "-f", request, "127.0.0.1:1813", "acct", RADIUS_SECRET)
    until(
        "the records",
        lambda: sum(events().count(f'"{event}"') for event in ("recorded", "duplicate")) >= count + len(texts),
    )


@pytest.mark.parametrize("outage", ["cut", "stall", "aaa-restart", "nas-crash"])
def test_a_session_that_ends_during_an_outage_is_charged_only_for_its_time(lab, outage):
    lab.append("aaa.toml", '[credit]\ntime_slice = "1s"\n[prepaid]\n[cluster]')
    lab.edit("nas.toml", ":3868", ":3870")
    lab.edit("nas.toml", "[diameter]\n", '[diameter]\nreconnect = "200ms"\n')
    lab.run("aaa", "account", "add", ALICE, "--time=1h")
    with Wire(3870, 3868) as wire:
        aaa, nas = lab.serve("aaa"), lab.serve("nas").wait('"peer-up"')
        pac, began = lab.serve("pac").wait('"authenticated"'), time.monotonic()
        aaa.wait('"charged"', 3)
        {"cut": wire.cut, "stall": wire.stall, "aaa-restart": aaa.stop}.get(outage, lambda: nas.stop(signal.SIGKILL))()
        lasted = time.monotonic() - began
        pac.stop(signal.SIGKILL if outage == "nas-crash" else signal.SIGTERM)
        if outage == "aaa-restart":
            nas.wait('"release-failed"')
            time.sleep(3)
            aaa = lab.serve("aaa")
        else:
            aaa.wait('"charged"', len(aaa.events("charged")) + 4)
        wire.mend()
        lab.serve("nas") if outage == "nas-crash" else nas.wait('"released"')
        aaa.wait("TERMINATION_REQUEST" if outage == "aaa-restart" else '"refunded"')
    assert abs(used_time(lab) - lasted) <= 1.5 and not rows(lab.run("aaa", "sessions", "--json"))


def test_a_refund_gives_back_only_what_its_own_session_has_paid(lab, nodes, store):
    lab.append("aaa.toml", "[credit]")
    lab.run("aaa", "account", "add", ALICE, "--time=1h")
    lab.serve("aaa")
    payer, other = Party(nodes, 4), Party(nodes, 4, "other.example.org")

    def ask(party, kind, number, avps):
        names = {"Service-Context-Id": "x", "User-Name": ALICE, "CC-Request-Type": kind, "CC-Request-Number": number}
        return party.ask(CCR, names | avps, "1").result

    refund = {"Requested-Action": 1, "Requested-Service-Unit": {"CC-Time": 40}}
    assert ask(payer, 2, 0, {"Used-Service-Unit": {"CC-Time": 60}}) == 2001
    assert [ask(payer, 4, 2, refund), ask(payer, 3, 1, {})] == [5012, 2001]
    assert [ask(other, 4, 2, refund), ask(payer, 4, 2, refund), ask(payer, 4, 2, refund)] == [5031, 2001, 2001]
    assert used_time(lab) == 20
    assert [ask(payer, 4, 3, refund), ask(payer, 4, 4, refund), used_time(lab)] == [2001, 5031, 0]


def test_volume_is_debited_once_across_a_restart_and_only_by_the_owners_records(lab, nodes):
    lab.append("aaa.toml", '[accounting]\n[credit]\n[prepaid]\nfrom = "accounting"')
    lab.run("aaa", "account", "add", ALICE, "--volume=1MB")

    def report(party, session, kind, number, octets):
        counts = {"Accounting-Record-Type": kind, "Accounting-Record-Number": number, "Accounting-Input-Octets": octets}
        assert party.ask(ACR, counts | {"Class": "session:1"}, session).result == 2001

    for run, octets in enumerate((400, 500)):
        aaa = lab.serve("aaa")
        # python-diameter has one application on a link, so these two stand for agents of one NAS.
        nas, recorder = (Party(nodes, kind, f"agent{kind}{run}.example.org") for kind in (5, 3))
        nas.origin = recorder.origin = nas.origin | {"Origin-Host": "nas.example.org"}
        assert nas.log_in(ALICE, "wonderland", "1")[0].result == 2001
        report(recorder, "1", 3, run, octets)
        aaa.wait('"charged"', 2)
        if run == 0:
            aaa.stop()
    other = Party(nodes, 3, "other.example.org")
    assert nas.ask(STR, {"Termination-Cause": 1}, "1").result == 2001
    report(other, "2", 4, 0, 10**9)
    report(recorder, "1", 4, 2, 600)
    until("the end", lambda: rows(lab.run("aaa", "account", "list", "--json"))[0]["used_volume"] == 600)


@pytest.mark.parametrize("dating", ["timestamps", "none", "none, and no stop"])
def test_an_access_point_that_uses_an_id_again_loses_no_record_and_a_copy_is_stored_once(lab, dating):
    lab.append("aaa.toml", "[accounting]")
    lab.serve("aaa")
    nas, expected = serve_front(lab), []
    for day in range(2):
        names = f'User-Name = "{ALICE}", Acct-Session-Id = "00000001"'
        kinds = ["Start", "Interim-Update", "Stop"][: 2 if "no stop" in dating else 3]
        texts = [f"Acct-Status-Type = {kind}, {names}" for kind in kinds]
        texts = [f"{text}, Acct-Session-Time = {30 * n}" if n else text for n, text in enumerate(texts)]
        if dating == "timestamps":
            texts = [f"{text}, Event-Timestamp = {NOON + day * DAY + 30 * n}" for n, text in enumerate(texts)]
        elif "no stop" in dating:
            send_records(lab, f"Acct-Status-Type = Accounting-On, Acct-Session-Id = boot{day}")
        for text in texts:
            send_records(lab, text)
            nas.stop(signal.SIGKILL)
            nas = lab.serve("nas").wait('"peer-up"')
            restamped = text.replace(str(NOON), str(NOON + 1))
            send_records(lab, f"{restamped}, Acct-Delay-Time = 1")
        expected += ["start", "interim", "stop"][: len(kinds)]
    found = [row for row in records(lab) if row["type"] != "event"]
    assert [row["type"] for row in found] == expected
    assert [len({row["session_id"] for row in part}) for part in (found[: len(kinds)], found)] == [1, 2]


def test_an_undated_start_after_a_long_sessions_interim_begins_another_session(lab):
    lab.append("aaa.toml", "[accounting]")
    lab.serve("aaa")
    serve_front(lab)
    names = f'User-Name = "{ALICE}", Acct-Session-Id = "00000001"'
    for seconds in (600, 30):
        send_records(lab, f"Acct-Status-Type = Start, {names}")
        send_records(lab, f"Acct-Status-Type = Interim-Update, {names}, Acct-Session-Time = {seconds}")
    found = records(lab)
    assert sorted(row["type"] for row in found) == ["interim", "interim", "start", "start"]
    assert len({row["session_id"] for row in found}) == 2


def test_a_diameter_client_that_uses_a_session_id_again_loses_no_record_and_no_debit(lab, nodes, store):
    lab.append("aaa.toml", "[accounting]\n[credit]")
    lab.run("aaa", "account", "add", ALICE, "--time=1h")
    lab.serve("aaa")
    recorder, payer = Party(nodes, 3), Party(nodes, 4, "payer.example.org")
    for day in range(2):
        dated = {"User-Name": ALICE, "Event-Timestamp": datetime.fromtimestamp(NOON + day * DAY, UTC)}
        start = dated | {"Accounting-Record-Type": 2, "Accounting-Record-Number": 0}
        asked = dated | {"Service-Context-Id": "x", "CC-Request-Type": 1, "CC-Request-Number": 0}
        last = asked | {"CC-Request-Type": 3, "CC-Request-Number": 1, "Used-Service-Unit": {"CC-Time": 60}}
        assert [recorder.ask(ACR, start, "1").result for _ in "ab"] == [2001] * 2
        assert [payer.ask(CCR, avps, "1").result for avps in (asked, asked, last, last)] == [2001] * 4
    assert (len(rows(lab.run("aaa", "records", "--json"))), used_time(lab)) == (2, 120)


@pytest.mark.parametrize("first", ["Start", "nothing"])
def test_a_stop_after_a_restart_is_filed_under_the_name_that_was_authorized(lab, first):
    lab.append("aaa.toml", "[accounting]")
    lab.serve("aaa")
    nas = serve_front(lab)
    lines = [
        "key_mgmt=IEEE8021X",
        "eap=PEAP",
        'identity="carol@example.net"',
        f'anonymous_identity="{ALICE}x@example.net"',
    ]
    lab.write("supplicant.conf", "\n".join(["network={", *lines, 'password="christmas"', 'ca_cert="ca.pem"', "}", ""]))
    eapol_test(lab)
    names = f'User-Name = "{ALICE}x@example.net", Acct-Session-Id = "1", Calling-Station-Id = "02-00-00-00-00-01"'
    if first == "Start":
        send_records(lab, f"Acct-Status-Type = Start, {names}")
    nas.stop()
    lab.serve("nas").wait('"peer-up"')
    later = names.split(", Calling")[0] if first == "Start" else names.replace("02-00-00-00-00-", "02:00:00:00:00:")
    send_records(lab, f"Acct-Status-Type = Stop, {later}")
    assert {row["user"] for row in records(lab)} == {"carol@example.net"}


MONEY = {"CC-Money": {"Unit-Value": {"Value-Digits": 5}}}
GRANTS = {
    "money": MONEY,
    "money-and-time": MONEY | {"CC-Time": 60},
    "specific-units": {"CC-Service-Specific-Units": 5},
    "tariff-change": {"Tariff-Time-Change": datetime.fromtimestamp(NOON, UTC), "CC-Time": 60},
    "uncounted-volume": {"CC-Total-Octets": 1000},
    "empty": {},
}


@pytest.mark.parametrize("asker", ["nas", "aaa"])
def test_a_grant_that_cannot_be_counted_gives_no_service(lab, nodes, asker):
    def answer(request):
        echo = {name: request[name] for name in ("CC-Request-Type", "CC-Request-Number")}
        return {"Result-Code": 2001, **echo, "Granted-Service-Unit": grant}

    host = {"nas": "nas.example.org", "aaa": "aaa.example.net"}[asker]
    server = Party(nodes, 4, "ocs.example.com", 3900, host, answer)
    lab.append(f"{asker}.toml", '[[diameter.peer]]\nhost = "ocs.example.com"\nconnect = "127.0.0.1:3900"')
    lab.append(f"{asker}.toml", '[prepaid]\npeers = ["ocs.example.com"]\nrealm = "example.com"')
    {name: lab.serve(name) for name in ("aaa", "nas")}[asker].wait('"peer-up"', 2)
    lab.await_status("nas", open_peers=1)
    for name, grant in GRANTS.items():  # noqa: B007
        assert lab.login(status=1)["event"] == "rejected", name
        last = [server.heard()[1] for _ in range(2)][1]
        assert (last["CC-Request-Type"], last["Termination-Cause"]) == (3, 2 if name == "empty" else 3), name
    grant = {"CC-Time": 60, "CC-Total-Octets": 1000}
    assert lab.login()["event"] == "authenticated"


def test_work_is_not_done_again_after_a_commit_whose_outcome_is_unknown(lab, nodes):
    url, _ = postgres(lab)
    port, state = int(url.split(":")[-1].split("/")[0]), []

    def judge(data):
        if state == ["armed"] and b"001010000000001" in data:
            state.append("seen")
        elif state[-1:] == ["seen"] and b"COMMIT" in data:
            state.append("cut")
            return Wire.CUT

    def sqn():
        return int(lab.run("psql", url, "-Atc", "SELECT sqn FROM subscribers"))

    lab.append("aaa.toml", f'[store]\nurl = "{url.replace(str(port), "5440")}"')
    with Wire(5440, port, judge):
        aaa, _ = lab.serve("aaa"), lab.serve("nas").wait('"peer-up"')
        lab.login("-f", "pac-aka.toml")
        aaa.wait('"deregistered"')
        step = sqn()
        state.append("armed")
        lab.login("-f", "pac-aka.toml", status=1)
        assert "may have been stored or not" in aaa.wait('"store-recovered"').events("store-failed")[0]["message"]
    assert sqn() // 32 == step // 32 + 1
