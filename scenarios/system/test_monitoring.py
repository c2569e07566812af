"""Traces, metrics and the Grafana dashboard, on running servers."""

import json
import re
import signal
from urllib.request import urlopen

import pytest
from dialogue import DER, Party
from oracles import logged_key
from prometheus_client.openmetrics.parser import text_string_to_metric_families
from ways import PASSWORD, Way, add_front, eapol_test, pap, reply_to, serve_aaa

from lab import ROOT, rows

DINAH = '[[user]]\nname = "dinah@example.net"\nmethods = ["pap"]\npassword = "cheshire"'


def trace(lab, program, who):
    return lab.start(program, "trace", who, "--json").wait("tracing")


def labels(tracer, count):
    tracer.wait('"label"', count)
    assert tracer.stop(signal.SIGINT) == 0
    return [row["label"] for row in rows(tracer.log())]


def samples(port):
    with urlopen(f"http://127.0.0.1:{port}/metrics") as page:
        return [sample for family in text_string_to_metric_families(page.read().decode()) for sample in family.samples]


def total(found, name, **wanted):
    return sum(sample.value for sample in found if sample.name == name and wanted.items() <= sample.labels.items())


def test_a_trace_has_all_messages_of_its_subject_and_neither_keys_nor_other_users(lab):
    lab.serve("aaa", "--keylog", "keys")
    lab.serve("nas", "--keylog", "nas-keys").wait('"peer-up"')
    card, alice, at_nas = (
        trace(lab, *words) for words in [("aaa", "001010000000001"), ("aaa", "ALICE"), ("nas", "alice")]
    )
    lab.login("-f", "pac-tls.toml")
    lab.login()
    lab.login("-f", "pac-aka.toml")
    assert labels(alice, 6) == ["DER", "DEA 1001", "DER", "DEA 2001", "STR", "STA 2001"]
    assert {"PAN", "DEA 2001", "PAR C", "PTR"} <= set(labels(at_nas, 12))
    assert labels(card, 10)[-3:] == ["DEA 2001", "STR", "STA 2001"]
    assert "EAP-Master-Session-Key" in card.log() and "AT_RAND" in card.log()
    keys = re.findall(r"# MSK .* (\w+)", (lab.folder / "keys").read_text())
    assert keys[-1][:16] not in card.log() and "bob@" not in card.log() + alice.log() + at_nas.log()


def test_a_station_is_traced_over_radius_in_any_spelling_and_without_its_password(lab):
    lab.write(
        "acme.dict", "VENDOR Acme 32473\nBEGIN-VENDOR Acme\nATTRIBUTE Acme-Key 1 string secret\nEND-VENDOR Acme\n"
    )
    lab.append("aaa.toml", f'{DINAH}\nreply.Acme-Key = "cheshire cat"')
    add_front(lab, 'dictionaries = ["acme.dict"]')
    serve_aaa(lab)
    station = trace(lab, "aaa", "0200.0000.00aa")
    for address in ("02-00-00-00-00-BB", "02-00-00-00-00-AA", "02-00-00-00-00-BB"):
        reply_to(lab, pap("dinah@example.net", "cheshire", f'Calling-Station-Id = "{address}"'))
    Way("ttls", "1.3", "pap").write_supplicant(lab)
    rounds = eapol_test(lab, "-M", "02:00:00:00:00:aa").count("Sending RADIUS message")
    found = labels(station, 2 + 2 * rounds)
    assert found[:2] == ["Access-Request", "Access-Accept"] == found[-2:] and len(found) == 2 + 2 * rounds
    assert not any(secret in station.log() for secret in ("cheshire", PASSWORD, logged_key(lab, "MSK")[:16], "00-BB"))


@pytest.fixture
def measured(lab):
    lab.append("aaa.toml", f"{DINAH}\n[metrics]")
    lab.append("nas.toml", '[metrics]\nlisten = "127.0.0.1:9717"')
    add_front(lab)
    lab.serve("aaa")
    lab.serve("nas").wait('"peer-up"')
    lab.login(), lab.login("-P", "wrong", status=1)
    reply_to(lab, pap("dinah@example.net", "cheshire"))


def test_answers_are_counted_by_peer_command_and_result_and_timed(measured):
    aaa, nas = samples(9716), samples(9717)
    for found, role, peer in ((aaa, "server", "nas.example.org"), (nas, "client", "aaa.example.net")):
        of_logins = {"role": role, "peer": peer, "command": "DER"}
        counts = [total(found, "panalab_answers_total", **of_logins, result=code) for code in ("1001", "2001", "4001")]
        assert counts == [2, 1, 1]
        assert total(found, "panalab_answer_seconds_bucket", role=role, command="DER", le="+Inf") == 4
        assert total(found, "panalab_answer_seconds_sum", role=role, command="DER") > 0
    assert total(aaa, "panalab_answers_total", peer="127.0.0.1", command="Access-Request", result="Access-Accept") == 1


def test_a_peer_cannot_make_labels_without_bound(lab, measured, nodes):
    party = Party(nodes, 5)
    for command in range(9000, 9080):
        party.ask(command, {})
    party.ask(DER, {})
    commands = {sample.labels.get("command") for sample in samples(9716)}
    assert "other" in commands and len(commands) <= 52


def test_the_dashboard_names_only_metrics_and_labels_that_exist(measured):
    known = {}
    for sample in samples(9716) + samples(9717):
        known.setdefault(sample.name, {"instance"}).update(sample.labels)
    dashboard = json.loads((ROOT / "docs/recipes/grafana/dashboard.json").read_text())
    targets = [target for panel in dashboard["panels"] for target in panel["targets"]]
    assert len(targets) > 8
    for target in targets:
        [metric] = re.findall(r"panalab_\w+", target["expr"])
        grouped = re.findall(r"\w+", " ".join(re.findall(r"by \((.*?)\)", target["expr"])))
        used = grouped + re.findall(r"(\w+)=~?\"", target["expr"]) + re.findall(r"{{(\w+)}}", target["legendFormat"])
        assert set(used) <= known[metric], target
