"""Whatever python-diameter and Wireshark find in the commands that we define must be in our dictionaries."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import pytest
from diameter.message import commands
from diameter.message.avp.dictionary import AVP_DICTIONARY, AVP_VENDOR_DICTIONARY

from lab import ROOT

WIRESHARK = Path("/usr/share/wireshark/diameter")
TGPP, ETSI = 10415, 13019
COMMANDS = (
    *("Aa", "DiameterEap", "Accounting", "CreditControl", "ReAuth", "AbortSession", "SessionTermination"),
    *("UserAuthorization", "ServerAssignment", "LocationInfo", "MultimediaAuth"),
    *("RegistrationTermination", "PushProfile"),
    *("UpdateLocation", "CancelLocation", "AuthenticationInformation", "InsertSubscriberData", "DeleteSubscriberData"),
    *("PurgeUe", "Reset", "Notify", "MeIdentityCheck"),
    *("UserData", "ProfileUpdate", "SubscribeNotifications", "PushNotification"),
)
FOUR_BYTES = {"Integer32", "Unsigned32", "Float32", "Enumerated", "Time", "AppId", "VendorId"}
EIGHT_BYTES = {"Integer64", "Unsigned64", "Float64"}

NOT_CARRIED = {
    # python-diameter has one class for each command code, so S7a is mixed in.
    (1641, TGPP),
    # It takes these from RFC 4740, where 3GPP has its own of the same names.
    *((code, 0) for code in (376, 377, 378, 382, 393)),
    (3508, TGPP),  # Radio-Frequency of TS 29.468, for that of TS 32.299.
    *((code, TGPP) for code in (1728, 1729, 1730)),  # TS 29.272 has these only after Release 18.
    # Wireshark's Media-Component-Description has members that only ETSI's Gq' carries.
    *((code, ETSI) for code in (311, 456, 462)),
}
OTHER_FORMAT = {
    "Framed-IPX-Network",  # Unsigned32 in RFC 7155, and text in Wireshark.
    "ISUP-Cause-Location",  # Unsigned32 in TS 32.299, and OctetString in Wireshark.
    "WLAN-Link-Layer-Id",  # Grouped in TS 29.345, and OctetString in python-diameter.
    # We take any length in these, since freeDiameter has them as text.
    *("Application-Server-ID", "Application-Service-Type", "Application-Session-ID"),
    "E2E-Sequence",  # Grouped in RFC 3588, which defines no members.
}


class Avp(NamedTuple):
    name: str
    format: str
    members: tuple = ()

    def shape(self):
        return 4 if self.format in FOUR_BYTES else 8 if self.format in EIGHT_BYTES else self.format == "Grouped"


def our_lines():
    text = "".join(file.read_text() for file in (ROOT / "common/src/diameter/dictionary").glob("*.dict"))
    lines = re.findall(r"^avp (\S+) (\d+) (\S+)(?:.* vendor (\d+))?", text, re.MULTILINE)
    return [((int(code), int(vendor or 0)), Avp(name, format)) for name, code, format, vendor in lines]


def key(member):
    return member.avp_code, member.vendor_id or 0


def carried_by_commands():
    classes = (getattr(commands, command + way) for command in COMMANDS for way in ("Request", "Answer"))
    return [member for command in classes for member in command.avp_def]


def python_diameter():
    avps = {
        (code, vendor): Avp(entry["name"], entry["type"].__name__.removeprefix("Avp"))
        for vendor, entries in {**AVP_VENDOR_DICTIONARY, 0: AVP_DICTIONARY}.items()
        for code, entry in entries.items()
    }
    waiting = carried_by_commands()
    for group in waiting:
        if group.type_class and key(group) in avps:
            members = group.type_class.avp_def
            known = avps[key(group)]
            avps[key(group)] = known._replace(members=(*known.members, *map(key, members)))
            waiting.extend(members)
    return avps


def wireshark():
    head, start, body = (WIRESHARK / "dictionary.xml").read_text().partition("<dictionary>")
    for entity, file in re.findall(r'<!ENTITY\s+(\w+)\s+SYSTEM\s+"(.+?)"', head):
        body = body.replace(f"&{entity};", re.sub(r"<\?.*?\?>", "", (WIRESHARK / file).read_text()))
    root = ElementTree.fromstring(start + body)
    vendors = {vendor.get("vendor-id"): int(vendor.get("code")) for vendor in root.iter("vendor")}
    nodes = [((int(node.get("code")), vendors[node.get("vendor-id", "None")]), node) for node in root.iter("avp")]
    # Members are given by name alone. Where vendors share a name, 3GPP's is meant, or else the IETF's.
    nodes.sort(key=lambda pair: {TGPP: 2, 0: 1}.get(pair[0][1], 0))
    named = {node.get("name").strip(): id for id, node in nodes}
    return {
        id: Avp(
            node.get("name"),
            next((format.get("type-name") for format in node.iter("type")), "Grouped"),
            tuple(named[member.get("name").strip()] for member in node.iter("gavp")),
        )
        for id, node in nodes
    }


@pytest.mark.parametrize("read", [python_diameter, wireshark])
def test_every_avp_of_our_commands_and_of_our_groups_is_defined(read):
    ours, theirs = dict(our_lines()), read()
    assert theirs[873, TGPP].members
    # Once our groups hold only what we define, so does everything below them.
    members = {member for id in ours.keys() & theirs.keys() for member in theirs[id].members}
    missing = (members | set(map(key, carried_by_commands()))) - ours.keys() - NOT_CARRIED
    assert {id: theirs.get(id) for id in missing} == {}


def test_our_formats_allow_the_same_lengths_as_theirs():
    differing = {
        avp.name
        for theirs in (python_diameter(), wireshark())
        for id, avp in our_lines()
        if id in theirs and avp.shape() != theirs[id].shape()
    }
    assert differing == OTHER_FORMAT


def test_no_two_avps_share_a_name_or_a_code():
    counts = Counter(word for id, avp in our_lines() for word in (id, avp.name.lower()))
    assert [word for word, count in counts.items() if count > 1] == []
