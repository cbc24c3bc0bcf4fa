"""A linear grid's curve with no LP, and its clearing with a small one."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property

from ...bids.bid import Bid
from ...bids.clearing import Clearing
from ...bids.groups import are_divisible, in_group
from ...curves.curve import Curve
from ...grids.grid import Grid
from ...solvers.basis import LostError
from ...system import Interface
from ..formulation import Shortcuts, WholeProgram
from ..network import MANY_BUSES
from .bid_rows import BidRows
from .powerflow import PowerFlow
from .radial import radial_curve
from .small_program import SmallProgram
from .walk import walked_curve

# With no more buses and bids than this, the whole program is as quick as any shortcut.
_TINY = 20


class LinearShortcuts(Shortcuts):
    def __init__(
        self, grid: Grid, interface: Interface, bids: Mapping[int, Bid], _: WholeProgram
    ) -> None:
        self._grid, self._interface, self._bids = grid, interface, bids
        self._too_rich = any(in_group(b) or b.needs or b.unit != "mw" for b in bids.values())

    def reach(self) -> tuple[float, float] | None:
        return curve.reach if self._rows and (curve := self._curve) else None

    def curve(self) -> Curve | None:
        return self._curve

    def at_price(self, price: float, prefer_mw: float) -> Clearing | None:
        with suppress(LostError):
            return self._small(price).at_price(price, prefer_mw)

    def at_flow(self, flow_mw: float, price: float | None) -> Clearing | None:
        with suppress(LostError):
            return self._small(price, flow_mw).at_flow(flow_mw, price)

    @cached_property
    def _rows(self) -> BidRows | None:
        grid, bids = self._grid, self._bids.values()
        if not bids or self._too_rich or len(grid.buses) + len(bids) <= _TINY:
            return None
        return BidRows(PowerFlow(grid, self._interface), bids)

    @cached_property
    def _curve(self) -> Curve | None:
        if self._too_rich:
            return None
        grid, rows = self._grid, self._rows
        # On a large grid, merging subtrees is quicker than a walk even if it needs power flows.
        slow_to_walk = not grid.physics.voltages or len(grid.buses) > MANY_BUSES
        merges = not rows or (rows.can_bind and slow_to_walk)
        merged = radial_curve(grid, self._interface, self._bids.values()) if merges else None
        return merged or (rows and walked_curve(rows))

    def _small(self, price: float | None, flow_mw: float | None = None) -> SmallProgram:
        if not (are_divisible(self._bids.values()) and (rows := self._rows)):
            raise LostError
        price = float(rows.prices.mean()) if price is None else price
        return SmallProgram(self._bids, rows, price, flow_mw)
