"""An FSP's blocks: bids of one day that all clear at the same share of their volumes.

Operators know no blocks. They get a block as links, each of which takes one row's share and gives
back another's, and so is at zero afterwards only if the two are equal.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from msgspec.structs import replace

from ..market.bids.bid import NEGLIGIBLE_MW, Bid, Clause
from ..market.periods import Periods
from ..scenarios.format.bid_spans import of_bid
from ..scenarios.format.portfolio import Portfolio


class Link(NamedTuple):
    """One period's part."""

    name: tuple[int, str, int]
    bid: str
    weight: float
    high_mwh: float


@dataclass(eq=False)
class Block:
    day: int
    name: str
    operator: str
    exclusive: str = ""
    rows: dict[int, list[Bid]] = field(default_factory=dict)
    """By period, in order. The first of each is its largest, and stands for the others."""

    @property
    def start(self) -> int:
        return next(iter(self.rows))

    @cached_property
    def marks(self) -> list[str]:
        return [mark_of(bid.name, period) for period, own in self.rows.items() for bid in own]

    @property
    def least_share(self) -> float:
        return max(bid.min_mw / bid.volume_mw for own in self.rows.values() for bid in own)

    @cached_property
    def links(self) -> dict[int, list[Link]]:
        """By period. None has two weights in one, as only one of those bids could clear."""
        links: dict[int, list[Link]] = {period: [] for period in self.rows}
        for before, period in pairwise(self.rows):
            earlier, later = self.rows[before], self.rows[period]
            pairs = [(earlier[0], bid) for bid in later]
            pairs += [(bid, later[0]) for bid in earlier[1:] if before == self.start]
            for i, (a, b) in enumerate(pairs):
                name, size = (period, self.name, i), max(a.volume_mw, b.volume_mw)
                links[before].append(Link(name, a.name, size / a.volume_mw, size))
                links[period].append(Link(name, b.name, -size / b.volume_mw, 0.0))
        return links

    def broken(self, awarded_mw: Mapping[int, Mapping[str, float]], tolerance: float) -> bool:
        """From the awards of some periods. A row that is smaller than the solvers' rounding may
        have any share."""
        rows = [
            (awarded_mw[period].get(bid.name, 0.0), bid.volume_mw)
            for period, own in self.rows.items()
            if period in awarded_mw
            for bid in own
        ]
        mw, volume_mw = max(rows, key=lambda row: row[1])
        slack_mw = tolerance * max(volume_mw, 1.0)
        return any(abs(x - most * mw / volume_mw) > slack_mw for x, most in rows)


class Blocks:
    def __init__(self, portfolio: Portfolio, time: Periods, foresight: bool) -> None:
        self._portfolio, self._time, self._foresight = portfolio, time, foresight
        self._days: dict[int, dict[int, dict[str, Block]]] = {}

    def begin(self, piece: range) -> None:
        day = self._time.block(piece[0])
        self._days = {day: self._days[day]} if day in self._days else {}

    def by_bid(self, period: int) -> Mapping[str, Block]:
        """A row with no volume is in none."""
        if not self._portfolio.spans.blocks:
            return {}
        if (day := self._time.block(period)) not in self._days:
            self._days[day] = self._read(day)
        return self._days[day][period]

    def at(self, period: int) -> list[Block]:
        return sorted(set(self.by_bid(period).values()), key=lambda block: block.name)

    def tied(self, bid: Bid, period: int) -> Bid:
        """With the minimum, groups and conditions that its block needs beside its links."""
        if not (block := self.by_bid(period).get(bid.name)):
            return bid
        first, *others = block.rows[period]
        if others and not (self._foresight and len(block.rows) > 1):
            bid = replace(bid, inclusive=f"{block.name}@block")
        if bid.name == first.name and period == block.start and not self._foresight:
            bid = replace(bid, min_mw=max(bid.min_mw, block.least_share * bid.volume_mw))
        if bid.name != first.name or not block.exclusive:
            return replace(bid, exclusive="")
        rivals = self._rivals(block) if self._foresight and period == block.start else ()
        return replace(bid, exclusive=block.exclusive, needs=(*bid.needs, *rivals))

    def _rivals(self, block: Block) -> Iterator[Clause]:
        """Where two blocks share a period, that period's exclusive group keeps them apart."""
        earlier = range(self._time.of_block(block.day).start, block.start)
        for other in dict.fromkeys(other for period in earlier for other in self.at(period)):
            if other.exclusive == block.exclusive and other.rows.keys().isdisjoint(block.rows):
                rows = ((period, own[0]) for period, own in other.rows.items() if period in earlier)
                period, largest = max(rows, key=lambda row: row[1].volume_mw)
                yield ((mark_of(largest.name, period), False),)

    def _read(self, day: int) -> dict[int, dict[str, Block]]:
        blocks: dict[str, Block] = {}
        by_bid: dict[int, dict[str, Block]] = defaultdict(dict)
        for period in self._time.of_block(day):
            listed = self._portfolio.listed(period)
            for operator, bid in sorted(listed, key=lambda own: (-own[1].volume_mw, own[1].name)):
                if name := of_bid(self._portfolio.spans.blocks, bid.name, period):
                    block = blocks.setdefault(name, Block(day, name, operator))
                    block.exclusive = block.exclusive or bid.exclusive
                    if bid.volume_mw > NEGLIGIBLE_MW:
                        block.rows.setdefault(period, []).append(bid)
                        by_bid[period][bid.name] = block
        return by_bid


def mark_of(name: str, period: int) -> str:
    return f"{name}@{period}"


def period_of(mark: str) -> int:
    return int(mark.rpartition("@")[2])
