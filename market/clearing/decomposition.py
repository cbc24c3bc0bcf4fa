"""The operators' own steps in Benders decomposition and in ADMM."""

import math
from collections.abc import Mapping, Sequence

from ..curves.curve import Curve
from ..errors import RunError
from .central import CentralClearing, CentralMarket
from .substations import Tangent

Reaches = Mapping[str, tuple[float, float]]

_ROUNDING = 1e-12
# The penalty's pieces double in width from the finest until they span the flow's range. The
# finest has this slope, in €/MWh, as far as its width stays near the solver's resolution.
_FINEST_SLOPE = 1e-6
_MAX_RECENTRINGS = 200
# An adapting penalty starts at this price gap over the reach, in €/MWh.
_TYPICAL_GAP = 100.0
_LOPSIDED = 5.0
_MOST_TURNS = 12


class BendersMaster:
    """The TSO's market with a lower bound on each DSO's cost: Lind, appendix B."""

    def __init__(self, market: CentralMarket, reaches: Reaches) -> None:
        self._market = market
        for dso, reach in reaches.items():
            market.add_reach(dso, *reach)
        self._widths_mw = {dso: high - low for dso, (low, high) in reaches.items()}
        self._stakes: dict[str, float] = {}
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
        if feasible:
            price = max(abs(slopes[0]), abs(at.interface_prices[dso]))
            self._stakes[dso] = price * self._widths_mw[dso]
        if feasible and dso not in self._bounds:
            self._bounds[dso] = program.variable(cost=1.0)
        if feasible:
            terms.append((self._bounds[dso], 1.0))
        offset = math.fsum(slope * x for slope, x in zip(slopes, point, strict=True))
        program.row(terms, value - offset, math.inf)

    def clear(self) -> CentralClearing:
        return self._market.clear()

    def tolerance(self, gap: float, cost: float) -> float:
        """How near the bounds must be, so that the smallest DSO's bids count too.

        A DSO's stake is its reach at the latest price.
        """
        least = min((abs(cost), *(stake for stake in self._stakes.values() if stake)))
        return max(gap * least, _ROUNDING * abs(cost), 1e-9)


class CurveTangents:
    """A DSO's cuts from its convex curve. Under `ac`, an LP's duals could cut off the optimum."""

    def __init__(self, curve: Curve) -> None:
        self._curve = curve

    def reach(self) -> tuple[float, float]:
        return self._curve.reach

    def tangent(self, point: Sequence[float]) -> Tangent:
        return Tangent(True, self._curve.cost(point[0]), (self._curve.slope(point[0]),))


class AdaptingPenalty:
    """Residual balancing, on two residuals that are both in MW and so share any scale.

    A disagreement that outlasts the DSO's moves calls for faster prices, and the reverse for faster
    flows. ADMM converges only if the penalty comes to rest, so it may turn only so often.
    """

    def __init__(self, width_mw: float) -> None:
        self.value = self._first = _TYPICAL_GAP / max(width_mw, 1e-6)
        self._way, self._turns = 0, 0

    def adapt(self, gap_mw: float, move_mw: float) -> float:
        way = (gap_mw > _LOPSIDED * move_mw) - (move_mw > _LOPSIDED * gap_mw)
        if way and self._turns < _MOST_TURNS:
            self._turns, self._way = self._turns + (way == -self._way), way
            self.value = min(max(self.value * 2.0**way, 1e-6 * self._first), 1e6 * self._first)
        return self.value


class PenalisedMarket:
    """The TSO's step of ADMM: its cost − price × flow + penalty / 2 × (flow − wish)², by DSO.

    GLOP takes no squares. So each square is drawn as straight pieces, finest at a centre, and the
    centre moves to the solution until it stays there; the slope at the centre is then exact.
    """

    def __init__(
        self, market: CentralMarket, reaches: Reaches, penalties: Mapping[str, float]
    ) -> None:
        self._market = market
        self._penalties = dict(penalties)
        self._centres = {dso: (low + high) / 2 for dso, (low, high) in reaches.items()}
        self._finest_mw = {
            dso: min(max(_FINEST_SLOPE / rho, 2e-8), 1e-7) for dso, rho in penalties.items()
        }
        self._rows, self._pieces = {}, {}
        for dso, (low, high) in reaches.items():
            market.add_reach(dso, low, high)
            terms, self._pieces[dso] = [(market.flows[dso], 1.0)], []
            start, end = 0.0, self._finest_mw[dso]
            while start <= high - low:
                for side in (-1.0, 1.0):
                    middle_mw = (start + end) / 2
                    piece = market.program.variable(0.0, end - start, penalties[dso] * middle_mw)
                    terms.append((piece, side))
                    self._pieces[dso].append((piece, middle_mw))
                start, end = end, 2 * end
            self._rows[dso] = market.program.equation(terms, 0.0)

    def clear(
        self,
        wishes_mw: Mapping[str, float],
        prices: Mapping[str, float],
        penalties: Mapping[str, float],
    ) -> CentralClearing:
        program, flows = self._market.program, self._market.flows
        for dso in (dso for dso, penalty in penalties.items() if penalty != self._penalties[dso]):
            self._penalties[dso] = penalties[dso]
            for piece, middle_mw in self._pieces[dso]:
                program.set_cost(piece, penalties[dso] * middle_mw)
        for _ in range(_MAX_RECENTRINGS):
            for dso, centre in self._centres.items():
                program.set_row_bounds(self._rows[dso], centre, centre)
                slope = self._penalties[dso] * (centre - wishes_mw[dso]) - prices[dso]
                program.set_cost(flows[dso], slope)
            solution = self._market.solve()
            before = self._centres
            self._centres = {dso: solution.values[flow] for dso, flow in flows.items()}
            # The solver cannot tell apart moves whose slopes differ by under 1e-7 €/MWh.
            if all(
                abs(mw - before[dso]) <= max(2 * self._finest_mw[dso], 1e-7 / penalties[dso])
                for dso, mw in self._centres.items()
            ):
                return self._market.read(solution)
        raise RunError("the TSO's step of ADMM does not settle; try another --penalty")


def penalised_flow(curve: Curve, price: float, penalty: float, proposed_mw: float) -> float:
    """A DSO's step of ADMM: the least of cost + price × flow + penalty / 2 × (flow − proposed)²."""
    for start, end, slope in curve.segments():
        if (flow_mw := proposed_mw - (slope + price) / penalty) <= end:
            return max(flow_mw, start)
    return curve.reach[1]
