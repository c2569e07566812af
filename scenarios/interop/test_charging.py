"""python-diameter as accounting client, credit client and credit server; radclient's accounting; and counted pings."""

import csv
from datetime import UTC, datetime

import pytest
from dialogue import Party
from oracles import judge_capture
from ways import eapol_test, serve_front

from lab import rows, until
from peers import RADIUS_SECRET, supplicant_file

ACR, CCR, ALICE = 271, 272, "alice@example.net"


def records(lab, count, *flags):
    return until(
        f"{count} records", lambda: len(found := rows(lab.run("aaa", "records", "--json", *flags))) >= count and found
    )


def test_records_are_stored_once_and_found_by_user_and_time(lab, nodes, store):
    lab.append("aaa.toml", "[accounting]")
    aaa = lab.serve("aaa", "--capture", "aaa.pcapng")
    party, stamp = Party(nodes, 3), {"Event-Timestamp": datetime(2035, 1, 2, 12, tzinfo=UTC)}
    for number, user, more in (
        (0, ALICE, {}),
        (0, ALICE, {}),
        (1, '=1+1,"x"', {"Accounting-Input-Octets": 2**63, **stamp}),
    ):
        answer = party.ask(
            ACR,
            {"Accounting-Record-Type": 2 + number, "Accounting-Record-Number": number, "User-Name": user, **more},
            "s;1",
        )
        assert (answer.result, answer["Accounting-Record-Number"]) == (2001, number)
    assert [(row["session_id"], row["input_octets"]) for row in records(lab, 2)] == [("s;1", None), ("s;1", 2**63)]
    assert len(records(lab, 1, "--user", ALICE)) == 1
    [late] = records(lab, 1, "--since", "2035-01-02T13:00+01:00", "--until", "2035-01-02 12:01")
    assert late["time"] == "2035-01-02T12:00:00Z"
    table = list(csv.DictReader(lab.run("aaa", "records", "--csv").splitlines()))
    assert [row["user"] for row in table] == [ALICE, '\'=1+1,"x"']
    judge_capture(lab, aaa)


def ask(party, session, kind, number, avps):
    names = {
        "Service-Context-Id": "32251@3gpp.org",
        "Subscription-Id": {"Subscription-Id-Type": 3, "Subscription-Id-Data": ALICE},
    }
    return party.ask(CCR, {**names, "CC-Request-Type": kind, "CC-Request-Number": number, **avps}, session)


def test_a_credit_client_reserves_uses_and_gets_back(lab, nodes, store):
    lab.append("aaa.toml", '[credit]\nvolume_slice = "600"')
    aaa = lab.serve("aaa", "--capture", "aaa.pcapng")
    party = Party(nodes, 4)

    def service(session, kind, number, used=0):
        units = {"Requested-Service-Unit": {}, "Used-Service-Unit": {"CC-Input-Octets": used, "CC-Output-Octets": used}}
        answer = ask(party, session, kind, number, {"Multiple-Services-Credit-Control": {**units, "Rating-Group": 9}})
        inside = answer["Multiple-Services-Credit-Control"]
        assert (answer.result, inside["Rating-Group"]) == (2001, 9)
        return (
            inside.result,
            inside.get("Granted-Service-Unit", {}).get("CC-Total-Octets"),
            "Final-Unit-Indication" in inside,
        )

    assert ask(party, "a", 1, 0, {}).result == 5030
    lab.run("aaa", "account", "add", ALICE, "--volume=1kB")
    assert [service(name, 1, 0) for name in "abc"] == [(2001, 600, False), (2001, 400, True), (4012, None, False)]
    assert service("a", 3, 1, 50) == service("a", 3, 1, 50) == (2001, None, False)
    lab.run("aaa", "account", "top-up", ALICE, "--volume=1kB")
    command, request = party.heard()
    assert (command, request["Session-Id"], request["Re-Auth-Request-Type"]) == (258, "b", 0)
    assert service("b", 2, 1, 100) == (2001, 600, False)
    event = [
        ask(party, f"e{n}", 4, 0, {"Requested-Action": 0, "Requested-Service-Unit": {"CC-Total-Octets": 1000}})
        for n in (1, 2)
    ]
    assert [answer.result for answer in event] == [2001, 4012]
    assert rows(lab.run("aaa", "account", "list", "--json"))[0]["volume"] == 700
    judge_capture(lab, aaa)


@pytest.mark.parametrize("asker", ["nas", "aaa"])
def test_a_credit_server_grants_renews_and_refuses_inside_a_success(lab, nodes, asker):
    def answer(request):
        number = request["CC-Request-Number"]
        inside = (
            {"Result-Code": 2001, "Granted-Service-Unit": {"CC-Time": [60, 1][number]}}
            if number < 2
            else {"Result-Code": 4012}
        )
        echo = {name: request[name] for name in ("CC-Request-Type", "CC-Request-Number")}
        return {"Result-Code": 2001, **echo, "Multiple-Services-Credit-Control": {**inside, "Rating-Group": 3}}

    host = {"nas": "nas.example.org", "aaa": "aaa.example.net"}[asker]
    server = Party(nodes, 4, "ocs.example.com", 3900, host, answer)
    lab.append(f"{asker}.toml", '[[diameter.peer]]\nhost = "ocs.example.com"\nconnect = "127.0.0.1:3900"')
    lab.append(f"{asker}.toml", '[prepaid]\npeers = ["ocs.example.com"]\nrealm = "example.com"\nrating_group = 3')
    programs = {name: lab.serve(name, "--capture", f"{name}.pcapng") for name in ("aaa", "nas")}
    programs[asker].wait('"peer-up"', 2)
    lab.await_status("nas", open_peers=1)
    pac = lab.serve("pac").wait('"authenticated"')
    first = server.heard()[1]
    address = {"Destination-Host": host, "Destination-Realm": host[4:], "Re-Auth-Request-Type": 0}
    assert server.ask(258, address, first["Session-Id"]).result == 2002
    pac.wait('"ended"')
    later = [server.heard()[1] for _ in range(3)]
    assert [request["CC-Request-Type"] for request in (first, *later)] == [1, 2, 2, 3]
    assert later[1]["Multiple-Services-Credit-Control"]["Used-Service-Unit"]["CC-Time"] == 1
    judge_capture(lab, programs[asker], f"{asker}.pcapng")


def radclient(lab, text, secret=RADIUS_SECRET, status=0):
    lab.run(
        "radclient", "-r", 1, "-t", 1, "-f", lab.write("request", text), "127.0.0.1:1813", "acct", secret, status=status
    )


def test_radclients_accounting_arrives_and_its_stop_ends_the_session(lab):
    lab.append("aaa.toml", "[accounting]")
    aaa = lab.serve("aaa", "--capture", "aaa.pcapng")
    serve_front(lab)
    supplicant_file(lab, "MD5")
    log = eapol_test(lab, "-n", "-N", "44:s:first")
    assert "Attribute 85 (Acct-Interim-Interval)" in log and "Attribute 25 (Class)" in log
    names = f'User-Name = "{ALICE}", Acct-Session-Id = "first", NAS-IP-Address = 127.0.0.1, '
    names += 'Calling-Station-Id = "02-00-00-00-00-01"'
    radclient(lab, f"Acct-Status-Type = Start, {names}", "wrong", 1)
    radclient(lab, f"Acct-Status-Type = Start, NAS-Port-Type = 999, {names}")
    radclient(lab, f"Acct-Status-Type = Interim-Update, Acct-Session-Time = 5, {names}")
    radclient(lab, f"Acct-Status-Type = Stop, Acct-Output-Octets = 7, Acct-Output-Gigawords = 1, {names}")
    radclient(lab, "Acct-Status-Type = Accounting-Off, NAS-IP-Address = 127.0.0.1")
    found = records(lab, 4)
    assert [row["type"] for row in found] == ["start", "interim", "stop", "event"]
    assert len({row["session_id"] for row in found[:3]}) == 1
    assert (found[2]["input_octets"], found[2]["output_octets"]) == (None, 2**32 + 7)
    assert aaa.wait('"released"').events("released")[0]["cause"] == "DIAMETER_LOGOUT"
    judge_capture(lab, aaa)


def test_a_port_counts_the_bytes_of_pings_in_both_directions(lab, far):
    for prefix, device, host, other in (([], "near0", 1, 2), (far, "far0", 2, 1)):
        lab.run(*prefix, "sh", "-c", f"echo 1 > /proc/sys/net/ipv6/conf/{device}/disable_ipv6")
        lab.run(*prefix, "ip", "link", "set", device, "address", f"02:00:00:00:00:0{host}")
        lab.run(*prefix, "ip", "address", "add", f"10.9.0.{host}/24", "dev", device)
        lab.run(
            *prefix, "ip", "neighbour", "add", f"10.9.0.{other}", "lladdr", f"02:00:00:00:00:0{other}", "dev", device
        )
    lab.append("aaa.toml", "[accounting]")
    lab.append("nas.toml", '[eapol]\ninterfaces = ["near0"]\n[enforce]\non_exit = "open"')
    lab.serve("aaa")
    nas = lab.serve("nas").wait('"peer-up"')
    pac = lab.start(*far, lab.find("pac"), "-i", "far0", "--json").wait('"authenticated"')
    lab.run(*far, "ping", "-c", 3, "-i", "0.01", "-s", 972, "10.9.0.1")
    pac.stop()
    stop = records(lab, 2)[1]
    assert [stop[f"{way}_{what}"] for what in ("octets", "packets") for way in ("input", "output")] == [
        3000,
        3000,
        3,
        3,
    ]
    nas.stop()
