"""The side of an operator that faces the grid above it. A DSO has it."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from ...market.bids.bid import Bid
from ...market.bids.clearing import Clearing
from ...market.clearing.local import LocalMarket
from ...market.formulations.boundary import impact_factors, inflows_at_feeds, pooled, whole
from ...market.formulations.catalogue import drawn_mw, flow_of
from ...market.formulations.formulation import Flow
from ...market.formulations.network import Period
from ...market.grids.grid import Grid, with_draws
from ...market.grids.limits import SAFETY_TOLERANCE, Violation, broken_interfaces, substation_limits
from ...market.joint.mending import Mending
from ...market.ports import Axes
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
        self.beyond_controls: LocalMarket | None = None
        """The last market of its controls alone that has found no safe setting."""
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
        if self.operator.above.on_equivalent:
            return whole(self.interfaces)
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

    @property
    def drawn(self) -> Axes:
        """As it stands: the MW at each substation, and then the Mvar, in equal parts."""
        flow, count = self.power_flow(), len(self.interfaces)
        inflows = self._other_inflows(self.grid)
        others = [flow.supplied.get(at.dso_bus, mw).real for at, mw in inflows]
        return self.flow_mw - math.fsum(others), *others, *[flow.drawn_mvar / count] * count

    @property
    def activation_cost(self) -> float:
        """Of what it has bought itself, here or below."""
        awards = (award for awards in self.book.awards.values() for award in awards)
        bought = [award.cost for award in awards if award.layer != 2 or award.buyer == self.name]
        below = self.children.forwarded_cost if self.children else 0.0
        return math.fsum([*bought, below, -self.unpassed_payment])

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
        return self.flow_in(self.operator.grid_after(up_to_layer))

    def flow_in(self, grid: Grid) -> Flow:
        """Of its own grid in some state, with the split between its substations as it knows it."""
        inflows = self._other_inflows(grid)
        flow = self.flow_with(grid, {at.dso_bus: mw for at, mw in inflows})
        if self.operator.above.on_equivalent:
            flow.substations, flow.inflows_mw = self.interfaces, [mw for _, mw in inflows]
        return flow

    def is_safe(self, flow: Flow) -> bool:
        """Under a `flow_in` its grid, before the verdict."""
        mva = [
            (at, flow.supplied[at.dso_bus])
            for at in flow.substations
            if at.dso_bus in flow.supplied
        ]
        if flow.grid.physics.linear and broken_interfaces(
            self.name, zip(flow.substations[1:], flow.inflows_mw, strict=True)
        ):
            return False
        return not flow.violations(self.name) and not any(
            limit.violation(self.name, value, SAFETY_TOLERANCE)
            for at, own in mva
            for limit, value in zip(substation_limits(at), (own.real, own.imag), strict=True)
        )

    def flow_with(self, grid: Grid, inflows: Mapping[str, float]) -> Flow:
        """With these MW at its other substations, where they do not follow from the angles."""
        if grid.feeds and not grid.physics.linear:
            flow = flow_of(grid, self.interfaces[0])
            if not (
                inflows := {bus: mw for bus, mw in inflows.items() if bus not in flow.supplied}
            ):
                return flow
        return flow_of(grid.after(inflows, reactive=False), self.interfaces[0])

    def violations(self, flow: Flow) -> list[Violation]:
        at_others = broken_interfaces(self.name, self._other_inflows(self.grid))
        return [*self.operator.violations(flow), *self.operator.beyond_rounding(at_others)]

    def _other_inflows(self, grid: Grid) -> list[tuple[Interface, float]]:
        others, flows_mw = self.interfaces[1:], self.operator.above.split_mw[1:]
        if others and not flows_mw and grid.feeds and grid.physics.linear:
            flows_mw = inflows_at_feeds(grid, self.interfaces)
        elif others and not flows_mw:
            total_mw = self.flow_mw
            flows_mw = [share * total_mw for share in self.shares[1:]]
        return list(zip(others, flows_mw, strict=True))

    def count_on(self, axes: Axes) -> None:
        """From now on, as if these `joint_axes` had been announced."""
        self.operator.take_port(axes)
        self.operator.above.announced = axes

    def mending(self) -> Mending | None:
        """For a DSO whose substations' angles the TSO's bids can move."""
        above = self.operator.above
        asks = above.on_equivalent and self.system.is_coupled(self.name) and not self.under_dso
        return Mending(self.interfaces, above.announced) if asks else None

    def activate(self, clearing: Clearing, layer: int = 1) -> None:
        if self.children:
            clearing = self.children.without_curves(clearing)
        self.book.activate(layer, clearing.activations)
        self.operator.nodal_prices[layer] = clearing.nodal_prices
        if clearing.flow_price is not None:
            self.operator.flow_prices[layer] = clearing.flow_price
        if clearing.is_flow_held:
            self.operator.held_flows.add(layer)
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
