"""The AC equations of a grid, their solution by Newton's method, and its sensitivities.

The unknowns are each bus's voltage, each line's series current, and the current of each source.
With the currents among them, a coupler needs no admittance and is exact. Voltages are in per unit,
and currents in MVA at 1 p.u.

A substation is a source with a given voltage. A grid with none has a source at its slack bus, which
fixes the angle there and gives active power alone.
"""

import cmath
import copy
import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...arrays import Indices, Vector
from ...grids.grid import Grid
from .batch import LOW_PU, Batch
from .loads import Loads, Phasors, load_currents, load_slopes

_PRECISION, _NEAR = 1e-11, 1e-8
_MOST_STEPS, _MANY_ROWS = 40, 30
_CASE_PRECISION, _MOST_CHORDS = 1e-7, 15


class Circuit:
    """All that a grid's loads do not change."""

    def __init__(self, grid: Grid, root: str) -> None:
        # Imported here so that the launcher, which solves nothing, does not wait for SciPy.
        from scipy import sparse
        from scipy.sparse.linalg import splu

        # A feeder's matrix has no dense blocks for SuperLU to gain by.
        self._sparse, self._splu = sparse, partial(splu, relax=1, panel_size=1)
        self.index = {bus.name: i for i, bus in enumerate(grid.buses)}
        self.buses = count = len(grid.buses)
        self.source = source = count + len(grid.lines)
        self.root = self.index[root]
        held, feeds = _held_voltages(grid, root)
        self._lines, self._base_mva, self._has_slack = grid.lines, grid.base_mva, bool(grid.slack)
        self._held = np.array([self.index[bus] for bus in held], dtype=np.intp)
        self._held_squared = np.array(list(held.values())) ** 2
        ranges = [grid.buses[i].mvar_range or (-math.inf, math.inf) for i in self._held]
        self._mvar_ranges = np.array(ranges).reshape(-1, 2).T
        self._plants = source + 1 + np.arange(len(held))
        self.size = size = source + 1 + len(held) + len(feeds)
        self.plants = dict(zip(held, self._plants.tolist(), strict=True))
        self.sources = {root: source} | {bus: k for k, bus in enumerate(feeds, size - len(feeds))}
        """By bus, the place of its current among the unknowns."""

        entries: list[tuple[int, int, complex]] = []
        for bus, k in self.sources.items():
            entries += [(k, self.index[bus], 1), (self.index[bus], k, -1)]
        entries += [(self.index[bus], k, -1) for k, bus in enumerate(held, start=source + 1)]
        ends: list[tuple[int, int, complex, complex]] = []
        self._first_line = len(entries)
        for k, line in enumerate(grid.lines, start=count):
            start, end = self.index[line.from_bus], self.index[line.to_bus]
            turn = cmath.rect(1 / line.ratio, -math.radians(line.shift_deg))
            shunt = complex(line.g_pu, line.b_pu) * grid.base_mva / 2
            impedance = complex(line.r_pu, line.x_pu) / grid.base_mva
            entries += [(k, start, turn), (k, end, -1), (k, k, -impedance)]
            ends += [(start, k, turn.conjugate(), shunt / line.ratio**2), (end, k, -1, shunt)]
        for bus, k, by_current, by_voltage in ends:
            entries += [(bus, k, by_current), (bus, bus, by_voltage)]
        self.ends = [*ends, (self.root, source, 1, 0)]
        """Each line's two ends and then the interface: the bus, the unknown current, and the
        factors on that and on the bus's voltage which give the current that enters there."""
        self._ends = [np.array(column) for column in zip(*self.ends, strict=True)]

        rows, columns, values = (np.array(part) for part in zip(*entries, strict=True))
        self._places, self._values = (rows, columns), values.astype(complex)
        self._is_varied = False
        self._set_point = np.zeros(size, complex)
        for bus, angle in {root: 0.0, **feeds}.items():
            self._set_point[self.sources[bus]] = cmath.rect(grid.set_point_pu(bus), angle / 100)
        self._plan_jacobian(rows, columns, values.astype(complex))

    def tapped(self, factors: Mapping[int, float]) -> "Circuit":
        """With these lines' ratios divided by a factor each. That is far quicker than a new one."""
        other, values = copy.copy(self), self._values.copy()
        other._ends = [*self._ends[:2], *(own.astype(complex) for own in self._ends[2:])]
        first_end = self._first_line + 3 * (self.source - self.buses)
        for line, factor in factors.items():
            values[[self._first_line + 3 * line, first_end + 4 * line]] *= factor
            values[first_end + 4 * line + 1] *= factor**2
            other._ends[2][2 * line] *= factor
            other._ends[3][2 * line] *= factor**2
        for name in ("_linear", "_fixed_data", "no_load", "batch", "_linear_factors"):
            vars(other).pop(name, None)
        other._values, other._is_varied = values, True
        return other

    def set_point(self, bus: str) -> complex:
        """Of a plant that holds a voltage, or else of a source."""
        if bus in self.plants:
            return math.sqrt(self._held_squared[self.plants[bus] - self.source - 1])
        return self._set_point.item(self.sources[bus])

    def holding(self, set_points: Mapping[str, complex]) -> "Circuit":
        other = copy.copy(self)
        other._set_point, other._held_squared = self._set_point.copy(), self._held_squared.copy()
        for bus, v in set_points.items():
            if bus in self.plants:
                other._held_squared[self.plants[bus] - self.source - 1] = abs(v) ** 2
            else:
                other._set_point[self.sources[bus]] = v
        vars(other).pop("no_load", None)
        other._is_varied = True
        return other

    @cached_property
    def _linear(self) -> Any:
        return self._sparse.csr_array((self._values, self._places), (self.size, self.size))

    @cached_property
    def _fixed_data(self) -> Vector:
        fixed = _real_blocks(self._values, np.zeros_like(self._values))
        return np.bincount(self._slots[: fixed.size], fixed, self._jacobian.nnz).astype(float)

    def shift(self, point: "OperatingPoint") -> Phasors:
        """To first order, the change in the unknowns from a solution of a like circuit."""
        rows, columns = self._places
        mismatch = np.zeros(self.size, complex)
        np.add.at(mismatch, rows, (self._values - point.circuit._values) * point.unknowns[columns])
        return -point.factors.solve(mismatch.view(float)).view(complex)

    def end_factors(self) -> list[Phasors]:
        """Those on the current and on the voltage at each of the `ends`, with any tap moved."""
        return self._ends[2:]

    def solve(self, loads: Loads, near: "OperatingPoint | None" = None) -> "OperatingPoint | None":
        """None if there is no solution, as when the grid cannot carry the load."""
        if not self._is_varied and self.batch:
            unknowns, solved = self.batch.solve(loads, near.voltages if near else None)
            if solved:
                return OperatingPoint(self, unknowns, loads, None)
        return self.solve_by_newton(loads, near)

    def solve_by_newton(
        self, loads: Loads, near: "OperatingPoint | None"
    ) -> "OperatingPoint | None":
        with np.errstate(all="ignore"):
            point = near and self._within_ranges(near.unknowns, loads, near.rough_factors)
            if point and abs(point.voltages).min() > LOW_PU:
                return point
            start = self._flat_start(loads) if self._has_slack else self.no_load
            return None if start is None else self._within_ranges(start, loads, None)

    def solve_many(
        self, loads: Loads, sources: Mapping[str, Phasors], near: "OperatingPoint"
    ) -> tuple[Phasors, NDArray[np.bool_]]:
        """A row of unknowns for each row of loads and each voltage of these sources, and which are
        solved. The others are those of the point `near` them."""
        many, count = copy.copy(self), len(loads[0])
        if sources:
            many._set_point = np.tile(self._set_point, (count, 1))
            for bus, v in sources.items():
                many._set_point[:, self.sources[bus]] = v
        if self.batch:
            no_load = self._linear_factors.solve(many._set_point.T).T
            unknowns, solved = self.batch.solve(loads, near.voltages, no_load, _CASE_PRECISION)
        else:
            unknowns, solved = many._by_chords(loads, near)
        for i in np.flatnonzero(~solved).tolist():
            own = self.holding({bus: v.item(i) for bus, v in sources.items()})
            point = own.solve_by_newton(tuple(x[i] if x.ndim > 1 else x for x in loads), near)
            unknowns[i], solved[i] = (point or near).unknowns, bool(point)
        return unknowns, solved

    def _by_chords(self, loads: Loads, near: "OperatingPoint") -> tuple[Phasors, NDArray[np.bool_]]:
        """With one Jacobian for all. A case is not solved if it takes a plant to or from the end of
        its range."""
        unknowns, mvar = np.tile(near.unknowns, (len(loads[0]), 1)), self._ended_mvar(near.unknowns)
        sizes, most = np.zeros(0), _CASE_PRECISION * (1 + abs(near.unknowns).max())
        with np.errstate(all="ignore"):
            for _ in range(_MOST_CHORDS):
                mismatch = np.ascontiguousarray(self._mismatch(unknowns, loads, mvar)).view(float)
                step = np.ascontiguousarray(near.factors.solve(mismatch.T).T)
                unknowns, sizes = unknowns - step.view(complex), abs(step).max(axis=1)
                if not (sizes > most).any():
                    break
            ended = self._ended_mvar(unknowns)
        return unknowns, (sizes <= most) & np.isclose(ended, mvar, equal_nan=True).all(axis=-1)

    @cached_property
    def line_ends(self) -> Indices:
        return self._ends[0][:-1].reshape(-1, 2)

    @property
    def impedances(self) -> Phasors:
        """By line, in p.u. on a base of 1 MVA."""
        return -self._values[self._first_line + 2 :: 3][: len(self._lines)]

    def _flat_start(self, loads: Loads) -> Phasors | None:
        """With the DC angles and flows. With no load, a large grid's charging would resonate."""
        sparse, count, lines = self._sparse, self.buses, self._lines
        starts, ends = self.line_ends.T
        each = sparse.identity(count, format="csr")
        others = np.delete(np.arange(count), self.root)
        incidence = (each[starts] - each[ends])[:, others]
        reactances = [math.copysign(math.hypot(x.r_pu, x.x_pu), x.x_pu) for x in lines]
        unknowns, angles = np.zeros(self.size, complex), np.zeros(count)
        if lines:
            drops = sparse.diags(np.array(reactances) / self._base_mva)
            matrix = sparse.bmat([[incidence.T, None], [drops, -incidence]], format="csc")
            shifts = np.radians([line.shift_deg for line in lines])
            try:
                solved = self._splu(matrix).solve(np.r_[-np.sum(loads, 0).real[others], -shifts])
            except RuntimeError:
                return None
            angles[others] = solved[len(lines) :]
            unknowns[count : self.source] = solved[: len(lines)] * np.exp(1j * angles[ends])
        sizes = np.full(count, np.sqrt(self._held_squared).mean() if self._held.size else 1.0)
        sizes[self._held] = np.sqrt(self._held_squared)
        unknowns[:count] = sizes * np.exp(1j * angles)
        return unknowns

    def at_ends(self, unknowns: Phasors) -> tuple[Phasors, Phasors]:
        """The voltage at each of the `ends`, and the current that enters, along the last axis."""
        bus, current, by_current, by_voltage = self._ends
        v = unknowns.take(bus, -1)
        return v, by_current * unknowns.take(current, -1) + by_voltage * v

    def factorise(
        self, unknowns: Phasors, loads: Loads, mvar: Vector | None = None, transposed: bool = False
    ) -> Any:
        """The Jacobian of the equations, in real and imaginary parts. None if it is singular."""
        v = unknowns[: self.buses]
        plain, mirrored = load_slopes(loads, v)
        held, currents = v[self._held], unknowns[self._plants]
        # A plant's equation is (|v|² − set point²) + j × its active power.
        own = [held.conj() + 0.5j * currents.conj(), 0.5j * held.conj()]
        other = [held + 0.5j * currents, 0.5j * held]
        # At the end of its range, it is (its reactive power − that end) + j × its active power.
        if (ended := ~np.isnan(self._ended_mvar(unknowns) if mvar is None else mvar)).any():
            own[0][ended], own[1][ended] = 0.0, 1j * held[ended].conj()
            other[0][ended], other[1][ended] = 1j * currents[ended], 0.0
        if self._has_slack:
            # Its equation is Im(voltage) + j × Im(current), in place of voltage − set point.
            own.append(np.array([-1 - 0.5j, 0.5]))
            other.append(np.array([0.5j, -0.5]))
        plain, mirrored = np.concatenate([plain, *own]), np.concatenate([mirrored, *other])
        data = self._fixed_data.copy()
        data[self._varying] += _real_blocks(plain, mirrored)
        self._jacobian.data = data
        try:
            return self._splu(self._jacobian.T.tocsc() if transposed else self._jacobian)
        except RuntimeError:
            return None

    def _plan_jacobian(self, rows: Indices, columns: Indices, values: Phasors) -> None:
        buses, width = np.arange(self.buses), 2 * self.size
        rows = np.concatenate([rows, buses, self._plants, self._plants])
        columns = np.concatenate([columns, buses, self._held, self._plants])
        if self._has_slack:
            rows = np.r_[rows, self.source, self.source]
            columns = np.r_[columns, self.root, self.source]
        real_rows = (2 * rows[:, None] + [0, 0, 1, 1]).ravel()
        real_columns = (2 * columns[:, None] + [0, 1, 0, 1]).ravel()
        places, slots = np.unique(real_columns * width + real_rows, return_inverse=True)
        self._slots, self._varying = slots, slots[4 * values.size :]
        starts = np.searchsorted(places, width * np.arange(width + 1))
        pattern = (np.zeros(places.size), (places % width).astype(np.intc), starts.astype(np.intc))
        self._jacobian: Any = self._sparse.csc_matrix(pattern, shape=(width, width))

    @cached_property
    def no_load(self) -> Phasors | None:
        """The start of a cold solve, which has the transformers' ratios and shifts."""
        return self._linear_factors and self._linear_factors.solve(self._set_point)

    @cached_property
    def batch(self) -> Batch | None:
        """None if only Newton's method can solve this grid."""
        if self._held.size or self._has_slack or self.no_load is None:
            return None
        return Batch(self._linear_factors, self.no_load, self.buses, self.root, self.source)

    @cached_property
    def _linear_factors(self) -> Any:
        """Of the equations with no load and no plant. None if they are singular."""
        idle = (np.ones(self._plants.size), (self._plants, self._plants))
        matrix = self._linear + self._sparse.csr_array(idle, self._linear.shape)
        try:
            return self._splu(self._sparse.csc_matrix(matrix))
        except RuntimeError:
            return None

    def mvar_by_plant(self, unknowns: Phasors) -> dict[str, float]:
        names = list(self.index)
        return dict(
            zip((names[i] for i in self._held), self._plants_mvar(unknowns).tolist(), strict=True)
        )

    def _plants_mvar(self, unknowns: Phasors) -> Vector:
        return (unknowns[..., self._held] * unknowns[..., self._plants].conj()).imag

    def _ended_mvar(self, unknowns: Phasors) -> Vector:
        """By plant, the end of its range at which it has lost its voltage, and else NaN."""
        if not self._held.size:
            return np.zeros(0)
        (low, high), mvar = self._mvar_ranges, self._plants_mvar(unknowns)
        above = abs(unknowns[..., self._held]) ** 2 - self._held_squared
        at_high = np.where(
            (mvar > high + _NEAR) | ((mvar > high - _NEAR) & (above < -_NEAR)), high, np.nan
        )
        return np.where(
            (mvar < low - _NEAR) | ((mvar < low + _NEAR) & (above > _NEAR)), low, at_high
        )

    def _within_ranges(
        self, unknowns: Phasors, loads: Loads, factors: Any
    ) -> "OperatingPoint | None":
        """A plant holds its voltage only while its range lasts."""
        mvar = self._ended_mvar(unknowns)
        for _ in range(_MOST_STEPS):
            point = self._newton(unknowns, loads, factors, mvar)
            before, mvar = mvar, self._ended_mvar(point.unknowns if point else unknowns)
            if not point or np.array_equal(before, mvar, equal_nan=True):
                return point
            unknowns, factors = point.unknowns, None
        return None

    def _newton(
        self, unknowns: Phasors, loads: Loads, factors: Any, mvar: Vector
    ) -> "OperatingPoint | None":
        """A factorisation is kept for as long as it makes the steps shrink fast."""
        before = math.inf
        for _ in range(_MOST_STEPS):
            fresh = factors is None
            if fresh and (factors := self.factorise(unknowns, loads, mvar)) is None:
                return None
            step = factors.solve(self._mismatch(unknowns, loads, mvar).view(float))
            unknowns = unknowns - step.view(complex)
            size = abs(step).max() / (1 + abs(unknowns.view(float)).max())
            if not math.isfinite(size):
                return None
            # In a stiff grid, rounding may keep the steps above the precision.
            if size < _PRECISION or (fresh and before <= size < 1e3 * _PRECISION):
                return OperatingPoint(self, unknowns, loads, factors)
            factors, before = factors if size < 0.2 * before else None, size
        return None

    def _mismatch(self, unknowns: Phasors, loads: Loads, mvar: Vector) -> Phasors:
        """Along the last axis."""
        mismatch, v = (self._linear @ unknowns.T).T - self._set_point, unknowns[..., : self.buses]
        mismatch[..., : self.buses] += load_currents(loads, v)
        if self._has_slack:
            mismatch.T[self.source] = v.T[self.root].imag + 1j * unknowns.T[self.source].imag
        if self._held.size:
            held = v.take(self._held, -1)
            mva = held * unknowns.take(self._plants, -1).conj()
            above = abs(held) ** 2 - self._held_squared
            mismatch[..., self._plants] = (
                np.where(np.isnan(mvar), above, mva.imag - mvar) + 1j * mva.real
            )
        return mismatch


class OperatingPoint:
    def __init__(self, circuit: Circuit, unknowns: Phasors, loads: Loads, factors: Any) -> None:
        self.circuit = circuit
        self.unknowns = unknowns
        self.loads = loads
        self.voltages = unknowns[: circuit.buses]
        self.rough_factors = factors
        """Of the Jacobian at some point on the way here."""

    @cached_property
    def factors(self) -> Any:
        self.rough_factors = self.circuit.factorise(self.unknowns, self.loads) or self.rough_factors
        return self.rough_factors

    @cached_property
    def _transposed(self) -> Any:
        """SuperLU solves a transposed system less than half as fast."""
        return self.circuit.factorise(self.unknowns, self.loads, transposed=True)

    def sensitivities(self, gradients: Phasors) -> Phasors:
        """By bus, each quantity's change per MW injected, and as the imaginary part per Mvar.

        A row of `gradients` says that a quantity changes by the real part of row × unknowns.
        """
        return (self.adjoints(gradients)[:, : self.circuit.buses] / self.voltages).conj()

    def adjoints(self, gradients: Phasors) -> Phasors:
        """Each changes by the real part of conjugate(row) × the equations' right sides."""
        right = gradients.conj().view(float).T
        own = len(gradients) > _MANY_ROWS and self._transposed
        adjoint = own.solve(right) if own else self.factors.solve(right, trans="T")
        return np.ascontiguousarray(adjoint.T).view(complex)

    def changes(self, buses: Indices, mva: complex) -> Phasors:
        """Of the unknowns, in a row for each of these buses, if `mva` is injected there."""
        currents = np.zeros((buses.size, self.circuit.size), complex)
        currents[np.arange(buses.size), buses] = (mva / self.voltages[buses]).conj()
        return np.ascontiguousarray(self.factors.solve(currents.view(float).T).T).view(complex)


def _real_blocks(plain: Phasors, mirrored: Phasors) -> Vector:
    """The 2 × 2 matrices, row by row, of z → plain × z + mirrored × conjugate(z)."""
    total, rest = plain + mirrored, plain - mirrored
    return np.column_stack([total.real, -rest.imag, total.imag, rest.real]).ravel()


def _held_voltages(grid: Grid, root: str) -> tuple[dict[str, float], dict[str, float]]:
    """The plants' voltages and the other substations' angles, by bus.

    Of those that couplers join, only one holds the voltage, and a substation comes first.
    """
    import networkx as nx

    coupled = nx.utils.UnionFind()
    for line in grid.lines:
        if line.r_pu == 0 == line.x_pu:
            coupled.union(line.from_bus, line.to_bus)
    taken = set() if grid.slack else {coupled[root]}

    def is_first(bus: str) -> bool:
        is_new = coupled[bus] not in taken
        taken.add(coupled[bus])
        return is_new

    feeds, steered = {bus: angle for bus, angle in grid.feeds if is_first(bus)}, {*grid.steered}
    buses = sorted(grid.buses, key=lambda bus: bus.name in steered)
    return {b.name: b.v_set_pu for b in buses if b.v_set_pu and is_first(b.name)}, feeds
