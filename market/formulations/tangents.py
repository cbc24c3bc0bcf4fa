"""A grid in a program as tangents at an operating point, which follows the results.

The program has a variable for each input of the power flow, a row for each output, such as the
interface flow with its losses, and a row for each limit that was found broken or nearly so.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ..arrays import Vector
from ..bids.bid import Measure
from ..grids.limits import Limit, Violation
from ..grids.terminals import GridValue
from ..solvers.backends import Solution
from ..solvers.parts import Places
from ..solvers.program import Program
from .network import Network, Period
from .state import State


class TangentNetwork(Network):
    _negligible_slope = 1e-9

    def __init__(self, program: Program, period: Period, state: State, owner: str) -> None:
        self._program, self.state = program, state
        self._variables: dict[GridValue, int] = {}
        self._sums: dict[GridValue, int] = {}
        """By input, the row in which it adds up."""
        self._output_rows: dict[GridValue, int] = {}
        self._limit_rows: dict[int, int] = {}
        self._units: dict[int, float] = {}
        """By row, of its quantity. It brings the largest coefficient near 1."""
        self._slacks: dict[int, int] = {}
        self._written = np.zeros((0, 0))
        for bus in state.sources:
            self._output_row(GridValue("active", bus))
        super().__init__(program, period, owner)
        self.bids.pull_controls()

    def places(self) -> Places:
        return list(self._variables.values()), self._rows

    def is_source(self, bus: str) -> bool:
        return bus in self.state.sources

    def inject(self, bus: str, variable: int, coefficient: float) -> None:
        if self.is_source(bus):
            self._program.set_term(
                self._output_rows[GridValue("active", bus)], variable, coefficient
            )
        else:
            self._feed(GridValue("active", bus), variable, coefficient)

    def keep_mvar(self, bus: str, limit: Limit) -> None:
        """That which the substation at a bus supplies."""
        row = self._output_row(GridValue("mvar", bus))
        self._program.set_term(row, self.interface_flow(limit), 1.0)

    def _activate(self, bus: str, variable: int, direction: float) -> None:
        self._feed(GridValue("mw", bus), variable, direction)

    def _control(self, unit: Measure, place: str, variable: int, direction: float) -> None:
        self._feed(GridValue(unit, place), variable, direction)

    def nodal_prices(self, solution: Solution) -> dict[str, float]:
        return self.state.nodal_prices(self._weights(solution))

    def _weights(self, solution: Solution) -> Vector:
        # A row that came after this solution had no price in it.
        duals = [solution.duals[row] if row < len(solution.duals) else 0.0 for row in self._rows]
        return -np.array(duals) / [self._units[row] for row in self._rows]

    def broken_limits(self, values: Sequence[float]) -> list[Violation]:
        return self.state.violations(self._owner, 1e-3) + super().broken_limits(values)

    @property
    def _rows(self) -> list[int]:
        return [*map(self._output_rows.__getitem__, self.state.outputs), *self._limit_rows.values()]

    def _input(self, quantity: GridValue) -> int:
        if quantity not in self._variables:
            self.state.input(quantity)
            self._variables[quantity] = self._program.variable()
        return self._variables[quantity]

    def _feed(self, quantity: GridValue, variable: int, coefficient: float) -> None:
        if quantity not in self._sums:
            self._sums[quantity] = self._program.equation([(self._input(quantity), -1.0)], 0.0)
        self._program.set_term(self._sums[quantity], variable, coefficient)

    def _output_row(self, quantity: GridValue) -> int:
        """The output equals the terms that are added to it."""
        if quantity not in self._output_rows:
            self.state.output(quantity)
            self._output_rows[quantity] = self._new_row(-1.0, quantity)
        return self._output_rows[quantity]

    def _new_row(self, unit: float, output: GridValue | None = None) -> int:
        slack = self._program.variable(0.0, 0.0)
        row = self._program.equation([(slack, 1.0 if output else -1.0)], 0.0)
        self._units[row], self._slacks[row] = unit, slack
        return row

    def _inputs_in(self, values: Sequence[float]) -> Vector:
        return np.array([values[self._variables[quantity]] for quantity in self.state.inputs])

    def _foreseen(self, at: Vector) -> Vector:
        """The outputs, and then the excess over each limit that has a row."""
        return self._offsets + self._slopes @ at

    def _found(self) -> Vector:
        return np.concatenate([self.state.values, self.state.excess[list(self._limit_rows)]])

    def _unit_of(self, limit: int, slopes: Vector) -> float:
        return self.state.watched[limit]

    def _to_write(self, slopes: Vector, written: Vector) -> Vector:
        return slopes

    def _linearise(self, near: Iterable[int]) -> None:
        state, program, first = self.state, self._program, len(self.state.outputs)
        assert state.at is not None
        slopes = state.watch(near)
        for i, limit in list(enumerate(state.watched, first))[len(self._limit_rows) :]:
            self._limit_rows[limit] = self._new_row(self._unit_of(limit, slopes[i]))
        units = np.array([[self._units[row]] for row in self._rows])
        slopes[abs(slopes / units) < self._negligible_slope] = 0.0
        known, columns = self._written.shape
        written = np.zeros(slopes.shape)
        written[:known, :columns] = self._written
        self._slopes = slopes = self._to_write(slopes, written)
        self._offsets = (found := self._found()) - slopes @ state.at
        # A limit that is kept within the precision is kept, so this point stays a solution.
        kept = found[first:] <= state.precision[list(self._limit_rows)]
        rights = np.r_[np.zeros(first), found[first:].clip(min=0.0) * kept] - self._offsets
        changed = slopes != written
        variables = np.array([self._variables[quantity] for quantity in state.inputs], np.intp)
        for i, (row, right) in enumerate(zip(self._rows, rights / units[:, 0], strict=True)):
            own = slopes[i, changed[i]] / units[i]
            program.set_terms(row, variables[changed[i]].tolist(), own.tolist())
            program.set_row_bounds(row, float(right) if i < first else -math.inf, float(right))
        self._written = slopes
