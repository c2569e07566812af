"""The report as its readers get it: the page in Chromium, and the files in outside parsers."""

import json
import re
import struct
import tomllib
import xml.etree.ElementTree as xml

import jsonschema
import pytest
from browser import Page

from lab import ROOT
from ledger import message

NASTY = "<img src=x onerror=document.title='hit'></pre>&amp;\"@example.net"


@pytest.fixture
def report(lab):
    """Three cases that pass, and one that fails with markup in its identity and its title."""
    lab.edit("scenarios/md5.toml", 'identity = "alice@example.net"', f"identity = {json.dumps(NASTY)}")
    lab.edit("scenarios/md5.toml", '"EAP-MD5 through a pass-through NAS"', json.dumps(NASTY))
    lab.run("panalab", "run", "scenarios", "--report", "report", status=1)
    return lab.folder / "report"


def test_a_click_on_an_arrow_opens_its_fields_through_all_layers(lab, report):
    page = Page(lab, report / "index.html")
    inside = ["EAP-Payload", "ClientHello", "Destination-Realm", "RFC 4072 §3.1"]
    assert "3 passed" in page.text() and "1 failed" in page.text() and "wanted: success" in page.text()
    assert "Destination-Realm" not in page.text()
    page.click(".arrow", "DER EAP Response/PEAP ClientHello")
    assert all(words in page.evaluate("document.querySelector('[open] .fields').innerText") for words in inside)
    assert page.evaluate("document.querySelector('.arrow.lost mark').innerText") == "lost"


def test_text_from_the_wire_stays_text_and_the_page_loads_nothing(lab, report):
    page = Page(lab, report / "index.html")
    assert f"Response/Identity {NASTY}" in page.text()
    assert page.evaluate("[document.title, document.querySelectorAll('img, script, [src]').length]") == [
        "panalab report",
        0,
    ]
    assert page.evaluate("performance.getEntriesByType('resource').length") == 0


def test_the_junit_file_holds_each_case(report):
    cases = xml.parse(report / "junit.xml").findall(".//testcase")
    assert [case.get("classname") for case in cases if case.find("failure") is not None] == [NASTY]
    assert len(cases) == 4


def test_every_file_of_ours_fits_its_schema_and_a_misspelt_one_does_not(lab):
    files = {kind: lab.folder.glob(f"{kind}*.toml") for kind in ("aaa", "nas", "pac")}
    catalogue = [path for path in ROOT.glob("scenarios/*/*.toml") if path.parent.name != "runner"]
    catalogue += ROOT.glob("scenarios/suites/*/*.toml")
    files["scenario"] = [*lab.folder.glob("scenarios/*.toml"), *catalogue]
    for kind, paths in files.items():
        schema = json.loads(lab.run("panalab", "schema", kind))
        jsonschema.Draft7Validator.check_schema(schema)
        validator = jsonschema.Draft7Validator(schema)
        faults = {
            str(path): [e.message[:200] for e in validator.iter_errors(tomllib.loads(path.read_text()))]
            for path in paths
        }
        assert faults and {path: found for path, found in faults.items() if found} == {}
        assert not validator.is_valid({"diametre": {}})


SECRETIVE = """
title = "Secrets ${pw} \\uFFFF"
matrix.pw = ["matrix-word"]
files."users.csv" = "name;password\\ncsv@example.net;sheet-word"
nas.edge.radius.client = [{ address = "127.0.0.1", secret = "shared-word" }]
nas.edge.pana = {}
pac.alice = { identity = "alice@example.net", password = "${pw}" }
program.chatty.command = ["sh", "-c", "echo 9f 8e 7d 6c 5b 4a 39 28 17 06 f5 e4 d3 c2 b1 a0 then ${pw} sheet-word"]

[aaa.home]
user = [{ name = "alice@example.net", methods = ["md5"], password = "${pw}", psk = "sixteen byte key" }]
hss = {}

[[step]]
command = ["home", "subscriber", "add", "001010000000002", "--k=KKKK", "--op", "OOOO", "--sip-password", "sip word"]

[[step]]
command = ["home", "user", "import", "${dir}/users.csv"]

[[step]]
authenticate = "alice"

[[step]]
send = { to = "home", message = "AIR", avps = { E-UTRAN-Vector = { KASME = { hex = "VVVV" } } } }
expect.diameter = ["AIR", "AIA"]

[[step]]
command = ["home", "user", "add", "dinah@example.net", "--password=failing-word", "--vlan=99999"]
"""


@pytest.mark.parametrize("flags", [[], ["--secrets"]])
def test_a_report_holds_secrets_only_when_asked_and_lists_what_was_skipped(lab, flags):
    keys = {"KKKK": "a1" * 16, "OOOO": "b2" * 16, "VVVV": "c3" * 32}
    lab.write("secretive.toml", re.sub("KKKK|OOOO|VVVV", lambda found: keys[found[0]], SECRETIVE))
    skipped = ROOT / "scenarios/enforce/pana.toml"
    lab.run("panalab", "run", "secretive.toml", skipped, "--report", "report", *flags, status=1)
    report = lab.folder / "report"
    content = b"".join(bytes(path) + path.read_bytes() for path in report.rglob("*") if path.is_file())
    words = ["matrix-word", "sheet-word", "shared-word", "sixteen byte key", "sip word", "failing-word", "9f 8e 7d"]
    secrets = [*map(str.encode, [*words, *keys.values()]), bytes.fromhex(keys["VVVV"])]
    assert [secret for secret in secrets if secret in content] == (secrets if flags else [])
    assert tomllib.loads(next(report.rglob("home.toml.txt")).read_text())["user"][0]["name"] == "alice@example.net"
    cases = xml.parse(report / "junit.xml").findall(".//testcase")
    assert [[child.tag for child in case] for case in cases] == [["failure"], ["skipped"]]
    assert all(words in (report / "index.html").read_text() for words in ("1 skipped", "enforce/pana.toml"))


@pytest.mark.parametrize("dictionary", [[], ["--dictionary", "/usr/share/wireshark/diameter/dictionary.xml"]])
def test_decode_shows_the_keys_of_other_applications_only_when_asked(lab, dictionary):
    def tgpp(code, data, vendor=10415):
        return struct.pack(">III", code, 0xC0 << 24 | 12 + len(data), vendor) + data

    keys = [bytes([0xD0 + number]) * 16 for number in range(5)]
    vectors = tgpp(1414, tgpp(1448, keys[0]) + tgpp(1450, keys[1])) + tgpp(
        1416, tgpp(1453, keys[2]) + tgpp(1454, keys[3])
    )
    answer = message((318, 16777251), 0x40, tgpp(1413, vectors) + tgpp(511, keys[4], 13019) * bool(dictionary))
    lab.run("text2pcap", "-T", "3868,3868", lab.write("aia.txt", f"000000 {answer.hex(' ')}\n"), "aia.pcap")
    for flags in ([], ["--secrets"]):
        text = lab.run("panalab", "decode", "-v", "aia.pcap", *dictionary, *flags)
        assert "KASME" in text and {key.hex() in text for key in keys[: 4 + bool(dictionary)]} == {bool(flags)}
