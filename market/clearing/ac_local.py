"""A DSO's market over an `ac` grid, whose cost curve has bends between its corners."""

from functools import cached_property

import numpy as np

from ..curves.ac.tracing import trace
from ..curves.ac.trials import Trials
from ..curves.curve import Curve, coarse_curve
from ..grids.limits import interface_limit
from ..grids.powerflow import Vector
from ..networks.ac import AcNetwork
from ..solvers.backends import Solution
from .local import TIE_BREAK, LocalClearing, LocalMarket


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
    def _trials(self) -> Trials:
        return Trials(self._ac.flow, interface_limit(self._interface), self.bids.values())

    @cached_property
    def _dispatches(self) -> dict[float, Vector]:
        """Those found so far, by their interface flow."""
        return {}

    @cached_property
    def _curve(self) -> Curve:
        at, corners = self._interface, trace(self._trials, self._volumes_at)
        flows_mw = [min(max(trial.flow_mw, at.min_mw), at.max_mw) for trial in corners]
        mva = self._trials.injections_mva(np.array([trial.mw for trial in corners]))
        self._dispatches.update(zip(flows_mw, self._ac.dispatch_of(mva.T).T, strict=True))
        return Curve(tuple(zip(flows_mw, (trial.cost for trial in corners), strict=True)))

    def _volumes_at(self, price: float) -> Vector:
        self._pose(price)
        values = self._solve(relaxed=True).values
        return np.array([values[variable] for variable in self._network.bids.variables.values()])

    def _solve_at(self, flow_mw: float, **how: bool) -> Solution | None:
        self._ac.start_between(self._dispatches, flow_mw)
        return super()._solve_at(flow_mw, **how)
