"""An agent's connection to the broker."""

import math
import time

import zmq
from zmq.utils.monitor import recv_monitor_message

from ..market.errors import InputError, RunError
from . import frames
from .keys import AgentKey
from .sockets import open_socket

_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_DISCONNECTED
# Frames that the broker sent before it closed may surface just after the news that it has.
_LAST_WORDS_MS = 100


class Client:
    """Keeps trying to reach a broker that has not started yet, for `wait_s`."""

    def __init__(
        self, address: str, key: AgentKey, timeout_s: float, wait_s: float = math.inf
    ) -> None:
        self._address = address
        self._wait_s = wait_s
        self._deadline = time.monotonic() + wait_s
        self._connected = self._answer_likely = False
        self._lost = ""
        self._context = zmq.Context()
        self.socket = socket = open_socket(self._context, zmq.DEALER, timeout_s)
        socket.curve_publickey = key.public.encode()
        socket.curve_secretkey = key.secret.encode()
        socket.curve_serverkey = key.broker_public.encode()
        socket.reconnect_ivl, socket.reconnect_ivl_max = 5, 500
        self._monitor = socket.get_monitor_socket(_EVENTS)
        self._poller = zmq.Poller()
        self._poller.register(socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)
        try:
            socket.connect(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot connect to {address}: {error.strerror}") from None

    def send(self, frame: frames.FromAgent) -> None:
        try:
            self.socket.send(frames.encode(frame), zmq.DONTWAIT)
            self._answer_likely = True
        except zmq.Again:
            # The connection has been torn down. `receive` is about to say why.
            self._lost = self._lost or self._loss()

    def receive(self, timeout_s: float) -> frames.FromBroker | None:
        """The next frame, or None if none came. Raises `RunError` once the broker is lost."""
        if self._answer_likely:
            self._answer_likely = False
            try:
                return frames.decode_from_broker(self.socket.recv())
            except zmq.Again:
                pass
        if self._lost and not self.socket.poll(_LAST_WORDS_MS):
            raise RunError(self._lost)
        ready = dict(self._poller.poll(int(timeout_s * 1000)))
        if self.socket in ready:
            return frames.decode_from_broker(self.socket.recv())
        if self._monitor in ready:
            self._note(recv_monitor_message(self._monitor)["event"])
        elif not self._connected and time.monotonic() > self._deadline:
            raise RunError(f"no broker answered at {self._address} within {self._wait_s:g} s")
        return None

    def close(self) -> None:
        self.socket.disable_monitor()
        self._context.destroy(linger=0)

    def _note(self, event: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._connected = True
        elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self._lost = f"the broker at {self._address} does not know this agent's key"
        else:
            self._lost = self._lost or self._loss()

    def _loss(self) -> str:
        if self._connected:
            return "the broker is out of reach: it ended, or fell silent"
        return (
            f"the broker at {self._address} broke off the handshake; "
            "are both bundles from the same `flexrelay keys`?"
        )
