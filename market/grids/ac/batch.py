"""Many power flows of one grid at once, with no Jacobian.

The loads' currents at the last voltages go through the inverse of the linear equations, which no
load changes. Each pass gains as many digits as the voltage drop is small. What that does not
solve, such as a grid near collapse or a plant that holds a voltage, is left to Newton's method.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .circuit import Circuit, Loads, Phasors, load_currents, load_slopes

_PRECISION = 1e-11
_SLOPE_PRECISION = 1e-4
_MOST_PASSES = 30
_LOW_PU = 0.7
# Up to here, a product with the dense inverse is quicker than a sparse solve.
_DENSE_BUSES = 300


class Batch:
    """Arrays have a row for each case. Of the three kinds of load, only the first may differ."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit, self._factors = circuit, circuit.linear_factors
        self._buses = buses = circuit.buses
        self._inverse: Phasors | None = None
        if buses <= _DENSE_BUSES:
            self._inverse = self._factors.solve(np.eye(circuit.size, buses, dtype=complex))
        drawn = np.zeros(circuit.size, complex)
        drawn[circuit.source] = self._idle[circuit.root].conjugate()
        self._idle_adjoint = self._factors.solve(drawn, trans="T")[:buses]

    @property
    def _idle(self) -> Phasors:
        assert self._circuit.no_load is not None
        return self._circuit.no_load

    def solve(self, loads: Loads, voltages: Phasors) -> tuple[Phasors, NDArray[np.bool_]]:
        """The unknowns from a guess at the voltages, and which cases they solve."""
        idle, change = self._idle[: self._buses], np.zeros((len(voltages), 1))
        with np.errstate(all="ignore"):
            for _ in range(_MOST_PASSES):
                before = voltages
                voltages = idle - self._response(load_currents(loads, voltages), self._buses)
                change = abs((voltages - before).view(float))
                if not change.max() > 10 * _PRECISION:
                    break
            unknowns = self._idle - self._response(load_currents(loads, voltages), None)
            solved = change.max(axis=1) <= 10 * _PRECISION
            return unknowns, solved & (abs(voltages).min(axis=1) > _LOW_PU)

    def drawn_slopes(self, loads: Loads, voltages: Phasors) -> Phasors:
        """Of the interface flow, as in `OperatingPoint.sensitivities`."""
        plain, mirrored = load_slopes(loads, voltages)
        adjoint = self._idle_adjoint
        for _ in range(_MOST_PASSES):
            before, fed_back = adjoint, (adjoint * mirrored).conj() + adjoint * plain
            adjoint = self._idle_adjoint - self._adjoint_response(fed_back)
            if not abs((adjoint - before).view(float)).max() > _SLOPE_PRECISION:
                break
        return adjoint.conj() / voltages

    def _response(self, currents: Phasors, first: int | None) -> Phasors:
        """Of the first so many unknowns, to currents at the buses."""
        if self._inverse is not None:
            return currents @ self._inverse[:first].T
        return self._factors.solve(self._padded(currents).T).T[:, :first]

    def _adjoint_response(self, weights: Phasors) -> Phasors:
        if self._inverse is not None:
            return weights @ self._inverse[: self._buses]
        return self._factors.solve(self._padded(weights).T, trans="T").T[:, : self._buses]

    def _padded(self, by_bus: Phasors) -> Phasors:
        padded = np.zeros((len(by_bus), self._circuit.size), complex)
        padded[:, : self._buses] = by_bus
        return padded


@lru_cache(maxsize=8)
def batch_of(circuit: Circuit) -> Batch | None:
    """None if only Newton's method can solve it."""
    return None if circuit.holds_voltages or circuit.no_load is None else Batch(circuit)
