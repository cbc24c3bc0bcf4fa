"""A DSO's least cost at one point of its port, with the slopes there: Benders' subproblem."""

from dataclasses import dataclass

from ..clearing.period import PeriodModel
from ..curves.curve import Curve
from ..curves.tariff import Tariff
from ..ports import Axes
from ..solvers.backends import Solution
from .parent_day import PlanPoint

# A proposal this close to the feasible set is feasible; the rest is the parent's rounding.
_NEAR, _NEAR_CURVE_MW = 1e-8, 1e-6


@dataclass(frozen=True)
class Tangent:
    feasible: bool
    value: float
    """If the point is not feasible, its distance to one that is."""
    slopes: Axes
    reached: tuple[PlanPoint, ...] = ()
    """Over a day: axes that the DSO would keep, the nearest first, each followed by a cost."""
    joined: bool = False
    """Whether it makes one cut with the period before."""


def tangent_of(source: Curve | PeriodModel, point: Axes) -> Tangent:
    """On a grid with losses it takes a convex curve, as an LP's duals could cut off the optimum."""
    if isinstance(source, Curve):
        low_mw, high_mw = source.reach
        if (miss_mw := max(low_mw - point[0], point[0] - high_mw)) > _NEAR_CURVE_MW:
            return Tangent(False, miss_mw, (1.0 if point[0] > high_mw else -1.0,))
        return Tangent(True, source.cost(point[0]), (source.slope(point[0]),))
    with source.network.bids.free_of_charge():
        source.above.charge([Tariff.around(value, 1.0) for value in point])
        solution = source.solve()
    if feasible := solution.objective <= _NEAR:
        solution = solve_at(source, point)
    slopes = tuple(0.0 - price for price in source.above.prices(solution))
    return Tangent(feasible, solution.objective, slopes)


def solve_at(model: PeriodModel, point: Axes, untied: bool = False) -> Solution:
    for slack in (0.0, 2 * _NEAR):
        model.above.charge([Tariff.fixed(value, slack) for value in point])
        if solution := model.program.solve(untied=untied):
            return solution
    model.fail()
