"""One period of an operator's model: its grid and bids, its port above, and its ports below."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NoReturn, cast

import numpy as np

from ..bids.bid import Offer
from ..bids.clearing import Clearing
from ..bids.links import EnergyLink
from ..curves.tariff import Tariff
from ..formulations.bid_variables import BidVariables
from ..formulations.catalogue import drawn_mw, formulation_of
from ..formulations.joint_network import JointNetwork
from ..formulations.network import Network, Period
from ..grids.grid import with_draws
from ..grids.limits import interface_limit
from ..solvers.backends import Solution
from ..solvers.program import Program
from ..system import Interface, System
from .balancing import BalancingRules
from .diagnosis import Suspects, fail
from .port_above import PortAbove
from .port_below import PortBelow


@dataclass(frozen=True)
class Ports:
    """Those whose axes a market decides. Any other port's flow is part of the grid."""

    operator: str
    above: Sequence[Interface] = ()
    shares: Sequence[float] | None = None
    """Of the substations above, if their split is a forecast."""
    below: System | None = None
    """That of the operator's children."""
    is_joined: bool = False
    """Whether the port above has the `joint_axes`. If not, its voltages are the grid's own."""
    on_equivalents: Collection[str] = ()
    """The children that keep their substations' limits themselves, as only they know the split."""

    @property
    def is_joint(self) -> bool:
        return self.is_joined or bool(self.below and self.below.is_joint)


class PeriodModel:
    def __init__(self, program: Program, period: Period, ports: Ports, title: str) -> None:
        self.program, self.period, self._ports, self._title = program, period, ports, title
        root = ports.above[0].dso_bus if ports.above else min(b.name for b in period.grid.buses)
        self.network = network = self._network(ports.operator, period, root)
        self._above = (
            PortAbove(program, network, ports.above, ports.shares, ports.is_joined)
            if ports.above
            else None
        )
        self.shortage = self._above.shortage if self._above else program.variable(0.0, 0.0)
        """A variable, fixed at zero, for power that no bid provides."""
        self.below: dict[str, PortBelow] = {}
        """With those further down, where a child has disclosed its grid."""
        self.rules = BalancingRules(program, self.shortage, self.every_bid)
        self.rules.loads_mw.append(lambda: period.grid.net_load_mw)
        if not self._above:
            network.inject(period.grid.slack or root, self.shortage, 1.0)
        elif ports.below:
            self._above.charge([Tariff(0.0)] * len(self._above.axes))
        if ports.below:
            self.no_imbalance = program.variable(0.0, 0.0)
            """While this variable is 1, no grid has any."""
            network.offset_imbalances(self.no_imbalance)
            self._add_children(ports.operator, network, period)

    @property
    def above(self) -> PortAbove:
        assert self._above
        return self._above

    @property
    def base_cost(self) -> float:
        """What the objective leaves out."""
        return sum(port.base_cost for port in self.below.values())

    def every_bid(self) -> list[BidVariables]:
        """Its own, and then each DSO's."""
        return [self.network.bids, *(port.offers for port in self.below.values() if port.offers)]

    def add_offers(
        self,
        dso: str,
        flow_mw: float,
        offers: Sequence[Offer] = (),
        shares: Sequence[float] = (),
        links: Sequence[EnergyLink] = (),
        imbalance_mw: float = 0.0,
    ) -> None:
        (port := self.below[dso]).add_offers(flow_mw, offers, shares, links)
        self.program.set_term(cast(int, port.balance), self.no_imbalance, imbalance_mw)
        self.rules.loads_mw.append(lambda: flow_mw)

    def forecast(self, dso: str, shares: Sequence[float] = ()) -> None:
        """The split between a child's substations, in equal parts if it has told no shares."""
        count = len((port := self.below[dso]).flows)
        port.forecast(shares or [1 / count] * count)

    def add_grid(self, dso: str, period: Period) -> None:
        """A DSO's whole grid. Its children's must follow."""
        port = self.below[dso]
        network = self._network(dso, period, port.substations[0].dso_bus)
        if port.parent is self.network or port.joint:
            self.rules.loads_mw.append(cache(partial(drawn_mw, network.grid, port.substations[0])))
        network.offset_imbalances(self.no_imbalance)
        port.add_network(network)
        self._add_children(dso, network, period)

    def allow_non_served(self, price: float) -> None:
        """In every grid that has been added."""
        for network in self._networks().values():
            network.allow_non_served(price)

    def solve(self, **how: bool) -> Solution:
        return self.program.solve(**how) or self.fail()

    def clear(self, relaxed: bool = False) -> Clearing:
        """`relaxed` ignores the bids' minimums."""
        return self.read(self.solve(relaxed=relaxed, untied=True))

    def read(self, solution: Solution) -> Clearing:
        networks, below, duals = self._networks(), self.below.items(), solution.duals
        every = {name: network.nodal_prices(solution) for name, network in networks.items()}
        prices, bids = every.pop(self._ports.operator), self.network.bids
        offers = {dso: port.offers for dso, port in below if port.offers}
        firsts = {dso: port.substations[0] for dso, port in below}

        def values(variables: Sequence[int]) -> tuple[float, ...]:
            return tuple(solution.values[variable] for variable in variables)

        return Clearing(
            bids.cost(solution),
            bids.activations(solution),
            prices,
            values(self._above.axes if self._above else ()),
            solution.objective,
            angle_prices=self.network.angle_prices(solution),
            held_pu=self.network.held_pu(solution),
            ports={dso: values(port.joint) for dso, port in below if port.joint},
            offers_cost=math.fsum(own.cost(solution) for own in offers.values()),
            non_served_mw={name: own.non_served_mw(solution) for name, own in networks.items()},
            flows_mw={dso: solution.values[port.flow] for dso, port in below},
            substation_flows_mw={dso: values(port.flows) for dso, port in below},
            splits={dso: values(port.split) for dso, port in below},
            interface_prices={
                d: every.get(at.parent, prices)[at.parent_bus] for d, at in firsts.items()
            },
            offer_activations={dso: own.activations(solution) for dso, own in offers.items()},
            offer_prices={d: duals[p.balance] + 0.0 for d, p in below if p.balance is not None},
            row_prices={
                dso: tuple(duals[row] + 0.0 for row in port.rows)
                for dso, port in below
                if port.rows is not None
            },
            disclosed_nodal_prices=every,
            choices={d: int(np.argmax(values(port.choices))) for d, port in below if port.choices},
        )

    def suspects(self, condition: str = "") -> Suspects:
        failure = f"{self.period.when}{self._ports.operator} cannot clear {self._title}{condition}"
        return Suspects(failure, list(self._networks().values()), self.shortage, self.period.when)

    def fail(self, condition: str = "") -> NoReturn:
        """Raise `InfeasibleError` with the cause."""
        fail(self.program, self.suspects(condition))

    def _networks(self) -> dict[str, Network]:
        disclosed = {dso: port.network for dso, port in self.below.items() if port.network}
        return {self._ports.operator: self.network, **disclosed}

    def _network(self, operator: str, period: Period, root: str) -> Network:
        grid, system = period.grid, self._ports.below
        is_tso = operator == self._ports.operator and not self._ports.above
        if self._ports.is_joint and (grid.physics.voltages or not is_tso):
            return JointNetwork(self.program, period, root, operator)
        if system and period.near_mw:
            grid = with_draws(grid, system, {dso: [mw] for dso, mw in period.near_mw.items()})
            period = dataclasses.replace(period, grid=grid)
        return formulation_of(grid).network(self.program, period, root, operator)

    def _add_children(self, parent: str, network: Network, period: Period) -> None:
        system, flows = cast(System, self._ports.below), dict[str, list[int]]()
        for at in map(period.grid.narrowed, system.interfaces_below(parent)):
            is_free = at.dso in self._ports.on_equivalents
            flow = (
                self.program.variable() if is_free else network.interface_flow(interface_limit(at))
            )
            if period.near_mw and not system.is_joint:
                network.draw(
                    at.parent_bus, flow, 0.0 if at.dso in flows else period.near_mw[at.dso]
                )
            elif not system.is_joint:
                network.inject(at.parent_bus, flow, -1.0)
            flows.setdefault(at.dso, []).append(flow)
        for dso, own in flows.items():
            substations = list(map(period.grid.narrowed, system.interfaces_of(dso)))
            self.below[dso] = port = PortBelow(self.program, network, substations, own)
            if system.is_joint:
                port.is_pooled = not system.agents[dso].physics.linear
                port.join(period.ports.get(dso), period.announced.get(dso))
