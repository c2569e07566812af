"""Every method over RADIUS: eapol_test at aaa, alone and behind nas; and pac through nas at hostapd and FreeRADIUS."""

import re

import pytest
from oracles import dumped, logged_key
from ways import (
    FRONTS,
    HOSTAPD_USERS,
    PASSWORD,
    REJECTED,
    RESUMABLE,
    WAYS,
    Way,
    eapol_test,
    serve_aaa,
    serve_backend,
    serve_either,
    serve_front,
)

from peers import free_radius, hostapd_radius


@pytest.mark.parametrize("front", FRONTS)
@pytest.mark.parametrize("way", WAYS, ids=str)
def test_eapol_test_logs_in_with_the_same_keys_and_only_with_the_right_credential(lab, way, front):
    aaa = serve_either(lab, front)
    way.write_supplicant(lab)
    log = eapol_test(lab, "-e" if way.has_key else "-n")
    assert [row["user"] for row in aaa.events("accepted")] == [way.user]
    assert not way.tls or f"Using TLS version TLSv{way.tls}" in log
    if way.has_key:
        assert "MPPE keys OK: 1  mismatch: 0" in log and "matches EAP-Key-Name" in log
        assert dumped(log, "MS-MPPE-Recv-Key") + dumped(log, "MS-MPPE-Send-Key") == logged_key(lab, "MSK")
    if way.has_key and way.method != "peap":
        assert dumped(log, "EMSK") == logged_key(lab, "EMSK")
    way.write_supplicant(lab, is_right=False)
    assert "CTRL-EVENT-EAP-FAILURE" in eapol_test(lab, status=REJECTED)
    assert aaa.wait('"rejected"').events("rejected")[0]["reason"] in ("wrong-password", "unknown-ca")
    assert len(aaa.events("accepted")) == 1


@pytest.mark.parametrize("way", RESUMABLE, ids=str)
def test_eapol_test_resumes_its_session(lab, way):
    lab.edit("aaa.toml", "[eap.tls]", '[eap.tls]\nresumption = "1h"')
    aaa = serve_aaa(lab)
    serve_front(lab)
    way.write_supplicant(lab)
    assert "MPPE keys OK: 3  mismatch: 0" in eapol_test(lab, "-r", 2)
    assert [(row["user"], row["resumed"]) for row in aaa.events("accepted")] == [(way.user, n > 0) for n in range(3)]


def binding_for_hostapd(way):
    """Under TLS 1.3, hostapd 2.10 computes a cryptobinding that its own eapol_test refuses too."""
    return "" if way.peap != "0" else f'eap.peap.cryptobinding = "{"off" if way.tls == "1.3" else "required"}"'


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_pac_logs_in_at_hostapd_with_the_same_keys_and_only_with_the_right_credential(lab, way):
    server, nas = hostapd_radius(lab, 1812, "", ("-ddK",), HOSTAPD_USERS), serve_backend(lab)
    way.write_pac(lab, more=binding_for_hostapd(way))
    login = lab.login("--keylog", "keys")
    assert login["msk"] == nas.wait('"established"').events("established")[0].get("msk")
    assert login["method"] == way.method
    assert way.tls in login["description"] and (login["msk"] is not None) == way.has_key
    assert not way.has_key or logged_key(lab, "MSK") in server.log().replace(" ", "")
    way.write_pac(lab, is_right=False, more=binding_for_hostapd(way))
    assert lab.login(status=1)["event"] == "rejected"
    assert "Access-Reject" in nas.wait('"rejected"').events("rejected")[0]["message"]


def test_hostapd_resumes_peap_under_tls_1_3_not_even_with_its_own_client(lab):
    hostapd_radius(lab, 1812, "tls_session_lifetime=3600", users=HOSTAPD_USERS)
    Way("peap", "1.3", "mschapv2", "0").write_supplicant(lab)
    lab.edit("supplicant.conf", "crypto_binding=2", "crypto_binding=0")
    assert "MPPE keys OK: 1  mismatch: 1" in eapol_test(lab, "-r", 1, status=REJECTED)


@pytest.mark.parametrize("way", [way for way in RESUMABLE if (way.method, way.tls) != ("peap", "1.3")], ids=str)
def test_pac_resumes_its_session_at_hostapd(lab, way):
    hostapd_radius(lab, 1812, "tls_session_lifetime=3600", users=HOSTAPD_USERS)
    nas = serve_backend(lab)
    way.write_pac(lab, more=f"control = {{}}\n{binding_for_hostapd(way)}")
    pac = lab.serve("pac").wait('"authenticated"')
    lab.run("pac", "reauth")
    logins = pac.wait('"authenticated"', 2).events("authenticated")
    assert ["resumed" in login["description"] for login in logins] == [False, True]
    assert [row["msk"] for row in nas.wait('"established"', 2).events("established")] == [row["msk"] for row in logins]


@pytest.mark.parametrize("way", [way for way in WAYS if way.method != "psk" and way.peap != "1"], ids=str)
def test_pac_logs_in_at_free_radius_with_the_same_keys_and_only_with_the_right_credential(lab, way):
    server, nas = free_radius(lab, 1812, PASSWORD, "-xx"), serve_backend(lab)
    way.write_pac(lab)
    login = lab.login("--keylog", "keys")
    assert login["msk"] == nas.wait('"established"').events("established")[0].get("msk")
    assert login["method"] == way.method
    assert way.tls in login["description"] and (login["msk"] is not None) == way.has_key
    if way.has_key:
        halves = [re.findall(f"MS-MPPE-{half}-Key = 0x(.*)", server.log())[-1] for half in ("Recv", "Send")]
        assert "".join(halves) == logged_key(lab, "MSK")
    way.write_pac(lab, is_right=False)
    assert lab.login(status=1)["event"] == "rejected"
    assert "Access-Reject" in nas.wait('"rejected"').events("rejected")[0]["message"]


def test_a_windows_name_without_a_realm_is_found_in_the_outer_realm(lab):
    aaa = serve_aaa(lab)
    serve_front(lab)
    Way("peap", "1.2", "mschapv2", "0").write_supplicant(lab)
    lab.edit("supplicant.conf", '"peap@example.net"', '"EXAMPLE\\peap"')
    eapol_test(lab)
    assert aaa.events("accepted")[0]["user"] == "peap@example.net"


@pytest.mark.parametrize("way", RESUMABLE, ids=str)
def test_small_fragments_with_a_length_on_every_packet_are_taken(lab, way):
    serve_aaa(lab)
    serve_front(lab)
    way.write_supplicant(lab, more="fragment_size=100")
    lab.edit("supplicant.conf", 'phase1="', 'phase1="include_tls_length=1 ')
    log = eapol_test(lab, "-N", "12:d:300")
    assert max(map(int, re.findall(r"decapsulated EAP packet \(code=1 id=\d+ len=(\d+)", log))) == 296
