"""python-diameter as home agent and IKEv2 responder, a mobile node written from RFC 4285, and OpenSSL for the keys."""

import hashlib
import hmac
import socket
import struct
import time
from ipaddress import ip_address

import pytest
from dialogue import AAR, DER, STR, Party
from diameter.message.avp import AvpGrouped, AvpInteger32, AvpOctetString, AvpUnsigned32
from diameter.message.avp.dictionary import AVP_DICTIONARY
from oracles import complaints, judge_capture, openssl, tshark

from lab import ROOT, rows

MIR, IKESKR, KEY = 325, 329, bytes(range(16))
USER, AGENT, HOME = "dave@example.net", "2001:db8::1", "2001:db8::d"
PLACE = {
    "MIP-Mobile-Node-Address": HOME,
    "MIP-Careof-Address": "192.0.2.9",
    "MIP6-Agent-Info": {"MIP-Home-Agent-Address": AGENT},
}
ASKING = {"User-Name": USER, "Auth-Request-Type": 2, **PLACE}


@pytest.fixture
def aaa(lab, store):
    lab.append(
        "aaa.toml", f'[mobility]\nhome_agents = ["python.example.org", "nas.example.org"]\nhome_agent = "{AGENT}"'
    )
    lab.run("aaa", "user", "add", USER, "--password=pass", f"--mobility-key={KEY.hex()}", "--mobility-lifetime=40s")
    lab.run("aaa", "user", "add", "erin@example.net", "--home-address=2001:db8::e")
    return lab.serve("aaa", "--capture", "aaa.pcapng")


def expand(label, data, length):
    """For one block, the KDF of RFC 5295 is HKDF-Expand."""
    info = label + b"\0" + data + length.to_bytes(2)
    options = ["digest:SHA256", "mode:EXPAND_ONLY", f"hexkey:{KEY.hex()}", f"hexinfo:{info.hex()}"]
    return openssl(
        "kdf", "-binary", "-keylen", str(length), *(word for option in options for word in ("-kdfopt", option)), "HKDF"
    )


def md5_login(party, kind, user=USER, password=b"pass", **first):
    session, identity = f"s;{time.time_ns()}", user.encode()
    first = {name.replace("_", "-"): value for name, value in first.items()}
    ask = {"Auth-Request-Type": kind, "User-Name": user}
    challenge = party.ask(
        DER, {**ask, "EAP-Payload": bytes([2, 0, 0, 5 + len(identity), 1]) + identity, **first}, session
    )
    if challenge.result != 1001:
        return challenge
    packet = challenge["EAP-Payload"]
    digest = hashlib.md5(packet[1:2] + password + packet[6 : 6 + packet[5]]).digest()
    return party.ask(DER, {**ask, "EAP-Payload": bytes([2, packet[1], 0, 22, 4, 16]) + digest}, session)


def test_authorization_alone_is_for_listed_agents_and_users_with_mobility(lab, nodes, aaa):
    party = Party(nodes, 1)
    answer = party.ask(AAR, ASKING, "s;1")
    assert (answer.result, answer["Authorization-Lifetime"], answer["Re-Auth-Request-Type"]) == (2001, 40, 0)
    assert [party.ask(AAR, {**ASKING, "User-Name": name}).result for name in ("alice@example.net", "nobody")] == [
        5003
    ] * 2
    assert party.ask(AAR, {**ASKING, "Auth-Request-Type": 3}).result == 5004
    assert party.ask(AAR, {"User-Name": USER, "Auth-Request-Type": 2}).result == 5005
    assert party.ask(AAR, {**ASKING, "MIP-Mobile-Node-Address": "::"})["MIP-Mobile-Node-Address"][1].startswith(
        "2001:db8::"
    )
    assert party.ask(AAR, {**ASKING, "MIP-Mobile-Node-Address": "2001:db8::e"}).result == 5003
    stranger = Party(nodes, 1, "stranger.example.org")
    assert stranger.ask(AAR, ASKING).result == stranger.ask(AAR, {**ASKING, **party.origin}).result == 5003
    lab.run("aaa", "user", "change", USER, "--home-agent=2001:db8::2")
    moved = party.ask(AAR, ASKING, "s;1")
    assert (moved.result, moved["MIP6-Agent-Info"]["MIP-Home-Agent-Address"][1]) == (2009, "2001:db8::2")
    lab.run("aaa", "disconnect", "s;1")
    assert party.heard()[0] == 274 and party.ask(STR, {"Termination-Cause": 4}, "s;1").result == 2001
    judge_capture(lab, aaa)


def test_a_login_can_only_authenticate_and_can_name_the_home_agent(lab, nodes, aaa):
    party = Party(nodes, 5)
    alone = md5_login(party, 1)
    assert (alone.result, alone["Auth-Session-State"], "Authorization-Lifetime" in alone) == (2001, 1, False)
    assert md5_login(party, 1, password=b"wrong").result == 4001 and not lab.run("aaa", "sessions", "--json")
    info = md5_login(party, 3, MIP6_Feature_Vector=1)["MIP6-Agent-Info"]
    assert (info["MIP-Home-Agent-Address"][1], info["MIP6-Home-Link-Prefix"]) == (
        AGENT,
        b"\x40" + ip_address("2001:db8::").packed,
    )
    assert "MIP6-Agent-Info" not in md5_login(party, 3)
    assert "MIP6-Agent-Info" not in md5_login(party, 3, "alice@example.net", b"wonderland", MIP6_Feature_Vector=1)
    judge_capture(lab, aaa)


def test_the_ike_application_authenticates_and_authorizes(lab, nodes, aaa):
    party = Party(nodes, 7)
    answer = md5_login(party, 3, **PLACE)
    assert (answer.result, answer["Authorization-Lifetime"], answer["MIP-Mobile-Node-Address"][1]) == (2001, 40, HOME)
    assert md5_login(party, 3, password=b"wrong").result == 4001 and md5_login(party, 1).result == 5004
    assert md5_login(party, 3, "alice@example.net", b"wonderland").result == 5003
    assert md5_login(Party(nodes, 7, "stranger.example.org"), 3).result == 5003
    judge_capture(lab, aaa)


def test_the_auth_application_checks_the_authenticator_and_gives_the_key(lab, nodes, aaa):
    party, digest = Party(nodes, 8), hashlib.sha1(b"a binding update").digest()
    proof = {
        "MIP-MN-AAA-SPI": 3,
        "MIP-MAC-Mobility-Data": digest,
        "MIP-Authenticator": hmac.digest(KEY, digest, "sha1"),
    }
    request = {**ASKING, "Auth-Request-Type": 3, "MIP6-Auth-Mode": 1, **proof}
    assert party.ask(MIR, request).result == 5003
    lab.run("aaa", "user", "change", USER, "--home-address", HOME)
    assert party.ask(MIR, request)["MIP-MN-HA-MSA"]["MIP-Session-Key"] == expand(
        b"mn-ha@panalab", ip_address(AGENT).packed + digest, 16
    )
    for change, code in (
        ({"MIP-Authenticator": bytes(20)}, 4001),
        ({"MIP-MN-AAA-SPI": 4}, 4001),
        ({"MIP6-Auth-Mode": 2}, 5041),
    ):
        answer = party.ask(MIR, {**request, **change})
        assert (answer.result, "MIP-MN-HA-MSA" in answer) == (code, False)
    judge_capture(lab, aaa)


def test_an_ikev2_responder_gets_the_shared_key(lab, nodes, aaa, monkeypatch):
    """Neither python-diameter nor tshark has the AVPs of RFC 6734 and RFC 6738, so they go by their numbers."""
    kinds = {
        AvpGrouped: (581, 587, 590, 591),
        AvpOctetString: (583, 588, 589, 593),
        AvpInteger32: (582, 592),
        AvpUnsigned32: (584, 585),
    }
    for kind, codes in kinds.items():
        for code in codes:
            monkeypatch.setitem(AVP_DICTIONARY, code, {"name": str(code), "type": kind, "mandatory": True})
    party, nonces = Party(nodes, 11), {(588, 0): b"i" * 16, (589, 0): b"r" * 16}

    def ask(name):
        identity = {(591, 0): {(592, 0): 3, (593, 0): name}}
        return party.ask(IKESKR, {"Auth-Request-Type": 2, (585, 0): 77, (590, 0): identity, (587, 0): nonces})

    key = ask(USER)["581"]
    assert (key["582"], key["584"], key["585"]) == (3, 40, 77)
    assert key["583"] == expand(b"sk4ikev2@ietf.org", b"i" * 16 + b"r" * 16 + USER.encode(), 32)
    assert (refused := ask("alice@example.net")).result == 5003 and "581" not in refused


class Node:
    """Its care-of address is that of its socket, as it names none."""

    def __init__(self):
        self.home, self.agent, self.care_of = (ip_address(text).packed for text in (HOME, AGENT, "::ffff:127.0.0.1"))
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.settimeout(10)
        self.socket.connect(("127.0.0.1", 4191))

    def update(self, key=None, age=0, timed=True, lifetime=100):
        head = struct.pack("!BBBxxxHHH", 59, 0, 5, 1, 0xC000, lifetime) + bytes([8, 1 + len(USER), 1]) + USER.encode()
        head += (
            bytes((2 - len(head)) % 8)
            + struct.pack("!BBQ", 10, 8, int((time.time() + 2208988800 - age) * 2**32) % 2**64) * timed
        )
        head += bytes((5 - len(head)) % 8) + (
            struct.pack("!BBBI", 9, 17, 1, 256) if key else struct.pack("!BBBI", 9, 25, 2, 3)
        )
        head = bytes([59, (len(head) + (12 if key else 20)) // 8 - 1]) + head[2:]
        data = self.care_of + self.home + head
        if key:
            head += hmac.digest(key, data, "sha1")[:12]
        else:
            head += hmac.digest(KEY, hashlib.sha1(data).digest(), "sha1")
            self.key = expand(b"mn-ha@panalab", self.agent + hashlib.sha1(data).digest(), 16)
        total = (int.from_bytes(self.home + self.agent + head) + len(head) + 135) % 0xFFFF
        return (
            struct.pack("!IHBB", 6 << 28, len(head), 135, 64)
            + self.home
            + self.agent
            + head[:4]
            + (-total % 0xFFFF).to_bytes(2)
            + head[6:]
        )

    def status(self, update):
        self.socket.send(update)
        head = self.socket.recv(2000)[40:]
        assert (
            head[-12:]
            == hmac.digest(self.key, self.care_of + self.home + head[:4] + b"\0\0" + head[6:-12], "sha1")[:12]
        )
        return head[6]


def test_a_mobile_node_of_another_make_binds_and_cannot_be_replayed(lab, aaa):
    lab.append("nas.toml", "[mobility]")
    lab.run("aaa", "user", "change", USER, "--home-address", HOME)
    nas, node = lab.serve("nas", "--capture", "nas.pcapng").wait('"peer-up"'), Node()
    assert [node.status(node.update(**how)) for how in ({"age": 9}, {"age": -9}, {"timed": False})] == [144, 144, 145]
    assert not lab.run("nas", "sessions", "--json")
    assert node.status(node.update(lifetime=0)) == 133
    first = node.update()
    assert [node.status(first), node.status(first)] == [0, 144]
    refresh = node.update(node.key)
    assert [node.status(update) for update in (refresh, refresh, node.update(bytes(16)))] == [0, 144, 146]
    assert [row["client"] for row in rows(lab.run("nas", "sessions", "--json"))] == [f"{HOME} via 127.0.0.1"]
    nas.stop()
    node.socket.close()
    assert complaints(lab, "nas.pcapng") == []
    statuses = [int(row[0]) for row in tshark(lab, "nas.pcapng", "mip6.ba.status", "mip6.ba.status")]
    assert statuses == [144, 144, 145, 133, 0, 144, 0, 144, 146]
    assert tshark(lab, "nas.pcapng", 'mip6.ba.status == 146 && frame contains "dave"', "frame.number") == []


def test_tshark_dissects_all_of_the_scenarios(lab):
    lab.run("panalab", "run", ROOT / "scenarios/mobility", "--report", "report")
    assert complaints(lab, "report/capture.pcapng") == []
    assert tshark(lab, "report/capture.pcapng", "!mipv6 && !diameter && !(tcp.len == 0)", "frame.number") == []
    assert {row[0] for row in tshark(lab, "report/capture.pcapng", "mipv6", "mip6.mhtype")} == {"0", "5", "6", "12"}
    assert "Unknown(" not in lab.run("tshark", "-r", "report/capture.pcapng", "-O", "diameter")
