"""Many power flows of one grid at once, with no Jacobian.

The loads' currents at the last voltages go through the inverse of the linear equations, which no
load changes. Each pass gains as many digits as the voltage drop is small. What that does not
solve, such as a grid near collapse or a plant that holds a voltage, is left to Newton's method.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .loads import Loads, Phasors, load_currents, load_slopes

_PRECISION = 1e-10
_SLOPE_PRECISION = 1e-4
_MOST_PASSES = 30
# A warm start may end on the second, unstable solution, so lower voltages need a cold one.
LOW_PU = 0.7
# Up to here, a product with the dense inverse is quicker than a sparse solve.
_DENSE_BUSES = 300


class Batch:
    """Arrays hold one case, or a row for each."""

    def __init__(self, factors: Any, idle: Phasors, buses: int, root: int, source: int) -> None:
        """`factors` are those of the linear equations, and `idle` is their solution."""
        self._factors, self._idle, self._buses = factors, idle, buses
        self._inverse: Phasors | None = None
        if buses <= _DENSE_BUSES:
            self._inverse = np.ascontiguousarray(
                factors.solve(np.eye(idle.size, buses, dtype=complex))
            )
        drawn = np.zeros_like(idle)
        drawn[source] = idle[root].conjugate()
        self._idle_adjoint = factors.solve(drawn, trans="T")[:buses]

    def solve(
        self,
        loads: Loads,
        guess: Phasors | None,
        no_load: Phasors | None = None,
        precision: float = _PRECISION,
    ) -> tuple[Phasors, NDArray[np.bool_]]:
        """The unknowns from a guess at the voltages, and which cases they solve. `no_load` is the
        idle solution at other set points."""
        no_load = self._idle if no_load is None else no_load
        idle, change = no_load[..., : self._buses], np.zeros(1)
        voltages = idle if guess is None else guess
        with np.errstate(all="ignore"):
            for _ in range(_MOST_PASSES):
                before = voltages
                voltages = idle - self._response(load_currents(loads, voltages), self._buses)
                change = abs((voltages - before).view(float))
                if not np.fmax.reduce(change, None) > precision:
                    break
            unknowns = no_load - self._response(load_currents(loads, voltages), None)
            return unknowns, (change.max(-1) <= precision) & (abs(voltages).min(-1) > LOW_PU)

    def drawn_slopes(self, loads: Loads, voltages: Phasors) -> Phasors:
        """Of the interface flow, as in `OperatingPoint.sensitivities`."""
        plain, mirrored = load_slopes(loads, voltages)
        adjoint = self._idle_adjoint
        for _ in range(_MOST_PASSES):
            before, fed_back = adjoint, (adjoint * mirrored).conj() + adjoint * plain
            adjoint = self._idle_adjoint - self._adjoint_response(fed_back)
            if not abs((adjoint - before).view(float)).max() > _SLOPE_PRECISION:
                break
        return adjoint / voltages.conj()

    def _response(self, currents: Phasors, first: int | None) -> Phasors:
        """Of the first so many unknowns, to currents at the buses."""
        if self._inverse is not None:
            return currents @ self._inverse[:first].T
        return self._factors.solve(self._padded(currents).T).T[..., :first]

    def _adjoint_response(self, weights: Phasors) -> Phasors:
        if self._inverse is not None:
            return weights @ self._inverse[: self._buses]
        return self._factors.solve(self._padded(weights).T, trans="T").T[..., : self._buses]

    def _padded(self, by_bus: Phasors) -> Phasors:
        padded = np.zeros((*by_bus.shape[:-1], self._idle.size), complex)
        padded[..., : self._buses] = by_bus
        return padded
