"""What lies past the limits, and floods, with each of our programs held to a cap on its memory."""

import contextlib
import os
import resource
import signal
import socket
import struct
import threading

import pytest

from lab import ROOT, rows, until
from ledger import ADDRESS, HELLO, HOST, PRODUCT, avp, connect, credit, message, record

CAP = 384 << 20
FILES = 8192
INITIATION = struct.pack(">HHHHII", 0, 16, 0, 1, 0, 0)


@pytest.fixture(autouse=True)
def cap(lab):
    """Past it an allocation fails, and the program with it. None may end by a signal or a panic."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (FILES, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    # Each core brings threads, and each thread a stack and a heap.
    lab.prefix = ["taskset", "-c", ",".join(map(str, sorted(os.sched_getaffinity(0))[:2])), "prlimit", f"--data={CAP}"]
    lab.prefix.append(f"--nofile=1024:{FILES}")
    yield
    assert [process.path.name for process in lab.processes if process.child.poll() not in (None, 0, 1, 2)] == []


@pytest.fixture
def opened():
    with contextlib.ExitStack() as stack:
        yield stack.enter_context


def der(session, packet, more=b""):
    names = avp(263, f"{HOST};{session}") + ADDRESS + avp(258, 5) + avp(274, 3)
    return message((268, 5), 0xC0, names + avp(462, packet) + more)


def response(identifier, kind, data):
    return struct.pack(">BBHB", 2, identifier, 5 + len(data), kind) + data


BOB = response(0, 1, b"bob@example.net")


def read(reader):
    """A message's header, and its AVPs by their codes."""
    header = reader.read(20)
    body, found = reader.read(int.from_bytes(header[1:4]) - 20), {}
    while body:
        length = int.from_bytes(body[5:8])
        found[int.from_bytes(body[:4])], body = body[8:length], body[length + -length % 4 :]
    return header, found


class Server:
    """Stands in for aaa toward a NAS that it starts."""

    def __init__(self, lab, opened):
        listener = opened(socket.create_server(("127.0.0.1", 3868)))
        listener.settimeout(30)
        self.nas, self.socket = lab.serve("nas"), opened(listener.accept()[0])
        self.socket.settimeout(30)
        self.reader = opened(self.socket.makefile("rb"))
        self.answer(2001, avp(257, b"\0\1\x7f\0\0\1") + PRODUCT + avp(258, 5))
        self.nas.wait('"peer-up"')

    def answer(self, code, more):
        header, found = read(self.reader)
        session = avp(263, found[263]) + avp(258, 5) + avp(274, 3) if 263 in found else b""
        body = session + avp(268, code) + avp(264, "aaa.example.net") + avp(296, "example.net") + more
        start = struct.pack(">IB", 1 << 24 | 20 + len(body), header[4] & 0x40)
        self.socket.sendall(start + header[5:] + body)


class Link:
    def __init__(self):
        self.socket, self.serial = connect([3868]), 0
        self.reader = self.socket.makefile("rb")

    def number(self, request):
        self.serial += 1
        return request[:12] + struct.pack(">II", self.serial, self.serial) + request[20:]

    def ask(self, *requests):
        """Each answer's AVPs, by their codes."""
        self.socket.sendall(b"".join(map(self.number, requests)))
        answers = {}
        while len(answers) < len(requests):
            header, found = read(self.reader)
            answers[header[12:16]] = found
        return [answers[key] for key in sorted(answers)]

    def fragments(self, sessions, size):
        """Begins an EAP-TLS flight in each session, and gives the results of each round of fragments."""
        answers = self.ask(*(der(session, BOB) for session in sessions))
        while going := [pair for pair in zip(sessions, answers, strict=True) if result(pair[1]) == 1001]:
            sessions = [session for session, _ in going]
            packets = [response(answer[462][1], 13, b"\x40" + bytes(size)) for _, answer in going]
            answers = self.ask(*map(der, sessions, packets))
            yield [result(answer) for answer in answers]


def result(answer):
    return int.from_bytes(answer[268])


def is_closed(link):
    try:
        while link.recv(1 << 16):
            pass
    except ConnectionError:
        pass
    return True


def serve(lab):
    return lab.serve("aaa"), lab.serve("nas").wait('"peer-up"')


def logins_work(lab):
    assert [lab.login("-f", file)["event"] for file in ("pac.toml", "pac-tls.toml")] == ["authenticated"] * 2


def nest(depth):
    return avp(284, avp(280, "a") + avp(33, "b") + (nest(depth - 1) if depth > 1 else b""))


def test_the_cap_holds(lab):
    code = f"bytearray({CAP})"
    assert lab.start(*lab.prefix, "sh", "-c", f"python3 -c '{code}' || true").wait("MemoryError").child.wait(10) == 0


REQUESTS = {
    "length": (lambda n: der("s", BOB, avp(25, bytes(n))), 250_000, 256 << 10, 5015),
    "nesting": (lambda n: der("s", BOB, nest(n)), 15, 17, 5012),
    "deep-nesting": (lambda n: der("s", BOB, nest(n)), 1, 900, 5012),
    "name": (lambda n: der("s", BOB, avp(282, "a" * n)), 255, 256, 5004),
    "session-id": (lambda n: der("s" * n, BOB), 900, 1024, 5004),
    "record": (lambda n: grown(record("s", "u", 1, n), avp(25, bytes(n))), 15_000, 17_000, 5006),
    "name-in-a-record": (lambda n: record("s", "u" * n, 1, n), 1100, 1101, 5006),
    "services": (lambda n: grown(credit(n, "u", 1, 0, 0), avp(456, avp(437, b"")) * n), 32, 33, 5006),
}


def grown(request, more):
    return struct.pack(">I", 1 << 24 | len(request) + len(more)) + request[4:] + more


@pytest.mark.parametrize("limit", REQUESTS)
def test_a_request_past_a_limit_is_refused_with_words_and_one_within_it_is_served(lab, limit):
    make, within, past, code = REQUESTS[limit]
    lab.append("aaa.toml", '[accounting]\n[credit]\nwithout_account = "free"')
    lab.serve("aaa")
    link = Link()
    [refused] = link.ask(make(past))
    assert (result(refused), bool(refused[281])) == (code, True) and len(refused.get(279, b"")) <= 4200
    assert result(link.ask(make(within))[0]) in (1001, 2001, 4011)


def test_a_message_that_is_too_long_closes_its_link_before_it_has_come(lab, opened):
    aaa, _ = serve(lab)
    named, nameless = connect([3868]), opened(socket.create_connection(("127.0.0.1", 3868), 5))
    for link, length, words in ((named, (1 << 20) + 4, "1048580"), (nameless, (64 << 10) + 4, "64 KiB")):
        link.settimeout(5)
        link.sendall(struct.pack(">I", 1 << 24 | length) + HELLO[4:])
        assert is_closed(link)
        aaa.wait(words)
    logins_work(lab)


def test_a_peer_that_never_reads_loses_its_link(lab):
    aaa, _ = serve(lab)
    link, echoed = Link(), avp(284, avp(280, "a") + avp(33, bytes(200_000)))
    with contextlib.suppress(ConnectionError):
        for number in range(1000):
            link.socket.sendall(link.number(der(number, BOB, echoed)))
    assert aaa.wait('"peer-down"').events("peer-down")[0]["reason"] == "overloaded"
    logins_work(lab)


def crowd(count):
    """Links of peers with different names."""
    for number in range(count):
        link = socket.create_connection(("127.0.0.1", 3868), 30)
        link.sendall(HELLO.replace(b"meter", b"m%04d" % number))
        assert avp(268, 2001) in link.recv(4096)
        yield link


def test_many_peers_that_never_read_hold_no_more_than_one_may(lab, opened):
    aaa, _ = serve(lab)
    links, echoed = [opened(link) for link in crowd(12)], avp(284, avp(280, "a") + avp(33, bytes(200_000)))
    for number in range(250):
        for link in links:
            with contextlib.suppress(ConnectionError):
                link.sendall(message((999, 5), 0xC0, ADDRESS + echoed)[:12] + bytes([number]) * 8 + ADDRESS + echoed)
    assert {row["reason"] for row in aaa.wait('"peer-down"', 8).events("peer-down")} == {"overloaded"}
    logins_work(lab)


def test_many_peers_that_send_part_of_a_long_message_hold_no_more_than_a_few_may(lab, opened):
    aaa, _ = serve(lab)
    for link in map(opened, crowd(500)):
        with contextlib.suppress(ConnectionError):
            link.sendall(struct.pack(">I", 1 << 24 | 1 << 20) + bytes(1_000_000))
    assert "part of a long message" in aaa.wait('"peer-down"', 400).events("peer-down")[0]["message"]
    logins_work(lab)


def test_a_long_file_of_users_is_read_in_parts_and_a_mistake_keeps_its_line(lab):
    entry = '[[user]]\nname = "user{}@example.net"\nmethods = ["md5"]\npassword = """\n[[user]]"""\n'
    lab.append(
        "aaa.toml", "".join(map(entry.format, range(150_000))) + '[session]\nmax_sessions = 5\n[control]\nsocket = "c"'
    )
    lab.serve("aaa")
    assert rows(lab.run("aaa", "status", "--json"))[0]["users"] == 150_003
    lines = (lab.folder / "aaa.toml").read_text().splitlines()
    for old, new in (('name = "user7000@example.net"', "nome = 1"), ("max_sessions = 5", "max_sessions = = 5")):
        lab.edit("aaa.toml", old, new, "bad")
        lab.start("aaa", "check", "-f", "bad").wait(f"bad:{lines.index(old) + 1}:").wait(new)


@pytest.mark.parametrize("protocol", [6, 132])
def test_decode_forgets_old_connections_and_follows_one_that_goes_on(lab, protocol):
    def frame(number, sequence, data):
        ports = struct.pack(">HH", 1024 + number % 60_000, 3868)
        if protocol == 6:
            inner = ports + struct.pack(">IIHHHH", sequence, 0, 0x5018, 1, 0, 0) + data
        else:
            flags = 2 if sequence < 100 else 1
            inner = ports + struct.pack(">IIBBHI8x", number, 0, 0, flags, 16 + len(data), sequence // 50) + data
        packet = struct.pack(">HHIBBHII", 0x4500, 20 + len(inner), 0, 64, protocol, 0, number, 1) + inner
        return struct.pack("<IIII", 0, 0, len(packet), len(packet)) + packet

    # Unbounded, these would hold 560 MB.
    unfinished = struct.pack(">I", 1 << 24 | 4000) + HELLO[4:] + bytes(1400 - len(HELLO))
    with (lab.folder / "many.pcap").open("wb") as file:
        file.write(struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101))
        for number in range(1, 400_000):
            file.write(frame(number, 0, unfinished))
            if number in (390_000, 399_000):
                file.write(frame(0, 50, HELLO[:52]) if number == 390_000 else frame(0, 102, HELLO[52:]))
    assert "1 Diameter messages in 400001 frames" in lab.run("panalab", "decode", "many.pcap")
    (lab.folder / "many.pcap").unlink()


def test_explain_keeps_only_the_logins_in_progress(lab):
    """Kept to the end, these logins would hold over 500 MB."""

    def frame(number, code, attributes):
        ends = [(0x0A000000 + number, 1024), (0xC0000201, 1812)][:: 1 if code == 1 else -1]
        data = struct.pack(">BBH16x", code, 1, 20 + len(attributes)) + attributes
        packet = struct.pack(">HHIBBH", 0x4500, 28 + len(data), 0, 64, 17, 0) + struct.pack(
            ">II", ends[0][0], ends[1][0]
        )
        packet += struct.pack(">HHHH", ends[0][1], ends[1][1], 8 + len(data), 0) + data
        return struct.pack("<IIII", number // 100, 0, len(packet), len(packet)) + packet

    with (lab.folder / "many.pcap").open("wb") as file:
        file.write(struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101))
        for number in range(200_000):
            file.write(frame(number, 1, b"\1\x0a%08d\2\x12" % number + bytes(16)) + frame(number, 2, b""))
    assert "200000 succeeded, 0 rejected, 0 timed out" in lab.run("panalab", "explain", "-q", "many.pcap")
    (lab.folder / "many.pcap").unlink()


@pytest.mark.parametrize(("size", "rounds"), [(8000, 9), (1, 1024)])
def test_a_flight_that_never_ends_fails_by_its_size_or_its_rounds(lab, size, rounds):
    aaa = lab.serve("aaa")
    results = list(Link().fragments(["s"], size))
    assert results[-1] == [4001] and rounds - 2 <= len(results) <= rounds
    assert ("65536" if size > 1 else "1024") in aaa.wait('"rejected"').events("rejected")[0]["message"]


def test_real_logins_work_beside_thousands_of_half_finished_flights(lab):
    aaa, _ = serve(lab)
    link, held = Link(), 0
    # Unbounded, these would hold 480 MB.
    for batch in range(80):
        rounds = link.fragments([f"{batch}-{n}" for n in range(100)], 60_000)
        held += next(rounds).count(1001)
    assert held == 1024 and aaa.wait('"rejected"').events("rejected")[0]["reason"] == "overloaded"
    logins_work(lab)


def test_logins_that_were_begun_and_left_give_way(lab):
    lab.edit("aaa.toml", "[eap.tls]", "[eap]\nmax_conversations = 200\n[eap.tls]")
    aaa, _ = serve(lab)
    link = Link()
    results = [result(answer) for batch in "abc" for answer in link.ask(*(der(f"{batch}{n}", BOB) for n in range(100)))]
    assert (results.count(1001), results.count(3004)) == (200, 100)
    attempts = iter(range(10_000))
    until("room", lambda: result(link.ask(der(next(attempts), BOB))[0]) == 1001, 10)
    logins_work(lab)
    assert 1 <= len(aaa.events("abandoned")) <= 3


@pytest.mark.parametrize("start", ["stateless", "stateful"])
def test_real_logins_work_in_a_flood_of_initiations(lab, opened, start):
    lab.edit("nas.toml", "[pana]", f'[pana]\nstart = "{start}"')
    _, nas = serve(lab)
    senders = [opened(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(3000)]
    is_over, sent = threading.Event(), []

    def flood():
        while not is_over.wait(0.01) and len(sent) < 500_000:
            for _ in range(50):
                sent.append(senders[len(sent) % len(senders)].sendto(INITIATION, ("127.0.0.1", 10716)))

    thread = threading.Thread(target=flood)
    thread.start()
    try:
        until("the flood to rise", lambda: len(sent) > 10_000)
        logins_work(lab)
    finally:
        is_over.set()
        thread.join()
    assert senders[0].recv(100, socket.MSG_DONTWAIT)[6:8] == b"\0\2"
    assert len(nas.events("established")) == 2 and nas.log().count("\n") < 1000


@pytest.mark.parametrize("port", [3868, 5868])
def test_a_nas_connects_among_thousands_of_idle_connections_which_are_all_closed_in_time(lab, opened, port):
    tls = '[diameter.tls]\ncert = "{0}.pem"\nkey = "{0}.key"\nca = "ca.pem"\n'
    lab.append("aaa.toml", tls.format("server") + 'listen = ["127.0.0.1:5868"]')
    if port == 5868:
        lab.edit("aaa.toml", '"*.example.org"', '"*.example.org"\nsecurity = "tls"')
        lab.edit("nas.toml", ':3868"', ':5868"\nsecurity = "tls"')
        lab.append("nas.toml", tls.format("nas"))
    aaa = lab.serve("aaa")
    before = aaa.descriptors()
    idle = [opened(socket.create_connection(("127.0.0.1", port), 30)) for _ in range(5000)]
    lab.serve("nas").wait('"peer-up"')
    logins_work(lab)
    assert aaa.descriptors() < before + 1100
    assert all(map(is_closed, idle))
    until("their descriptors to be freed", lambda: aaa.descriptors() <= before + 3)


def test_links_past_the_last_are_refused(lab, opened):
    aaa, _ = serve(lab)
    taken = 0
    for number in range(4100):
        link = opened(socket.create_connection(("127.0.0.1", 3868), 30))
        with contextlib.suppress(ConnectionError):
            link.sendall(HELLO.replace(b"meter", b"m%04d" % number))
            taken += avp(268, 2001) in link.recv(4096)
    assert taken == 4095
    aaa.wait("4096 connections are open")
    logins_work(lab)


@pytest.mark.parametrize(("code", "most"), [(25, 8 << 10), (24, 4 << 10), (1, 1024)])
def test_a_nas_does_not_keep_more_of_an_answer_than_it_may(lab, opened, code, most):
    server = Server(lab, opened)
    for size, event in ((most - 16, "established"), (most + 1, "rejected")):
        client = lab.start("pac")
        server.answer(1001, avp(462, b"\1\7\0\x16\4\x10" + bytes(16)))
        server.answer(2001, avp(462, b"\3\7\0\4") + avp(277, 1) + avp(code, "a" * size))
        server.nas.wait(f'"{event}"')
    assert server.nas.events("rejected")[0]["reason"] == "invalid-message" and client.child.wait(10) == 1


def test_requests_that_a_silent_server_leaves_pending_are_bounded(lab, opened):
    lab.edit("nas.toml", "[diameter]", '[diameter]\nmax_pending = 50\nrequest_timeout = "3s"')
    nas = Server(lab, opened).nas
    lab.run("pac", "load", "-n", 80, "-c", 80, status=1)
    reasons = [row["reason"] for row in nas.wait('"rejected"', 80).events("rejected")]
    assert reasons[:30] == ["overloaded"] * 30 and "overloaded" not in reasons[30:]


@pytest.mark.parametrize("front", ["pana", "radius"])
def test_a_full_table_of_sessions_takes_no_more(lab, front):
    lab.append("nas.toml", '[radius]\nclient = [{ address = "127.0.0.1", secret = "lab-secret" }]')
    lab.edit("nas.toml", f"\n[{front}]", f"\n[{front}]\nmax_sessions = 20")
    _, nas = serve(lab)
    load = ["pac", "load"] if front == "pana" else ["panalab", "load", "--radius=127.0.0.1:1812", "--secret=lab-secret"]
    process = lab.start(*load, "--stay", "-n", 25, "-c", 1)
    assert nas.wait('"dropped"').events("dropped")[0]["reason"] == "overloaded"
    assert rows(lab.run("nas", "status", "--json"))[0]["sessions"] == 20
    lab.processes.remove(process)
    process.stop(signal.SIGKILL)


def test_an_identity_that_is_too_long_for_a_nas_is_rejected_there(lab):
    aaa, nas = serve(lab)
    for length, judge in ((254, nas), (253, aaa)):
        lab.login("-U", "@example.net".rjust(length, "a"), status=1)
        assert judge.wait('"rejected"').events("rejected")[0]["reason"] != "authentication-rejected"
    assert len(aaa.events("rejected")) == 1


def test_datagrams_that_are_too_long_are_dropped(lab, opened):
    lab.append("nas.toml", '[[radius.client]]\naddress = "localhost"\nsecret = "lab-secret"')
    _, nas = serve(lab)
    sender = opened(socket.socket(type=socket.SOCK_DGRAM))
    sender.sendto(struct.pack(">BBH", 1, 0, 4098) + bytes(16) + b"\x18\2" * 2039, ("127.0.0.1", 1812))
    sender.sendto(b"\xff" * 65_000, ("127.0.0.1", 10716))
    assert [row["reason"] for row in nas.wait('"dropped"', 2).events("dropped")] == ["invalid-message"] * 2
    logins_work(lab)


def test_endless_requests_to_the_control_and_metrics_sockets_are_cut(lab, opened):
    lab.append("aaa.toml", "[metrics]")
    lab.serve("aaa")
    for family, address in ((socket.AF_UNIX, str(lab.folder / "aaa.sock")), (socket.AF_INET, ("127.0.0.1", 9716))):
        link = opened(socket.socket(family))
        link.settimeout(20)
        link.connect(address)
        with pytest.raises(ConnectionError):
            for _ in range(1000):
                link.sendall(b"a" * (1 << 20))
    assert rows(lab.run("aaa", "status", "--json"))[0]["sessions"] == 0


STEP = '[aaa.home]\n[[step]]\ncommand = ["home", "status"]\nexpect.exit = 0\n'
DOCTYPE = '<!DOCTYPE dictionary [<!ENTITY again SYSTEM "bad">]>'
LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
NODE = '[diameter]\nhost = "a"\nrealm = "b"\n'
APNS = ",".join(f"a{n}" for n in range(51))
TLS_CLIENT = 'identity = "a"\n[eap.tls]\ncert = "bob.pem"\nkey = "bob.key"\nca = "ca.pem"\n'
DECODE = "panalab decode --dictionary bad bad"
BAD_FILES = {
    "endless": ("aaa check -f /dev/zero", "", "cannot be read"),
    "huge": ("aaa check -f huge", "", "256 MiB"),
    "huge-certificate": ("aaa check -f bad", f'{NODE}[eap.tls]\ncert = "huge"\nca = "ca.pem"', "256 MiB"),
    "huge-table": ("aaa user import huge", "", "256 MiB"),
    "endless-capture": ("panalab decode /dev/zero", "", "pcap"),
    "long-list": ("aaa check -f bad", "a = [" + "1," * 5_000_000 + "]", "4 MiB"),
    "dense-tables": ("nas check -f bad", "".join(f"k{n}.a.b.c.d.e.f.g=1\n" for n in range(100_000)), "750000"),
    "longest-list": ("nas check -f bad", "a = [" + "{a=1}," * 120_000 + "]", "unknown key"),
    "long-scenario": ("panalab run bad", "\n" * 1_000_000, "750000"),
    "long-line": ("aaa user import bad", "name,password\n" + "," * 10_000_000, "64 KiB"),
    "many-bad-rows": ("aaa user import bad", "name,password\n" + "a\n" * 10_000_000, "at least 100000"),
    "many-tags": (DECODE, "<dictionary>" + "<a/>" * 5_000_000, "1000000 tags"),
    "long-dictionary": (DECODE, "a " * 5_000_000, "4 MiB"),
    "nested-lists": ("nas check -f bad", "a = " + "[" * 100_000, "bad:1"),
    "nested-tables": ("panalab run bad", "a" + ".a" * 100_000 + " = 1", "bad:1"),
    "matrix": ("panalab run bad", "".join(f"matrix.k{n} = [1, 2, 3]\n" for n in range(50)) + STEP, "10000"),
    "variables": ("panalab run bad", f'title = "{"${a}" * 20_000}"\nmatrix.a = ["{"a" * 50_000}"]\n{STEP}', "16 MiB"),
    "includes": (DECODE, f"{DOCTYPE}<dictionary>&again;&again;</dictionary>", "bad"),
    "entities": (DECODE, f'<!DOCTYPE dictionary [<!ENTITY e0 "a">{LAUGHS}]><dictionary>&e12;</dictionary>', "bad"),
    "nested-xml": (DECODE, "<dictionary>" + "<a>" * 100_000, "bad"),
    "grammar": (DECODE, f"avp G 9999 Grouped\nG ::= < AVP Header: 9999 > {'[ Class ] ' * 257}", "bad:2"),
    "headings": ("aaa user import bad", "title\n" * 50 + "name,methods,password\na,md5,x", "headings"),
    "rate": ("pac load --rate 1e10", "", "rate"),
    "fragment": ("pac check -f bad", f"{TLS_CLIENT}fragment_size = 60001", "60000"),
    "name": ("aaa user import bad", f"name,methods,password\n{'a' * 254},md5,x", "253"),
    "cell": ("aaa user import bad", f"name,methods,password\na,md5,{'x' * 1001}", "1000"),
    "list": ("aaa subscriber import bad", f"imsi;k;opc;apn\n001011;{'1' * 32};{'2' * 32};{APNS}", "50"),
    "identity": ("pac check -f bad", f'identity = "{"a" * 1021}"\npassword = "x"', "1020"),
    "duration": ("aaa check -f bad", f'{NODE}watchdog = "101years"', "bad:4"),
}


@pytest.mark.parametrize("kind", BAD_FILES)
def test_a_file_past_a_limit_is_refused_with_the_cause(lab, kind):
    command, content, words = BAD_FILES[kind]
    lab.write("bad", content)
    os.truncate(lab.write("huge", ""), (256 << 20) + 1)
    process = lab.start(*command.split()).wait(words)
    assert process.child.wait(10) == 2 and len(process.log()) < (50_000 if kind == "many-bad-rows" else 5000)


def test_the_scenarios_about_limits_pass(lab):
    keys = ("max_", "_rate", "rate-limited", "overloaded")
    texts = {file: file.read_text() for file in (ROOT / "scenarios").glob("*/*.toml")}
    files = [file for file, text in texts.items() if any(key in text for key in keys)]
    cases = rows(lab.run("panalab", "run", "--json", "--privileged", *files, seconds=600))
    assert len(cases) >= len(files) > 5 and all(case["passed"] for case in cases)


def test_the_protocols_own_tests_of_their_tables_pass(lab):
    runner = f"target.'cfg(unix)'.runner = {lab.prefix}"
    words = ["--manifest-path", ROOT / "Cargo.toml", "--config", runner, "--locked", "--workspace", "--test=protocols"]
    assert "too_long_is_refused ... ok" in lab.run("cargo", "test", *words, seconds=1800)
