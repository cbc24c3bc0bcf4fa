"""The plans of a DSO that has children: a schedule of its own linked assets, and their plans.

To its parent they look like any DSO's: a cost, and for each period some safe flows.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

from ..bids.bid import NEGLIGIBLE_MW, cost_of
from ..bids.clearing import Clearing
from ..clearing.period import PeriodModel
from ..curves.curve import usual_price
from ..curves.tariff import Tariff
from ..errors import RunError
from ..ports import Axes
from ..solvers.backends import Solution
from .parent_day import ParentDay, solve_loosely
from .plans import SAME, Plan, prices_around


def add_points(day: ParentDay, plan: Plan, prices: Sequence[Axes], most_points: int | None) -> None:
    """In each period the best under the day's tariffs, and then those around its prices."""
    dearest = usual_price([*day.steps, *_steps_below(plan)])
    for t, own in enumerate(prices):
        model, solution = _solved(day, plan, t, [day.tariffs[t]], untied=most_points == 1)
        _note(plan, t, model, solution)
        for tariffs in prices_around(own, dearest):
            if len(plan.points[t]) >= (most_points or math.inf):
                break
            model.above.charge(tariffs)
            if solution := model.program.solve():
                _note(plan, t, model, solution)


def clear_plan(day: ParentDay, plan: Plan, flows: Sequence[Axes]) -> list[Clearing]:
    """Carry it out, at flows that its points span."""
    clearings = []
    # The parent's solver may overshoot the last point by its rounding.
    miss_prices = math.inf, 10 * day.miss_price
    for t, own in enumerate(flows):
        attempts = [[Tariff.around(flow, price) for flow in own] for price in miss_prices]
        model, solution = _solved(day, plan, t, attempts, untied=True)
        clearings += day.read([model], solution)
    return clearings


def _solved(
    day: ParentDay, plan: Plan, t: int, attempts: Sequence[Sequence[Tariff]], untied: bool
) -> tuple[PeriodModel, Solution]:
    """Under the first of these tariffs that allows a solution."""
    for tariffs in attempts:
        model, rows = day.alone(t, plan.schedule[t]), []
        for dso in day.dsos:
            own = [(share, below.points[t]) for name, below, share in plan.shares if name == dso]
            total = math.fsum(share for share, _ in own)
            rows += model.below[dso].add_points([(share / total, points) for share, points in own])
        model.above.charge(tariffs)
        if solution := solve_loosely(model.program, rows, untied):
            return model, solution
    raise RunError(f"{day.periods[t].when}{day.name} cannot keep its own plan")


def _note(plan: Plan, t: int, model: PeriodModel, solution: Solution) -> None:
    flows = model.above.values(solution)
    cost = solution.objective - model.above.charged(solution) + model.base_cost
    cost -= cost_of(model.period.bids, plan.schedule[t])
    for *known, known_cost in plan.points[t]:
        # A child's plan gains points, and may reach the same flows for less.
        if math.dist(known, flows) <= SAME and known_cost <= cost + 1e-7:
            return
    plan.points[t].append((*flows, cost))


def _steps_below(plan: Plan) -> Iterator[tuple[float, float]]:
    """The price and the MW from each flow of a child's plan to the next."""
    for points in (own for _, below, _ in plan.shares for own in below.points):
        for a, b in pairwise(sorted(points)):
            if (mw := b[0] - a[0]) > NEGLIGIBLE_MW:
                yield (b[-1] - a[-1]) / mw, mw
