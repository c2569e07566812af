"""A TCP link that a test can stall, cut and mend."""

import socket
import threading
from contextlib import suppress


class Wire:
    """Carries connections from `port` to `target` on loopback. `judge` sees what goes there, and may return CUT."""

    CUT = "cut"

    def __init__(self, port, target, judge=lambda _: None):
        self.listener, self.target, self.judge = socket.create_server(("127.0.0.1", port)), target, judge
        self.is_flowing, self.is_cut, self.ends = threading.Event(), False, []
        self.is_flowing.set()
        threading.Thread(target=self.accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.cut()
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def stall(self):
        self.is_flowing.clear()

    def cut(self):
        self.is_cut = True
        close(*self.ends)
        self.is_flowing.set()

    def mend(self):
        self.is_cut = False
        self.is_flowing.set()

    def accept(self):
        with suppress(OSError):
            while near := self.listener.accept()[0]:
                far = socket.socket()
                if self.is_cut or far.connect_ex(("127.0.0.1", self.target)):
                    close(near, far)
                    continue
                self.ends += [near, far]
                for ends in ((near, far, self.judge), (far, near, lambda _: None)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self.carry, args=ends, daemon=True).start()

    def carry(self, source, sink, judge):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                self.is_flowing.wait(120)
                if judge(data) == self.CUT:
                    # The data arrives, and its answer does not.
                    close(source)
                    sink.sendall(data)
                    sink.shutdown(socket.SHUT_WR)
                    return
                sink.sendall(data)
        close(source, sink)


def close(*ends):
    for end in ends:
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
        end.close()
