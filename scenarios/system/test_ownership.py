"""A peer may touch only its own sessions, records, credit and answers, and only the users of its realms."""

import pytest
from cards import IMSI, REALM, Phone
from dialogue import ACR, CCR, DER, MAR, STR, SWX, TGPP, Party, eap_response
from ways import REJECTED, eapol_test, serve_front

from lab import rows
from peers import supplicant_file

ALICE, STAFF, OWNER, OTHER = "alice@example.net", "s@staff.test", "owner.example.org", "other.example.org"
RECORD = {"Accounting-Record-Type": 2, "Accounting-Record-Number": 0}
INITIAL = {"Service-Context-Id": "x", "CC-Request-Type": 1, "CC-Request-Number": 0, "Requested-Service-Unit": {}}


def limit(lab, *realms):
    lab.edit("aaa.toml", 'host = "*.example.org"', f'host = "*.example.org"\nrealms = {list(realms)}')


def add_staff(lab):
    lab.append("aaa.toml", f'[[user]]\nname = "{STAFF}"\nmethods = ["md5", "peap"]\npassword = "wonderland"')


def peap_as_staff(lab):
    lines = ["key_mgmt=IEEE8021X", "eap=PEAP", f'identity="{STAFF}"', 'anonymous_identity="anonymous@example.net"']
    lab.write("supplicant.conf", "\n".join(["network={", *lines, 'password="wonderland"', 'ca_cert="ca.pem"', "}", ""]))


@pytest.mark.parametrize(("realms", "code"), [(["example.net"], 5003), (["example.net", "staff.test"], 2001)])
@pytest.mark.parametrize("identity", [STAFF, "S@Staff.Test", "staff.test!s@example.net", "staff.test\\s"])
def test_realms_bind_the_user_of_a_login_whatever_the_request_says(lab, nodes, identity, realms, code):
    lab.append("aaa.toml", f'[[user]]\nname = "{STAFF}"\nmethods = ["md5"]\npassword = "wonderland"')
    lab.edit("aaa.toml", '["peap", "ttls", "psk"]', '["md5"]')
    lab.edit("aaa.toml", '["tls"]', '["md5"]\npassword = "x"')
    limit(lab, *realms)
    lab.serve("aaa")
    party = Party(nodes, 5)
    assert party.log_in(identity, "wonderland", "1", {"User-Name": ALICE})[0].result == code
    assert party.log_in(identity, "wrong", "2")[0].result == {5003: 5003, 2001: 4001}[code]
    assert party.log_in(ALICE, "wonderland", "3")[0].result == 2001


@pytest.mark.parametrize("limiter", ["server", "relay", "proxy", "nobody"])
def test_realms_bind_the_name_inside_a_tunnel(lab, limiter):
    add_staff(lab)
    if limiter == "server":
        limit(lab, "example.net")
    aaa = lab.serve("aaa")
    if limiter in ("relay", "proxy"):
        peers = '{ host = "aaa.example.net", connect = "127.0.0.1:3868" }, { host = "*", realms = ["example.net"] }'
        route = f'{{ realm = "example.net", action = "{limiter}", peers = ["aaa.example.net"] }}'
        node = 'host = "agent.example.org"\nrealm = "example.org"\nlisten = ["127.0.0.1:3869"]'
        lab.write("agent.toml", f"[diameter]\n{node}\npeer = [{peers}]\nroute = [{route}]")
        lab.serve("aaa", "-f", "agent.toml").wait('"peer-up"')
        lab.edit("nas.toml", "aaa.example.net", "agent.example.org")
        lab.edit("nas.toml", ":3868", ":3869")
    serve_front(lab)
    peap_as_staff(lab)
    assert ("MPPE keys OK: 1" in eapol_test(lab, status=0 if limiter == "nobody" else REJECTED)) == (
        limiter == "nobody"
    )
    if limiter in ("relay", "proxy"):
        assert aaa.wait('"released"').events("released")[0]["cause"] == "DIAMETER_SERVICE_NOT_PROVIDED"
    assert len(rows(lab.run("aaa", "sessions", "--json"))) == (limiter == "nobody")


def test_realms_bind_the_name_in_a_certificate(lab):
    lab.append("aaa.toml", '[[user]]\nname = "x@staff.test"\nmethods = ["tls"]')
    lab.append("nas.toml", '[[diameter.route]]\nrealm = "staff.test"\npeers = ["aaa.example.net"]')
    limit(lab, "staff.test")
    aaa = lab.serve("aaa")
    serve_front(lab)
    lab.edit(supplicant_file(lab, "TLS").name, "bob@example.net", "anonymous@staff.test")
    eapol_test(lab, status=REJECTED)
    assert "may not ask about bob@example.net" in aaa.wait('"rejected"').events("rejected")[0]["message"]


@pytest.mark.parametrize("network", ["mnc001", "mnc002"])
def test_realms_bind_a_card_by_its_imsi(lab, network):
    limit(lab, f"{network}.mcc001.3gppnetwork.org")
    lab.serve("aaa")
    serve_front(lab)
    phone = Phone(lab, "aka")
    lab.edit("supplicant.conf", REALM, REALM.replace("mnc001", network))
    assert ("MPPE keys OK: 1" in phone.log_in(), phone.uses) == ((True, 1) if network == "mnc001" else (False, 0))


def test_realms_bind_accounts_records_and_vectors(lab, nodes):
    lab.append("aaa.toml", '[accounting]\n[credit]\n[hss]\npeers = ["*"]')
    add_staff(lab)
    limit(lab, "staff.test")
    for name in (STAFF, ALICE, IMSI):
        lab.run("aaa", "account", "add", name, "--time=1h")
    lab.serve("aaa")
    credit, records, hss = (Party(nodes, kind, f"peer{kind}.example.org") for kind in (4, 3, SWX))
    there = {"Destination-Realm": "staff.test"}
    for name, code in ((STAFF, 2001), (ALICE, 5003), ("example.net\\alice", 5003), (IMSI, 5003)):
        named = {"Subscription-Id": {"Subscription-Id-Type": 3, "Subscription-Id-Data": name}}
        assert credit.ask(CCR, INITIAL | there | named).result == code, name
    for name, code in ((STAFF, 2001), (ALICE, 5003), ("example.net!alice@staff.test", 5003), (IMSI, 5003)):
        assert records.ask(ACR, RECORD | there | {"User-Name": name}).result == code, name
    asked = {"User-Name": IMSI, (607, TGPP): 1, (612, TGPP): {(608, TGPP): "EAP-AKA"}}
    assert hss.ask(MAR, there | asked).result == 5003


def test_only_the_sender_gets_a_cached_answer(lab, nodes):
    lab.append("aaa.toml", "[credit]")
    lab.run("aaa", "account", "add", ALICE, "--time=1h")
    lab.serve("aaa")
    owner, other = Party(nodes, 5, OWNER), Party(nodes, 5, OTHER)
    answer, last = owner.log_in(ALICE, "wonderland", f"{OWNER};1", end_to_end=7)
    other.origin = owner.origin
    copies = [party.ask(DER, last, f"{OWNER};1", 7).result for party in (other, owner)]
    assert [answer.result, *copies] == [2001, 5002, 2001]
    payer, thief = Party(nodes, 4, "payer.example.org"), Party(nodes, 4, "thief.example.org")
    thief.origin, event = payer.origin, {"CC-Request-Type": 4, "Requested-Action": 0, "User-Name": ALICE}
    event = INITIAL | event | {"Requested-Service-Unit": {"CC-Time": 60}}
    assert [party.ask(CCR, event, "payer.example.org;1").result for party in (payer, thief, payer)] == [
        2001,
        5002,
        2001,
    ]
    assert rows(lab.run("aaa", "account", "list", "--json"))[0]["used_time"] == 60


def test_another_peer_of_the_same_agent_does_not_get_a_cached_answer(lab, nodes):
    lab.serve("aaa")
    agent, session = Party(nodes, 5, "agent.example.org"), f"{OWNER};1"
    agent.origin = agent.origin | {"Origin-Host": OWNER}
    _, last = agent.log_in(ALICE, "wonderland", session, {"Route-Record": OWNER}, 7)
    ways = ([OTHER], [OWNER, OTHER], [OWNER])
    assert [agent.ask(DER, last | {"Route-Record": way}, session, 7).result for way in ways] == [5002, 5002, 2001]


@pytest.fixture(params=["own-name", "forged-name", "unnamed-session", "behind-an-agent"])
def rivals(request, lab, nodes):
    """Starts aaa, and gives the owner of a Session-Id, a peer that uses it first, and the Session-Id."""

    def start(application):
        lab.append("aaa.toml", '[accounting]\n[credit]\n[[diameter.peer]]\nhost = "*.example.com"')
        lab.serve("aaa")
        is_relayed = request.param == "behind-an-agent"
        owner = Party(nodes, application, "agent.example.com" if is_relayed else OWNER)
        other = Party(nodes, application, OTHER)
        owner.origin = owner.origin | {"Origin-Host": OWNER}
        if request.param in ("forged-name", "behind-an-agent"):
            other.origin = owner.origin
        return owner, other, "17" if request.param == "unnamed-session" else f"{OWNER};17"

    return start


def test_a_record_that_came_first_does_not_shut_out_the_owners(lab, store, rivals):
    owner, other, session = rivals(3)
    assert other.ask(ACR, RECORD | {"User-Name": "mallory"}, session).result == 2001
    for kind, number in ((2, 0), (4, 1), (4, 1)):
        record = {"Accounting-Record-Type": kind, "Accounting-Record-Number": number, "User-Name": ALICE}
        assert owner.ask(ACR, record, session).result == 2001
    found = rows(lab.run("aaa", "records", "--json", "--user", ALICE, "--session", session))
    assert [row["type"] for row in found] == ["start", "stop"]


@pytest.mark.parametrize("is_finished", [False, True])
@pytest.mark.parametrize("tables", ["", "[cluster]"])
def test_a_login_that_came_first_does_not_shut_out_the_owners(lab, rivals, is_finished, tables):
    add_staff(lab)
    lab.append("aaa.toml", tables)
    owner, other, session = rivals(5)
    if is_finished:
        assert other.log_in(STAFF, "wonderland", session)[0].result == 2001
    else:
        begun = {"Auth-Request-Type": 3, "EAP-Payload": eap_response(0, 1, STAFF.encode())}
        assert other.ask(DER, begun, session).result == 1001
    assert owner.log_in(ALICE, "wonderland", session)[0].result == 2001
    other.ask(STR, {"Termination-Cause": 1}, session)
    assert [(row["user"], row["session_id"]) for row in rows(lab.run("aaa", "sessions", "--json"))] == [
        (ALICE, session)
    ]
    lab.run("aaa", "disconnect", ALICE)
    assert owner.heard()[1]["Session-Id"] == session
    assert owner.ask(STR, {"Termination-Cause": 1}, session).result == 2001


def test_a_credit_request_that_came_first_does_not_shut_out_the_owners(lab, store, rivals):
    for name in (ALICE, STAFF):
        lab.run("aaa", "account", "add", name, "--time=1h")
    owner, other, session = rivals(4)
    last = {"Service-Context-Id": "x", "CC-Request-Type": 3, "CC-Request-Number": 1}
    for party, name, seconds in ((other, STAFF, 1), (owner, ALICE, 60)):
        assert party.ask(CCR, INITIAL | {"User-Name": name}, session)["Granted-Service-Unit"]["CC-Time"] == 600
        assert party.ask(CCR, last | {"Used-Service-Unit": {"CC-Time": seconds}}, session).result == 2001
    assert [row["used_time"] for row in rows(lab.run("aaa", "account", "list", "--json"))] == [60, 1]
