"""The broker's sockets: a ROUTER that knows each agent by its CURVE key."""

import math
import time
from collections.abc import Callable, Iterable

import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from ..market.errors import InputError
from .exchange import Exchange
from .keys import BrokerKey
from .sessions import Sessions
from .sockets import is_network, open_socket, prepare_for

# libzmq puts each new connection's key to whoever is bound here (ZeroMQ RFC 27).
_AUTHENTICATOR = "inproc://zeromq.zap.01"
# A ROUTER is not told which peer left, and forgets it a moment later; so it probes them all.
_PROBE_DELAYS_S = (0.02, 0.2, 1.0)
_LOOK_FOR_RETURNS_S = 0.05
# The longest that new connections and news of lost ones wait behind market traffic.
_BURST_S = 0.02
# After a failure an agent may be deep in a solve, and say no goodbye for long.
_BRIEF_FAREWELL_S = 1.0
_MORE_AT_ONCE = int(zmq.SNDMORE | zmq.DONTWAIT)
_EVENTS = zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL


class Server:
    def __init__(
        self, exchange: Exchange, key: BrokerKey, timeout_s: float, log: Callable[[str], object]
    ) -> None:
        self._exchange, self._timeout_s, self._log = exchange, timeout_s, log
        self._names = {public: name for name, public in key.agents.items()}
        self._distant: set[str] = set()
        self._sessions = Sessions(exchange, self._deliver, self._distant, timeout_s, log)
        self._probes: list[float] = []
        self._refusals: set[str] = set()
        self._context = zmq.Context()
        self._authenticator = self._context.socket(zmq.REP)
        self._authenticator.bind(_AUTHENTICATOR)
        self._router = router = open_socket(self._context, zmq.ROUTER)
        router.curve_secretkey = key.secret.encode()
        router.curve_server = True
        router.router_mandatory = True
        # An agent may connect again before its old connection is known to be dead.
        router.router_handover = True
        router.backlog = max(len(key.agents), 100)
        self._monitor = router.get_monitor_socket(_EVENTS)
        self._poller = zmq.Poller()
        for socket in (router, self._authenticator, self._monitor):
            self._poller.register(socket, zmq.POLLIN)

    def listen(self, address: str, agents: Iterable[str]) -> str:
        """Where these agents can connect, with the port that was chosen if any would do."""
        prepare_for(address, self._router, self._timeout_s)
        try:
            self._router.bind(address)
        except zmq.ZMQError as error:
            raise InputError(f"cannot listen on {address}: {error.strerror}") from None
        self._distant.update(agents if is_network(address) else ())
        address = self._router.getsockopt_string(zmq.LAST_ENDPOINT)
        self._log(f"listening on {address}")
        return address

    def serve(self, wait_s: float = math.inf) -> None:
        """Relay until the run is over. It fails unless all agents join within `wait_s`."""
        exchange, deadline = self._exchange, time.monotonic() + wait_s
        while not exchange.over:
            self._step(exchange.next_due if exchange.started else deadline)
            if time.monotonic() > deadline and not exchange.started:
                absent = [name for name in self._names.values() if name not in exchange.joined]
                causes = filter(None, map(self._sessions.refused.get, absent))
                late = f"{', '.join(absent)} did not join within {wait_s:g} s"
                exchange.fail("\n".join([late, *causes]))
        self._sessions.flush()
        # The last word, too, must outlast a dropped connection.
        patience_s = _BRIEF_FAREWELL_S if exchange.outcome().failure else 1.5 * self._timeout_s
        deadline = time.monotonic() + patience_s
        while self._sessions.await_goodbyes and time.monotonic() < deadline:
            self._step(deadline)

    def break_off(self, failure: str, detail: str = "") -> None:
        self._exchange.fail(failure, detail)
        self._sessions.flush()

    def close(self) -> None:
        self._router.disable_monitor()
        self._context.destroy()

    def _step(self, until: float) -> None:
        sessions = self._sessions
        longest_s = _LOOK_FOR_RETURNS_S if sessions.away else 1.0
        pause_s = min(max(min([*self._probes, until]) - time.monotonic(), 0.0), longest_s)
        for socket, _ in self._poller.poll(math.ceil(pause_s * 1000)):
            if socket is self._router:
                self._relay_a_burst()
            elif socket is self._authenticator:
                self._authenticate()
            else:
                self._note(recv_monitor_message(self._monitor)["event"])
        now = time.monotonic()
        self._exchange.deliver(now)
        if is_due := bool(self._probes) and self._probes[0] <= now:
            del self._probes[0]
        sessions.probe(everyone=is_due)
        sessions.flush()

    def _note(self, event: int) -> None:
        if event == zmq.EVENT_DISCONNECTED:
            soon = [time.monotonic() + delay for delay in _PROBE_DELAYS_S]
            self._probes = sorted(self._probes[:1] + soon)
        else:
            self._log_once("refused a connection: it has no key, or a wrong key for this broker")

    def _log_once(self, refusal: str) -> None:
        """Whoever is refused may try again many times a second."""
        if refusal not in self._refusals:
            self._refusals.add(refusal)
            self._log(refusal)

    def _authenticate(self) -> None:
        version, request, _, peer, _, _, *credentials = self._authenticator.recv_multipart()
        key = z85.encode(credentials[0]).decode() if credentials else ""
        if name := self._names.get(key):
            self._sessions.connections[name] += 1
            verdict = [b"200", b"OK", name.encode()]
        else:
            self._log_once(
                f"refused a connection from {peer.decode(errors='replace')}: unknown key"
            )
            verdict = [b"400", b"unknown key", b""]
        self._authenticator.send_multipart([version, request, *verdict, b""])

    def _relay_a_burst(self) -> None:
        """Packets as long as they keep coming, unless a delayed message may fall due meanwhile."""
        exchange = self._exchange
        until = time.monotonic() + (_BURST_S if exchange.started else 0.0)
        while True:
            try:
                route = self._router.recv()
            except zmq.Again:
                return
            parts = [self._router.recv(copy=False)]
            while parts[-1].more:
                parts.append(self._router.recv(copy=False))
            name = str(parts[0].get("User-Id"))  # pyright: ignore[reportArgumentType]
            self._sessions.receive(name, route, [part.bytes for part in parts])
            self._sessions.flush()
            if exchange.over or exchange.holds_messages or time.monotonic() > until:
                return

    def _deliver(self, route: bytes, message: bytes) -> bool:
        try:
            self._router.send(route, _MORE_AT_ONCE)
        except zmq.ZMQError as error:
            # With no high-water mark, EAGAIN too can only mean a connection that is closing.
            if error.errno not in (zmq.EHOSTUNREACH, zmq.EAGAIN):
                raise
            return False
        self._router.send(message)
        return True
