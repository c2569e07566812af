"""The SIM methods: eapol_test against nas, aaa and an HSS, and pac against hostapd."""

import re

import pytest
from cards import IMSI, METHODS, OPC, REALM, Gateway, K, Phone
from oracles import dumped, logged_key
from ways import serve_backend, serve_front

from peers import hostapd_radius


def hexdumps(log, label):
    """The text in the dumps, several lines each, that follow this label."""
    dumps = re.findall(f"{label} - hexdump_ascii.*\n((?: {{5}}.*\n)+)", log)
    return "".join(bytes.fromhex(line[5:53]).decode() for dump in dumps for line in dump.splitlines())


@pytest.fixture
def servers(lab):
    """The AAA server and a separate HSS, behind a RADIUS front."""
    users, subscriber = (lab.folder / "aaa.toml").read_text().split("[[subscriber]]")
    node = 'host = "hss.example.net", realm = "example.net", listen = ["127.0.0.1:3869"], peer = [{ host = "*" }]'
    head = f'diameter = {{ {node} }}\nhss.peers = ["aaa.example.net"]\nstore.url = "sqlite:hss.db"\n'
    lab.write("hss.toml", f"{head}[[subscriber]]{subscriber}")
    lab.write("aaa.toml", users + '[[diameter.peer]]\nhost = "hss.example.net"\nconnect = "127.0.0.1:3869"')
    lab.append("aaa.toml", '[swx]\npeers = ["hss.example.net"]')
    hss = lab.serve("aaa", "-f", "hss.toml")
    aaa = lab.serve("aaa", "--keylog", "keys").wait('"peer-up"')
    serve_front(lab)
    return aaa, hss


@pytest.mark.parametrize("method", METHODS)
def test_eapol_test_logs_in_fully_and_fast_and_with_its_pseudonym(lab, servers, method):
    aaa, phone = servers[0], Phone(lab, method)
    log = phone.log_in("-r", 2, "-e")
    assert "MPPE keys OK: 3  mismatch: 0" in log and log.count("matches EAP-Key-Name") == 3
    assert log.count("subtype Notification") == 3 and phone.uses == 1
    assert [(row["user"], row["resumed"]) for row in aaa.events("accepted")] == [(IMSI, n > 0) for n in range(3)]
    assert dumped(log, "EMSK") == logged_key(lab, "EMSK")
    pseudonym = f"{re.search('[237][0-9a-f]{32}', hexdumps(log, 'AT_NEXT_PSEUDONYM'))[0]}@{REALM}"
    lab.edit("supplicant.conf", "phase1", f'anonymous_identity="{pseudonym}"\nphase1')
    log = phone.log_in()
    assert log.endswith("SUCCESS\n") and phone.uses == 2
    sent = "".join(re.findall(r"TX EAP -> RADIUS.*: (.*)", log)).replace(" ", "")
    assert REALM.encode().hex() in sent and IMSI.encode().hex() not in sent


@pytest.mark.parametrize("method", ["aka", "aka-prime"])
def test_eapol_test_resynchronises(lab, servers, method):
    phone = Phone(lab, method, sqn=96_000)
    assert "MPPE keys OK: 1  mismatch: 0" in phone.log_in()
    assert "is at SQN 96000" in servers[1].events("resynchronised")[0]["message"] and phone.uses == 2


@pytest.mark.parametrize("method", METHODS)
def test_eapol_test_with_another_key_is_refused(lab, servers, method):
    assert Phone(lab, method, k=K[::-1]).log_in().endswith("FAILURE\n")
    assert servers[0].events("rejected")[0]["reason"] == "wrong-key" and servers[0].events("accepted") == []


def test_eapol_test_sees_that_we_would_rather_use_aka_prime(lab, servers):
    phone = Phone(lab, "aka")
    lab.edit("supplicant.conf", "eap=AKA", "eap=AKA AKA'")
    log = phone.log_in()
    assert "Bidding down from AKA' to AKA detected" in log and log.endswith("FAILURE\n")


def serve_hostapd(lab, method, card=f'k = "{K}"'):
    digits = {"sim": "135", "aka": "024", "aka-prime": "678"}[method]
    users = "".join(f'"{digit}"* {METHODS[method][0]}\n' for digit in digits)
    gateway = Gateway(lab)
    server = hostapd_radius(lab, 1812, f"eap_sim_db=unix:{lab.folder}/hlr eap_sim_aka_result_ind=1", ("-ddK",), users)
    lab.write("pac.toml", f'method = "{method}"\ncontrol = {{}}\n[sim]\nimsi = "{IMSI}"\nopc = "{OPC}"\n{card}')
    return server, gateway, serve_backend(lab)


@pytest.mark.parametrize("method", METHODS)
def test_pac_logs_in_at_hostapd_fully_and_fast_and_with_its_pseudonym(lab, method):
    server, gateway, nas = serve_hostapd(lab, method)
    pac = lab.serve("pac", "--keylog", "keys").wait('"authenticated"')
    lab.run("pac", "reauth")
    logins = pac.wait('"authenticated"', 2).events("authenticated")
    assert dumped(server.log(), "EMSK") == logged_key(lab, "EMSK") and len(gateway.heard) == 1
    pac.stop()
    logins.append(lab.login())
    assert logins[0]["identity"].endswith(f"{IMSI}@{REALM}")
    for login, words in zip(logins, ("permanent identity", "fast", "pseudonym"), strict=True):
        assert words in login["description"] and "protected result" in login["description"]
    assert [row["msk"] for row in nas.wait('"established"', 3).events("established")] == [row["msk"] for row in logins]


@pytest.mark.parametrize("method", ["aka", "aka-prime"])
def test_osmo_auc_gen_takes_the_auts_of_pac(lab, method):
    _, gateway, _ = serve_hostapd(lab, method, card=f'k = "{K}"\nsqn = 96000')
    assert lab.login()["event"] == "authenticated"
    assert gateway.heard == ["AKA-REQ-AUTH", "AKA-AUTS", "AKA-REQ-AUTH"] and gateway.sqn // 32 == 3001


@pytest.mark.parametrize("method", METHODS)
def test_pac_with_another_key_refuses_hostapd(lab, method):
    serve_hostapd(lab, method, card=f'k = "{K[::-1]}"')
    assert lab.login(status=1)["reason"] == "wrong-key"
