"""The broker's sockets: a ROUTER that knows each agent by its CURVE key."""

import math
import time
from collections.abc import Callable

import msgspec
import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from ..market.errors import InputError
from . import frames
from .exchange import Exchange
from .keys import BrokerKey
from .rules import RefusalError
from .sockets import open_socket

# libzmq puts each new connection's key to whoever is bound here (ZeroMQ RFC 27).
_AUTHENTICATOR = "inproc://zeromq.zap.01"
# A ROUTER is not told which peer left, and forgets it a moment later; so it probes them all.
_PROBE_DELAYS_S = (0.02, 0.2, 1.0)
# The longest that new connections and news of lost ones wait behind market traffic.
_BURST_S = 0.02
_MORE_AT_ONCE = int(zmq.SNDMORE | zmq.DONTWAIT)
_EVENTS = zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL


class Server:
    def __init__(
        self, address: str, key: BrokerKey, timeout_s: float, log: Callable[[str], object]
    ) -> None:
        self._log = log
        self._timeout_s = timeout_s
        self._names = {public: name for name, public in key.agents.items()}
        self._routes: dict[str, bytes] = {}
        self._probes: list[float] = []
        self._context = zmq.Context()
        self._authenticator = self._context.socket(zmq.REP)
        self._authenticator.bind(_AUTHENTICATOR)
        self._router = router = open_socket(self._context, zmq.ROUTER, timeout_s)
        router.curve_secretkey = key.secret.encode()
        router.curve_server = True
        router.router_mandatory = True
        router.backlog = max(len(key.agents), 100)
        self._monitor = router.get_monitor_socket(_EVENTS)
        try:
            router.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot listen on {address}: {error.strerror}") from None
        self.address = router.getsockopt_string(zmq.LAST_ENDPOINT)

    def serve(self, exchange: Exchange, wait_s: float = math.inf) -> None:
        """Relay until the run is over. It fails unless all agents join within `wait_s`."""
        poller = zmq.Poller()
        for socket in (self._router, self._authenticator, self._monitor):
            poller.register(socket, zmq.POLLIN)
        deadline = time.monotonic() + wait_s
        while not exchange.over:
            due = min(
                [*self._probes, exchange.links.next_arrival if exchange.started else deadline]
            )
            pause_s = min(max(due - time.monotonic(), 0.0), 1.0)
            for socket, _ in poller.poll(math.ceil(pause_s * 1000)):
                if socket is self._router:
                    self._relay_a_burst(exchange)
                elif socket is self._authenticator:
                    self._authenticate()
                else:
                    self._note(recv_monitor_message(self._monitor)["event"])
            now = time.monotonic()
            exchange.deliver(now)
            if self._probes and self._probes[0] <= now:
                del self._probes[0]
                for name in list(self._routes):
                    self._send(exchange, name, frames.Probe())
            if now > deadline and not exchange.started:
                absent = [name for name in self._names.values() if name not in exchange.joined]
                exchange.fail(f"{', '.join(absent)} did not join within {wait_s:g} s")
            self.flush(exchange)

    def flush(self, exchange: Exchange) -> None:
        while exchange.outgoing:
            outgoing, exchange.outgoing = exchange.outgoing, []
            for name, frame in outgoing:
                self._send(exchange, name, frame)

    def close(self) -> None:
        self._router.disable_monitor()
        self._context.destroy()

    def _note(self, event: int) -> None:
        if event == zmq.EVENT_DISCONNECTED:
            soon = [time.monotonic() + delay for delay in _PROBE_DELAYS_S]
            self._probes = sorted(self._probes[:1] + soon)
        else:
            self._log("refused a connection: it has no key, or a wrong key for this broker")

    def _authenticate(self) -> None:
        version, request, _, peer, _, _, *credentials = self._authenticator.recv_multipart()
        key = z85.encode(credentials[0]).decode() if credentials else ""
        if name := self._names.get(key):
            verdict = [b"200", b"OK", name.encode()]
        else:
            self._log(f"refused a connection from {peer.decode(errors='replace')}: unknown key")
            verdict = [b"400", b"unknown key", b""]
        self._authenticator.send_multipart([version, request, *verdict, b""])

    def _relay_a_burst(self, exchange: Exchange) -> None:
        """Frames as long as they keep coming, unless a delayed message may fall due meanwhile."""
        until = time.monotonic() + (_BURST_S if exchange.started else 0.0)
        while True:
            try:
                route = self._router.recv()
            except zmq.Again:
                return
            self._receive(exchange, route)
            self.flush(exchange)
            if exchange.over or not exchange.links.are_perfect or time.monotonic() > until:
                return

    def _receive(self, exchange: Exchange, route: bytes) -> None:
        parts = [self._router.recv(copy=False)]
        while parts[-1].more:
            parts.append(self._router.recv(copy=False))
        name = str(parts[0].get("User-Id"))  # pyright: ignore[reportArgumentType]
        joined_here = self._routes.get(name) == route
        try:
            frame = _decode(parts)
            if not joined_here and not isinstance(frame, frames.Hello):
                raise RefusalError("out of turn: this connection has not joined")
            if not exchange.over:
                exchange.handle(name, frame)
        except RefusalError as refusal:
            verdict = f"refused a message from {name}: {refusal}"
            self._log(verdict)
            if joined_here:
                exchange.fail(f"the broker {verdict}")
            else:
                self._deliver(route, frames.Release(f"the broker {verdict}"))
            return
        if not joined_here:
            self._routes[name] = route
            self._log(f"{name} joined")

    def _send(self, exchange: Exchange, name: str, frame: frames.FromBroker) -> None:
        if name in self._routes and not self._deliver(self._routes[name], frame):
            del self._routes[name]
            if not exchange.over:
                cause = f"is out of reach: it ended, or was silent for {self._timeout_s:g} s"
                self._log(f"{name} {cause}")
                exchange.lose(name, cause)

    def _deliver(self, route: bytes, frame: frames.FromBroker) -> bool:
        try:
            self._router.send(route, _MORE_AT_ONCE)
        except zmq.ZMQError as error:
            # With no high-water mark, EAGAIN too can only mean a connection that is closing.
            if error.errno not in (zmq.EHOSTUNREACH, zmq.EAGAIN):
                raise
            return False
        self._router.send(frames.encode(frame))
        return True


def _decode(parts: list[zmq.Frame]) -> frames.FromAgent:
    if len(parts) != 1:
        raise RefusalError(f"malformed: it has {len(parts)} parts")
    try:
        return frames.decode_from_agent(parts[0].buffer)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise RefusalError(f"malformed: {error}") from None
