"""N-1 security: a `dc` grid's limits with one piece of equipment out, at the same injections."""

from collections.abc import Iterator, Sequence
from typing import Any, overload

import numpy as np
from msgspec.structs import replace

from ...arrays import Indices, Vector
from ...errors import InputError
from ...grids.contingencies import contingencies
from ...grids.grid import Grid
from ...grids.limits import Limit, either_way, grid_limits, line_names, reach

# A response smaller than this is the factorisation's rounding of an exact zero.
NOISE = 1e-11
# So many numbers at a time stay in the processor's cache.
_BLOCK = 2**16


def pair_count(grid: Grid) -> int:
    """Of an outage and a limit that it may break."""
    return len(contingencies(grid.lines).checked) * sum(1 for _ in _watched(grid))


def _watched(grid: Grid) -> Iterator[tuple[int, int, float, Limit]]:
    """Each quantity that an outage can push beyond a limit: its place in the state, its line, its
    change per MW on that line, and its limit after an outage."""
    limits, fixed, count = grid_limits(grid), contingencies(grid.lines).spurs, len(grid.lines)
    angles = iter(range(count, len(limits)))
    for i, line in enumerate(grid.lines):
        after = either_way("active", limits[i].element, line.outage_limit_mw)
        # No outage moves the flow on a line that is in no loop.
        if after.high < (limits[i].high if i in fixed else np.inf):
            yield i, i, 1.0, after
        if line.limits_its_angle:
            place, per_mw = next(angles), grid.angle_per_flow(line)[0]
            if per_mw and i not in fixed:
                angle, at_rating = limits[place], abs(per_mw) * after.high
                if not angle.low + at_rating <= line.shift_deg <= angle.high - at_rating:
                    yield place, i, per_mw, angle


class Outages:
    """With line `lost[m]` out, the quantity at `places[j]` of the state changes by `factors[j, m]`
    × the flow that the line had. Outage k loses the lines from `starts[k]` to the next start, and
    pair number j × `count` + k is that quantity in that outage.
    """

    def __init__(self, grid: Grid, equations: Any) -> None:
        """`equations` are the factorised balances of all buses but one, and then the lines'."""
        watched, checked = list(_watched(grid)), contingencies(grid.lines).checked
        self._line_count, names = len(grid.lines), line_names(grid)
        self.names = [grid.lines[own[0]].equipment or names[own[0]] for own, _ in checked]
        self.count = len(checked)
        self.lost = np.array([i for opened, kept in checked for i in opened + kept], int)
        self.starts = np.cumsum([0, *(len(opened + kept) for opened, kept in checked)])
        self.places, lines = np.array([row[:2] for row in watched], int).reshape(-1, 2).T
        per_mw = np.array([row[2] for row in watched])
        self.limits = [row[3] for row in watched]
        self.low = np.array([limit.low for limit in self.limits])
        self.high = np.array([limit.high for limit in self.limits])
        self.factors = np.zeros((lines.size, self.lost.size))
        alone = np.flatnonzero(np.diff(self.starts) == 1)
        for part in _blocks(alone.size if watched else 0, equations.shape[0]):
            shares = self._shares_alone(equations, alone[part])
            self.factors[:, self.starts[alone[part]]] = shares[lines] * per_mw[:, None]
        for k in np.flatnonzero(np.diff(self.starts) > 1).tolist():
            shares = self._shares_together(equations, k, len(checked[k][0]))
            self.factors[:, self._columns(k)] = shares[lines] * per_mw[:, None]
        # Nothing limits the angle across a line that is out, so it may as well stay.
        outage_of = {i: k for k, (opened, kept) in enumerate(checked) for i in opened + kept}
        for j in np.flatnonzero((self.places != lines) & np.isin(lines, self.lost)):
            self.factors[j, self._columns(outage_of[lines[j]])] = 0.0

    def _columns(self, outage: int) -> slice:
        return slice(self.starts[outage], self.starts[outage + 1])

    def _driven(self, equations: Any, lost: Indices) -> Vector:
        """The lines' flows for a phase shift on each of these. To the other lines, a loss is the
        same as a shift that cancels the flow, and unlike the usual formula that suits a coupler."""
        shifts = np.zeros((equations.shape[0], lost.size))
        shifts[lost - self._line_count, np.arange(lost.size)] = 1.0
        return equations.solve(shifts)[: self._line_count]

    def _shares_alone(self, equations: Any, outages: Indices) -> Vector:
        """Line outage distribution factors."""
        driven = self._driven(equations, lost := self.lost[self.starts[outages]])
        own = driven[lost, np.arange(lost.size)]
        if (void := np.abs(own) <= NOISE * np.abs(driven).max(axis=0)).any():
            raise self._no_flow(outages[void][0])
        shares = -driven / own
        shares[np.abs(shares) < NOISE] = 0.0
        return shares

    def _shares_together(self, equations: Any, outage: int, opened: int) -> Vector:
        lost = self.lost[self._columns(outage)]
        own = (driven := self._driven(equations, lost[:opened]))[lost[:opened]]
        if np.linalg.matrix_rank(own, tol=NOISE * np.abs(driven).max()) < opened:
            raise self._no_flow(outage)
        shares = np.zeros((self._line_count, lost.size))
        shares[:, :opened] = -np.linalg.solve(own.T, driven.T).T
        shares[np.abs(shares) < NOISE] = 0.0
        shares[lost] = -np.eye(lost.size)
        return shares

    def _no_flow(self, outage: int) -> InputError:
        return InputError(
            f"with {self.names[outage]} out, the other lines' x_pu cancel, "
            "so the grid has no power flow"
        )

    def __len__(self) -> int:
        return self.places.size * self.count

    def limit(self, pair: int) -> Limit:
        j, k = divmod(pair, self.count)
        return replace(self.limits[j], outage=self.names[k])

    def terms(self, pair: int) -> tuple[int, list[tuple[int, float]]]:
        """Its value is the state at the first place + each factor × the state at its place."""
        j, k = divmod(pair, self.count)
        lost, factors = self.lost[self._columns(k)], self.factors[j, self._columns(k)]
        return int(self.places[j]), list(zip(lost.tolist(), factors.tolist(), strict=True))

    def _changes(self, rows: slice, state: Vector) -> Vector:
        change = self.factors[rows] * state[self.lost]
        several = self.lost.size > self.count
        return np.add.reduceat(change, self.starts[:-1], axis=1) if several else change

    def with_pairs(self, state: Vector) -> Vector:
        """With every pair's value before the last entry."""
        whole = np.empty(state.size + len(self))
        whole[: state.size - 1], whole[-1] = state[:-1], state[-1]
        pairs = whole[state.size - 1 : -1].reshape(self.places.size, self.count)
        for part in _blocks(self.places.size, self.lost.size):
            np.add(self._changes(part, state), state[self.places[part], None], out=pairs[part])
        return whole

    def worst(self, state: Vector) -> tuple[Indices, Vector]:
        """For each quantity, the pair that is farthest beyond or nearest its limit, and its value.

        Of outages that are equally bad, it is the first.
        """
        now = state[self.places]
        outages, values = np.zeros(now.size, int), np.zeros(now.size)
        for part in _blocks(now.size, self.lost.size):
            change = self._changes(part, state)
            most, least = change.max(axis=1), change.min(axis=1)
            upward = now[part] + most - self.high[part] >= self.low[part] - now[part] - least
            extreme = np.where(upward, most, least)[:, None]
            outages[part] = (np.abs(change - extreme) <= NOISE).argmax(axis=1)
            values[part] = now[part] + np.take_along_axis(change, outages[part, None], 1)[:, 0]
        return np.arange(now.size) * self.count + outages, values

    def nearest(self, state: Vector, share: float) -> Indices:
        """The quantities that their worst outage brings within `reach` of a limit, or beyond."""
        values = self.worst(state)[1]
        low, high = (reach(own, False, share) for own in (self.low, self.high))
        return np.flatnonzero((values <= self.low + low) | (values >= self.high - high))

    def reached(self, state: Vector, share: float) -> Iterator[tuple[int, float]]:
        """The pairs within `reach`, each with its side. Of the outages that do not touch a
        quantity, one stands for all."""
        for j in self.nearest(state, share).tolist():
            values = state[self.places[j]] + self._changes(slice(j, j + 1), state)[0]
            is_idle = np.add.reduceat(abs(self.factors[j]), self.starts[:-1]) == 0
            is_idle[is_idle.argmax()] = False
            for side, bound in ((1.0, self.high[j]), (-1.0, self.low[j])):
                is_near = abs(values - bound) <= reach(bound, False, share)
                for k in np.flatnonzero(is_near & ~is_idle).tolist():
                    yield j * self.count + k, side


class WithOutages(Sequence[Limit]):
    """A grid's limits with every pair's before the last. Each is made only when it is asked for."""

    def __init__(self, intact: Sequence[Limit], outages: Outages) -> None:
        self._intact, self._outages = intact, outages

    def __len__(self) -> int:
        return len(self._intact) + len(self._outages)

    @overload
    def __getitem__(self, index: int) -> Limit: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Limit]: ...
    def __getitem__(self, index: int | slice) -> Limit | Sequence[Limit]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        pair = range(len(self))[index] - len(self._intact) + 1
        if 0 <= pair < len(self._outages):
            return self._outages.limit(pair)
        return self._intact[min(pair, 0) - 1]


def _blocks(count: int, width: int) -> Iterator[slice]:
    step = max(_BLOCK // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, count, step))
