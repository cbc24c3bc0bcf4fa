"""A DSO's market over an `ac` grid, whose cost curve has bends between its corners."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import product

import numpy as np

from ..arrays import Vector
from ..bids.bid import NEGLIGIBLE_MW
from ..bids.groups import plain
from ..curves.ac.tracing import trace
from ..curves.ac.trials import Trials
from ..curves.curve import Curve, coarse_curve
from ..grids.limits import interface_limit
from ..networks.ac import AcNetwork, mix_at
from ..solvers.backends import Solution
from .local import TIE_BREAK, LocalClearing, LocalMarket

# How far each bid may leave a corner of the curve, as shares of the largest bid.
_RADII = (1e-1, 1e-3, 1e-5, 1e-7)
_BEYOND_ALL_PRICES, _GROUPED_POINTS = 1e3, 60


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

    def grouped_curve(self) -> Curve:
        """The quick tracing knows of no group, so each point takes a program."""
        highest = _BEYOND_ALL_PRICES * self._trials.dearest
        first, last = self._cheapest_at(highest), self._cheapest_at(-highest)
        return coarse_curve(first, last, self._cheapest_at, _GROUPED_POINTS)[0]

    def relaxed_curve(self) -> Curve:
        return self.with_bids({key: plain(bid) for key, bid in self.bids.items()}, {}).curve()

    @cached_property
    def _ac(self) -> AcNetwork:
        assert isinstance(self._network, AcNetwork)
        return self._network

    @cached_property
    def _trials(self) -> Trials:
        """In a cascade, every level above waits for the curve."""
        at = self._interface
        return Trials(self._ac.flow, interface_limit(at), self.bids.values(), bool(at.parent))

    @cached_property
    def _corners(self) -> dict[float, Vector]:
        """The MW of each bid, by rising interface flow. Empty until the curve is traced."""
        return {}

    @cached_property
    def _curve(self) -> Curve:
        at, corners = self._interface, trace(self._trials, self._volumes_at)
        flows_mw = [min(max(trial.flow_mw, at.min_mw), at.max_mw) for trial in corners]
        self._corners.update(zip(flows_mw, (trial.mw for trial in corners), strict=True))
        return Curve(tuple(zip(flows_mw, (trial.cost for trial in corners), strict=True)))

    def _volumes_at(self, price: float) -> Vector:
        self._pose(price)
        values = self._solve(relaxed=True).values
        return np.array([values[variable] for variable in self._network.bids.variables.values()])

    def _solve_at(self, flow_mw: float, **how: bool) -> Solution | None:
        if not self._corners:
            return super()._solve_at(flow_mw, **how)
        mw, low, high = mix_at(self._corners, flow_mw)
        self._start_at(mw)
        solution = super()._solve_at(flow_mw, **how)
        if solution or not low - NEGLIGIBLE_MW <= flow_mw <= high + NEGLIGIBLE_MW:
            return solution
        # Near an end of the reach, a free step can leave the few dispatches that have this flow,
        # and no tangent leads back to them.
        corners = sorted({low, high}, key=lambda corner: abs(corner - flow_mw))
        for radius, corner in product(_RADII, corners):
            with self._held_near(self._corners[corner], radius * self._trials.size_mw):
                if solution := super()._solve_at(flow_mw, **how):
                    break
        return solution

    def _start_at(self, mw: Vector) -> None:
        self._ac.start_at(self._ac.dispatch_of(self._trials.injections_mva(mw)))

    @contextmanager
    def _held_near(self, mw: Vector, radius_mw: float) -> Iterator[None]:
        variables, most_mw = self._network.bids.variables.values(), self._trials.volumes_mw.tolist()
        self._start_at(mw)
        for variable, own, most in zip(variables, mw.tolist(), most_mw, strict=True):
            self._program.set_bounds(variable, max(own - radius_mw, 0), min(own + radius_mw, most))
        try:
            yield
        finally:
            for variable, most in zip(variables, most_mw, strict=True):
                self._program.set_bounds(variable, 0.0, most)
