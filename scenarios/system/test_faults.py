"""Random kills, stops and partitions under prepaid load, after which the books must balance.

FAULTS sets how many strike, and SEED which. For example: `FAULTS=100 SEED=7 make interop ARGS="-k books"`.
"""

import os
import random
import signal
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from itertools import count
from threading import Event

import pytest
from wire import Wire

from lab import Process, rows, until

FAULTS, SEED = int(os.environ.get("FAULTS", 8)), int(os.environ.get("SEED", 1))
SLICE, CLIENTS, USERS = 3, 6, 100 + 30 * FAULTS
KINDS = [*((how, name) for how in ("kill", "stop", "freeze") for name in ("aaa", "nas")), ("cut", ""), ("stall", "")]


def strike(lab, servers, wire, deaths, chance, how, name):
    outage = chance.uniform(0.2, 2)
    if how in ("cut", "stall"):
        getattr(wire, how)()
        time.sleep(outage)
        wire.mend()
    elif how == "freeze":
        servers[name].child.send_signal(signal.SIGSTOP)
        time.sleep(outage)
        servers[name].child.send_signal(signal.SIGCONT)
    else:
        servers[name].stop(signal.SIGKILL if how == "kill" else signal.SIGTERM)
        deaths[servers[name]] = time.time()
        time.sleep(outage)
        servers[name] = lab.serve(name)
    lab.await_status("nas", open_peers=1)


def moments(processes, event):
    rows = (row for process in processes for row in process.events(event))
    return {row["user"]: datetime.fromisoformat(row["time"]).timestamp() for row in rows}


def time_of_access(lab, deaths, recorded):
    """By the NAS's log: from each user's grant to the session's end, or to the death of the NAS.

    A client may quit between the grant and its own confirmation. The NAS has then made a start record and logged
    nothing, so the time of the server's accept stands in."""
    nases, servers = (
        [one for one in lab.processes if one.path.name.endswith(f"-{name}.log")] for name in ("nas", "aaa")
    )
    began = {user: time for user, time in moments(servers, "accepted").items() if user in recorded}
    began, ended = began | moments(nases, "established"), moments(nases, "ended")

    def death_after(time):
        return min(deaths[nas] for nas in nases if deaths.get(nas, 0) > time)

    return {user: (ended.get(user) or death_after(time)) - time for user, time in began.items()}


@pytest.mark.parametrize("asker", ["nas", "aaa"])
def test_the_books_balance_after_random_faults(lab, asker):
    lab.append("aaa.toml", f'[accounting]\n[credit]\ntime_slice = "{SLICE}s"\n[cluster]')
    lab.append(f"{asker}.toml", '[prepaid]\non_failure = "continue"')
    lab.edit("nas.toml", ":3868", ":3870")
    lab.edit("nas.toml", "[diameter]\n", '[diameter]\nreconnect = "200ms"\n')
    lab.write("all.csv", "name\n" + "".join(f"u{n}@example.net\n" for n in range(USERS)))
    lab.run("aaa", "user", "import", "all.csv", "--password=wonderland")
    lab.run("aaa", "account", "import", "all.csv", "--time=1h")
    chance, is_done, numbers, deaths = random.Random(SEED), Event(), count(), {}

    def use_sessions(own):
        """Each session has a user and an account of its own."""
        while not is_done.is_set() and (number := next(numbers)) < USERS:
            client = Process(lab.words("pac", ("-U", f"u{number}@example.net")), lab.folder / f"u{number}.log")
            is_done.wait(own.uniform(0.3, 8))
            client.stop()

    with Wire(3870, 3868) as wire, ThreadPoolExecutor(CLIENTS) as pool:
        servers = {"aaa": lab.serve("aaa"), "nas": lab.serve("nas").wait('"peer-up"')}
        clients = [pool.submit(use_sessions, random.Random(chance.random())) for _ in range(CLIENTS)]
        faults = [kind for _ in range(FAULTS) for kind in chance.sample(KINDS, len(KINDS))][:FAULTS]
        try:
            for fault in faults:
                time.sleep(chance.uniform(1, 2.5))
                strike(lab, servers, wire, deaths, chance, *fault)
        finally:
            is_done.set()
        [client.result() for client in clients]
        # A client whose logout was lost keeps its session until the NAS stops.
        servers["nas"].stop()
        servers["nas"] = lab.serve("nas").wait('"peer-up"')
        is_settled = count()

        def settled():
            states = [rows(lab.run(name, "status", "--json"))[0] for name in servers]
            is_idle = not any(state["unsent"] for state in states) and not lab.run("aaa", "sessions", "--json")
            # The count of what is unsent is up to a second old.
            time.sleep(0.6)
            return is_idle and next(is_settled) >= 3

        until("all to be settled", settled, 90)

    records = defaultdict(list)
    for row in rows(lab.run("aaa", "records", "--json")):
        records[row["user"]].append(row["type"])
    used = time_of_access(lab, deaths, records)
    debits = {row["name"]: row["used_time"] or 0 for row in rows(lab.run("aaa", "account", "list", "--json"))}
    errors = {user: debit - used.get(user, 0) for user, debit in debits.items()}
    print(f"{len(used)} sessions, {sum(used.values()):.0f} s used, {sum(debits.values())} s debited")
    print(f"an account is off by {min(errors.values()):.1f} s to {max(errors.values()):.1f} s")
    assert len(used) > FAULTS and set(used) <= set(records)
    assert {user: kinds for user, kinds in records.items() if sorted(kinds) != ["start", "stop"]} == {}
    assert {user: error for user, error in errors.items() if abs(error) > SLICE} == {}
