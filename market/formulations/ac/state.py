"""An `ac` grid's power flow as a function of its injections, taps and set points."""

import cmath
from collections.abc import Iterator, Sequence

import numpy as np

from ...arrays import Indices, Vector
from ...grids.controls import changers
from ...grids.grid import Grid
from ...grids.limits import Limit, Violation
from ...grids.terminals import GridValue
from ...solvers.squares import strongest
from ..cases import Cases, Changes, LimitRows
from ..state import State
from .circuit import Circuit, OperatingPoint
from .flow import AcFlow
from .loads import Phasors

# Of a tap's gain, for its slopes.
_NUDGE = 1e-7
# Where losses earn money, they count so much as a cost, which keeps the steps short.
_CONCAVE = 0.1


class AcState(State):
    def __init__(self, grid: Grid, root: str) -> None:
        self._flow = flow = AcFlow(grid, root=root)
        super().__init__(grid, flow.root)
        self._limits, self._base, self.sources = flow.limits, flow.circuit, flow.circuit.sources
        self.tolerance, self.precision = flow.limits.tolerance, flow.limits.precision
        self._point: OperatingPoint | None = None
        self._sorted = -1

    def holds(self, bus: str) -> bool:
        return bus in self._base.plants

    def plants_mvar(self) -> dict[str, float]:
        return self._base.mvar_by_plant(self._point.unknowns) if self._point else {}

    def rest(self, quantity: GridValue) -> float:
        if quantity.kind not in ("voltage", "angle"):
            return 0.0
        v = self._base.set_point(quantity.place)
        return 100 * (abs(v) if quantity.kind == "voltage" else cmath.phase(v))

    def move(self, at: Vector) -> bool:
        self._sort_inputs()
        (buses, columns, per_unit), mva = self._injections, np.zeros(len(self.index), complex)
        np.add.at(mva, buses, per_unit * at[columns])
        if point := self._circuit(at).solve(self._flow.loads_after(mva), self._point):
            self._point, self._limits, self.at = point, self._limits.on(point.circuit), at
            self.values = self._values(point.unknowns)
            self.excess = self._limits.values(point.unknowns) - self._limits.bound
        return point is not None

    def slopes(self, limits: Sequence[int]) -> Vector:
        point, at, rows = self._point, self.at, np.array(limits, np.intp)
        assert point
        assert at is not None
        gradients = np.vstack([self._gradients(point), self._limits.gradients(point, rows)])
        slopes, self.per_mva = self._by_inputs(point, gradients)
        self._shifts = {}
        for column in self._taps:
            nudged = self._circuit(at + _NUDGE * (np.arange(at.size) == column))
            unknowns = point.unknowns + (shift := nudged.shift(point))
            excess = (self._limits.on(nudged).values(unknowns) - self._limits.bound)[rows]
            changes = self._values(unknowns) - self.values, excess - self.excess[rows]
            slopes[:, column], self._shifts[column] = (
                np.concatenate(changes) / _NUDGE,
                shift / _NUDGE,
            )
        return slopes

    def bends(self, price: float, sizes: Vector, most: int) -> Vector:
        """Losses grow with the square of each current, and a rating is a circle around it."""
        point, weights, limits = self._point, self.weights, self._limits
        assert point
        circuit, count = point.circuit, len(self.inputs)
        lines, ends = slice(circuit.buses, circuit.source), circuit.line_ends
        prices = np.full(circuit.buses, price + 0j)
        prices = -weights @ self.per_mva[: weights.size] if weights.size else prices
        costs = (prices[ends].sum(axis=1).conj() * circuit.impedances).real
        costs, currents = np.maximum(costs, -_CONCAVE * costs), point.unknowns[lines]
        # A circle bends only across the current, and a jump along that must not seem dear.
        across, along = costs.copy(), np.exp(-1j * np.angle(currents))
        for row, weight in zip(self.watched, weights[len(self.outputs) :], strict=False):
            if weight > 0 and limits.is_thermal[row]:
                across[limits.subject[row]] += weight / (abs(currents[limits.subject[row]]) + 1e-6)

        # A few random mixes of many inputs show how the currents can move: Halko et al. (2011).
        is_few, probes = count <= 3 * most, np.random.default_rng(0).standard_normal
        changes = self._changes(
            point, np.eye(count) if is_few else probes((2 * most, count)) * sizes
        )
        # A current that only turns with its voltage causes no more loss.
        per_voltage, roots = -1j / point.voltages[ends[:, 1]], np.sqrt(np.c_[costs, across]).ravel()
        turns = (changes[:, ends[:, 1]] * per_voltage).real
        turned = np.ascontiguousarray((changes[:, lines] - 1j * currents * turns) * along)
        rows = (turned.view(float) * roots).T
        if not is_few and rows.size:
            mixes = (
                np.ascontiguousarray(np.linalg.qr(rows)[0].T * roots).view(complex).conj() * along
            )
            gradients = np.zeros((len(mixes), circuit.size), complex)
            gradients[:, lines] = mixes
            np.add.at(gradients.T, ends[:, 1], ((mixes * currents).imag * per_voltage).T)
            rows = self._by_inputs(point, gradients)[0]
            for column, shift in self._shifts.items():
                rows[:, column] = (gradients @ shift).real
        return strongest(rows, sizes, most) @ rows if rows.size else np.zeros((0, count))

    def _changes(self, point: OperatingPoint, steps: Vector) -> Phasors:
        """Of the unknowns, for each of these steps."""
        (buses, columns, per_unit), circuit = self._injections, point.circuit
        right = np.zeros((len(steps), circuit.size), complex)
        np.add.at(right.T, buses, (steps[:, columns] * (per_unit / point.voltages[buses]).conj()).T)
        for column, equation, change in self._right_sides(circuit):
            right[:, equation] += steps[:, column] * change
        changes = np.ascontiguousarray(point.factors.solve(right.view(float).T).T).view(complex)
        return sum((steps[:, [column]] * own for column, own in self._shifts.items()), changes)

    def _by_inputs(self, point: OperatingPoint, gradients: Phasors) -> tuple[Vector, Phasors]:
        """The slopes of some quantities in all inputs but the taps, and in each bus's MVA."""
        (buses, columns, per_unit), adjoints = self._injections, point.adjoints(gradients)
        per_mva = (adjoints[:, : point.circuit.buses] / point.voltages).conj()
        slopes = np.zeros((len(adjoints), len(self.inputs)))
        slopes[:, columns] = (per_mva[:, buses].conj() * per_unit).real
        for column, equation, change in self._right_sides(point.circuit):
            slopes[:, column] = (adjoints[:, equation].conj() * change).real
        return slopes, per_mva

    def _right_sides(self, circuit: Circuit) -> Iterator[tuple[int, int, complex]]:
        """For each set point: its column, its equation, and the change in that one's right side."""
        for (kind, bus, _), column in self._set_points.items():
            v = circuit.set_point(bus)
            if bus in circuit.plants:
                yield column, circuit.plants[bus], abs(v) / 50
            else:
                yield (
                    column,
                    circuit.sources[bus],
                    (v / abs(v) if kind == "voltage" else 1j * v) / 100,
                )

    def vary(self, at: Vector, changes: Changes) -> Cases:
        point, limits, (buses, columns, per_unit) = self._point, self._limits, self._injections
        assert point
        circuit, mva = point.circuit, changes.mva - sum(changes.parts)
        np.add.at(mva.T, buses, (at[:, columns] * per_unit).T)
        constant, *parts = self._flow.loads_after(mva)
        if changes.parts:
            parts = [own - more for own, more in zip(parts or (0, 0), changes.parts, strict=True)]
        sources: dict[str, Phasors] = {}
        for (kind, bus, _), column in self._set_points.items():
            v, x = sources.get(bus, circuit.set_point(bus)), at[:, column] / 100
            held = x * v / abs(v) if kind == "voltage" else abs(v) * np.exp(1j * x)
            sources[bus] = np.asarray(held, complex)
        unknowns, solved = circuit.solve_many((constant, *parts), sources, point)
        v, current = ends = circuit.at_ends(unknowns)
        bound, sent = limits.bound, v * current.conj()
        if changes.ratings is not None:
            bound = bound * limits.rows().factors(changes.ratings)
        sizes = abs(sent.real), abs(sent if self.grid.ratings == "power" else current)
        return Cases(
            self._values(unknowns),
            limits.values(unknowns, ends, changes.ratings) - bound,
            solved,
            abs(unknowns[:, : circuit.buses]),
            *(np.maximum(own[:, :-1:2], own[:, 1::2]) for own in sizes),
        )

    def limit_rows(self) -> LimitRows:
        return self._limits.rows()

    def limit(self, row: int) -> Limit:
        return self._limits.limit(row)

    def firmness(self) -> Vector:
        assert self._point
        return self._limits.firmness(self._point)

    def near(self, margin: float) -> list[int]:
        return np.flatnonzero(self._limits.leading(self.excess) > -margin * self.tolerance).tolist()

    def violations(self, operator: str, share: float) -> list[Violation]:
        return self._limits.violations(operator, self._point, share) if self._point else []

    def _sort_inputs(self) -> None:
        if self._sorted == len(self.inputs):
            return
        inputs, taps, self._sorted = (
            self.inputs.items(),
            changers(self.grid.lines),
            len(self.inputs),
        )
        mva = {"mw": self._flow.mva_per_mw, "mvar": 1j, "active": 1.0}
        entries = [(self.index[q.place], i, mva[q.kind]) for q, i in inputs if q.kind in mva]
        buses, columns, per_unit = zip(*entries, strict=True) if entries else ((), (), ())
        self._injections: tuple[Indices, Indices, Phasors] = (
            np.array(buses, np.intp),
            np.array(columns, np.intp),
            np.array(per_unit, complex),
        )
        self._taps = {i: taps[q.place] for q, i in inputs if q.kind == "tap"}
        self._set_points = {q: i for q, i in inputs if q.kind in ("voltage", "angle")}

    def _circuit(self, at: Vector) -> Circuit:
        factors, lines, circuit = {}, self.grid.lines, self._base
        for column, tap in self._taps.items():
            change = (tap.ratio**-2 + at.item(column)) ** -0.5 - tap.ratio
            factors |= {i: lines[i].ratio / (lines[i].ratio + change) for i in tap.lines}
        held: dict[str, complex] = {}
        for (kind, bus, _), column in self._set_points.items():
            (size, angle), x = (
                cmath.polar(held.get(bus) or circuit.set_point(bus)),
                at[column] / 100,
            )
            held[bus] = cmath.rect(x, angle) if kind == "voltage" else cmath.rect(size, x)
        circuit = circuit.tapped(factors) if factors else circuit
        return circuit.holding(held) if held else circuit

    def _current(self, quantity: GridValue) -> int:
        """The slack's source gives no reactive power, but a plant there does."""
        base, bus = self._base, quantity.place
        return (
            base.plants[bus] if quantity.kind == "mvar" and self.holds(bus) else base.sources[bus]
        )

    def _values(self, unknowns: Phasors) -> Vector:
        """Along the last axis."""

        def value(quantity: GridValue) -> Vector:
            v = unknowns.T[self.index[quantity.place]]
            if quantity.kind == "voltage":
                return 100 * abs(v)
            if quantity.kind == "angle":
                return 100 * np.angle(v / unknowns.T[self.index[quantity.other]])
            mva = v * unknowns.T[self._current(quantity)].conjugate()
            return mva.imag if quantity.kind == "mvar" else mva.real

        return np.array(list(map(value, self.outputs))).T

    def _gradients(self, point: OperatingPoint) -> Phasors:
        unknowns = point.unknowns
        gradients = np.zeros((len(self.outputs), unknowns.size), complex)
        for row, quantity in zip(gradients, self.outputs, strict=True):
            v = unknowns[bus := self.index[quantity.place]]
            if quantity.kind == "voltage":
                row[bus] = 100 * v.conj() / abs(v)
            elif quantity.kind == "angle":
                row[bus] = -100j / v
                row[self.index[quantity.other]] += 100j / unknowns[self.index[quantity.other]]
            else:
                part, current = -1j if quantity.kind == "mvar" else 1, self._current(quantity)
                row[bus], row[current] = part * unknowns[current].conj(), (part * v).conj()
        return gradients
