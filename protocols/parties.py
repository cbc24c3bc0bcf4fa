"""What each role knows and can do. A scheme is written against these."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TypeVar

from ..market.bids import Bid
from ..market.book import Book
from ..market.central import CentralClearing, CentralMarket
from ..market.grid import Grid
from ..market.local import LocalClearing, LocalMarket
from ..market.powerflow import PowerFlow
from ..market.system import System
from .mailbox import Mailbox
from .messages import Awards, Message, Notice
from .options import Options
from .report import Forwarding

M = TypeVar("M", bound=Message)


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
        self, name: str, system: System, options: Options, bids: Mapping[str, Sequence[Bid]]
    ) -> None:
        super().__init__(name, system, options)
        self.bids = bids
        """By operator."""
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
        return self.book.open_bids(2)


class Dso(Operator):
    def __init__(self, name: str, system: System, options: Options, grid: Grid) -> None:
        super().__init__(name, system, options, grid)
        self.tso = system.tso
        (self.interface,) = system.interfaces_of(name)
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

    async def gather(self, *kinds: type[M]) -> dict[str, M]:
        """The next message from every DSO."""
        return {dso: await self.receive(dso, *kinds) for dso in self.dsos}

    def market(self, title: str = "Layer 2") -> CentralMarket:
        """A market of the TSO's own grid and bids, to which a scheme adds what DSOs told it."""
        interfaces = self.system.interfaces
        return CentralMarket(self.name, self.grid, interfaces, self.layer_2_bids(), title)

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
