"""Starts our programs and other people's in one folder, and ends them again."""

import json
import os
import shutil
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

ROOT = Path(__file__).resolve().parents[3]
OURS = ("aaa", "nas", "pac", "panalab")
T = TypeVar("T")
Row = dict[str, Any]


def until(what: str, probe: Callable[[], T | None], seconds: float = 30) -> T:
    deadline = time.monotonic() + seconds
    while not (found := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.01)
    return found


def rows(text: str) -> list[Row]:
    return [json.loads(line) for line in text.splitlines() if line.startswith("{") and line.endswith("}")]


class Process:
    """A running program. All that it writes goes to one file."""

    def __init__(self, words: list[str], log: Path) -> None:
        self.path, self.words = log, words
        with log.open("wb") as file:
            self.child = subprocess.Popen(
                words, cwd=log.parent, stdin=subprocess.DEVNULL, stdout=file, stderr=file, start_new_session=True
            )

    def log(self) -> str:
        return self.path.read_text(errors="replace")

    def memory(self, kind: str = "VmRSS") -> int:
        return int(Path(f"/proc/{self.child.pid}/status").read_text().split(f"{kind}:")[1].split()[0]) * 1024

    def descriptors(self) -> int:
        return len(os.listdir(f"/proc/{self.child.pid}/fd"))

    def events(self, name: str) -> list[Row]:
        return [row for row in rows(self.log()) if row.get("event") == name]

    def wait(self, text: str, count: int = 1, seconds: float = 30) -> "Process":
        def seen() -> bool:
            has_ended = self.child.poll() is not None
            found = self.log().count(text) >= count
            if has_ended and not found:
                raise RuntimeError(f"{self.path.name} ended without {text!r}:\n{self.log()}")
            return found

        until(f"{text!r} in {self.path}", seen, seconds)
        return self

    def stop(self, how: signal.Signals = signal.SIGTERM) -> int:
        if self.child.poll() is None:
            os.killpg(self.child.pid, how)
        return self.child.wait(30)


class Lab:
    """A folder that `panalab init` has filled, without the RADIUS front of `aaa`, and the processes that run in it."""

    def __init__(self, folder: Path, profile: str = "debug") -> None:
        if "PANALAB_ISOLATED" not in os.environ:
            raise RuntimeError("this needs a network namespace: use `make interop` or `make bench`")
        self.folder = folder
        self.programs = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / profile
        self.processes: list[Process] = []
        # What stands before each of our programs on its command line.
        self.prefix: list[str] = []
        self.run("panalab", "init", ".")
        # Port 1812 stays free for whichever program is to serve RADIUS.
        text = (folder / "aaa.toml").read_text()
        self.write("aaa.toml", text[: text.index("[radius]")] + text[text.index("[eap.tls]") :])

    def find(self, program: str) -> str:
        path = shutil.which(self.programs / program if program in OURS else program)
        if path is None:
            raise FileNotFoundError(f"{program} is missing; .ci/run lists the packages to install")
        return str(path)

    def words(self, program: str, arguments: tuple[object, ...]) -> list[str]:
        return [*(self.prefix if program in OURS else []), self.find(program), *map(str, arguments)]

    def run(self, program: str, *arguments: object, status: int = 0, seconds: float = 120) -> str:
        """Runs a program to its end, which must come with `status`, and gives its standard output."""
        words = self.words(program, arguments)
        done = subprocess.run(
            words, cwd=self.folder, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", timeout=seconds
        )
        if done.returncode != status:
            raise RuntimeError(f"{words} exited {done.returncode}, not {status}:\n{done.stdout[-8000:]}{done.stderr}")
        return done.stdout

    def start(self, program: str, *arguments: object) -> Process:
        log = self.folder / f"{len(self.processes)}-{Path(program).name}.log"
        self.processes.append(Process(self.words(program, arguments), log))
        return self.processes[-1]

    def serve(self, program: str, *arguments: object) -> Process:
        """Starts one of ours, and waits until it is ready."""
        return self.start(program, "--log-format=json", "--json", *arguments).wait('"ready"')

    def await_status(self, program: str, *arguments: str, open_peers: int) -> None:
        """Waits until one of our servers answers on its control socket, and has this many peers."""

        def is_ready() -> bool:
            words = [self.find(program), *arguments, "status", "--json"]
            done = subprocess.run(words, cwd=self.folder, capture_output=True, text=True, timeout=120)
            return any(row["open_peers"] >= open_peers for row in rows(done.stdout))

        until(f"{program} to be ready", is_ready, 120)

    def login(self, *arguments: object, status: int = 0) -> Row:
        return rows(self.run("pac", "--once", "--json", *arguments, status=status))[0]

    def write(self, name: str, text: str) -> Path:
        (self.folder / name).write_text(text)
        return self.folder / name

    def edit(self, name: str, old: str, new: str, to: str | None = None) -> None:
        text = (self.folder / name).read_text()
        if old not in text:
            raise ValueError(f"{name} does not hold {old!r}")
        self.write(to or name, text.replace(old, new))

    def append(self, name: str, text: str) -> None:
        with (self.folder / name).open("a") as file:
            file.write(f"\n{text}\n")

    def close(self) -> None:
        for process in self.processes:
            # PostgreSQL's children are in groups of their own, and only it can end them.
            process.stop(
                signal.SIGQUIT if any(word.endswith("bin/postgres") for word in process.words) else signal.SIGKILL
            )
