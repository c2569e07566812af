import ctypes
import os
import subprocess
from pathlib import Path

import pytest

from lab import Lab
from peers import postgres

CLONE_NEWNET = 0x40000000


@pytest.fixture(autouse=True)
def own_network():
    """Moves each test to a new network namespace, so that no test inherits nftables rules, routes or sockets."""
    assert "PANALAB_ISOLATED" in os.environ, "run the tests with `make interop`"
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), "cannot make a network namespace")
    subprocess.run(["ip", "-batch", Path(__file__).with_name("interfaces.ip")], check=True)


@pytest.fixture
def lab(tmp_path):
    lab = Lab(tmp_path)
    yield lab
    lab.close()
    for process in lab.processes:
        print(f"--- {process.path.name}\n{process.log()[-3000:]}")


@pytest.fixture
def namespace(lab):
    """Makes another namespace, joined to ours by a link, and gives the words that run a command there."""

    def make(ours, theirs):
        holder = lab.start("unshare", "--net", "sh", "-c", "echo ready; exec sleep 600").wait("ready")
        words = ["nsenter", "--net", "--target", holder.child.pid]
        lab.run("ip", "link", "add", ours, "type", "veth", "peer", "name", theirs, "netns", holder.child.pid)
        for prefix, device, host in (([], ours, 1), (words, theirs, 2)):
            for command in (f"addr add fe80::{host}/64 dev {device} nodad", f"link set {device} up"):
                lab.run(*prefix, "ip", *command.split())
        return words

    return make


@pytest.fixture
def far(namespace):
    return namespace("near0", "far0")


@pytest.fixture
def nodes():
    """Those of python-diameter."""
    started = []
    yield started
    for node in started:
        node.stop(force=True)


@pytest.fixture(params=["sqlite", "postgres"])
def store(lab, request):
    """The URL of the store in aaa.toml."""
    url = postgres(lab)[0] if request.param == "postgres" else "sqlite:aaa.db"
    lab.append("aaa.toml", f'[store]\nurl = "{url}"')
    return url
