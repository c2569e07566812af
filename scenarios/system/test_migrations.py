"""Stores that an earlier release wrote. stores/README.md says what is in them."""

import csv
import gzip
import io
import sqlite3
from pathlib import Path

import pytest
from dialogue import Party
from ways import serve_front

from lab import rows
from peers import RADIUS_SECRET

STORES = Path(__file__).parent / "stores"


@pytest.fixture
def version_3(lab, store):
    if store.startswith("sqlite"):
        (lab.folder / "aaa.db").write_bytes(gzip.decompress((STORES / "3.sqlite.gz").read_bytes()))
    else:
        lab.run("psql", store, "-q", "-v", "ON_ERROR_STOP=1", "-f", STORES / "3.postgres.sql")


def test_all_that_version_3_holds_is_still_there(lab, version_3):
    [card] = csv.DictReader(io.StringIO(lab.run("aaa", "subscriber", "export")))
    assert (card["imsi"], card["k"], card["msisdn"], card["iccid"]) == ("001010000000009", "11" * 16, "15550100", "")
    assert int(card["sqn"]) > 0
    lab.run("aaa", "subscriber", "change", card["imsi"], "--iccid=8988211000000000071")
    [card] = rows(lab.run("aaa", "subscriber", "list", "--json"))
    assert (card["iccid"], card["aaa_state"]) == ("8988211000000000071", "registered")
    assert [user["name"] for user in rows(lab.run("aaa", "user", "list", "--json"))] == ["dinah@example.net"]
    assert [account["time"] for account in rows(lab.run("aaa", "account", "list", "--json"))] == [20, 20]
    assert len(rows(lab.run("aaa", "records", "--json", "--user=dinah@example.net"))) == 2
    for flag, count in (("--nas=edge.example.org", 2), ("--station=127.0.0.1", 2), ("--station=127.0.0.2", 0)):
        assert len(rows(lab.run("aaa", "records", "--json", "--user=dinah@example.net", flag))) == count
    lab.serve("aaa"), lab.serve("nas").wait('"peer-up"')
    assert lab.login("-U", "dinah@example.net", "-P", "cheshire")["event"] == "authenticated"


def test_a_card_of_version_3_keeps_its_apn_until_it_is_given_a_profile(lab, version_3):
    lab.append("aaa.toml", '[[profile]]\nname = "default"\napn = [{ name = "ims" }]')

    def apn():
        return rows(lab.run("aaa", "subscriber", "list", "001010000000009", "--json"))[0]["apn"]

    assert apn() == ["internet"]
    lab.run("aaa", "subscriber", "change", "001010000000009", "--profile=default", "--static-address=10.45.0.9")
    assert apn() == ["ims"]
    for flag, count in (("--apn=ims", 1), ("--apn=internet", 0), ("--barred", 0), ("--aaa-state=registered", 1)):
        assert len(rows(lab.run("aaa", "subscriber", "list", "--json", flag))) == count


def test_a_top_up_reaches_the_sessions_that_version_3_holds(lab, nodes, version_3):
    lab.append("aaa.toml", "[credit]")
    lab.serve("aaa")
    client = Party(nodes, 4, "tester.example.org")
    for account, sub_session in (("whole", None), ("part", 7)):
        lab.run("aaa", "account", "top-up", f"{account}@example.net", "--time=1h")
        _, request = client.heard()
        assert (request["Session-Id"], request.get("CC-Sub-Session-Id")) == (f"tester;{account}", sub_session)


def test_the_records_in_a_spool_of_version_1_arrive_and_their_session_goes_on(lab):
    (lab.folder / "nas.spool").write_bytes(gzip.decompress((STORES / "1.spool.gz").read_bytes()))
    lab.append("aaa.toml", "[accounting]")
    aaa = lab.serve("aaa")
    serve_front(lab)
    stop = lab.write("stop", 'Acct-Status-Type = Stop, User-Name = "carol@example.net", Acct-Session-Id = "7"')
    aaa.wait('"recorded"', 2)
    lab.run("radclient", "-f", stop, "127.0.0.1:1813", "acct", RADIUS_SECRET)
    aaa.wait('"recorded"', 3)
    found = {(row["user"], row["type"]): row["session_id"] for row in rows(lab.run("aaa", "records", "--json"))}
    assert sorted(found) == [
        ("alice@example.net", "stop"),
        ("carol@example.net", "start"),
        ("carol@example.net", "stop"),
    ]
    assert found["carol@example.net", "start"] == found["carol@example.net", "stop"]


def test_a_backup_of_version_3_leaves_it_so_and_is_restored_as_the_present_one(lab, store, version_3):
    lab.run("aaa", "backup", "old.db")
    with sqlite3.connect(lab.folder / "old.db") as backup:
        assert backup.execute("SELECT version FROM panalab_version").fetchall() == [(3,)]
    records = lab.run("aaa", "records", "--json")
    lab.edit("aaa.toml", store, "sqlite:new.db")
    lab.run("aaa", "restore", "old.db")
    assert lab.run("aaa", "records", "--json") == records != ""
