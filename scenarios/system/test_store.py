"""The same commands and scenarios on SQLite and on PostgreSQL."""

import csv
import os
import signal
import sqlite3
import subprocess
from pathlib import Path

import pytest
from cards import IMSI, OPC, K

from lab import ROOT, rows
from peers import postgres


def listed(lab):
    return rows(lab.run("aaa", "subscriber", "list", "--json"))


def refusal(lab, *words):
    done = subprocess.run([lab.find("aaa"), *words], cwd=lab.folder, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2, done.stderr
    return done.stderr


def sql(lab, store, text):
    if store.startswith("sqlite"):
        with sqlite3.connect(lab.folder / "aaa.db") as database:
            database.execute(text)
        database.close()
    else:
        lab.run("psql", store, "-c", text)


def test_the_scenarios_that_use_a_store_pass_on_postgres(lab):
    url, _ = postgres(lab)
    paths = [
        ROOT / "scenarios" / name
        for name in ("3gpp", "accounting", "cluster", "credit", "roaming", "session/stored-users.toml")
    ]
    assert " 0 failed" in lab.run("panalab", "run", "--postgres", url, *paths, seconds=600)
    assert "panalab_" not in lab.run("psql", url, "-c", "\\dn")


def test_a_vendors_file_is_imported_and_comes_back_from_an_export(lab, store):
    text = f'Batch 7\r\nICCID;IMSI;Ki;OPC;MSISDN\r\n8901;="001020000000007";{K.upper()};{OPC};+49 170 1\r\n'
    (lab.folder / "cards.csv").write_text(text, "utf-16", newline="")
    assert rows(lab.run("aaa", "subscriber", "import", "cards.csv", "--apn=ims", "--json"))[0]["added"] == 1
    [before] = listed(lab)
    assert (before["imsi"], before["msisdn"], before["apn"]) == ("001020000000007", "491701", ["ims"])
    assert K not in str(before) and "--replace" in refusal(lab, "subscriber", "import", "cards.csv")
    lab.run("aaa", "subscriber", "export", "out.csv")
    lab.run("aaa", "subscriber", "remove", before["imsi"])
    assert listed(lab) == [] and (lab.folder / "out.csv").stat().st_mode & 0o777 == 0o600
    lab.run("aaa", "subscriber", "import", "out.csv")
    assert listed(lab) == [before]


def test_an_import_names_each_bad_row_and_adds_nothing(lab, store):
    imsis = ["001020000000001", "1.01E+12", "001020000000001", "1010000000003", "001020000000005"]
    lab.write("cards.csv", "imsi,k,opc\n" + "\n".join(f"{imsi},{K},{OPC}" for imsi in imsis)[:-1])
    text = refusal(lab, "subscriber", "import", "cards.csv")
    for words in ("line 3: a spreadsheet", "1.01E+12", "also on line 2", "line 5: the IMSI has lost", "line 6: `opc`"):
        assert words in text
    lab.run("aaa", "subscriber", "add", "001020000000900", "--k", K, "--op", OPC)
    lab.write("cards.csv", "imsi,k,opc\n" + "".join(f"0010200000{n:05},{K},{OPC}\n" for n in range(1000)))
    assert "line 902" in refusal(lab, "subscriber", "import", "cards.csv") and len(listed(lab)) == 1


def test_text_stays_text_in_the_store_and_in_an_export(lab, store):
    name, password = "=cmd|'/c calc'!A1\"; DROP TABLE users;--@example.net", "+1,$2"
    lab.run("aaa", "user", "add", name, "--password", password, "--filter=@SUM(A1)")
    text = lab.run("aaa", "user", "export")
    assert not any(cell.startswith(("=", "+", "@")) for row in csv.reader(text.splitlines()) for cell in row)
    lab.run("aaa", "user", "remove", name)
    lab.run("aaa", "user", "import", lab.write("users.csv", text))
    lab.serve("aaa")
    lab.serve("nas").wait('"peer-up"')
    assert lab.login("-U", name, "-P", password)["event"] == "authenticated"


def test_a_newer_store_is_refused_untouched(lab, store):
    lab.run("aaa", "user", "add", "dinah@example.net", "--password=cat")
    sql(lab, store, "UPDATE panalab_version SET version = 99")
    before = [path.read_bytes() for path in lab.folder.glob("aaa.db")]
    assert "a newer panalab" in refusal(lab) and "a newer panalab" in refusal(lab, "user", "list")
    assert [path.read_bytes() for path in lab.folder.glob("aaa.db")] == before


def test_the_file_is_its_owners_alone(lab):
    lab.serve("aaa")
    assert [path.stat().st_mode & 0o777 for path in lab.folder.glob("aaa.db*")] == [0o600] * 3


@pytest.mark.parametrize("name", ["sqlite", "postgres"])
def test_other_logins_go_on_while_the_store_is_away_and_it_is_used_again_once_back(lab, name):
    url, server = postgres(lab) if name == "postgres" else ("sqlite:aaa.db", None)
    lab.append("aaa.toml", f'[store]\nurl = "{url}"')
    aaa = lab.serve("aaa")
    lab.serve("nas").wait('"peer-up"')
    if server:
        server.stop(signal.SIGQUIT)
    else:
        lock = sqlite3.connect(lab.folder / "aaa.db")
        lock.execute("BEGIN IMMEDIATE")
    assert lab.login()["event"] == "authenticated"
    assert lab.login("-f", "pac-aka.toml", status=1)["event"] == "rejected"
    aaa.wait('"store-failed"')
    postgres(lab) if server else lock.close()
    aaa.wait('"store-recovered"')
    assert lab.login("-f", "pac-aka.toml")["identity"].startswith(f"0{IMSI}")


def test_a_short_row_changes_only_the_cells_that_it_has_and_op_must_agree_with_opc(lab, store):
    lab.run("aaa", "subscriber", "add", IMSI, "--k", K, "--opc", OPC, "--barred")
    lab.run("aaa", "subscriber", "import", "--replace", lab.write("cards.csv", f"imsi,msisdn,barred\n{IMSI},555\n"))
    assert [(row["msisdn"], row["barred"]) for row in listed(lab)] == [("555", True)]
    assert "do not make that OPc" in refusal(lab, "subscriber", "change", IMSI, "--opc", OPC, "--op", OPC)


def test_secrets_on_standard_input_come_in_the_order_of_their_flags(lab):
    words = [lab.find("aaa"), "subscriber", "add", IMSI, "--opc", "-", "--k", "-"]
    subprocess.run(words, cwd=lab.folder, input=f"{OPC}\n{K}\n", text=True, check=True, timeout=60)
    assert f'"{K}","{OPC}"' in lab.run("aaa", "subscriber", "export")


def test_a_frozen_postgres_gives_refusals_and_is_used_again_once_thawed(lab):
    url, server = postgres(lab)
    lab.append("aaa.toml", f'[store]\nurl = "{url}"')
    aaa = lab.serve("aaa")
    lab.serve("nas").wait('"peer-up"')
    parent = server.child.pid
    family = [parent, *map(int, Path(f"/proc/{parent}/task/{parent}/children").read_text().split())]
    try:
        for member in family:
            os.kill(member, signal.SIGSTOP)
        assert lab.login("-f", "pac-aka.toml", status=1)["event"] == "rejected"
        aaa.wait('"store-failed"')
        assert lab.login()["event"] == "authenticated"
    finally:
        for member in family:
            os.kill(member, signal.SIGCONT)
    aaa.wait('"store-recovered"')
    assert lab.login("-f", "pac-aka.toml")["event"] == "authenticated"


def test_a_row_that_someone_has_locked_in_postgres_stops_only_its_own_card(lab):
    url = postgres(lab)[0]
    lab.append("aaa.toml", f'[store]\nurl = "{url}"')
    lab.run("aaa", "subscriber", "add", "001010000000002", "--k", K, "--opc", OPC)
    lab.edit("pac-aka.toml", IMSI, "001010000000002", to="other.toml")
    lab.serve("aaa")
    lab.serve("nas").wait('"peer-up"')
    acts = ["BEGIN", f"SELECT 1 FROM subscribers WHERE imsi = '{IMSI}' FOR UPDATE", "SELECT pg_sleep(30)"]
    lab.start("stdbuf", "-oL", "psql", url, *(f"--command={act}" for act in acts)).wait("(1 row)")
    locked = lab.start("pac", "--once", "--json", "-f", "pac-aka.toml")
    while locked.child.poll() is None:
        assert lab.login("-f", "other.toml")["event"] == "authenticated"
    assert len(locked.events("rejected")) == 1
