"""A parent's market over a day, in which some DSOs are known only by what they have answered."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

from ..bids.bid import Bid
from ..bids.links import EnergyLink, linked_keys
from ..curves.curve import Curve, Point, coarse_curve, trace_curve
from ..curves.tariff import Tariff
from ..errors import FlexrelayError, InfeasibleError, UnsupportedError
from ..grids.grid import Grid
from ..networks.diagnosis import fail_day
from ..solvers.program import Program, Solution
from ..system import System
from .central import CentralClearing, CentralMarket, Owner
from .local_day import Axes

Points = Sequence[Sequence[float]]
"""Each has the axes, and then a cost."""
Question = Sequence[Sequence[Tariff]]
"""By period, then by axis."""
ByDso = Mapping[str, Sequence[Axes]]
"""Then by period."""

# Both sides of an interface must agree within 1e-6 MW, and solvers differ by less than this.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class CentralPeriod:
    """What the parent brings to one period of a market."""

    grid: Grid
    bids: Mapping[int, Bid]
    links: Sequence[EnergyLink]
    when: str
    curves: Mapping[str, Curve]
    """Of the DSOs that have told all."""
    reaches: Mapping[str, tuple[float, float]]
    """Of the others."""
    owner: Owner | None = None


@dataclass(frozen=True)
class Dispatch:
    """A day that the TSO can balance."""

    cost: float
    clearings: list[CentralClearing]


class CentralDay:
    """It builds each model in one order, as an exchange that stops early depends on its path."""

    def __init__(self, system: System, periods: Sequence[CentralPeriod], title: str) -> None:
        self._system, self._title = system, title
        self.periods = [dataclasses.replace(p, grid=p.grid.in_order()) for p in periods]
        self._buses = [bus.name for bus in periods[0].grid.buses]
        self.dsos = sorted(periods[0].reaches)
        self.linked = any(period.links for period in periods)
        slopes = (s for p in periods for curve in p.curves.values() for *_, s in curve.segments())
        prices = (bid.price for period in periods for bid in period.bids.values())
        self.dearest = max(1.0, *map(abs, (0.0, *slopes, *prices)))
        self.name = owner.name if (owner := periods[0].owner) else system.tso
        self.coupled = list(filter(system.is_coupled, (self.name, *self.dsos)))
        """Those, itself too, whose split between their substations the grid above decides."""
        self.nested = any(map(system.children, self.dsos))
        """Whether some answer with what their own children have answered so far."""
        self.tariffs: Question = ()
        """Those that a DSO's own parent quotes. Each market that is built is charged them."""

    @cached_property
    def steps(self) -> list[tuple[float, float]]:
        """The price and the MW of each of its bids, and of each piece of a curve."""
        curves = (curve for period in self.periods for curve in period.curves.values())
        steps = [(slope, b - a) for curve in curves for a, b, slope in curve.segments()]
        return steps + [(b.price, b.volume_mw) for p in self.periods for b in p.bids.values()]

    def markets(
        self, as_one: bool = True
    ) -> tuple[list[CentralMarket], dict[str, list[list[int]]]]:
        """With the variables of each DSO's axes, by period."""
        count = len(self.periods)
        programs = Program.for_day(count) if as_one else [Program() for _ in range(count)]
        markets = list(map(self._market, range(count), programs))
        return markets, {dso: [market.couple(dso) for market in markets] for dso in self.dsos}

    def solve(self, markets: Sequence[CentralMarket], relaxed: bool = False) -> Solution:
        """Of markets that were built as one."""
        program = markets[0].program
        return program.solve(relaxed=relaxed) or fail_day(
            program, [m.suspects for m in markets], [period.when for period in self.periods]
        )

    def clear(self) -> list[CentralClearing]:
        """If every DSO has sent its curves."""
        markets, _ = self.markets()
        solution = markets[0].program.solve(untied=True) or self.solve(markets)
        return [self.read(market, solution) for market in markets]

    def at_prices(self, prices: ByDso, near: Sequence[CentralClearing]) -> list[CentralClearing]:
        """For the nodal prices that go with these at the interfaces."""
        markets, axes = self.markets()
        program = markets[0].program
        for dso in self.dsos:
            for (flow, *_), (price, *_), at in zip(axes[dso], prices[dso], near, strict=True):
                program.set_cost(flow, -price)
                program.row([(flow, 1.0)], at.flows_mw[dso] - 1e-5, at.flows_mw[dso] + 1e-5)
        solution = self.solve(markets, relaxed=True)
        return [self.read(market, solution) for market in markets]

    def alone(self, t: int, held: Mapping[int, float], reach: bool = True) -> CentralMarket:
        """One period's market, with the linked bids held at these activations."""
        market = self._market(t, Program(), reach, links=False)
        market.hold({key: held.get(key, 0.0) for key in self.linked_bids(t)})
        return market

    def linked_bids(self, t: int) -> set[int]:
        period = self.periods[t]
        return linked_keys(period.links) & period.bids.keys()

    def dispatch(
        self, points: Mapping[str, Sequence[Points]], untied: bool = True
    ) -> Dispatch | None:
        """The cheapest day with each DSO among its points, which are by period."""
        markets, axes = self.markets(as_one=self.linked)
        rows = [
            [
                row
                for dso in self.dsos
                for row in among(market.program, axes[dso][t], [(1.0, points[dso][t])])
            ]
            for t, market in enumerate(markets)
        ]
        solutions = []
        for t, market in enumerate(markets[:1] if self.linked else markets):
            if not (solution := market.program.solve(untied=untied)):
                for row, value, rounding in chain(*rows) if self.linked else rows[t]:
                    market.program.set_row_bounds(row, value - rounding, value + rounding)
                if not (solution := market.program.solve(untied=untied)):
                    return None
            solutions.append(solution)
        cost = math.fsum([*(s.objective for s in solutions), *(m.base_cost for m in markets)])
        every = solutions * len(markets) if self.linked else solutions
        return Dispatch(cost, list(map(self.read, markets, every)))

    def read(self, market: CentralMarket, solution: Solution) -> CentralClearing:
        """With the substations and the buses in the scenario's order again."""
        clearing, flows = market.read(solution), {}
        for dso in self._system.children(self.name):
            places = self._system.in_order.interfaces_of(dso)
            own = clearing.substation_flows_mw[dso]
            flows[dso] = tuple(own[places.index(at)] for at in self._system.interfaces_of(dso))
        prices = {bus: clearing.nodal_prices[bus] for bus in self._buses}
        return dataclasses.replace(clearing, substation_flows_mw=flows, nodal_prices=prices)

    def residual(
        self, t: int, at: CentralClearing, dso: str, share: float, most_points: int | None
    ) -> Curve:
        """The TSO's cost of one DSO's flow, while the others and its own linked bids stay `at`.

        It goes as far as the DSO would need if it got only its `share` of each step.
        """
        period, market = self.periods[t], self.alone(t, at.activations, reach=False)
        program, flow, now_mw = market.program, market.flows[dso], at.flows_mw[dso]
        for other in (other for other in self.dsos if other != dso):
            values = (at.flows_mw[other], *at.splits[other])
            for axis, value in zip(market.couple(other), values, strict=True):
                program.row(
                    [(axis, 1.0)],
                    value - _ROUNDING * bool(values[1:]),
                    value + _ROUNDING * bool(values[1:]),
                )
        window = program.row([(flow, 1.0)], now_mw, now_mw)

        def cheapest_at(price: float) -> Point:
            program.set_cost(flow, price)
            solution = program.solve(relaxed=True) or market.fail()
            flow_mw = solution.values[flow]
            return flow_mw, solution.objective + market.base_cost - price * flow_mw

        points: list[Point] = []
        for end_mw, way in zip(period.reaches[dso], (-1.0, 1.0), strict=True):
            far_mw = now_mw + way * max(way * (end_mw - now_mw), 0.0) / share
            program.set_row_bounds(window, now_mw - _ROUNDING / 100, now_mw + _ROUNDING / 100)
            centre = cheapest_at(0.0)
            program.set_row_bounds(window, *sorted((centre[0], far_mw)))
            first, last = sorted((centre, cheapest_at(-way * self.miss_price)))
            curve = (
                coarse_curve(first, last, cheapest_at, most_points)[0]
                if most_points
                else trace_curve(first, last, cheapest_at)
            )
            for point in curve.points[bool(points) :]:
                # The two halves meet only within the solver's rounding.
                if not points or point[0] > points[-1][0]:
                    points.append(point)
        return Curve(tuple(points))

    def why_not(self, proven: bool, miss_mw: float, dso: str, t: int) -> FlexrelayError:
        """From the most by which the nearest flows that a DSO can keep miss the TSO's."""
        if not proven:
            return UnsupportedError(
                "the exchange found no day that suits every operator and in which each battery "
                "goes one way at a time; --scheme common can tell whether there is one"
            )
        amount = f"{miss_mw:.6g} MW " * (miss_mw > _ROUNDING)
        return InfeasibleError(
            f"{self.periods[t].when}{self.name} cannot clear {self._title}: over the day, "
            f"the flows that {dso} can keep stay {amount}away from those that it can balance"
        )

    @property
    def miss_price(self) -> float:
        """For a flow that it cannot balance. That is worse than to miss its own parent's."""
        quoted = (abs(tariff.price) for own in self.tariffs for tariff in own)
        return max(1e3 * self.dearest, 4 * max(quoted, default=0.0))

    def charge(self, markets: Sequence[CentralMarket]) -> None:
        """Markets that were built before the `tariffs` changed."""
        for market, own in zip(markets, self.tariffs, strict=False):
            market.charge(own)

    def _market(
        self, t: int, program: Program, reach: bool = True, links: bool = True
    ) -> CentralMarket:
        period, system = self.periods[t], self._system.in_order
        own = period.grid, period.bids, period.links if links else ()
        market = CentralMarket(system, *own, self._title, program, period.owner)
        if self.tariffs:
            market.charge(self.tariffs[t])
        for dso in sorted(period.curves):
            market.add_curve(dso, period.curves[dso])
        for dso in self.dsos if reach else ():
            market.add_reach(dso, *period.reaches[dso])
        return market


def among(
    program: Program, axes: Sequence[int], shares: Sequence[tuple[float, Points]]
) -> list[tuple[int, float, float]]:
    """Hold the axes to a mix in which each set of points has its share. Returns each axis's row,
    its value, and how far that may give: a small error in an angle is a large one in a flow."""
    weights: list[int] = []
    for share, own in shares:
        weights += (added := [program.variable(0.0, 1.0, point[-1]) for point in own])
        program.equation([(weight, 1.0) for weight in added], share)
    first, *_ = points = [point for _, own in shares for point in own]
    rows = []
    for i, axis in enumerate(axes):
        moves = ((weight, first[i] - p[i]) for weight, p in zip(weights, points, strict=True))
        terms = [(axis, 1.0), *(move for move in moves if abs(move[1]) > 1e-11)]
        rows.append((program.equation(terms, first[i]), first[i], 1e-9 if axes[1:] else _ROUNDING))
    return rows


class LowerBound:
    """The parent's day, with each DSO's cost held up by its cuts."""

    def __init__(self, day: CentralDay) -> None:
        self._day = day
        self._markets, self._axes = day.markets()
        self._program = self._markets[0].program
        self._bounds: dict[tuple[str, int], int] = {}
        self._cuts: list[tuple[str, Sequence[int], Sequence[Axes], int]] = []
        self._solution: Solution | None = None

    def add_cut(
        self, dso: str, periods: Sequence[int], prices: Sequence[Axes], value: float
    ) -> None:
        """In these periods, the DSO's cost + prices × flows is never below `value`."""
        if (dso, periods[0]) not in self._bounds:
            self._bounds[dso, periods[0]] = self._program.variable(cost=1.0)
        terms = [
            (axis, price)
            for t in periods
            for axis, price in zip(self._axes[dso][t], prices[t], strict=True)
            if abs(price) > 1e-11
        ]
        row = self._program.row([(self._bounds[dso, periods[0]], 1.0), *terms], value, math.inf)
        self._cuts.append((dso, periods, prices, row))

    def solve(self) -> float:
        """No day costs less, once every DSO has a cut."""
        self._day.charge(self._markets)
        self._solution = solution = self._day.solve(self._markets)
        return solution.objective + math.fsum(market.base_cost for market in self._markets)

    def clearings(self) -> list[CentralClearing]:
        assert self._solution
        return [self._day.read(market, self._solution) for market in self._markets]

    def prices_above(self) -> list[Axes]:
        """The marginal ones under a DSO's own tariffs."""
        assert self._solution
        return [m.above.prices(self._solution) for m in self._markets if m.above]

    def prices(self, dso: str) -> list[Axes]:
        """The blend of its cuts' prices that gives the bound."""
        assert self._solution
        blend = [[0.0] * len(axes) for axes in self._axes[dso]]
        for _, periods, prices, row in (cut for cut in self._cuts if cut[0] == dso):
            for t in periods if (weight := self._solution.duals[row]) else ():
                blend[t] = [
                    b + weight * price for b, price in zip(blend[t], prices[t], strict=True)
                ]
        return list(map(tuple, blend))


def tolerance(day: CentralDay, gap: float, costs: Collection[float], prices: ByDso) -> float:
    """How near the bounds must be, so that the smallest DSO's bids count too.

    A DSO's stake is its reach at the latest prices.
    """
    stakes = (
        math.fsum(
            abs(own[0]) * (period.reaches[dso][1] - period.reaches[dso][0])
            for own, period in zip(prices[dso], day.periods, strict=True)
        )
        for dso in prices
    )
    least = min((*map(abs, costs), *filter(None, stakes)))
    return max(gap * least, 1e-10 * min(map(abs, costs)), 1e-6)
