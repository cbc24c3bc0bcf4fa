"""A lossy grid's cost curve. Each of its corners is a dispatch that a power flow has confirmed."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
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


@dataclass
class _Picking:
    """Where the power flow jumps, searches for one flow end at different dispatches."""

    cost: float = math.inf
    mw: Vector | None = None
    """The best that is known."""
    looks_around: bool = False
    has_any: bool = False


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
        self._picking: _Picking | None = None

    def reach(self) -> tuple[float, float]:
        return self._curve.reach

    def curve(self) -> Curve:
        return self._curve

    def starts(self, flow_mw: float) -> Iterator[AbstractContextManager[None]]:
        if not self._corners:
            yield nullcontext()
            return
        mw, low, high = mix_at(self._corners, flow_mw)
        self._picking = picking = _Picking() if self._attained else None
        for corner in (own for own in self._attained if abs(own - flow_mw) <= ROUNDING_MW):
            self._picking = picking = _Picking(self._attained[corner], self._corners[corner])
        if picking and picking.mw is None and not self._trials.is_frugal:
            picking.looks_around = True
            for start in (self._corners[low], self._corners[high], 0 * mw, mw):
                yield nullcontext(self._start_at(start))
            picking.looks_around = False
        best = picking and picking.mw
        yield nullcontext(self._start_at(mw if best is None else best))
        # Near an end of the reach, a free step can leave the few dispatches that have this flow,
        # and no tangent leads back to them.
        if low - NEGLIGIBLE_MW <= flow_mw <= high + NEGLIGIBLE_MW:
            size_mw = max((bid.volume_mw for bid in self._bids.values()), default=FINEST_MW)
            corners = sorted({low, high}, key=lambda corner: abs(corner - flow_mw))
            near = [self._corners[corner] for corner in corners] if best is None else [best]
            for radius, start in product(_RADII, near):
                self._start_at(start)
                yield self._whole.network.bids.held_near(start.tolist(), radius * size_mw)
        if picking and picking.has_any:
            self._picking = None
            yield nullcontext(self._start_at(mw))

    def falls_short(self, solution: Solution) -> bool:
        if not (picking := self._picking):
            return False
        network, picking.has_any = cast(LossyNetwork, self._whole.network), True
        cost = math.inf if network.is_off else network.bids.cost(solution)
        if cost < picking.cost:
            picking.cost, picking.mw = cost, self._volumes_in(solution)
        is_dearer = cost > picking.cost + _DEARER * (1 + abs(picking.cost))
        return picking.looks_around or network.is_off or is_dearer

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
            each = zip(flows_mw, corners, strict=True)
            self._attained = {mw: own.cost for mw, own in each if not own.is_foreseen}
        return Curve(tuple(zip(flows_mw, (trial.cost for trial in corners), strict=True)))

    def _searched_curve(self) -> Curve:
        """The quick tracing knows no control or second substation, so each point is a program."""
        found: dict[float, Vector] = {}

        def cheapest_at(price: float) -> Point:
            solution, bids = self._whole.relaxed_at_price(price), self._whole.network.bids
            flow_mw = self._whole.flow_in(solution)
            found[flow_mw] = self._volumes_in(solution)
            return flow_mw, bids.cost(solution)

        highest = beyond_all_prices(self._bids.values())
        first, last = cheapest_at(highest), cheapest_at(-highest)
        span = math.fsum(abs(bid.price) * bid.volume_mw for bid in self._bids.values())
        curve = coarse_curve(first, last, cheapest_at, _MOST_POINTS, _COST_SHARE * span)[0]
        curve = lower_hull(curve.points)
        self._corners.update((flow_mw, found[flow_mw]) for flow_mw, _ in curve.points)
        return curve

    def _volumes_at(self, price: float) -> Vector:
        return self._volumes_in(self._whole.relaxed_at_price(price))

    def _volumes_in(self, solution: Solution) -> Vector:
        return np.array([solution.values[v] for v in self._whole.network.bids.variables.values()])

    def _start_at(self, mw: Vector) -> None:
        network = cast(LossyNetwork, self._whole.network)
        network.start_at(network.dispatch_of(mw.tolist()))
