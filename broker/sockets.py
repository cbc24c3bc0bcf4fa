"""The socket settings that the broker and its clients share."""

import socket as network
from contextlib import suppress

import zmq

from .frames import MAX_FRAME_BYTES
from .packets import HEADER_BYTES

DEFAULT_TIMEOUT_S = 10.0
# Waiting in `recv` costs far less than a poll, but watches one socket alone. So it is kept short.
_RECV_MS = 5


def open_socket(context: zmq.Context, kind: zmq.SocketType) -> zmq.Socket:
    socket = context.socket(kind)
    # At a high-water mark a ROUTER drops messages, and a market message must never be lost.
    socket.sndhwm = socket.rcvhwm = 0
    socket.linger = 1000
    socket.rcvtimeo = _RECV_MS
    # Past this, libzmq cuts the connection without reading the message into memory.
    socket.maxmsgsize = MAX_FRAME_BYTES + HEADER_BYTES + 100
    return socket


def is_network(address: str) -> bool:
    """Whether a connection to it may drop while both ends live."""
    return address.startswith("tcp://")


def prepare_for(address: str, socket: zmq.Socket, timeout_s: float) -> None:
    """The settings of the next `bind` or `connect`."""
    # libzmq's own thread answers heartbeats, so they go on through a solve of any length and
    # cease only when the process or the link does. Over a network that only ends the connection,
    # and the timeout is for making a new one.
    silence_ms = timeout_s * (500 if is_network(address) else 1000)
    socket.heartbeat_ivl = max(int(silence_ms / 5), 1)
    socket.heartbeat_timeout = max(int(silence_ms), 1)
    socket.ipv6 = is_network(address) and _needs_ipv6(address[6:].rpartition(":")[0])


def _needs_ipv6(host: str) -> bool:
    """libzmq tries one address of a name, so a name that has both kinds goes by IPv4."""
    with suppress(OSError, UnicodeError):
        found = network.getaddrinfo(host.strip("[]"), None)
        return all(family == network.AF_INET6 for family, *_ in found)
    return host.startswith("[")
