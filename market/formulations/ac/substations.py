"""An `ac` grid's limits, with those of each of several substations."""

import math
from collections.abc import Sequence

import numpy as np

from ...arrays import Indices, Vector
from ...grids.limits import SAFETY_TOLERANCE, substation_limits
from ...system import Interface
from ..nonlinear.flow import FINEST_MW
from .bounds import AcLimits
from .circuit import Circuit, OperatingPoint
from .loads import Phasors


class WithSubstations:
    """The rows of `AcLimits`, and after them one for each side of a substation's MW and Mvar."""

    def __init__(self, own: AcLimits, circuit: Circuit, substations: Sequence[Interface]) -> None:
        self._own, self._first, self._size = own, own.bound.size, circuit.size
        rows = [
            (limit, side, bound, circuit.index[at.dso_bus], circuit.sources[at.dso_bus])
            for at in substations
            if at.dso_bus in circuit.sources
            for limit in substation_limits(at)
            for side, bound in ((1.0, limit.high), (-1.0, limit.low))
            if math.isfinite(bound)
        ]
        self._names = [limit.name for limit, *_ in rows]
        self._bus, self._current = (np.array([row[i] for row in rows], np.intp) for i in (3, 4))
        # A value is the real part of this × the MVA that the substation supplies.
        self._by_power = np.array(
            [side * (1 if limit.kind == "interface" else -1j) for limit, side, *_ in rows], complex
        )
        ones = np.ones(len(rows))
        self.bound = np.r_[own.bound, [side * bound for _, side, bound, *_ in rows]]
        self.tolerance = np.r_[own.tolerance, SAFETY_TOLERANCE * ones]
        self.precision = np.r_[own.precision, 10 * FINEST_MW * ones]
        self.is_thermal = np.r_[own.is_thermal, ones == 0]
        self.subject = own.subject

    def name(self, row: int) -> str:
        return self._own.name(row) if row < self._first else self._names[row - self._first]

    def values(self, unknowns: Phasors) -> Vector:
        mva = unknowns[self._bus] * unknowns[self._current].conj()
        return np.r_[self._own.values(unknowns), (self._by_power * mva).real]

    def leading(self, excess: Vector) -> Vector:
        return np.r_[self._own.leading(excess[: self._first]), excess[self._first :]]

    def slopes(self, point: OperatingPoint, rows: Indices) -> Phasors:
        """`rows` are all the grid's own, or all the substations'."""
        if rows[0] < self._first:
            return self._own.slopes(point, rows)
        return point.sensitivities(self._gradients(point)[rows - self._first])

    def responses(self, point: OperatingPoint, buses: Indices, mva: complex) -> Vector:
        per_mva = point.sensitivities(self._gradients(point))[:, buses]
        added = (per_mva * mva.conjugate()).real.T
        return np.hstack([self._own.responses(point, buses, mva), added])

    def _gradients(self, point: OperatingPoint) -> Phasors:
        gradients, each = np.zeros((self._bus.size, self._size), complex), np.arange(self._bus.size)
        gradients[each, self._bus] = self._by_power * point.unknowns[self._current].conj()
        gradients[each, self._current] = (self._by_power * point.unknowns[self._bus]).conj()
        return gradients
