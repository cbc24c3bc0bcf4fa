"""N-1 security: a `dc` grid's limits with any one line out, at the same injections."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, overload

import numpy as np
from msgspec.structs import replace

from ..arrays import Indices, Vector
from ..errors import InputError
from .grid import Grid, Line
from .limits import Limit, either_way, grid_limits, line_names

# A response smaller than this is the factorisation's rounding of an exact zero.
NOISE = 1e-11
# So many numbers at a time stay in the processor's cache.
_BLOCK = 2**16


@lru_cache(maxsize=8)
def splitting(lines: tuple[Line, ...]) -> tuple[int, ...]:
    """The lines whose loss would split the grid."""
    # Imported here so that the launcher, which reads no grid, does not wait for it.
    import networkx as nx

    ends = [frozenset((line.from_bus, line.to_bus)) for line in lines]
    circuits, graph = Counter(ends), nx.Graph((line.from_bus, line.to_bus) for line in lines)
    bridges = set(map(frozenset, nx.bridges(graph)))
    return tuple(i for i, pair in enumerate(ends) if pair in bridges and circuits[pair] == 1)


def skipped_lines(grid: Grid) -> dict[str, Line]:
    """By name, those whose loss an N-1 grid is not secured against."""
    if grid.security != "n-1":
        return {}
    names = line_names(grid)
    return {names[i]: grid.lines[i] for i in splitting(grid.lines)}


def why_skipped(names: Sequence[str], shown: int) -> str:
    lines = f"{len(names):,} lines" if names[1:] else "1 line"
    more = f" and {len(names) - shown:,} more" if names[shown:] else ""
    return f"N-1 skips {lines} whose loss would split the grid: {', '.join(names[:shown])}{more}"


def pair_count(grid: Grid) -> int:
    """Of an outage and a limit that it may break."""
    return (len(grid.lines) - len(splitting(grid.lines))) * sum(1 for _ in _watched(grid))


def _watched(grid: Grid) -> Iterator[tuple[int, int, float, Limit]]:
    """Each quantity that an outage can push beyond a limit: its place in the state, its line, its
    change per MW on that line, and its limit after an outage."""
    limits, fixed, count = grid_limits(grid), set(splitting(grid.lines)), len(grid.lines)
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
    """With line `lost[k]` out, the quantity at `places[j]` of the state changes by `factors[j, k]`
    × the flow that the line had. Pair number j × len(lost) + k is that quantity in that outage.
    """

    def __init__(self, grid: Grid, equations: Any) -> None:
        """`equations` are the factorised balances of all buses but one, and then the lines'."""
        self.names, watched = line_names(grid), list(_watched(grid))
        self.lost = np.delete(np.arange(len(grid.lines)), splitting(grid.lines))
        self.places, lines = np.array([row[:2] for row in watched], int).reshape(-1, 2).T
        per_mw = np.array([row[2] for row in watched])
        self.limits = [row[3] for row in watched]
        self.low = np.array([limit.low for limit in self.limits])
        self.high = np.array([limit.high for limit in self.limits])
        self.factors = np.empty((lines.size, self.lost.size))
        for part in _blocks(self.lost.size if watched else 0, equations.shape[0]):
            shares = self._shares(equations, self.lost[part])
            self.factors[:, part] = shares[lines] * per_mw[:, None]
        # Nothing limits the angle across a line that is out, so it may as well stay.
        own = (self.places != lines) & np.isin(lines, self.lost)
        self.factors[own, np.searchsorted(self.lost, lines[own])] = 0.0

    def _shares(self, equations: Any, lost: Indices) -> Vector:
        """Line outage distribution factors. To the other lines, a loss is the same as a phase shift
        that cancels the line's flow, and unlike the usual formula that also holds for a tie."""
        count, columns = len(self.names), np.arange(lost.size)
        shifts = np.zeros((equations.shape[0], lost.size))
        shifts[lost - count, columns] = 1.0
        driven = equations.solve(shifts)[:count]
        own = driven[lost, columns]
        if (void := np.abs(own) <= NOISE * np.abs(driven).max(axis=0)).any():
            raise InputError(
                f"with {self.names[lost[void][0]]} out, the other lines' x_pu cancel, "
                "so the grid has no power flow"
            )
        shares = -driven / own
        shares[np.abs(shares) < NOISE] = 0.0
        return shares

    def __len__(self) -> int:
        return self.factors.size

    def limit(self, pair: int) -> Limit:
        j, k = divmod(pair, self.lost.size)
        return replace(self.limits[j], outage=self.names[self.lost[k]])

    def terms(self, pair: int) -> tuple[int, int, float]:
        """Its value is the state at the first place + the factor × the state at the second."""
        j, k = divmod(pair, self.lost.size)
        return int(self.places[j]), int(self.lost[k]), float(self.factors[j, k])

    def with_pairs(self, state: Vector) -> Vector:
        """With every pair's value before the last entry."""
        whole = np.empty(state.size + len(self))
        whole[: state.size - 1], whole[-1] = state[:-1], state[-1]
        pairs = whole[state.size - 1 : -1].reshape(self.factors.shape)
        np.multiply(self.factors, state[self.lost], out=pairs)
        pairs += state[self.places, None]
        return whole

    def worst(self, state: Vector) -> tuple[Indices, Vector]:
        """For each quantity, the pair that is farthest beyond or nearest its limit, and its value.

        Of outages that are equally bad, it is the first.
        """
        flows, now = state[self.lost], state[self.places]
        outages, values = np.zeros(now.size, int), np.zeros(now.size)
        for part in _blocks(now.size, flows.size):
            change = self.factors[part] * flows
            most, least = change.max(axis=1), change.min(axis=1)
            upward = now[part] + most - self.high[part] >= self.low[part] - now[part] - least
            extreme = np.where(upward, most, least)[:, None]
            outages[part] = (np.abs(change - extreme) <= NOISE).argmax(axis=1)
            values[part] = now[part] + np.take_along_axis(change, outages[part, None], 1)[:, 0]
        return np.arange(now.size) * flows.size + outages, values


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
