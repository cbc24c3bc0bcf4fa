"""A DSO's program for one step, and the prices near its parent's at which it solves that.

Some questions keep its rows, and others take each row at its price. In most, the voltages above may
move too, as a tap is often worth moving only together with them.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Vector
from ..formulations.bid_variables import BidVariables
from ..solvers.backends import Solution
from ..solvers.program import Program
from ..solvers.squares import add_square
from ..solvers.strides import MISS_PRICE
from .child import Child
from .moves import add_miss, add_plans, add_row
from .response import Effects, Step

# By how much the prices are disturbed, as a share of their size; whether the rows must be kept; and
# by what share of their swings the given axes are free.
_QUESTIONS = (
    (0.0, True, 0.0),
    (0.0, True, 0.3),
    (0.05, True, 0.1),
    (0.7, True, 1.0),
    (0.15, False, 0.3),
)
# These are asked too where that takes little time.
_MORE_QUESTIONS = ((0.02, False, 0.05), (0.2, True, 0.4), (1.0, False, 1.0))
# And these before a whole choice, here or elsewhere, which other bids must make up for.
_FAR_QUESTIONS = ((0.5, True, 0.3), (1.5, True, 0.3), (3.0, False, 0.3))
_FEW_VARIABLES = 400
# Of the price of active power: the size of a price that is near zero.
_SMALL = 0.02


class _Asked(NamedTuple):
    """For one period."""

    costs: Vector
    """On the given axes, and then on the columns."""
    low: Vector
    high: Vector
    """Of the change in the given axes."""
    holds: bool
    """Whether the rows must be kept."""


Question = list[_Asked]


class Questions:
    """For the periods that clear as one, which have all just looked at their grids.

    An answer has the amounts of the DSO's own bids, of one period after the other.
    """

    def __init__(self, day: Sequence[Child], seed: int) -> None:
        below = (sent.dearest / 3 for child in day for sent in child.told.values())
        self._day, self._seed = day, seed
        self.dearest = max([*(child.subtree.dearest for child in day), *below])
        programs = Program.for_day(len(day))
        self.program = program = programs[0]
        program.expect_stalls()
        plans = [
            add_plans(program, [own.told[dso] for own in day], False)[0] for dso in day[0].told
        ]
        self.bids: list[BidVariables] = []
        self._variables: list[list[int]] = []
        self._costs: list[Vector] = []
        self._rooms: list[dict[int, float]] = []
        for t, (child, own) in enumerate(zip(day, programs, strict=True)):
            period, given = child.own.period, [program.variable() for _ in child.subtree.given]
            self.bids.append(bids := BidVariables(own, period.bids, period.links, ""))
            variables = [*given, *bids.variables.values(), *(v for each in plans for v in each[t])]
            costs = [move.cost for sent in child.told.values() for move in sent.moves]
            self._variables.append(variables)
            self._costs.append(np.r_[child.own.costs + child.own.pulls, costs])
            now = np.r_[np.zeros(len(given)), child.now]
            self._rooms.append(rooms := {})
            for excess, uses in zip(child.rows[:, 0], child.rows[:, 1:], strict=True):
                row = add_row(program, variables, uses, -math.inf, 0.0)
                add_miss(program, row, -1.0, 30 * MISS_PRICE * self.dearest)
                rooms[row] = float(uses @ now - excess)
            for bend in child.bends[:, 1:]:
                row = add_row(program, variables, bend, bend @ now, bend @ now)
                add_square(program, row, abs(bend) @ np.r_[child.swings, child.high - child.low])
        self.columns = [variable for own in self.bids for variable in own.variables.values()]
        self.now = np.concatenate([child.own.now for child in day])
        self.low = np.concatenate([child.low[: child.own.now.size] for child in day])
        self.high = np.concatenate([child.high[: child.own.now.size] for child in day])
        self.is_small = sum(map(len, self._variables)) <= _FEW_VARIABLES
        self.confine(self.low, self.high)

    def confine(self, low: Vector, high: Vector) -> None:
        for variable, *box in zip(self.columns, low.tolist(), high.tolist(), strict=True):
            self.program.set_bounds(variable, *box)

    def usual(self) -> Iterator[Question]:
        more = _MORE_QUESTIONS + _FAR_QUESTIONS * (self._day[0].step.stage == "choose")
        for i, (noise, holds, free) in enumerate(_QUESTIONS + more * self.is_small):
            # Pairs of questions lie to opposite sides.
            for way in (1, -1) if noise else (1,):
                yield self.question(i, way * noise, holds, free)

    def question(
        self, draw: int, noise: float, holds: bool, free: float, near: Sequence[Step] = ()
    ) -> Question:
        """It is `near` the prices of these steps, or else of the last."""
        random = np.random.default_rng((self._seed, draw))
        steps = enumerate(near or [child.step for child in self._day])
        return [self._asked(t, step.prices, noise, holds, free, random) for t, step in steps]

    def answer(self, question: Question, relaxed: bool = True) -> Vector | None:
        solution = self.solve(question, relaxed)
        return solution and self.amounts_in(solution)

    def amounts_in(self, solution: Solution) -> Vector:
        return np.array(solution.values)[self.columns]

    def solve(self, question: Question, relaxed: bool) -> Solution | None:
        program, costs = self.program, dict[int, float]()
        for asked, variables, rooms in zip(question, self._variables, self._rooms, strict=True):
            for variable, cost in zip(variables, asked.costs.tolist(), strict=True):
                costs[variable] = costs.get(variable, 0.0) + cost
            for variable, low, high in zip(
                variables, asked.low.tolist(), asked.high.tolist(), strict=False
            ):
                program.set_bounds(variable, low, high)
            for row, room in rooms.items():
                program.set_row_bounds(row, -math.inf, room if asked.holds else math.inf)
        for variable, cost in costs.items():
            program.set_cost(variable, cost)
        return program.solve(relaxed=relaxed)

    def _asked(
        self,
        t: int,
        prices: Effects,
        noise: float,
        holds: bool,
        free: float,
        random: np.random.Generator,
    ) -> _Asked:
        """The given axes are `free` by this share of their swings. Each has the price at which the
        parent would leave it as it is."""
        child, draws = self._day[t], random.standard_normal
        given, rows, port = child.subtree.given, child.row_prices, child.drawn[:, 1:]
        is_mw = np.delete([float(axis.kind == "split") for axis in child.axes], given)
        told = np.array(prices[: is_mw.size] or 0.0 * is_mw)
        level = float(told @ is_mw / is_mw.sum())
        size = min(max(abs(level), 0.2 * self.dearest), 3 * self.dearest)
        spread = abs(told - level * is_mw) + _SMALL * size
        on_port = told + noise * (size * is_mw * draws() + 2 * spread * draws(told.size))
        on_rows = (rows + noise * (rows + _SMALL * size) * draws(rows.size)).clip(0.0) * (not holds)
        costs = on_port @ port + on_rows @ child.rows[:, 1:]
        costs[: len(given)] -= (told @ port + rows @ child.rows[:, 1:])[: len(given)]
        costs[len(given) :] += self._costs[t]
        reach, middle = free * child.swings, np.zeros(len(given))
        if holds and noise:
            middle = reach * np.sign(noise) * draws(len(given)).clip(-1, 1) * 0.5
            reach = reach * 0.5
        return _Asked(costs, middle - reach, middle + reach, holds)
