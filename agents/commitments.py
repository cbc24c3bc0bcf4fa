"""Blocks where periods clear one by one: each is sold in its first period, or not at all.

Its later rows then join the schedule, and whoever bought it pays for them.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from ..market.bids.bid import Bid
from ..market.bids.book import Award
from .blocks import Block, Blocks

_CARRIED = "committed "


class Sale(NamedTuple):
    """As an award tells its market."""

    layer: int
    buyer: str


class Due(NamedTuple):
    """A later row of a block that was sold."""

    operator: str
    bid: Bid
    sold_mw: dict[Sale, float]


class Commitments:
    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        self._shares: dict[tuple[int, str, str], dict[Sale, float]] = {}
        """By day, name and exclusive group."""

    def admits(self, bid: Bid, period: int) -> bool:
        """Whether it may be offered, after what has been sold."""
        if block := self._blocks.by_bid(period).get(bid.name):
            taken = (group for day, _, group in self._shares if day == block.day and group)
            return period == block.start and block.exclusive not in taken
        running = (own.exclusive for own in self._running(period))
        return not bid.exclusive or bid.exclusive not in running

    def learn(self, period: int, awards: Iterable[Award]) -> Iterator[str]:
        """Gives the marks of all rows of the blocks that these awards have bought."""
        blocks, sold = self._blocks.by_bid(period), dict[Block, dict[Sale, float]]()
        for award in awards:
            if (block := blocks.get(award.bid)) and (
                bid := block.rows[period][0]
            ).name == award.bid:
                shares = sold.setdefault(block, defaultdict(float))
                shares[Sale(award.layer, award.buyer)] += award.mw / bid.volume_mw
        for block, shares in (item for item in sold.items() if any(item[1].values())):
            self._shares[_key(block)] = shares
            yield from block.marks

    def due(self, period: int) -> Iterator[Due]:
        for block in self._running(period):
            shares = sorted(self._shares[_key(block)].items())
            for bid in block.rows[period]:
                yield Due(block.operator, bid, {sale: x * bid.volume_mw for sale, x in shares})

    def carried(self) -> dict[str, list[float]]:
        return {
            _CARRIED + json.dumps([*key, *sale]): [share]
            for key, own in self._shares.items()
            for sale, share in own.items()
        }

    def take_over(self, carried: Mapping[str, list[float]]) -> None:
        for key in (key for key in carried if key.startswith(f"{_CARRIED}[")):
            day, name, group, *sale = json.loads(key.removeprefix(_CARRIED))
            self._shares.setdefault((day, name, group), {})[Sale(*sale)] = carried[key][0]

    def forget_before(self, day: int) -> None:
        self._shares = {key: own for key, own in self._shares.items() if key[0] >= day}

    def _running(self, period: int) -> list[Block]:
        blocks = self._blocks.at(period) if self._shares else ()
        return [block for block in blocks if period > block.start and _key(block) in self._shares]


def _key(block: Block) -> tuple[int, str, str]:
    return block.day, block.name, block.exclusive
