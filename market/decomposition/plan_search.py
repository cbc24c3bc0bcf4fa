"""The TSO's choice among the DSOs' plans: Dantzig and Wolfe's decomposition, with two questions.

The TSO mixes each DSO's plans. Its prices for that mix ask for the plans that improve it most,
and their values bound the common cost from below. A mix may not be possible, as a battery could go
both ways in it. So the TSO also quotes each DSO a tariff: its own cost of moving that DSO's flow
away from the mix. The best plans under those are possible, and the TSO can balance them together.

Under `ac` a plan is a local optimum, and the lower bound is only as sure as that.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..bids.bid import NEGLIGIBLE_MW
from ..bids.clearing import Clearing
from ..curves.curve import Curve
from ..curves.tariff import Question, Tariff
from ..errors import FlexrelayError
from ..ports import Axes
from ..solvers.backends import Solution
from .parent_day import LowerBound, ParentDay, PlanPoint
from .plans import Plan

# The prices that are asked lie this far from the mix's toward those of the best bound.
_BLENDS = (0.0, 0.5, 0.8)
# Of a tariff, to either side of the mix, unless it must be exact.
_TARIFF_POINTS = 8
_PATIENCE = 4


@dataclass(frozen=True)
class Reply:
    """A DSO's answer to one question."""

    number: int
    cost: float
    points: Sequence[Sequence[PlanPoint]]
    """By period: those that the plan did not have."""
    prices: Sequence[Axes]
    value: float | None
    """The least cost + prices × flows, if that is known."""
    least: float
    """No schedule's cost + tariffs is less."""
    excess: float
    """The plan's is so much more, if it is not proven."""
    mixed: bool = False
    """Whether the plan mixes its children's, and so can never be carried out."""


class Mix:
    """The TSO's day, with each DSO's plans in shares that sum to 1. Flows may miss, at a price."""

    def __init__(self, day: ParentDay) -> None:
        self._day = day
        self._model = model = day.model()
        self._program = program = model.program
        self._sums = {dso: program.equation([], 0.0) for dso in day.dsos}
        self._rows: dict[str, list[list[int]]] = {dso: [] for dso in day.dsos}
        self._misses: dict[int, tuple[str, int]] = {}
        self._plans: dict[tuple[str, int], tuple[int, list[int]]] = {}
        for dso in day.dsos:
            for t, period in enumerate(model.periods):
                self._rows[dso].append(rows := [])
                for i, axis in enumerate(period.below[dso].axes):
                    # Before any plan, the flow is the schedule, and its split is free.
                    cost, start = (
                        (0.0, 0.0) if i else (day.miss_price, sum(day.reaches[t][dso]) / 2)
                    )
                    misses = [program.variable(0.0, math.inf, cost) for _ in range(2)]
                    self._misses |= dict.fromkeys(misses, (dso, t))
                    rows.append(
                        program.equation([(axis, 1.0), *zip(misses, (1, -1), strict=True)], start)
                    )

    def add(self, dso: str, reply: Reply) -> None:
        program = self._program
        if not any(owner == dso for owner, _ in self._plans):
            program.set_row_bounds(self._sums[dso], 1.0, 1.0)
            for row in (row for rows in self._rows[dso] for row in rows):
                program.set_row_bounds(row, 0.0, 0.0)
        if (dso, reply.number) not in self._plans:
            share = program.variable(0.0, math.inf, reply.cost)
            program.set_term(self._sums[dso], share, 1.0)
            self._plans[dso, reply.number] = (
                share,
                [program.equation([(share, -1.0)], 0.0) for _ in self._day.periods],
            )
        periods = zip(reply.points, self._rows[dso], self._plans[dso, reply.number][1], strict=True)
        for points, rows, within in periods:
            for *flows, cost in points:
                program.set_term(within, weight := program.variable(0.0, math.inf, cost), 1.0)
                for row, flow in zip(rows, flows, strict=True):
                    program.set_term(row, weight, -flow if abs(flow) > 1e-11 else 0.0)

    def solve_without_misses(self) -> bool:
        """Say if that is possible."""
        self._model.charge(self._day.tariffs)
        for miss in self._misses:
            self._program.set_bounds(miss, 0.0, 0.0)
        solution = self._program.solve(relaxed=True)
        for miss in self._misses:
            self._program.set_bounds(miss, 0.0, math.inf)
        if solution:
            self._read(solution)
        return bool(solution)

    def solve(self, miss_price: float) -> None:
        self._model.charge(self._day.tariffs)
        for miss in self._misses if self._plans else ():
            self._program.set_cost(miss, miss_price)
        self._read(self._model.solve(relaxed=True)[0])

    def _read(self, solution: Solution) -> None:
        self.cost = solution.objective + self._model.base_cost
        misses = ((solution.values[miss], *place) for miss, place in self._misses.items())
        self.worst_miss = max(misses, key=lambda miss: round(miss[0], 7))
        self.missed = self.worst_miss[0] > 1e-7
        self.clearings = self._day.read(self._model.periods, solution)
        self.prices = {
            dso: [tuple(solution.duals[row] + 0.0 for row in rows) for rows in periods]
            for dso, periods in self._rows.items()
        }
        shares = sorted((solution.values[share], *key) for key, (share, _) in self._plans.items())
        self.shares = {(dso, number): share for share, dso, number in shares}
        """In rising order."""
        charged = self._model.periods if self._day.tariffs else ()
        self.prices_above = [period.above.prices(solution) for period in charged]


class PlanSearch:
    """Costs are per hour, summed over the periods."""

    def __init__(self, day: ParentDay, gap: float) -> None:
        self.day, self._gap = day, gap
        self.alone = len(day.dsos) == 1 and not (day.coupled or day.linked)
        """Then the tariff is the TSO's whole cost, and the first plan is the best."""
        self.lower, self.upper, self.best = -math.inf, math.inf, list[Clearing]()
        self.chosen: Mapping[str, int] = {}
        self.prices: Mapping[str, Sequence[Axes]] = {}
        """Those of the best bound."""
        self.converged = self.stalled = self.proven = False
        self._mix, self._bound = Mix(day), LowerBound(day)
        self._plans: dict[tuple[str, int], Plan] = {}
        self._miss_factor, self._idle, self._unmoved, self._base = 1.0, 0, 0, 0.0
        self._mix.solve(self._miss_price)

    @property
    def _miss_price(self) -> float:
        return self._miss_factor * self.day.miss_price

    def questions(self, dso: str, with_prices: bool = True) -> list[Question]:
        asked: list[Question] = []
        if self._polishes:
            asked.append([self._tariffs(dso, t, at, True) for t, at in enumerate(self.best)])
        if self._plans or dso not in self.day.coupled:
            asked.append([self._tariffs(dso, t, at) for t, at in enumerate(self._mix.clearings)])
        for blend in () if self.alone or not with_prices else _BLENDS if self.prices else (0.0,):
            pairs = zip(self._mix.prices[dso], (self.prices or self._mix.prices)[dso], strict=True)
            asked.append(
                [
                    [Tariff(a + blend * (b - a)) for a, b in zip(*pair, strict=True)]
                    for pair in pairs
                ]
            )
        return asked

    def learn(self, replies: Mapping[str, Sequence[Reply]]) -> None:
        day, polished, before, lower_before = self.day, self._polishes, self.upper, self.lower
        self.note(replies)
        if self.alone:
            ((dso, (reply,)),) = replies.items()
            self.lower, self.prices = max(self.lower, reply.least + self._base), {dso: reply.prices}
            self._base = 0.0
        else:
            self.lower, self.prices = self._bound.solve(), self._bound.prices()
        self._mix.solve(self._miss_price)
        newest = {dso: replies[dso][polished].number for dso in day.dsos}
        for dso in day.dsos if polished else ():
            self._try({**self.chosen, dso: replies[dso][0].number})
        heaviest = {d: number for d, number in self._mix.shares if not self._plans[d, number].mixed}
        for numbers in [newest, *[heaviest] * (heaviest != newest)]:
            self._try(numbers)
        near = day.tolerance(self._gap, (self.lower, min(self.upper, self._mix.cost)), self.prices)
        self.converged = self.upper - self.lower <= near
        # No plan could improve the mix, so what is left is no fault of the prices.
        exhausted = self._mix.cost - self.lower <= near / (20 if self.best else 1000)
        self._idle = self._idle + 1 if exhausted and before - near / 10 <= self.upper else 0
        if self._mix.missed and exhausted and self._miss_factor == 1:
            self._miss_factor, self._idle = 1e3, 0
            self._mix.solve(self._miss_price)
        # A DSO's MILPs are worth their time only once its rounding is what keeps the bounds apart.
        excess = math.fsum(max(reply.excess for reply in replies[dso]) for dso in day.dsos)
        if not self.proven and excess and (self._idle or self._mix.cost - self.lower <= 4 * excess):
            self.proven, self._idle = True, 0
        at_once = (self._mix.missed or self.alone) and not day.nested
        self.stalled = self._idle >= (1 if at_once else _PATIENCE)
        if day.nested:
            # What keeps the bounds apart may lie further down, where this mix cannot show it.
            moved = self.upper < before - near / 10 or self.lower > lower_before + near / 10
            self._unmoved = 0 if moved else self._unmoved + 1
            self.proven |= bool(excess) and self._unmoved >= _PATIENCE
            self.stalled |= bool(self.best) and self._unmoved >= 4 * _PATIENCE

    def note(self, replies: Mapping[str, Sequence[Reply]]) -> None:
        """Add their plans and cuts to the stock."""
        for dso in self.day.dsos:
            for reply in replies[dso]:
                self._mix.add(dso, reply)
                new = Plan(reply.number, reply.cost, [[] for _ in reply.points], reply.mixed)
                plan = self._plans.setdefault((dso, reply.number), new)
                for known, points in zip(plan.points, reply.points, strict=True):
                    known += points
                if reply.value is not None:
                    self._bound.add_cut(dso, range(len(reply.points)), reply.prices, reply.value)

    @property
    def _polishes(self) -> bool:
        """Once prices can do no more, each DSO is asked for its best move from the best day."""
        return bool(self.best and self.proven and not self.alone)

    def why_not(self) -> FlexrelayError:
        """If it has stalled with no safe day."""
        return self.day.why_not(self.alone or self._mix.missed, *self._mix.worst_miss)

    def priced_as(self) -> list[Clearing]:
        """With the flows held, the TSO's prices would know nothing of the DSOs' bids."""
        if self.alone:
            return self.day.at_prices(self.prices, self.best)
        return self._bound.clearings()

    def _try(self, numbers: Mapping[str, int]) -> None:
        plans = {dso: self._plans[dso, number] for dso, number in numbers.items()}
        if len(plans) < len(self.day.dsos) or any(plan.mixed for plan in plans.values()):
            return
        cost, clearings = self.day.balance({dso: plan.points for dso, plan in plans.items()})
        cost += math.fsum(plan.cost for plan in plans.values())
        if cost < self.upper:
            self.upper, self.best, self.chosen = cost, clearings, numbers

    def _tariffs(self, dso: str, t: int, at: Clearing, sole: bool = False) -> list[Tariff]:
        now_mw, miss = at.flows_mw[dso], self._miss_price
        if dso in self.day.coupled:
            axes = zip(at.at(dso), self._mix.prices[dso][t], strict=True)
            return [Tariff.around(flow, miss, price) for flow, price in axes]
        reaches = self.day.reaches[t]
        widths = {name: max(high - low, NEGLIGIBLE_MW) for name, (low, high) in reaches.items()}
        # If each DSO gets only its share of every step, the TSO can take all their moves at once.
        share = 1.0 if sole else widths[dso] / math.fsum(widths.values())
        curve = self.day.residual(t, at, dso, share, None if self.alone or sole else _TARIFF_POINTS)
        self._base += curve.points[0][1]
        return [_tariff(curve, now_mw, share, miss), *(Tariff(0.0) for _ in at.splits[dso])]


def _tariff(curve: Curve, now_mw: float, share: float, miss_price: float) -> Tariff:
    slopes = (min(max(slope, -miss_price), miss_price) for *_, slope in curve.segments())
    prices = [*slopes, miss_price]
    flows = (now_mw + share * (flow_mw - now_mw) for flow_mw, _ in curve.points)
    return Tariff(-miss_price, tuple(zip(flows, prices, strict=True)))
