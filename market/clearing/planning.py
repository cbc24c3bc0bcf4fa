"""A DSO's plans. A plan is a schedule of its linked assets over a day.

The TSO gets only a plan's cost and, for each period, some flows that are safe under it, each with
the cost of the other bids. Any mix of a period's flows is safe too.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from ..arrays import Vector
from ..bids.bid import NEGLIGIBLE_MW, cost_of
from ..curves.curve import usual_price
from ..curves.tariff import Tariff
from ..errors import RunError
from ..solvers.program import Program
from ..system import Interface
from .local import LocalClearing
from .local_day import Answer, Axes, DayMarket, LocalPeriod, TariffMarket

Point = tuple[float, ...]
"""The axes, and then a cost."""

# A plan's flows are the best ones at prices this far, as a share of the dearest bid's, to either
# side of those that the plan answers.
_OFFSETS = (0.03, 0.12, 0.5, 10.0)
SAME = 1e-9


@dataclass
class Plan:
    number: int
    cost: float
    schedule: list[dict[int, float]]
    points: list[dict[Point, LocalClearing | None]]
    """By period, with the clearing where the day's market found it."""
    dispatches: list[dict[float, Vector]]
    """Under `ac`, by period and flow."""


class Planner:
    def __init__(
        self,
        day: Sequence[LocalPeriod],
        interfaces: Sequence[Interface],
        pooled: bool,
        has_curves: bool,
    ) -> None:
        """If `pooled`, a schedule that comes again is the same plan, with more points.

        It `has_curves` if some of its bids are the pieces of its children's.
        """
        self._day, self._interfaces, self._pooled = day, interfaces, pooled
        self.market = DayMarket(day, interfaces)
        self._linked = [[k for k in p.bids if any(k in x.weights for x in p.links)] for p in day]
        self._dearest = max([1.0, *(abs(bid.price) for p in day for bid in p.bids.values())])
        steps = ((bid.price, bid.volume_mw) for p in day for bid in p.bids.values())
        self._usual_price = usual_price(steps) if has_curves else self._dearest
        self._plans: list[Plan] = []

    def plan(
        self, tariffs: Sequence[Sequence[Tariff]], most_points: int | None, proven: bool = False
    ) -> tuple[Answer, Plan, list[list[Point]]]:
        """The best plan under these tariffs, and those of its points that are new."""
        answer = self.market.answer(tariffs, self._pooled and most_points == 1, proven)
        schedule = [
            {key: clearing.activations.get(key, 0.0) for key in keys}
            for keys, clearing in zip(self._linked, answer.clearings, strict=True)
        ]
        plan = next((p for p in self._plans if self._pooled and alike(p.schedule, schedule)), None)
        if not plan:
            cost = math.fsum(cost_of(self._day[t].bids, own) for t, own in enumerate(schedule))
            plan = Plan(
                len(self._plans), cost, schedule, [{} for _ in schedule], [{} for _ in schedule]
            )
            self._plans.append(plan)
        known = [len(points) for points in plan.points]
        for t, (flows, clearing) in enumerate(zip(answer.flows, answer.clearings, strict=True)):
            self._note(plan, t, flows, clearing.cost, self.market.periods[t], clearing)
            if most_points != 1 and (flows[1:] or len(self._day[t].bids) > len(self._linked[t])):
                self._widen(plan, t, answer.prices[t], most_points or math.inf)
        return answer, plan, [list(p)[n:] for p, n in zip(plan.points, known, strict=True)]

    def clear(self, number: int, flows: Sequence[Axes]) -> list[LocalClearing]:
        """Carry out a plan, at flows that its points span."""
        return [self._clear(self._plans[number], t, own) for t, own in enumerate(flows)]

    @cached_property
    def _periods(self) -> list[TariffMarket]:
        """Each by itself, for a schedule that is held."""
        alone = (LocalPeriod(period.grid, period.bids, (), period.when) for period in self._day)
        return [TariffMarket(period, self._interfaces, None, Program()) for period in alone]

    def _note(
        self,
        plan: Plan,
        t: int,
        flows: Axes,
        cost: float,
        market: TariffMarket,
        clearing: LocalClearing | None = None,
    ) -> None:
        if any(math.dist(point[:-1], flows) <= SAME for point in plan.points[t]):
            return
        plan.points[t][*flows, cost - cost_of(self._day[t].bids, plan.schedule[t])] = clearing
        if market.ac:
            plan.dispatches[t][flows[0]] = market.ac.dispatch

    def _widen(self, plan: Plan, t: int, prices: Axes, most_points: float) -> None:
        market = self._periods[t]
        market.hold(plan.schedule[t])
        if market.ac:
            market.ac.start_at(next(reversed(plan.dispatches[t].values())))
        for tariffs in prices_around(prices, self._usual_price):
            if len(plan.points[t]) >= most_points:
                return
            market.charge(tariffs)
            if solution := market.program.solve(relaxed=True):
                self._note(plan, t, market.flows(solution), market.cost(solution), market)

    def _clear(self, plan: Plan, t: int, flows: Axes) -> LocalClearing:
        for point, clearing in plan.points[t].items():
            if clearing and math.dist(point[:-1], flows) <= SAME * (1 if flows[1:] else 200):
                return clearing
        market = self._periods[t]
        market.hold(plan.schedule[t])
        if market.ac:
            market.ac.start_between(plan.dispatches[t], flows[0])
        # The TSO's solver may overshoot the last point by its rounding.
        for miss_price in (math.inf, 1e4 * self._dearest):
            market.charge([Tariff.around(flow, miss_price) for flow in flows])
            if solution := market.program.solve(untied=True):
                return market.read(solution)
        raise RunError(f"{self._day[t].when}{self._interfaces[0].dso} cannot keep its own plan")


def prices_around(prices: Axes, dearest: float) -> Iterator[list[Tariff]]:
    # A miss's price says nothing of where the other bids lie.
    centre = [min(max(p, -2 * dearest), 2 * dearest) for p in prices]
    for axis in range(len(prices)):
        for offset in _OFFSETS[-1:] if axis else _OFFSETS:
            for moved in (-offset * dearest, offset * dearest):
                yield [Tariff(p + moved * (i == axis)) for i, p in enumerate(centre)]


def alike(one: list[dict[int, float]], other: list[dict[int, float]]) -> bool:
    pairs = zip(one, other, strict=True)
    return all(abs(mw - b[key]) <= NEGLIGIBLE_MW / 10 for a, b in pairs for key, mw in a.items())
