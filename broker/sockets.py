"""The socket settings that the broker and its clients share."""

import zmq

from .frames import MAX_MESSAGE_BYTES

DEFAULT_TIMEOUT_S = 10.0
# Waiting in `recv` costs far less than a poll, but watches one socket alone. So it is kept short.
_RECV_MS = 5


def open_socket(context: zmq.Context, kind: zmq.SocketType, timeout_s: float) -> zmq.Socket:
    socket = context.socket(kind)
    # At a high-water mark a ROUTER drops messages, and a market message must never be lost.
    socket.sndhwm = socket.rcvhwm = 0
    socket.linger = 1000
    socket.rcvtimeo = _RECV_MS
    # Above the limit itself, so that a message just past it is refused with a reason. Past this,
    # libzmq cuts the connection without reading the message into memory.
    socket.maxmsgsize = 2 * MAX_MESSAGE_BYTES
    # libzmq's own thread answers heartbeats, so they go on through a solve of any length and
    # cease only when the process or the link does.
    socket.heartbeat_ivl = max(int(timeout_s * 200), 1)
    socket.heartbeat_timeout = max(int(timeout_s * 1000), 1)
    return socket
