"""An agent's connection to the broker, which it makes anew whenever it drops."""

import math
import secrets
import time
from collections.abc import Callable, Iterable

import zmq
from zmq.utils.monitor import recv_monitor_message

from ..market.errors import InputError, RunError
from . import frames, packets
from .keys import AgentKey
from .sockets import is_network, open_socket, prepare_for

_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_DISCONNECTED
)
# Frames that the broker sent before it closed may surface just after the news that it has.
_LAST_WORDS_S = 0.1
_GOODBYE_MS = 500
_AT_ONCE = int(zmq.DONTWAIT)
_BROKEN_OFF = (
    "something there accepts the connection and closes it: a tunnel with no broker behind it, "
    "or a broker whose bundle is from another `flexrelay keys`"
)


class Client:
    """Tries for `wait_s` to reach a broker until the market opens, and then for `timeout_s`."""

    def __init__(
        self,
        address: str,
        key: AgentKey,
        timeout_s: float,
        wait_s: float = math.inf,
        tell: Callable[[str], object] = lambda _: None,
    ) -> None:
        self._address, self._over_network = address, is_network(address)
        self._timeout_s, self._wait_s, self._tell = timeout_s, wait_s, tell
        self._deadline = time.monotonic() + wait_s
        self._stream = packets.Stream(self._over_network)
        self._connected = self._was_connected = self._broken_off = self._answer_likely = False
        self._context = zmq.Context()
        self.socket = socket = open_socket(self._context, zmq.DEALER)
        prepare_for(address, socket, timeout_s)
        socket.routing_id = secrets.token_hex(16).encode()
        socket.curve_publickey = key.public.encode()
        socket.curve_secretkey = key.secret.encode()
        socket.curve_serverkey = key.broker_public.encode()
        socket.reconnect_ivl, socket.reconnect_ivl_max = 5, 500
        if self._over_network:
            socket.reconnect_ivl, socket.reconnect_ivl_max = 50, 200
            socket.connect_timeout = socket.handshake_ivl = max(int(timeout_s * 500), 1000)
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
        self._send(self._stream.cut(frames.encode(frame)))
        self._answer_likely = True

    def receive(self, timeout_s: float) -> frames.FromBroker | None:
        """The next frame, or None if none came. Raises `RunError` once the broker is lost."""
        if self._answer_likely:
            self._answer_likely = False
            try:
                if frame := self._take(self.socket.recv()):
                    return frame
            except zmq.Again:
                pass
        until = time.monotonic() + timeout_s
        while True:
            pause_s = max(min(until, self._deadline) - time.monotonic(), 0.0)
            ready = dict(self._poller.poll(math.ceil(pause_s * 1000)))
            if self._monitor in ready:
                self._note(recv_monitor_message(self._monitor)["event"])
            elif self.socket in ready:
                if frame := self._take(self.socket.recv()):
                    return frame
            elif time.monotonic() > self._deadline:
                raise RunError(self._loss())
            else:
                return None

    def close(self) -> None:
        says_goodbye = self._over_network and self._connected
        if says_goodbye:
            self._send([packets.pack(packets.BYE)])
        self.socket.disable_monitor()
        self._context.destroy(linger=_GOODBYE_MS * says_goodbye)

    def _send(self, messages: Iterable[bytes]) -> None:
        # This fails only if libzmq has given the broker up, of which `receive` is about to hear.
        try:
            for message in messages:
                self.socket.send(message, _AT_ONCE)
        except zmq.Again:
            pass

    def _take(self, message: bytes) -> frames.FromBroker | None:
        try:
            packet = packets.unpack(message)
            if packet.kind == packets.RESUME:
                self._send(self._stream.again(packet))
            elif packet.kind == packets.REFUSAL:
                return frames.Release(packet.payload.decode(errors="replace"))
            elif packet.kind != packets.PROBE and (frame := self._stream.take(packet)):
                return frames.decode_from_broker(frame)
        except packets.PacketError as error:
            raise RunError(f"the broker at {self._address} is of no use: {error}") from None
        return None

    def _note(self, event: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise RunError(f"the broker at {self._address} does not know this agent's key")
        if event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            raise RunError(f"what answers at {self._address} is not a flexrelay broker")
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            if self._was_connected:
                self._tell("the connection to the broker is back")
                self._send([self._stream.resume()])
            self._connected = self._was_connected = True
            self._deadline, self._broken_off = math.inf, False
        elif self._connected:
            self._connected, self._deadline = False, time.monotonic() + self._patience_s()
            if self._over_network:
                self._tell(
                    f"the connection to the broker dropped; trying for {self._patience_s():g} s"
                )
        elif not self._broken_off:
            self._broken_off = True
            if self._over_network and not self._stream.received:
                self._tell(f"still trying {self._address}; {_BROKEN_OFF}")

    def _patience_s(self) -> float:
        if not self._over_network:
            return _LAST_WORDS_S
        may_be_restarted = not self._stream.received and self._wait_s < math.inf
        return max(self._timeout_s, self._wait_s if may_be_restarted else 0.0)

    def _loss(self) -> str:
        if self._was_connected:
            return "the broker is out of reach: it ended, or fell silent"
        absent = f"no broker answered at {self._address} within {self._wait_s:g} s"
        return f"{absent}; {_BROKEN_OFF}" if self._broken_off else absent
