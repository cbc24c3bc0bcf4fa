"""The worst that bids can do to a linear grid, which their responses show at once."""

from collections.abc import Collection, Sequence

import numpy as np

from ...arrays import Indices, Vector
from ...bids.bid import Bid, sign
from ...grids.headroom import Headroom
from ...grids.limits import Limit
from .powerflow import PowerFlow
from .responses import responses
from .substations import AtHeldAngles


class LinearWorstCases:
    def __init__(self, flow: PowerFlow, bids: Collection[Bid], interface: bool) -> None:
        """Nobody above knows the split between several substations, so their limits count."""
        self._flow, self._bids = flow, bids
        self._interface = interface or bool(flow.substations)

    def headroom(self, share: float) -> Headroom:
        """All of it, as nothing is in doubt."""
        return self._at_risk(slice(None if self._interface else -1))[0]

    def look_at(self, volumes_mw: Vector) -> bool:
        return True

    def overloads_mw(self) -> Vector:
        flow, count = self._flow, len(self._flow.grid.lines)
        if not count:
            return np.zeros(0)
        state, (lines, lower, limits) = flow.state[:count], self._at_risk(slice(count))
        over = np.array([state - flow.high[:count], flow.low[:count] - state])
        over[lower, limits] += lines.most_use(self._bids)
        return over.max(axis=0, initial=0.0)

    def _at_risk(self, watched: slice) -> tuple[Headroom, Indices, Indices]:
        """Of the `watched` limits, the upper sides that the bids could fill, then the lower sides.
        It comes with 1 for each that is a lower side, and with each one's limit."""
        flow, bids = self._flow, self._bids
        state, low, high, index, own = (
            flow.state,
            flow.low,
            flow.high,
            flow.bus_index,
            responses(flow),
        )
        more: Sequence[Limit] = ()
        if flow.substations:
            own = AtHeldAngles(own, flow)
            more = own.limits
            state = np.r_[state, own.inflows_mw]
            low, high = np.r_[low, [x.low for x in more]], np.r_[high, [x.high for x in more]]
        buses = np.array([index[bid.bus] for bid in bids], np.intp)
        halves_mw = np.array([sign(bid.direction) * bid.volume_mw / 2 for bid in bids])
        middle, swing = own.change(buses, halves_mw), own.swing(buses, np.abs(halves_mw))
        room = np.full((2, state.size), np.inf)
        room[:, watched] = np.maximum([high - state, state - low], 0.0)[:, watched]
        at_risk = np.array([swing + middle, swing - middle]) > room - 1e-9
        # The rules need one limit at least.
        at_risk[0, 0] = True
        lower, limits = at_risk.nonzero()
        sides = 1.0 - 2.0 * lower

        def limit_at(i: int) -> Limit:
            return flow.limits[i] if i < len(flow.limits) else more[i - len(flow.limits)]

        headroom = Headroom(
            room[at_risk],
            lambda names: sides * own.block(limits, np.array([index[bus] for bus in names])).T,
            lambda side: limit_at(int(limits[side])).name,
        )
        return headroom, lower, limits
