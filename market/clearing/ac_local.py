"""A DSO's market over an `ac` grid, whose cost curve has bends between its corners."""

from functools import cached_property
from itertools import pairwise

from ..bids.bid import NEGLIGIBLE_MW
from ..curves.curve import Curve, Point, coarse_curve, lower_hull
from ..grids.powerflow import Vector
from ..networks.ac import AcNetwork
from ..solvers.backends import Solution
from .local import TIE_BREAK, LocalClearing, LocalMarket

# The curve's ends are the best flows at this multiple of the dearest bid's price.
_BEYOND_ALL_PRICES = 1e4
# A point is left out if the curve passes within this share of its cost, or within what this share
# of the reach costs at the slope there.
_COST_SHARE = 1e-4
_REACH_SHARE = 2e-6
# Near its ends a curve gains a little flow by making losses, at many times any bid's price.
_STEEP, _STEEP_COST_SHARE = 10.0, 2e-3


class AcLocalMarket(LocalMarket):
    """Each point of its curve is a dispatch that a power flow has confirmed."""

    def _flow_slacks_mw(self) -> tuple[float, ...]:
        return 0.0, 2 * self._ac.precision_mw

    def clear_at_price(self, price: float, prefer_mw: float) -> LocalClearing:
        self._pose(price, prefer_mw, pull=TIE_BREAK)
        solution = self._solve(untied=True)
        return self._clearing(solution, duals_of=solution)

    def clear_at_flow(self, flow_mw: float, price: float | None = None) -> LocalClearing:
        """Nodal prices belong to their own operating point, so `price` cannot choose them."""
        return super().clear_at_flow(flow_mw)

    def reach(self) -> tuple[float, float]:
        return self._curve.reach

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
        """As in `trace_curve`, chords are split. But each solve finds only a local optimum, which
        may lie beyond the chord's ends, so every point joins one hull."""
        dearest = max((1.0, *(abs(bid.price) for bid in self.bids.values())))
        hull = _hull(*(self._cheapest_at(way * _BEYOND_ALL_PRICES * dearest) for way in (-1, 1)))
        width_mw, tried = hull[-1][0] - hull[0][0], set()
        self._ac.rough = True
        try:
            while chord := next((ends for ends in pairwise(hull) if ends not in tried), None):
                tried.add(chord)
                (start_mw, start_cost), (end_mw, end_cost) = chord
                slope = (end_cost - start_cost) / (end_mw - start_mw)
                flow_mw, cost = point = self._cheapest_at(-slope)
                share = _STEEP_COST_SHARE if abs(slope) > _STEEP * dearest else _COST_SHARE
                negligible = max(share * abs(cost), _REACH_SHARE * width_mw * abs(slope), 1e-9)
                if start_cost + slope * (flow_mw - start_mw) - cost > negligible:
                    hull = _hull(*hull, point)
        finally:
            self._ac.rough = False
        return Curve(hull)

    def _cheapest_at(self, price: float) -> Point:
        flow_mw, cost = super()._cheapest_at(price)
        flow_mw = self._ac.drawn_mw if self._ac.rough else flow_mw
        self._dispatches[flow_mw] = self._ac.dispatch
        return flow_mw, cost

    def _solve_at(self, flow_mw: float, **how: bool) -> Solution | None:
        self._ac.start_between(self._dispatches, flow_mw)
        return super()._solve_at(flow_mw, **how)


def _hull(*points: Point) -> tuple[Point, ...]:
    """Of points with one flow, the cheapest counts."""
    distinct: list[Point] = []
    for point in sorted(points):
        if not distinct or point[0] - distinct[-1][0] > 2 * NEGLIGIBLE_MW:
            distinct.append(point)
        elif point[1] < distinct[-1][1]:
            distinct[-1] = point
    return lower_hull(distinct).points
