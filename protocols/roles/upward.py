"""The side of an operator that faces the grid above it. A DSO has it."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from ...market.bids.bid import Bid
from ...market.bids.clearing import Clearing
from ...market.clearing.local import LocalMarket
from ...market.formulations.boundary import impact_factors, pooled
from ...market.formulations.catalogue import drawn_mw, flow_of
from ...market.formulations.formulation import Flow
from ...market.formulations.network import Period
from ...market.grids.grid import Grid, with_draws
from ...market.grids.limits import Violation, broken_interfaces
from ...market.system import Interface
from ..messages import Message
from .children import Children
from .day import Day
from .operator import Operator, Side


class Upward(Side):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator)
        self.parent = self.system.parents[self.name]
        self.under_dso = self.parent != self.system.tso
        self.children = Children(operator) if self.system.children(self.name) else None
        self.unpassed_payment = 0.0
        """What those above pay for activations that the losses made needless."""
        self.interfaces = self.system.interfaces_of(self.name)
        self.delivers_exactly = self.under_dso and not operator.scheduled_grid.physics.linear
        """Whether it must make up for its own losses, as a DSO above may have no bid for that."""
        self.safe_settings: Mapping[int, float] | None = None
        """Of its controls: those under which any activation of its forwarded bids is safe."""
        self._market: tuple[tuple[int, Grid], LocalMarket] | None = None

    @cached_property
    def shares(self) -> tuple[float, ...]:
        """Each substation's forecast share of the flow."""
        return impact_factors(
            self.operator.scheduled_grid.with_active_power_alone(), self.interfaces
        )

    @cached_property
    def interface(self) -> Interface:
        """With several substations, one that stands for all."""
        return pooled(self.interfaces, self.shares)

    @property
    def flow_mw(self) -> float:
        """The interface flow with everything that has been activated so far, and any losses."""
        return drawn_mw(self.grid, self.interfaces[0])

    @property
    def scheduled_mw(self) -> float:
        """The interface flow before any market, here or below."""
        flows_mw = {dso: [port.scheduled_mw] for dso, port in self.operator.below.items()}
        if self.operator.above.announced:
            return math.fsum(self.operator.above.announced[: len(self.interfaces)])
        grid = with_draws(self.operator.own_grid(layer=0), self.system, flows_mw)
        return drawn_mw(grid, self.interfaces[0])

    def market(self, layer: int = 1, bids: Mapping[int, Bid] | None = None) -> LocalMarket:
        """The local market on the grid as it stands, built anew only if something has changed."""
        bids = self.book.open_bids(layer) if bids is None else bids
        state = (layer, self.grid)
        if not self._market or self._market[0] != state or self._market[1].bids != bids:
            self._market = state, LocalMarket(state[1], self.interfaces, bids, layer, self.shares)
        return self._market[1]

    def local_period(self, layer: int | None = 1) -> Period:
        """Its part of a market over the day."""
        return Period(self.grid.in_order(), self.book.open_bids(layer), self.book.links, self.when)

    def power_flow(self, up_to_layer: int = 3) -> Flow:
        inflows = {at.dso_bus: mw for at, mw in self._other_inflows()}
        return self.flow_with(self.operator.grid_after(up_to_layer), inflows)

    def flow_with(self, grid: Grid, inflows: Mapping[str, float]) -> Flow:
        """With these MW at its other substations, where they do not follow from the angles."""
        if grid.feeds:
            flow = flow_of(grid, self.interfaces[0])
            if not (
                inflows := {bus: mw for bus, mw in inflows.items() if bus not in flow.supplied}
            ):
                return flow
        return flow_of(grid.after(inflows, reactive=False), self.interfaces[0])

    def violations(self, flow: Flow) -> list[Violation]:
        at_others = broken_interfaces(self.name, self._other_inflows())
        return [*self.operator.violations(flow), *self.operator.beyond_rounding(at_others)]

    def _other_inflows(self) -> list[tuple[Interface, float]]:
        if len(self.interfaces) == 1:
            return []
        flows_mw = self.operator.above.split_mw or [share * self.flow_mw for share in self.shares]
        return list(zip(self.interfaces, flows_mw, strict=True))[1:]

    def activate(self, clearing: Clearing, layer: int = 1) -> None:
        if self.children:
            clearing = self.children.without_curves(clearing)
        self.book.activate(layer, clearing.activations)
        self.operator.nodal_prices[layer] = clearing.nodal_prices
        self.operator.rounding += clearing.rounding
        if clearing.rounding == math.inf:
            self.seat.warnings.append(
                f"{self.name} could offer no flows beyond a gap between its taps' positions, so "
                "the cost may be above that of common"
            )


def children_of(day: Day[Upward]) -> Day[Children] | None:
    """The same periods, facing down."""
    return Day(dso.children for dso in day if dso.children) if day.first.children else None


async def from_parent(day: Day[Upward], *kinds: type[Message]) -> list[Any]:
    """The next message of each period."""
    return [await dso.receive(dso.parent, *kinds) for dso in day]
