"""Attributes by name, rules, patterns and imported files, as radclient, eapol_test and FreeRADIUS see them."""

from datetime import UTC, datetime

import pytest
from ways import FRONTS, PASSWORD, REJECTED, Way, add_front, eapol_test, pap, radclient, reply_to, serve_either

from lab import rows
from peers import free_radius

DINAH = '[[user]]\nname = "dinah@example.net"\nmethods = ["pap"]\npassword = "cheshire"\ngroups = ["staff"]\n'
LOGIN = pap("dinah@example.net", "cheshire")
RULES = """
[[rule]]
name = "no guests"
when = { ssid = "guest*" }
reject = "Staff may not use the guest network"
[[rule]]
when = { group = "staff", ssid = "campus" }
reply = { vlan = "staff", Cisco-AVPair = ["shell:priv-lvl=15"] }
[[rule]]
when = { port_type = "wired", nas = "core*", method = "pap", realm = "example.net", client = ["127.0.0.0/8", "nas.*"] }
reply = { vlan = 30 }
[[rule]]
when = { Framed-IP-Address = "10.1.0.0/16" }
reply = { Idle-Timeout = 60 }
"""


@pytest.mark.parametrize("front", FRONTS)
def test_vendor_tagged_hidden_and_extended_attributes_arrive_as_written(lab, front):
    reply = """[user.reply]
        Cisco-AVPair = ["shell:priv-lvl=15", "ip:addr-pool=staff"]
        Aruba-User-Role = "staff"
        Idle-Timeout = 600
        Service-Type = "Administrative-User"
        Framed-IPv6-Prefix = "2001:db8:7::/48"
        "Tunnel-Type:2" = "L2TP"
        "Tunnel-Password:2" = "a secret of more than sixteen bytes"
        Operator-NAS-Identifier = "0x0102"
        """
    lab.append("aaa.toml", DINAH + reply)
    serve_either(lab, front)
    assert set(reply_to(lab, LOGIN)) >= {
        'Cisco-AVPair = "shell:priv-lvl=15"',
        'Cisco-AVPair = "ip:addr-pool=staff"',
        'Aruba-User-Role = "staff"',
        "Idle-Timeout = 600",
        "Service-Type = Administrative-User",
        "Framed-IPv6-Prefix = 2001:db8:7::/48",
        "Tunnel-Type:2 = L2TP",
        'Tunnel-Password:2 = "a secret of more than sixteen bytes"',
        "Operator-NAS-Identifier = 0x0102",
    }


def test_filter_rules_are_joined_as_rfc_4849_has_it_and_cut_at_253_bytes(lab):
    rules = [f"permit in 6 from assigned to 192.0.2.{host} 443" for host in range(10)]
    lab.append("aaa.toml", f"{DINAH}filter_rules = {rules}")
    serve_either(lab, "aaa")
    # FreeRADIUS 3.2 joins the attributes, and splits them at the NUL bytes.
    assert [line for line in reply_to(lab, LOGIN) if "Filter" in line] == [
        f'NAS-Filter-Rule = "{rule}"' for rule in rules
    ]


@pytest.mark.parametrize("front", FRONTS)
def test_the_first_rule_that_matches_decides_and_the_log_names_it(lab, front):
    lab.append("aaa.toml", f"{DINAH}vlan = 5\n{RULES}")
    aaa = serve_either(lab, front)
    for request, line in (
        ('Called-Station-Id = "02-00-00-00-00-FE:campus"', 'Tunnel-Private-Group-Id:0 = "staff"'),
        ('NAS-Port-Type = Ethernet, NAS-Identifier = "core-7"', 'Tunnel-Private-Group-Id:0 = "30"'),
        ('NAS-Port-Type = Ethernet, NAS-Identifier = "edge-7"', 'Tunnel-Private-Group-Id:0 = "5"'),
        ("Framed-IP-Address = 10.1.2.3", "Idle-Timeout = 60"),
    ):
        assert line in reply_to(lab, f"{LOGIN}, {request}")
    reply_to(lab, f'{LOGIN}, Called-Station-Id = "02-00-00-00-00-FE:guests"', code="Access-Reject")
    [rejected] = aaa.wait('"rejected"').events("rejected")
    assert rejected["reason"] == "rejected-by-rule" and "no guests" in rejected["message"]
    assert [row.get("rule") for row in aaa.events("accepted")] == ["2", "3", None, "4"]
    [decided] = rows(lab.run("aaa", "decide", "--json", "dinah@example.net", "--ssid=campus"))
    assert decided["attributes"]["Cisco-AVPair"] == "shell:priv-lvl=15"


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ('when = { Called-Staton-Id = "x" }\nreply = {}', "Called-Station-Id"),
        ('reply = { Idle-Timeout = "soon" }', "Idle-Timeout"),
        ("reply = { vlan = true }", "a VLAN is a number"),
        ("reply = { Session-Timeout = [1, 2] }", "takes no list"),
        ('reply = { Class = "0x1" }', "odd number"),
        ('when = { client = "127.0.0.1/33" }\nreply = {}', "not a network"),
        ('when = { realm = "@example.net" }\nreply = {}', "can never match"),
        ("reply = { Cisco-AVPar = 'x' }", "Cisco-AVPair"),
        ('when = { group = "staff", ssid = "campus", method = "pap" }\nreply = {}', "can never match"),
        ('when = { method = "pap", certificate.ou = "Printers" }\nreply = {}', "can never match"),
    ],
)
def test_a_wrong_rule_is_an_error_at_its_line(lab, rule, words):
    lab.append("aaa.toml", f"{DINAH}{RULES}[[rule]]\n{rule}")
    line = (lab.folder / "aaa.toml").read_text().splitlines().index(rule.splitlines()[0]) + 1
    check = lab.start("aaa", "check")
    assert check.child.wait(30) == 2
    assert f"aaa.toml:{line}:" in check.log() and words in check.log()


def test_a_client_cannot_choose_the_user_or_the_realm_that_a_rule_sees(lab):
    for name in ("guest", "Guest"):
        lab.append("aaa.toml", f'[[user]]\nname = "{name}"\nmethods = ["ttls", "pap"]\npassword = "{name}"')
    for when in ('realm = "staff.example.net"', 'user = "Guest"'):
        lab.append("aaa.toml", f"[[rule]]\nwhen = {{ {when} }}\nreply = {{ vlan = 7 }}")
    aaa = serve_either(lab, "aaa")
    Way("ttls", "1.3", "pap").write_supplicant(lab, user="guest", password="guest")
    lab.edit("supplicant.conf", "anonymous@example.net", "anonymous@staff.example.net")
    eapol_test(lab)
    reply_to(lab, pap("Guest", "Guest"))
    assert [(row["user"], row.get("rule")) for row in aaa.events("accepted")] == [("guest", None), ("Guest", "2")]


def test_a_stored_user_has_a_hash_and_a_group_with_a_space(lab):
    lab.append("aaa.toml", '[[rule]]\nwhen = { group = "Domain Users" }\nreply = { Idle-Timeout = 7 }')
    stored = ["--nt-hash=8846f7eaee8fb117ad06bdd830b7586c", "--groups=staff, Domain Users"]
    lab.run("aaa", "user", "add", "nt@example.net", *stored)
    serve_either(lab, "aaa")
    assert "Idle-Timeout = 7" in reply_to(lab, pap("nt@example.net", "password"))


def test_an_import_keeps_what_a_later_default_entry_would_only_add(lab):
    own = 'bob Cleartext-Password := "b"\n\tIdle-Timeout = 1, Filter-Id = "own", Fall-Through = Yes\n\n'
    lab.write("users", own + 'DEFAULT\n\tIdle-Timeout = 2, Filter-Id += "all", Framed-MTU = 1400\n')
    lab.append("aaa.toml", lab.run("aaa", "import-freeradius", "--users=users"))
    serve_either(lab, "aaa")
    wanted = {"Idle-Timeout = 1", 'Filter-Id = "own"', 'Filter-Id = "all"', "Framed-MTU = 1400"}
    assert wanted <= {*reply_to(lab, pap("bob", "b"))}


def test_a_pattern_admits_any_certificate_of_our_ca_and_a_rule_reads_its_fields(lab):
    lab.edit("aaa.toml", 'name = "bob@example.net"', 'name = "*@example.net"')
    lab.append("aaa.toml", '[[rule]]\nwhen = { certificate.name = "bob@*" }\nreply = { vlan = 77 }')
    add_front(lab)
    aaa = lab.serve("aaa")
    Way("tls", "1.3").write_supplicant(lab)
    assert "Value: 3737" in eapol_test(lab)
    assert [row["user"] for row in aaa.events("accepted")] == ["bob@example.net"]
    for stem in ("bob-other-ca", "nas"):
        Way("tls", "1.3").write_supplicant(lab, password=stem)
        eapol_test(lab, status=REJECTED)


@pytest.mark.parametrize("front", FRONTS)
def test_a_cisco_port_bounce_is_one_command(lab, front):
    switch = free_radius(lab, 1900, PASSWORD, "-xx")
    lab.append("aaa.toml", DINAH)
    serve_either(lab, front, "coa_port = 1901")
    reply_to(lab, f'{LOGIN}, Calling-Station-Id = "02-00-00-00-00-07", NAS-Port-Id = "Gi1/0/7"')
    lab.run("aaa", "coa", "dinah@example.net", "Cisco-AVPair=subscriber:command=bounce-host-port")
    order = switch.wait("Sent CoA-ACK").log().split("Received CoA-Request")[1]
    assert 'Cisco-AVPair = "subscriber:command=bounce-host-port"' in order and "02-00-00-00-00-07" in order


def test_free_radius_files_are_imported_and_what_is_left_out_is_named(lab):
    users = """dinah Cleartext-Password := "cheshire"
\tTunnel-Type = VLAN, Tunnel-Medium-Type = IEEE-802, Tunnel-Private-Group-Id = "20",
\tCisco-AVPair += "shell:priv-lvl=15"

hatter NT-Password := 0x8846f7eaee8fb117ad06bdd830b7586c

DEFAULT Auth-Type := Accept
"""
    lab.write("users", users)
    lab.write("clients.conf", 'client switch {\n\tipaddr = 127.0.0.1\n\tsecret = "lab-secret" # shared\n}\n')
    done = lab.start("aaa", "import-freeradius", "--json", "--users=users", "--clients=clients.conf")
    done.child.wait(30)
    [imported] = rows(done.log())
    assert [(row["file"], row["line"]) for row in imported["left_out"]] == [("users", 7)]
    lab.write("aaa.toml", imported["toml"])
    lab.serve("aaa")
    assert {'Tunnel-Private-Group-Id:0 = "20"', 'Cisco-AVPair = "shell:priv-lvl=15"'} <= {
        *reply_to(lab, pap("dinah", "cheshire"))
    }
    reply_to(lab, pap("hatter", "password"))
    reply_to(lab, pap("anyone", "password"), code="Access-Reject")


@pytest.mark.parametrize("front", FRONTS)
def test_the_records_say_who_had_an_address_at_noon(lab, front):
    lab.append("aaa.toml", "[accounting]")
    aaa, noon = serve_either(lab, front), 1_790_000_000 // 86400 * 86400 + 43200
    sessions = [("early", -7200, -3600), ("dinah", -600, 600), ("late", 3600, 7200)]
    for port, (name, *times) in enumerate(sessions):
        for kind, time in zip(("Start", "Stop"), times, strict=True):
            record = f"""Acct-Status-Type = {kind}, User-Name = "{name}@example.net", Acct-Session-Id = "{name}"
                Event-Timestamp = {noon + time}, Framed-IP-Address = 10.1.2.3, NAS-Identifier = "switch-{port}"
                NAS-Port-Id = "Gi1/0/{port}", Calling-Station-Id = "02-00-00-00-00-0{port}", Cisco-AVPair = "a=b"
                MS-CHAP2-Response = 0x{"73656372657421" * 7}00"""
            radclient(lab, "acct", record, 1813)
    aaa.wait('"recorded"', 6)

    def found(*flags):
        return rows(lab.run("aaa", "records", "--json", *flags))

    [record] = found("--address=10.1.2.3", "--at", datetime.fromtimestamp(noon, UTC).strftime("%F %R"))
    assert (record["user"], record["port"], record["attributes"]["Cisco-AVPair"]) == (
        "dinah@example.net",
        "Gi1/0/1",
        "a=b",
    )
    for flag in ("--station=0200.0000.0002", "--nas=switch-2", "--port=Gi1/0/2", "--acct-session=late"):
        assert [row["user"] for row in found(flag)] == ["late@example.net"] * 2
    assert found("--address=10.1.2.4") == []
    assert not any(b"secret!" in path.read_bytes() for path in lab.folder.glob("aaa.db*"))
