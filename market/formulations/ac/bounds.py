"""A grid's limits under AC, each as an upper bound on a quantity that is almost linear.

A rating holds at both ends of a line, and each way. The current is no such quantity, as it has a
kink at zero. So its rating is written ±P − √((rating × v)² − Q²) ≤ 0, which means the same.
A rating of power leaves out the v.
"""

import copy
import math

import numpy as np
from msgspec.structs import replace

from ...arrays import Indices, Vector
from ...grids.grid import Grid
from ...grids.limits import Limit, Violation, either_way, grid_limits, reach
from ...record import Record
from ..cases import KINDS, LimitRows
from ..nonlinear.flow import RATING_TOLERANCE as RATING_TOLERANCE
from ..nonlinear.flow import VOLTAGE_TOLERANCE_PU, room_in, tolerances
from .circuit import Circuit, OperatingPoint
from .loads import Phasors

_ALL = slice(None)


class _Row(Record, frozen=True):
    limit: Limit
    side: float
    end: int
    """An index into the circuit's ends, or after those into its buses."""
    subject: int
    """The index of its line or bus."""


class AcLimits:
    """Arrays with an entry for each row. The last two are the interface's, high and then low."""

    def __init__(self, grid: Grid, circuit: Circuit, interface: Limit) -> None:
        self._circuit, self._of_current = circuit, grid.ratings == "current"
        self._rows = rows = _rows(grid, interface)
        ends = [*circuit.ends, *((bus, bus, 0, 0) for bus in range(circuit.buses))]
        self._bus, self._current, by_current, by_voltage = (
            np.array(column) for column in zip(*(ends[row.end] for row in rows), strict=True)
        )
        self._end = np.array([row.end for row in rows])
        self._by_current, self._by_voltage = by_current.astype(complex), by_voltage.astype(complex)
        kinds, side = (
            np.array([r.limit.kind.rpartition("-")[2] for r in rows]),
            np.array([r.side for r in rows]),
        )
        self._kinds = np.array([KINDS.index(row.limit.kind) for row in rows])
        self.subject = np.array([row.subject for row in rows])
        self.is_thermal = np.isin(kinds, ("active", "apparent"))
        in_mw = self.is_thermal | (kinds == "interface")
        # A value is the real part of `_by_power` × MVA, plus `_by_square` × v², less any root.
        self._by_power = side * (in_mw - 1j * (kinds == "reactive"))
        self._by_square = side * (kinds == "voltage")
        stated = np.array([row.limit.high if row.side > 0 else row.limit.low for row in rows])
        self._is_rated = kinds == "apparent"
        self._rated = np.flatnonzero(self._is_rated)
        self._rating = np.where(self._is_rated, abs(stated), 0.0)
        end, count = np.array([row.end for row in rows]), len(circuit.ends)
        self._end_bus = np.array([bus for bus, *_ in circuit.ends])
        self._end_rating = np.zeros(count)
        self._end_rating[end[self._rated]] = self._rating[self._rated]
        # `values` lines up the ends' MW and Mvar, the buses' v², and the ends' MW ∓ the root.
        self._side, self._quantity = side, end + count * np.isin(kinds, ("reactive", "voltage"))
        self._quantity[self._rated] += 2 * count + circuit.buses + count * (side[self._rated] < 0)
        self._angled = np.flatnonzero(kinds == "angle")
        angled = [grid.lines[i] for i in self.subject[self._angled]]
        self._far_bus = np.array([circuit.index[line.to_bus] for line in angled], dtype=np.intp)
        self._shift = np.radians([line.shift_deg for line in angled])
        self._per_radian = np.degrees(side[self._angled])

        self._is_voltage, self._rivals = kinds == "voltage", _rivals(grid, circuit, rows)
        self._set_bounds(stated)

    def within(self, interface: Limit) -> "AcLimits":
        """The same, with other limits on the interface flow."""
        other = copy.copy(self)
        other._rows = [
            *self._rows[:-2],
            *(replace(row, limit=interface) for row in self._rows[-2:]),
        ]
        other._set_bounds(np.append(self._stated[:-2], (interface.high, interface.low)))
        return other

    def on(self, circuit: Circuit) -> "AcLimits":
        """The same, for a circuit whose taps have moved."""
        if circuit is self._circuit:
            return self
        other, padding = copy.copy(self), np.zeros(circuit.buses, complex)
        factors = (np.concatenate([own, padding])[self._end] for own in circuit.end_factors())
        other._circuit, other._by_current, other._by_voltage = circuit, *factors
        return other

    def _set_bounds(self, stated: Vector) -> None:
        self._stated = stated
        self.bound = np.where(self._is_rated, 0.0, self._side * stated)
        self.tolerance, self.precision = tolerances(stated, self._is_voltage)

    def name(self, row: int) -> str:
        return self._rows[row].limit.name

    def limit(self, row: int) -> Limit:
        return self._rows[row].limit

    def rows(self) -> LimitRows:
        return LimitRows(
            self._kinds, self.subject, self._side, self._stated, np.zeros(self._side.size, bool)
        )

    def firmness(self, point: OperatingPoint) -> Vector:
        """A rating in MVA leaves less room for MW, the more Mvar the line carries."""
        v, current = self._at_ends(point, _ALL)
        squared = abs(v) ** (2 * self._of_current)
        slope = room_in(self._rating, squared, (v * current.conj()).imag)[1]
        return np.where(self._is_rated, 2 * slope * self._rating * squared + 1e-12, 1.0)

    def values(
        self,
        unknowns: Phasors,
        ends: tuple[Phasors, Phasors] | None = None,
        ratings: Vector | None = None,
    ) -> Vector:
        """Along the last axis, so that many solutions can be judged at once. `ratings` has a factor
        for each line's rating in MVA."""
        v, current = ends or self._circuit.at_ends(unknowns)
        mva, voltages = v * current.conj(), unknowns[..., : self._circuit.buses]
        squared = voltages.real**2 + voltages.imag**2
        quantities = [mva.real, mva.imag, squared]
        if self._rated.size:
            at_ends = squared.take(self._end_bus, -1) if self._of_current else np.ones(1)
            by = 1.0 if ratings is None else np.pad(ratings.repeat(2, -1), ((0, 0), (0, 1)))
            room = room_in(by * self._end_rating, at_ends, mva.imag)[0]
            quantities += [mva.real - room, mva.real + room]
        values = self._side * np.concatenate(quantities, -1).take(self._quantity, -1)
        if self._angled.size:
            across = voltages.take(self._bus[self._angled], -1) / voltages.take(self._far_bus, -1)
            angles = np.angle(across * np.exp(-1j * self._shift)) + self._shift
            values[..., self._angled] = self._per_radian * angles
        return values

    def slopes(self, point: OperatingPoint, rows: Indices) -> Phasors:
        """For each of these rows and each bus, per MW injected, and as imaginary part per Mvar."""
        return point.sensitivities(self.gradients(point, rows))

    def gradients(self, point: OperatingPoint, rows: Indices) -> Phasors:
        gradients, each = np.zeros((rows.size, self._circuit.size), complex), np.arange(rows.size)
        for unknown, factor in self._gradients(point, rows):
            gradients[each, unknown] += factor
        return gradients

    def responses(self, point: OperatingPoint, buses: Indices, mva: complex) -> Vector:
        """For each of these buses and every row, the change if `mva` is injected there."""
        changes = point.changes(buses, mva)
        first, *rest = ((f * changes[:, at]).real for at, f in self._gradients(point, _ALL))
        return sum(rest, first)

    def nears(self, point: OperatingPoint, share: float) -> bool:
        """Whether any but the interface's is within its `reach`, or broken."""
        near = reach(self._stated, self._is_voltage, share) * self.firmness(point)
        return bool((self.values(point.unknowns) - self.bound >= -near)[:-2].any())

    def leading(self, excess: Vector) -> Vector:
        """`excess`, but −inf for a row that a like one nearby outdoes, and so will stand for."""
        own, rival = self._rivals
        outdone = (excess[rival] > excess[own]) | ((excess[rival] == excess[own]) & (rival < own))
        kept = excess.copy()
        kept[own[outdone]] = -math.inf
        return kept

    def violations(self, operator: str, point: OperatingPoint, share: float) -> list[Violation]:
        """The limits that are broken by more than a share of the tolerance, each at its worst."""
        values, worst = self.values(point.unknowns), {}
        for i in np.flatnonzero(values > self.bound).tolist():
            limit, value = self._rows[i].limit, self._rows[i].side * values[i]
            if limit.kind == "apparent":
                v, current = self._at_ends(point, np.array([i]))
                value = abs(current[0] if self._of_current else v[0] * current[0])
            most = VOLTAGE_TOLERANCE_PU if limit.kind == "voltage" else self.tolerance[i]
            found = limit.violation(operator, float(value), share * most)
            if found and found.excess >= worst.get(limit, found).excess:
                worst[limit] = found
        return list(worst.values())

    def _at_ends(self, point: OperatingPoint, rows: Indices | slice) -> tuple[Phasors, Phasors]:
        v, current = point.unknowns[self._bus[rows]], point.unknowns[self._current[rows]]
        return v, self._by_current[rows] * current + self._by_voltage[rows] * v

    def _gradients(
        self, point: OperatingPoint, rows: Indices | slice
    ) -> list[tuple[Indices, Phasors]]:
        """Each row depends on three unknowns at most."""
        v, current = self._at_ends(point, rows)
        by_power, by_square, rating = (
            self._by_power[rows],
            self._by_square[rows],
            self._rating[rows],
        )
        mvar = (v * current.conj()).imag
        slope = room_in(rating, abs(v) ** (2 * self._of_current), mvar)[1] * self._is_rated[rows]
        by_power = by_power - 2j * slope * mvar
        by_square = by_square - slope * rating**2 * self._of_current
        turned = (by_power * v).conj()
        own = by_power * current.conj() + turned * self._by_voltage[rows] + 2 * by_square * v.conj()
        gradients = [(self._bus[rows], own), (self._current[rows], turned * self._by_current[rows])]
        if self._angled.size:
            far_bus, per_radian = self._bus.copy(), np.zeros(self._bus.size)
            far_bus[self._angled], per_radian[self._angled] = self._far_bus, self._per_radian
            own -= 1j * per_radian[rows] / v
            gradients.append((far_bus[rows], 1j * per_radian[rows] / point.voltages[far_bus[rows]]))
        return gradients


def _rows(grid: Grid, interface: Limit) -> list[_Row]:
    count, limits = len(grid.lines), grid_limits(grid)
    placed: list[tuple[Limit, int, int]] = []
    for i, line in enumerate(grid.lines):
        rating = either_way("apparent", limits[i].element, line.limit_mva)
        for limit in (limits[i], limits[count + i], rating):
            placed += [(limit, 2 * i, i), (limit, 2 * i + 1, i)]
    placed += [(limits[2 * count + i], 2 * count + 1 + i, i) for i in range(len(grid.buses))]
    angled = [i for i, line in enumerate(grid.lines) if line.limits_its_angle]
    angles = limits[2 * count + len(grid.buses) :]
    placed += [(angles.pop(0), 2 * count, -1)] if grid.limits_mvar else []
    placed += [(limit, 2 * i, i) for limit, i in zip(angles, angled, strict=True)]
    rows = [
        _Row(limit, side, end, subject)
        for limit, end, subject in placed
        for side, bound in ((1.0, limit.high), (-1.0, limit.low))
        if math.isfinite(bound)
    ]
    return rows + [_Row(interface, side, 2 * count, -1) for side in (1.0, -1.0)]


def _rivals(grid: Grid, circuit: Circuit, rows: list[_Row]) -> tuple[Indices, Indices]:
    """Pairs of rows, both ways round: a flow's two ends, and neighbours' voltages."""
    found = {(row.limit.kind, row.side, row.end): i for i, row in enumerate(rows)}
    pairs, first_bus = [], len(circuit.ends)
    for i, line in enumerate(grid.lines):
        start, end = (first_bus + circuit.index[bus] for bus in (line.from_bus, line.to_bus))
        for side in (1.0, -1.0):
            pairs.append((("voltage", side, start), ("voltage", side, end)))
            for kind in ("active", "reactive", "apparent"):
                pairs.append(((kind, side, 2 * i), (kind, -side, 2 * i + 1)))
    known = [(found[a], found[b]) for a, b in pairs if a in found and b in found]
    first, second = np.array(known, dtype=np.intp).reshape(-1, 2).T
    return np.concatenate([first, second]), np.concatenate([second, first])
