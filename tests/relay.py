"""A TCP forwarder on loopback that can drop, swallow or slow down what it carries."""

import itertools
import os
import socket
import threading
import time
from contextlib import suppress

# A port stays unbound while a process starts. So it comes from below the range that the system
# hands out, and from a block that no other worker of this test run has.
_FIRST_PORT = 20_000 + 500 * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
_PORTS = itertools.cycle(range(_FIRST_PORT, _FIRST_PORT + 500))


def free_port(host="127.0.0.1"):
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for port in itertools.islice(_PORTS, 500):
        with suppress(OSError), socket.create_server((host, port), family=family):
            return port
    raise OSError(f"no port is free on {host}")


class Relay:
    """Like an ssh tunnel, it accepts a connection even if nothing is behind it, and closes it."""

    def __init__(self, target_port, bytes_per_s=None, lifetimes=(), way=None, records=False):
        """Each of `lifetimes` is the number of bytes after which the next connection is cut.

        With a `way`, only those count that go "up" to the target, or "down" from it. If it
        `records`, `streams` has all that each connection has carried, in each direction.
        """
        self.streams, self._records = [], records
        self.target_port, self.accepted, self.cuts = target_port, 0, 0
        self._bytes_per_s, self._lifetimes, self._way = bytes_per_s, iter(lifetimes), way
        self._closed_until, self._swallowing, self._open = 0.0, set(), []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        _end(self._listener)
        self.drop()

    def drop(self, seconds=0.0):
        self._closed_until = time.monotonic() + seconds
        while self._open:
            _end(self._open.pop())

    def swallow(self):
        """The connections so far stay open, and deliver nothing more."""
        self._swallowing.update(self._open)

    def _accept(self):
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                self.accepted += 1
                try:
                    if time.monotonic() < self._closed_until:
                        raise ConnectionRefusedError
                    far = socket.create_connection(("127.0.0.1", self.target_port))
                except OSError:
                    near.close()
                    continue
                self._open += (near, far)
                for end in (near, far) if self._records else ():
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                left = [next(self._lifetimes, float("inf"))]
                for way, ends in (("up", (near, far)), ("down", (far, near))):
                    own = left if self._way in (None, way) else [float("inf")]
                    threading.Thread(target=self._carry, args=(*ends, own), daemon=True).start()

    def _carry(self, source, sink, left):
        self.streams.append(stream := bytearray())
        with suppress(OSError):
            while data := source.recv(512):
                stream += data * self._records
                left[0] -= len(data)
                if left[0] < 0:
                    self.cuts += 1
                    break
                if self._bytes_per_s:
                    time.sleep(len(data) / self._bytes_per_s)
                if source not in self._swallowing:
                    sink.sendall(data)
        _end(source)
        if source not in self._swallowing:
            _end(sink)


def _end(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    connection.close()
