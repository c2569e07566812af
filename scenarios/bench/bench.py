"""Measures our servers beside other people's. docs/performance.md describes the method.

Each part prints a table. A server has the last core to itself, and all else runs on the others.
"""

import argparse
import json
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from math import inf
from pathlib import Path
from statistics import mean, median
from tempfile import TemporaryDirectory

import ledger
from lab import Lab, Process, Row, rows
from peers import (
    HOSTAPD_USERS,
    RADIUS_SECRET,
    erlang_pcrf,
    erlang_server,
    free_diameter,
    free_radius,
    hostapd_radius,
    postgres,
    write_cluster,
)

CORES = sorted(os.sched_getaffinity(0))
SERVER, OTHERS = CORES[-1:], CORES[:-1] or CORES
MD5 = ["-U", "user{n}@example.net", "-P", "wonderland", "--user-count=10"]
TLS = ["-f", "pac-tls.toml"]
# A stall of the machine must not pass for an overload, and fail a login.
PATIENT = ("[eap.tls]", '[eap]\nmax_delay = "1m"\n[eap.tls]')
RELAY = """[diameter]
host = "ours.example.com"
realm = "example.com"
listen = ["127.0.0.1:3900"]
peer = [{ host = "*.example.org" }, { host = "aaa.example.net", connect = "127.0.0.1:3868" }]
route = [{ realm = "example.net", peers = ["aaa.example.net"] }]
"""
STORES = ("SQLite", "PostgreSQL")
METHOD_NAMES = ("md5", "psk", "tls 1.2", "tls 1.3", "ttls 1.3", "peap 1.3")
METHODS = """
matrix.method = [CHOICES]
aaa.home.user = [{ name = "bob@example.net", methods = ["${method.name}"], password = "of sixteen bytes" }]
nas.edge = {}
fault = [FAULT]
step = [{ load = { client = "bob", LOAD, max_failures = "100%" }, timeout = "5m", expect.result = "success" }]
[pac.bob]
identity = "bob@example.net"
method = "${method.name}"
password = "of sixteen bytes"
eap.tls.versions = ["${method.version}"]
"""

PCRF = """[mock.pcrf]
diameter.listen = ["127.0.0.1:3868"]
application = "Gx"
[[mock.pcrf.on]]
message = "CCR-I"
reply.Charging-Rule-Install.Charging-Rule-Name = "gold-${request.Subscription-Id/Subscription-Id-Data}"
reply.QoS-Information = { APN-Aggregate-Max-Bitrate-UL = 10000000, APN-Aggregate-Max-Bitrate-DL = 50000000 }
[[mock.pcrf.on]]
message = "CCR"
"""
GATEWAY = """server.pcrf.address = "127.0.0.1:PORT"
[client.pgw]
application = "Gx"
avps.Subscription-Id = { Subscription-Id-Type = "END_USER_IMSI", Subscription-Id-Data = "${001010000000000 + run}" }
[[step]]
send.message = "CCR-I"
send.avps = { Framed-IP-Address = "${10.0.0.1 + run}", Called-Station-Id = "internet", IP-CAN-Type = "3GPP-EPS" }
expect.messages = [{ is = "CCA 2001", has.Charging-Rule-Name = "gold-${001010000000000 + run}" }]
[[step]]
send = { message = "CCR-U", avps = { Event-Trigger = "RAT_CHANGE", RAT-Type = "EUTRAN" } }
[[step]]
send = { message = "CCR-T", avps.Termination-Cause = "LOGOUT" }
"""

# Does some work, and gives the microseconds that one operation took.
Round = Callable[[], float]


@dataclass
class Bench:
    profile: str
    rounds: int
    # The share of the full work that is done.
    scale: float

    def count(self, full: int) -> int:
        return max(64, int(full * self.scale))

    @contextmanager
    def lab(self, users: int = 10) -> Iterator[Lab]:
        with TemporaryDirectory(prefix="panalab-bench-") as folder:
            lab = Lab(Path(folder), self.profile)
            entry = '[[user]]\nname = "user{}@example.net"\nmethods = ["md5"]\npassword = "wonderland"\n'
            lab.edit("aaa.toml", '"*.example.org"', '"*"')
            with (lab.folder / "aaa.toml").open("a") as file:
                file.writelines(entry.format(number + 1) for number in range(users))
            try:
                yield lab
            finally:
                lab.close()

    def compare(self, target: float, base: tuple[str, Round], other: tuple[str, Round]) -> None:
        """The two take turns, after a round to warm up, so that a change in the machine's speed strikes both."""
        pairs = [(base[1](), other[1]()) for _ in range(1 + self.rounds)][1:]
        for name, costs in zip((base[0], other[0]), zip(*pairs, strict=True), strict=True):
            print(f"  {name:44} {median(costs):8.2f} µs   ({min(costs):.2f} to {max(costs):.2f})")
        judge("ratio", median(cost / least if least else inf for least, cost in pairs), target)


@contextmanager
def on(cores: list[int]) -> Iterator[None]:
    """What is started inside stays on these cores."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def ticks(stat: Path) -> int:
    """User and system time."""
    fields = stat.read_text().rsplit(") ", 1)[1].split()
    return int(fields[11]) + int(fields[12])


def cpu_seconds(process: Process) -> float:
    """Of all its threads."""
    return ticks(Path(f"/proc/{process.child.pid}/stat")) / os.sysconf("SC_CLK_TCK")


def metered(servers: list[Process], count: int, work: Callable[[int], object]) -> Round:
    def play() -> float:
        before = sum(map(cpu_seconds, servers))
        work(count)
        return (sum(map(cpu_seconds, servers)) - before) / count * 1e6

    return play


def ours(lab: Lab, program: str, cores: list[int], file: str = "", peers: int = 0) -> Process:
    """At -q it logs nothing, so its control socket shows when it is ready."""
    arguments = ["-f", file or f"{program}.toml"]
    with on(cores):
        server = lab.start(program, "-q", *arguments)
    lab.await_status(program, *arguments, open_peers=peers)
    return server


def load(lab: Lab, program: str, *arguments: object) -> Row:
    """Any login that fails ends the benchmark, unless the arguments allow it."""
    return rows(lab.run(program, "load", "-q", "--json", *arguments, seconds=600))[-1]


def logins(lab: Lab, program: str, *arguments: object) -> Callable[[int], object]:
    return lambda count: load(lab, program, *arguments, "-n", count)


def judge(name: str, value: float, target: float) -> None:
    print(f"  {name:44} {value:8.3f}      target {target:.3g}: {'met' if value <= target else 'missed'}")


def md5(bench: Bench) -> None:
    """An EAP-MD5 login in aaa, 64 in flight"""
    with bench.lab() as lab:
        with on(SERVER):
            erlang = erlang_server(lab, 3900, "quiet")
        theirs = metered([erlang], bench.count(20_000), logins(lab, "panalab", *MD5, "--stay", "-s", "127.0.0.1:3900"))
        aaa = metered([ours(lab, "aaa", SERVER)], bench.count(150_000), logins(lab, "panalab", *MD5, "--stay"))
        bench.compare(0.1, ("Erlang/OTP diameter", theirs), ("aaa", aaa))


def relay(bench: Bench) -> None:
    """A relayed request and its answer, 64 in flight"""
    with bench.lab() as lab:

        def requests(port: int) -> Callable[[int], object]:
            return lambda count: load(lab, "panalab", *MD5, "-s", f"127.0.0.1:{port}", "-n", count // 3)

        ours(lab, "aaa", OTHERS)
        with on(SERVER):
            peer = free_diameter(lab, 3902, "Port = 3868; No_TLS;").wait("'STATE_OPEN'")
        lab.write("relay.toml", RELAY)
        agent = metered([ours(lab, "aaa", SERVER, "relay.toml", peers=1)], 3 * bench.count(100_000), requests(3900))
        bench.compare(0.1, ("freeDiameter", metered([peer], 3 * bench.count(10_000), requests(3902))), ("aaa", agent))


def tls(bench: Bench) -> None:
    """An EAP-TLS login in aaa: TLS 1.3, P-256, X25519, 64 in flight"""
    with bench.lab() as lab:
        lab.edit("aaa.toml", *PATIENT)
        count, baseline = bench.count(4000), str(lab.programs / "examples/baseline")

        def bare() -> float:
            """A busy core slows its neighbour, so something stands in for the generator."""
            neighbour = lab.start(baseline, "handshake", 10 * count)
            with on(SERVER):
                cost = float(lab.run(baseline, "handshake", count))
            neighbour.stop()
            return cost

        aaa = metered([ours(lab, "aaa", SERVER)], count, logins(lab, "panalab", *TLS, "--stay"))
        bench.compare(1.3, ("a bare rustls handshake", bare), ("aaa", aaa))


def pana(bench: Bench) -> None:
    """A PANA login with EAP-MD5 in nas, 64 in flight"""
    with bench.lab() as lab:
        count, baseline = bench.count(30_000), str(lab.programs / "examples/baseline")
        ours(lab, "aaa", OTHERS)
        nas = metered([ours(lab, "nas", SERVER, peers=1)], count, logins(lab, "pac", *MD5, "--stay"))
        datagrams = load(lab, "pac", *MD5, "-n", 1)["messages"]
        with on(SERVER):
            server = lab.start(baseline, "echo", "127.0.0.1:10717").wait("ready")
        echo = metered(
            [server], count, lambda n: lab.run(baseline, "ping", "127.0.0.1:10717", int(n * datagrams / 2), 64)
        )
        bench.compare(2, (f"a bare UDP echo, {datagrams:g} datagrams in and out", echo), ("nas", nas))


def front(lab: Lab, count: int, *user: str) -> Round:
    """What nas and aaa spend together on the logins of an access point."""
    lab.edit("aaa.toml", *PATIENT)
    lab.append("nas.toml", f'[[radius.client]]\naddress = "127.0.0.1"\nsecret = "{RADIUS_SECRET}"\n')
    return metered([ours(lab, "aaa", SERVER), ours(lab, "nas", SERVER, peers=1)], count, stations(lab, 1812, *user))


def stations(lab: Lab, port: int, *user: str) -> Callable[[int], object]:
    return logins(lab, "panalab", *user, "--radius", f"127.0.0.1:{port}", "--secret", RADIUS_SECRET)


def radius_md5(bench: Bench) -> None:
    """An EAP-MD5 login over RADIUS, 64 in flight"""
    with bench.lab() as lab:
        with on(SERVER):
            server = free_radius(lab, 1900, "wonderland", "-t")
        theirs = metered([server], bench.count(15_000), stations(lab, 1900, *MD5))
        bench.compare(1 / 3, ("FreeRADIUS", theirs), ("nas and aaa", front(lab, bench.count(40_000), *MD5)))


def hostapd_round(bench: Bench, lab: Lab, port: int, user: list[str], users: str, batches: int = 1) -> Round:
    """hostapd holds no more than 1,000 sessions, so each batch of logins has a new one."""

    def batch() -> float:
        with on(SERVER):
            server = hostapd_radius(lab, port, users=users)
        cost = metered([server], bench.count(900), stations(lab, port, *user))()
        server.stop()
        return cost

    return lambda: mean(batch() for _ in range(batches))


def radius_tls(bench: Bench) -> None:
    """An EAP-TLS login over RADIUS: TLS 1.3, P-256, X25519, 64 in flight"""
    with bench.lab() as lab:
        theirs = hostapd_round(bench, lab, 1900, TLS, HOSTAPD_USERS)
        bench.compare(0.2, ("hostapd", theirs), ("nas and aaa", front(lab, bench.count(4000), *TLS)))


def alone(bench: Bench, target: float, count: int, user: list[str], first: str, hostapd_users: str = "") -> None:
    """aaa's own RADIUS front against the faster of FreeRADIUS and hostapd. Without users, hostapd stays out."""
    with bench.lab() as lab:
        lab.edit("aaa.toml", *PATIENT)
        lab.edit("aaa.toml", 'methods = ["md5"]', 'methods = ["md5", "pap"]')
        lab.edit("pac-peap.toml", "[eap.tls]", '[eap.tls]\nversions = ["1.2"]')
        lab.append("aaa.toml", f'[[radius.client]]\naddress = "127.0.0.1"\nsecret = "{RADIUS_SECRET}"\n')
        with on(SERVER):
            server = free_radius(lab, 1900, "christmas" if first == "peap" else "wonderland", "-t", first=first)
        rivals = {"FreeRADIUS": metered([server], bench.count(count // 4), stations(lab, 1900, *user))}
        if hostapd_users:
            rivals["hostapd"] = hostapd_round(bench, lab, 1902, user, hostapd_users, batches=max(1, count // 10_000))
        costs = {name: median(rival() for _ in range(min(3, bench.rounds))) for name, rival in rivals.items()}
        faster = min(costs, key=costs.__getitem__)
        for name in costs.keys() - {faster}:
            print(f"  {name + ', the slower':44} {costs[name]:8.2f} µs")
        aaa = metered([ours(lab, "aaa", SERVER)], bench.count(count), stations(lab, 1812, *user))
        bench.compare(target, (faster, rivals[faster]), ("aaa", aaa))


def alone_md5(bench: Bench) -> None:
    """An EAP-MD5 login over RADIUS in aaa alone, 64 in flight"""
    users = "".join(f'"user{number + 1}@example.net" MD5 "wonderland"\n' for number in range(10))
    alone(bench, 0.3, 60_000, MD5, "md5", users)


def alone_pap(bench: Bench) -> None:
    """A PAP login over RADIUS in aaa alone, 64 in flight. hostapd serves only EAP"""
    alone(bench, 0.3, 100_000, [*MD5, "--method=pap"], "md5")


def pap_floor(bench: Bench) -> None:
    """The least that a PAP login can cost: its two datagrams and its hashes, without a user, a session or a cache"""
    user = [*MD5, "--method=pap"]
    with bench.lab() as lab:
        with on(SERVER):
            server = free_radius(lab, 1900, "wonderland", "-t")
            bare = lab.start(
                str(lab.programs / "examples/baseline"), "pap", "127.0.0.1:1812", RADIUS_SECRET, "wonderland"
            )
        theirs = metered([server], bench.count(25_000), stations(lab, 1900, *user))
        least = metered([bare.wait("ready")], bench.count(100_000), stations(lab, 1812, *user))
        bench.compare(0.3, ("FreeRADIUS", theirs), ("a bare responder", least))


def alone_peap(bench: Bench) -> None:
    """A PEAP login with MS-CHAPv2 over RADIUS in aaa alone: TLS 1.2, P-256, X25519, 64 in flight"""
    users = '"anonymous@example.net" PEAP\n"carol@example.net" MSCHAPV2 "christmas" [2]\n'
    alone(bench, 0.35, 4000, ["-f", "pac-peap.toml"], "peap", users)


def gx(bench: Bench) -> None:
    """A request of a Gx session of three at a mock, from a scripted client with 64 sessions in flight"""
    with bench.lab() as lab:
        with on(SERVER):
            erlang = erlang_pcrf(lab, 3900)
            mock = lab.start("panalab", "serve", "-q", lab.write("pcrf.toml", PCRF)).wait("ready")
        files = {port: lab.write(f"{port}.toml", GATEWAY.replace("PORT", str(port))) for port in (3868, 3900)}
        rates: list[float] = []

        def at_mock(count: int) -> None:
            rates.append(load(lab, "panalab", files[3868], "-n", count // 3)["requests_per_second"])

        theirs = metered(
            [erlang], 3 * bench.count(15_000), lambda count: load(lab, "panalab", files[3900], "-n", count // 3)
        )
        bench.compare(
            0.2, ("Erlang/OTP diameter", theirs), ("the mock", metered([mock], 3 * bench.count(100_000), at_mock))
        )
        rate = median(rates[1:])
        verdict = f"target 30000: {'met' if rate >= 30_000 else 'missed'}"
        print(f"  {'requests a second':44} {rate:8.0f}      {verdict}   ({min(rates[1:]):.0f} to {max(rates[1:]):.0f})")
        for count in (bench.count(100_000), bench.count(1_000_000)):
            client, peak = lab.start("panalab", "load", "-q", files[3868], "-n", count), 0
            while client.child.poll() is None:
                with suppress(OSError, IndexError):
                    peak = client.memory("VmHWM")
                time.sleep(0.01)
            client.wait(f"{count} of {count} flows")
            of_mock = mock.memory("VmHWM")
            print(f"  most memory in {count} sessions: the client {peak >> 20} MiB, the mock {of_mock >> 20} MiB")


def sessions(bench: Bench) -> None:
    """A million sessions from PANA logins with EAP-MD5; and a login with its logout, beside few and beside many"""
    with bench.lab() as few, bench.lab() as many:
        rounds: dict[str, list[tuple[str, Round]]] = {"aaa": [], "nas": []}
        many.edit("aaa.toml", ":3868", ":3869")
        many.edit("nas.toml", ":3868", ":3869")
        for file in ("nas.toml", "pac.toml"):
            many.edit(file, ":10716", ":10717")
        for lab, port, count in ((few, 3868, bench.count(100_000)), (many, 3869, 10 * bench.count(100_000))):
            servers = {"aaa": ours(lab, "aaa", SERVER), "nas": ours(lab, "nas", SERVER, peers=1)}
            empty = {name: server.memory() for name, server in servers.items()}
            load(lab, "pac", *MD5, "--stay", "-n", count)
            works = {
                "aaa": (bench.count(100_000), logins(lab, "panalab", *MD5, "-s", f"127.0.0.1:{port}")),
                "nas": (bench.count(25_000), logins(lab, "pac", *MD5)),
            }
            for name, server in servers.items():
                held = rows(lab.run(name, "status", "--json"))[0]["sessions"]
                rounds[name].append((f"{name} with {held} sessions", metered([server], *works[name])))
                if lab is many:
                    judge(f"KiB in {name} for each of {held}", (server.memory() - empty[name]) / held / 1024, 1)
        for pair in rounds.values():
            bench.compare(1.2, *pair)


def keyed(bench: Bench) -> None:
    """Sessions from PANA logins with EAP-TLS. A quarter of a million fill their tables as a million do"""
    with bench.lab() as lab:
        lab.edit("aaa.toml", *PATIENT)
        servers = {"aaa": ours(lab, "aaa", SERVER), "nas": ours(lab, "nas", SERVER, peers=1)}
        empty = {name: server.memory() for name, server in servers.items()}
        held = load(lab, "pac", *TLS, "--stay", "-n", bench.count(250_000))["succeeded"]
        for name, server in servers.items():
            judge(f"KiB in {name} for each of {held}", (server.memory() - empty[name]) / held / 1024, 1)


def users(bench: Bench) -> None:
    """An EAP-MD5 login with its logout in aaa, by the number of its users"""
    count = bench.count(1_000_000)
    with bench.lab(10) as few, bench.lab(count) as many:
        many.edit("aaa.toml", ":3868", ":3869")
        pair = []
        for lab, port, number in ((few, 3868, 10), (many, 3869, count)):
            work = logins(lab, "panalab", *MD5[:-1], f"--user-count={number}", "-s", f"127.0.0.1:{port}")
            # Far more users than any cache holds come up in a round.
            pair.append((f"{number} users", metered([ours(lab, "aaa", SERVER)], bench.count(300_000), work)))
        bench.compare(1.2, *pair)


@contextmanager
def stored(bench: Bench, name: str) -> Iterator[Lab]:
    with bench.lab() as lab, on(CORES):
        url = postgres(lab)[0] if name == "PostgreSQL" else "sqlite:aaa.db"
        lab.append("aaa.toml", f'[store]\nurl = "{url}"')
        lab.edit("aaa.toml", *PATIENT)
        yield lab


def user_change(bench: Bench) -> None:
    """`aaa user change` until the server has applied it, by the number of stored users, beside 200 logins a second"""
    count = bench.count(1_000_000)
    with bench.lab() as few, bench.lab() as many, on(CORES):
        many.edit("aaa.toml", ":3868", ":3869")
        for lab, number in ((few, 10), (many, count)):
            lab.write("users.csv", "name,password\n" + "".join(f"stored{n}@example.net,first\n" for n in range(number)))
            lab.run("aaa", "user", "import", "users.csv", seconds=600)
            ours(lab, "aaa", CORES)
        # A SIM login needs the store, and so shows whether a change holds the store up.
        generator = many.start(
            "panalab", "load", "-q", "--json", "-f", "pac-aka.toml", "-s", "127.0.0.1:3869", "-r", 200, "-d", "1h"
        )

        def change(lab: Lab) -> float:
            began = time.monotonic()
            for n in range(10):
                lab.run("aaa", "user", "change", f"stored{n}@example.net", "--password", time.monotonic_ns())
            return (time.monotonic() - began) * 1e5

        bench.compare(2, ("10 users", lambda: change(few)), (f"{count} users", lambda: change(many)))
        generator.stop(signal.SIGINT)
        report("logins meanwhile", rows(generator.log())[-1])


def aka(bench: Bench) -> None:
    """A million subscribers imported; then EAP-AKA logins and logouts at an aaa that is its own HSS, 256 in flight"""
    count = bench.count(1_000_000)
    for name in STORES:
        with stored(bench, name) as lab:
            cards = [f"00102{n * 2654435761 % 10**10:010},{n + 1:032x},{n + 2:032x}\n" for n in range(count)]
            lab.write("cards.csv", "".join(["imsi,k,opc\n", *cards]))
            began = time.monotonic()
            lab.run("aaa", "subscriber", "import", "cards.csv", seconds=600)
            judge(f"{name}: seconds to import {count}", time.monotonic() - began, 60)
            server = ours(lab, "aaa", CORES)
            flags = ["-f", "pac-aka.toml", "--users=cards.csv", "-c", 256, "-n", bench.count(40_000)]
            summary = load(lab, "panalab", *flags)
            report(name, summary)
            print(f"  {'CPU in aaa':44} {cpu_seconds(server) / summary['count'] * 1e6:8.0f} µs")


def records(bench: Bench) -> None:
    """Accounting records that are on disk before they are answered, 2,000 in flight"""
    for name, full in zip(STORES, (300_000, 60_000), strict=True):
        with stored(bench, name) as lab:
            lab.append("aaa.toml", "[accounting]")
            ours(lab, "aaa", CORES)
            count = bench.count(full)
            names = [(f"{n // 3 * 2654435761 % 2**32}", f"user{n // 3 % 10_000}@example.net") for n in range(count)]
            requests = [ledger.record(*pair, 2 + n % 3, n % 3) for n, pair in enumerate(names)]
            began = time.monotonic()
            ledger.deliver(iter(requests), [3868], 2000, lambda _: None)
            rate = count / (time.monotonic() - began)
            target = f"      target 20000: {'met' if rate >= 20_000 else 'missed'}" if name == "SQLite" else ""
            print(f"  {name + ': records a second':44} {rate:8.0f}{target}")


def fail_over(bench: Bench) -> None:
    """200 PANA logins a second, while the active one of two nodes on PostgreSQL is killed"""
    with stored(bench, "PostgreSQL") as lab:
        write_cluster(lab, "[accounting]")
        ours(lab, "aaa", CORES, "two.toml")
        ours(lab, "nas", CORES)
        longest, failed = 0.0, 0
        for _ in range(bench.rounds):
            active = ours(lab, "aaa", CORES, peers=1)
            generator = lab.start("pac", "load", "--json", *MD5, "-r", 200, "-d", "2s", "--max-failures=100%")
            time.sleep(1)
            active.stop(signal.SIGKILL)
            [summary] = generator.wait('"summary"').events("summary")
            longest, failed = (
                max(longest, summary["latency_ms"]["max"]),
                failed + summary["count"] - summary["succeeded"],
            )
        judge(f"seconds of the slowest login; failed: {failed}", inf if failed else longest / 1000, 1)


def report(name: str, summary: Row) -> None:
    latency = summary["latency_ms"]
    times = f"p50 {latency.get('p50', 0):.1f} ms, p99 {latency.get('p99', 0):.1f} ms"
    rates = f"{summary['rate']:8.0f} of {summary['count'] / summary['seconds']:.0f} a second"
    print(f"  {name:44} {rates}, {times}, failed: {json.dumps(summary['failures'])}")


def cores(bench: Bench) -> None:
    """EAP-MD5 on one link, 4,000 in flight, with every core open to the server and the generator"""
    with bench.lab() as lab, on(CORES):
        lab.edit("aaa.toml", *PATIENT)
        aaa = ours(lab, "aaa", CORES)
        report("capacity", load(lab, "panalab", *MD5, "-c", 4000, "-n", bench.count(1_000_000)))
        threads = [ticks(path) for path in Path(f"/proc/{aaa.child.pid}/task").glob("*/stat")]
        print(f"  {'the share of its busiest thread':44} {max(threads) / max(1, sum(threads)):8.0%}")


def flood(bench: Bench) -> None:
    """EAP-MD5 at twice the capacity, on one link. Four rivals share the server's core, so that it can be outrun"""
    with bench.lab() as lab:
        flags = [*MD5, "-d", f"{max(0.3, 10 * bench.scale)}s", "--max-failures=100%"]
        aaa = ours(lab, "aaa", SERVER)
        with on(SERVER):
            for _ in range(4):
                lab.start("timeout", 120, "sh", "-c", "while :; do :; done")
        full = load(lab, "panalab", *flags, "-c", 1000)
        report("capacity", full)
        report("offered twice that", load(lab, "panalab", *flags, "-c", 100_000, "-r", 2 * full["rate"]))
        report("right after, offered half", load(lab, "panalab", *flags, "-r", full["rate"] / 2))
        print(f"  {'the peak of memory':44} {aaa.memory('VmHWM') / 2**20:8.0f} MiB")


def overload(bench: Bench) -> None:
    """Twice the capacity, on one link. The server's RSA-4096 key lets one generator outrun it"""
    seconds = f"{max(0.3, 10 * bench.scale)}s"

    with bench.lab() as lab:
        request = "req -x509 -newkey rsa:4096 -nodes -keyout server.key -out server.pem -subj /CN=aaa.example.net"
        lab.run("openssl", *request.split(), "-addext", "basicConstraints=CA:FALSE")
        lab.edit("pac-tls.toml", '"ca.pem"', '"server.pem"')
        flags = [*TLS, "-d", seconds, "--max-failures=100%"]
        for allowed in (CORES, SERVER):
            aaa = ours(lab, "aaa", allowed)
            full = load(lab, "panalab", *flags, "-c", 16)
            report(f"EAP-TLS capacity; cores: {len(allowed)}", full)
            aaa.stop()
        aaa = ours(lab, "aaa", SERVER)
        cheap = lab.start("panalab", "load", "--json", "--host=cheap.example.org", *MD5, "-r", 1000, "-d", seconds)
        report("EAP-TLS, offered twice that", load(lab, "panalab", *flags, "-r", 2 * full["rate"]))
        report("EAP-MD5 meanwhile", cheap.wait('"summary"').events("summary")[0])
        report("EAP-TLS right after, offered half", load(lab, "panalab", *flags, "-r", full["rate"] / 2))
        print(f"  {'the peak of memory':44} {aaa.memory('VmHWM') / 2**20:8.0f} MiB")


def captures(bench: Bench) -> None:
    """Reading 200 MB of PEAP, EAP-TLS and EAP-MD5 logins, each over RADIUS and then Diameter"""
    with bench.lab() as lab, on(CORES):
        lab.edit("aaa.toml", *PATIENT)
        lab.append("nas.toml", f'[[radius.client]]\naddress = "127.0.0.1"\nsecret = "{RADIUS_SECRET}"')
        aaa, nas = ours(lab, "aaa", CORES), lab.start("nas", "-q", "--capture", "wire")
        lab.await_status("nas", open_peers=1)
        while (size := (lab.folder / "wire").stat().st_size) < 200e6 * bench.scale:
            for user in (["-f", "pac-peap.toml"], TLS, MD5, [*MD5[:3], "wrong", "--max-failures=100%"]):
                stations(lab, 1812, *user)(bench.count(500))
        nas.stop()
        aaa.stop()
        print(f"  {'the capture':44} {size / 1e6:8.0f} MB")
        took = {}
        for words in (["tshark", "-n", "-r"], ["panalab", "decode"], ["panalab", "explain"]):
            began, reader, peak = time.monotonic(), lab.start(words[0], *words[1:], "wire"), 0
            while reader.child.poll() is None:
                with suppress(IndexError, OSError):
                    peak = reader.memory("VmHWM")
                time.sleep(0.01)
            if reader.child.returncode != 0:
                raise RuntimeError(reader.log()[-2000:])
            name = " ".join(words)
            took[name] = time.monotonic() - began
            print(f"  {name:44} {took[name]:8.2f} s    {peak / 2**20:.0f} MiB")
        for name in ("panalab decode", "panalab explain"):
            judge(f"ratio of {name}", took[name] / took["tshark -n -r"], 1)


def soak(bench: Bench) -> None:
    """Ten minutes of logins of every kind, with wrong ones, clients that vanish, accounting, new links and reloads"""
    with bench.lab() as lab, on(CORES):
        lab.edit("aaa.toml", *PATIENT)
        lab.append("aaa.toml", '[accounting]\n[session]\nauthorization_lifetime = "10s"\ngrace_period = "2s"')
        lab.append("nas.toml", f'[[radius.client]]\naddress = "127.0.0.1"\nsecret = "{RADIUS_SECRET}"')
        servers = {"aaa": ours(lab, "aaa", CORES), "nas": ours(lab, "nas", CORES, peers=1)}
        radius = ["--radius=127.0.0.1:1812", "--secret", RADIUS_SECRET]
        works = [
            ["pac", *MD5, "-r", 200],
            ["pac", *MD5, "-r", 50, "--stay"],
            ["pac", "-P", "wrong", "-r", 50],
            ["pac", *TLS, "-r", 30],
            ["pac", "-f", "pac-peap.toml", "-r", 20],
            ["panalab", "-f", "pac-ttls.toml", "-r", 20, *radius],
            ["panalab", "-f", "pac-psk.toml", "-r", 50],
            ["panalab", "-f", "pac-aka.toml", "-r", 10, "-c", 1, "--host=cards.example.org"],
        ]
        flags = ["--json", "--max-failures=100%", "-d", f"{max(0.3, 60 * bench.scale)}s"]
        for minute in range(1, 11 if bench.scale == 1 else 2):
            loads = [lab.start(str(program), "load", *flags, *rest) for program, *rest in works]
            ends = [process.wait('"summary"', seconds=120).events("summary")[0] for process in loads]
            for name in servers:
                lab.run(name, "reload")
            held = (f"{name} {it.memory() / 2**20:.0f} MiB, {it.descriptors()} files" for name, it in servers.items())
            print(f"  minute {minute:2}: {'; '.join(held)}; logins: {[end['succeeded'] for end in ends]}")


def methods(bench: Bench) -> None:
    """What each method costs the client: PANA messages and bytes, and the time until it has access"""
    links = {
        "clean": ("", f"count = {bench.count(500)}, concurrency = 1"),
        "50 ms, 5% loss": ('{ link = "bob/edge", delay = "50ms", loss = 0.05 }', f"count = {bench.count(1000)}"),
    }
    pairs = (f"{name} 1.3".split()[:2] for name in METHOD_NAMES)
    scenario = METHODS.replace("CHOICES", ", ".join(f'{{ name = "{name}", version = "{tls}" }}' for name, tls in pairs))
    with bench.lab() as lab, on(CORES):
        for link, (fault, plan) in links.items():
            lab.write("methods.toml", scenario.replace("FAULT", fault).replace("LOAD", plan))
            cases = rows(lab.run("panalab", "run", "--json", "--seed=1", "-j1", "methods.toml", seconds=900))
            for name, case in zip(METHOD_NAMES, cases, strict=True):
                [summary] = case["loads"]
                times = ", ".join(f"{share} {summary['latency_ms'][share]:.1f} ms" for share in ("p50", "p90", "p99"))
                size = f"{summary['messages']:.1f} messages, {summary['bytes']:.0f} bytes"
                print(f"  {name}, {link}: {size}, {times}, {summary['succeeded']} of {summary['count']}")


def main() -> None:
    everything = (
        md5,
        relay,
        tls,
        pana,
        radius_md5,
        radius_tls,
        alone_md5,
        alone_pap,
        pap_floor,
        alone_peap,
        gx,
        sessions,
        keyed,
        users,
        user_change,
        aka,
        records,
        fail_over,
        cores,
        overload,
        flood,
        methods,
        captures,
        soak,
    )
    parts = {part.__name__: part for part in everything}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of: {', '.join(parts)}; default: all")
    parser.add_argument("--smoke", action="store_true", help="only show that it runs: little work, in the debug build")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    bench = Bench("debug", 1, 0.003) if options.smoke else Bench("release", 7, 1)
    if options.smoke:
        print("These figures are of the debug build and of too little work, and say nothing.")
    with on(OTHERS):
        for name in options.parts or parts:
            print(f"{name}: {parts[name].__doc__}", flush=True)
            parts[name](bench)


if __name__ == "__main__":
    main()
