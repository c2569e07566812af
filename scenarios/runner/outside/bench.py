"""Measures our servers beside other people's. docs/performance.md describes the method.

Each part prints a table. A server has the last core to itself, and all else runs on the others.
"""

import argparse
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from lab import Lab, Process, Row, rows
from peers import erlang_server, free_diameter

CORES = sorted(os.sched_getaffinity(0))
SERVER, OTHERS = CORES[-1:], CORES[:-1] or CORES
MD5 = ["-U", "user{n}@example.net", "-P", "wonderland", "--user-count=10"]
TLS = ["-f", "pac-tls.toml"]
RELAY = """[diameter]
host = "relay.example.com"
realm = "example.com"
listen = ["127.0.0.1:3900"]
peer = [{ host = "*.example.org" }, { host = "aaa.example.net", connect = "127.0.0.1:3868" }]
route = [{ realm = "example.net", peers = ["aaa.example.net"] }]
"""
METHODS = """
matrix.method = [{ name = "md5", version = "1.3" }, { name = "tls", version = "1.2" }, { name = "tls", version = "1.3" }]
aaa.home.user = [{ name = "bob@example.net", methods = ["${method.name}"], password = "wonderland" }]
nas.edge = {}
fault = [FAULT]
step = [{ load = { client = "bob", LOAD, max_failures = "100%" }, timeout = "5m", expect.result = "success" }]
[pac.bob]
identity = "bob@example.net"
method = "${method.name}"
password = "wonderland"
eap.tls.versions = ["${method.version}"]
"""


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

    def cost(self, server: Process, work: Callable[[int], object], count: int) -> list[float]:
        """The server's microseconds for one operation, in each round after one to warm up."""
        work(max(64, count // 4))
        return [spend(server, lambda: work(count)) / count * 1e6 for _ in range(self.rounds)]


@contextmanager
def on(cores: list[int]) -> Iterator[None]:
    """What is started inside stays on these cores."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def cpu_seconds(process: Process) -> float:
    """User and system time, of all its threads."""
    fields = Path(f"/proc/{process.child.pid}/stat").read_text().rsplit(") ", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def memory(process: Process, kind: str = "VmRSS") -> int:
    return int(Path(f"/proc/{process.child.pid}/status").read_text().split(f"{kind}:")[1].split()[0]) * 1024


def spend(server: Process, work: Callable[[], object]) -> float:
    before = cpu_seconds(server)
    work()
    return cpu_seconds(server) - before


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


def show(name: str, costs: list[float]) -> float:
    print(f"  {name:44} {median(costs):8.2f} µs   ({min(costs):.2f} to {max(costs):.2f})")
    return median(costs)


def ratio(name: str, value: float, base: float, target: float) -> None:
    share = value / base if base else float("inf")
    print(f"  {name:44} {share:8.3f}      target {target:g}: {'met' if share <= target else 'missed'}")


def md5(bench: Bench) -> None:
    """An EAP-MD5 login in aaa, 64 in flight"""
    with bench.lab() as lab:

        def work(count: int, *more: str) -> None:
            load(lab, "panalab", *MD5, "-n", count, *more)

        with on(SERVER):
            erlang = erlang_server(lab, 3868, "quiet")
        theirs = show("Erlang/OTP diameter", bench.cost(erlang, lambda n: work(n, "--stay"), bench.count(40_000)))
        erlang.stop()
        aaa = ours(lab, "aaa", SERVER)
        login = show("aaa, keeping each session", bench.cost(aaa, lambda n: work(n, "--stay"), bench.count(200_000)))
        ratio("aaa to Erlang", login, theirs, 0.1)
        aaa.stop()
        show("aaa, with the logout", bench.cost(ours(lab, "aaa", SERVER), work, bench.count(200_000)))


def relay(bench: Bench) -> None:
    """A relayed request and its answer, 64 in flight"""
    with bench.lab() as lab:

        def work(count: int) -> None:
            load(lab, "panalab", *MD5, "-s", "127.0.0.1:3900", "-n", count // 3)

        ours(lab, "aaa", OTHERS)
        with on(SERVER):
            peer = free_diameter(lab, 3900, "Port = 3868; No_TLS;").wait("'STATE_OPEN'")
        theirs = show("freeDiameter", bench.cost(peer, work, 3 * bench.count(20_000)))
        peer.stop()
        lab.write("relay.toml", RELAY)
        agent = ours(lab, "aaa", SERVER, "relay.toml", peers=1)
        ratio("aaa to freeDiameter", show("aaa", bench.cost(agent, work, 3 * bench.count(200_000))), theirs, 0.1)


def tls(bench: Bench) -> None:
    """An EAP-TLS login in aaa: TLS 1.3, P-256, X25519, 64 in flight"""
    with bench.lab() as lab:
        count, baseline = bench.count(8000), str(lab.programs / "examples/baseline")
        with on(SERVER):
            bare = [float(lab.run(baseline, "handshake", count)) for _ in range(bench.rounds)]
        base = show("a bare rustls handshake", bare)
        costs = bench.cost(ours(lab, "aaa", SERVER), lambda n: load(lab, "panalab", *TLS, "--stay", "-n", n), count)
        ratio("aaa to the handshake", show("aaa", costs), base, 1.3)


def pana(bench: Bench) -> None:
    """A PANA login with EAP-MD5 in nas, 64 in flight"""
    with bench.lab() as lab:
        count, baseline = bench.count(50_000), str(lab.programs / "examples/baseline")
        ours(lab, "aaa", OTHERS)
        nas = ours(lab, "nas", SERVER, peers=1)
        datagrams = load(lab, "pac", *MD5, "-n", 1)["messages"]
        with on(SERVER):
            echo = lab.start(baseline, "echo", "127.0.0.1:10717").wait("ready")
        echoes = bench.cost(echo, lambda n: lab.run(baseline, "ping", "127.0.0.1:10717", int(n * datagrams / 2), 64), count)
        base = show(f"a bare UDP echo, {datagrams:g} datagrams in and out", echoes)
        costs = bench.cost(nas, lambda n: load(lab, "pac", *MD5, "--stay", "-n", n), count)
        ratio("nas to the echo", show("nas", costs), base, 2)


def sessions(bench: Bench) -> None:
    """A million sessions, made by PANA logins with EAP-MD5"""
    tenth = bench.count(100_000)
    with bench.lab() as lab:
        servers = {"aaa": ours(lab, "aaa", OTHERS), "nas": ours(lab, "nas", SERVER, peers=1)}
        empty = {name: memory(server) for name, server in servers.items()}

        def costs() -> dict[str, list[float]]:
            """These logins log out again, so that the number of sessions holds."""
            return {
                "nas": bench.cost(servers["nas"], lambda n: load(lab, "pac", *MD5, "-n", n), tenth // 2),
                "aaa": bench.cost(servers["aaa"], lambda n: load(lab, "panalab", *MD5, "-n", n), 2 * tenth),
            }

        load(lab, "pac", *MD5, "--stay", "-n", tenth)
        few = costs()
        load(lab, "pac", *MD5, "--stay", "-n", 9 * tenth)
        for name, server in servers.items():
            held = rows(lab.run(name, "status", "--json"))[0]["sessions"]
            ratio(f"KiB in {name} for each of {held} sessions", (memory(server) - empty[name]) / held, 1024, 1)
        for name, many in costs().items():
            before = show(f"login and logout in {name} at {tenth}", few[name])
            ratio("growth", show(f"login and logout in {name} at {10 * tenth}", many), before, 1.2)


def users(bench: Bench) -> None:
    """An EAP-MD5 login and logout in aaa, by the number of its users"""

    def cost(number: int) -> float:
        with bench.lab(number) as lab:
            flags = [*MD5[:-1], f"--user-count={number}"]
            costs = bench.cost(ours(lab, "aaa", SERVER), lambda n: load(lab, "panalab", *flags, "-n", n), count)
            return show(f"{number} users", costs)

    count = bench.count(1_000_000)
    few = cost(10)
    ratio("growth", cost(count), few, 1.2)


def overload(bench: Bench) -> None:
    """Twice the capacity, on one link. The server's RSA-4096 key lets one generator outrun it"""
    seconds = f"{max(0.3, 10 * bench.scale)}s"

    def report(name: str, summary: Row) -> None:
        latency = summary["latency_ms"]
        times = f"p50 {latency.get('p50', 0):.1f} ms, p99 {latency.get('p99', 0):.1f} ms"
        print(f"  {name:44} {summary['rate']:8.0f} a second, {times}, failed: {json.dumps(summary['failures'])}")

    with bench.lab() as lab:
        request = "req -x509 -newkey rsa:4096 -nodes -keyout server.key -out server.pem -subj /CN=aaa.example.net"
        lab.run("openssl", *request.split(), "-addext", "basicConstraints=CA:FALSE")
        lab.edit("pac-tls.toml", '"ca.pem"', '"server.pem"')
        flags = [*TLS, "-d", seconds, "--max-failures=100%"]
        for cores in (CORES, SERVER):
            aaa = ours(lab, "aaa", cores)
            full = load(lab, "panalab", *flags, "-c", 16)
            report(f"EAP-TLS capacity; cores: {len(cores)}", full)
            aaa.stop()
        aaa = ours(lab, "aaa", SERVER)
        cheap = lab.start("panalab", "load", "--json", "--host=cheap.example.org", *MD5, "-r", 1000, "-d", seconds)
        report("EAP-TLS, offered twice that", load(lab, "panalab", *flags, "-r", 2 * full["rate"]))
        report("EAP-MD5 meanwhile", cheap.wait('"summary"').events("summary")[0])
        report("EAP-TLS right after, offered half", load(lab, "panalab", *flags, "-r", full["rate"] / 2))
        print(f"  {'the peak of memory':44} {memory(aaa, 'VmHWM') / 2**20:8.0f} MiB")


def methods(bench: Bench) -> None:
    """What each method costs the client: PANA messages and bytes, and the time until it has access"""
    links = {
        "clean": ("", f"count = {bench.count(500)}, concurrency = 1"),
        "50 ms, 5% loss": ('{ link = "bob/edge", delay = "50ms", loss = 0.05 }', f"count = {bench.count(1000)}"),
    }
    with bench.lab() as lab, on(CORES):
        for link, (fault, plan) in links.items():
            lab.write("methods.toml", METHODS.replace("FAULT", fault).replace("LOAD", plan))
            cases = rows(lab.run("panalab", "run", "--json", "--seed=1", "-j1", "methods.toml", seconds=900))
            for name, case in zip(("EAP-MD5", "EAP-TLS 1.2", "EAP-TLS 1.3"), cases, strict=True):
                [summary] = case["loads"]
                times = ", ".join(f"{share} {summary['latency_ms'][share]:.1f} ms" for share in ("p50", "p90", "p99"))
                size = f"{summary['messages']:.1f} messages, {summary['bytes']:.0f} bytes"
                print(f"  {name}, {link}: {size}, {times}, {summary['succeeded']} of {summary['count']}")


def main() -> None:
    parts = {part.__name__: part for part in (md5, relay, tls, pana, sessions, users, overload, methods)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of: {', '.join(parts)}; default: all")
    parser.add_argument("--smoke", action="store_true", help="only show that it runs: little work, in the debug build")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    bench = Bench("debug", 1, 0.003) if options.smoke else Bench("release", 5, 1)
    with on(OTHERS):
        for name in options.parts or parts:
            print(f"{name}: {parts[name].__doc__}", flush=True)
            parts[name](bench)


if __name__ == "__main__":
    main()
