"""The messages of one stage on their way, under either clock.

The simulated clock holds nothing back. Each message goes on at once, with the time at which it
would have arrived, and its receiver's time follows from what it waits for.
"""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass

from ...market.system import System
from ...protocols.clock import OFF_THE_CLOCK, ROUNDING_S
from ...protocols.conversation import Script
from ...protocols.mailbox import Envelope
from ...protocols.messages import Bids
from .. import frames
from ..links import Links
from ..outcome import Times
from .market_time import Link, MarketTime, Passage
from .outsiders import Outsiders
from .stand_ins import WholeBids, as_received
from .stopwatch import Stopwatch
from .timetable import Timetable

Delivery = tuple[str, Envelope | frames.Overdue, bool]
"""To whom, and whether it is a message's first copy."""


@dataclass
class _Market:
    time: MarketTime
    watch: Stopwatch
    outsiders: Outsiders | None
    timers_s: list[float]
    """Under the real clock, the cutoffs that are still to come, with the next one last."""


class Post:
    def __init__(
        self,
        system: System,
        start: frames.Start,
        script: Script,
        links: Links,
        bidders: Mapping[str, list[str]],
        timetable: Timetable | None,
        keep_time: Container[str],
    ) -> None:
        """Only the agents that `keep_time` are told any."""
        self._system, self._start, self._script, self._links = system, start, script, links
        self._bidders, self._timetable, self._keep_time = bidders, timetable, keep_time
        self._is_simulated = start.compute is not None
        is_market = start.stage in ("market", "real-time")
        self.is_timed = is_market and (self._is_simulated or bool(timetable))
        self.is_direct = not (self.is_timed or (is_market and not links.are_perfect))
        """Whether every message just goes on."""
        self.batches = system.periods.stages(start.periods(system.periods), start.one_by_one)
        self._places = {period: i for i, batch in enumerate(self.batches) for period in batch}
        self._markets: dict[int, _Market] = {}
        self._flying: list[tuple[float, int, Delivery]] = []
        self._order, self._sent, self._bids = itertools.count(), Counter[Link](), WholeBids()
        self._opened_s, self._running = 0.0, 0

    def open(self, real_s: float) -> None:
        """A day-ahead market is not on the clock, so after one the first bid starts it."""
        self._opened_s = real_s
        if not (self.is_direct or self._system.market_operator):
            self._market(0).watch.open(real_s)

    @property
    def is_broken_off(self) -> bool:
        """Whether some party has stopped waiting, so that the scheme's order no longer holds."""
        return any(market.time.cut for market in self._markets.values())

    @property
    def next_due(self) -> float:
        market = self._markets.get(self._running)
        timer_s = (
            market.watch.real_s(market.timers_s[-1]) if market and market.timers_s else math.inf
        )
        return min(self._flying[0][0] if self._flying else math.inf, timer_s)

    def send(self, envelope: Envelope, real_s: float, stands_in: bool = False) -> Passage:
        link, place = (envelope.sender, envelope.receiver), self._place(envelope)
        market, self._sent[link] = self._market(place), envelope.number + 1
        now_s = sent_s = self._time_of(envelope, market, place, real_s)
        if envelope.type == Bids.__name__ and market.watch.due_s.pop(link, None) is not None:
            sent_s = market.watch.elapsed_s(real_s)
        passage = market.time.carry(envelope, sent_s, stands_in)
        if envelope.type == Bids.__name__ and self._timetable and self._start.one_by_one:
            envelope = self._bids.of(envelope)
        is_told = self.is_timed and envelope.receiver in self._keep_time
        told_s = passage.time_s if is_told else None
        envelope = as_received(envelope, passage.fate, told_s, passage.came_s)
        if market.outsiders and not is_told:
            market.outsiders.note(envelope, passage.time_s, real_s)
        for i, time_s in enumerate((passage.time_s, *passage.copies_s * (not self._is_simulated))):
            is_held = not (self._is_simulated or self._goes_at_once(envelope, passage))
            due_s = real_s + max(time_s - now_s, 0.0) * is_held
            heapq.heappush(self._flying, (due_s, next(self._order), (link[1], envelope, not i)))
        while self._running + 1 < len(self.batches) and self._market(self._running).time.is_over:
            wait_s = max(market.time.last_award_s - now_s, 0.0)
            self._running += 1
            self._market(self._running).watch.open(real_s + wait_s * bool(self._timetable))
        return passage

    def due(self, real_s: float) -> Iterator[Delivery]:
        while self._flying and self._flying[0][0] <= real_s:
            yield heapq.heappop(self._flying)[2]
        market = self._markets.get(self._running)
        while market and market.timers_s and market.watch.real_s(market.timers_s[-1]) <= real_s:
            time, now_s = market.time, market.timers_s.pop()
            listed = tuple(time.periods[:1]) if self._system.periods.all[1:] else ()
            for sender, receiver in time.overdue(self._gated(), now_s):
                link = sender, receiver
                yield (
                    receiver,
                    frames.Overdue(sender, self._sent[link], time.cut[link], listed),
                    False,
                )

    def hurry(self) -> None:
        """The stage will give no result, so nothing is held back any longer."""
        self._flying = [(0.0, *own[1:]) for own in sorted(self._flying)]
        self._is_simulated = True
        for market in self._markets.values():
            market.timers_s.clear()

    def silent_bidders(self, real_s: float, patience_s: float) -> set[str]:
        """Those whose bids are overdue by so long."""
        watch = market.watch if (market := self._markets.get(self._running)) else Stopwatch()
        return {f for (f, _), s in watch.due_s.items() if watch.elapsed_s(real_s) > s + patience_s}

    def counts(self) -> tuple[int, int]:
        """Retransmissions and duplicates."""
        links = [market.time.links for market in self._markets.values()]
        return sum(own.retransmissions for own in links), sum(own.duplicates for own in links)

    def times(self) -> Times:
        markets = [market.time for market in self._markets.values()]
        lengths_s = [own.length_s for own in markets] if self._start.compute is not None else []
        late = {name for own in markets for name in own.late}
        names = tuple(name for name in self._system.agents if name in late)
        return Times(math.fsum(lengths_s), max(lengths_s, default=0.0), names)

    def _place(self, envelope: Envelope) -> int:
        """Of its market, among those that follow each other."""
        return self._places.get((envelope.periods or (1,))[0], 0)

    def _market(self, place: int) -> _Market:
        if place not in self._markets:
            start, periods, timetable = self._start, self.batches[place], self._timetable
            links = self._links.afresh(periods[0], start.stage)
            time = MarketTime(self._system, periods, links, self._bidders, timetable)
            compute, watch, timers_s = start.compute, Stopwatch(), list[float]()
            if timetable and not self._is_simulated:
                pairs = ((fsp, op) for op, own in self._bidders.items() for fsp in own)
                watch.due_s = {link: time.cutoff_s(link) for link in pairs}
                cutoffs = (
                    timetable.cutoff_s(*x, first) for x in self._gated() for first in (True, False)
                )
                timers_s = sorted({own + 2 * ROUNDING_S for own in cutoffs}, reverse=True)
            outsiders = None if compute is None else Outsiders(self._system, self._script, compute)
            self._markets[place] = _Market(time, watch, outsiders, timers_s)
        return self._markets[place]

    def _gated(self) -> list[Link]:
        """The links whose receivers may stop waiting. For bids, the broker does that itself."""
        pairs = [*self._system.parents.items()]
        reprices = self._start.options.get("bidding") == "reprice"
        bidding = ((fsp, op) for op, own in self._bidders.items() for fsp in own)
        return [*pairs, *((b, a) for a, b in pairs), *(bidding if reprices else ())]

    def _time_of(self, envelope: Envelope, market: _Market, place: int, real_s: float) -> float:
        if self._start.compute is None:
            if envelope.type not in OFF_THE_CLOCK and not (place and self._timetable):
                market.watch.open(real_s)
            return market.watch.now_s(real_s)
        if envelope.sender in self._keep_time or not market.outsiders:
            return envelope.time_s or 0.0
        return market.outsiders.time_of(envelope, real_s, self._opened_s)

    def _goes_at_once(self, envelope: Envelope, passage: Passage) -> bool:
        """A DSO that is out of reach must still nominate its schedule, which follows the bids."""
        timetable, name = self._timetable, envelope.receiver
        is_idle = timetable and name in self._system.parents and name not in timetable.in_reach
        is_off = envelope.type in OFF_THE_CLOCK and passage.fate != "missed"
        return is_off or bool(is_idle and envelope.sender not in self._system.operators)
