"""A 3GPP gateway on STa or SWm."""

import socket
from concurrent.futures import ThreadPoolExecutor

import radius_bridge as radius
from cards import Phone
from dialogue import DER


def log_in_at_gateway(lab, party, method, avps):
    """eapol_test is the phone, and its RADIUS goes into DERs. Gives the last answer."""
    answers = []

    def bridge():
        while not answers or answers[-1].result == 1001:
            request, address = server.recvfrom(4096)
            packet = b"".join(radius.values(request, radius.EAP_MESSAGE))
            answer = party.ask(DER, {"Auth-Request-Type": 3, "EAP-Payload": packet, **avps}, "gateway;1")
            code = {1001: radius.CHALLENGE, 2001: radius.ACCEPT}.get(answer.result, radius.REJECT)
            keys = [*radius.hide_key(answer["EAP-Master-Session-Key"], request[4:20])] if code == radius.ACCEPT else []
            answers.append(answer)
            server.sendto(radius.encode(code, request[1], request[4:20], answer["EAP-Payload"], keys), address)

    with socket.socket(type=socket.SOCK_DGRAM) as server, ThreadPoolExecutor() as pool:
        server.bind(("127.0.0.1", 1812))
        server.settimeout(10)
        bridged, log = pool.submit(bridge), Phone(lab, method).log_in()
        bridged.result()
    assert ("MPPE keys OK: 1  mismatch: 0" in log) == (answers[-1].result == 2001)
    return answers[-1]
