"""A feeder's power flow as a function of its injections. Its slopes hold the controls still."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ...arrays import Indices, Vector
from ...grids.grid import Grid
from ...grids.limits import Limit, Violation
from ...grids.terminals import GridValue
from ..cases import Cases, Changes, LimitRows
from ..nonlinear.flow import Phasors, larger_end
from ..state import State
from .engine import Solution
from .flow import PhaseFlow


class PhaseState(State):
    """Its MW and Mvar at the source are sums of the phases. The voltage that it takes there is
    balanced, and one that it gives to a grid below is the positive sequence."""

    _point: Solution

    def __init__(self, grid: Grid, root: str) -> None:
        self._flow = flow = PhaseFlow(grid, root=root)
        super().__init__(grid, flow.root)
        self._limits, self.sources = flow.limits, (flow.root,)
        self.tolerance, self.precision = flow.limits.tolerance, flow.limits.precision

    @property
    def settings(self) -> Hashable:
        """Of the script's controls."""
        return self._point.settings

    def rest(self, quantity: GridValue) -> float:
        return 100 * self._flow.source_pu if quantity.kind == "voltage" else 0.0

    def move(self, at: Vector) -> bool:
        if point := self._solve(at):
            self._point, self.at = point, at
            self.values, self.excess = self._found(point)
        return point is not None

    def slopes(self, limits: Sequence[int]) -> Vector:
        from scipy.sparse import vstack

        point, (buses, per_unit) = self._point, self._injections()
        of_limits = self._limits.gradients(point, np.array(limits, np.intp))
        gradients: Any = vstack([self._gradients(point), of_limits], "csr")
        self.per_mva = self._limits.per_mva(point, gradients)
        slopes = np.ascontiguousarray((self.per_mva[:, buses].conj() * per_unit).real)
        if (column := self._source_column) is not None and self.at is not None:
            slopes[:, column] = (gradients @ point.tangent().with_source()).real / self.at[column]
        return slopes

    def vary(self, at: Vector, changes: Changes) -> Cases:
        """The script's controls act in each case."""
        shapes = np.zeros((len(at), 0)) if changes.shapes is None else changes.shapes
        flow, found = self._flow, list(map(self._solve, at, changes.mva, shapes.tolist()))
        points = [point or self._point for point in found]
        values, excess = map(np.array, zip(*map(self._found, points), strict=True))
        return Cases(
            values,
            excess,
            np.array([point is not None for point in found]),
            np.array(list(map(flow.farthest_pu, points))),
            abs(np.array([larger_end(*flow.ends_mva(point).real) for point in points])),
            np.array(list(map(flow.fullest_mva, points))),
        )

    def limit_rows(self) -> LimitRows:
        return self._limits.rows()

    def limit(self, row: int) -> Limit:
        return self._limits.limit(row)

    def firmness(self) -> Vector:
        return self._limits.firmness(self._point)

    def near(self, margin: float) -> list[int]:
        return np.flatnonzero(self._limits.leading(self.excess) > -margin * self.tolerance).tolist()

    def violations(self, operator: str, share: float) -> list[Violation]:
        return [] if self.at is None else self._limits.violations(operator, self._point, share)

    def _injections(self) -> tuple[list[int], Phasors]:
        """The bus of each input, and the MVA of a unit."""
        mva = {"mw": self._flow.mva_per_mw, "mvar": 1j, "active": 1.0, "voltage": 0.0}
        per_unit = np.array([mva[own.kind] for own in self.inputs], complex)
        return [self.index[own.place] for own in self.inputs], per_unit

    @property
    def _source_column(self) -> int | None:
        return self.inputs.get(GridValue("voltage", self.root))

    def _solve(
        self, at: Vector, more_mva: Phasors | None = None, shapes: Sequence[float] = ()
    ) -> Solution | None:
        (buses, per_unit), mva = self._injections(), np.zeros(len(self.index), complex)
        np.add.at(mva, buses, per_unit * at)
        mva += 0.0 if more_mva is None else more_mva
        column = self._source_column
        source_pu = None if column is None else round(at.item(column) / 100, 13)
        return self._flow.after(mva, None, shapes, source_pu)

    def _output(self, quantity: GridValue, unknowns: Phasors) -> tuple[float, Indices, Phasors]:
        """Its value, which changes by the real part of some unknowns × their factors."""
        if quantity.kind in ("active", "mvar"):
            part = -1j if quantity.kind == "mvar" else 1 + 0j
            return (part * unknowns[-1]).real, np.array([unknowns.size - 1]), np.array([part])
        balanced = self._flow.engine.sequences.balanced
        nodes, weights = balanced(quantity.place)
        v = complex(weights @ unknowns[nodes])
        if quantity.kind == "voltage":
            return 100 * abs(v), nodes, 100 * weights * v.conjugate() / abs(v)
        others, theirs = balanced(quantity.other)
        other = theirs @ unknowns[others]
        factors = -100j * np.r_[weights / v, -theirs / other]
        return 100 * float(np.angle(v / other)), np.r_[nodes, others], factors

    def _gradients(self, point: Solution) -> Any:
        from scipy.sparse import csr_array

        rows = np.zeros((len(self.outputs), point.unknowns.size), complex)
        for row, quantity in zip(rows, self.outputs, strict=True):
            np.add.at(row, *self._output(quantity, point.unknowns)[1:])
        return csr_array(rows)

    def _found(self, point: Solution) -> tuple[Vector, Vector]:
        values = np.array([self._output(own, point.unknowns)[0] for own in self.outputs])
        return values, self._limits.values(point.unknowns) - self._limits.bound
