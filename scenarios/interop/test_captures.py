"""`panalab decode` and `panalab explain` on the forms in which captures come. tshark reads each capture too."""

import gzip
import struct
import subprocess
from pathlib import Path

import pytest
from oracles import tshark
from recorder import drop, explain, recording
from ways import PASSWORD, Way, eapol_test

from lab import rows
from ledger import avp, message
from peers import free_radius

STATION, ACCESS_POINT = bytes([2, 0, 0, 0, 0, 1]), bytes([2, 0, 0, 0, 0, 2])
IDENTITY = bytes([1, 0, 0, 10, 2, 1, 0, 10, 1]) + b"alice"
EAPOL = ACCESS_POINT + STATION + b"\x88\x8e" + IDENTITY
WIFI = b"\x88\x01\0\0" + ACCESS_POINT + STATION + ACCESS_POINT + bytes(4) + b"\xaa\xaa\3\0\0\0\x88\x8e" + IDENTITY
RADIOTAP = struct.pack("<BBHIB", 0, 0, 9, 2, 0)
ETHERNET, RAW_IP = 1, 101


def ip(protocol, payload, more=0):
    return (
        struct.pack(">HHHHBBHII", 0x4500, 20 + len(payload), 1, more, 64, protocol, 0, 0xC0000201, 0xC0000202) + payload
    )


def udp(port, payload):
    return ip(17, struct.pack(">HHHH", 40_000, port, 8 + len(payload), 0) + payload)


def tcp(payload):
    return ip(6, struct.pack(">HHIIHHHH", 40_000, 3868, 1, 0, 0x5018, 1, 0, 0) + payload)


def pcap(lab, link, *frames):
    records = (struct.pack("<IIII", 1, 0, len(frame), len(frame)) + frame for frame in frames)
    (lab.folder / "made").write_bytes(struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link) + b"".join(records))
    return "made"


def decode(lab, *flags, name="wire"):
    return rows(lab.run("panalab", "decode", "--json", name, *flags))


def panalab(lab, *words, data=b""):
    done = subprocess.run([lab.find("panalab"), *words], cwd=lab.folder, input=data, capture_output=True, timeout=60)
    return done.returncode, done.stdout.decode(), done.stderr.decode()


CARRIERS = {
    "two VLAN tags": (ETHERNET, EAPOL[:12] + b"\x88\xa8\0\5\x81\0\0\6" + EAPOL[12:]),
    "Wi-Fi": (105, WIFI),
    "radiotap": (127, RADIOTAP + WIFI),
    "GRE": (RAW_IP, ip(47, b"\x20\0\x65\x58" + bytes(4) + EAPOL)),
    "ERSPAN I": (RAW_IP, ip(47, b"\0\0\x88\xbe" + EAPOL)),
    "ERSPAN II": (RAW_IP, ip(47, b"\x10\0\x88\xbe" + bytes(4) + b"\x10" + bytes(7) + EAPOL)),
    "ERSPAN III": (RAW_IP, ip(47, b"\x10\0\x22\xeb" + bytes(4) + b"\x20" + bytes(11) + EAPOL)),
    "ERSPAN III, longer": (RAW_IP, ip(47, b"\0\0\x22\xeb\x20" + bytes(10) + b"\1" + bytes(8) + EAPOL)),
    "VXLAN": (RAW_IP, udp(4789, b"\x08" + bytes(7) + EAPOL)),
    "Geneve": (RAW_IP, udp(6081, b"\0\0\x65\x58" + bytes(4) + EAPOL)),
    "TZSP": (RAW_IP, udp(37008, b"\1\0\0\1\1" + EAPOL)),
    "VXLAN in IP in IP": (RAW_IP, ip(4, udp(4789, b"\x08" + bytes(7) + EAPOL))),
}


@pytest.mark.parametrize("carrier", CARRIERS)
def test_a_mirrored_frame_is_found_as_tshark_finds_it(lab, carrier):
    name = pcap(lab, *CARRIERS[carrier])
    assert tshark(lab, name, "eap", "eap.identity") == [["alice"]]
    [row] = decode(lab, "--station", "0200.0000.0001", name=name)
    assert row["protocol"] == "eapol" and "alice" in row["summary"]


@pytest.mark.parametrize(
    ("link", "frame", "words"),
    [
        (127, RADIOTAP + b"\x88\x41" + WIFI[2:26] + bytes(40), "encrypted Wi-Fi frames: 2"),
        (RAW_IP, ip(50, bytes(40)), "IPsec packets, which are not decrypted: 2"),
        (RAW_IP, ip(17, struct.pack(">HHHH", 1, 1812, 2000, 0) + bytes(8), more=0x2000), "fragments are missing: 1"),
        (
            RAW_IP,
            tcp(message((280, 0), 0x80, avp(264, "nas.example.org"))[:-4]),
            "start or end is not in the capture: 1",
        ),
        (147, bytes(40), "link type 147, which is not read: 2"),
    ],
    ids=["encrypted", "IPsec", "fragment", "half a message", "link type"],
)
def test_what_cannot_be_read_is_counted_in_a_warning(lab, link, frame, words):
    for command in ("decode", "explain"):
        status, _, warnings = panalab(lab, command, pcap(lab, link, frame, frame))
        assert status == 0 and words in warnings


@pytest.fixture
def logins(lab):
    """Alice logs in with PEAP, and loses one request. Bob, at another station, has a wrong password."""
    free_radius(lab, 1812, PASSWORD)
    peap, md5 = Way("peap", "1.2", "mschapv2"), Way("md5")
    with recording(lab):
        drop(lab, "udp dport 1812 numgen inc mod 100 == 1")
        peap.write_supplicant(lab)
        eapol_test(lab, "-M", "02:00:00:00:00:0a", "-N44:s:first")
        md5.write_supplicant(lab, is_right=False)
        eapol_test(lab, "-M", "02:00:00:00:00:0b", status=252)


def frames(found):
    return [str(row["frame"]) for row in found]


@pytest.mark.usefixtures("logins")
def test_times_retransmissions_filters_and_tls_fields_agree_with_tshark(lab):
    found, two_passes = decode(lab), ["-2"]
    answers = tshark(
        lab, "wire", "radius.reqframe", "frame.number", "radius.reqframe", "radius.time", options=two_passes
    )
    ours = [row for row in found if row.get("request_frame")]
    assert [[str(row["frame"]), str(row["request_frame"])] for row in ours] == [answer[:2] for answer in answers]
    assert [row["response_time_ms"] for row in ours] == pytest.approx(
        [float(time) * 1000 for *_, time in answers], abs=0.01
    )
    copies = [[str(row["frame"]), str(row["retransmission_of"])] for row in found if row.get("retransmission_of")]
    assert copies and copies == tshark(lab, "wire", "radius.req.dup", "frame.number", "radius.req.dup")
    first, second = ([row["frames"] for row in explain(lab)][place] for place in range(2))
    assert len(first) + len(second) == len(found)
    for flags, expected in (
        (["--user", "anonymous"], first),
        (["--user", "MD5@example.net"], second),
        (["--station", "02:00:00:00:00:0A"], first),
        (["--session", "first"], first),
        (["--result", "rejected"], second),
        (["--result", "Access-Accept"], first),
        (["--user", "md5", "--result", "success"], []),
    ):
        assert [row["frame"] for row in decode(lab, *flags)] == expected, flags
    text = lab.run("panalab", "decode", "-v", "wire")
    [[suite, name]] = tshark(lab, "wire", "tls.handshake.type == 2", "tls.handshake.ciphersuite", "x509ce.dNSName")
    assert (
        suite == "0xc02c"
        and "TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384" in text
        and name in text
        and "supported_groups" in text
    )


@pytest.mark.usefixtures("logins")
def test_gzip_pipes_and_damage(lab):
    whole = (lab.folder / "wire").read_bytes()
    (lab.folder / "packed").write_bytes(gzip.compress(whole))
    last = whole.rindex(b"md5@example.net")
    for command in ("decode", "explain"):
        expected = panalab(lab, command, "--json", "wire")
        assert expected[0] == 0 and panalab(lab, command, "--json", "packed") == expected
        for data in (whole, gzip.compress(whole)):
            assert panalab(lab, command, "--json", "-", data=data) == expected
        for data in (whole[:last], gzip.compress(whole[:last] + bytes(10_000))[:-30]):
            status, output, error = panalab(lab, command, "--json", "-", data=data)
            assert status == 2 and output.splitlines()[0] == expected[1].splitlines()[0] and "frame" in error


def test_a_gtc_password_outside_a_tunnel_is_hidden(lab):
    eap = bytes([2, 1, 0, 13, 6]) + b"SeCrEtPw"
    name = pcap(lab, RAW_IP, udp(1812, struct.pack(">BBH16x", 1, 1, 35) + bytes([79, 15]) + eap))
    for flags in ([], ["--secrets"]):
        assert (eap[5:].hex() in lab.run("panalab", "decode", "-v", name, *flags)) == bool(flags)


def test_free_radius_dictionaries_name_what_tshark_names(lab):
    def vendor(number, data):
        return bytes([26, 6 + len(data)]) + number.to_bytes(4) + data

    attributes = (
        vendor(9, b"\1\5a=b")
        + vendor(12356, b"\1\7staff")
        + vendor(3309, b"\x18\6\0\0\0\7")
        + vendor(429, b"\0\0\0\xe8555")
    )
    name = pcap(lab, RAW_IP, udp(1812, struct.pack(">BBH16x", 1, 1, 20 + len(attributes)) + attributes))
    theirs = lab.run("tshark", "-r", name, "-V")
    assert all(word in theirs for word in ("Cisco-AVPair", "Fortinet-Group-Name", "USR-Last-Number-Dialed-In-DNIS"))
    built_in = lab.run("panalab", "decode", "-v", name)
    assert "Cisco-AVPair" in built_in and "USR-" not in built_in
    text = lab.run("panalab", "decode", "-v", name, "--dictionary", Path("/usr/share/freeradius/dictionary"))
    assert all(
        word in text
        for word in ("Cisco-AVPair", "Fortinet-Group-Name", "staff", "USR-Last-Number-Dialed-In-DNIS", "555")
    )
    lab.write("own", "VENDOR Own 32473\nATTRIBUTE Own-Level 1 integer Own\nVALUE Own-Level High\n")
    status, _, error = panalab(lab, "decode", name, "--dictionary", "own")
    assert status == 2 and "own:3" in error


def test_a_credit_request_shows_its_type_application_address_and_location(lab):
    def of_3gpp(code, data):
        return struct.pack(">III", code, 0xC0 << 24 | 12 + len(data), 10415) + data + bytes(-len(data) % 4)

    location = of_3gpp(22, bytes.fromhex("8200f110000700f11000000101"))
    subscriber = avp(443, avp(450, 1) + avp(444, "001010000000007"))
    request = message(
        (272, 16777238), 0xC0, avp(263, "s;1") + avp(416, 2) + avp(8, bytes([10, 45, 0, 2])) + location + subscriber
    )
    name = pcap(lab, RAW_IP, tcp(request))
    assert tshark(lab, name, "diameter", "gtpv2.tai_tac", "gtpv2.ecgi_eci") == [["0x0007", "257"]]
    text = lab.run("panalab", "decode", "-v", name, "--imsi", "001010000000007")
    assert all(words in text for words in ("CCR-U", "Gx", "10.45.0.2", "MCC 001", "TAC 7", "257")), text
    assert decode(lab, "--imsi", "001010000000008", name=name) == []
