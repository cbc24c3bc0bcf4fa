"""A parent's day with each DSO's plans in shares: the master of Dantzig and Wolfe."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Indices
from ..bids.clearing import Clearing
from ..ports import Axes
from ..solvers.backends import Solution
from .parent_day import ParentDay, PlanPoint
from .plans import Plan, Reply
from .switch_book import OWN, Bans

PlanKey = tuple[str, int]
"""A DSO, and its number for the plan."""
_NO_SHARE = 1e-9


@dataclass
class _Column:
    """A plan's share stands for its first point in each period. Further points replace that."""

    share: int
    rows: dict[int, int] = field(default_factory=dict)
    """By period, the one in which those make up at most the share."""


class Mix:
    """Each DSO's shares sum to 1. Flows may miss, at a price."""

    def __init__(self, day: ParentDay) -> None:
        self.day, self.model = day, day.model()
        self._program = program = self.model.program
        self.plans: dict[PlanKey, Plan] = {}
        self.sides = defaultdict[PlanKey, set[int]](set)
        self.switches: set[tuple[str, int]] = set()
        """Those that the DSOs have told of."""
        self.sums = {dso: program.equation([], 0.0) for dso in day.dsos}
        self.rows: dict[str, list[list[int]]] = {dso: [] for dso in day.dsos}
        self.misses: dict[int, tuple[str, int]] = {}
        self.columns: dict[PlanKey, _Column] = {}
        self._users = defaultdict[tuple[str, int], set[PlanKey]](set)
        self._counts = dict.fromkeys(day.dsos, 0)
        self._shut: set[PlanKey] = set()
        self._miss_price = 0.0
        for dso in day.dsos:
            for t, period in enumerate(self.model.periods):
                self.rows[dso].append(rows := [])
                for i, axis in enumerate(period.below[dso].axes):
                    # Before any plan, the flow is the schedule, and its split is free.
                    cost = 0.0 if i else day.miss_price
                    misses = [program.variable(0.0, math.inf, cost) for _ in range(2)]
                    self.misses |= dict.fromkeys(misses, (dso, t))
                    terms = [(axis, 1.0), *zip(misses, (1, -1), strict=True)]
                    rows.append(program.equation(terms, 0 if i else sum(day.reaches[t][dso]) / 2))

    def add(self, dso: str, reply: Reply) -> None:
        for number, sides in reply.sides.items():
            self.sides[dso, number].update(sides)
            for side in sides:
                self._users[dso, side].add((dso, number))
                self.switches.add((dso, side // 2))
        if reply.void:
            return
        if (key := (dso, reply.number)) not in self.plans:
            self._add_plan(dso, reply)
        for t, (known, points) in enumerate(zip(self.plans[key].points, reply.points, strict=True)):
            for point in points[not known :]:
                self._add_point(key, t, point, (known or points)[0])
            known += points

    def _add_plan(self, dso: str, reply: Reply) -> None:
        program, firsts = self._program, [points[0] for points in reply.points]
        for row in () if self._counts[dso] else (row for rows in self.rows[dso] for row in rows):
            program.set_row_bounds(row, 0.0, 0.0)
        self._counts[dso] += 1
        share = program.variable(0.0, math.inf, reply.cost + sum(point[-1] for point in firsts))
        program.set_term(self.sums[dso], share, 1.0)
        for rows, point in zip(self.rows[dso], firsts, strict=True):
            self._add_flows(share, rows, point)
        key = dso, reply.number
        self.plans[key] = Plan(reply.number, reply.cost, [[] for _ in firsts], reply.mixed)
        self.columns[key] = _Column(share)

    def _add_point(self, key: PlanKey, t: int, point: PlanPoint, first: PlanPoint) -> None:
        program, column = self._program, self.columns[key]
        if t not in column.rows:
            column.rows[t] = program.row([(column.share, -1.0)], -math.inf, 0.0)
        change = [a - b for a, b in zip(point, first, strict=True)]
        program.set_term(column.rows[t], weight := program.variable(0.0, math.inf, change[-1]), 1.0)
        self._add_flows(weight, self.rows[key[0]][t], change)

    def _add_flows(self, variable: int, rows: Sequence[int], point: Sequence[float]) -> None:
        for row, flow in zip(rows, point, strict=False):
            if abs(flow) > 1e-11:
                self._program.set_term(row, variable, -flow)

    def solve(self, miss_price: float, banned: Bans) -> "Mixture | None":
        """None if the parent's own bans leave it no day, or if an infinite price does."""
        program = self._program
        self.model.charge(self.day.tariffs)
        if self.plans and miss_price != self._miss_price:
            self._miss_price = miss_price
            for miss in self.misses:
                program.set_bounds(miss, 0.0, math.inf if miss_price < math.inf else 0.0)
                program.set_cost(miss, miss_price if miss_price < math.inf else 0.0)
        users = (self._users[dso, side] for dso, sides in banned.items() for side in sides)
        shut = set[PlanKey]().union(*users) & self.columns.keys()
        for key in shut ^ self._shut:
            program.set_bounds(self.columns[key].share, 0.0, 0.0 if key in shut else math.inf)
        self._shut, left = shut, dict(self._counts)
        for dso, _ in shut:
            left[dso] -= 1
        for dso, row in self.sums.items():
            program.set_row_bounds(row, *[float(left[dso] > 0)] * 2)
        with program.switches.banning(own := banned.get(OWN, ())):
            solution = program.solve(relaxed=True)
        if not (solution or own or miss_price == math.inf):
            solution = self.model.solve(relaxed=True)[0]
        return solution and Mixture(self, solution, [dso for dso in left if left[dso]])


class Mixture:
    """One solution of a `Mix`."""

    def __init__(self, mix: Mix, solution: Solution, present: Sequence[str]) -> None:
        """Only the DSOs that are `present` have any plan that is not banned."""
        self._mix, self._solution, values, duals = mix, solution, solution.values, solution.duals
        self.cost = solution.objective + mix.model.base_cost
        self.own_part = self.cost - math.fsum(duals[mix.sums[dso]] for dso in present)
        """With each DSO's least cost + `prices` × flows, it adds up to a lower bound."""
        self.is_complete = len(present) == len(mix.sums)
        misses = ((values[miss], *place) for miss, place in mix.misses.items())
        self.worst_miss = max(misses, key=lambda miss: round(miss[0], 7))
        self.missed = self.worst_miss[0] > 1e-7
        self.prices: Mapping[str, list[Axes]] = {
            dso: [tuple(duals[row] + 0.0 for row in rows) for rows in periods]
            for dso, periods in mix.rows.items()
        }
        shares = ((values[own.share], key) for key, own in mix.columns.items())
        self.shares = {key: x for x, key in sorted(own for own in shares if own[0] > _NO_SHARE)}
        """In rising order."""

    @cached_property
    def clearings(self) -> list[Clearing]:
        return self._mix.day.read(self._mix.model.periods, self._solution)

    @property
    def prices_above(self) -> list[Axes]:
        return [period.above.prices(self._solution) for period in self._mix.model.periods]

    @property
    def own_sides(self) -> Indices:
        """A battery that goes both ways here is one more switch for a parent to know of."""
        switches = self._mix.model.program.switches
        switches.undecided(self._solution.values)
        return switches.used(self._solution.values)

    def axes(self, dso: str) -> list[Axes]:
        """By period."""
        values, periods = self._solution.values, self._mix.model.periods
        return [tuple(values[axis] for axis in period.below[dso].axes) for period in periods]

    def usage(self) -> dict[tuple[str, int], float]:
        """Of each side that is used, by its owner: about the share of the plans that take it."""
        own = self._mix.model.program.switches.usage(self._solution.values)
        usage = defaultdict(float, {(OWN, i): own.item(i) for i in np.flatnonzero(own).tolist()})
        for key, share in self.shares.items():
            for side in self._mix.sides[key]:
                usage[key[0], side] += share
        return usage

    def conflicts(self) -> dict[tuple[str, int], tuple[float, float]]:
        """The switches of which both sides are used, with the `usage` of those."""
        usage = self.usage()
        return {
            (owner, side // 2): (share, usage[owner, side + 1])
            for (owner, side), share in sorted(usage.items())
            if not side % 2 and (owner, side + 1) in usage
        }
