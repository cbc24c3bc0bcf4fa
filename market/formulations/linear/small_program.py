"""A DSO's market as a small program: the bids near the margin, and the limits that bind.

A guess picks them. Each solve is then checked against all the rest: a power flow finds any limit
that it breaks, and its prices find any bid that should not have been held still.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...arrays import Indices, Vector
from ...bids.bid import Bid, sign
from ...bids.clearing import Clearing
from ...solvers.backends import Solution
from ...solvers.basis import LostError
from ...solvers.program import Program
from ...solvers.ties import NO_REGRET, SAME_PRICE, TIE_BREAK, lightest, may_tie, weights_of
from ..bid_variables import filled_in_order, rank_of
from .bid_rows import BidRows
from .walk import optimum

# Free from the start are a few bids beyond those that set a price, and all within so many €/MWh.
_NEAREST, _NEAR_PRICE = 4, 1e-4
_KEPT_MW = 1e-9


@dataclass(frozen=True)
class Optimum:
    flow_mw: float
    cost: float
    injections_mw: Vector
    balance_price: float
    duals: Vector
    """By row of the `BidRows`."""


class SmallProgram:
    """Of bids with no minimum. Each variable is a change from the guess.

    Raises `LostError` where only the whole program can tell the result, or why there is none.
    """

    def __init__(
        self, bids: Mapping[int, Bid], every: BidRows, price: float, flow_mw: float | None = None
    ) -> None:
        self._bids, self._keys, self._every = bids, list(bids), every
        guess, size = optimum(every, price, flow_mw), len(bids)
        self._guess_mw, self._way = guess.values(), guess.way[:size].copy()
        self._program = program = Program()
        self._flow = program.variable()
        program.equation([(self._flow, 1.0)], every.drawn_mw - float(self._guess_mw.sum()))
        self._variables: dict[int, int] = {}
        """By a bid's place."""
        self._rows: dict[int, int] = {}
        """By a row of the `BidRows`."""
        self._is_held = np.ones(size, bool)
        binding = 1 + guess.way[size + 1 :].nonzero()[0]
        margins = np.abs(guess.reduced[0, :size] - price * guess.reduced[1, :size])
        last = min(binding.size + _NEAREST, size - 1)
        self._free((margins <= max(np.partition(margins, last)[last], _NEAR_PRICE)).nonzero()[0])
        self._limit(binding)

    def at_flow(self, flow_mw: float, price: float | None) -> Clearing:
        """With the nodal prices that agree with a `price`, if this flow is the best at it."""
        low_mw, high_mw = self._every.reach_mw
        if not low_mw - _KEPT_MW <= flow_mw <= high_mw + _KEPT_MW:
            raise LostError
        self._program.set_bounds(self._flow, flow_mw, flow_mw)
        found = self._solve(untied=True)
        if price is None:
            return self._clearing(found, found)
        enough = found.cost + price * flow_mw - NO_REGRET
        best = self._solve(False, price, enough)
        return self._clearing(found, found if best.cost + price * best.flow_mw < enough else best)

    def at_price(self, price: float, prefer_mw: float) -> Clearing:
        program = self._program
        above, below = (program.variable(0.0, math.inf, TIE_BREAK) for _ in range(2))
        program.equation([(self._flow, 1.0), (above, -1.0), (below, 1.0)], prefer_mw)
        found = self._solve(True, price)
        for side in (above, below):
            program.set_cost(side, 0.0)
        return self._clearing(found, duals_of=self._solve(False, price))

    def _clearing(self, found: Optimum, duals_of: Optimum) -> Clearing:
        bids, keys, mw = self._bids, self._keys, np.abs(found.injections_mw)
        held = {
            keys[i]: bids[keys[i]].volume_mw for i in (mw * self._is_held).nonzero()[0].tolist()
        }
        free = {keys[i]: bids[keys[i]] for i in sorted(self._variables)}
        activated = held | filled_in_order(free, {keys[i]: mw.item(i) for i in self._variables})
        ways = {(bid.one_way, bid.direction) for bid in map(bids.__getitem__, activated)}
        if any(asset and way == "up" and (asset, "down") in ways for asset, way in ways):
            raise LostError
        prices = self._every.nodal_prices(duals_of.balance_price, duals_of.duals)
        return Clearing(found.cost, activated, prices, (found.flow_mw,))

    def _solve(
        self, untied: bool, price: float | None = None, enough: float = -math.inf
    ) -> Optimum:
        """A price frees the flow. It may stop once cost + price × flow is safely below `enough`."""
        every = self._every
        if price is not None:
            self._program.set_bounds(self._flow, *every.reach_mw)
            self._program.set_cost(self._flow, price)
        while solution := self._program.solve():
            found = self._read(solution)
            if self._limit_broken(found):
                continue
            if found.cost + (price or 0.0) * found.flow_mw < enough:
                return found
            rows = found.duals.nonzero()[0]
            worth = found.balance_price + found.duals[rows].dot(every.matrix[rows])
            # A bid that ties is freed too, so that the rule for ties sees every optimum.
            margins = (every.prices - worth) * self._way
            if (wrong := ((margins <= 10 * SAME_PRICE) & self._is_held).nonzero()[0]).size:
                self._free(wrong[margins[wrong].argsort()[: len(self._variables)]])
                continue
            if untied and may_tie(solution):
                found = self._read(lightest(self._program.export(), self._weights(), solution))
                if self._limit_broken(found):
                    continue
            return found
        raise LostError

    def _read(self, solution: Solution) -> Optimum:
        every, mw, duals = self._every, self._guess_mw.copy(), np.zeros(self._every.limits.size)
        mw[list(self._variables)] += [solution.values[v] for v in self._variables.values()]
        if self._rows:
            duals[list(self._rows)] = [solution.duals[row] for row in self._rows.values()]
        cost = math.fsum((every.prices * mw).tolist())
        return Optimum(solution.values[self._flow], cost, mw, solution.duals[0], duals)

    def _weights(self) -> dict[int, float]:
        bids = list(self._bids.values())
        weights = weights_of({i: rank_of(bids[i], "", key) for i, key in enumerate(self._keys)})
        return {v: sign(bids[i].direction) * weights[i] for i, v in self._variables.items()}

    def _limit_broken(self, found: Optimum) -> bool:
        """Add the rows that a dispatch breaks, and say if there are any."""
        every, known = self._every, self._every.limits.size
        every.add_broken(found.injections_mw)
        values = every.matrix.dot(found.injections_mw)
        broken = np.maximum(every.bounds[0] - values, values - every.bounds[1]) > _KEPT_MW
        broken[known:] = True
        if new := [row for row in broken.nonzero()[0].tolist() if row and row not in self._rows]:
            self._limit(np.array(new))
        return bool(new)

    def _free(self, places: Indices) -> None:
        every, program, held_mw = self._every, self._program, self._guess_mw[places]
        lows, highs = every.low_mw[places] - held_mw, every.high_mw[places] - held_mw
        variables = list(
            map(program.variable, lows.tolist(), highs.tolist(), every.prices[places].tolist())
        )
        self._variables.update(zip(places.tolist(), variables, strict=True))
        self._is_held[places] = False
        program.set_terms(0, variables, [1.0] * len(variables))
        for own, row in self._rows.items():
            self._fill(row, variables, every.matrix[own, places])

    def _limit(self, rows: Indices) -> None:
        places, variables = list(self._variables), list(self._variables.values())
        for own in rows.tolist():
            terms = self._every.matrix[own]
            low, high = (self._every.bounds[:, own] - terms.dot(self._guess_mw)).tolist()
            self._rows[own] = self._program.row((), low, high)
            self._fill(self._rows[own], variables, terms[places])

    def _fill(self, row: int, variables: list[int], terms: Vector) -> None:
        used = terms.nonzero()[0]
        self._program.set_terms(row, [variables[i] for i in used.tolist()], terms[used].tolist())
