"""A Diameter client that sends records and credit requests as fast as they are answered, and again until they are."""

import socket
import struct
import time
from collections import deque
from collections.abc import Callable, Iterator

HOST = "meter.example.org"
ACCOUNTING, CREDIT = (271, 3), (272, 4)


def avp(code: int, value: int | str | bytes) -> bytes:
    data = value.to_bytes(4) if isinstance(value, int) else value.encode() if isinstance(value, str) else value
    return struct.pack(">II", code, 0x40 << 24 | 8 + len(data)) + data + bytes(-len(data) % 4)


def message(kind: tuple[int, int], flags: int, body: bytes) -> bytes:
    return struct.pack(">IIIII", 1 << 24 | 20 + len(body), flags << 24 | kind[0], kind[1], 0, 0) + body


ORIGIN = avp(264, HOST) + avp(296, "example.org")
ADDRESS = ORIGIN + avp(283, "example.net")
PRODUCT = avp(266, 0) + struct.pack(">II", 269, 12) + b"test"
HELLO = message((257, 0), 0x80, ORIGIN + avp(257, b"\0\1\x7f\0\0\1") + PRODUCT + avp(258, 0xFFFFFFFF))


def record(session: str, user: str, kind: int, number: int) -> bytes:
    counts = avp(46, 60 * number) + avp(363, number.to_bytes(8)) + avp(364, number.to_bytes(8))
    names = avp(263, f"{HOST};{session}") + ADDRESS + avp(259, 3) + avp(1, user)
    return message(ACCOUNTING, 0xC0, names + avp(480, kind) + avp(485, number) + counts)


def credit(session: str, user: str, kind: int, number: int, used: int) -> bytes:
    names = avp(263, f"{HOST};{session}") + ADDRESS + avp(258, 4) + avp(461, "test") + avp(1, user)
    units = avp(437, b"") + avp(446, avp(421, used.to_bytes(8)))
    return message(CREDIT, 0xC0, names + avp(416, kind) + avp(415, number) + units)


def connect(ports: list[int]) -> socket.socket:
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        for port in ports:
            try:
                link = socket.create_connection(("127.0.0.1", port), 30)
                link.sendall(HELLO)
                if avp(268, 2001) in link.recv(4096):
                    return link
            except ConnectionError:
                time.sleep(0.005)
    raise TimeoutError("no server takes the link")


def deliver(requests: Iterator[bytes], ports: list[int], window: int, confirm: Callable[[bytes], object]) -> int:
    """Calls `confirm` once for each request, when it has been answered with 2001. Gives how many were sent again."""
    waiting: dict[int, bytes] = {}
    again: deque[bytes] = deque()
    serial = repeats = 0
    link, buffer, success = connect(ports), b"", avp(268, 2001)
    while True:
        batch = []
        while len(waiting) < window and (request := again.popleft() if again else next(requests, None)):
            serial += 1
            waiting[serial] = request
            batch.append(request[:12] + struct.pack(">II", serial, serial) + request[20:])
        if not waiting:
            link.close()
            return repeats
        try:
            link.sendall(b"".join(batch))
            data = link.recv(1 << 18)
        except ConnectionError:
            data = b""
        if not data:
            link.close()
            repeats += len(waiting)
            again.extendleft(reversed(waiting.values()))
            link, buffer, waiting = connect(ports), b"", {}
        buffer, start = buffer + data, 0
        while len(buffer) - start >= 20 and (end := start + int.from_bytes(buffer[start + 1 : start + 4])) <= len(
            buffer
        ):
            answer, start = buffer[start:end], end
            if not answer[4] & 0x80:
                asked = waiting.pop(int.from_bytes(answer[12:16]))
                confirm(asked) if success in answer else again.append(asked)
        buffer = buffer[start:]
