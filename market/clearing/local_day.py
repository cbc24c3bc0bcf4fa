"""A DSO's market over a day, as one program: its best schedule under a tariff on each flow."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import mul

from ..bids.bid import Bid
from ..bids.groups import is_tied
from ..bids.links import EnergyLink
from ..curves.tariff import Tariff
from ..grids.grid import Grid
from ..networks.ac import AcNetwork
from ..networks.diagnosis import fail_day
from ..solvers.program import Program, Solution
from ..system import Interface
from .local import LocalClearing
from .substations import SubstationMarket

Axes = tuple[float, ...]
"""The interface flow; and if substations are coupled, the others' flows and then their angles."""


@dataclass(frozen=True)
class LocalPeriod:
    """What a DSO brings to one period of a market."""

    grid: Grid
    bids: Mapping[int, Bid]
    links: Sequence[EnergyLink]
    when: str
    """How an error names the period."""


@dataclass(frozen=True)
class Answer:
    """By period. No asset goes both ways in it."""

    flows: list[Axes]
    clearings: list[LocalClearing]
    least: float
    """No schedule costs less, with what the tariffs charge."""
    excess: float
    """How much more this one costs."""
    prices: list[Axes]
    """Marginal prices at which, even if assets may go both ways, no schedule costs less than..."""
    values: list[float]
    """...the sum of these: the bids' cost + prices × flows."""
    convex: bool
    """Whether no asset had to be kept to one way."""

    @property
    def cost(self) -> float:
        return math.fsum(clearing.cost for clearing in self.clearings)


class TariffMarket(SubstationMarket):
    """One period. With `shares` the substations split the flow so; without, they are coupled."""

    def __init__(
        self,
        period: LocalPeriod,
        interfaces: Sequence[Interface],
        shares: Sequence[float] | None,
        program: Program,
    ) -> None:
        super().__init__(period.grid.in_order(), interfaces, period.bids, period.links, program)
        self._buses = [bus.name for bus in period.grid.buses]
        self._axes = [self._total]
        if shares:
            self._split(shares)
        else:
            self._axes += self._flows[1:]
            for terms, other in zip(self._angles(), interfaces[1:], strict=True):
                widest = 0.0 if other.tso_bus == interfaces[0].tso_bus else math.inf
                self._axes.append(angle := program.variable(-widest, widest))
                program.equation([*terms, (angle, -1.0)], 0.0)
        self._below = [program.variable(0.0) for _ in self._axes]
        pairs = zip(self._axes, self._below, strict=True)
        self._rows = [program.equation([(axis, 1.0), (below, 1.0)], 0.0) for axis, below in pairs]
        self._pieces: list[list[int]] = [[] for _ in self._axes]
        self._rates: dict[int, float] = {}

    @property
    def ac(self) -> AcNetwork | None:
        return self._network if isinstance(self._network, AcNetwork) else None

    def charge(self, tariffs: Sequence[Tariff]) -> None:
        """One for each axis. An infinite price forbids."""
        program = self.program
        for tariff, row, below, pieces in zip(
            tariffs, self._rows, self._below, self._pieces, strict=True
        ):
            program.set_row_bounds(row, tariff.origin, tariff.origin)
            wanted = list(tariff.pieces())
            while len(pieces) < len(wanted):
                pieces.append(program.variable())
                program.set_term(row, pieces[-1], -1.0)
            wanted += [(0.0, 0.0)] * (len(pieces) - len(wanted))
            for piece, (width, price) in zip(
                (below, *pieces), ((math.inf, -tariff.price), *wanted), strict=True
            ):
                allowed = math.isfinite(price)
                program.set_bounds(piece, 0.0, width if allowed else 0.0)
                self._rates[piece] = price if allowed else 0.0
                program.set_cost(piece, self._rates[piece])

    def charged(self, solution: Solution) -> float:
        """What the tariffs come to."""
        return math.fsum(rate * solution.values[piece] for piece, rate in self._rates.items())

    def hold(self, activations: Mapping[int, float]) -> None:
        self._network.bids.hold(activations)

    def flows(self, solution: Solution) -> Axes:
        return tuple(solution.values[axis] for axis in self._axes)

    def prices(self, solution: Solution) -> Axes:
        return tuple(-solution.duals[row] + 0.0 for row in self._rows)

    def cost(self, solution: Solution) -> float:
        return self._network.bids.cost(solution)

    def read(self, solution: Solution) -> LocalClearing:
        clearing = super().read(solution)
        prices = {bus: clearing.nodal_prices[bus] for bus in self._buses}
        return replace(clearing, nodal_prices=prices)


class DayMarket:
    """Raises `InfeasibleError` with the cause."""

    def __init__(
        self,
        day: Sequence[LocalPeriod],
        interfaces: Sequence[Interface],
        shares: Sequence[float] | None = None,
        layer: int = 1,
    ) -> None:
        self._whens = [period.when for period in day]
        self._failure = f"{interfaces[0].dso} cannot clear Layer {layer}"
        self._divisible = not any(b.min_mw or is_tied(b) for p in day for b in p.bids.values())
        self.periods = [
            TariffMarket(period, interfaces, shares, program)
            for period, program in zip(day, Program.for_day(len(day)), strict=True)
        ]
        self._program = self.periods[0].program

    def answer(
        self, tariffs: Sequence[Sequence[Tariff]], untied: bool = False, proven: bool = False
    ) -> Answer:
        """`tariffs` are by period, then by axis.

        Where a battery would go both ways, only a `proven` answer is the best: it takes a MILP.
        """
        for market, own in zip(self.periods, tariffs, strict=True):
            market.charge(own)
        relaxed = solution = self._solve(relaxed=self._divisible, untied=untied)
        least = relaxed.objective
        if self._program.both_ways(relaxed):
            rounded = None if proven else self._program.rounded(relaxed)
            solution = rounded or self._solve(untied=untied)
            least = least if rounded else solution.objective
        prices = [market.prices(relaxed) for market in self.periods]
        return Answer(
            [market.flows(solution) for market in self.periods],
            [market.read(solution) for market in self.periods],
            least,
            max(solution.objective - least, 0.0),
            prices,
            [
                market.cost(relaxed) + math.fsum(map(mul, own, market.flows(relaxed)))
                for market, own in zip(self.periods, prices, strict=True)
            ],
            convex=solution.objective - relaxed.objective <= 1e-7 + 1e-10 * abs(relaxed.objective),
        )

    def _solve(self, **how: bool) -> Solution:
        if solution := self._program.solve(**how):
            return solution
        day = [replace(market.suspects, failure=self._failure) for market in self.periods]
        fail_day(self._program, day, self._whens)
