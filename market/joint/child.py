"""A DSO's part in the search for the joint optimum, in one period."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from msgspec.structs import replace

from ..arrays import Vector
from ..bids.bid import sign
from ..formulations.network import Period
from ..ports import axis_bounds, joint_axes
from ..solvers.squares import strongest
from ..solvers.strides import USUAL_STEPS
from ..system import System
from .amounts import ROUNDING_STRIDE, Amounts
from .response import Leeway, Step
from .subtree import MOST_BENDS, Subtree

# A limit is looked at within this margin, which is that of `State.near`.
_NEAR, _MOST_ROWS = 400.0, 10
# In MW, by so much an interface's limit may be missed.
_KEPT = 2e-5


class Child:
    """Its columns are its own bids, and then its children's moves."""

    def __init__(self, period: Period, system: System, name: str) -> None:
        self.own, above = Amounts(period), system.interfaces_of(name)
        self.subtree = Subtree(period.grid, system, name, self.own.bids)
        self.axes = joint_axes(above)
        bounds = enumerate(
            axis_bounds(axis, list(map(period.grid.narrowed, above))) for axis in self.axes
        )
        sides = ((i, way, end) for i, own in bounds for way, end in zip((-1, 1), own, strict=True))
        self._sides = [side for side in sides if np.isfinite(side[2])]
        self.step = Step("search")
        self.usual_swings = np.array([USUAL_STEPS[self.axes[i].kind] for i in self.subtree.given])
        self.swings = self.usual_swings
        """How far each given axis may move in the next step."""
        self._own_prices: dict[int, float] = {}
        ways = [sign(bid.direction) * (bid.unit == "mvar") for bid in self.own.bids]
        self._held = np.outer((1.0, -1.0) * (period.grid.holds_mvar and any(ways)), ways)
        """The two sides of its reactive bids' sum, where those must cancel."""
        self._side_prices = np.zeros(len(self._sides) + len(self._held))
        self._sent: set[int] = set()
        self._met: set[int] = set()
        """The limits that have had a price, or that steps have twice broken for want of a row."""
        self._missed: set[int] = set()
        self.nodal_prices: dict[str, float] = {}
        self._best: tuple[Any, ...] = ()

    def look(self, told: Mapping[str, Leeway]) -> Leeway:
        """Run the power flow, and find the rows. The moves are left for the caller to add."""
        own, subtree, self.told = self.own, self.subtree, dict(sorted(told.items()))
        state, below = subtree.state, self.told.values()
        effects = {dso: [move.effects for move in sent.moves] for dso, sent in told.items()}
        subtree.reduce({dso: sent.response for dso, sent in told.items()}, own.now, effects, _NEAR)
        if subtree.share < 1:
            own.strides.adapt(0 * own.now, 1.0, subtree.share)
        moves = [move for sent in below for move in sent.moves]
        self.now = np.r_[own.now, [move.now for move in moves]]
        # A choice may take a long jump, which needs more rows and bends to be foreseen.
        widens = 1 + (chooses := self.step.stage == "choose")
        low, high = own.wide_box() if chooses else own.box(self.step.scale)
        self.low, self.high = (
            np.r_[low, [m.low for m in moves]],
            np.r_[high, [m.high for m in moves]],
        )

        sides = [
            way * (subtree.port[i] - end * np.eye(1, subtree.port.shape[1])[0])
            for i, way, end in self._sides
        ]
        first = 1 + len(subtree.given)
        sides += [np.r_[h @ own.now, 0 * self.swings, h, np.zeros(len(moves))] for h in self._held]
        rows = np.vstack([subtree.table[subtree.limits], *sides])
        prices = [self._own_prices.get(limit, 0.0) for limit in state.watched]
        prices = np.r_[prices, [p for sent in below for p in sent.row_prices], self._side_prices]
        uses = rows[:, first:]
        most = np.maximum(uses * (self.low - self.now), uses * (self.high - self.now)).sum(axis=1)
        most += abs(rows[:, 1:first]) @ self.swings + 1e-6
        at_risk, count = rows[:, 0] + most > 0, len(state.watched)
        # Of its many like limits it sends the tightest, the broken, and those that have mattered.
        watched, over = list(state.watched), state.excess / state.tolerance
        ranks = np.argsort(np.argsort(-rows[:count, 0] / most[:count], kind="stable"))
        self._met.update(own for own, price in zip(watched, prices, strict=False) if price > 0)
        broken = {own for own in watched if over[own] > 0.1} if self.step.axes else set()
        self._met.update((broken - self._sent) & self._missed)
        self._missed |= broken - self._sent
        is_met = np.isin(watched, list(self._met | broken))
        at_risk[:count] &= is_met | (ranks < widens * _MOST_ROWS + is_met.sum())
        self._kept = np.flatnonzero(at_risk | (prices > 0))
        self.rows, self.row_prices = rows[self._kept], prices[self._kept]
        bends = subtree.table[subtree.bends]
        self._mixes = strongest(
            bends[:, 1:], np.r_[self.swings, self.high - self.low], widens * MOST_BENDS
        )
        self.bends = self._mixes @ bends
        told_rows = np.vstack([self.rows, self.bends])
        self.drawn = np.delete(subtree.port, subtree.given, 0)
        self.effects = np.vstack([self.drawn, told_rows])[:, first:]

        is_safe = over.max(initial=0.0) <= 0.3 and all(row[0] <= _KEPT for row in sides)
        over[list(self._sent)] = 0.0
        self._sent = {watched[i] for i in self._kept.tolist() if i < len(watched)}
        return Leeway(
            subtree.response(told_rows, len(self.bends)),
            row_prices=tuple(self.row_prices.tolist()),
            is_safe=bool(is_safe) and all(sent.is_safe for sent in below),
            is_whole=own.is_whole and all(sent.is_whole for sent in below),
            grew=bool(over.max(initial=0.0) > 10) or any(sent.grew for sent in below),
        )

    def take(self, step: Step, amounts: Vector) -> dict[str, Step]:
        """With these for its columns. Returns the children's steps."""
        own, subtree, before = self.own, self.subtree, self.step
        own.move(amounts[: own.now.size], before.scale if before.stage == "search" else None)
        self.step = step
        if step.stage == "round" or (step.stage == "finish" and own.is_whole and not own.is_held):
            own.hold()
        if step.stage == "round":
            own.strides.widen(ROUNDING_STRIDE / 3)
        moved = abs(np.array(step.axes) - subtree.axes)[subtree.given]
        self.swings = np.maximum(self.usual_swings * step.scale, 2 * moved * min(step.scale, 1.0))
        subtree.follow(step.axes, amounts - self.now)

        drawn = np.delete(np.arange(len(self.axes)), subtree.given)
        on_port, on_rows = (
            np.zeros(len(self.axes)),
            np.zeros(len(subtree.limits) + self._side_prices.size),
        )
        parts = np.split(np.array(step.prices), [drawn.size, drawn.size + self._kept.size])
        on_port[drawn], on_rows[self._kept] = parts[:2]
        self._own_prices = dict(zip(subtree.state.watched, on_rows.tolist(), strict=False))
        self._side_prices, on_table = on_rows[len(subtree.limits) :], np.zeros(len(subtree.table))
        on_table[subtree.limits] = on_rows[: len(subtree.limits)]
        on_table[subtree.bends] = parts[2] @ self._mixes
        for (axis, way, _), price in zip(self._sides, self._side_prices, strict=False):
            on_port[axis] += way * price
        nodal_prices, prices = subtree.prices(on_port, on_table)
        # Within the last short strides, a price may be that of a bid which is not at the margin.
        self.nodal_prices = self.nodal_prices if before.stage == "finish" else nodal_prices
        if step.is_best:
            known = (self._own_prices, self._side_prices, self.nodal_prices)
            self._best = (step, own.now, subtree.ports, *known)
        shares = {dso: tuple(amounts[places].tolist()) for dso, places in subtree.moves.items()}
        return {
            dso: replace(step, axes=axes, amounts=shares[dso], prices=prices[dso])
            for dso, axes in subtree.ports.items()
        }

    def go_back(self) -> None:
        """To the best dispatch so far."""
        step, self.own.now, self.subtree.ports, *known = self._best
        self._own_prices, self._side_prices, self.nodal_prices = known
        self.step, self.subtree.axes = replace(step, stage="search"), np.array(step.axes)
        self.own.hold()
