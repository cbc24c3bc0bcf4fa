"""A DSO's plans for one step: whole dispatches that are the best at prices near its parent's.

Those that keep its rows show what it can do at the present voltages. The others take each row at
its price, and so span what it could do at other voltages too.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from ..arrays import Vector
from ..bids.links import linked_keys
from ..formulations.bid_variables import BidVariables
from ..solvers.program import Program
from ..solvers.strides import MISS_PRICE
from .amounts import rounding_box
from .child import Child
from .moves import add_miss, add_plans, add_row
from .response import Move, Step
from .subtree import as_effects

# By how much the prices are disturbed, as shares of their own size. Each is tried both ways.
_NOISES = (0.01, 0.04, 0.15, 0.5, 2.0)
# Of the price of active power: the size of a price that is near zero.
_SMALL = 0.02


class Plans:
    """For the periods that clear as one, which have all just looked at their grids."""

    def __init__(self, day: Sequence[Child], dearest: float, seed: int, most: int | None) -> None:
        self._day, self._dearest = day, dearest
        self._random = np.random.default_rng(seed)
        self._build()
        found = [self._solve(*question) for question in islice(self._questions(), most)]
        steps = [np.array([own[t] - child.now for own in found]) for t, child in enumerate(day)]
        masks = list(map(self._linked, day))
        linked = _distinct(
            np.hstack([own[:, mask] for own, mask in zip(steps, masks, strict=True)])
        )
        self._spanning = len(linked)
        self._steps = [
            np.vstack([(own * mask)[linked], (own * ~mask)[_distinct(own[:, ~mask])]])
            for own, mask in zip(steps, masks, strict=True)
        ]

    def moves(self, t: int) -> tuple[Move, ...]:
        steps = self._steps[t]
        effects, costs = as_effects(self._day[t].effects @ steps.T), steps @ self._costs[t]
        return tuple(
            Move(own, cost=cost, spans_day=i < self._spanning)
            for i, (own, cost) in enumerate(zip(effects, costs.tolist(), strict=True))
        )

    def amounts(self, steps: Sequence[Step]) -> list[Vector]:
        """Of each period's columns, from the shares that the parent has taken."""
        mixed = [
            (child.now + np.array(step.amounts) @ own).clip(
                child.low.clip(max=child.now), child.high.clip(min=child.now)
            )
            for child, step, own in zip(self._day, steps, self._steps, strict=True)
        ]
        return self._rounded(steps, mixed) if steps[0].stage == "round" else mixed

    def _build(self) -> None:
        day = self._day
        programs = Program.for_day(len(day))
        self._program = program = programs[0]
        below = [add_plans(program, [own.told[dso] for own in day]) for dso in day[0].told]
        self._columns: list[list[int]] = []
        self._costs: list[Vector] = []
        self._rows: list[list[int]] = []
        for t, (child, own) in enumerate(zip(day, programs, strict=True)):
            period = child.own.period
            bids = list(BidVariables(own, period.bids, period.links, "").variables.values())
            for variable, low, high in zip(
                bids, child.low.tolist(), child.high.tolist(), strict=False
            ):
                program.set_bounds(variable, low, high)
            self._columns.append(columns := bids + [v for each in below for v in each[t]])
            costs = [move.cost for sent in child.told.values() for move in sent.moves]
            self._costs.append(np.r_[child.own.costs + child.own.pulls, costs])
            uses = child.rows[:, 1 + len(child.subtree.given) :]
            self._rows.append([add_row(program, columns, use, -math.inf, 0.0) for use in uses])
            for row in self._rows[-1]:
                add_miss(program, row, -1.0, 30 * MISS_PRICE * self._dearest)

    def _questions(self) -> Iterator[tuple[list[Vector], list[Vector] | None]]:
        """Each has the prices of all effects, and if the rows hold, a change in the given axes."""
        day, normal = self._day, self._random.standard_normal
        kinds = np.delete([axis.kind for axis in day[0].axes], day[0].subtree.given)
        is_mw = np.asarray(kinds == "split", float)
        told = [np.array(own.step.prices[: kinds.size] or 0.0 * is_mw) for own in day]
        levels = [float(own @ is_mw / is_mw.sum()) for own in told]
        sizes = [min(max(abs(x), 0.2 * self._dearest), 3 * self._dearest) for x in levels]

        def question(noise: float, holds: bool) -> tuple[list[Vector], list[Vector] | None]:
            # Pairs of questions lie to opposite sides.
            draws = np.random.default_rng(seed).standard_normal
            prices, swings = [], []
            for child, own, level, size in zip(day, told, levels, sizes, strict=True):
                spread = abs(own - level * is_mw) + _SMALL * size
                on_port = own + noise * (size * is_mw * draws() + 2 * spread * draws(own.size))
                rows = child.row_prices
                on_rows = rows + noise * (rows + _SMALL * size) * draws(rows.size)
                prices.append(np.r_[on_port, on_rows.clip(0.0) * (not holds)])
                swings.append(child.swings * np.clip(2 * noise * draws(child.swings.size), -1, 1))
            return prices, swings if holds else None

        seed = 0
        yield question(0.0, True)
        for noise in _NOISES:
            for holds in (True, False) if any(self._rows) else (True,):
                seed = int(1e9 * abs(normal()))
                yield from (question(way * noise, holds) for way in (1, -1))

    def _solve(
        self, prices: Sequence[Vector], swings: Sequence[Vector] | None, relaxed: bool = True
    ) -> list[Vector]:
        program, costs = self._program, dict[int, float]()
        for t, child in enumerate(self._day):
            own, first = self._costs[t] + prices[t] @ child.effects, 1 + len(child.subtree.given)
            for variable, cost in zip(self._columns[t], own.tolist(), strict=True):
                costs[variable] = costs.get(variable, 0.0) + cost
            rooms = child.rows[:, first:] @ child.now - child.rows[:, 0]
            rooms -= child.rows[:, 1:first] @ swings[t] if swings else -math.inf
            for row, room in zip(self._rows[t], rooms.tolist(), strict=True):
                program.set_row_bounds(row, -math.inf, room)
        for variable, cost in costs.items():
            program.set_cost(variable, cost)
        if not (solution := program.solve(relaxed=relaxed)):
            return [child.now for child in self._day]
        values = np.array(solution.values)
        return [values[columns] for columns in self._columns]

    def _rounded(self, steps: Sequence[Step], mixed: list[Vector]) -> list[Vector]:
        """The best whole dispatch at the parent's voltages and prices, near the mix's flows."""
        program, prices, swings = self._program, [], []
        if all(child.own.is_held for child in self._day):
            return mixed
        for child, step, columns, amounts in zip(
            self._day, steps, self._columns, mixed, strict=True
        ):
            period, count = child.own.period, len(child.effects) - len(child.rows)
            linked = linked_keys(period.links)
            for i, (key, bid) in enumerate(period.bids.items()):
                box = rounding_box(bid, key in linked, child.low.item(i), child.high.item(i))
                program.set_bounds(columns[i], *box)
            for effects in child.effects[:count]:
                row = add_row(program, columns, effects, *[effects @ amounts] * 2)
                for way in (1.0, -1.0):
                    add_miss(program, row, way, _SMALL * self._dearest)
            prices.append(np.r_[step.prices[:count], np.zeros(len(child.rows))])
            swings.append((np.array(step.axes) - child.subtree.axes)[child.subtree.given])
        return self._solve(prices, swings, relaxed=False)

    @staticmethod
    def _linked(child: Child) -> np.ndarray:
        """Which columns the plans for the whole day move."""
        period = child.own.period
        keys = linked_keys(period.links) | {k for k, b in period.bids.items() if b.mark or b.needs}
        for key, bid in period.bids.items():
            if keys.intersection(backing := dict(bid.backing)):
                keys |= {key, *backing}
        below = (move.spans_day for sent in child.told.values() for move in sent.moves)
        return np.array([*(key in keys for key in period.bids), *below], bool)


def _distinct(steps: Vector) -> list[int]:
    """The rows that go somewhere, each once."""
    size = abs(steps).max(initial=0.0) or 1.0
    rounded = (steps / size).round(7) + 0.0
    return list({row.tobytes(): i for i, row in enumerate(rounded) if row.any()}.values())
