"""A DSO's market over an `ac` grid, whose cost curve has bends between its corners."""

from bisect import bisect_right
from functools import cached_property

from ..curves import Curve, Point, coarse_curve, lower_hull, trace_curve
from ..local import TIE_BREAK, LocalClearing, LocalMarket
from ..powerflow import Vector
from ..solvers import Solution
from .limits import FINEST_MW
from .network import AcNetwork

# The curve's ends are the best flows at this multiple of the dearest bid's price.
_BEYOND_ALL_PRICES = 1e4
# A point is left out if the curve passes within this share of its cost, or within what this share
# of the reach costs at the slope there.
_COST_SHARE = 1e-4
_REACH_SHARE = 2e-6


class AcLocalMarket(LocalMarket):
    """Each point of its curve is a dispatch that a power flow has confirmed."""

    flow_slacks_mw = (0.0, 2 * FINEST_MW)

    def clear_at_price(self, price: float, prefer_mw: float) -> LocalClearing:
        self._pose(price, prefer_mw, pull=TIE_BREAK)
        solution = self._solve()
        return self._clearing(solution, duals_of=solution)

    def clear_at_flow(self, flow_mw: float, price: float | None = None) -> LocalClearing:
        """Nodal prices belong to their own operating point, so `price` cannot choose them."""
        return super().clear_at_flow(flow_mw)

    def reach(self) -> tuple[float, float]:
        first, last = self._ends()
        return first[0], max(first[0], last[0])

    def curve(self) -> Curve:
        return self._curve

    def coarse_curve(self, most_points: int) -> tuple[Curve, float]:
        points = self._curve.points
        return coarse_curve(points[0], points[-1], self._curve.cheapest_at, most_points)

    @cached_property
    def _ac(self) -> AcNetwork:
        assert isinstance(self._network, AcNetwork)
        return self._network

    @cached_property
    def _dispatches(self) -> dict[float, Vector]:
        """Those found so far, by their interface flow."""
        return {}

    @cached_property
    def _curve(self) -> Curve:
        first, last = self._ends()
        width_mw, self._ac.rough = last[0] - first[0], True

        def negligible(cost: float, slope: float) -> float:
            return max(_COST_SHARE * abs(cost), _REACH_SHARE * width_mw * abs(slope), 1e-9)

        try:
            return lower_hull(trace_curve(first, last, self._cheapest_at, negligible).points)
        finally:
            self._ac.rough = False

    def _ends(self) -> tuple[Point, Point]:
        return self._both_ends

    @cached_property
    def _both_ends(self) -> tuple[Point, Point]:
        price = _BEYOND_ALL_PRICES * max((1.0, *(abs(bid.price) for bid in self.bids.values())))
        last, first = self._cheapest_at(-price), self._cheapest_at(price)
        return first, last

    def _cheapest_at(self, price: float) -> Point:
        flow_mw, cost = super()._cheapest_at(price)
        flow_mw = self._ac.drawn_mw if self._ac.rough else flow_mw
        self._dispatches[flow_mw] = self._ac.dispatch
        return flow_mw, cost

    def _solve_at(self, flow_mw: float, *, relaxed: bool = False) -> Solution | None:
        """From a mix of the two dispatches that the curve has to either side."""
        if flows := sorted(self._dispatches):
            after = bisect_right(flows, flow_mw)
            low, high = flows[max(after - 1, 0)], flows[min(after, len(flows) - 1)]
            share = (flow_mw - low) / (high - low) if high > low else 0.0
            self._ac.start_at((1 - share) * self._dispatches[low] + share * self._dispatches[high])
        return super()._solve_at(flow_mw, relaxed=relaxed)
