"""Real links between namespaces: 802.1X with hostap's programs, and traffic through the enforcement point."""

import re
import signal
import subprocess

import pytest
from oracles import dumped, logged_key
from ways import HOSTAPD_USERS, USUAL, Way, serve_aaa, serve_either

from lab import ROOT, rows, until
from peers import RADIUS_SECRET, hostapd, hostapd_eap

PEAP = Way("peap", "1.2", "mschapv2", "0")
BEYOND = ["10.0.1.2", "fd00:1::2"]


def wpa_supplicant(lab, far, way, is_right=True, interface="far0"):
    way.write_supplicant(lab, is_right, top="ap_scan=0\nctrl_interface=control")
    return lab.start(
        *far, "stdbuf", "-oL", "wpa_supplicant", "-ddK", "-Dwired", "-i", interface, "-c", "supplicant.conf"
    )


def serve_port(lab, more=""):
    lab.append("nas.toml", f'[eapol]\ninterfaces = ["near0"]\ninvite = "500ms"\n{more}')
    return lab.serve("nas").wait('"peer-up"')


@pytest.mark.parametrize("destination", ["unicast", "group"])
@pytest.mark.parametrize("way", USUAL, ids=str)
def test_wpa_supplicant_logs_in_with_the_same_key_and_only_with_the_right_credential(lab, far, way, destination):
    serve_aaa(lab)
    nas = serve_port(lab, f'destination = "{destination}"\nquiet_period = "off"')
    supplicant = wpa_supplicant(lab, far, way).wait("CTRL-EVENT-EAP-SUCCESS")
    assert not way.has_key or logged_key(lab, "MSK") in supplicant.log().replace(" ", "")
    supplicant.stop()
    wpa_supplicant(lab, far, way, is_right=False).wait("CTRL-EVENT-EAP-FAILURE")
    assert [row["user"] for row in nas.events("established")] == [way.user]


def test_wpa_supplicant_is_renewed_logs_off_and_loses_access_with_its_link(lab, far):
    aaa, nas = serve_aaa(lab), serve_port(lab)
    supplicant = wpa_supplicant(lab, far, PEAP).wait("CTRL-EVENT-EAP-SUCCESS")
    lab.run("aaa", "reauth", PEAP.user)
    supplicant.wait("CTRL-EVENT-EAP-SUCCESS", 2)
    assert [row["renewal"] for row in nas.events("established")] == [False, True]
    lab.run("wpa_cli", "-p", "control", "logoff")
    aaa.wait('"released"')
    lab.run("wpa_cli", "-p", "control", "logon")
    supplicant.wait("CTRL-EVENT-EAP-SUCCESS", 3)
    lab.run(*far, "ip", "link", "set", "far0", "down")
    aaa.wait('"released"', 2)
    assert [row["reason"] for row in nas.events("ended")] == ["logout", "peer-unreachable"]


@pytest.mark.parametrize("group", [0, 1])
@pytest.mark.parametrize("way", [*USUAL[:-1], PEAP], ids=str)
def test_pac_logs_in_at_hostapds_wired_port_with_the_same_key(lab, far, way, group):
    options = f"driver=wired interface=near0 ieee8021x=1 use_pae_group_addr={group}"
    server = hostapd_eap(lab, options, ("-ddK",), HOSTAPD_USERS)
    way.write_pac(lab)
    pac = [*far, lab.find("pac"), "-i", "far0", "--once", "--json", "--keylog", "keys"]
    assert rows(lab.run(*pac))[0]["event"] == "authenticated"
    server.wait("AP-STA-DISCONNECTED")
    assert not way.has_key or logged_key(lab, "MSK") in server.log().replace(" ", "")
    way.write_pac(lab, is_right=False)
    lab.run(*far, "ip", "link", "set", "far0", "address", "02:00:00:00:00:09")
    assert rows(lab.run(*pac, status=1))[0]["event"] == "rejected"


@pytest.mark.parametrize(("front", "way"), [("nas", PEAP), *(("aaa", way) for way in USUAL)], ids=str)
def test_hostapd_as_a_switch_gets_our_key_and_obeys_our_disconnect_request(lab, far, front, way):
    aaa = serve_either(lab, front)
    settings = f"""driver=wired
        interface=near0
        ieee8021x=1
        own_ip_addr=127.0.0.1
        nas_identifier=switch
        auth_server_addr=127.0.0.1
        auth_server_shared_secret={RADIUS_SECRET}
        radius_das_port=3799
        radius_das_client=127.0.0.1 {RADIUS_SECRET}
        radius_das_require_event_timestamp=1
        radius_das_require_message_authenticator=1"""
    switch = hostapd(lab, settings, ("-ddK",))
    wpa_supplicant(lab, far, way).wait("CTRL-EVENT-EAP-SUCCESS")
    if way.has_key:
        halves = [dumped(switch.log(), f"MS-MPPE-{half}-Key") for half in ("Recv", "Send")]
        assert "".join(halves) == logged_key(lab, "MSK")
    lab.run("aaa", "disconnect", way.user)
    aaa.wait('"released"')
    switch.wait("AP-STA-DISCONNECTED")
    assert rows(lab.run("aaa", "sessions", "--json")) == []


@pytest.fixture
def router(lab, far, namespace):
    """We route between the far namespace and one beyond. Gives which of that one's addresses answer a ping."""
    beyond = namespace("up0", "beyond0")
    for words, device, network, host in (
        ([], "near0", 0, 1),
        (far, "far0", 0, 2),
        ([], "up0", 1, 1),
        (beyond, "beyond0", 1, 2),
    ):
        commands = [f"addr add 10.0.{network}.{host}/24 dev {device}"]
        commands += [f"addr add fd00:{network}::{host}/64 dev {device} nodad"]
        commands += [f"route add default via {us}" for us in (f"10.0.{network}.1", f"fd00:{network}::1") if words]
        for command in commands:
            lab.run(*words, "ip", *command.split())
    lab.run("sh", "-c", "echo 1 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding")

    def answering(*flags):
        lab.run(*far, "ip", "neigh", "flush", "all")
        lab.run("ip", "neigh", "flush", "all")
        pings = [[*map(str, far), "ping", "-c1", "-W1", *flags, address] for address in BEYOND]
        children = [subprocess.Popen(words, stdout=subprocess.DEVNULL) for words in pings]
        return [address for address, child in zip(BEYOND, children, strict=True) if child.wait(10) == 0]

    until("the way to be open without a NAS", lambda: answering() == BEYOND)
    return answering


def test_with_802_1x_a_ping_passes_only_between_login_and_disconnect(lab, far, router):
    serve_aaa(lab)
    nas = serve_port(lab, "[enforce]")
    assert router() == []
    supplicant = wpa_supplicant(lab, far, PEAP).wait("CTRL-EVENT-EAP-SUCCESS")
    assert router() == BEYOND
    # It would log in again at our next invitation.
    supplicant.stop(signal.SIGKILL)
    lab.run("aaa", "disconnect", PEAP.user)
    assert router() == []
    assert nas.events("enforce-failed") == []


# Each of these must load into nftables, and none matches a ping.
OTHER_TRAFFIC = [
    "deny in 6 from any 1-10,5-20 to 10.0.0.0/8 25,80-90 setup tcpoptions mss,!window,sack,!ts,cc",
    "deny in 6 from any to !10.0.1.0/24 established tcpflags fin,!syn,psh,urg",
    "deny in 17 from assigned to fd00::/16 53",
    "deny in 132 from any to any 3868",
    "deny out 17 from any 53 to assigned 1024-65535",
    "deny in ip from any to any ipoptions ssrr,lsrr,!rr",
    "deny in ip from any to any frag",
    "deny in 1 from any to any icmptypes 3-5,13",
]


@pytest.mark.parametrize(
    ("rules", "answering"),
    [
        (OTHER_TRAFFIC, BEYOND),
        (["permit in ip from any to 10.0.1.2"], BEYOND[:1]),
        (["permit in ip from any to !10.0.1.0/24"], []),
        (["deny in 1 from assigned to any icmptypes 8"], BEYOND[1:]),
        (["deny out ip from fd00:1::/64 to any"], BEYOND[:1]),
        (["permit in 58 from any to any", "deny in ip from any to any", "permit in 1 from any to any"], BEYOND[1:]),
    ],
)
def test_filter_rules_decide_which_pings_pass(lab, far, router, rules, answering):
    serve_aaa(lab, f"filter_rules = {rules}")
    nas = serve_port(lab, "[enforce]")
    wpa_supplicant(lab, far, PEAP).wait("CTRL-EVENT-EAP-SUCCESS")
    assert router() == answering
    assert nas.events("enforce-failed") == []


def test_a_coa_changes_the_filter_rules_of_a_live_session_unless_they_cannot_be_applied(lab, far, router):
    serve_aaa(lab)
    serve_port(lab, "[enforce]")
    wpa_supplicant(lab, far, PEAP).wait("CTRL-EVENT-EAP-SUCCESS")
    lab.run("aaa", "coa", PEAP.user, "NAS-Filter-Rule=deny in 1 from any to any")
    assert router() == BEYOND[1:]
    lab.run("aaa", "coa", PEAP.user, "NAS-Filter-Rule=deny in ip from any to any ipoptions ts", status=1)
    assert router() == BEYOND[1:]


def serve_gate(lab, terms=""):
    lab.edit("nas.toml", '"127.0.0.1:10716"', '"0.0.0.0:10716", "[::]:10716"')
    lab.append("nas.toml", '[enforce]\ninterfaces = ["near0"]')
    serve_aaa(lab, terms)
    PEAP.write_pac(lab)
    return lab.serve("nas").wait('"peer-up"')


@pytest.mark.parametrize(("agent", "opened"), [("10.0.0.1", BEYOND[0]), ("[fd00::1]", BEYOND[1])])
def test_with_pana_a_ping_passes_only_between_login_and_disconnect(lab, far, router, agent, opened):
    serve_gate(lab)
    assert router() == []
    lab.start(*far, lab.find("pac"), "-s", f"{agent}:10716").wait("Authenticated")
    assert router() == [opened]
    lab.run("aaa", "disconnect", PEAP.user)
    assert router() == []


def test_access_ends_with_its_lifetime_when_the_nas_has_crashed(lab, far, router):
    nas = serve_gate(lab, 'authorization_lifetime = "5s"')
    lab.start(*far, lab.find("pac"), "-s", "10.0.0.1:10716").wait("Authenticated")
    nas.stop(signal.SIGKILL)
    assert router() == BEYOND[:1]
    until("access to end", lambda: router() == [], 8)


def test_the_table_is_our_own_and_comes_back_when_it_has_been_flushed(lab, far, router):
    lab.run("nft", "add", "table", "inet", "theirs")
    nas = serve_gate(lab)
    assert lab.run("nft", "list", "tables").split("\n") == ["table inet theirs", "table netdev panalab", ""]
    lab.run("nft", "flush", "ruleset")
    lab.start(*far, lab.find("pac"), "-s", "10.0.0.1:10716").wait("Authenticated")
    assert (router(), len(nas.events("enforce-failed"))) == (BEYOND[:1], 1)


def test_a_thousand_hosts_are_all_let_through_again_when_the_table_is_made_anew(lab, far, router):
    serve_aaa(lab)
    nas = serve_port(lab, "[enforce]")
    load = [*far, lab.find("pac"), "load", "-i", "far0", "--stay", "-c", 16, "-n"]
    lab.run(*load, 1000)
    lab.run("nft", "flush", "ruleset")
    lab.run(*load, 1)
    table = lab.run("nft", "list", "table", "netdev", "panalab")
    hosts = set(re.findall(r"(?:\w\w:){5}\w\w(?= (?:counter|timeout))", table))
    assert (len(hosts), len(nas.events("enforce-failed"))) == (1001, 1)


def test_an_interface_that_is_made_anew_is_closed_again(lab):
    make = ["link", "add", "again0", "type", "veth", "peer", "name", "again1"]
    lab.run("ip", *make)
    lab.append("nas.toml", '[enforce]\ninterfaces = ["again0"]')
    nas = lab.serve("nas")
    lab.run("ip", "link", "delete", "again0")
    lab.run("ip", *make)
    nas.wait("an interface is new")
    assert re.search("hook ingress device.*again0", lab.run("nft", "list", "table", "netdev", "panalab"))


@pytest.mark.parametrize(("table", "need"), [("enforce", "CAP_NET_ADMIN"), ("eapol", "CAP_NET_RAW")])
def test_without_the_privilege_nas_says_what_it_needs(lab, table, need):
    lab.append("nas.toml", f'[{table}]\ninterfaces = ["stub"]')
    assert lab.start("unshare", "--user", lab.find("nas")).wait(need).child.wait(10) == 2


def test_the_privileged_scenarios_pass(lab):
    files = {str(file) for file in (ROOT / "scenarios").glob("*/*.toml") if "privileged = true" in file.read_text()}
    cases = rows(lab.run("panalab", "run", "--json", "--privileged", *files, seconds=600))
    assert len(files) > 10 and {case["name"].split(" [")[0] for case in cases if case["passed"]} == files
