"""A feeder's limits, each as an upper bound on a quantity that is almost linear.

A conductor's current has a part P along its usual voltage, and a part Q across. As under `ac`, its
rating is written ±P − √(rating² − Q²) ≤ 0. Each current counts as MVA on all phases at 1 p.u.

A bus's unbalance is a phasor too, which a bid may push any way. Its circle is cut into sectors. The
row of each is the phasor's size within that sector, and outside it the part along its nearer edge.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Indices, Vector
from ...grids.grid import Grid
from ...grids.limits import (
    Limit,
    Violation,
    either_way,
    line_names,
    reach,
    reactive_limit,
    unbalance_limit,
)
from ..cases import KINDS, LimitRows
from ..nonlinear.flow import VOLTAGE_TOLERANCE_PU, Phasors, room_in, tolerances
from .engine import Engine, Solution
from .layout import Branch

# So many rows of each kind and side stand for the rest of it, which have more room.
_LEADING = 24
_ALIKE_DIGITS = 8
_BY_ROW = (
    *("bound", "tolerance", "precision", "subject", "is_thermal", "_is_voltage", "_kinds"),
    *("_unknown", "_factor", "_side", "_stated", "_phases", "_rating"),
)
_SECTORS = 12
_TURNS = np.exp(2j * np.pi / _SECTORS * np.arange(_SECTORS)).tolist()


class PhaseLimits:
    """Arrays with an entry for each row. The last two are the interface's, high and then low."""

    def __init__(
        self, grid: Grid, engine: Engine, branches: Sequence[Branch], spread: Any, interface: Limit
    ) -> None:
        """`branches` are those of the grid's lines, and `spread` takes buses to nodes."""
        assert grid.feeder
        layout, self._sequences = engine.layout, engine.sequences
        self._spread, nodes, sites = spread, len(layout.nodes), set(grid.feeder.sites)
        self._size = nodes + layout.turns.size + 1
        kept = {(own.equipment, own.phase): own.limit_mva for own in grid.feeder.margins}
        phases = np.zeros(self._size + len(self._sequences.buses), np.intp)
        # A limit, the place of its unknown, a factor on that, and the place of its line or bus.
        # The buses' unbalances count as further unknowns.
        placed: list[tuple[Limit, int, complex, int]] = []
        for i, (name, line, own) in enumerate(
            zip(line_names(grid), grid.lines, branches, strict=True)
        ):
            for place, conductor in enumerate(own.watched if line.limit_mva is not None else ()):
                phases[nodes + conductor] = phase = place % own.phases
                limit = either_way("apparent", name, kept.get((own.element, phase), line.limit_mva))
                placed.append((limit, nodes + conductor, own.mva_per_amp, i))
        for i, bus in (pair for pair in enumerate(grid.buses) if pair[1].name in sites):
            element = f"the voltage at bus {bus.name}"
            limit = Limit("voltage", element, bus.v_min_pu**2, bus.v_max_pu**2)
            placed.append((limit, layout.places[bus.name][0], 1.0, i))
        narrower = dict(grid.feeder.unbalance_margins)
        for i, bus in enumerate(grid.buses if grid.feeder.max_unbalance else ()):
            if (place := self._sequences.buses.get(bus.name)) is not None:
                limit = unbalance_limit(bus.name, narrower.get(bus.name, grid.feeder.max_unbalance))
                placed += [(limit, self._size + place, 100 * turn, i) for turn in _TURNS]
        placed.append((reactive_limit(grid), self._size - 1, -1j, -1))
        rows = [
            (*own, side, bound)
            for own in (*placed, (interface, self._size - 1, 1.0, -1))
            for side, bound in ((1.0, own[0].high), (-1.0, own[0].low))
            if math.isfinite(bound) or own[0] is interface
        ]
        self._limits, *columns = zip(*rows, strict=True)
        self._unknown, self._factor, self.subject, self._side, self._stated = map(np.array, columns)
        self._phases = phases[self._unknown]
        self._kinds = np.array([KINDS.index(limit.kind) for limit in self._limits])
        self.is_thermal = self._kinds == KINDS.index("apparent")
        self._is_voltage = self._kinds == KINDS.index("voltage")
        self._unbalances = np.flatnonzero(self._kinds == KINDS.index("unbalance"))
        self._rating = np.where(self.is_thermal, abs(self._stated), 0.0)
        self.bound = np.where(self.is_thermal, 0.0, self._side * self._stated)
        self.tolerance, self.precision = tolerances(self._stated, self._is_voltage)
        self._group()

    def _group(self) -> None:
        groups = 2 * self._kinds + (self._side > 0)
        groups[self._unbalances] = -1 - np.arange(self._unbalances.size) % _SECTORS
        self._groups = [np.flatnonzero(groups == own) for own in np.unique(groups)]

    def distinct(
        self, point: Solution, marks: Phasors, nodes: Indices, spread: Any
    ) -> tuple["PhaseLimits", Indices]:
        """One of each set of rows that agree at this point, and in the `marks` of their unknowns.

        With them come the unknowns that they keep, but for the last. Those begin with these nodes,
        to which `spread` takes their buses."""
        now, later = (self._side * self._quantities(x) for x in (point.unknowns, marks))
        keys = np.c_[now.real, abs(now.imag), later.real, abs(later.imag)].round(_ALIKE_DIGITS)
        keys = np.c_[keys + 0.0, self._kinds, self.bound, self._rating][:-2]
        kept = np.unique(keys.view(f"V{keys[0].nbytes}"), return_index=True)[1] if len(keys) else []
        rows, part = np.r_[np.sort(kept), -2, -1].astype(np.intp), copy.copy(self)
        for name in _BY_ROW:
            setattr(part, name, getattr(self, name)[rows])
        watched = np.r_[nodes, np.setdiff1d(part._unknown, [*nodes, self._size - 1])]
        places = np.full(self._size, watched.size)
        places[watched] = np.arange(watched.size)
        part._limits = tuple(self._limits[row] for row in rows.tolist())
        part._unknown, part._size, part._spread = places[part._unknown], watched.size + 1, spread
        part._group()
        return part, watched

    def name(self, row: int) -> str:
        return self._limits[row].name

    def limit(self, row: int) -> Limit:
        return self._limits[row]

    def rows(self) -> LimitRows:
        intact = np.zeros(self._side.size, bool)
        return LimitRows(self._kinds, self.subject, self._side, self._stated, intact, self._phases)

    def values(self, unknowns: Phasors) -> Vector:
        """Along the last axis."""
        x = self._quantities(unknowns)
        room = room_in(self._rating, 1.0, x.imag)[0] * self.is_thermal
        values = self._side * np.where(self._is_voltage, abs(x) ** 2, x.real) - room
        own = x[..., self._unbalances]
        values[..., self._unbalances] = (own * _into_sector(own)).real
        return values

    def firmness(self, point: Solution) -> Vector:
        slope = room_in(self._rating, 1.0, self._quantities(point.unknowns).imag)[1]
        return np.where(self.is_thermal, 2 * slope * self._rating + 1e-12, 1.0)

    def leading(self, excess: Vector) -> Vector:
        kept, over = excess.copy(), excess / self.tolerance
        for rows in (rows for rows in self._groups if rows.size > _LEADING):
            kept[rows[np.argsort(-over[rows], kind="stable")[_LEADING:]]] = -math.inf
        return kept

    def slopes(self, point: Solution, rows: Indices) -> Phasors:
        return self.per_mva(point, self.gradients(point, rows))

    def gradients(self, point: Solution, rows: Indices) -> Any:
        """Each of these changes by the real part of its sparse row × the unknowns."""
        from scipy.sparse import csr_array

        entries = self._gradients(point)[rows], (np.arange(rows.size), self._unknown[rows])
        if not self._unbalances.size:
            return csr_array(entries, (rows.size, self._size))
        both = csr_array(entries, (rows.size, self._size + len(self._sequences.buses)))
        through = both[:, self._size :] @ self._sequences.slopes(point.unknowns)
        return both[:, : self._size] + through

    def per_mva(self, point: Solution, gradients: Any) -> Phasors:
        """By bus, the slopes of quantities with these `gradients`."""
        if not gradients.shape[0]:
            return np.zeros((0, self._spread.shape[0]), complex)
        return (self._spread @ point.tangent().per_mva(gradients).T).T

    def responses(self, point: Solution, buses: Indices, mva: complex) -> Vector:
        return self._changes(point, mva * self._spread[buses].toarray())

    def change(self, point: Solution, mva: Phasors) -> Vector:
        """Of every row, with these injections by bus."""
        return self._changes(point, (mva @ self._spread)[None])[0]

    def _changes(self, point: Solution, by_node: Phasors) -> Vector:
        changes = point.tangent().changes(by_node)
        if self._unbalances.size:
            changes = np.c_[changes, changes @ self._sequences.slopes(point.unknowns).T]
        return (self._gradients(point) * changes[:, self._unknown]).real

    def nears(self, point: Solution, share: float) -> bool:
        """Whether any but the interface's is within its `reach`, or broken."""
        near = reach(self._stated, self._is_voltage, share) * self.firmness(point)
        return bool((self.values(point.unknowns) - self.bound >= -near)[:-2].any())

    def violations(self, operator: str, point: Solution, share: float) -> list[Violation]:
        """The limits that are broken by more than a share of the tolerance, each at its worst."""
        values, sizes, worst = (
            self.values(point.unknowns),
            abs(self._quantities(point.unknowns)),
            {},
        )
        for i in np.flatnonzero(values > self.bound).tolist():
            limit = self._limits[i]
            value = sizes[i] if self.is_thermal[i] else self._side[i] * values[i]
            most = VOLTAGE_TOLERANCE_PU if self._is_voltage[i] else self.tolerance[i]
            found = limit.violation(operator, float(value), share * most)
            if found and found.excess >= worst.get(limit, found).excess:
                worst[limit] = found
        return list(worst.values())

    def _quantities(self, unknowns: Phasors) -> Phasors:
        if self._unbalances.size:
            unknowns = np.concatenate([unknowns, self._sequences.unbalances(unknowns)], axis=-1)
        return self._factor * unknowns.take(self._unknown, -1)

    def _gradients(self, point: Solution) -> Phasors:
        """Each row changes by the real part of this × its unknown."""
        x = self._quantities(point.unknowns)
        across = 2 * room_in(self._rating, 1.0, x.imag)[1] * x.imag * self.is_thermal
        plain = self._side * np.where(self._is_voltage, 2 * x.conj(), 1.0)
        plain[self._unbalances] = _into_sector(x[self._unbalances])
        return self._factor * (plain - 1j * across)


def _into_sector(x: Phasors) -> Phasors:
    """The turn that brings each nearest to the real axis, by at most half a sector."""
    return np.exp(-1j * np.angle(x).clip(-np.pi / _SECTORS, np.pi / _SECTORS))
