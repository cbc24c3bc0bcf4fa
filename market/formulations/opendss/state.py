"""A feeder's power flow as a function of its injections. Its slopes hold the controls still."""

from collections.abc import Hashable, Sequence

import numpy as np

from ...arrays import Vector
from ...grids.grid import Grid
from ...grids.limits import Limit, Violation
from ..cases import Cases, Changes, LimitRows
from ..nonlinear.flow import Phasors, larger_end
from ..state import State
from .engine import Solution
from .flow import PhaseFlow


class PhaseState(State):
    """Its outputs are the MW and the Mvar at the source, as sums of the phases."""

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

    def move(self, at: Vector) -> bool:
        if point := self._flow.after(self._injected(at), None):
            self._point, self.at = point, at
            self.values, self.excess = self._found(point)
        return point is not None

    def slopes(self, limits: Sequence[int]) -> Vector:
        point, parts = self._point, self._parts()
        drawn = np.full(parts.size, point.unknowns.size - 1)
        self.per_mva = np.vstack(
            [
                self._limits.per_mva(point, drawn, parts),
                self._limits.slopes(point, np.array(limits, np.intp)),
            ]
        )
        buses, per_unit = self._injections()
        return np.ascontiguousarray((self.per_mva[:, buses].conj() * per_unit).real)

    def vary(self, at: Vector, changes: Changes) -> Cases:
        """The script's controls act in each case."""
        shapes = np.zeros((len(at), 0)) if changes.shapes is None else changes.shapes
        flow, cases = self._flow, zip(at, changes.mva, shapes.tolist(), strict=True)
        found = [flow.after(self._injected(own) + mva, None, more) for own, mva, more in cases]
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
        mva = {"mw": self._flow.mva_per_mw, "mvar": 1j, "active": 1.0}
        per_unit = np.array([mva[own.kind] for own in self.inputs], complex)
        return [self.index[own.place] for own in self.inputs], per_unit

    def _injected(self, at: Vector) -> Phasors:
        (buses, per_unit), mva = self._injections(), np.zeros(len(self.index), complex)
        np.add.at(mva, buses, per_unit * at)
        return mva

    def _parts(self) -> Phasors:
        """Each output is the real part of this × the MVA drawn."""
        return np.array([{"active": 1, "mvar": -1j}[own.kind] for own in self.outputs], complex)

    def _found(self, point: Solution) -> tuple[Vector, Vector]:
        excess = self._limits.values(point.unknowns) - self._limits.bound
        return (self._parts() * point.drawn_mva).real, excess
