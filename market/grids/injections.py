"""Bids as injections into a linear grid, with rows for the few limits that they may break."""

from collections.abc import Collection

import numpy as np

from ..bids.bid import Bid
from .powerflow import PowerFlow, Vector
from .responses import Indices, responses

# In a limit's own unit.
_KEPT = 1e-11
# If no more limits than this can bind at all, each has its row from the start.
_FEW = 32
# Neighbouring voltages break together, and mending the worst often mends the rest.
_MOST_VOLTAGES, _MOST_ROWS = 4, 256


class Injections:
    """A bid injects between `low_mw` and `high_mw`, and costs its price × that.

    Each of `limits` has a row of `matrix`, which keeps it if row × injections lies between its
    `bounds`. The first is the interface flow. A row's largest entry is 1, in its own of `units`.
    """

    def __init__(self, flow: PowerFlow, bids: Collection[Bid]) -> None:
        self.flow, self._responses, index = flow, responses(flow), flow.bus_index
        self._buses = np.array([index[bid.bus] for bid in bids], np.intp)
        self.prices = np.array([bid.price for bid in bids], float)
        full_mw = np.array([b.volume_mw if b.direction == "up" else -b.volume_mw for b in bids])
        self.low_mw, self.high_mw = np.minimum(full_mw, 0.0), np.maximum(full_mw, 0.0)
        self.limits, self.units = np.zeros(0, np.intp), np.zeros(0)
        self.bounds = np.zeros((2, 0))
        self._store = self.matrix = np.zeros((0, len(bids)))
        self._open = np.ones(flow.state.size, bool)
        self._open[-1] = False
        at_risk = self._at_risk(self._buses, flow.state, self.low_mw, self.high_mw)
        self.can_bind = bool(at_risk.size)
        self.complete = at_risk.size <= _FEW
        """Whether no limit without a row can be broken."""
        self._add(np.append(flow.state.size - 1, at_risk[: _FEW * self.complete]))

    def add_broken(self, dispatches: Vector) -> bool:
        """Add rows for limits that any of these dispatches breaks, and say if there are any."""
        if self.complete:
            return False
        flow, first = self.flow, dispatches[0]
        state = flow.state + self._responses.change(self._buses, first)
        moved = np.flatnonzero((dispatches != first).any(axis=0))
        moves, buses = dispatches[:, moved] - first[moved], self._buses[moved]
        limits = self._at_risk(buses, state, moves.min(axis=0), moves.max(axis=0))
        excess = np.maximum(state - flow.high, flow.low - state)[limits]
        if moved.size and limits.size:
            changes = self._responses.block(limits, buses) @ moves.T
            over = changes.max(axis=1) + (state - flow.high)[limits]
            excess = np.maximum(over, (flow.low - state)[limits] - changes.min(axis=1))
        worst = np.argsort(-excess, kind="stable")[:_MOST_ROWS]
        if not (broken := limits[worst[excess[worst] > _KEPT]]).size:
            return False
        is_voltage = np.array([flow.limits[i].kind == "voltage" for i in broken.tolist()])
        self._add(broken[~is_voltage | (is_voltage.cumsum() <= _MOST_VOLTAGES)])
        return True

    def nodal_prices(self, balance: float, duals: Vector) -> dict[str, float]:
        """From the price of the power balance, and those of the rows."""
        prices = np.full(len(self.flow.bus_index), balance)
        for row in np.flatnonzero(duals).tolist():
            per_mw, _ = self.flow.sensitivity(int(self.limits[row]))
            prices += duals[row] / self.units[row] * per_mw
        return dict(zip(self.flow.bus_index, (prices + 0.0).tolist(), strict=True))

    def _at_risk(self, buses: Indices, state: Vector, low_mw: Vector, high_mw: Vector) -> Indices:
        """The limits without a row that injections within these bounds might break."""
        flow, swing = self.flow, 0.0
        if buses.size:
            state = state + self._responses.change(buses, (low_mw + high_mw) / 2)
            swing = self._responses.swing(buses, (high_mw - low_mw) / 2)
        excess = np.maximum(state - flow.high, flow.low - state) + swing
        return ((excess > _KEPT) & self._open).nonzero()[0]

    def _add(self, limits: Indices) -> None:
        flow, rows = self.flow, self._responses.block(limits, self._buses)
        units = np.abs(rows).max(axis=1, initial=0.0)
        units[units == 0] = 1.0
        known, count = self.limits.size, self.limits.size + limits.size
        if count > len(self._store):
            self._store = np.empty((count + known, self.prices.size))
            self._store[:known] = self.matrix
        self._store[known:count], self._open[limits] = rows / units[:, None], False
        self.matrix = self._store[:count]
        bounds = (np.array([flow.low[limits], flow.high[limits]]) - flow.state[limits]) / units
        self.bounds = np.concatenate([self.bounds, bounds], axis=1)
        self.limits = np.concatenate([self.limits, limits])
        self.units = np.concatenate([self.units, units])
