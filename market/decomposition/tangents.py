"""A DSO's least cost at one point of its port, with the slopes there: Benders' subproblem."""

from dataclasses import dataclass

from ..bids.clearing import Clearing
from ..clearing.local import traced_reach
from ..clearing.model import one_period
from ..clearing.period import Ports
from ..curves.curve import Curve
from ..curves.tariff import Tariff
from ..formulations.network import Period
from ..ports import Axes
from ..solvers.backends import Solution
from .parent_day import Points

# A proposal this close to the feasible set is feasible; the rest is the parent's rounding.
_NEAR, _NEAR_CURVE_MW = 1e-8, 1e-6


@dataclass(frozen=True)
class Tangent:
    feasible: bool
    value: float
    """If the point is not feasible, its distance to one that is."""
    slopes: Axes
    reached: Points = ()
    """Over a day: axes that the DSO would keep, the nearest first, each followed by a cost."""
    joined: bool = False
    """Whether it makes one cut with the period before."""


class ModelTangents:
    def __init__(self, ports: Ports, period: Period) -> None:
        self._model = one_period(ports, "Layer 1", period)

    def reach(self) -> tuple[float, float]:
        return traced_reach(self._model)

    def tangent(self, point: Axes) -> Tangent:
        model = self._model
        with model.network.bids.free_of_charge():
            model.above.charge([Tariff.around(value, 1.0) for value in point])
            solution = model.solve()
        if feasible := solution.objective <= _NEAR:
            solution = self._solve_at(point)
        slopes = tuple(0.0 - price for price in model.above.prices(solution))
        return Tangent(feasible, solution.objective, slopes)

    def clear_at(self, point: Axes) -> Clearing:
        return self._model.read(self._solve_at(point, untied=True))

    def _solve_at(self, point: Axes, untied: bool = False) -> Solution:
        for slack in (0.0, 2 * _NEAR):
            self._model.above.charge([Tariff.fixed(value, slack) for value in point])
            if solution := self._model.program.solve(untied=untied):
                return solution
        self._model.fail()


class CurveTangents:
    """From a convex curve. On a grid with losses, an LP's duals could cut off the optimum."""

    def __init__(self, curve: Curve) -> None:
        self._curve = curve

    def reach(self) -> tuple[float, float]:
        return self._curve.reach

    def tangent(self, point: Axes) -> Tangent:
        low_mw, high_mw = self._curve.reach
        if (miss_mw := max(low_mw - point[0], point[0] - high_mw)) > _NEAR_CURVE_MW:
            return Tangent(False, miss_mw, (1.0 if point[0] > high_mw else -1.0,))
        return Tangent(True, self._curve.cost(point[0]), (self._curve.slope(point[0]),))
