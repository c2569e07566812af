"""Just enough RADIUS (RFC 2865, 3579, 2548) to carry EAP and its key to hostap's programs, which speak no Diameter."""

import hmac
import os
from hashlib import md5

from peers import RADIUS_SECRET

SECRET = RADIUS_SECRET.encode()
REQUEST, ACCEPT, REJECT, CHALLENGE = 1, 2, 3, 11
STATE, VENDOR, EAP_MESSAGE, MESSAGE_AUTHENTICATOR, KEY_NAME = 24, 26, 79, 80, 102
MICROSOFT = (311).to_bytes(4, "big")
# The first half of the MSK is MS-MPPE-Recv-Key, and the second MS-MPPE-Send-Key.
HALVES = (17, 16)


def encode(code, identifier, authenticator, eap, attributes):
    pieces = [(EAP_MESSAGE, eap[at : at + 253]) for at in range(0, len(eap), 253)]
    body = b"".join(bytes([kind, len(value) + 2]) + value for kind, value in pieces + attributes)
    body += bytes([MESSAGE_AUTHENTICATOR, 18])
    header = bytes([code, identifier]) + (len(body) + 36).to_bytes(2, "big")
    body += hmac.digest(SECRET, header + authenticator + body + bytes(16), "md5")
    return header + (authenticator if code == REQUEST else md5(header + authenticator + body + SECRET).digest()) + body


def values(packet, wanted):
    rest = packet[20:]
    while rest:
        if rest[0] == wanted:
            yield rest[2 : rest[1]]
        rest = rest[rest[1] :]


def _crypt(text, chain, hiding):
    result = b""
    for at in range(0, len(text), 16):
        block = bytes(a ^ b for a, b in zip(text[at : at + 16], md5(SECRET + chain).digest(), strict=True))
        result, chain = result + block, block if hiding else text[at : at + 16]
    return result


def hide_key(msk, authenticator):
    for kind, half in zip(HALVES, (msk[:32], msk[32:]), strict=True):
        salt = bytes([0x80 | kind]) + os.urandom(1)
        hidden = salt + _crypt(bytes([32]) + half + bytes(15), authenticator + salt, hiding=True)
        yield VENDOR, MICROSOFT + bytes([kind, len(hidden) + 2]) + hidden


def reveal_key(packet, authenticator):
    found = {value[4]: value[6:] for value in values(packet, VENDOR)}
    halves = [found[kind] for kind in HALVES if kind in found]
    return b"".join(_crypt(half[2:], authenticator + half[:2], hiding=False)[1:33] for half in halves)
