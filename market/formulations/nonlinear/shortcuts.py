"""A lossy grid's cost curve. Each of its corners is a dispatch that a power flow has confirmed."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from itertools import product
from typing import cast

import numpy as np

from ...arrays import Vector
from ...bids.bid import NEGLIGIBLE_MW, Bid
from ...curves.curve import Curve, Point, coarse_curve, lower_hull
from ...grids.grid import Grid
from ...grids.limits import interface_limit
from ...ports import ROUNDING_MW
from ...solvers.backends import Solution
from ...system import Interface
from ..formulation import Shortcuts, WholeProgram, beyond_all_prices
from .flow import FINEST_MW, PhasorFlow
from .network import LossyNetwork, mix_at
from .tracing import trace
from .trials import Trials

# How far each bid may leave a corner of the curve, as shares of the largest bid.
_RADII = (1e-1, 1e-3, 1e-5, 1e-7)
# A searched curve comes within this share of all its bids' cost.
_COST_SHARE, _MOST_POINTS = 2e-5, 80
_DEARER = 1e-4


class TracedShortcuts(Shortcuts):
    def __init__(
        self,
        flow_of: Callable[..., PhasorFlow],
        grid: Grid,
        interface: Interface,
        bids: Mapping[int, Bid],
        whole: WholeProgram,
    ) -> None:
        self._flow_of = flow_of
        self._grid, self._interface, self._bids, self._whole = grid, interface, bids, whole
        self._corners: dict[float, Vector] = {}
        """The MW of each bid, by rising interface flow. Empty until the curve is traced."""
        self._attained: dict[float, float] = {}
        """Where the power flow has jumps, the costs of the corners that it has confirmed."""
        self._is_choosy = self._has_passed_over = False

    def reach(self) -> tuple[float, float]:
        return self._curve.reach

    def curve(self) -> Curve:
        return self._curve

    def starts(self, flow_mw: float) -> Iterator[AbstractContextManager[None]]:
        if not self._corners:
            yield nullcontext()
            return
        mw, low, high = mix_at(self._corners, flow_mw)
        self._is_choosy, self._has_passed_over = bool(self._attained), False
        yield nullcontext(self._start_at(mixed := mw))
        # Near an end of the reach, a free step can leave the few dispatches that have this flow,
        # and no tangent leads back to them.
        if low - NEGLIGIBLE_MW <= flow_mw <= high + NEGLIGIBLE_MW:
            size_mw = max((bid.volume_mw for bid in self._bids.values()), default=FINEST_MW)
            corners = sorted({low, high}, key=lambda corner: abs(corner - flow_mw))
            for radius, corner in product(_RADII, corners):
                self._start_at(mw := self._corners[corner])
                yield self._whole.network.bids.held_near(mw.tolist(), radius * size_mw)
        if self._has_passed_over:
            self._is_choosy = False
            yield nullcontext(self._start_at(mixed))

    def falls_short(self, flow_mw: float, solution: Solution) -> bool:
        """Beyond a jump, a search may miss the flow, or end dearer than the corner it began at."""
        if not self._is_choosy:
            return False
        network = cast(LossyNetwork, self._whole.network)
        known = (cost for mw, cost in self._attained.items() if abs(mw - flow_mw) <= ROUNDING_MW)
        most = min(known, default=math.inf)
        is_short = network.is_off or network.bids.cost(solution) > most + _DEARER * (1 + abs(most))
        self._has_passed_over |= is_short
        return is_short

    @cached_property
    def _trials(self) -> Trials:
        """In a cascade, every level above waits for the curve."""
        at = self._interface
        flow = self._flow_of(self._grid, root=at.dso_bus)
        return Trials(flow, interface_limit(at), self._bids.values(), bool(at.parent))

    @cached_property
    def _curve(self) -> Curve:
        if self._grid.feeds or any(bid.unit != "mw" for bid in self._bids.values()):
            return self._searched_curve()
        at, corners = self._interface, trace(self._trials, self._volumes_at)
        flows_mw = [min(max(trial.flow_mw, at.min_mw), at.max_mw) for trial in corners]
        self._corners.update(zip(flows_mw, (trial.mw for trial in corners), strict=True))
        if self._trials.has_jumps:
            self._attained = {own.flow_mw: own.cost for own in corners if not own.is_foreseen}
        return Curve(tuple(zip(flows_mw, (trial.cost for trial in corners), strict=True)))

    def _searched_curve(self) -> Curve:
        """The quick tracing knows no control or second substation, so each point is a program."""
        found: dict[float, Vector] = {}

        def cheapest_at(price: float) -> Point:
            solution, bids = self._whole.relaxed_at_price(price), self._whole.network.bids
            flow_mw = self._whole.flow_in(solution)
            found[flow_mw] = np.array([solution.values[v] for v in bids.variables.values()])
            return flow_mw, bids.cost(solution)

        highest = beyond_all_prices(self._bids.values())
        first, last = cheapest_at(highest), cheapest_at(-highest)
        span = math.fsum(abs(bid.price) * bid.volume_mw for bid in self._bids.values())
        curve = coarse_curve(first, last, cheapest_at, _MOST_POINTS, _COST_SHARE * span)[0]
        curve = lower_hull(curve.points)
        self._corners.update((flow_mw, found[flow_mw]) for flow_mw, _ in curve.points)
        return curve

    def _volumes_at(self, price: float) -> Vector:
        values = self._whole.relaxed_at_price(price).values
        return np.array([values[v] for v in self._whole.network.bids.variables.values()])

    def _start_at(self, mw: Vector) -> None:
        network = cast(LossyNetwork, self._whole.network)
        network.start_at(network.dispatch_of(mw.tolist()))
