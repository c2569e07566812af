"""Users and groups from slapd."""

import signal

import pytest
from ways import REJECTED, Way, add_front, eapol_test, pap, radclient, reply_to

from peers import slapd

# The schemas that come with slapd have no attribute for an NT hash, so `description` holds that of "password".
ENTRIES = """dn: uid=dinah,dc=example,dc=net
objectClass: inetOrgPerson
uid: dinah
cn: Dinah
sn: Cat
userPassword: password
description: 8846F7EAEE8FB117AD06BDD830B7586C

dn: uid=hatter,dc=example,dc=net
objectClass: inetOrgPerson
uid: hatter
cn: Hatter
sn: Hatter
userPassword: teatime

dn: cn=staff,dc=example,dc=net
objectClass: groupOfNames
cn: staff
member: uid=dinah,dc=example,dc=net
"""
TRUST = 'ca = "ca.pem"\ncertificate_name = "aaa.example.net"'
LDAPS, STARTTLS = (f'url = "{url}"\n{TRUST}' for url in ("ldaps://127.0.0.1:6360", "ldap://127.0.0.1:3890"))
DINAH = "dinah@example.net"


def serve(lab, keys=LDAPS):
    add_front(lab)
    table = f'[ldap]\nbase = "dc=example,dc=net"\nnt_hash_attribute = "description"\ntimeout = "1s"\n{keys}'
    lab.append("aaa.toml", f'{table}\n[[rule]]\nwhen = {{ group = "staff" }}\nreply = {{ vlan = 10 }}')
    return slapd(lab, ENTRIES), lab.serve("aaa")


@pytest.mark.parametrize("keys", [LDAPS, STARTTLS], ids=["ldaps", "starttls"])
def test_a_bind_checks_the_password_and_membership_chooses_the_vlan(lab, keys):
    directory, aaa = serve(lab, keys)
    assert 'Tunnel-Private-Group-Id:0 = "10"' in reply_to(lab, pap(DINAH, "password"))
    assert not any("Tunnel" in line for line in reply_to(lab, pap("hatter", "teatime")))
    for user, password in ((DINAH, "teatime"), ("nobody@example.net", "password")):
        reply_to(lab, pap(user, password), code="Access-Reject")
    assert [row["reason"] for row in aaa.wait('"rejected"', 2).events("rejected")] == ["wrong-password", "unknown-user"]
    assert "TLS established" in directory.log()


@pytest.mark.parametrize(
    "way", [Way("peap", "1.2", "mschapv2", "0"), Way("peap", "1.3", "gtc", "1"), Way("ttls", "1.3", "pap")], ids=str
)
def test_eapol_test_logs_in_by_a_bind_or_by_the_nt_hash(lab, way):
    serve(lab)
    way.write_supplicant(lab, user=DINAH, password="password")
    assert "MPPE keys OK: 1  mismatch: 0" in eapol_test(lab)
    way.write_supplicant(lab, user=DINAH, password="teatime")
    eapol_test(lab, status=REJECTED)


def test_a_name_stays_text_and_an_empty_password_never_binds(lab):
    directory, _ = serve(lab)
    for name in ("d*", "*", "dinah)(uid=dinah", "dina\\\\68"):
        reply_to(lab, pap(name, "password"), code="Access-Reject")
    # This slapd takes a bind with a name and no password for an anonymous one, and lets it succeed.
    empty = ["--radius=127.0.0.1", "--secret=lab-secret", "-U", DINAH, "-P", "", "--method=pap"]
    assert lab.run("panalab", "probe", *empty, status=1).startswith("rejected")
    assert 'BIND dn="uid=dinah' not in directory.log()


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP], ids=["dead", "hung"])
def test_a_directory_that_is_down_is_no_wrong_password(lab, how):
    directory, aaa = serve(lab)
    reply_to(lab, pap(DINAH, "password"))
    directory.child.send_signal(how)
    assert "Received" not in radclient(lab, "auth", pap(DINAH, "password", "Message-Authenticator = 0x00"), status=1)
    reply_to(lab, pap("alice@example.net", "wonderland"))
    assert "wrong-password" not in aaa.wait('"unanswered"').log()
    directory.stop(signal.SIGKILL)
    slapd(lab, "")
    reply_to(lab, pap(DINAH, "password"))


def test_no_password_goes_to_a_directory_with_another_name(lab):
    directory, aaa = serve(lab, LDAPS.replace("aaa.example.net", "ldap.example.net"))
    assert "Received" not in radclient(lab, "auth", pap(DINAH, "password", "Message-Authenticator = 0x00"), status=1)
    assert "ldap.example.net" in aaa.wait('"unanswered"').log() and "BIND" not in directory.log()
