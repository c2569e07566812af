"""`aaa backup` of a server under load, and `aaa restore`."""

import signal
import sqlite3

import pytest

from lab import rows
from peers import postgres

LISTS = (["subscriber", "export"], ["user", "export"], ["account", "list", "--json"], ["records", "--json"])


def read(file, query):
    with sqlite3.connect(f"file:{file}?immutable=1", uri=True) as database:
        return database.execute(query).fetchone()[0]


@pytest.mark.parametrize("target", ["sqlite", "postgres"])
def test_a_backup_holds_all_that_was_confirmed_and_can_be_served_from(lab, store, target):
    lab.append("aaa.toml", "[accounting]")
    lab.write("users.csv", "name,password\n" + "".join(f"u{n}@example.net,pä'{n}\n" for n in range(1200)))
    lab.run("aaa", "user", "import", "users.csv")
    lab.run("aaa", "account", "add", "alice@example.net", "--time=1h")
    aaa, nas = lab.serve("aaa"), lab.serve("nas").wait('"peer-up"')
    load = lab.start("pac", "load", "-f", "pac-aka.toml", "-c", 1, "-d", "1m")
    confirmed = len(aaa.wait('"recorded"', 40).events("recorded"))
    lab.run("aaa", "backup", "busy.db")
    busy = lab.folder / "busy.db"
    assert read(busy, "PRAGMA integrity_check") == "ok" and read(busy, "SELECT count(*) FROM records") >= confirmed
    assert read(busy, "SELECT sqn FROM subscribers") >= 32 and busy.stat().st_mode & 0o077 == 0
    load.stop(signal.SIGINT), nas.stop()
    lab.run("aaa", "backup", "last.db")
    before = [lab.run("aaa", *words) for words in LISTS]
    lab.start("aaa", "restore", "last.db").wait("stop it first")
    aaa.stop()
    lab.run("aaa", "restore", "busy.db", status=2)
    assert [lab.run("aaa", *words) for words in LISTS] == before
    url = "sqlite:new.db"
    if target == "postgres":
        server = store if store.startswith("postgres") else postgres(lab)[0]
        lab.run("psql", server, "-c", "CREATE DATABASE new")
        url = server.removesuffix("postgres") + "new"
    lab.edit("aaa.toml", store, url)
    lab.run("aaa", "restore", "last.db")
    assert [lab.run("aaa", *words) for words in LISTS] == before
    aaa = lab.serve("aaa")
    lab.serve("nas").wait('"peer-up"')
    assert lab.login("-U", "u1199@example.net", "-P", "pä'1199")["event"] == "authenticated"
    aaa.wait("recorded the stop of u1199")
    assert len(rows(lab.run("aaa", "records", "--json", "--user=u1199@example.net"))) == 2
    assert sorted(path.name for path in lab.folder.glob("*busy*")) == ["busy.db"]


def test_a_backup_replaces_no_file_and_a_restore_takes_only_a_backup(lab):
    assert lab.start("aaa", "backup", "none.db").wait("nothing to copy").child.wait(10) == 2
    lab.run("aaa", "user", "add", "dinah@example.net", "--password=x")
    for name in ("aaa.db", "aaa.toml"):
        assert lab.start("aaa", "backup", name).wait("is there already").child.wait(10) == 2
    (lab.folder / "aaa.db").rename(lab.folder / "moved.db")
    for name in ("aaa.toml", "missing.db"):
        assert lab.start("aaa", "restore", name).wait(f"cannot read {name}").child.wait(10) == 2
    assert sorted(path.name for path in lab.folder.iterdir() if ".db" in path.name or "backup" in path.name) == [
        "moved.db"
    ]
