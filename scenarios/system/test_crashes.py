"""Servers are killed under load, and nothing that they have confirmed is lost or doubled."""

import random
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from threading import Event

import ledger
from lab import rows, until
from peers import postgres, write_cluster

ACCOUNTS, BALANCE = [f"user{n}@example.net" for n in range(5)], 10**12


def test_a_hundred_kills_lose_and_double_nothing(lab, store):
    """Two nodes share the store. Python sends records and credit requests, and pac logs in through a prepaid NAS."""
    write_cluster(lab, "[accounting]\n[credit]")
    lab.append("nas.toml", "[prepaid]")
    lab.edit("nas.toml", "[diameter]\n", '[diameter]\nreconnect = "100ms"\n')
    for user in ACCOUNTS:
        lab.run("aaa", "account", "add", user, "--volume", BALANCE)
    lab.run("aaa", "account", "add", "alice@example.net", "--time=10years")
    [start] = rows(lab.run("aaa", "account", "list", "alice", "--json"))
    files = ["aaa.toml", "two.toml"]
    servers = [lab.serve("aaa", "-f", file) for file in files]
    nas = lab.serve("nas").wait('"peer-up"', 2)
    is_done, records, debits, confirmed = Event(), [], Counter(), []

    def requests():
        for n in count():
            user = ACCOUNTS[n % len(ACCOUNTS)]
            if is_done.is_set():
                return
            for number in range(3):
                records.append((f"{ledger.HOST};{n}", number))
                debits[user] += number * (n % 97)
                yield ledger.record(str(n), user, 2 + number, number)
                yield ledger.credit(f"c{n}", user, 1 + number, number, number * (n % 97))

    load = lab.start("pac", "load", "--json", "-r", 40, "-d", "10m", "--max-failures=100%")
    with ThreadPoolExecutor() as pool:
        sending = pool.submit(ledger.deliver, requests(), [3868, 3869], 32, confirmed.append)
        try:
            for turn in range(100):
                seen = len(confirmed)
                until("more answers", lambda seen=seen: len(confirmed) > seen + 20 or sending.done())
                time.sleep(random.random() / 20)
                servers[turn % 2].stop(signal.SIGKILL)
                servers[turn % 2] = lab.serve("aaa", "-f", files[turn % 2])
                nas.wait('"peer-up"', turn + 3)
        finally:
            is_done.set()
        assert sending.result() > 500
    load.stop(signal.SIGINT)
    until("the spool to be empty", lambda: rows(lab.run("nas", "status", "--json"))[0]["unsent"] == 0)
    stored = rows(lab.run("aaa", "records", "--json"))
    ours = [(row["session_id"], row["number"]) for row in stored if row["origin"] == ledger.HOST]
    assert sorted(ours) == sorted(records) and len(confirmed) == 2 * len(records)
    accounts = {row["name"]: row for row in rows(lab.run("aaa", "account", "list", "--json"))}
    assert {user: (BALANCE - accounts[user]["volume"], accounts[user]["used_volume"]) for user in ACCOUNTS} == {
        user: (debits[user], debits[user]) for user in ACCOUNTS
    }
    [summary], kinds = load.events("summary"), Counter(row["type"] for row in stored if row["origin"] != ledger.HOST)
    assert kinds["start"] == kinds["stop"] >= summary["succeeded"] > 0.9 * summary["count"]
    alice = accounts["alice@example.net"]
    assert alice["time"] + (alice["used_time"] or 0) == start["time"]


def test_an_outage_of_postgres_gives_clean_refusals_and_needs_no_restart(lab):
    url, database = postgres(lab)
    write_cluster(lab, f'[accounting]\n[store]\nurl = "{url}"')
    servers = [lab.serve("aaa", "-f", file) for file in ("aaa.toml", "two.toml")]
    nas = lab.serve("nas").wait('"peer-up"', 2)
    pac = lab.serve("pac").wait('"authenticated"')
    servers[0].wait('"recorded"')
    database.stop(signal.SIGQUIT)
    assert lab.login(status=1)["event"] == "rejected" and "3004" in nas.events("rejected")[0]["message"]
    pac.stop()
    assert "4002" in nas.wait('"postponed"').events("postponed")[0]["message"]
    postgres(lab)
    until("the stop record", lambda: '"stop"' in lab.run("aaa", "records", "--json"))
    until("the session to go", lambda: not lab.run("aaa", "sessions", "--json"))
    assert lab.login()["event"] == "authenticated"
