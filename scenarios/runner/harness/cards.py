"""The sample's SIM card, computed by osmo-auc-gen alone, and the ways in which hostap's programs can use it."""

import hmac
import os
import re
import socket
import threading
from contextlib import suppress

from oracles import openssl

from lab import until
from peers import RADIUS_SECRET

IMSI, K, OPC = "001010000000001", "000102030405060708090a0b0c0d0e0f", "101112131415161718191a1b1c1d1e1f"
REALM = "wlan.mnc001.mcc001.3gppnetwork.org"
# hostap's name, and the digit of the permanent identity.
METHODS = {"sim": ("SIM", 1), "aka": ("AKA", 0), "aka-prime": ("AKA'", 6)}


def osmo(lab, rand, *flags, k=K):
    text = lab.run("osmo-auc-gen", "-3", "-a", "milenage", "-k", k, "-o", OPC, "-r", rand, *flags)
    return dict(re.findall(r"^([\w. ]+):\t(.*)$", text, re.MULTILINE))


def open_challenge(lab, rand, autn, k=K):
    """The sequence number, and what osmo-auc-gen makes of it. A vector with a known number gives AK away."""
    sqn = int(osmo(lab, rand, "-s", 64, k=k)["AUTN"][:12], 16) ^ 64 ^ int(autn[:12], 16)
    return sqn, osmo(lab, rand, "-s", sqn, "-f", autn[12:16], k=k)


def make_auts(rand, sqn):
    """osmo-auc-gen can only check one, so f1* and f5* of 3GPP TS 35.206 are spelt out here."""

    def encrypt(block):
        return int.from_bytes(openssl("enc", "-aes-128-ecb", "-nopad", "-K", K, data=block.to_bytes(16)))

    def rotate(block, bits):
        return (block << bits | block >> 128 - bits) % 2**128

    opc = int(OPC, 16)
    temp = encrypt(int(rand, 16) ^ opc)
    mac = encrypt(temp ^ rotate((sqn << 80 | sqn << 16) ^ opc, 64)) ^ opc
    return f"{sqn ^ (encrypt(rotate(temp ^ opc, 96) ^ 8) ^ opc) >> 80:012x}{mac % 2**64:016x}"


def bind(vector, network):
    """CK' and IK' (3GPP TS 33.402 annex A.2)."""
    text = b"\x20" + network + len(network).to_bytes(2) + bytes.fromhex(vector["AUTN"][:12]) + b"\0\6"
    return hmac.digest(bytes.fromhex(vector["CK"] + vector["IK"]), text, "sha256")


class Phone:
    """eapol_test, with its card behind its control socket."""

    def __init__(self, lab, method, sqn=0, k=K):
        self.lab, self.sqn, self.k, self.uses = lab, sqn, k, 0
        name, digit = METHODS[method]
        network = f'eap={name}\nidentity="{digit}{IMSI}@{REALM}"\nphase1="result_ind=1"'
        lab.write("supplicant.conf", f"ctrl_interface=control\nexternal_sim=1\nnetwork={{\n{network}\n}}\n")

    def log_in(self, *flags):
        words = ["eapol_test", "-W", "-c", "supplicant.conf", "-s", RADIUS_SECRET, "-t", 20, *flags]
        process, path = self.lab.start("timeout", 30, *words), self.lab.folder / "control/test"
        until("eapol_test's socket", path.exists)
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as control:
            control.bind(f"\0monitor{process.child.pid}")
            control.connect(str(path))
            control.settimeout(0.05)
            control.send(b"ATTACH")
            while process.child.poll() is None:
                with suppress(TimeoutError):
                    if asked := re.search(r"CTRL-REQ-SIM-(\d+):(\S+)", control.recv(4096).decode()):
                        control.send(f"CTRL-RSP-SIM-{asked[1]}:{self.answer(*asked[2].split(':'))}".encode())
        return process.log()

    def answer(self, kind, *values):
        self.uses += 1
        if kind == "GSM-AUTH":
            vectors = [osmo(self.lab, rand, k=self.k) for rand in values]
            return ":".join([kind, *(vector[part] for vector in vectors for part in ("Kc", "SRES"))])
        sqn, vector = open_challenge(self.lab, *values, k=self.k)
        if vector["AUTN"] != values[1]:
            return "UMTS-FAIL"
        if sqn <= self.sqn:
            return f"UMTS-AUTS:{make_auts(values[0], self.sqn)}"
        self.sqn = sqn
        return f"{kind}:{vector['IK']}:{vector['CK']}:{vector['RES']}"


class Gateway(threading.Thread):
    """What hostapd asks for vectors, in place of hlr_auc_gw."""

    def __init__(self, lab):
        super().__init__(daemon=True)
        self.lab, self.sqn, self.heard = lab, 0, []
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(str(lab.folder / "hlr"))
        self.socket.settimeout(20)
        self.start()

    def run(self):
        with self.socket, suppress(TimeoutError):
            while True:
                request, sender = self.socket.recvfrom(4096)
                kind, imsi, *rest = request.decode().split()
                self.heard.append(kind)
                if kind == "AKA-AUTS":
                    self.sqn = int(osmo(self.lab, rest[1], "-A", rest[0])["SQN.MS"])
                    continue
                self.sqn += 32
                made = [osmo(self.lab, os.urandom(16).hex(), "-s", self.sqn, "-f", "8000") for _ in range(3)]
                words = [made[0][part] for part in ("RAND", "AUTN", "IK", "CK", "RES")]
                if kind == "SIM-REQ-AUTH":
                    words = [f"{vector['Kc']}:{vector['SRES']}:{vector['RAND']}" for vector in made]
                self.socket.sendto(" ".join([kind.replace("REQ", "RESP"), imsi, *words]).encode(), sender)
