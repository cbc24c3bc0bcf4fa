"""A DSO's plans. A plan is a schedule of its linked assets and stepped taps over a day.

The TSO gets only a plan's cost and, for each period, some flows that are safe under it, each with
the cost of the other bids. Any mix of a period's flows is safe too.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ..arrays import Vector
from ..bids.bid import NEGLIGIBLE_MW, cost_of
from ..bids.clearing import Clearing
from ..clearing.model import OperatorModel, one_period
from ..clearing.period import PeriodModel, Ports
from ..curves.curve import usual_price
from ..curves.tariff import Question, Tariff
from ..errors import RunError
from ..formulations.network import Period
from ..ports import Axes
from .answers import Answer, answer
from .parent_day import PlanPoint

# A plan's flows are the best ones at prices this far, as a share of the dearest bid's, to either
# side of those that the plan answers.
_OFFSETS = (0.03, 0.12, 0.5, 10.0)
SAME = 1e-9


@dataclass
class Plan:
    number: int
    cost: float
    schedule: list[dict[int, float]]
    points: list[dict[PlanPoint, Clearing | None]]
    """By period, with the clearing where the day's market found it."""
    dispatches: list[dict[float, Vector]]
    """By period and flow, where the network has any."""


class Planner:
    def __init__(self, ports: Ports, day: Sequence[Period], pooled: bool, has_curves: bool) -> None:
        """If `pooled`, a schedule that comes again is the same plan, with more points.

        It `has_curves` if some of its bids are the pieces of its children's.
        """
        self._day, self._ports, self._pooled = day, ports, pooled
        self.model = OperatorModel(ports, "Layer 1", day)
        self._linked = [period.planned_keys() for period in day]
        self._dearest = max([1.0, *(abs(bid.price) for p in day for bid in p.bids.values())])
        steps = ((bid.price, bid.volume_mw) for p in day for bid in p.bids.values())
        self._usual_price = usual_price(steps) if has_curves else self._dearest
        self._plans: list[Plan] = []
        self.rounding = 0.0
        """The most by which an answer may have overstated the least cost."""

    def plan(
        self, tariffs: Question, most_points: int | None, proven: bool = False
    ) -> tuple[Answer, Plan, list[list[PlanPoint]]]:
        """The best plan under these tariffs, and those of its points that are new."""
        found = answer(self.model, tariffs, self._pooled and most_points == 1, proven)
        self.rounding = max(self.rounding, found.rounding)
        schedule = [
            {key: clearing.activations.get(key, 0.0) for key in keys}
            for keys, clearing in zip(self._linked, found.clearings, strict=True)
        ]
        plan = next((p for p in self._plans if self._pooled and alike(p.schedule, schedule)), None)
        if not plan:
            cost = math.fsum(cost_of(self._day[t].bids, own) for t, own in enumerate(schedule))
            plan = Plan(
                len(self._plans), cost, schedule, [{} for _ in schedule], [{} for _ in schedule]
            )
            self._plans.append(plan)
        known = [len(points) for points in plan.points]
        for t, at in enumerate(found.clearings):
            self._note(plan, t, at.above, at.cost, self.model.periods[t], at)
            if most_points != 1 and (at.above[1:] or len(self._day[t].bids) > len(self._linked[t])):
                self._widen(plan, t, found.prices[t], most_points or math.inf)
        return found, plan, [list(p)[n:] for p, n in zip(plan.points, known, strict=True)]

    def clear(self, number: int, flows: Sequence[Axes]) -> list[Clearing]:
        """Carry out a plan, at flows that its points span."""
        return [self._clear(self._plans[number], t, own) for t, own in enumerate(flows)]

    @cached_property
    def _periods(self) -> list[PeriodModel]:
        """Each by itself, for a schedule that is held."""
        return [one_period(self._ports, "Layer 1", replace(p, links=())) for p in self._day]

    def _note(
        self,
        plan: Plan,
        t: int,
        flows: Axes,
        cost: float,
        model: PeriodModel,
        clearing: Clearing | None = None,
    ) -> None:
        if any(math.dist(point[:-1], flows) <= SAME for point in plan.points[t]):
            return
        plan.points[t][*flows, cost - cost_of(self._day[t].bids, plan.schedule[t])] = clearing
        if (dispatch := model.network.dispatch) is not None:
            plan.dispatches[t][flows[0]] = dispatch

    def _held(self, plan: Plan, t: int, near_mw: float) -> PeriodModel:
        network = self._periods[t].network
        network.bids.hold(plan.schedule[t])
        network.start_near(plan.dispatches[t], near_mw)
        return self._periods[t]

    def _widen(self, plan: Plan, t: int, prices: Axes, most_points: float) -> None:
        model = self._held(plan, t, next(reversed(plan.dispatches[t]), 0.0))
        for tariffs in prices_around(prices, self._usual_price):
            if len(plan.points[t]) >= most_points:
                return
            model.above.charge(tariffs)
            if found := model.program.solve(relaxed=True):
                self._note(
                    plan, t, model.above.values(found), model.network.bids.cost(found), model
                )

    def _clear(self, plan: Plan, t: int, flows: Axes) -> Clearing:
        # Only a fresh solve moves a linear grid's controls least.
        kept = (
            not self._day[t].grid.physics.linear or not self.model.periods[t].network.bids.controls
        )
        for point, clearing in plan.points[t].items() if kept else ():
            if clearing and math.dist(point[:-1], flows) <= SAME * (1 if flows[1:] else 200):
                return clearing
        model = self._held(plan, t, flows[0])
        # The TSO's solver may overshoot the last point by its rounding.
        for miss_price in (math.inf, 1e4 * self._dearest):
            model.above.charge([Tariff.around(flow, miss_price) for flow in flows])
            if solution := model.program.solve(untied=True):
                return model.read(solution)
        raise RunError(f"{self._day[t].when}{self._ports.operator} cannot keep its own plan")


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
