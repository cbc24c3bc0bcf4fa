"""A DSO's model of one period, as a function of its interface flow: Ananduta (1) and (6)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from weakref import proxy

from msgspec import structs

from ..bids.bid import Bid, amounts_of, given_amounts, sign
from ..bids.clearing import Clearing
from ..bids.groups import are_divisible, plain
from ..curves.curve import Curve, Point, coarse_curve, trace_curve
from ..curves.tariff import Tariff
from ..formulations.catalogue import formulation_of
from ..formulations.formulation import Shortcuts, beyond_all_prices
from ..formulations.network import Network, Period
from ..grids.controls import moved
from ..grids.grid import Grid
from ..ports import ROUNDING_MW
from ..solvers.backends import Solution
from ..solvers.successive import FULL, Pace
from ..solvers.ties import NO_REGRET, TIE_BREAK
from ..system import Interface
from .model import one_period
from .period import PeriodModel, Ports
from .positions import Positions

_GROUPED_POINTS, _SAMPLES = 60, 6


class LocalMarket:
    """Raises `InfeasibleError` with the cause.

    The model is built only where the formulation has no shortcut, and then re-solved for each price
    or flow.
    """

    def __init__(
        self,
        grid: Grid,
        substations: Sequence[Interface],
        bids: Mapping[int, Bid],
        layer: int | str = 1,
        shares: Sequence[float] = (1.0,),
    ) -> None:
        self.bids, self.is_linear, self._grid, self._layer = bids, grid.physics.linear, grid, layer
        substations = list(map(grid.narrowed, substations))
        self._ports = Ports(substations[0].dso, substations, shares)
        self._taps = sorted({bid.changer for bid in bids.values() if bid.stops})
        self._pinned: dict[int, float] = {}
        """The activations of taps that are part of the grid."""
        self._shortcuts = Shortcuts()
        if not (self._taps or (self.is_linear and substations[1:])):
            self._shortcuts = formulation_of(grid).shortcuts(
                grid, substations[0], bids, proxy(self)
            )

    @cached_property
    def model(self) -> PeriodModel:
        title = self._layer if isinstance(self._layer, str) else f"Layer {self._layer}"
        return one_period(self._ports, title, Period(self._grid, self.bids))

    @property
    def network(self) -> Network:
        return self.model.network

    @property
    def is_stepped(self) -> bool:
        return bool(self._taps)

    @property
    def is_meshed(self) -> bool:
        return len(self._ports.above) > 1

    @cached_property
    def positions(self) -> Positions:
        return Positions(proxy(self))

    @property
    def divisible(self) -> bool:
        """Whether any mix of two results is one too, as long as no tap takes a step."""
        return are_divisible(self.bids.values())

    def clear_at_price(self, price: float, prefer_mw: float) -> Clearing:
        """Minimise cost + price × flow; of equally cheap results, the nearest to `prefer_mw`."""
        return replace(self._at_price(price, prefer_mw), flow_price=price)

    def _at_price(self, price: float, prefer_mw: float) -> Clearing:
        if found := self._shortcuts.at_price(price, prefer_mw):
            return found
        solution = self._solve(Tariff.around(prefer_mw, TIE_BREAK, price), untied=True)
        # The pull would show in the duals, so those come from a solve without it.
        return self._read(solution, self._prices_at(price) if self.is_linear else solution)

    def clear_at_flow(self, flow_mw: float, price: float | None = None) -> Clearing:
        """The least cost at a fixed flow.

        At a breakpoint of a linear grid's curve, many nodal prices fit. Given a `price` at which
        this flow is the best, they are the ones that agree with it.
        """
        return replace(self._at_flow(flow_mw, price), flow_price=price, is_flow_held=True)

    def _at_flow(self, flow_mw: float, price: float | None) -> Clearing:
        if "positions" in vars(self) and self.divisible:
            market, curve = self.positions.best_at(flow_mw)
            if curve.miss_mw(flow_mw) <= ROUNDING_MW:
                found = market.clear_at_flow(curve.nearest_mw(flow_mw), price)
                above = max(found.cost - self.curve().cost(flow_mw), 0.0)
                return replace(found, rounding=math.inf if self.positions.runs[1:] else above)
        if found := self._shortcuts.at_flow(flow_mw, price):
            return self._with_pinned(found)
        solution = self._solve_at(flow_mw, untied=True)
        solution = solution or self.model.fail(f" at an interface flow of {flow_mw:g} MW")
        if price is None or not self.is_linear:
            return self._read(solution, solution)
        at_price = self._prices_at(price)
        regret = solution.objective + price * flow_mw - at_price.objective
        return self._read(solution, at_price if regret < NO_REGRET else solution)

    def cost_at(self, flow_mw: float) -> float | None:
        """The least cost at a fixed flow, or None if the grid cannot have that flow."""
        solution = self._solve_at(flow_mw)
        return self.network.bids.cost(solution) if solution else None

    def reach(self) -> tuple[float, float]:
        """The lowest and highest safe interface flow, with all integers relaxed."""
        return (
            self.curve().reach
            if self._taps
            else self._shortcuts.reach() or traced_reach(self.model)
        )

    def curve(self) -> Curve:
        """The exact least cost of every safe flow, with all integers relaxed.

        With stepped taps it is the convex hull, and a clearing says by how much it is dearer.
        """
        return self._known_curve() or self.traced_curve()

    def traced_curve(self) -> Curve:
        """The same for any linear grid, with about two LPs for each breakpoint."""
        return trace_curve(*self._ends(), self._cheapest_at)

    def coarse_curve(self, most_points: int) -> tuple[Curve, float]:
        """With the most by which it overstates a cost. It takes at most two LPs for each point."""
        if exact := self._known_curve():
            return coarse_curve(exact.points[0], exact.points[-1], exact.cheapest_at, most_points)
        return coarse_curve(*self._ends(), self._cheapest_at, most_points)

    def grouped_curve(self) -> Curve:
        """`curve`, with the inclusive groups kept under any grid model."""
        if self.is_linear:
            return self.curve()
        highest = beyond_all_prices(self.bids.values())
        first, last = self._cheapest_at(highest), self._cheapest_at(-highest)
        return coarse_curve(first, last, self._cheapest_at, _GROUPED_POINTS)[0]

    def relaxed_curve(self) -> Curve:
        """No result lies below it."""
        if self.is_linear:
            return self.traced_curve()
        loose = {k: structs.replace(plain(bid), stops=()) for k, bid in self.bids.items()}
        return self.with_bids(loose, {}).curve()

    def relaxed_at(self, flow_mw: float) -> dict[int, float]:
        """The activations with all integers relaxed, if they can have this flow."""
        solution = self._solve_at(flow_mw, relaxed=True)
        return self.network.bids.activations(solution) if solution else {}

    def relaxed_at_price(self, price: float) -> Solution:
        # At a price that seeks the greatest losses, free controls can lead a search astray. It then
        # begins again at a safe dispatch, with short steps.
        model, roams = self.model, not self.is_linear and self.network.bids.controls
        for own, pace in [(price, FULL), (0.0, FULL), (price, Pace(0.1))] if roams else ():
            model.above.charge([Tariff(own)])
            if (found := model.program.solve(pace, relaxed=True)) and own == price:
                return found
        return self._solve(Tariff(0.0 if roams else price), relaxed=True)

    def with_bids(
        self,
        bids: Mapping[int, Bid],
        activated: Mapping[int, float],
        substations: Sequence[Interface] = (),
    ) -> "LocalMarket":
        """A market of other bids, on the grid with these activations of its own."""
        grid, ports = moved(self._grid, amounts_of(self.bids, activated)), self._ports
        bids = {key: given_amounts(bid, activated) for key, bid in bids.items()}
        return LocalMarket(grid, substations or ports.above, bids, self._layer, ports.shares or ())

    def pinned(self, stops: Sequence[float], low_mw: float, high_mw: float) -> "LocalMarket":
        """With each stepped tap on a stop, and with one substation for no flow outside these."""
        at, gains = self._ports.above[0], dict(zip(self._taps, stops, strict=True))
        held = {k: sign(b.direction) * gains[b.changer] for k, b in self.bids.items() if b.stops}
        others = {key: bid for key, bid in self.bids.items() if key not in held}
        at = structs.replace(at, min_mw=max(at.min_mw, low_mw), max_mw=min(at.max_mw, high_mw))
        above = self._ports.above if self._ports.above[1:] else [at]
        market = self.with_bids(others, held := {k: x for k, x in held.items() if x > 0}, above)
        market._pinned = held
        return market

    def relaxed_samples(self) -> list[tuple[float, Solution, float]]:
        """Some flows along the curve with the taps between positions, each with its price."""
        found: dict[float, tuple[float, Solution, float]] = {}

        def cheapest_at(price: float) -> Point:
            flow_mw = self.flow_in(solution := self.relaxed_at_price(price))
            found[flow_mw] = flow_mw, solution, price
            return flow_mw, self.network.bids.cost(solution)

        highest = beyond_all_prices(self.bids.values())
        coarse_curve(cheapest_at(highest), cheapest_at(-highest), cheapest_at, _SAMPLES)
        samples = [found[flow_mw] for flow_mw in sorted(found)]
        return samples if samples[1:] else 2 * samples

    def stops_at(self, price: float) -> tuple[float, ...]:
        """Those of the best dispatch at a price, if there is one."""
        self.model.above.charge([Tariff(price)])
        program = self.model.program
        return tuple(tap.target or 0.0 for tap in program.stepped) if program.solve() else ()

    def flow_in(self, solution: Solution) -> float:
        return solution.values[self.model.above.flow]

    def _known_curve(self) -> Curve | None:
        return self.positions.hull if self._taps else self._shortcuts.curve()

    def _with_pinned(self, found: Clearing) -> Clearing:
        return (
            replace(found, activations=found.activations | self._pinned) if self._pinned else found
        )

    def _ends(self) -> tuple[Point, Point]:
        def at(flow_mw: float, way: float) -> Point:
            if solution := self._solve_at(flow_mw, relaxed=True):
                return flow_mw, self.network.bids.cost(solution)
            return self._cheapest_at(way * beyond_all_prices(self.bids.values()))

        low_mw, high_mw = traced_reach(self.model)
        return at(low_mw, 1.0), at(high_mw, -1.0)

    def _cheapest_at(self, price: float) -> Point:
        solution = self.relaxed_at_price(price)
        return self.flow_in(solution), self.network.bids.cost(solution)

    def _solve(self, tariff: Tariff, **how: bool) -> Solution:
        self.model.above.charge([tariff])
        return self.model.solve(**how)

    def _prices_at(self, price: float) -> Solution:
        """With the taps where the last result has them."""
        self.model.above.charge([Tariff(price)])
        return self.model.program.solve_as_aimed() or self.model.fail()

    def _solve_at(self, flow_mw: float, **how: bool) -> Solution | None:
        for start in self._shortcuts.starts(flow_mw):
            with start:
                solution = None
                for slack_mw in (0.0, self.network.overshoot_mw):
                    self.model.above.charge([Tariff.fixed(flow_mw, slack_mw)])
                    if solution := self.model.program.solve(**how):
                        break
                if solution and not self._shortcuts.falls_short(solution):
                    return solution
        return None

    def _read(self, solution: Solution, duals_of: Solution) -> Clearing:
        return self._with_pinned(self.model.read(replace(solution, duals=duals_of.duals)))


def traced_reach(model: PeriodModel) -> tuple[float, float]:
    """The lowest and highest safe flow at the port above, whatever its other axes are."""
    ends, port = [], model.above
    with model.network.bids.free_of_charge():
        for price in (1.0, -1.0):
            port.charge([Tariff(price), *(Tariff(0.0) for _ in port.axes[1:])])
            ends.append(model.solve(relaxed=True).values[port.flow])
    return ends[0], max(ends)
