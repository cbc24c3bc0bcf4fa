"""A DSO's plans for one step: whole dispatches that are the best at prices near its parent's.

Some keep its rows, and others take each row at its price. In most, the voltages above may move
too, as a tap is often worth moving only together with them.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ..arrays import Vector
from ..bids.groups import is_dependent
from ..bids.links import linked_keys
from ..formulations.bid_variables import BidVariables
from ..formulations.network import Period
from ..solvers.program import Program
from ..solvers.squares import add_square
from ..solvers.strides import MISS_PRICE
from .amounts import rounding_box
from .child import Child
from .moves import add_miss, add_plans, add_row
from .response import Leeway, Move, Step
from .subtree import as_effects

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
_FEW_VARIABLES = 400
# Of the price of active power: the size of a price that is near zero.
_SMALL = 0.02
# In a rounding, the given axes may move by this share of their usual swings.
_HALFWAY = 0.15


class _Question(NamedTuple):
    """For one period."""

    costs: Vector
    """On the given axes, and then on the columns."""
    low: Vector
    high: Vector
    """Of the change in the given axes."""
    holds: bool
    """Whether the rows must be kept."""


class Plans:
    """For the periods that clear as one, which have all just looked at their grids."""

    def __init__(self, day: Sequence[Child], seed: int, most: int | None) -> None:
        below = (sent.dearest / 3 for child in day for sent in child.told.values())
        self._day, self._dearest = day, max([*(child.subtree.dearest for child in day), *below])
        self._build()
        found = [self._solve(own) for own in islice(self._questions(seed), most)]
        steps = [
            np.array([own[t] - child.now for own in found])[:, : child.own.now.size]
            for t, child in enumerate(day)
        ]
        groups = [_groups(child.own.period) for child in day]
        linked = _distinct(
            np.hstack([x[:, own == 0] for x, own in zip(steps, groups, strict=True)])
        )
        self._plans: list[tuple[Vector, list[int]]] = []
        """By period: the steps of its own bids, and each one's group."""
        for own, group in zip(steps, groups, strict=True):
            parts = [
                (own * (group == k))[_distinct(own[:, group == k]) if k else linked]
                for k in range(3)
            ]
            self._plans.append(
                (np.vstack(parts), [k for k, part in enumerate(parts) for _ in part])
            )
        self._orders: dict[int, list[int]] = {}

    def added_to(self, leeway: Leeway, t: int) -> Leeway:
        """Its children's plans go up among its own, with their effects on its port and rows."""
        child, (steps, groups) = self._day[t], self._plans[t]
        count = child.own.now.size
        effects, costs = child.effects[:, :count] @ steps.T, steps @ self._costs[t][:count]
        moves = [
            Move(own, cost=cost, group=group, spans_day=not group)
            for own, cost, group in zip(as_effects(effects), costs.tolist(), groups, strict=True)
        ]
        below = [(dso, move) for dso, sent in child.told.items() for move in sent.moves]
        numbers: dict[tuple[str, int], int] = {}
        for (dso, move), own in zip(below, as_effects(child.effects[:, count:]), strict=True):
            group = numbers.setdefault((dso, move.group), 3 + len(numbers))
            moves.append(replace(move, effects=own, group=group))
        self._orders[t] = order = sorted(range(len(moves)), key=lambda i: not moves[i].spans_day)
        cost = self._costs[t][:count] @ child.own.now + sum(s.cost for s in child.told.values())
        dearest = 10.0 ** round(math.log10(self._dearest))
        return replace(
            leeway, moves=tuple(moves[i] for i in order), cost=float(cost), dearest=dearest
        )

    def amounts(self, steps: Sequence[Step]) -> list[Vector]:
        """Of each period's columns, from the shares that the parent has taken."""
        mixed = []
        for t, (child, step, (plans, _)) in enumerate(
            zip(self._day, steps, self._plans, strict=True)
        ):
            shares = np.array(step.amounts)[np.argsort(self._orders[t])]
            own = child.own.now + shares[: len(plans)] @ plans
            mixed.append(np.r_[child.own.netted(own), shares[len(plans) :]])
        return self._rounded(steps, mixed) if steps[0].stage == "round" else mixed

    def _build(self) -> None:
        day, programs = self._day, Program.for_day(len(self._day))
        self._program = program = programs[0]
        program.expect_stalls()
        below = [add_plans(program, [own.told[dso] for own in day]) for dso in day[0].told]
        self._variables: list[list[int]] = []
        self._costs: list[Vector] = []
        self._rooms: list[dict[int, float]] = []
        for t, (child, own) in enumerate(zip(day, programs, strict=True)):
            period, given = child.own.period, [program.variable() for _ in child.subtree.given]
            bids = list(BidVariables(own, period.bids, period.links, "").variables.values())
            for variable, low, high in zip(
                bids, child.low.tolist(), child.high.tolist(), strict=False
            ):
                program.set_bounds(variable, low, high)
            self._variables.append(
                variables := given + bids + [v for each in below for v in each[t]]
            )
            costs = [move.cost for sent in child.told.values() for move in sent.moves]
            self._costs.append(np.r_[child.own.costs + child.own.pulls, costs])
            now = np.r_[np.zeros(len(given)), child.now]
            self._rooms.append(rooms := {})
            for excess, *uses in child.rows:
                row = add_row(program, variables, np.array(uses), -math.inf, 0.0)
                add_miss(program, row, -1.0, 30 * MISS_PRICE * self._dearest)
                rooms[row] = float(uses @ now - excess)
            for bend in child.bends[:, 1:]:
                row = add_row(program, variables, bend, bend @ now, bend @ now)
                add_square(program, row, abs(bend) @ np.r_[child.swings, child.high - child.low])

    def _questions(self, seed: int) -> Iterator[list[_Question]]:
        periods = range(len(self._day))
        is_small = sum(map(len, self._variables)) <= _FEW_VARIABLES
        for i, (noise, holds, free) in enumerate(_QUESTIONS + _MORE_QUESTIONS * is_small):
            # Pairs of questions lie to opposite sides.
            for way in (1, -1) if noise else (1,):
                random = np.random.default_rng((seed, i))
                yield [self._question(t, way * noise, holds, free, random) for t in periods]

    def _question(
        self, t: int, noise: float, holds: bool, free: float, random: np.random.Generator
    ) -> _Question:
        """The given axes are `free` by this share of their swings. Each has the price at which the
        parent would leave it as it is."""
        child, draws = self._day[t], random.standard_normal
        given, rows, port = child.subtree.given, child.row_prices, child.drawn[:, 1:]
        is_mw = np.delete([float(axis.kind == "split") for axis in child.axes], given)
        told = np.array(child.step.prices[: is_mw.size] or 0.0 * is_mw)
        level = float(told @ is_mw / is_mw.sum())
        size = min(max(abs(level), 0.2 * self._dearest), 3 * self._dearest)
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
        return _Question(costs, middle - reach, middle + reach, holds)

    def _solve(self, questions: Sequence[_Question], relaxed: bool = True) -> list[Vector]:
        program, costs = self._program, dict[int, float]()
        for asked, variables, rooms in zip(questions, self._variables, self._rooms, strict=True):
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
        if not (solution := program.solve(relaxed=relaxed)):
            return [child.now for child in self._day]
        values, first = np.array(solution.values), len(self._day[0].subtree.given)
        return [values[variables[first:]] for variables in self._variables]

    def _rounded(self, steps: Sequence[Step], mixed: list[Vector]) -> list[Vector]:
        """The best whole dispatch at the parent's voltages and prices, near the mix's flows."""
        program, questions = self._program, []
        for t, (child, step, amounts) in enumerate(zip(self._day, steps, mixed, strict=True)):
            period, given = child.own.period, child.subtree.given
            columns, linked = self._variables[t][len(given) :], linked_keys(period.links)
            for i, (key, bid) in enumerate(period.bids.items()):
                box = rounding_box(bid, key in linked, child.low.item(i), child.high.item(i))
                program.set_bounds(columns[i], *box)
            kinds = np.delete([axis.kind for axis in child.axes], given)
            for kind, effects in zip(kinds, child.drawn[:, 1 + len(given) :], strict=True):
                row = add_row(program, columns, effects, *[effects @ amounts] * 2)
                for way in (1.0, -1.0):
                    add_miss(
                        program,
                        row,
                        way,
                        (_SMALL if kind == "split" else _SMALL**2) * self._dearest,
                    )
            now = np.r_[np.zeros(len(given)), child.now]
            for excess, *uses in child.unsent:
                row = add_row(
                    program, self._variables[t], np.array(uses), -math.inf, uses @ now - excess
                )
                add_miss(program, row, -1.0, 30 * MISS_PRICE * self._dearest)
            costs = step.prices[: len(child.drawn)] @ child.drawn[:, 1:]
            costs[len(given) :] += self._costs[t]
            moved = (np.array(step.axes) - child.subtree.axes)[given]
            # The parent can meet a tap halfway, at its own price of the voltage.
            costs[: len(given)] = (
                -np.array(step.prices[len(child.drawn) :][: len(child.rows)])
                @ child.rows[:, 1 : 1 + len(given)]
            )
            reach = _HALFWAY * child.usual_swings
            questions.append(_Question(costs, moved - reach, moved + reach, True))
        return self._solve(questions, relaxed=False)


def _groups(period: Period) -> np.ndarray:
    """By bid: 0 if the plans for the whole day move it, 1 for a free control, and else 2."""
    keys = linked_keys(period.links) | {k for k, b in period.bids.items() if b.mark or b.needs}
    # An inverter's range follows its output, and so all that hang together share a group.
    for _ in range(2):
        for key, bid in period.bids.items():
            if keys.intersection(tied := {key, *dict(bid.backing)}):
                keys |= tied
    is_free = (
        b.unit != "mw" and not (b.price or b.backing or is_dependent(b))
        for b in period.bids.values()
    )
    return np.array(
        [0 if key in keys else 2 - free for key, free in zip(period.bids, is_free, strict=True)]
    )


def _distinct(steps: Vector) -> list[int]:
    """The rows that go somewhere, each once."""
    size = abs(steps).max(initial=0.0) or 1.0
    rounded = (steps / size).round(7) + 0.0
    return list({row.tobytes(): i for i, row in enumerate(rounded) if row.any()}.values())
