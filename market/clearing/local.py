"""A DSO's market over its own grid: Ananduta (1) and (6)."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn, Self

from ..bids.bid import Bid, injections_mw
from ..bids.groups import are_divisible, in_group
from ..curves.curve import Curve, Point, coarse_curve, trace_curve
from ..curves.radial import radial_curve
from ..curves.walk import walked_curve
from ..grids.bid_rows import BidRows
from ..grids.grid import Grid
from ..grids.limits import interface_limit
from ..grids.powerflow import PowerFlow
from ..networks.bid_variables import BidVariables
from ..networks.diagnosis import Suspects, fail
from ..networks.grid_models import network_of
from ..networks.network import Network
from ..solvers.basis import LostError
from ..solvers.program import Program, Solution
from ..system import Interface
from .focused import Dispatch, FocusedMarket

# The pull, in €/MWh, that settles ties between flows: far below any price tick, and well above
# the solver's tolerance.
TIE_BREAK = 1e-5
_NO_REGRET = 1e-3
# With no more buses and bids than this, the whole program is as quick as any shortcut.
_TINY = 20
# From so many buses, merging subtrees is quicker than a walk even if it needs power flows.
_MANY_BUSES = 300


@dataclass(frozen=True)
class LocalClearing:
    flow_mw: float
    cost: float
    activations: dict[int, float]
    nodal_prices: dict[str, float]

    @classmethod
    def of(cls, network: Network, flow: int, solution: Solution, duals_of: Solution) -> Self:
        bids, prices = network.bids, network.nodal_prices(duals_of)
        return cls(solution.values[flow], bids.cost(solution), bids.activations(solution), prices)


@dataclass(frozen=True)
class _Whole:
    program: Program
    network: Network
    flow: int
    shortage: int
    target: int
    """The row flow = target + above − below. Pinning both `sides` to zero fixes the flow."""
    sides: tuple[int, int]


class LocalMarket:
    """Raises `InfeasibleError` with the cause.

    The whole program is built only where a shortcut does not apply, and then re-solved for each
    price or flow.
    """

    def __init__(
        self,
        grid: Grid,
        interface: Interface,
        bids: Mapping[int, Bid],
        layer: int,
        inflows: Mapping[str, float],
    ) -> None:
        """`inflows` gives the share of the interface flow that enters at each bus."""
        self.bids = bids
        self._interface = interface
        self._layer = layer
        self._grid = grid
        self._inflows = inflows

    @property
    def is_linear(self) -> bool:
        return self._grid.model != "ac"

    @property
    def divisible(self) -> bool:
        """Whether any mix of two results is one too."""
        return are_divisible(self.bids.values())

    def clear_at_price(self, price: float, prefer_mw: float) -> LocalClearing:
        """Minimise cost + price × flow; of equally cheap results, the nearest to `prefer_mw`."""
        with suppress(LostError):
            market = self._focused(price)
            found = market.at_price_near(price, prefer_mw, TIE_BREAK)
            return self._focused_clearing(market, found, duals_of=market.at_price(price))
        self._pose(price, prefer_mw, pull=TIE_BREAK)
        solution = self._solve(untied=True)
        # The pull would show in the duals, so those come from a solve without it.
        self._pose(price)
        return self._clearing(solution, duals_of=self._solve())

    def clear_at_flow(self, flow_mw: float, price: float | None = None) -> LocalClearing:
        """The least cost at a fixed flow.

        At a breakpoint many nodal prices fit. Given a `price` at which this flow is the best,
        they are the ones that agree with it.
        """
        with suppress(LostError):
            market = self._focused(price, flow_mw)
            found = duals_of = market.at_flow(flow_mw)
            if price is not None:
                enough = found.cost + price * flow_mw - _NO_REGRET
                best = market.at_price(price, enough)
                duals_of = found if best.cost + price * best.flow_mw < enough else best
            return self._focused_clearing(market, found, duals_of)
        solution = self._solve_at(flow_mw, untied=True)
        solution = solution or self._fail(f" at an interface flow of {flow_mw:g} MW")
        if price is None:
            return self._clearing(solution, duals_of=solution)
        self._pose(price)
        at_price = self._solve()
        regret = solution.objective + price * flow_mw - at_price.objective
        return self._clearing(solution, duals_of=at_price if regret < _NO_REGRET else solution)

    def cost_at(self, flow_mw: float) -> float | None:
        """The least cost at a fixed flow, or None if the grid cannot have that flow."""
        solution = self._solve_at(flow_mw)
        return self._network.bids.cost(solution) if solution else None

    def reach(self) -> tuple[float, float]:
        """The lowest and highest safe interface flow, with all integers relaxed."""
        if self._bid_rows and (curve := self._curve_without_lps):
            return curve.reach
        return self._traced_reach()

    def curve(self) -> Curve:
        """The exact least cost of every safe flow, with all integers relaxed."""
        return self._curve_without_lps or self.traced_curve()

    def traced_curve(self) -> Curve:
        """The same for any grid, with about two LPs for each breakpoint."""
        return trace_curve(*self._ends(), self._cheapest_at)

    def coarse_curve(self, most_points: int) -> tuple[Curve, float]:
        """With the most by which it overstates a cost. It takes at most two LPs for each point."""
        if exact := self._curve_without_lps:
            return coarse_curve(exact.points[0], exact.points[-1], exact.cheapest_at, most_points)
        return coarse_curve(*self._ends(), self._cheapest_at, most_points)

    def grouped_curve(self) -> Curve:
        """`curve`, with the inclusive groups kept under any grid model."""
        return self.curve()

    def relaxed_curve(self) -> Curve:
        """No result lies below it. It keeps what `bound` has set."""
        return self.traced_curve()

    def relaxed_at(self, flow_mw: float) -> dict[int, float]:
        """The activations with all integers relaxed, if they can have this flow."""
        solution = self._solve_at(flow_mw, relaxed=True)
        return self._network.bids.activations(solution) if solution else {}

    def bound(self, ranges: Mapping[int, tuple[float, float]]) -> None:
        """The least and the most MW of some bids, in the whole program."""
        for key, bounds in ranges.items():
            self._program.set_bounds(self._network.bids.variables[key], *bounds)

    @property
    def parts(self) -> tuple[Program, BidVariables, int]:
        """The whole program, its bids, and the variable of the interface flow."""
        return self._program, self._network.bids, self._flow

    def with_bids(self, bids: Mapping[int, Bid], activated: Mapping[int, float]) -> Self:
        """A market of other bids, on the grid with these activations of its own."""
        grid = self._grid.after(injections_mw(self.bids, activated))
        return type(self)(grid, self._interface, bids, self._layer, self._inflows)

    @cached_property
    def _is_grouped(self) -> bool:
        return any(in_group(bid) or bid.needs for bid in self.bids.values())

    @cached_property
    def _bid_rows(self) -> BidRows | None:
        """Where the shortcuts apply."""
        grid, bids = self._grid, self.bids.values()
        if grid.model == "ac" or len(self._inflows) > 1 or not bids or self._is_grouped:
            return None
        if len(grid.buses) + len(bids) <= _TINY:
            return None
        return BidRows(PowerFlow(grid, self._interface), bids)

    @cached_property
    def _curve_without_lps(self) -> Curve | None:
        grid, bids = self._grid, self._bid_rows
        if len(self._inflows) > 1 or self._is_grouped:
            return None
        slow_to_walk = grid.model == "dc" or len(grid.buses) > _MANY_BUSES
        merges = not bids or (bids.can_bind and slow_to_walk)
        merged = radial_curve(grid, self._interface, self.bids.values()) if merges else None
        return merged or (bids and walked_curve(bids))

    def _focused(self, price: float | None, flow_mw: float | None = None) -> FocusedMarket:
        if not (self.divisible and (every := self._bid_rows)):
            raise LostError
        price = float(every.prices.mean()) if price is None else price
        return FocusedMarket(self.bids, every, price, flow_mw)

    def _focused_clearing(
        self, market: FocusedMarket, found: Dispatch, duals_of: Dispatch
    ) -> LocalClearing:
        activations, prices = market.activations(found), market.nodal_prices(duals_of)
        return LocalClearing(found.flow_mw, found.cost, activations, prices)

    @cached_property
    def _whole(self) -> _Whole:
        program, at = Program(), self._interface
        network = network_of(program, self._grid, at.dso_bus, self.bids, (), at.dso)
        flow, shortage = network.interface_flow(interface_limit(at)), program.variable(0.0, 0.0)
        for bus, share in self._inflows.items():
            network.inject(bus, flow, share)
        network.inject(at.dso_bus, shortage, 1.0)
        above, below = program.variable(0.0), program.variable(0.0)
        target = program.equation([(flow, 1.0), (above, -1.0), (below, 1.0)], 0.0)
        return _Whole(program, network, flow, shortage, target, (above, below))

    @property
    def _program(self) -> Program:
        return self._whole.program

    @property
    def _network(self) -> Network:
        return self._whole.network

    @property
    def _flow(self) -> int:
        return self._whole.flow

    def _traced_reach(self) -> tuple[float, float]:
        costs = self._network.bids.costs
        for variable in costs:
            self._program.set_cost(variable, 0.0)
        try:
            low, high = self._cheapest_at(1.0)[0], self._cheapest_at(-1.0)[0]
        finally:
            for variable, cost in costs.items():
                self._program.set_cost(variable, cost)
        return low, max(low, high)

    def _ends(self) -> tuple[Point, Point]:
        first, last = (
            (flow, self._network.bids.cost(self._solve_at(flow, relaxed=True) or self._fail()))
            for flow in self._traced_reach()
        )
        return first, last

    def _cheapest_at(self, price: float) -> Point:
        self._pose(price)
        solution = self._solve(relaxed=True)
        return solution.values[self._flow], self._network.bids.cost(solution)

    def _pose(
        self, price: float, target_mw: float = 0.0, pull: float = 0.0, slack_mw: float = math.inf
    ) -> None:
        self._program.set_cost(self._flow, price)
        self._program.set_row_bounds(self._whole.target, target_mw, target_mw)
        for side in self._whole.sides:
            self._program.set_cost(side, pull)
            self._program.set_bounds(side, 0.0, slack_mw)

    def _flow_slacks_mw(self) -> tuple[float, ...]:
        """A flow that another solver found at the very end of the reach may overshoot it."""
        return 0.0, 1e-8

    def _solve_at(self, flow_mw: float, **how: bool) -> Solution | None:
        for slack_mw in self._flow_slacks_mw():
            self._pose(0.0, flow_mw, slack_mw=slack_mw)
            if solution := self._program.solve(**how):
                return solution
        return None

    def _solve(self, **how: bool) -> Solution:
        return self._program.solve(**how) or self._fail()

    def _fail(self, condition: str = "") -> NoReturn:
        failure = f"{self._interface.dso} cannot clear Layer {self._layer}{condition}"
        fail(self._program, Suspects(failure, [self._network], self._whole.shortage))

    def _clearing(self, solution: Solution, duals_of: Solution) -> LocalClearing:
        return LocalClearing.of(self._network, self._flow, solution, duals_of)
