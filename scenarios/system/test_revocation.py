"""Access ends when a user or a card is barred or removed, or its time is up, whatever the NAS answers."""

import pytest
from cards import IMSI
from dialogue import ASR, RAR, STA, STR, SWM, Party
from gateway import log_in_at_gateway

from lab import rows, until

ALICE = "alice@example.net"
BEHAVIOURS = {"accepts": {"Result-Code": 2001}, "refuses": {"Result-Code": 5012}, "ignores": None}


def has_no_session(lab):
    return not rows(lab.run("aaa", "sessions", "--json"))


@pytest.mark.parametrize("behaviour", BEHAVIOURS)
def test_a_gateway_that_does_not_ask_again_for_a_barred_card_gets_an_asr(lab, nodes, behaviour):
    lab.edit("aaa.toml", "[diameter]\n", '[diameter]\nrequest_timeout = "500ms"\n')
    aaa = lab.serve("aaa")
    gateway = Party(nodes, SWM, answer=lambda _: BEHAVIOURS[behaviour])
    assert log_in_at_gateway(lab, gateway, "aka", {}).result == 2001
    lab.run("aaa", "subscriber", "change", IMSI, "--barred")
    assert gateway.heard()[0] == RAR
    until("an ASR", lambda: gateway.heard()[0] == ASR)
    until("the session to go", lambda: has_no_session(lab))
    assert aaa.wait('"deregistered"').events("cut-off")[0]["reason"] == "barred"


def test_a_refused_rar_ends_a_roaming_session_and_not_one_that_the_profile_allows(lab, nodes):
    aaa = lab.serve("aaa")
    gateway = Party(nodes, SWM, answer=lambda _: BEHAVIOURS["refuses"])
    assert log_in_at_gateway(lab, gateway, "aka", {}).result == 2001
    lab.run("aaa", "subscriber", "change", IMSI, "--msisdn=15550100")
    aaa.wait('"not-obeyed"')
    assert gateway.heard()[0] == RAR and gateway.ask(STR, {"Termination-Cause": 1}, "gateway;1").result == 2001
    assert log_in_at_gateway(lab, gateway, "aka", {"Visited-Network-Identifier": "far.example"}).result == 2001
    lab.run("aaa", "subscriber", "change", IMSI, "--roaming=false")
    assert [gateway.heard()[0] for _ in range(2)] == [RAR, ASR]


@pytest.mark.parametrize("application", [STA, SWM])
@pytest.mark.parametrize("tables", ["", "[cluster]"])
def test_a_gateway_is_told_when_a_session_runs_out(lab, nodes, application, tables):
    lab.append("aaa.toml", f'[session]\nauthorization_lifetime = "2s"\ngrace_period = "1s"\n{tables}')
    lab.serve("aaa")
    gateway = Party(nodes, application)
    assert log_in_at_gateway(lab, gateway, "aka", {})["Session-Timeout"] == 2
    command, request = gateway.heard()
    assert (command, request["Session-Id"]) == (ASR, "gateway;1")


@pytest.mark.parametrize(
    "change", ["bar in the file", "remove from the file", "bar in the store", "remove from the store"]
)
def test_a_user_who_is_barred_or_removed_loses_access_and_others_do_not(lab, change):
    lab.run("aaa", "user", "add", "dinah@example.net", "--password=wonderland")
    aaa = lab.serve("aaa")
    lab.serve("nas").wait('"peer-up"')
    clients = {
        name: lab.serve("pac", "-U", f"{name}@example.net").wait('"authenticated"') for name in ("alice", "dinah")
    }
    if change.endswith("file"):
        lab.edit("aaa.toml", f'"{ALICE}"', f'"{ALICE}"\nbarred = true' if "bar" in change else '"other@example.net"')
        lab.run("aaa", "reload")
    else:
        verb, *flags = ["change", "--barred"] if "bar" in change else ["remove"]
        lab.run("aaa", "user", verb, "dinah@example.net", *flags)
    gone, kept = ("alice", "dinah") if change.endswith("file") else ("dinah", "alice")
    assert clients[gone].child.wait(20) == 1
    aaa.wait('"released"')
    assert [row["user"] for row in rows(lab.run("aaa", "sessions", "--json"))] == [f"{kept}@example.net"]


def test_authentication_alone_refuses_a_barred_user_and_ends_the_session(lab, nodes):
    lab.serve("aaa")
    nas, alone = Party(nodes, 5), {"Auth-Request-Type": 1}
    assert [nas.log_in(ALICE, "wonderland", "1", avps)[0].result for avps in ({}, alone)] == [2001, 2001]
    lab.edit("aaa.toml", f'"{ALICE}"', f'"{ALICE}"\nbarred = true')
    lab.run("aaa", "reload")
    assert nas.log_in(ALICE, "wonderland", "1", alone)[0].result == 5003 and has_no_session(lab)
