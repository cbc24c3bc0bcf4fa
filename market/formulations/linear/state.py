"""A `dc` or `lindistflow` grid as a function of its injections and taps, beside `ac` grids."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...arrays import Vector
from ...grids.controls import moved
from ...grids.grid import Grid
from ...grids.limits import SAFETY_TOLERANCE, Limit, Violation, either_way, grid_limits
from ..cases import KINDS, Cases, Changes, LimitRows, Powers
from ..state import State
from .powerflow import Injections, PowerFlow

# Of a tap's gain, for its slopes.
_NUDGE = 1e-4


class LinearState(State):
    """Its limits are the upper sides, the lower sides, and then any ratings in MVA."""

    def __init__(self, grid: Grid, root: str) -> None:
        super().__init__(grid, root)
        self.sources, self._flow = [root], (flow := PowerFlow(grid, root=root))
        low, high = flow.low[:-1], flow.high[:-1]
        rated = [i for i, x in enumerate(grid.lines) if x.limit_mva is not None]
        self._rated = np.array(rated if grid.physics.voltages else [], np.intp)
        if self._rated.size:
            low, high = np.array([(limit.low, limit.high) for limit in flow.limits[:-1]]).T
        self._upper, self._lower = np.flatnonzero(high < np.inf), np.flatnonzero(low > -np.inf)
        ratings = [grid.lines[i].limit_mva for i in self._rated]
        self._bound = np.concatenate([high[self._upper], -low[self._lower], ratings])
        self.tolerance = np.full(self._bound.size, 10 * SAFETY_TOLERANCE)
        self.precision = self.tolerance / 100

    def move(self, at: Vector) -> bool:
        self.at, self._flow = at, self._tapped(at)
        self._state = state = self._flow.state + self._flow.change(*self._injected(at))
        mvar = sum(self.grid.reactive_loads_mvar().values()) - self._injected(at)[1].sum()
        self.values = self._outputs(state, mvar)
        sizes = np.hypot(state[self._rated], state[self._reactive])
        self.excess = np.concatenate([state[self._upper], -state[self._lower], sizes]) - self._bound
        return True

    def slopes(self, limits: Sequence[int]) -> Vector:
        assert self.at is not None
        flow, at, size = self._flow, self.at, len(self.index)
        rows = [self._output_per_mva(*quantity) for quantity in self.outputs]
        for limit in limits:
            parts = ((weight, flow.sensitivity(place)) for place, weight in self._terms(limit))
            rows.append(sum((w * (mw + 1j * mvar) for w, (mw, mvar) in parts), np.zeros(size)))
        self.per_mva, slopes = np.array(rows), np.zeros((len(rows), at.size))
        for (kind, place, _), column in self.inputs.items():
            if kind == "tap":
                nudged = self._tapped(at + _NUDGE * (np.arange(at.size) == column))
                change = (nudged.state + nudged.change(*self._injected(at)) - self._state) / _NUDGE
                terms = map(self._terms, limits)
                slopes[len(self.outputs) :, column] = [
                    sum(w * change[i] for i, w in t) for t in terms
                ]
            else:
                slopes[:, column] = (
                    self.per_mva[:, self.index[place]].conj() * self._mva[kind]
                ).real
        return slopes

    def vary(self, at: Vector, changes: Changes) -> Cases:
        grid, count, mva = self.grid, len(self.grid.lines), changes.mva + self._mva_at(at)
        state = self._flow.state + self._flow.change(np.real(mva), np.imag(mva))
        mvar = sum(grid.reactive_loads_mvar().values()) - np.imag(mva).sum(axis=1)
        mw, voltages = abs(state[:, :count]), state[:, 2 * count :][:, : len(self.index)]
        sizes = np.hypot(mw, state[:, count : 2 * count]) if grid.physics.voltages else mw
        bound = self._bound
        if changes.ratings is not None:
            bound = bound * self.limit_rows().factors(changes.ratings)
        return Cases(
            self._outputs(state, mvar),
            np.hstack([state[:, self._upper], -state[:, self._lower], sizes[:, self._rated]])
            - bound,
            np.ones(len(at), bool),
            np.sqrt(voltages.clip(0)) if grid.physics.voltages else voltages[:, :0],
            mw,
            sizes,
        )

    def limit_rows(self) -> LimitRows:
        grid, lines, rated = self.grid, range(len(self.grid.lines)), self._rated
        kinds = np.array([KINDS.index(limit.kind) for limit in grid_limits(grid)], np.intp)
        subjects = [*lines, *([*lines, *range(len(self.index))] if grid.physics.voltages else ())]
        subjects += [-1] * grid.limits_mvar + [i for i in lines if grid.lines[i].limits_its_angle]
        places = np.r_[self._upper, self._lower]
        intact = self._flow.intact_places()[places]
        side = np.repeat([1.0, -1.0, 1.0], [self._upper.size, self._lower.size, rated.size])
        return LimitRows(
            np.r_[kinds[intact], np.full(rated.size, KINDS.index("apparent"))],
            np.r_[np.array(subjects, np.intp)[intact], rated],
            side,
            side * self._bound,
            np.r_[places != intact, np.zeros(rated.size, bool)],
        )

    def limit(self, row: int) -> Limit:
        limit = self._flow.limits[self._terms(row)[0][0]]
        is_rating = row >= self._upper.size + self._lower.size
        return either_way("apparent", limit.element, self._bound.item(row)) if is_rating else limit

    def near(self, margin: float) -> list[int]:
        return np.flatnonzero(self.excess > -margin * self._scale).tolist()

    def violations(self, operator: str, share: float) -> list[Violation]:
        if self.at is None:
            return []
        tolerance = share * 10 * SAFETY_TOLERANCE
        found = self._flow.violations(operator, self._injected(self.at), tolerance)
        return [violation for violation in found if violation.kind != "balance"]

    @cached_property
    def _mva(self) -> dict[str, complex]:
        return {"mw": complex(1, self.grid.mvar_per_mw), "mvar": 1j, "active": 1.0}

    @cached_property
    def _reactive(self) -> np.ndarray:
        return self._rated + len(self.grid.lines)

    @cached_property
    def _scale(self) -> Vector:
        first, count = 2 * len(self.grid.lines), len(self.index) * self.grid.physics.voltages
        places = np.concatenate([self._upper, self._lower, self._rated]) - first
        return np.where((places >= 0) & (places < count), 2e-4, 1e-3 * abs(self._bound) + 1e-6)

    def _tapped(self, at: Vector) -> PowerFlow:
        gains = {q.place: at.item(i) for q, i in self.inputs.items() if q.kind == "tap"}
        return PowerFlow(moved(self.grid, {"tap": gains}), root=self.root) if gains else self._flow

    def _injected(self, at: Vector) -> Injections:
        mva = self._mva_at(at)
        return np.real(mva).copy(), np.imag(mva).copy()

    def _mva_at(self, at: Vector) -> Powers:
        mva = np.zeros((len(self.index), *at.shape[:-1]), complex)
        for (kind, place, _), column in self.inputs.items():
            if kind != "tap":
                mva[self.index[place]] += self._mva[kind] * at.T[column]
        return mva.T

    def _terms(self, limit: int) -> list[tuple[int, float]]:
        """Its tangent in the power flow's state."""
        if limit < self._upper.size:
            return [(int(self._upper[limit]), 1.0)]
        if (limit := limit - self._upper.size) < self._lower.size:
            return [(int(self._lower[limit]), -1.0)]
        places = [int(own[limit - self._lower.size]) for own in (self._rated, self._reactive)]
        size = float(np.hypot(*self._state[places])) or 1.0
        return [(place, self._state.item(place) / size) for place in places]

    def _angle(self, bus: str, other: str) -> tuple[Vector, float]:
        if (key := ("angle", bus, other)) not in self._flow.derived:
            self._flow.derived[key] = self._flow.angle_between(bus, other)
        return self._flow.derived[key]

    def _outputs(self, state: Vector, mvar: float | Vector) -> Vector:
        values = np.zeros((*state.shape[:-1], len(self.outputs)))
        for (kind, bus, other), i in self.outputs.items():
            if other:
                weights, shift = self._angle(bus, other)
                values[..., i] = state[..., : len(self.grid.lines)] @ weights + shift
            else:
                values[..., i] = state[..., -1] if kind == "active" else mvar
        return values

    def _output_per_mva(self, kind: str, bus: str, other: str) -> np.ndarray:
        if other:
            return self._flow.per_injection(self._angle(bus, other)[0]) + 0j
        return np.full(len(self.index), -self._mva[kind], complex)
