"""A unit's longest duration and resting time, as conditions on its earlier bids.

A unit is activated in a period if any of its bids is, and begins each day rested.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from itertools import product

from ..market.bids.bid import NEGLIGIBLE_MW, Bid, Clause
from ..market.periods import Periods
from ..scenarios.format.bid_spans import Limits, of_bid
from ..scenarios.format.portfolio import Portfolio
from .blocks import Blocks, mark_of


class Durations:
    def __init__(self, portfolio: Portfolio, time: Periods, blocks: Blocks) -> None:
        self._portfolio, self._time, self._blocks = portfolio, time, blocks
        self._signs: dict[int, dict[Limits, list[str]]] = {}
        every = portfolio.spans.limits.values()
        self.reach = max((max(own.longest, own.rest) for own in every), default=0)
        """How many periods a condition looks back at most."""

    def begin(self) -> None:
        self._signs.clear()

    def of(self, bid: Bid, period: int) -> Limits | None:
        return of_bid(self._portfolio.spans.limits, bid.name, period)

    def needs(self, bid: Bid, period: int) -> Iterator[Clause]:
        if not (limits := self.of(bid, period)):
            return
        behind = (period - 1) % self._time.count

        def ago(lag: int) -> list[str]:
            return self._marks(period - lag).get(limits, [])

        if 0 < limits.longest <= behind:
            for spell in product(*map(ago, range(limits.longest, 0, -1))):
                yield tuple((mark, False) for mark in spell)
        for lag in range(2, min(limits.rest, behind) + 1):
            still_on = [(mark, True) for mark in ago(1) if limits.longest != 1]
            yield from (((mark, False), *still_on) for mark in ago(lag))

    def _marks(self, period: int) -> dict[Limits, list[str]]:
        """For each unit, as few as can be, of which one is activated whenever the unit is."""
        if period not in self._signs:
            blocks, leaders = self._blocks.by_bid(period), dict[tuple[Limits, Hashable], Bid]()
            bids = (b for _, b in self._portfolio.listed(period) if b.volume_mw > NEGLIGIBLE_MW)
            for bid in sorted(bids, key=lambda bid: (bid.part, -bid.volume_mw, bid.name)):
                if limits := self.of(bid, period):
                    group = (bid.multipart, bid.inclusive) if bid.multipart or bid.inclusive else ()
                    leaders.setdefault((limits, blocks.get(bid.name) or group or bid.name), bid)
            self._signs[period] = marks = defaultdict(list)
            for (limits, _), bid in leaders.items():
                marks[limits].append(mark_of(bid.name, period))
        return self._signs[period]
