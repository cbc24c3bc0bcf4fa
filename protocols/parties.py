"""What each role knows and can do. A scheme is written against these."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

from ..market.bids import NEGLIGIBLE_MW, Bid
from ..market.book import Book
from ..market.central import CentralClearing, CentralMarket
from ..market.exposure import ThermalViolation, thermal_violation
from ..market.grid import Grid
from ..market.local import LocalClearing, LocalMarket
from ..market.powerflow import PowerFlow
from ..market.system import System
from ..market.trimming import Trim, kept_mw
from .mailbox import Mailbox
from .messages import Awards, Message, Notice, SetPoint
from .options import Options
from .report import Forwarding

M = TypeVar("M", bound=Message)

# What an FSP is told, by rule. It names no line, bus or limit.
_REASONS = {
    "filtering": "the grid could not take it in full on top of the bids ahead in merit order",
    "envelope": "the grid has no more room for it once the bids ahead in merit order have theirs",
    "pro rata": "it shares the grid's room, in proportion to volume, with other bids",
    "entry threshold": "it is smaller than the entry threshold of the TSO's market",
}


class Party:
    def __init__(self, name: str, system: System, options: Options) -> None:
        self.name = name
        self.system = system
        self.options = options
        self.mailbox = Mailbox(name, system)

    def send(self, receiver: str, message: Message) -> None:
        self.mailbox.post(receiver, message)

    async def receive(self, sender: str, *kinds: type[M]) -> M:
        """The next message from `sender`, which must be of one of these types."""
        return await self.mailbox.take(sender, {kind.__name__: kind for kind in kinds})


class Fsp(Party):
    def __init__(
        self,
        name: str,
        system: System,
        options: Options,
        bids: Mapping[str, Sequence[Bid]],
        reprice: Callable[[Bid, float], float],
    ) -> None:
        super().__init__(name, system, options)
        self.bids = bids
        """By operator."""
        self.reprice = reprice
        """From a bid and the MW that Layer 1 took, the price for the rest."""
        self.answers: dict[str, Awards] = {}


class Operator(Party):
    def __init__(self, name: str, system: System, options: Options, grid: Grid) -> None:
        super().__init__(name, system, options)
        self.scheduled_grid = grid
        self.book = Book()
        self.bidders: tuple[str, ...] = ()
        self.notices: defaultdict[str, list[Notice]] = defaultdict(list)
        self.forwarding: list[Forwarding] = []
        self.nodal_prices: dict[int, Mapping[str, float]] = {}
        """By layer, then by bus."""
        self.interface_payment = 0.0
        self.interface_prices: dict[str, float] = {}

    @property
    def grid(self) -> Grid:
        """The grid with everything that has been activated so far."""
        return self.scheduled_grid.after(self.book.injections_mw())

    def layer_2_bids(self) -> dict[int, Bid]:
        """What is left for the TSO's market, in merit order."""
        entries, least_mw = self.book.entries, self.options.entry_threshold - NEGLIGIBLE_MW
        left = self.book.open_bids(2)
        return {key: bid for key, bid in left.items() if entries[key].bid.volume_mw >= least_mw}

    def note_forwarding(self, key: int, bid: Bid, trim: Trim | None) -> float:
        """Note a bid's fate for the operator and its FSP, and return the volume that goes on."""
        fsp, volume_mw = self.book.entries[key].fsp, kept_mw(bid, trim)
        if trim:
            reason = _REASONS.get(trim.rule, "the operator's forwarding rule limits it")
            if trim.volume_mw > NEGLIGIBLE_MW and not volume_mw:
                reason += ", and what is left is below the bid's minimum"
            outcome = "trimmed" if volume_mw else "dropped"
            self.notices[fsp].append(Notice(bid.name, outcome, volume_mw, reason))
        rule, limit = (trim.rule, trim.limit) if trim else ("", "")
        self.forwarding.append(
            Forwarding(fsp, bid.name, bid.direction, bid.volume_mw, volume_mw, rule, limit)
        )
        return volume_mw


class Dso(Operator):
    def __init__(self, name: str, system: System, options: Options, grid: Grid) -> None:
        super().__init__(name, system, options, grid)
        self.tso = system.tso
        (self.interface,) = system.interfaces_of(name)
        self.exposure: list[ThermalViolation] = []
        self._market: tuple[tuple[int, Grid], LocalMarket] | None = None

    @property
    def flow_mw(self) -> float:
        """The interface flow with everything that has been activated so far."""
        return self.grid.net_load_mw

    def market(self, layer: int = 1, bids: Mapping[int, Bid] | None = None) -> LocalMarket:
        """The local market on the grid as it stands, built anew only if something has changed."""
        bids = self.book.open_bids(layer) if bids is None else bids
        state = (layer, self.grid)
        if not self._market or self._market[0] != state or self._market[1].bids != bids:
            self._market = state, LocalMarket(state[1], self.interface, bids, layer)
        return self._market[1]

    def power_flow(self, up_to_layer: int = 3) -> PowerFlow:
        grid = self.scheduled_grid.after(self.book.injections_mw(up_to_layer))
        return PowerFlow(grid, self.interface)

    def note_exposure(self, stage: str, bids: Iterable[Bid] = ()) -> None:
        """Note the mean thermal limit violation, with `bids` activated as badly as they can be."""
        self.exposure.append(thermal_violation(stage, self.power_flow(), bids))

    def activate(self, clearing: LocalClearing, layer: int = 1) -> None:
        self.book.activate(layer, clearing.activations)
        self.nodal_prices[layer] = clearing.nodal_prices


class Tso(Operator):
    def __init__(self, name: str, system: System, options: Options, grid: Grid) -> None:
        super().__init__(name, system, options, grid)
        self.dsos = system.named("dso")
        self.flows_mw: dict[str, float] = {}
        self.forwarded_cost = 0.0
        """What the TSO pays for bids in the DSOs' grids."""
        self.iterations = 0
        """The number of proposals made, in an iterative scheme."""
        self.extra_cost_bound: float | None = None
        self.converged: bool | None = None
        self.history: list[dict[str, float]] = []

    async def gather(self, *kinds: type[M]) -> dict[str, M]:
        """The next message from every DSO."""
        return {dso: await self.receive(dso, *kinds) for dso in self.dsos}

    def market(
        self, title: str = "Layer 2", bids: Mapping[int, Bid] | None = None
    ) -> CentralMarket:
        """A market of the TSO's own grid and bids, to which a scheme adds what DSOs told it."""
        bids = self.layer_2_bids() if bids is None else bids
        return CentralMarket(self.name, self.grid, self.system.interfaces, bids, title)

    def power_flow(self) -> PowerFlow:
        drawn: defaultdict[str, float] = defaultdict(float)
        for interface in self.system.interfaces:
            drawn[interface.tso_bus] -= self.flows_mw[interface.dso]
        return PowerFlow(self.grid.after(drawn))

    def activate(self, clearing: CentralClearing) -> None:
        self.book.activate(2, clearing.activations)
        self.nodal_prices[2] = clearing.nodal_prices
        self.flows_mw = clearing.flows_mw
        self.forwarded_cost += clearing.offers_cost

    def set_flows(
        self, clearing: CentralClearing, priced_as: CentralClearing | None = None
    ) -> None:
        """Activate, and send each DSO its flow and its price."""
        self.activate(clearing)
        self.nodal_prices[2] = (priced_as or clearing).nodal_prices
        self.interface_prices = (priced_as or clearing).interface_prices
        for dso in self.dsos:
            self.send(dso, SetPoint(clearing.flows_mw[dso], self.interface_prices[dso]))

    def note_iteration(self, converged: bool, **figures: float) -> None:
        self.iterations += 1
        self.converged = converged
        self.history.append(figures)
