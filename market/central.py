"""The TSO's market: its own grid and bids, and whatever each DSO has told it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from .bids import NEGLIGIBLE_MW, Bid, Offer, sign
from .curves import Curve, Point, convex_curve
from .diagnosis import explain
from .errors import InfeasibleError
from .grid import Grid
from .limits import interface_limit
from .network import BidVariables, Network
from .program import Program, Solution
from .system import Interface


@dataclass(frozen=True)
class Choice:
    """An interval of interface flows, on which the TSO pays `cost + slope × flow`."""

    low_mw: float
    high_mw: float
    cost: float
    slope: float = 0.0


@dataclass(frozen=True)
class CentralClearing:
    objective: float
    own_cost: float
    offers_cost: float
    activations: dict[int, float]
    nodal_prices: dict[str, float]
    # The rest are by DSO.
    flows_mw: dict[str, float]
    interface_prices: dict[str, float]
    offer_activations: dict[str, dict[int, float]]
    disclosed_nodal_prices: dict[str, dict[str, float]]
    choices: dict[str, int]


class CentralMarket:
    """Starts with each interface flow free within its limits. Each `add_` describes one DSO."""

    def __init__(
        self,
        tso: str,
        grid: Grid,
        interfaces: Sequence[Interface],
        bids: Mapping[int, Bid],
        title: str = "Layer 2",
    ) -> None:
        self._tso = tso
        self._title = title
        self.program = program = Program()
        root = grid.buses[0].name
        self._network = Network(program, grid, root, bids)
        self._shortage = program.variable(0.0, 0.0)
        self._network.inject(root, self._shortage, 1.0)
        self._interfaces = {interface.dso: interface for interface in interfaces}
        self.flows: dict[str, int] = {}
        self._limits = dict(self._network.limits)
        for interface in interfaces:
            self.flows[interface.dso] = flow = program.variable(interface.min_mw, interface.max_mw)
            self._network.inject(interface.tso_bus, flow, -1.0)
            self._limits[flow] = interface_limit(interface)
        self._offers: dict[str, BidVariables] = {}
        self._disclosed: dict[str, Network] = {}
        self._choices: dict[str, list[int]] = {}

    def add_offers(self, dso: str, flow_mw: float, offers: Sequence[Offer]) -> None:
        """Forwarded bids with no grid behind them: only the balance of Ananduta (3d)."""
        self._offers[dso] = bids = BidVariables(self.program, {offer.id: offer for offer in offers})
        terms = [(bids.variables[offer.id], sign(offer.direction)) for offer in offers]
        self.program.equation([(self.flows[dso], 1.0), *terms], flow_mw)

    def add_grid(self, dso: str, grid: Grid, offers: Sequence[Offer], buses: Sequence[str]) -> None:
        """A DSO's whole grid, with the bus of each offer."""
        bids = {
            offer.id: Bid("", bus, offer.direction, offer.volume_mw, offer.price, offer.min_mw)
            for offer, bus in zip(offers, buses, strict=True)
        }
        root = self._interfaces[dso].dso_bus
        self._disclosed[dso] = network = Network(self.program, grid, root, bids)
        network.inject(root, self.flows[dso], 1.0)
        self._offers[dso] = network.bids

    def add_reach(self, dso: str, low_mw: float, high_mw: float) -> None:
        """The flows that are safe for a DSO, with nothing said of their cost."""
        self.program.row([(self.flows[dso], 1.0)], low_mw, high_mw)

    def add_curve(self, dso: str, curve: Curve) -> None:
        """A convex cost of the flow, whose pieces fill in order without binaries."""
        pieces = [
            (self.program.variable(0.0, end - start, slope), -1.0)
            for start, end, slope in curve.segments()
        ]
        self.program.equation([(self.flows[dso], 1.0), *pieces], curve.reach[0])

    def add_steps(self, dso: str, points: Sequence[Point]) -> None:
        """Flows with their costs, of which the TSO must pick one: Ananduta (10)."""
        flows = [flow for flow, _ in points]
        *steps, last_mw = [b - a for a, b in pairwise(flows)] or [0.0]
        curve = convex_curve(points)
        if not steps or curve is None or max(steps) - min(steps) > NEGLIGIBLE_MW:
            self.add_choices(dso, [Choice(flow, flow, cost) for flow, cost in points])
            return
        # An even ladder under a convex cost needs one integer in place of a binary per flow.
        self.add_curve(dso, curve)
        count, to_the_end = self.program.integer(len(steps)), self.program.binary()
        step_mw = (flows[-2] - flows[0]) / len(steps)
        terms = [(self.flows[dso], 1.0), (count, -step_mw), (to_the_end, -last_mw)]
        self.program.equation(terms, flows[0])
        self.program.row([(count, 1.0), (to_the_end, -len(steps))], 0.0, math.inf)

    def add_choices(self, dso: str, choices: Sequence[Choice]) -> None:
        program = self.program
        self._choices[dso] = picks = []
        # Flows are measured from the first choice, which keeps the coefficients small.
        origin_mw = choices[0].low_mw
        terms = [(self.flows[dso], 1.0)]
        for choice in choices:
            picks.append(program.binary(choice.cost + choice.slope * choice.low_mw))
            terms.append((picks[-1], origin_mw - choice.low_mw))
            if width_mw := choice.high_mw - choice.low_mw:
                beyond = program.variable(0.0, width_mw, choice.slope)
                program.row([(beyond, 1.0), (picks[-1], -width_mw)], -math.inf, 0.0)
                terms.append((beyond, -1.0))
        program.equation([(pick, 1.0) for pick in picks], 1.0)
        program.equation(terms, origin_mw)

    def clear(self, *, relaxed: bool = False) -> CentralClearing:
        """Raises `InfeasibleError` with the cause. `relaxed` ignores the bids' minimums."""
        return self.read(self.solve(relaxed=relaxed))

    def solve(self, *, relaxed: bool = False) -> Solution:
        if solution := self.program.solve(relaxed=relaxed):
            return solution
        limits = {dso: network.limits for dso, network in self._disclosed.items()}
        cause = explain(self.program, {self._tso: self._limits, **limits}, self._shortage)
        raise InfeasibleError(f"{self._tso} cannot clear {self._title}: {cause}")

    def read(self, solution: Solution) -> CentralClearing:
        prices = self._network.nodal_prices(solution)
        return CentralClearing(
            objective=solution.objective,
            own_cost=self._network.bids.cost(solution),
            offers_cost=math.fsum(bids.cost(solution) for bids in self._offers.values()),
            activations=self._network.bids.activations(solution),
            nodal_prices=prices,
            flows_mw={dso: solution.values[flow] for dso, flow in self.flows.items()},
            interface_prices={dso: prices[at.tso_bus] for dso, at in self._interfaces.items()},
            offer_activations={
                dso: bids.activations(solution) for dso, bids in self._offers.items()
            },
            disclosed_nodal_prices={
                dso: network.nodal_prices(solution) for dso, network in self._disclosed.items()
            },
            choices={
                dso: next(i for i, pick in enumerate(picks) if solution.values[pick] > 0.5)
                for dso, picks in self._choices.items()
            },
        )
