"""A simplex basis that follows the optimum of a program with few rows as one price moves.

The program minimises (`costs` − price) × variables, within bounds on each variable and each row.
OR-Tools would solve it afresh at each of thousands of prices. Here each takes one ratio test.
"""

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Indices, Vector

# Rows have a largest entry of 1, so these are in MW, or in MW for each MW.
_SLACK, _FEASIBLE, _DRIFT = 1e-11, 1e-9, 1e-8
_NOISE, _LEAST_PIVOT = 1e-13, 1e-9
# With more rows than this, it pays to skip zeros.
_MANY_ROWS = 48
_SIDES = {1.0: np.array([[1.0], [-1.0]]), -1.0: np.array([[-1.0], [1.0]])}


class LostError(Exception):
    """There is no solution, or rounding or ties hide the way to it. OR-Tools must decide."""


class Basis:
    """The variables come first, and then one for each row's value.

    Outside the basis, each is at a bound, and its `way` is the sign of the move that is open.
    Its reduced cost is `reduced[0]` − price × `reduced[1]`.
    """

    def __init__(self, costs: Vector, low: Vector, high: Vector, price: float) -> None:
        self._size, self._costs = costs.size, costs
        self._matrix, self._inverse = np.zeros((0, costs.size)), np.zeros((0, 0))
        self._low, self._high = low, high
        self.price = price
        self.way = np.where(costs < price, -1.0, 1.0)
        self.reduced = np.array([costs, np.ones(costs.size)])
        self.basic = np.zeros(0, np.intp)
        self._room = np.zeros((2, 0))
        """How far each member of the basis may rise, and fall."""
        self._turns: Vector | None = None
        self._direction = 0.0

    def part(self, variables: Indices) -> "Basis":
        """A copy in which only these, in rising order, can move. They include the basic ones."""
        part, every = copy.copy(self), self._with_rows(variables)
        part._size, part._costs = variables.size, self._costs[variables]
        part._matrix, part._inverse = self._matrix.take(variables, 1), self._inverse.copy()
        part._low, part._high, part.way = self._low[every], self._high[every], self.way[every]
        part.reduced, part.basic = self.reduced.take(every, 1), every.searchsorted(self.basic)
        part._room, part._turns = self._room.copy(), None
        return part

    def follow(self, part: "Basis", variables: Indices) -> None:
        """To where a part has gone."""
        every, size, duals = self._with_rows(variables), self._size, part.reduced[:, part._size :]
        self.price, self._inverse, self._room = part.price, part._inverse, part._room
        self.way[every], self.basic, self._turns = part.way, every[part.basic], None
        self.reduced[0, :size], self.reduced[1, :size] = self._costs, 1.0
        self.reduced[:, :size] -= duals @ self._matrix
        self.reduced[:, size:] = duals

    def margins(self) -> Vector:
        """The reduced costs: of the variables, and then the rows' duals."""
        return self.reduced[0] - self.price * self.reduced[1]

    def turns(self, direction: float) -> Vector:
        """For each variable, `direction` × the price at which it begins to pay to move it."""
        if self._turns is None or direction != self._direction:
            pulls = direction * self.reduced[1]
            self._turns, self._direction = np.full(pulls.size, math.inf), direction
            np.divide(self.reduced[0], pulls, self._turns, where=pulls * self.way > _LEAST_PIVOT)
        return self._turns

    def values(self) -> Vector:
        values = np.where(self.way < 0, self._high, self._low)
        values[self.basic] += np.minimum(self._room[1], 1e300)
        return values[: self._size]

    def extend(self, matrix: Vector, bounds: Vector) -> None:
        """To all these rows, which begin with those that it has."""
        known, count = self.basic.size, len(matrix)
        rows, (low, high) = matrix[known:], bounds[:, known:]
        values, inverse = rows @ self.values(), np.eye(count)
        if known:
            own = np.flatnonzero(self.basic < self._size)
            inverse[:known, :known] = self._inverse
            inverse[known:, :known] = rows[:, self.basic[own]] @ self._inverse[own]
        self._matrix, self._inverse, self._turns = matrix, inverse, None
        self._low, self._high = np.concatenate([self._low, low]), np.concatenate([self._high, high])
        self.way = np.concatenate([self.way, np.zeros(len(rows))])
        self.reduced = np.concatenate([self.reduced, np.zeros((2, len(rows)))], axis=1)
        self.basic = np.concatenate([self.basic, self._size + np.arange(known, count)])
        self._room = np.concatenate([self._room, [high - values, values - low]], axis=1)

    def mend(self) -> None:
        """Keep every row, at the same price: the dual simplex, with long steps."""
        count, spans = self.basic.size, self._high - self._low
        for _ in range(100 + 50 * count):
            side, place = divmod(int(self._room.argmin()), count)
            if (excess := -self._room[side, place]) <= _FEASIBLE:
                return
            row = self._row(place)
            gains = row * self.way if side else -row * self.way
            useful = (gains > _LEAST_PIVOT).nonzero()[0]
            gains = gains[useful]
            losses = np.abs(self.reduced[0, useful] - self.price * self.reduced[1, useful])
            order = ((losses + _SLACK) / gains).argsort()
            useful, mended = useful[order], (gains[order] * spans[useful[order]]).cumsum()
            if (last := int(mended.searchsorted(excess - _FEASIBLE / 2))) == useful.size:
                raise LostError
            if last:
                self._flip(useful[:last], spans[useful[:last]])
            entering = int(useful[last])
            column = self._column(entering)
            rates = _SIDES[self.way[entering]] * column
            self._pivot(entering, side, place, column, rates, row)
        raise LostError

    def step(self, direction: float) -> float | None:
        """Move the price, up or down, to where the optimum next changes, and make that change.

        Returns by how much the variables' sum moved, or None if no price changes it any more.
        """
        turns = self.turns(direction)
        if (turn := turns.item(entering := int(turns.argmin()))) == math.inf:
            self._turns = None
            return None
        way, pull = self.way.item(entering), abs(self.reduced.item(1, entering))
        self._expect(direction, turn, pull)
        self.price, span = direction * turn, self._high.item(entering) - self._low.item(entering)
        column = self._column(entering)
        rates = _SIDES[way] * column
        # Of members with no room, the one that moves most leaves, which keeps the basis sound.
        haste = rates / np.maximum(self._room, _SLACK)
        while 0 < rates.item(first := int(haste.argmax())) < _LEAST_PIVOT:
            haste.flat[first] = rates.flat[first] = 0.0
        if haste.item(first) * span <= 1:
            self._room -= span * rates
            self.way[entering], turns[entering] = -way, math.inf
            return span * pull
        side, place = divmod(first, column.size)
        if not rates.item(first) > 0:
            raise LostError
        self._room[side, place] = max(self._room.item(first), 0.0)
        return pull * self._pivot(entering, side, place, column, rates, self._row(place))

    def glide(self, direction: float, most: int) -> tuple[list[float], list[float]]:
        """Take at once the next steps that keep the basis, as each only takes a variable to its
        other bound. Returns their prices, and by how much each moved the variables' sum."""
        turns = self.turns(direction)
        ahead = turns.argsort(kind="stable")[:most]
        ahead = ahead[: _leading((ahead < self._size) & (turns[ahead] < math.inf))]
        spans = self._high[ahead] - self._low[ahead]
        changes = (self._inverse @ self._matrix[:, ahead] * (spans * self.way[ahead])).cumsum(1)
        rise, fall = np.maximum(self._room, _SLACK)[:, :, None]
        if not (count := _leading(((changes <= rise) & (-changes <= fall)).all(axis=0))):
            return [], []
        ahead, spans = ahead[:count], spans[:count]
        self._expect(direction, turns.item(ahead[0]), abs(self.reduced.item(1, ahead[0])))
        prices = (direction * turns[ahead]).tolist()
        self._room -= _SIDES[1.0] * changes[:, count - 1]
        self.way[ahead] *= -1
        self.price, turns[ahead] = prices[-1], math.inf
        return prices, (spans * np.abs(self.reduced[1, ahead])).tolist()

    def check(self) -> None:
        """That rounding has not led away from the rows, or from the prices that they imply."""
        values, size = self.values(), self._size
        every = np.concatenate([values, self._matrix @ values])
        above, below = every - self._low, self._high - every
        off = np.where(self.way > 0, above, np.where(self.way < 0, below, 0.0))
        scale = 1.0 + np.abs(self.reduced[:, size:]).max(axis=1, keepdims=True)
        errors = (
            -min(above.min(), below.min()),
            off.max(),
            (np.abs(self.reduced[:, self.basic]) / scale).max(),
        )
        if not all(error <= _DRIFT for error in errors):
            raise LostError

    def _expect(self, direction: float, turn: float, pull: float) -> None:
        """That the next turn does not lie behind the price."""
        if (direction * self.price - turn) * pull > 1e-7 + 1e-10 * abs(turn):
            raise LostError

    def _with_rows(self, variables: Indices) -> Indices:
        return np.concatenate([variables, np.arange(self._size, self.way.size)])

    def _column(self, variable: int) -> Vector:
        """How the members of the basis change as a variable rises."""
        if variable >= self._size:
            return -self._inverse[:, variable - self._size]
        return self._inverse.dot(self._matrix[:, variable])

    def _row(self, place: int) -> Vector:
        """How a member of the basis changes as each variable rises."""
        weights = self._inverse[place]
        if weights.size > _MANY_ROWS:
            used = (np.abs(weights) > _NOISE).nonzero()[0]
            if 3 * used.size < weights.size:
                return np.concatenate([weights[used].dot(self._matrix[used]), -weights])
        return np.concatenate([weights.dot(self._matrix), -weights])

    def _flip(self, variables: Indices, spans: Vector) -> None:
        moves, own = spans * self.way[variables], variables < self._size
        change = self._matrix[:, variables[own]] @ moves[own]
        change[variables[~own] - self._size] -= moves[~own]
        self._room -= _SIDES[1.0] * (self._inverse @ change)
        self.way[variables] *= -1

    def _pivot(
        self, entering: int, side: int, place: int, column: Vector, rates: Vector, row: Vector
    ) -> float:
        """A member leaves at its upper or lower bound. Returns how far the entering one moved."""
        way, move = self.way.item(entering), self._room.item(side, place) / rates.item(side, place)
        rest = self._high.item(entering) - self._low.item(entering) - move
        self._room -= move * rates
        self._room[:, place] = (rest, move) if way > 0 else (move, rest)
        self.way[self.basic.item(place)], self.way[entering] = 1.0 if side else -1.0, 0.0
        self.basic[place], self._turns = entering, None
        self.reduced -= self.reduced[:, entering, None] / row.item(entering) * row
        weights = self._inverse[place] / -column.item(place)
        _add_product(self._inverse, column, weights)
        self._inverse[place] = weights
        return move


def _leading(holds: NDArray[np.bool_]) -> int:
    """How many hold before the first that does not."""
    return holds.size if holds.all() else int(holds.argmin())


def _add_product(matrix: Vector, column: Vector, row: Vector) -> None:
    if column.size <= _MANY_ROWS:
        matrix += column[:, None] * row
    elif 8 * (used := (np.abs(column) > _NOISE).nonzero()[0]).size < column.size:
        matrix[used] += column[used, None] * row
    else:
        from scipy.linalg import get_blas_funcs

        # In place, as the transpose is in Fortran's order.
        dger: Any = get_blas_funcs("ger", (matrix,))
        dger(1.0, row, column, a=matrix.T, overwrite_a=True)
