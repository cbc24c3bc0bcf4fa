"""A parent's market: its own grid and bids, and whatever each DSO below has told it."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NoReturn

from ..bids.bid import Bid, Offer, sign
from ..bids.groups import ties_of
from ..bids.links import EnergyLink
from ..curves.curve import Curve, Point
from ..curves.tariff import Tariff
from ..grids.grid import Grid
from ..grids.limit_rows import LimitRow
from ..grids.limits import SAFETY_TOLERANCE, interface_limit
from ..grids.physics import drawn_mw, with_draws
from ..networks.bid_variables import BidVariables
from ..networks.diagnosis import Suspects, fail
from ..networks.grid_models import network_of
from ..networks.network import Network
from ..solvers.program import Program, Solution
from ..system import System
from .balancing import BalancingRules
from .flow_costs import (
    Choice,
    even_ladder_curve,
    follow_curve,
    keep_to_ladder,
    pick_choice,
    pick_curve,
)
from .local_day import Axes, LocalPeriod, TariffMarket

# Times the dearest bid's price.
_LAST_RESORT = 1e3
_NUDGE_MW = 1e-6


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
    substation_flows_mw: dict[str, tuple[float, ...]]
    splits: dict[str, tuple[float, ...]]
    """The flows and then the angles at all substations but the first, where they are coupled."""
    non_served_mw: dict[str, dict[str, float]]
    """By operator, the TSO too."""
    offer_prices: dict[str, float]
    """At the DSO's end of its interface, if it forwarded bids."""
    row_prices: dict[str, tuple[float, ...]]
    above: Axes = ()
    """Of a DSO's own interfaces."""


@dataclass(frozen=True)
class Owner:
    """The DSO whose market it is, if it is not the TSO's."""

    name: str
    near_mw: Mapping[str, float]
    """A likely flow to each child, from which an AC power flow starts."""
    shares: Sequence[float] | None = None
    """Of its own substations, if they are not coupled."""


class CentralMarket:
    """Starts with each interface flow free within its limits. Each `add_` describes one DSO.

    A DSO's own interfaces are in `above`, to be charged with a tariff.
    """

    def __init__(
        self,
        system: System,
        grid: Grid,
        bids: Mapping[int, Bid],
        links: Sequence[EnergyLink],
        title: str,
        program: Program | None = None,
        owner: Owner | None = None,
    ) -> None:
        self._system = system
        self._title = title
        self.program = program = program or Program()
        self._grid = grid
        self._owner, self.above = owner.name if owner else system.tso, None
        if owner:
            period = LocalPeriod(self._with_draws(grid, owner.near_mw), bids, links, "")
            interfaces = system.interfaces_of(owner.name)
            self.above = TariffMarket(period, interfaces, owner.shares, program)
            self.above.charge([Tariff(0.0)] * (1 if owner.shares else 2 * len(interfaces) - 1))
            self._network, self._shortage = self.above.parts
        else:
            root = min(bus.name for bus in grid.buses)
            self._network = network_of(program, grid, root, bids, links, system.tso)
            self._shortage = program.variable(0.0, 0.0)
            self._network.inject(root, self._shortage, 1.0)
        self._no_imbalance = program.variable(0.0, 0.0)
        self._network.offset_imbalances(self._no_imbalance)
        self._substations: dict[str, list[int]] = {}
        self.flows: dict[str, int] = {}
        self._add_children(self._owner, self._network, owner and owner.near_mw)
        self._splits: dict[str, list[int]] = {}
        self._offers: dict[str, BidVariables] = {}
        self._forwarded: dict[str, int] = {}
        self._disclosed: dict[str, Network] = {}
        self._choices: dict[str, list[int]] = {}
        self._rows: dict[str, list[int]] = {}
        own, offers = self._network.bids, self._offers
        self.rules = BalancingRules(program, self._shortage, lambda: (own, *offers.values()))
        self.rules.loads_mw.append(lambda: grid.net_load_mw)
        self.base_cost = 0.0
        """That of the curves' first points, which the objective leaves out."""

    def add_offers(
        self,
        dso: str,
        flow_mw: float,
        offers: Sequence[Offer],
        shares: Sequence[float] = (),
        links: Sequence[EnergyLink] = (),
        imbalance_mw: float = 0.0,
    ) -> None:
        """Forwarded bids with no grid behind them: only the balance of Ananduta (3d).

        `shares` forecasts the split between several substations: Lind (3.7e).
        """
        by_id = {offer.id: offer for offer in offers}
        self._offers[dso] = bids = BidVariables(self.program, by_id, links, dso)
        terms = [(bids.variables[offer.id], sign(offer.direction)) for offer in offers]
        terms += [(self.flows[dso], 1.0), (self._no_imbalance, imbalance_mw)]
        self._forwarded[dso] = self.program.equation(terms, flow_mw)
        self.rules.loads_mw.append(lambda: flow_mw)
        for flow, share in zip(self._substations[dso][1:], shares[1:], strict=True):
            self.program.equation([(flow, 1.0), (self.flows[dso], -share)], 0.0)

    def add_rows(self, dso: str, rows: Sequence[LimitRow]) -> None:
        """The limits on a DSO's offers."""
        variables = self._offers[dso].variables
        self._rows[dso] = [
            self.program.row(
                [(variables[k], use) for k, use in row.uses.items()], -math.inf, row.room
            )
            for row in rows
        ]

    def add_grid(
        self,
        dso: str,
        grid: Grid,
        offers: Sequence[Offer],
        buses: Sequence[str],
        links: Sequence[EnergyLink] = (),
        near_mw: Mapping[str, float] | None = None,
    ) -> None:
        """A DSO's whole grid, with the bus of each offer, and a likely flow to each child.

        The children's grids must follow.
        """
        bids = {
            o.id: Bid("", bus, o.direction, o.volume_mw, o.price, o.min_mw, o.one_way, **ties_of(o))
            for o, bus in zip(offers, buses, strict=True)
        }
        first, *others = interfaces = self._system.interfaces_of(dso)
        grid = self._with_draws(grid, near_mw)
        network = network_of(self.program, grid, first.dso_bus, bids, links, dso)
        self._disclosed[dso] = network
        if self._system.parents[dso] == self._owner:
            self.rules.loads_mw.append(cache(partial(drawn_mw, grid, first)))
        self._offers[dso] = network.bids
        network.offset_imbalances(self._no_imbalance)
        for interface, flow in zip(interfaces, self._substations[dso], strict=True):
            network.inject(interface.dso_bus, flow, 1.0)
        for other in others:
            outside = self._parent_of(dso).angle_between(other.tso_bus, first.tso_bus)
            self.program.equation(
                [*outside, *network.angle_between(first.dso_bus, other.dso_bus)], 0.0
            )
        if near_mw:
            self._add_children(dso, network, near_mw)

    def _with_draws(self, grid: Grid, near_mw: Mapping[str, float] | None) -> Grid:
        return with_draws(grid, self._system, {dso: [mw] for dso, mw in (near_mw or {}).items()})

    def _add_children(
        self, parent: str, network: Network, near_mw: Mapping[str, float] | None
    ) -> None:
        added: dict[str, list[int]] = {}
        for at in self._system.interfaces_below(parent):
            flow = network.interface_flow(interface_limit(at))
            if near_mw is None:
                network.inject(at.tso_bus, flow, -1.0)
            else:
                network.draw(at.tso_bus, flow, 0.0 if at.dso in added else near_mw[at.dso])
            added.setdefault(at.dso, []).append(flow)
        self._substations |= added
        self.flows |= {dso: self._sum(flows) for dso, flows in added.items()}

    def _parent_of(self, dso: str) -> Network:
        return self._disclosed.get(self._system.parents[dso], self._network)

    def couple(self, dso: str) -> list[int]:
        """The variables that a DSO's cost depends on: its total flow, then those of its split."""
        first, *others = self._system.interfaces_of(dso)
        angles = [self.program.variable() for _ in others]
        for other, angle in zip(others, angles, strict=True):
            terms = self._network.angle_between(other.tso_bus, first.tso_bus)
            self.program.equation([*terms, (angle, -1.0)], 0.0)
        self._splits[dso] = [*self._substations[dso][1:], *angles]
        return [self.flows[dso], *self._splits[dso]]

    def charge(self, tariffs: Sequence[Tariff]) -> None:
        """On a DSO's own interfaces, one for each axis."""
        assert self.above
        self.above.charge(tariffs)

    def hold(self, activations: Mapping[int, float]) -> None:
        """Fix some of the TSO's own bids."""
        self._network.bids.hold(activations)

    def allow_non_served(self, price: float) -> None:
        """In every grid that has been added."""
        for network in (self._network, *self._disclosed.values()):
            network.allow_non_served(price)

    def leave_out_imbalances(self, scheduled_mw: Mapping[str, float]) -> None:
        """For a market of congestion management alone: Lind (3.3).

        `scheduled_mw` is each DSO's flow before any market, and without its imbalances. If the
        schedule still does not balance, a shortage comes off all net loads in proportion, and a
        surplus off all net injections.
        """
        net_mw = {b.name: b.load_mw - b.imbalance_mw - b.generation_mw for b in self._grid.buses}
        for dso, flow_mw in scheduled_mw.items():
            for interface in (interfaces := self._system.interfaces_of(dso)):
                net_mw[interface.tso_bus] += flow_mw / len(interfaces)
        if abs(shortage_mw := math.fsum(net_mw.values())) > SAFETY_TOLERANCE:
            causes = {bus: mw for bus, mw in net_mw.items() if mw * shortage_mw > 0}
            share = shortage_mw / math.fsum(causes.values())
            switch = self.program.variable()
            self.program.equation([(switch, 1.0), (self._no_imbalance, -1.0)], 0.0)
            for bus, mw in causes.items():
                self._network.inject(bus, switch, share * mw)
        self.program.set_bounds(self._no_imbalance, 1.0, 1.0)

    def balance_on_top_of(self, congestion: Solution) -> None:
        """For the balancing market that follows it, and cannot take back what it bought: (3.4)."""
        self.program.set_bounds(self._no_imbalance, 0.0, 0.0)
        for bids in (self._network.bids, *self._offers.values()):
            bids.commit(congestion)

    def cover_losses(self, cleared: Solution, flows_mw: Mapping[str, float]) -> dict[str, int]:
        """For a second clearing, in which the DSOs' bids stay as they are and these flows hold.

        Returns a variable for each DSO: the part of its change that no bid can cover.
        """
        program, values, uncovered = self.program, cleared.values, {}
        for bids in self._offers.values():
            for variable in bids.variables.values():
                program.set_bounds(variable, values[variable], values[variable])
        dearest = max(map(abs, [1.0, *self._network.bids.costs.values()]))
        for dso, flow_mw in flows_mw.items():
            flow, row = self.flows[dso], self._forwarded[dso]
            change_mw = flow_mw - values[flow]
            program.set_row_bounds(row, -math.inf, math.inf)
            program.set_bounds(flow, -math.inf, math.inf)
            cost = math.copysign(_LAST_RESORT * dearest, change_mw)
            uncovered[dso] = program.variable(min(change_mw, 0.0), max(change_mw, 0.0), cost)
            program.equation([(flow, 1.0), (uncovered[dso], 1.0)], flow_mw)
        return uncovered

    def _rank_flow(self, dso: str) -> None:
        """Where the TSO sees no bids, ties go to the lower flow."""
        self.program.ranks[self.flows[dso]] = (False, -math.inf, dso, 0)

    def _sum(self, flows: Sequence[int]) -> int:
        if len(flows) == 1:
            return flows[0]
        total = self.program.variable()
        self.program.equation([(total, -1.0), *((flow, 1.0) for flow in flows)], 0.0)
        return total

    def add_reach(self, dso: str, low_mw: float, high_mw: float) -> None:
        """The flows that are safe for a DSO, with nothing said of their cost."""
        self.program.row([(self.flows[dso], 1.0)], low_mw, high_mw)
        self._rank_flow(dso)

    def add_curve(self, dso: str, curve: Curve) -> None:
        """A convex cost of the flow."""
        follow_curve(self.program, self.flows[dso], curve)
        self.base_cost += curve.points[0][1]
        self._rank_flow(dso)

    def add_curves(self, dso: str, curves: Collection[Curve]) -> list[int]:
        """Convex costs, of which the TSO must pick one. Returns a binary for each."""
        self._rank_flow(dso)
        return pick_curve(self.program, self.flows[dso], curves)

    def add_steps(self, dso: str, points: Sequence[Point]) -> None:
        """Flows with their costs, of which the TSO must pick one: Ananduta (10)."""
        if curve := even_ladder_curve(points):
            self.add_curve(dso, curve)
            keep_to_ladder(self.program, self.flows[dso], [flow for flow, _ in points])
        else:
            self.add_choices(dso, [Choice(flow, flow, cost) for flow, cost in points])

    def add_choices(self, dso: str, choices: Sequence[Choice]) -> None:
        self._rank_flow(dso)
        self._choices[dso] = picks = pick_choice(self.program, self.flows[dso], choices)
        for place, pick in enumerate(picks, start=1):
            self.program.ranks[pick] = (True, math.inf, dso, place)

    def clear(self, *, relaxed: bool = False) -> CentralClearing:
        """Raises `InfeasibleError` with the cause. `relaxed` ignores the bids' minimums."""
        return self.read(self.solve(relaxed=relaxed, untied=True))

    def solve(self, **how: bool) -> Solution:
        return self.program.solve(**how) or self.fail()

    def marginal_prices(self) -> dict[str, float]:
        """By DSO, with the minimums ignored. Where several fit, those of a little more load, or
        if there can be no more, of a little less."""
        program, dsos = self.program, sorted(self.flows)
        nudge, loads = program.variable(), defaultdict[str, float](float)
        for i, dso in enumerate(dsos):
            loads[self._system.interfaces_of(dso)[0].tso_bus] += math.sqrt(i + math.e) / len(dsos)
        for bus, share in loads.items():
            self._network.inject(bus, nudge, -share)
        solution = None
        for mw in (_NUDGE_MW, -_NUDGE_MW, 0.0):
            program.set_bounds(nudge, mw, mw)
            solution = solution or program.solve(relaxed=True)
        return self.read(solution or self.fail()).interface_prices

    @property
    def suspects(self) -> Suspects:
        failure = f"{self._owner} cannot clear {self._title}"
        return Suspects(failure, [self._network, *self._disclosed.values()], self._shortage)

    def fail(self) -> NoReturn:
        fail(self.program, self.suspects)

    def read(self, solution: Solution) -> CentralClearing:
        prices = self._network.nodal_prices(solution)
        networks = {self._owner: self._network, **self._disclosed}
        disclosed = {dso: own.nodal_prices(solution) for dso, own in self._disclosed.items()}

        def price_above(dso: str) -> float:
            above = disclosed.get(self._system.parents[dso], prices)
            return above[self._system.interfaces_of(dso)[0].tso_bus]

        def values(variables: Mapping[str, list[int]]) -> dict[str, tuple[float, ...]]:
            return {dso: tuple(solution.values[v] for v in vs) for dso, vs in variables.items()}

        return CentralClearing(
            objective=solution.objective,
            own_cost=self._network.bids.cost(solution),
            offers_cost=math.fsum(bids.cost(solution) for bids in self._offers.values()),
            activations=self._network.bids.activations(solution),
            nodal_prices=prices,
            flows_mw={dso: solution.values[flow] for dso, flow in self.flows.items()},
            interface_prices={dso: price_above(dso) for dso in self.flows},
            substation_flows_mw=values(self._substations),
            splits=values(self._splits),
            non_served_mw={name: n.non_served_mw(solution) for name, n in networks.items()},
            offer_activations={
                dso: bids.activations(solution) for dso, bids in self._offers.items()
            },
            disclosed_nodal_prices=disclosed,
            offer_prices={dso: solution.duals[row] + 0.0 for dso, row in self._forwarded.items()},
            row_prices={
                dso: tuple(solution.duals[row] + 0.0 for row in rows)
                for dso, rows in self._rows.items()
            },
            above=self.above.flows(solution) if self.above else (),
            choices={
                dso: next(i for i, pick in enumerate(picks) if solution.values[pick] > 0.5)
                for dso, picks in self._choices.items()
            },
        )
