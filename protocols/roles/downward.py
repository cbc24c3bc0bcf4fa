"""The side of an operator that faces the grids below it. The TSO has it, and any parent."""

from collections import defaultdict
from collections.abc import Mapping

from ...market.bids.bid import Bid
from ...market.clearing.central import CentralClearing, CentralMarket, Owner
from ...market.grids.powerflow import PowerFlow
from ...market.solvers.program import Program
from ..messages import SetPoint
from .operator import Operator, Side
from .party import M


class Downward(Side):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator)
        self.dsos = self.system.children(self.name)
        self.planned_mw: dict[str, tuple[float, ...]] = {}
        """By DSO, at each of its substations."""
        self.true_flows_mw: dict[str, tuple[float, ...]] = {}
        """The same, for the DSOs with several, once the market is over."""
        self.metered_mw: dict[str, float] = {}
        """The true flows of the `ac` DSOs that forwarded bids, whose losses it could not know."""
        self.uncovered_mw = 0.0
        """The part of the change in those losses that none of its bids could cover."""
        self.forwarded_cost = 0.0
        """What it pays for bids in the grids below, unless they are in its book."""

    async def gather(self, *kinds: type[M]) -> dict[str, M]:
        """The next message from every DSO."""
        return {dso: await self.receive(dso, *kinds) for dso in self.dsos}

    def market(
        self,
        title: str = "Layer 2",
        bids: Mapping[int, Bid] | None = None,
        program: Program | None = None,
        owner: Owner | None = None,
    ) -> CentralMarket:
        """A market of its own grid and bids, to which a scheme adds what DSOs told it."""
        is_layer_2, bids = bids is None, self.layer_2_bids() if bids is None else bids
        grid, links = self.operator.own_grid(), self.book.links
        market = CentralMarket(self.system, grid, bids, links, title, program, owner)
        one_way = self.options.counter_activation == "no"
        if is_layer_2 and one_way:
            market.rules.avoid_counter_activation()
        if is_layer_2 and (one_way or self.options.settlement == "cleared"):
            market.rules.price_at_the_margin()
        return market

    @property
    def known_mw(self) -> dict[str, tuple[float, ...]]:
        """As planned, or else as metered."""
        return self.planned_mw | {dso: (mw,) for dso, mw in self.metered_mw.items()}

    @property
    def substation_prices(self) -> dict[str, tuple[float, ...]]:
        prices = self.operator.nodal_prices
        return {
            dso: tuple(
                prices[max(prices.keys() - {3})][at.tso_bus]
                for at in self.system.interfaces_of(dso)
            )
            for dso in self.system.meshed_dsos
            if dso in self.interface_prices
        }

    def power_flow(self) -> PowerFlow:
        drawn: defaultdict[str, float] = defaultdict(float)
        drawn[self.operator.scheduled_grid.buses[0].name] = self.uncovered_mw
        for dso, flows_mw in (self.known_mw | self.true_flows_mw).items():
            for interface, flow_mw in zip(self.system.interfaces_of(dso), flows_mw, strict=True):
                drawn[interface.tso_bus] -= flow_mw
        return PowerFlow(self.grid.after(drawn))

    def activate(
        self, clearing: CentralClearing, congestion: CentralClearing | None = None
    ) -> None:
        """With separate markets, `congestion` is the first, and `clearing` includes it."""
        self.book.activate(2, clearing.activations, congestion and congestion.activations)
        self.operator.nodal_prices[2] = clearing.nodal_prices
        self.planned_mw = {dso: clearing.substation_flows_mw[dso] for dso in self.dsos}
        self.operator.non_served_mw = clearing.non_served_mw[self.name]
        self.forwarded_cost += clearing.offers_cost

    def plan(self, flows_mw: Mapping[str, tuple[float, ...]]) -> None:
        """For a DSO, whose book holds none of its children's bids."""
        self.planned_mw |= {dso: flows_mw[dso] for dso in self.dsos if dso in flows_mw}
        self.operator.drawn_mw |= self.planned_mw

    def set_flows(
        self,
        clearing: CentralClearing,
        priced_as: CentralClearing | None = None,
        plans: Mapping[str, int] | None = None,
        axis_prices: Mapping[str, tuple[float, ...]] | None = None,
    ) -> None:
        """Activate, and send each DSO its flow and its price."""
        if is_tso := self.name == self.system.tso:
            self.activate(clearing)
        else:
            self.book.activate(1, clearing.activations)
            self.plan(clearing.substation_flows_mw)
        self.operator.nodal_prices[2 if is_tso else 1] = (priced_as or clearing).nodal_prices
        self.interface_prices = (priced_as or clearing).interface_prices
        for dso in self.dsos:
            price, split = self.interface_prices[dso], clearing.splits.get(dso, ())
            planned = (plans or {}).get(dso), axis_prices[dso] if split and axis_prices else ()
            self.send(dso, SetPoint(clearing.flows_mw[dso], price, split, *planned))
