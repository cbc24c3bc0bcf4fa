"""A DSO finds its region, and later clears at the point that its parent has chosen."""

import math
from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
from msgspec import structs

from ..bids.bid import amounts_of
from ..bids.clearing import Clearing
from ..bids.groups import are_divisible, is_dependent
from ..clearing.angles import angles_that_clear
from ..clearing.local import LocalMarket
from ..clearing.model import one_period
from ..clearing.period import Ports
from ..curves.tariff import Tariff
from ..decomposition.ladder import ResidualSupply
from ..errors import InfeasibleError, RunError
from ..formulations.catalogue import flow_of
from ..formulations.network import Period
from ..grids.controls import changers, moved
from ..grids.grid import Grid
from ..ports import Axes
from ..solvers.backends import Solution
from ..solvers.successive import Pace
from ..system import Interface
from .questions import HIGHEST, Prices, Questions
from .region import Delivery, Mix, Region

_POINTS, _POINTS_OF_PARTS, _CURVE_POINTS, _LADDER_POINTS = 24, 60, 60, 200
_FINEST_STEP_MW, _LADDER_GAP = 0.01, 1e-3
# In €/MWh. A parent's prices may be far above those of a DSO whose bids are cheap.
_LEAST_USUAL_PRICE = 50.0
_GUIDE = Pace(enough=3, is_lenient=True)
_DECIMALS = 7
# For a DSO that needs another voltage than the announced one: how it weighs the difference, and
# the margin that leaves it a region.
_MW_FOR_A_PER_CENT, _BEYOND_PCT = 100.0, 0.5


class Survey:
    """Where grids are solved together. Raises `InfeasibleError` with the cause."""

    def __init__(
        self,
        ports: Ports,
        period: Period,
        announced: Axes,
        below: Mapping[str, Region],
        prices_mvar: bool = True,
    ) -> None:
        """`announced` are the `joint_axes` above. It `prices_mvar` if a market above does."""
        self._ports, self._below, self._prices_mvar = ports, below, prices_mvar
        self._model = model = one_period(ports, "Layer 1", period)
        self._program, self._announced, self._count = model.program, announced, len(ports.above)
        self._shared = [at.dso_bus for at in ports.above if at.shared_voltage]
        self._voltages = slice(2 * self._count, 2 * self._count + len(self._shared))
        self._voltage = announced[self._voltages]
        """Those at which it clears, if any are shared."""
        self.mixes = {dso: Mix(model.program, model.below[dso], own) for dso, own in below.items()}
        self._usual = max(_LEAST_USUAL_PRICE, *model.program.prices)
        self._is_divisible = are_divisible(period.bids.values())
        self._program.prices.append(0.0)
        self._parts: defaultdict[Hashable, dict[Delivery, Solution]] = defaultdict(dict)

    def settle_angles(self) -> Axes:
        """The announced axes, with other angles if it cannot clear at those."""
        (self._announced,) = angles_that_clear([self._model], [self._announced])
        return self._announced

    def region(self, most_points: int | None) -> Region:
        if between := _between_steps(self._model.period):
            with suppress(InfeasibleError):
                survey = Survey(
                    self._ports, between, self._announced, self._below, self._prices_mvar
                )
                return survey.region(most_points)
        self._find_voltage()
        if self._is_divisible and not any(mix.has_parts for mix in self.mixes.values()):
            _take(self._answers(), most_points or _POINTS)
        else:
            self._explore_choices(most_points or _POINTS_OF_PARTS)
        return tuple(tuple(sorted(part)) for part in self._parts.values())

    def clear(self, axes: Axes, prices: Sequence[float]) -> tuple[Clearing, dict[str, Axes]]:
        """At the `joint_axes` that the parent expects, or as near to its MW and Mvar as is safe.

        With it come the prices of each child's MW and Mvar. All prices follow from the parent's.
        """
        count, mw = self._count, math.fsum(axes[: self._count])
        usual, self._voltage = max(self._usual, *map(abs, prices)), axes[self._voltages]
        near = [Tariff.around(x, HIGHEST[0] * usual) for x in axes[:count]]
        near += [Tariff.around(x, usual) for x in axes[count : 2 * count]]
        solution = self._solve(near) or self._model.fail(f" near an interface flow of {mw:g} MW")
        priced = self._solve(list(map(Tariff, prices)), solution) or solution
        below = {dso: mix.prices(priced.duals) for dso, mix in self.mixes.items()}
        return self._model.read(replace(solution, duals=priced.duals)), below

    def _find_voltage(self) -> None:
        """If no dispatch is safe at the announced ones, take all a little beyond the nearest."""
        free, announced = self._at((0.0, 0.0)), self._voltage
        if not announced or self._solve(free):
            return
        dear = _MW_FOR_A_PER_CENT * self._usual
        self._model.above.charge(
            [*free, *(Tariff.around(v, dear) for v in announced), *self._angles]
        )
        self._program.prices[-1] = dear
        nearest = self._model.above.values(self._model.solve())[self._voltages]
        rise = max((v - was for v, was in zip(nearest, announced, strict=True)), key=abs)
        self._voltage = tuple(v + rise + math.copysign(_BEYOND_PCT, rise) for v in announced)
        self._voltage = self._voltage if self._solve(free) else tuple(v + rise for v in announced)

    @property
    def _angles(self) -> list[Tariff]:
        return list(map(Tariff.fixed, self._announced[self._voltages.stop :]))

    def _at(self, prices: Prices) -> list[Tariff]:
        """The same at every substation."""
        return [Tariff(price) for price in prices for _ in range(self._count)]

    def _explore_choices(self, most: int) -> None:
        """Find ways to clear at some prices and at some flows, and then the region of each."""
        _take(self._answers(), by_price := max(most // 5, 1))
        # No price finds a flow whose cost lies above the hull.
        points = sorted(point for part in self._parts.values() for point in part)
        flows_mw, splits = (
            [p.mw for p in points],
            np.array([p.drawn[: self._count] for p in points]).T,
        )
        for mw in np.linspace(min(flows_mw), max(flows_mw), by_price + 2)[1:-1].tolist():
            split = (np.interp(mw, flows_mw, own).item() for own in splits)
            near = [Tariff.around(x, HIGHEST[0] * self._usual) for x in split]
            self._look([*near, *[Tariff(0.0)] * self._count])
        turns = deque(self._answers(next(iter(part.values()))) for part in self._parts.values())
        for _ in range(most - 2 * by_price):
            if turns and next(own := turns.popleft(), None):
                turns.append(own)

    def _answers(self, choice: Solution | None = None) -> Iterator[Prices]:
        """Each step looks for one more point."""
        for prices in (questions := Questions(self._usual, self._prices_mvar)):
            if point := self._look(self._at(prices), choice):
                questions.note(prices, point)
            elif not self._parts:
                self._model.fail()
            yield prices

    def _solve(self, tariffs: Sequence[Tariff], choice: Solution | None = None) -> Solution | None:
        """With the integers of a `choice`, or else with those that the first few steps find."""
        program = self._program
        self._model.above.charge([*tariffs, *map(Tariff.fixed, self._voltage), *self._angles])
        # It must not pay to break a limit.
        program.prices[-1] = max(abs(tariff.price) for tariff in tariffs)
        if guide := choice or (program.solve(_GUIDE) if program.integers else None):
            with program.with_integers_of(guide):
                if (solution := program.solve()) or choice:
                    return solution
        return program.solve()

    def _look(self, tariffs: Sequence[Tariff], choice: Solution | None = None) -> Delivery | None:
        try:
            solution = self._solve(tariffs, choice)
        except RunError:
            if not self._parts:
                raise
            return None  # The region is only the smaller for it.
        if not solution:
            return None
        below = math.fsum(mix.cost(solution.values) for mix in self.mixes.values())
        cost = self._model.network.bids.cost(solution) + below
        count, drawn = self._count, self._model.above.values(solution)[: 2 * self._count]
        totals = math.fsum(drawn[:count]), math.fsum(drawn[count:])
        mw, mvar, cost, fall, rise, *split = (
            round(x, _DECIMALS) + 0.0 for x in (*totals, cost, *self._leeway(solution), *drawn)
        )
        point = Delivery(mw, mvar, cost, fall, rise, tuple(split) if count > 1 else ())
        self._parts[self._choice(solution)][point] = solution
        return point

    def _leeway(self, solution: Solution) -> tuple[float, float]:
        """By which all shared voltages may fall and rise together."""
        each = zip(self._shared, self._voltage, self._announced[self._voltages], strict=True)
        falls, rises = zip(
            *[self._leeway_at(solution, *own) for own in each] or [(0.0, 0.0)], strict=True
        )
        return min(falls), min(rises)

    def _leeway_at(
        self, solution: Solution, root: str, v_pct: float, announced: float
    ) -> tuple[float, float]:
        """If every line at the substation has a tap, the taps can keep all else as it is."""
        period = self._model.period
        lines, taps = period.grid.lines, changers(period.grid.lines)
        moving = [taps[bid.bus] for bid in period.bids.values() if bid.unit == "tap"]
        tap_of = {i: tap for tap in moving for i in tap.lines}
        at_root = [i for i, line in enumerate(lines) if root in (line.from_bus, line.to_bus)]
        if not (at_root and tap_of.keys() >= {*at_root}):
            return announced - v_pct, v_pct - announced
        activations = self._model.network.bids.activations(solution)
        now = moved(period.grid, amounts_of(period.bids, activations)).lines
        bus = next(b for b in period.grid.buses if b.name == root)
        low, high = 100 * bus.v_min_pu, 100 * bus.v_max_pu
        for i in at_root:
            ratio = tap_of[i].ratio + now[i].ratio - lines[i].ratio
            power = 1 if lines[i].from_bus == root else -1
            ends = [v_pct * (end / ratio) ** power for end in (tap_of[i].low, tap_of[i].high)]
            low, high = max(low, min(ends)), min(high, max(ends))
        return announced - min(low, v_pct), max(high, v_pct) - announced

    def _choice(self, solution: Solution) -> Hashable:
        """Dispatches that share it can be mixed."""
        bids, values = self._model.network.bids, solution.values
        own = (
            values[bids.variables[key]] > 1e-7
            for key, bid in bids.bids.items()
            if not self._is_divisible and (bid.min_mw or bid.one_way or is_dependent(bid))
        )
        return *own, *(mix.part(values) for mix in self.mixes.values())


def _between_steps(period: Period) -> Period | None:
    """With stepped taps free between their positions, and voltage limits that allow for rounding.

    A mix of points on different positions, or at another voltage, could not be delivered.
    """
    taps, grid = changers(period.grid.lines), period.grid
    if not (steps := [taps[bid.bus].step or 0.0 for bid in period.bids.values() if bid.stops]):
        return None
    bids = {key: structs.replace(bid, stops=(), changer="") for key, bid in period.bids.items()}
    buses = tuple(
        structs.replace(bus, v_min_pu=bus.v_min_pu + margin, v_max_pu=bus.v_max_pu - margin)
        for bus in grid.buses
        for margin in [min(max(steps), bus.v_max_pu - bus.v_min_pu) / 2]
    )
    return replace(period, grid=structs.replace(grid, buses=buses), bids=bids)


def _take(steps: Iterable[object], count: int) -> None:
    list(islice(steps, count))


class FlowSurvey:
    """Where no market above decides the reactive power, only the cheapest point at each flow
    counts. Raises `InfeasibleError` with the cause."""

    def __init__(self, market: LocalMarket, grid: Grid, at: Interface, base_cost: float) -> None:
        self._market, self._grid, self._at, self._base_cost = market, grid, at, base_cost
        self._steps: dict[float, Clearing] = {}

    def region(self, most_points: int | None) -> Region:
        if (market := self._market).divisible:
            curve = market.coarse_curve(most_points or _CURVE_POINTS)[0]
            return (tuple(self._point(mw, market.clear_at_flow(mw)) for mw, _ in curve.points),)
        most = (most_points or _LADDER_POINTS) - 1
        ladder = ResidualSupply(market, self._at, _FINEST_STEP_MW, 0.0, _LADDER_GAP, most)
        self._steps = {mw: ladder.clear_at_flow(mw) for mw, _ in ladder.costs()}
        return tuple((self._point(mw, own),) for mw, own in self._steps.items())

    def clear(self, flow_mw: float, price: float | None) -> Clearing:
        if self._steps:
            return self._steps[min(self._steps, key=lambda mw: abs(mw - flow_mw))]
        return self._market.clear_at_flow(flow_mw, price)

    def _point(self, flow_mw: float, clearing: Clearing) -> Delivery:
        point = delivery_of(self._market, self._grid, [self._at], clearing)
        return Delivery(flow_mw, point.mvar, point.cost + self._base_cost)


def delivery_of(
    market: LocalMarket, grid: Grid, substations: Sequence[Interface], clearing: Clearing
) -> Delivery:
    """As the power flow has it."""
    flow = flow_of(moved(grid, amounts_of(market.bids, clearing.activations)), substations[0])
    mva = [flow.supplied.get(at.dso_bus, 0j) for at in substations] if substations[1:] else []
    split = (*(own.real for own in mva), *(own.imag for own in mva))
    return Delivery(flow.drawn_mw, flow.drawn_mvar, clearing.cost, split=split)
