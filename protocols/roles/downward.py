"""The side of an operator that faces the grids below it. The TSO has it, and any parent."""

import math
from collections.abc import Callable, Mapping, Sequence

from ...market.bids.bid import Bid
from ...market.bids.clearing import Clearing
from ...market.clearing.model import OperatorModel, one_period
from ...market.clearing.period import PeriodModel, Ports
from ...market.formulations.catalogue import flow_of
from ...market.formulations.formulation import Flow
from ...market.formulations.network import Period
from ...market.ports import ByDso
from ..messages import SetPoint
from .day import Day
from .operator import Operator, Side
from .party import M


class Downward(Side):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator)
        self.dsos = self.system.children(self.name)
        self.ports = operator.below
        self.uncovered_mw = 0.0
        """The part of the change in the DSOs' losses that none of its bids could cover."""
        self.forwarded_cost = 0.0
        """What it pays for bids in the grids below, unless they are in its book."""
        self.congestion: Mapping[int, float] | None = None
        """What a separate market for congestion management has bought."""

    async def gather(self, *kinds: type[M]) -> dict[str, M]:
        """The next message from every DSO."""
        return {dso: await self.receive(dso, *kinds) for dso in self.dsos}

    def period_of(self, bids: Mapping[int, Bid] | None = None) -> Period:
        """Its part of a market that decides the flows below. By default, that of Layer 2."""
        grid, near_mw = self.operator.own_grid(), None
        if self.operator.above.substations:
            near_mw = {dso: math.fsum(port.drawn_mw) for dso, port in self.ports.items()}
        bids = self.operator.layer_2_bids(with_controls=True) if bids is None else bids
        ports = {dso: port.joint for dso, port in self.ports.items() if port.joint}
        announced = {dso: port.announced for dso, port in self.ports.items() if port.announced}
        return Period(grid, bids, self.book.links, self.when, near_mw, ports, announced)

    def model(self, title: str = "Layer 2", bids: Mapping[int, Bid] | None = None) -> PeriodModel:
        """The TSO's, to which a scheme adds what the DSOs have told. Other `bids` than those of
        Layer 2 are cleared without its rules."""
        if bids is None:
            return layer_2_model(Day([self]), False, title).periods[0]
        return one_period(self.own_ports(), title, self.period_of(bids))

    def own_ports(self) -> Ports:
        """For a market that decides the flows below."""
        apart = [dso for dso, port in self.ports.items() if port.on_equivalent]
        return Ports(self.name, self.operator.above.substations, None, self.system, False, apart)

    @property
    def planned_mw(self) -> dict[str, tuple[float, ...]]:
        return {dso: port.expected_mw for dso, port in self.ports.items() if port.planned_mw}

    @property
    def substation_prices(self) -> dict[str, tuple[float, ...]]:
        prices = self.operator.nodal_prices
        return {
            dso: tuple(
                prices[max(prices.keys() - {3})][at.parent_bus]
                for at in self.system.interfaces_of(dso)
            )
            for dso in self.system.meshed_dsos
            if dso in self.interface_prices and dso in self.ports
        }

    def power_flow(self) -> Flow:
        grid = self.operator.grid
        return flow_of(
            grid.after({grid.slack or grid.buses[0].name: self.uncovered_mw}, reactive=False)
        )

    def activate(self, clearing: Clearing, congestion: Clearing | None = None) -> None:
        """With separate markets, `congestion` is the first, and `clearing` includes it."""
        self.congestion = congestion and congestion.activations
        self.book.activate(2, clearing.activations, self.congestion)
        self.operator.steer(clearing.held_pu)
        for dso, port in self.ports.items() if clearing.ports else ():
            port.joint = clearing.ports[dso]
            if dso in clearing.disclosed_nodal_prices or not port.announced:
                port.announced = port.joint
        self.operator.nodal_prices[2], self.operator.clearing = clearing.nodal_prices, clearing
        self.operator.angle_prices = clearing.angle_prices
        self.plan(clearing.substation_flows_mw)
        self.operator.non_served_mw = clearing.non_served_mw[self.name]
        self.forwarded_cost += clearing.offers_cost

    def plan(self, flows_mw: Mapping[str, tuple[float, ...]]) -> None:
        """By substation, or one number for all."""
        for dso, port in self.ports.items():
            if own := flows_mw.get(dso):
                port.planned_mw = own if own[1:] else port.forecast(own[0])

    def set_flows(
        self,
        clearing: Clearing,
        priced_as: Clearing | None = None,
        plans: Mapping[str, int | None] | None = None,
        axis_prices: Mapping[str, tuple[float, ...]] | None = None,
    ) -> None:
        """Activate, and send each DSO its flow and its price."""
        if is_tso := self.name == self.system.tso:
            self.activate(clearing)
        else:
            self.book.activate(1, clearing.activations)
            self.plan(clearing.substation_flows_mw)
        self.operator.nodal_prices[2 if is_tso else 1] = (priced_as or clearing).nodal_prices
        self.operator.angle_prices = (priced_as or clearing).angle_prices
        self.interface_prices = (priced_as or clearing).interface_prices
        for dso in self.dsos:
            price, split = self.interface_prices[dso], clearing.splits.get(dso, ())
            planned = (plans or {}).get(dso), axis_prices[dso] if split and axis_prices else ()
            self.send(dso, SetPoint(clearing.flows_mw[dso], price, split, *planned))


def layer_2_model(
    day: Day[Downward],
    as_one: bool,
    title: str = "Layer 2",
    fill: Callable[[int, PeriodModel], object] | None = None,
    periods: Sequence[Period] = (),
) -> OperatorModel:
    tso = day.first
    ports, periods = tso.own_ports(), periods or day.map(Downward.period_of)
    model = OperatorModel(ports, title, periods, as_one, fill)
    one_way = tso.options.counter_activation == "no"
    for period in model.periods:
        if one_way:
            period.rules.avoid_counter_activation()
        if one_way or tso.options.settlement == "cleared":
            period.rules.price_at_the_margin()
    return model


def set_flows(
    day: Day[Downward],
    clearings: Sequence[Clearing],
    priced_as: Sequence[Clearing],
    plans: Mapping[str, int | None],
    prices: ByDso,
) -> None:
    """At the end of a search."""
    for t, parent in enumerate(day):
        own = {dso: each[t] for dso, each in prices.items()}
        parent.set_flows(clearings[t], priced_as[t], plans, own)
