"""A grid in a program with others, so that the voltages and flows at its ports are variables."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import cast

import numpy as np

from ..arrays import Vector
from ..bids.bid import DIRECTIONS, Bid, sign
from ..grids.limits import Violation
from ..grids.terminals import GridValue, Terminal
from ..ports import Axes
from ..solvers.backends import Solution
from ..solvers.parts import Places
from ..solvers.program import Program
from ..solvers.squares import add_square
from ..solvers.strides import FIRST_STRIDES, USUAL_STEPS, Strides
from ..solvers.successive import Fit
from .catalogue import formulation_of
from .network import Period
from .tangents import TangentNetwork

# A limit gets its row within this margin, which is that of `State.near`.
_NEAR = 100.0
# By so much an output may differ from its tangent, and a row be missed.
_AGREES = {"active": 2e-5, "mvar": 1e-4, "voltage": 1e-6, "angle": 1e-6}
MISSED = 1e-6
# A limit takes the blame before a balance does.
BALANCE_WEIGHT = 10.0
# In per cent.
_VOLTAGE_STRIDE = 2.0
_MOST_BENDS = 40
_MANY_SLOPES, _SLOPE_ERROR = 30_000, 3e-5


class JointNetwork(TangentNetwork):
    _negligible_slope = 1e-7

    def __init__(self, program: Program, period: Period, root: str, owner: str) -> None:
        self._misses: dict[int, tuple[float, GridValue | None]] = {}
        self._meters: dict[GridValue, int] = {}
        self._terms: defaultdict[GridValue, dict[int, float]] = defaultdict(dict)
        self._expected: dict[int, Callable[[], float]] = {}
        self._squares: list[int] = []
        self._unsteady: set[int] = set()
        self._miss_price, grid = 0.0, period.grid
        state = period.state or formulation_of(grid).state(grid, root)
        super().__init__(program, period, state, owner)
        self._steered = {}
        for bus in (grid.buses[state.index[name]] for name in grid.steered if state.holds(name)):
            # The plant that holds the voltage adds nothing to what is activated there.
            self._output_row(GridValue("mvar", bus.name))
            self._input(voltage := GridValue("voltage", bus.name))
            self._steered[voltage] = 100 * bus.v_min_pu, 100 * bus.v_max_pu
        program.joint.append(self)
        program.expect_stalls()

    def places(self) -> Places:
        variables, rows = super().places()
        return variables, rows + self._squares

    def join(self, terminals: Sequence[Terminal], axes: Sequence[int]) -> None:
        for (is_input, quantity, factor), axis in zip(terminals, axes, strict=True):
            if is_input:
                self._feed(quantity, axis, factor)
                continue
            row = self._program.equation([(self._meter(quantity), factor), (axis, -1.0)], 0.0)
            if quantity.kind == "angle":
                self.note_angle(quantity.place, quantity.other, row, factor)

    def expect(self, axes: Sequence[int], values: Callable[[], Axes], steady: bool) -> None:
        self._expected |= {axis: lambda i=i: values()[i] for i, axis in enumerate(axes)}
        (self._unsteady.difference_update if steady else self._unsteady.update)(axes)

    def reading(self, terminals: Sequence[Terminal]) -> Axes:
        """Of the axes above, at the start."""
        self.begin(0.0)
        values, outputs = self.state.values, self.state.outputs
        return tuple(
            self.state.rest(own) if is_input else factor * values.item(outputs[own])
            for is_input, own, factor in terminals
        )

    def angle_between(self, bus: str, other: str) -> list[tuple[int, float]]:
        return [(self._meter(GridValue("angle", bus, other)), 1.0)]

    def held_pu(self, solution: Solution) -> dict[str, float]:
        return {own.place: solution.values[self._variables[own]] / 100 for own in self._steered}

    def broken_limits(self, values: Sequence[float]) -> list[Violation]:
        found = self.state.violations(self._owner, 0.1)
        for miss, (_, output) in self._misses.items():
            if output and miss < len(values) and (off := values[miss]) > MISSED:
                unit = "Mvar" if output.kind == "mvar" else "MW"
                what = f"the balance of {unit} at bus {output.place}"
                found.append(
                    Violation(self._owner, "balance", what, float(off), 0.0, float(off), unit)
                )
        return found

    def begin(self, share: float) -> None:
        state = self.state
        if state.at is None or state.at.size < len(state.inputs):
            state.begin(self._owner, self._starts())
            state.strides = self._first_strides()
        cast(Strides, state.strides).widen(share)
        if self._written.shape != (len(self._rows), len(state.inputs)):
            self._linearise(state.near(_NEAR))

    def confine(self, scale: float, miss_price: float) -> None:
        state, program, self._scale = self.state, self._program, scale
        reaches = scale * cast(Strides, state.strides).radius
        each = zip(state.inputs, cast(Vector, state.at).tolist(), reaches.tolist(), strict=True)
        for quantity, at, reach in each:
            low, high = self._steered.get(quantity, (-math.inf, math.inf))
            at = min(max(at, low), high)
            program.set_bounds(
                self._variables[quantity], max(at - reach, low), min(at + reach, high)
            )
        for miss, (weight, _) in self._misses.items() if miss_price != self._miss_price else ():
            program.set_cost(miss, weight * miss_price)
        self._miss_price = miss_price

    def follow(self, solution: Solution, adapts: bool) -> Fit:
        state, target = self.state, self._inputs_in(values := solution.values)
        state.weights = self._weights(solution) if adapts else state.weights
        step = target - cast(Vector, state.at)
        share, first = state.toward(target), len(state.outputs)
        if (adapts or share < 1) and self._scale < math.inf:
            cast(Strides, state.strides).adapt(step, self._scale, share)
        errors = abs(self._foreseen(target) - self._found())[:first]
        over = state.excess / state.tolerance
        meets = all(e <= _AGREES[own.kind] for e, own in zip(errors, state.outputs, strict=True))
        agrees = share == 1 and meets and (over.max(initial=0.0) <= 0.1 or self.misses(values))
        over[list(self._limit_rows)] = 0.0
        self._linearise(state.near(_NEAR) + state.worst())
        return Fit(agrees, agrees, 0.0, share < 1 or over.max(initial=0.0) > 10)

    def misses(self, values: Sequence[float]) -> bool:
        return any(values[miss] > MISSED for miss in self._misses if miss < len(values))

    def _linearise(self, near: Iterable[int]) -> None:
        super()._linearise(near)
        state, program = self.state, self._program
        bends = state.bends(max(program.prices) / 2, self._usual_steps(), _MOST_BENDS)
        while len(self._squares) < len(bends):
            self._squares.append(program.equation([], 0.0))
            add_square(program, self._squares[-1])
        variables = [self._variables[own] for own in state.inputs]
        bends[abs(bends) < 1e-7] = 0.0
        bends = np.pad(bends, ((0, len(self._squares) - len(bends)), (0, 0)))
        for row, own in zip(self._squares, bends, strict=True):
            program.set_terms(row, variables, own.tolist())
            program.set_row_bounds(row, *[float(own @ cast(Vector, state.at))] * 2)

    def _to_write(self, slopes: Vector, written: Vector) -> Vector:
        """In a large grid, writing them all would take longer than solving. Slopes that are a
        little off only slow the search a little."""
        if slopes.size < _MANY_SLOPES:
            return slopes
        state, steps = self.state, self._usual_steps()
        errors = _SLOPE_ERROR * (abs(slopes) * steps).max(axis=1, keepdims=True)
        # The balances carry the price of power, and a limit that is far off matters little.
        errors[[i for own, i in state.outputs.items() if own.kind == "active"]] = 0.0
        rows = list(self._limit_rows)
        errors[len(state.outputs) :, 0] *= np.where(
            state.excess[rows] < -_NEAR * state.tolerance[rows], 100, 1
        )
        kept = np.where(abs(slopes - written) * steps <= errors, written, slopes)
        return np.where(abs(slopes) * steps < errors / 2, 0.0, kept)

    def _usual_steps(self) -> Vector:
        radius = cast(Strides, self.state.strides).first
        return np.where(
            radius < math.inf, radius, [USUAL_STEPS.get(q.kind, 0.0) for q in self.state.inputs]
        )

    def _feed(self, quantity: GridValue, variable: int, coefficient: float) -> None:
        self._terms[quantity][variable] = coefficient
        super()._feed(quantity, variable, coefficient)

    def _meter(self, quantity: GridValue) -> int:
        if quantity not in self._meters:
            self._meters[quantity] = meter = self._program.variable()
            self._program.set_term(self._output_row(quantity), meter, 1.0)
        return self._meters[quantity]

    def _new_row(self, unit: float, output: GridValue | None = None) -> int:
        row, weight = self._program.equation([], 0.0), BALANCE_WEIGHT if output else 1.0
        self._units[row] = unit
        for way in (-1.0, 1.0)[: 2 * (output.kind in ("active", "mvar")) if output else 1]:
            miss = self._program.variable(0.0, math.inf, weight * self._miss_price)
            self._program.set_term(row, miss, way)
            self._misses[miss] = weight, output
        return row

    def _starts(self) -> Iterator[Vector]:
        """With the ports as they are expected. A grid with none above must balance by itself."""
        inputs, terms = self.state.inputs, self._terms
        start = np.array([self.state.rest(own) for own in inputs])
        for own in (own for own in inputs if own.kind in ("active", "mvar")):
            known = terms[own].keys() & self._expected.keys()
            start[inputs[own]] += sum(terms[own][v] * self._expected[v]() for v in sorted(known))
        corners = np.zeros((2, start.size))
        for bid in cast(list[Bid], self.bids.bids.values()):
            if bid.unit == "mw":
                column = inputs[GridValue("mw", bid.bus)]
                corners[DIRECTIONS.index(bid.direction), column] += (
                    sign(bid.direction) * bid.volume_mw
                )
        need = self.grid.net_load_mw - sum(
            start[i] for q, i in inputs.items() if q.kind == "active"
        )
        if self.grid.slack and (whole := corners[int(need < 0)].sum()):
            for losses in (1.02, 1.0, 1.05):
                yield start + min(losses * need / whole, 1.0) * corners[int(need < 0)]
        yield from (start + share * corner for share in (0.0, 0.3, 1.0) for corner in corners)

    def _first_strides(self) -> Strides:
        """An input that only follows others has none."""
        ranges: defaultdict[GridValue, float] = defaultdict(float)
        for bid in cast(list[Bid], self.bids.bids.values()):
            ranges[GridValue(bid.unit, bid.bus)] += bid.volume_mw
        size_mw = 1 + math.fsum(abs(bus.load_mw - bus.generation_mw) for bus in self.grid.buses)

        def first(own: GridValue) -> float:
            if own in self._steered:
                return _VOLTAGE_STRIDE
            if own.kind == "mvar" and GridValue("voltage", own.place) in self._steered:
                return math.inf
            if own.kind in ("active", "mvar") and self._unsteady & self._terms[own].keys():
                return size_mw
            if own.kind == "mw" and own.place in self._non_served:
                return size_mw + ranges[own]
            if own not in ranges or self._expected.keys() & self._terms[own].keys():
                return math.inf
            return max(FIRST_STRIDES[own.kind] * ranges[own], 1e-9)

        return Strides(np.array(list(map(first, self.state.inputs))))
