"""Captures what passes on an interface with dumpcap, and asks `panalab explain` about it."""

import os
import socket
from contextlib import contextmanager

from lab import rows, until

DISCARD = ("127.0.0.1", 9)


@contextmanager
def recording(lab, name="wire", interfaces=("lo",), only=None):
    """The capture is whole once a last datagram of ours has reached the file. Loopback must be among the interfaces.

    `only` is a capture filter.
    """
    flags = ["-f", f"{only} or udp dst port {DISCARD[1]}"] if only else []
    flags += [word for interface in interfaces for word in ("-i", interface)]
    recorder, path = lab.start("dumpcap", "-q", *flags, "-w", name).wait("File: "), lab.folder / name

    def is_recorded(mark):
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.sendto(mark, DISCARD)
        return mark in path.read_bytes()

    for mark in (os.urandom(8).hex().encode(), None, os.urandom(8).hex().encode()):
        if mark:
            until("dumpcap", lambda mark=mark: is_recorded(mark))
        else:
            yield path
    recorder.stop()


def explain(lab, *flags, name="wire"):
    return rows(lab.run("panalab", "explain", "--json", name, *flags))


def drop(lab, rule):
    """Drops the packets that fit an nftables rule, after the capture has seen them."""
    chain = "add chain inet loss in { type filter hook input priority 0; }"
    lab.run("nft", f"add table inet loss; {chain}; add rule inet loss in {rule} drop")
