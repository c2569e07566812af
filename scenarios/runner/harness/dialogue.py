"""python-diameter with AVPs as dictionaries. Every name, code and type is that of its own dictionary."""

import queue
import struct
from hashlib import md5

from diameter.message import Avp, AvpGrouped, Message
from diameter.message.avp.dictionary import AVP_DICTIONARY, AVP_VENDOR_DICTIONARY
from diameter.node import Node
from diameter.node.application import Application

TGPP, CX, STA, SWM, SWX = 10415, 16777216, 16777250, 16777264, 16777265
RX, GX, S6A, S6B = 16777236, 16777238, 16777251, 16777272
RAR, AAR, DER, ACR, CCR, ASR, STR, UAR, SAR, LIR, MAR = 258, 265, 268, 271, 272, 274, 275, 300, 301, 302, 303
CODES = {
    entry["name"].lower().removeprefix("3gpp-"): (code, vendor)
    for vendor, entries in ((TGPP, AVP_VENDOR_DICTIONARY[TGPP]), (0, AVP_DICTIONARY))
    for code, entry in entries.items()
}


def build(avps):
    """A list repeats an AVP, and a dictionary is a group. A name may be a code and a vendor."""
    for name, values in avps.items():
        for value in values if isinstance(values, list) else [values]:
            avp = Avp.new(*(name if isinstance(name, tuple) else CODES[name.lower()]))
            if isinstance(value, str) and type(avp).__name__ == "AvpOctetString":
                avp.value = value.encode()
            else:
                avp.value = list(build(value)) if isinstance(value, dict) else value
            yield avp


def eap_response(identifier, kind, data):
    return struct.pack(">BBHB", 2, identifier, 5 + len(data), kind) + data


class Avps(dict):
    """By name, without 3GPP's prefix. Each is also in a list under its name with a star."""

    def __init__(self, avps):
        for avp in avps:
            assert avp.name != "Unknown", f"python-diameter does not know AVP {avp.code}"
            value, name = Avps(avp.value) if isinstance(avp, AvpGrouped) else avp.value, avp.name.removeprefix("3GPP-")
            self.setdefault(name, value)
            self.setdefault(f"{name}*", []).append(value)

    @classmethod
    def of(cls, message):
        return cls(Message.from_bytes(message.as_bytes(), plain_msg=True).avps)

    @property
    def result(self):
        """An experimental one is negative."""
        return self.get("Result-Code") or -self["Experimental-Result"]["Experimental-Result-Code"]


class Party(Application):
    """Dials aaa.example.net, or with `client` waits for that host on `port`. `answer` gives the AVPs, or None."""

    def __init__(self, nodes, application, host="python.example.org", port=3868, client=None, answer=None):
        super().__init__(application, is_auth_application=application != 3, is_acct_application=application == 3)
        self.origin = {"Origin-Host": host, "Origin-Realm": host.split(".", 1)[1]}
        self.requests, self.answer = queue.Queue(), answer or (lambda _: {"Result-Code": 2001})
        node = Node(host, self.origin["Origin-Realm"], *([["127.0.0.1"], port] if client else []))
        node.wakeup_interval, node.validate_received_request_avps = 0.1, False
        if client:
            peer = node.add_peer(f"aaa://{client}", client.split(".", 1)[1])
        else:
            peer = node.add_peer(f"aaa://aaa.example.net:{port}", "example.net", ["127.0.0.1"], is_persistent=True)
        node.add_application(self, [peer], [self.origin["Origin-Realm"]])
        node.start()
        nodes.append(node)
        if not client:
            self.wait_for_ready()

    def common(self):
        if self.application_id in (CX, SWX, S6A):
            named = {"Vendor-Id": TGPP, "Auth-Application-Id": self.application_id}
            return {"Vendor-Specific-Application-Id": named, "Auth-Session-State": 1, **self.origin}
        return {f"{'Acct' if self.is_acct_application else 'Auth'}-Application-Id": self.application_id, **self.origin}

    def ask(self, command, avps, session=None, end_to_end=0):
        request = Message()
        request.header.end_to_end_identifier = end_to_end
        request.header.command_code, request.header.is_request, request.header.is_proxyable = command, True, True
        session = session or self.node.session_generator.next_id()
        request.avps = list(build({"Session-Id": session, **self.common(), "Destination-Realm": "example.net", **avps}))
        request.destination_realm = next(iter(self.node.peers.values())).realm_name.encode()
        return Avps.of(self.send_request(request, 10))

    def log_in(self, user, password, session, avps=(), end_to_end=0):
        """EAP-MD5. Gives the last answer, and the AVPs of the last request."""
        sent = {"Auth-Request-Type": 3, **dict(avps), "EAP-Payload": eap_response(0, 1, user.encode())}
        answer = self.ask(DER, sent, session)
        if answer.result == 1001:
            request = answer["EAP-Payload"]
            value = md5(request[1:2] + password.encode() + request[6 : 6 + request[5]]).digest()
            sent["EAP-Payload"] = eap_response(request[1], 4, b"\x10" + value)
            answer = self.ask(DER, sent, session, end_to_end)
        return answer, sent

    def handle_request(self, message):
        request, answer = Avps.of(message), Message()
        answer.header = message.to_answer().header
        if (avps := self.answer(request)) is not None:
            answer.avps = list(build({"Session-Id": request["Session-Id"], **self.common(), **avps}))
            self.send_answer(answer)
        self.requests.put((message.header.command_code, request))

    def heard(self):
        return self.requests.get(timeout=10)
