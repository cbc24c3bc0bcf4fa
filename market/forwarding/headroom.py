"""The room on a grid's one-sided limits, and how much of it each bid takes.

What a bid frees on a limit is never counted on, because the TSO may leave it unactivated.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..arrays import Indices, Vector
from ..bids.bid import Bid, sign
from ..grids.powerflow import PowerFlow
from ..grids.responses import responses

# So many bids' responses are worked out together, if they have no more entries than this.
_BATCH, _MOST_ENTRIES = 256, 500_000


class Taken:
    """As one bid of an exclusive group clears at most, they all need the room of the greediest."""

    def __init__(self) -> None:
        self._by_group: dict[str, Vector] = {}

    def by(self, bid: Bid) -> Vector | float:
        """The room that its group has already."""
        return self._by_group.get(bid.exclusive, 0.0)

    def more(self, bid: Bid, use: Vector) -> Vector:
        """Note a bid's use, and give the part of it that is new."""
        if not bid.exclusive:
            return use
        before = self.by(bid)
        self._by_group[bid.exclusive] = after = np.maximum(before, use)
        return after - before


@dataclass(frozen=True)
class Headroom:
    room: Vector
    response: Callable[[str], Vector]
    """The change in each limit's quantity, toward its bound, per MW of up at a bus."""
    name: Callable[[int], str]

    def push(self, bid: Bid) -> Vector:
        """The room that one MW of a bid takes."""
        return np.maximum(sign(bid.direction) * self.response(bid.bus), 0.0)

    def pushes(self, bids: Iterable[Bid]) -> Iterator[Vector]:
        return map(self.push, bids)

    def most_use(self, bids: Collection[Bid]) -> Vector:
        """By any activation of these."""
        used, taken = np.zeros(self.room.size), Taken()
        for bid, push in zip(bids, self.pushes(bids), strict=True):
            used += taken.more(bid, bid.volume_mw * push)
        return used


@dataclass(frozen=True)
class LinearHeadroom(Headroom):
    flow: PowerFlow
    limits: Indices
    sides: Vector
    """1 for an upper bound, and -1 for a lower one."""

    def pushes(self, bids: Iterable[Bid]) -> Iterator[Vector]:
        index, bids = self.flow.bus_index, iter(bids)
        size = min(_BATCH, max(_MOST_ENTRIES // self.limits.size, _BATCH // 8))
        for batch in iter(lambda: list(islice(bids, size)), []):
            buses = np.array([index[bid.bus] for bid in batch])
            block = responses(self.flow).block(self.limits, buses).T
            ways = np.array([[sign(bid.direction)] for bid in batch])
            yield from np.maximum(np.multiply(block, self.sides, order="C") * ways, 0.0)


def linear_headroom(flow: PowerFlow, bids: Collection[Bid], watched: slice) -> LinearHeadroom:
    """Of the `watched` limits, the upper sides that these bids could fill, then the lower sides."""
    state, index, own = flow.state, flow.bus_index, responses(flow)
    buses = np.array([index[bid.bus] for bid in bids], np.intp)
    halves_mw = np.array([sign(bid.direction) * bid.volume_mw / 2 for bid in bids])
    middle, swing = own.change(buses, halves_mw), own.swing(buses, np.abs(halves_mw))
    room = np.full((2, state.size), np.inf)
    room[:, watched] = np.maximum([flow.high - state, state - flow.low], 0.0)[:, watched]
    at_risk = np.array([swing + middle, swing - middle]) > room - 1e-9
    # The rules need one limit at least.
    at_risk[0, 0] = True
    lower, limits = at_risk.nonzero()
    sides = 1.0 - 2.0 * lower

    def response(bus: str) -> Vector:
        return sides * own.block(limits, np.array([index[bus]]))[:, 0]

    def name(side: int) -> str:
        return flow.limits[int(limits[side])].name

    return LinearHeadroom(room[at_risk], response, name, flow, limits, sides)
