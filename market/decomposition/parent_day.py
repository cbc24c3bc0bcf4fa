"""A parent's market over a day, in which some DSOs are known only by what they have answered."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from ..arrays import Indices
from ..bids.clearing import Clearing
from ..bids.groups import are_divisible
from ..clearing.model import OperatorModel, one_period
from ..clearing.period import PeriodModel, Ports
from ..curves.curve import Curve, Point, coarse_curve, trace_curve
from ..curves.tariff import Question, at_prices
from ..errors import FlexrelayError, InfeasibleError, UnsupportedError
from ..formulations.network import Period
from ..ports import ROUNDING_MW, Axes, ByDso
from ..solvers.backends import Solution
from ..solvers.program import Program
from ..system import System
from .curve_choice import Cases, add_cases, curves_to_pick
from .gap import tolerance

PlanPoint = tuple[float, ...]
"""The axes, and then a cost."""


class ParentDay:
    """It builds each model in one order, as an exchange that stops early depends on its path."""

    def __init__(
        self,
        system: System,
        name: str,
        title: str,
        periods: Sequence[Period],
        curves: Sequence[Mapping[str, Curve]],
        reaches: Sequence[Mapping[str, tuple[float, float]]],
        cases: Sequence[Mapping[str, Cases]],
    ) -> None:
        """By period, the DSOs that have told all have `curves` or a TSO's choice among `cases`,
        and the others `reaches`."""
        self._cases = cases
        self._system, self.name, self._title, self._curves = system, name, title, curves
        self._ports = Ports(name, system.in_order.interfaces_of(name), below=system.in_order)
        self.periods = [period.in_order() for period in periods]
        self.reaches, self.dsos = reaches, sorted(reaches[0])
        bids = (bid for period in periods for bid in period.bids.values())
        self.linked = any(period.links for period in periods) or any(bid.needs for bid in bids)
        self.linked |= any(case.needs for t in cases for own in t.values() for case in own.values())
        self.is_simple = not (self.linked or any(cases)) and all(
            are_divisible(period.bids.values()) for period in periods
        )
        """Whether its cost is convex in the flows below, and each period's its own."""
        below = (name for dso in self.dsos for name in system.subtree(dso))
        self.is_linear_below = all(system.agents[name].physics.linear for name in below)
        self.dearest = max([1.0, *(abs(price) for price, _ in self.steps)])
        self.coupled = list(filter(system.is_coupled, (name, *self.dsos)))
        """Those, itself too, whose split between their substations the grid above decides."""
        self.nested = any(map(system.children, self.dsos))
        """Whether some answer with what their own children have answered so far."""
        self.tariffs: Question = ()
        """Those that a DSO's own parent quotes. Each model that is built is charged them."""

    @cached_property
    def steps(self) -> list[tuple[float, float]]:
        """The price and the MW of each of its bids, and of each piece of a curve."""
        curves = (curve for own in self._curves for curve in own.values())
        steps = [(slope, b - a) for curve in curves for a, b, slope in curve.segments()]
        return steps + [(b.price, b.volume_mw) for p in self.periods for b in p.bids.values()]

    def model(self, as_one: bool = True, hoped: bool = False) -> OperatorModel:
        """A `hoped` one understates what the `cases` cost."""

        def fill(t: int, model: PeriodModel) -> None:
            self._fill(t, model)
            for dso, cases in sorted(self._cases[t].items()):
                add_cases(model, dso, cases, hoped)

        model = OperatorModel(self._ports, self._title, self.periods, as_one, fill)
        _ = [period.below[dso].axes for dso in self.dsos for period in model.periods]
        return model

    def at_prices(self, prices: ByDso, near: Sequence[Clearing]) -> list[Clearing]:
        """For the nodal prices that go with these at the interfaces."""
        model = self.model()
        for dso in self.dsos:
            for period, (price, *_), at in zip(model.periods, prices[dso], near, strict=True):
                flow, now_mw = period.below[dso].flow, at.flows_mw[dso]
                model.program.set_cost(flow, -price)
                model.program.row([(flow, 1.0)], now_mw - 1e-5, now_mw + 1e-5)
        return self.read(model.periods, model.solve(relaxed=True)[0])

    def alone(self, t: int, held: Mapping[int, float], reach: bool = True) -> PeriodModel:
        """One period's model, with the planned bids held at these activations."""
        model = one_period(self._ports, self._title, self.periods[t].by_itself())
        self._fill(t, model, reach)
        for dso, cases in sorted(self._cases[t].items()):
            model.below[dso].add_curves(curves_to_pick(cases, False).values())
        model.network.bids.hold({key: held.get(key, 0.0) for key in self.periods[t].planned_keys})
        return model

    def balance(
        self, points: Mapping[str, Sequence[Sequence[PlanPoint]]], untied: bool = True
    ) -> tuple[float, list[Clearing]]:
        """The cheapest day with each DSO among its points, which are by period. If there is none,
        its cost is infinite."""
        return self.balance_with_sides(points, untied)[:2]

    def balance_with_sides(
        self, points: Mapping[str, Sequence[Sequence[PlanPoint]]], untied: bool
    ) -> tuple[float, list[Clearing], Indices]:
        """Also those of its own switches that the day uses, unless it `is_simple`."""
        model, costs, clearings = self.model(as_one=not self.is_simple), [], []
        sides = np.zeros(0, np.intp)
        rows = {
            own: [
                r for dso in self.dsos for r in own.below[dso].add_points([(1.0, points[dso][t])])
            ]
            for t, own in enumerate(model.periods)
        }
        for part in model.parts:
            own = chain.from_iterable(rows[period] for period in part)
            if not (solution := solve_loosely(part[0].program, own, untied)):
                return math.inf, [], sides
            costs += [solution.objective, *(period.base_cost for period in part)]
            clearings += self.read(part, solution)
            sides = sides if self.is_simple else model.program.switches.used(solution.values)
        return math.fsum(costs), clearings, sides

    def read(self, periods: Sequence[PeriodModel], solution: Solution) -> list[Clearing]:
        """With the substations in the scenario's order again."""
        clearings = [period.read(solution) for period in periods]
        for dso in set(self._system.meshed_dsos).intersection(periods[0].below):
            ends = [(at.parent_bus, at.dso_bus) for at in periods[0].below[dso].substations]
            places = [
                ends.index((x.parent_bus, x.dso_bus)) for x in self._system.interfaces_of(dso)
            ]
            for flows_mw in (clearing.substation_flows_mw for clearing in clearings):
                flows_mw[dso] = tuple(flows_mw[dso][place] for place in places)
        return clearings

    def residual(
        self, t: int, at: Clearing, dso: str, share: float, most_points: int | None
    ) -> Curve:
        """The TSO's cost of one DSO's flow, while the others and its own planned bids stay `at`.

        It goes as far as the DSO would need if it got only its `share` of each step.
        """
        model = self.alone(t, at.activations, reach=False)
        program, flow, now_mw = model.program, model.below[dso].flow, at.flows_mw[dso]
        for other in (other for other in self.dsos if other != dso):
            give = ROUNDING_MW * bool(at.splits[other])
            for axis, value in zip(model.below[other].axes, at.at(other), strict=True):
                program.row([(axis, 1.0)], value - give, value + give)
        window = program.row([(flow, 1.0)], now_mw, now_mw)

        def cheapest_at(price: float) -> Point:
            program.set_cost(flow, price)
            solution = model.solve(relaxed=True)
            flow_mw = solution.values[flow]
            return flow_mw, solution.objective + model.base_cost - price * flow_mw

        points: list[Point] = []
        for end_mw, way in zip(self.reaches[t][dso], (-1.0, 1.0), strict=True):
            far_mw = now_mw + way * max(way * (end_mw - now_mw), 0.0) / share
            program.set_row_bounds(window, now_mw - ROUNDING_MW / 100, now_mw + ROUNDING_MW / 100)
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
                "the exchange found no day that suits every operator, keeps the bids' rules and "
                "has each battery go one way at a time; --scheme common can tell if there is one"
            )
        amount = f"{miss_mw:.6g} MW " * (miss_mw > ROUNDING_MW)
        return InfeasibleError(
            f"{self.periods[t].when}{self.name} cannot clear {self._title}: over the day, "
            f"the flows that {dso} can keep stay {amount}away from those that it can balance"
        )

    def why_no_choice(self) -> FlexrelayError:
        return InfeasibleError(
            f"{self.periods[0].when * (not self.periods[1:])}{self.name} cannot clear "
            f"{self._title}: it can balance no flows that the DSOs can keep, as far as the bids' "
            "rules and each battery's one direction allow"
        )

    @property
    def miss_price(self) -> float:
        """For a flow that it cannot balance. That is worse than to miss its own parent's."""
        quoted = (abs(tariff.price) for own in self.tariffs for tariff in own)
        return max(1e3 * self.dearest, 4 * max(quoted, default=0.0))

    def tolerance(self, gap: float, costs: Iterable[float], prices: ByDso) -> float:
        stakes = (
            math.fsum(
                abs(p[0]) * (r[dso][1] - r[dso][0]) for p, r in zip(own, self.reaches, strict=True)
            )
            for dso, own in prices.items()
        )
        return tolerance(gap, costs, stakes)

    def _fill(self, t: int, model: PeriodModel, reach: bool = True) -> None:
        if self.tariffs:
            model.above.charge(self.tariffs[t])
        for dso, curve in sorted(self._curves[t].items()):
            model.below[dso].add_curve(curve)
        for dso in self.dsos if reach else ():
            model.below[dso].add_reach(*self.reaches[t][dso])


def solve_loosely(
    program: Program, rows: Iterable[tuple[int, float, float]], untied: bool
) -> Solution | None:
    """If it has no solution, then again with these wider bounds on some rows."""
    if solution := program.solve(untied=untied):
        return solution
    for row in rows:
        program.set_row_bounds(*row)
    return program.solve(untied=untied)


class LowerBound:
    """The parent's day, with each DSO's cost held up by its cuts."""

    def __init__(self, day: ParentDay) -> None:
        self._day = day
        self._model = day.model(hoped=True)
        self._program, self._periods = self._model.program, self._model.periods
        self._bounds: dict[tuple[str, int], int] = {}
        self._cuts: list[tuple[str, Sequence[int], Sequence[Axes], int]] = []

    def add_cut(
        self, dso: str, periods: Sequence[int], prices: Sequence[Axes], value: float
    ) -> None:
        """In these periods, the DSO's cost + prices × flows is never below `value`."""
        if (dso, periods[0]) not in self._bounds:
            self._bounds[dso, periods[0]] = self._program.variable(cost=1.0)
        terms = [
            (axis, price)
            for t in periods
            for axis, price in zip(self._periods[t].below[dso].axes, prices[t], strict=True)
            if abs(price) > 1e-11
        ]
        row = self._program.row([(self._bounds[dso, periods[0]], 1.0), *terms], value, math.inf)
        self._cuts.append((dso, periods, prices, row))

    def solve(self) -> float:
        """No day costs less, once every DSO has a cut."""
        self._model.charge(self._day.tariffs)
        self._solution = self._model.solve()[0]
        return self._solution.objective + self._model.base_cost

    def least_at(self, prices: Sequence[Axes]) -> float:
        """For a DSO: no day's cost + these prices × its own flows is less."""
        self._day.tariffs = at_prices(prices)
        return self.solve()

    def clearings(self) -> list[Clearing]:
        return self._day.read(self._periods, self._solution)

    def prices_above(self) -> list[Axes]:
        """The marginal ones under a DSO's own tariffs."""
        return [period.above.prices(self._solution) for period in self._periods]

    def prices(self) -> dict[str, list[Axes]]:
        """For each DSO, the blend of its cuts' prices that gives the bound."""
        blends = {d: [(0.0,) * len(p.below[d].axes) for p in self._periods] for d in self._day.dsos}
        for dso, periods, prices, row in self._cuts:
            for t in periods if (weight := self._solution.duals[row]) else ():
                pairs = zip(blends[dso][t], prices[t], strict=True)
                blends[dso][t] = tuple(blend + weight * price for blend, price in pairs)
        return blends
