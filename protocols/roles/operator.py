"""The TSO and a DSO in one period: what each knows and can do."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NoReturn, Protocol, TypeVar

from ...market.bids.bid import NEGLIGIBLE_MW, Bid
from ...market.bids.book import Book
from ...market.clearing.ac_local import AcLocalMarket
from ...market.clearing.central import CentralClearing, CentralMarket
from ...market.clearing.local import LocalClearing, LocalMarket
from ...market.errors import InfeasibleError
from ...market.forwarding.exposure import ThermalViolation, thermal_violation
from ...market.forwarding.trimming import Trim, kept_mw
from ...market.grids.boundary import impact_factors, pooled
from ...market.grids.grid import Grid
from ...market.grids.limits import SAFETY_TOLERANCE, Violation, interface_limit
from ...market.grids.powerflow import PowerFlow
from ...market.networks.grid_models import Flow, drawn_mw, flow_of
from ...market.solvers.day_program import solve_together
from ...market.solvers.program import Program, Solution
from ...market.system import Interface
from ..mailbox import meet
from ..messages import Message, Notice, SetPoint
from ..report import Forwarding
from .party import Party, Seat

M = TypeVar("M", bound=Message)

# What an FSP is told, by rule. It names no line, bus or limit.
_REASONS = {
    "filtering": "the grid could not take it in full on top of the bids ahead in merit order",
    "envelope": "the grid has no more room for it once the bids ahead in merit order have theirs",
    "pro rata": "it shares the grid's room, in proportion to volume, with other bids",
    "no room": "no activation of it could be shown to be safe",
    "entry threshold": "it is smaller than the entry threshold of the TSO's market",
    "direction": "it would undo what the DSO bought from the same provider at the same place",
}


class Solvable(Protocol):
    program: Program

    def fail(self) -> NoReturn: ...


class Operator(Party):
    def __init__(self, seat: Seat, period: int, grid: Grid) -> None:
        super().__init__(seat, period)
        self.scheduled_grid = grid
        self.book = Book()
        self.bidders = seat.bidders
        self.notices: defaultdict[str, list[Notice]] = defaultdict(list)
        self.forwarding: list[Forwarding] = []
        self.nodal_prices: dict[int, Mapping[str, float]] = {}
        """By layer, then by bus."""
        self.interface_payment = 0.0
        self.interface_prices: dict[str, float] = {}
        self.non_served_mw: Mapping[str, float] = {}
        """By bus: the injections that no bid provides, and that must be forced."""

    @property
    def grid(self) -> Grid:
        """The grid with everything that has been activated so far."""
        return self.grid_after(3)

    def grid_after(self, layer: int) -> Grid:
        return self.scheduled_grid.after(self.book.injections_mw(layer)).after(self.non_served_mw)

    async def solve(self, market: Solvable) -> Solution:
        """Solve along with the other periods that energy links tie to this one."""

        def decide(programs: dict[int, Program]) -> dict[int, Solution | None]:
            return dict(zip(programs, solve_together(list(programs.values())), strict=True))

        solution = await meet(decide, market.program)
        if not solution and market.program.solve() is None:
            market.fail()
        # A period that cannot clear even alone is the better explanation, so those speak first.
        await meet(dict.fromkeys, None)
        if not solution:
            raise InfeasibleError(
                f"{self.name} cannot clear this and the later periods of the day: each could "
                "clear alone, but the assets' energy limits do not last for all"
            )
        return solution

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

    def violations(self, flow: Flow) -> list[Violation]:
        """Non-served flexibility is among them, as no result that needs it is safe."""
        forced = [
            Violation(self.name, "non-served", f"bus {bus}", mw, 0.0, abs(mw), "MW")
            for bus, mw in self.non_served_mw.items()
            if abs(mw) > SAFETY_TOLERANCE
        ]
        return flow.violations(self.name) + forced


class Dso(Operator):
    def __init__(self, seat: Seat, period: int, grid: Grid) -> None:
        super().__init__(seat, period, grid)
        self.tso = self.system.tso
        self.interfaces = self.system.interfaces_of(self.name)
        self.exposure: list[ThermalViolation] = []
        self.subscription_penalty = 0.0
        self.true_flows_mw: Sequence[float] = ()
        """At each substation, once the market is over, if there are several."""
        self._market: tuple[tuple[int, Grid], LocalMarket] | None = None

    @cached_property
    def shares(self) -> tuple[float, ...]:
        """Each substation's forecast share of the flow."""
        return impact_factors(self.scheduled_grid, self.interfaces)

    @cached_property
    def interface(self) -> Interface:
        """With several substations, one that stands for all."""
        return pooled(self.interfaces, self.shares)

    @property
    def flow_mw(self) -> float:
        """The interface flow with everything that has been activated so far, and any losses."""
        return drawn_mw(self.grid, self.interfaces[0])

    def market(self, layer: int = 1, bids: Mapping[int, Bid] | None = None) -> LocalMarket:
        """The local market on the grid as it stands, built anew only if something has changed."""
        bids = self.book.open_bids(layer) if bids is None else bids
        state = (layer, self.grid)
        if not self._market or self._market[0] != state or self._market[1].bids != bids:
            inflows = dict(zip((at.dso_bus for at in self.interfaces), self.shares, strict=True))
            kind = AcLocalMarket if state[1].model == "ac" else LocalMarket
            self._market = state, kind(state[1], self.interface, bids, layer, inflows)
        return self._market[1]

    def power_flow(self, up_to_layer: int = 3) -> Flow:
        inflows = {at.dso_bus: mw for at, mw in self._other_inflows()}
        return flow_of(
            self.grid_after(up_to_layer).after(inflows, reactive=False), self.interfaces[0]
        )

    def violations(self, flow: Flow) -> list[Violation]:
        at_others = (
            interface_limit(at).violation(self.name, mw, SAFETY_TOLERANCE)
            for at, mw in self._other_inflows()
        )
        return [*super().violations(flow), *filter(None, at_others)]

    def _other_inflows(self) -> list[tuple[Interface, float]]:
        if len(self.interfaces) == 1:
            return []
        flows_mw = self.true_flows_mw or [share * self.flow_mw for share in self.shares]
        return list(zip(self.interfaces, flows_mw, strict=True))[1:]

    def note_exposure(self, stage: str, bids: Iterable[Bid] = ()) -> None:
        """Note the mean thermal limit violation, with `bids` activated as badly as they can be."""
        self.exposure.append(thermal_violation(stage, self.power_flow(), bids))

    def activate(self, clearing: LocalClearing, layer: int = 1) -> None:
        self.book.activate(layer, clearing.activations)
        self.nodal_prices[layer] = clearing.nodal_prices


class Tso(Operator):
    def __init__(self, seat: Seat, period: int, grid: Grid) -> None:
        super().__init__(seat, period, grid)
        self.dsos = self.system.named("dso")
        self.planned_mw: dict[str, tuple[float, ...]] = {}
        """By DSO, at each of its substations."""
        self.true_flows_mw: dict[str, tuple[float, ...]] = {}
        """The same, for the DSOs with several, once the market is over."""
        self.metered_mw: dict[str, float] = {}
        """The true flows of the `ac` DSOs that forwarded bids, whose losses it could not know."""
        self.uncovered_mw = 0.0
        """The part of the change in those losses that none of its bids could cover."""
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
        return CentralMarket(self.system, self.grid, bids, self.book.links, title)

    @property
    def known_mw(self) -> dict[str, tuple[float, ...]]:
        """As planned, or else as metered."""
        return self.planned_mw | {dso: (mw,) for dso, mw in self.metered_mw.items()}

    def power_flow(self) -> PowerFlow:
        drawn: defaultdict[str, float] = defaultdict(float)
        drawn[self.scheduled_grid.buses[0].name] = self.uncovered_mw
        for dso, flows_mw in (self.known_mw | self.true_flows_mw).items():
            for interface, flow_mw in zip(self.system.interfaces_of(dso), flows_mw, strict=True):
                drawn[interface.tso_bus] -= flow_mw
        return PowerFlow(self.grid.after(drawn))

    def activate(
        self, clearing: CentralClearing, congestion: CentralClearing | None = None
    ) -> None:
        """With separate markets, `congestion` is the first, and `clearing` includes it."""
        self.book.activate(2, clearing.activations, congestion and congestion.activations)
        self.nodal_prices[2] = clearing.nodal_prices
        self.planned_mw = clearing.substation_flows_mw
        self.non_served_mw = clearing.non_served_mw[self.name]
        self.forwarded_cost += clearing.offers_cost

    def set_flows(
        self, clearing: CentralClearing, priced_as: CentralClearing | None = None
    ) -> None:
        """Activate, and send each DSO its flow and its price."""
        self.activate(clearing)
        self.nodal_prices[2] = (priced_as or clearing).nodal_prices
        self.interface_prices = (priced_as or clearing).interface_prices
        for dso in self.dsos:
            price, split = self.interface_prices[dso], clearing.splits.get(dso, ())
            self.send(dso, SetPoint(clearing.flows_mw[dso], price, split))

    def note_iteration(self, converged: bool, **figures: float) -> None:
        self.iterations += 1
        self.converged = converged
        self.history.append(figures)
