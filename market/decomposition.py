"""The operators' own steps in Benders decomposition and in ADMM."""

import math
from collections.abc import Mapping, Sequence

from .central import CentralClearing, CentralMarket
from .curves import Curve
from .errors import RunError
from .substations import Tangent

# The penalty's pieces double in width from the finest until they span the flow's range.
_FINEST_SLOPE = 1e-6
_MAX_RECENTRINGS = 200


class BendersMaster:
    """The TSO's market with a lower bound on each DSO's cost: Lind, appendix B."""

    def __init__(self, market: CentralMarket) -> None:
        self._market = market
        self._axes = {dso: market.couple(dso) for dso in market.flows}
        self._bounds: dict[str, int] = {}

    def add_cut(
        self, dso: str, at: CentralClearing, value: float, slopes: Sequence[float], feasible: bool
    ) -> None:
        """bound >= value + slopes × (point − at), where an infeasible point's bound is 0.

        Until its first feasible cut, a DSO costs nothing.
        """
        program, point = self._market.program, (at.flows_mw[dso], *at.splits[dso])
        # A slope at the size of rounding would only spoil the master's scaling.
        slopes = [slope if abs(slope) > 1e-11 else 0.0 for slope in slopes]
        terms = [(axis, -slope) for axis, slope in zip(self._axes[dso], slopes, strict=True)]
        if feasible and dso not in self._bounds:
            self._bounds[dso] = program.variable(cost=1.0)
        if feasible:
            terms.append((self._bounds[dso], 1.0))
        offset = math.fsum(slope * x for slope, x in zip(slopes, point, strict=True))
        program.row(terms, value - offset, math.inf)

    def clear(self) -> CentralClearing:
        return self._market.clear()


class CurveTangents:
    """A DSO's cuts from its convex curve. Under `ac`, an LP's duals could cut off the optimum."""

    def __init__(self, curve: Curve) -> None:
        self._curve = curve

    def reach(self) -> tuple[float, float]:
        return self._curve.reach

    def tangent(self, point: Sequence[float]) -> Tangent:
        return Tangent(True, self._curve.cost(point[0]), (self._curve.slope(point[0]),))


class PenalisedMarket:
    """The TSO's step of ADMM: its cost − price × flow + penalty / 2 × (flow − wish)², by DSO.

    GLOP takes no squares. So each square is drawn as straight pieces, finest at a centre, and the
    centre moves to the solution until it stays there; the slope at the centre is then exact.
    """

    def __init__(
        self, market: CentralMarket, reaches: Mapping[str, tuple[float, float]], penalty: float
    ) -> None:
        self._market = market
        self._penalty = penalty
        self._finest_mw = min(_FINEST_SLOPE / penalty, 1e-7)
        self._centres = {dso: (low + high) / 2 for dso, (low, high) in reaches.items()}
        self._rows = {}
        for dso, (low, high) in reaches.items():
            terms = [(market.flows[dso], 1.0)]
            start, end = 0.0, self._finest_mw
            while start <= high - low:
                for side in (-1.0, 1.0):
                    slope = penalty * (start + end) / 2
                    terms.append((market.program.variable(0.0, end - start, slope), side))
                start, end = end, 2 * end
            self._rows[dso] = market.program.equation(terms, 0.0)

    def clear(self, wishes_mw: Mapping[str, float], prices: Mapping[str, float]) -> CentralClearing:
        program, flows = self._market.program, self._market.flows
        for _ in range(_MAX_RECENTRINGS):
            for dso, centre in self._centres.items():
                program.set_row_bounds(self._rows[dso], centre, centre)
                program.set_cost(
                    flows[dso], self._penalty * (centre - wishes_mw[dso]) - prices[dso]
                )
            solution = self._market.solve()
            before = self._centres
            self._centres = {dso: solution.values[flow] for dso, flow in flows.items()}
            if all(abs(self._centres[dso] - before[dso]) <= 2 * self._finest_mw for dso in before):
                return self._market.read(solution)
        raise RunError("the TSO's step of ADMM does not settle; try another --penalty")


def penalised_flow(curve: Curve, price: float, penalty: float, proposed_mw: float) -> float:
    """A DSO's step of ADMM: the least of cost + price × flow + penalty / 2 × (flow − proposed)²."""
    for start, end, slope in curve.segments():
        if (flow_mw := proposed_mw - (slope + price) / penalty) <= end:
            return max(flow_mw, start)
    return curve.reach[1]
