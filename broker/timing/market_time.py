"""The time of one market, from its first bid to its last award, and the fate of each message."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ...market.system import System
from ...protocols.clock import KNOWN_AHEAD, OFF_THE_CLOCK, ROUNDING_S
from ...protocols.mailbox import Envelope
from ...protocols.messages import Awards, Bids, Silence, Statement
from ..journal import Fate
from ..links import Links
from .timetable import Timetable

Link = tuple[str, str]
"""Sender and receiver."""


class Passage(NamedTuple):
    sent_s: float
    time_s: float
    """When its receiver has it, or gives it up."""
    fate: Fate = ""
    came_s: float | None = None
    """When bids that are too late for the market really arrive."""
    copies_s: tuple[float, ...] = ()
    """When it arrives again."""


class MarketTime:
    def __init__(
        self,
        system: System,
        periods: range,
        links: Links,
        bidders: Mapping[str, list[str]],
        timetable: Timetable | None,
    ) -> None:
        self.periods, self.links, self.timetable = periods, links, timetable
        self.last_award_s, self._has_award = 0.0, False
        self.late: set[str] = set()
        """Those whose messages to an operator above have not come in time."""
        self.cut: dict[Link, float] = {}
        """The links on which nothing more counts, and when their receivers give up."""
        self._system, self._spoken, self._past_the_gate = system, set[Link](), set[Link]()
        self._without_bids: set[Link] = set()
        self._unawarded = {(op, f, p) for op, own in bidders.items() for f in own for p in periods}

    @property
    def is_over(self) -> bool:
        return not self._unawarded

    @property
    def length_s(self) -> float:
        """A market in which every FSP was late lasts until its deadline."""
        if self.timetable and self.late and not self._has_award:
            return self.timetable.deadline_s
        return self.last_award_s

    def carry(self, envelope: Envelope, sent_s: float, stands_in: bool) -> Passage:
        """One that `stands_in` for a lost agent's takes no time."""
        link, kind = (envelope.sender, envelope.receiver), envelope.type
        if kind == Awards.__name__:
            self._unawarded -= {(*link, period) for period in envelope.periods or (1,)}
        if stands_in:
            self._without_bids.update([link] * (kind == Bids.__name__))
            self._spoken.add(link)
            return Passage(0.0, 0.0, "stand-in")
        if kind in OFF_THE_CLOCK:
            return self._at_once(link, kind, sent_s)
        if link[::-1] in self._without_bids:
            # An FSP that took no part learns so by waiting.
            return Passage(sent_s, sent_s, "late")
        time_s, *copies_s = self._arrivals(envelope, sent_s)
        cutoff_s = self.cutoff_s(link)
        is_in_time = time_s <= cutoff_s + ROUNDING_S and link not in self.cut
        if kind in KNOWN_AHEAD and not is_in_time:
            return Passage(sent_s, 0.0, "late")
        if kind not in KNOWN_AHEAD:
            self._spoken.add(link)
            self._past_the_gate.update((link, (link[1], link[0])))
        if is_in_time or link[1] not in self._system.operators:
            is_award = kind == Awards.__name__
            self.last_award_s = max(self.last_award_s, time_s * is_award)
            self._has_award |= is_award
            return Passage(sent_s, time_s, copies_s=tuple(copies_s))
        assert self.timetable
        self.late.update([link[0]] * (self._system.parents.get(link[1]) != link[0]))
        if kind == Bids.__name__ and time_s <= self.timetable.deadline_s + ROUNDING_S:
            return Passage(sent_s, cutoff_s, "late", came_s=time_s)
        self._without_bids.update([link] * (kind == Bids.__name__))
        self.cut[link] = cutoff_s
        return Passage(sent_s, cutoff_s, "missed")

    def cutoff_s(self, link: Link) -> float:
        if not self.timetable:
            return math.inf
        if link in self.cut:
            return self.cut[link]
        return self.timetable.cutoff_s(*link, is_first=link not in self._spoken)

    def overdue(self, links: list[Link], now_s: float) -> Iterator[Link]:
        """Those of these whose time has just run out. From now on they are cut."""
        for link in links:
            # Bids are not overdue, as the clock waits for them.
            is_due = link in self._spoken or link[0] in self._system.operators
            if is_due and link not in self.cut and (cutoff_s := self.cutoff_s(link)) < now_s:
                self.cut[link] = cutoff_s
                yield link

    def _at_once(self, link: Link, kind: str, sent_s: float) -> Passage:
        if kind == Silence.__name__:
            return Passage(sent_s, self.cut.setdefault(link, self.cutoff_s(link)))
        if kind == Statement.__name__:
            self._past_the_gate.update((link, (link[1], link[0])))
        # A schedule's power flow is known beforehand, so no party that is late holds it up.
        is_ahead = self.timetable and link not in self._past_the_gate
        return Passage(sent_s, 0.0 if is_ahead else sent_s)

    def _arrivals(self, envelope: Envelope, sent_s: float) -> list[float]:
        ends, agents = (envelope.sender, envelope.receiver), self._system.agents
        for name, other in (ends, ends[::-1]) if self.links.absent else ():
            is_above = agents[name].role == "fsp" or self._system.parents.get(name) == other
            if name in self.links.absent and is_above:
                return [math.inf]
        return self.links.arrivals(*ends, len(envelope.body), sent_s)
