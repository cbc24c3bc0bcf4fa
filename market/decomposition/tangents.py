"""A DSO's least cost at one point of its port, with the slopes there: Benders' subproblem."""

from ..clearing.period import PeriodModel
from ..curves.curve import Curve
from ..curves.tariff import Tariff
from ..ports import Axes
from ..record import Record
from ..solvers.backends import Solution
from .parent_day import PlanPoint

# A proposal this close to the feasible set is feasible; the rest is the parent's rounding.
_NEAR, _NEAR_CURVE_MW = 1e-8, 1e-6


class Tangent(Record, frozen=True):
    cost: float
    slope: float
    split_slopes: tuple[float, ...] = ()
    feasible: bool = True
    """If not, `cost` is the distance to a proposal that is."""
    reached: tuple[PlanPoint, ...] = ()
    """Over a day: the nearest flows that it would keep, each with a cost."""
    joined: bool = False
    """Whether energy links join it to the period before, whose costs then include its own."""

    @property
    def slopes(self) -> Axes:
        return self.slope, *self.split_slopes


def tangent_of(source: Curve | PeriodModel, point: Axes) -> Tangent:
    """On a grid with losses it takes a convex curve, as an LP's duals could cut off the optimum."""
    if isinstance(source, Curve):
        if (miss_mw := source.miss_mw(point[0])) > _NEAR_CURVE_MW:
            return Tangent(miss_mw, 1.0 if point[0] > source.reach[1] else -1.0, feasible=False)
        return Tangent(source.cost(point[0]), source.slope(point[0]))
    with source.network.bids.free_of_charge():
        source.above.charge([Tariff.around(value, 1.0) for value in point])
        solution = source.solve()
    if feasible := solution.objective <= _NEAR:
        solution = solve_at(source, point)
    slopes = tuple(0.0 - price for price in source.above.prices(solution))
    return Tangent(solution.objective, slopes[0], slopes[1:], feasible)


def solve_at(model: PeriodModel, point: Axes, untied: bool = False) -> Solution:
    for slack in (0.0, 2 * _NEAR):
        model.above.charge([Tariff.fixed(value, slack) for value in point])
        if solution := model.program.solve(untied=untied):
            return solution
    model.fail()
