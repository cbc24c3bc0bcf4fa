"""The prices of a program's tight rows, recovered from the conditions that hold at its optimum.

Where several sets of prices fit, easing a row saves the least that any of them gives it.
"""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from ..arrays import Vector
from .dense import solve_dense

# With columns whose largest entry is 1.
_ALIKE, _NOISE = 1e-6, 1e-9
# Of the prices' size.
_MOST, _SLACK = 1e6, 1e-9


class Multipliers:
    """Those x for which low ≤ matrix × x ≤ high holds best. The first `signed` are not negative."""

    def __init__(self, matrix: Vector, low: Vector, high: Vector, signed: int) -> None:
        is_equal = low >= high
        self._size = max(abs(low[is_equal]).max(initial=0.0), 1.0)
        self._matrix = matrix = np.where(abs(matrix) < _NOISE, 0.0, matrix)
        self._low, self._high = low / self._size, high / self._size
        self._least = np.where(np.arange(matrix.shape[1]) < signed, 0.0, -_MOST)
        equal, self._is_unique = matrix[is_equal], False
        x, _, rank, _ = np.linalg.lstsq(equal, self._low[is_equal], rcond=1e-5)
        if rank == x.size and self._misses(x := np.maximum(x, self._least)).max() < 1e-7:
            self._x, self._is_unique = x, True
        else:
            self._x = self._nearest()
        self.miss = float(self._misses(self._x).max(initial=0.0))
        """As a share of the largest price."""

    @property
    def best(self) -> Vector:
        return self._size * self._x

    def least(self, costs: Vector) -> Vector:
        """Of those that fit no worse than the `best`, one with the least costs × x."""
        if self._is_unique:
            return self.best
        found = self._matrix @ self._x
        rows, most = _one_sided(
            self._matrix, np.minimum(self._low, found), np.maximum(self._high, found)
        )
        costs = costs / (abs(costs).max() or 1.0)
        solved = solve_dense(costs, self._least, np.full(costs.size, _MOST), rows, most + _SLACK)
        return self._size * solved[0] if solved else self.best

    def _misses(self, x: Vector) -> Vector:
        found = self._matrix @ x
        return np.maximum(np.maximum(self._low - found, found - self._high), 0.0)

    def _nearest(self) -> Vector:
        """The largest miss is as small as it can be. Rows enter as they are missed."""
        rows, most = _one_sided(self._matrix, self._low, self._high)
        count, taken = self._least.size, np.zeros(most.size, bool)
        x, miss = np.zeros(count), 0.0
        costs, low = np.r_[np.zeros(count), 1.0], np.r_[self._least, 0.0]
        while (over := np.where(taken, 0.0, rows @ x - most - miss)).max(initial=0.0) > _SLACK:
            taken[np.argsort(-over)[: 4 * count + 20]] = True
            own = np.c_[rows[taken], -np.ones(taken.sum())]
            if not (solved := solve_dense(costs, low, np.full(count + 1, _MOST), own, most[taken])):
                break
            x, miss = solved[0][:count], solved[0][count]
        return x


def _one_sided(matrix: Vector, low: Vector, high: Vector) -> tuple[Vector, Vector]:
    """Of equal rows, only the tightest."""
    rows, most = np.vstack([matrix, -matrix]), np.r_[high, -low]
    order = np.argsort(most, kind="stable")[: np.count_nonzero(most < math.inf)]
    kept = order[np.unique(rows[order].round(11) + 0.0, axis=0, return_index=True)[1]]
    return rows[kept], most[kept]


def alike(rows: Vector, owners: Sequence[Hashable]) -> list[list[int]]:
    """The places of equal rows, in groups. Of an owner's equal rows, only the first is in one."""
    groups: list[dict[Hashable, int]] = []
    firsts: list[int] = []
    marks = rows @ np.cos(np.arange(rows.shape[1]))
    for i, owner in enumerate(owners):
        near = np.flatnonzero(abs(marks[firsts] - marks[i]) <= _ALIKE * rows.shape[1]).tolist()
        same = (k for k in near if abs(rows[firsts[k]] - rows[i]).max(initial=0.0) <= _ALIKE)
        if (k := next(same, None)) is None:
            firsts.append(i)
            groups.append({owner: i})
        else:
            groups[k].setdefault(owner, i)
    return [list(group.values()) for group in groups]
