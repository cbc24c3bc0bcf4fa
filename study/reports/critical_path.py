"""What each message of one market has waited for, and so the chain that set the market's pace.

The journal has times but no causes. A message leaves at the latest arrival that its sender has
waited for, plus its computing, so the cause is the arrival that fits.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Literal, NamedTuple

from ...broker.journal import Fate, JournalEntry
from ...protocols.clock import OFF_THE_CLOCK, ROUNDING_S, is_of_the_market
from ...protocols.messages import Awards, Silence


class Flight(NamedTuple):
    """A message's way, without its body."""

    seq: int
    round: int
    sender: str
    receiver: str
    type: str
    sent_s: float
    arrived_s: float
    fate: Fate

    @property
    def is_in_vain(self) -> bool:
        """Whether its receiver goes on without it at `arrived_s`."""
        return bool(self.fate) or self.type == Silence.__name__


class Leg(NamedTuple):
    kind: Literal["message", "computing", "waiting"]
    from_s: float
    until_s: float
    flight: Flight
    """The message that travels, that is being computed, or that is waited for in vain."""

    @property
    def seconds(self) -> float:
        return self.until_s - self.from_s


def flights_of(entries: Iterable[JournalEntry], operators: Container[str]) -> Iterator[Flight]:
    """Without those that hold nobody up, such as a schedule that is known beforehand."""
    for e in entries:
        if e.sent_s is None or e.arrived_s is None or e.fate == "stand-in":
            continue
        flight = Flight(e.seq, e.round, e.sender, e.receiver, e.type, e.sent_s, e.arrived_s, e.fate)
        if flight.is_in_vain:
            if e.receiver in operators and (is_of_the_market(e.type) or not e.fate):
                yield flight
            if e.came_s is not None:
                # Its receiver may still wait for it, before it clears again.
                yield flight._replace(arrived_s=e.came_s, fate="")
        elif e.arrived_s >= e.sent_s:
            yield flight


def last_award(flights: Iterable[Flight]) -> Flight | None:
    awards = (flight for flight in flights if flight.type == Awards.__name__)
    return max(awards, key=lambda own: (own.arrived_s, own.receiver, own.sender), default=None)


class Pace:
    def __init__(
        self, flights: Sequence[Flight], operators: Container[str], compute_s: float | None
    ) -> None:
        """`flights` are in the journal's order. `compute_s` is None unless it is fixed."""
        self.flights, self._operators, self._compute_s = flights, operators, compute_s
        self.computing: list[Leg] = []
        self._inboxes = defaultdict[str, list[Flight]](list)
        for flight in sorted(flights, key=_arrival):
            self._inboxes[flight.receiver].append(flight)
        self._causes: dict[int, Flight | None] = {}
        before: dict[str, Flight] = {}
        for flight in flights:
            self._explain(flight, before.get(flight.sender))
            before[flight.sender] = flight

    @cached_property
    def waits_in_vain(self) -> list[Flight]:
        """Those after which the receiver went on. Not every silence is waited for."""
        return sorted({own for own in self._causes.values() if own and own.is_in_vain})

    @cached_property
    def chain(self) -> list[Leg]:
        """From the start of the market to its last award, with no gap."""
        legs, flight = list[Leg](), last_award(self.flights)
        while flight and not flight.is_in_vain:
            cause = self._causes[flight.seq]
            legs.append(Leg("message", flight.sent_s, flight.arrived_s, flight))
            began_s = cause.arrived_s if cause else 0.0
            if flight.sent_s - began_s > ROUNDING_S:
                legs.append(Leg("computing", began_s, flight.sent_s, flight))
            flight = cause
        # The timetable ends a wait in vain, so nothing before it sets the pace.
        legs += [Leg("waiting", 0.0, flight.arrived_s, flight)] if flight else []
        return legs[::-1]

    def _explain(self, flight: Flight, before: Flight | None) -> None:
        cause, began_s = (self._causes[before.seq], before.sent_s) if before else (None, 0.0)
        if flight.sent_s - began_s > ROUNDING_S and (heard := self._heard(flight, began_s)):
            cause, began_s = heard, heard.arrived_s
        self._causes[flight.seq] = cause
        if flight.sent_s - began_s > ROUNDING_S:
            self.computing.append(Leg("computing", began_s, flight.sent_s, flight))

    def _heard(self, flight: Flight, since_s: float) -> Flight | None:
        """The arrival that it follows, if there is one since its sender last spoke."""
        inbox, sent_s = self._inboxes[flight.sender], flight.sent_s
        is_operator, is_answer = flight.sender in self._operators, is_of_the_market(flight.type)
        is_round = is_operator and flight.receiver in self._operators
        last_round = flight.round - (is_round and flight.type not in OFF_THE_CLOCK)
        spans = [(since_s, sent_s)]
        if self._compute_s is not None:
            # What arrives while an operator computes, it has not waited for.
            began_s = sent_s - self._compute_s * is_operator
            exact = [(began_s, began_s), (sent_s, sent_s)][:: 1 if is_answer else -1]
            spans = [*exact, (since_s, began_s)]
        for from_s, until_s in spans:
            first = bisect_left(inbox, max(from_s, since_s) - ROUNDING_S, key=_arrival)
            known = [
                own
                for own in inbox[first : bisect_right(inbox, until_s + ROUNDING_S, key=_arrival)]
                if own.is_in_vain or (own.seq < flight.seq and own.round <= last_round)
            ]
            if known:
                return max(known, key=_precedence)
        return None


def _arrival(flight: Flight) -> float:
    return flight.arrived_s


def _precedence(flight: Flight) -> tuple[float, bool, int, str]:
    """A tie is not broken by the journal's order, which differs from run to run."""
    is_traffic = flight.type not in OFF_THE_CLOCK
    return round(flight.arrived_s, 9), is_traffic, flight.round, flight.sender
