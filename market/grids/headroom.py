"""The room on a grid's one-sided limits, and how much of it each bid takes.

What a bid frees on a limit is never counted on, because the TSO may leave it unactivated.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..arrays import Vector
from ..bids.bid import Bid, sign

# So many bids' responses are worked out together, if they have no more entries than this.
_BATCH, _MOST_ENTRIES = 256, 500_000


def newly_taken(by_group: dict[str, Vector], bid: Bid, use: Vector) -> Vector:
    """Note a bid's use, and give the part of it that is new.

    As one bid of an exclusive group clears at most, they all need the room of the greediest.
    """
    if not bid.exclusive:
        return use
    before = by_group.get(bid.exclusive, 0.0)
    by_group[bid.exclusive] = after = np.maximum(before, use)
    return after - before


@dataclass(frozen=True)
class Headroom:
    room: Vector
    responses: Callable[[list[str]], Vector]
    """For each bus, the change in each limit's quantity, toward its bound, per MW of up."""
    name: Callable[[int], str]

    def push(self, bid: Bid) -> Vector:
        """The room that one MW of a bid takes."""
        return next(self.pushes([bid]))

    def pushes(self, bids: Iterable[Bid]) -> Iterator[Vector]:
        bids, size = iter(bids), min(_BATCH, max(_MOST_ENTRIES // self.room.size, _BATCH // 8))
        while batch := list(islice(bids, size)):
            responses = self.responses([bid.bus for bid in batch])
            ways = np.array([[sign(bid.direction)] for bid in batch])
            yield from np.maximum(np.multiply(responses, ways, order="C"), 0.0)

    def most_use(self, bids: Collection[Bid]) -> Vector:
        """By any activation of these."""
        used, taken = np.zeros(self.room.size), {}
        for bid, push in zip(bids, self.pushes(bids), strict=True):
            used += newly_taken(taken, bid, bid.volume_mw * push)
        return used
