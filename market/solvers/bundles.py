"""A day with very many batteries, in a time that grows only in step with their number.

The simplex takes a pivot for every battery and period, and each pivot takes longer the more there
are. So the batteries leave the program, in bundles. What stays mixes each bundle's schedules, and
its duals ask for better ones until there are none: Dantzig and Wolfe's method, within one solve.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Indices, Vector
from .backends import Solution
from .chains import Chains

if TYPE_CHECKING:
    from .model import Model

MANY_CHAINS = 300
_BUNDLES, _MOST_ROUNDS = 128, 300
# Times the dearest cost: that of breaking a row while no schedules can keep it yet.
_MISS = 100.0
_CLOSE = 1e-9


class Bundles:
    def __init__(self, new_model: Callable[[], "Model"]) -> None:
        self._new_model = new_model
        self._steps: dict[Hashable, list[tuple[int, int]]] = {}
        self._prices = np.zeros(0)
        """The last duals, from which the next solve starts."""

    def add_step(self, name: Hashable, row: int, total: int) -> None:
        """The row says that a total is the one before it and the row's other terms."""
        self._steps.setdefault(name, []).append((row, total))

    @property
    def are_many(self) -> bool:
        return len(self._steps) >= MANY_CHAINS and any(own[1:] for own in self._steps.values())

    def solve(self, variables: Sequence[Any], rows: Sequence[Any]) -> Solution | None:
        """Of `Model`'s lists. None if the simplex must decide, as it then does from here on."""
        split = _Split(variables, rows, list(self._steps.values()))
        prices = np.zeros(len(rows))
        prices[: self._prices.size] = self._prices
        if np.unique(split.owners).size < MANY_CHAINS or not (found := self._mixed(split, prices)):
            self._steps.clear()
            return None
        self._prices = np.array(found.duals)
        return found

    def _mixed(self, split: "_Split", prices: Vector) -> Solution | None:
        master, duals = _Master(split, self._new_model()), prices[split.rows]
        mix = None
        for _ in range(_MOST_ROUNDS):
            costs = split.costs[split.amounts] - split.coupling.T @ duals
            if not (best := split.chains.cheapest(costs)):
                return None
            if not master.add(best[0], costs, mix) and mix:
                return master.whole(mix, best[1])
            if not (mix := master.model.solve()):
                return None
            duals = np.array(mix.duals[: split.rows.size])
        return None


class _Split:
    """A program's chains that can leave it, and the rest."""

    def __init__(
        self, variables: Sequence[Any], rows: Sequence[Any], steps: list[list[tuple[int, int]]]
    ) -> None:
        from scipy.sparse import csr_array

        self.low, self.high, self.costs = (
            np.fromiter(chain.from_iterable(variables), float).reshape(-1, 3).T
        )
        self.row_bounds = np.array([[row[end] for row in rows] for end in (0, 1)]).T
        self.matrix = matrix = csr_array(
            (
                np.fromiter(chain.from_iterable(row[2].values() for row in rows), float),
                np.fromiter(chain.from_iterable(row[2] for row in rows), np.intp),
                np.cumsum([0, *(len(row[2]) for row in rows)]),
            ),
            (len(rows), len(variables)),
        )
        matrix.eliminate_zeros()
        places = np.full((len(steps), max(map(len, steps)), 2), -1)
        for own, listed in zip(places, steps, strict=True):
            own[: len(listed)] = listed
        self.steps, self.totals = np.moveaxis(places[self._can_leave(places)], 2, 0)
        self.is_step = is_step = self.steps >= 0
        terms = matrix[self.steps[is_step]].tocoo()
        is_amount = ~np.isin(terms.col, self.totals)
        step, self.amounts = terms.row[is_amount], terms.col[is_amount]
        self.owners, when = (own[step] for own in np.nonzero(is_step))
        place = np.arange(step.size) - np.searchsorted(step, step)
        members = np.full((*is_step.shape, place.max(initial=0) + 1), -1)
        members[self.owners, when, place] = np.arange(step.size)
        self.chains = Chains(
            members,
            terms.data[is_amount],
            self.low[self.amounts],
            self.high[self.amounts],
            np.where(is_step, self.low[self.totals], -np.inf),
            np.where(is_step, self.high[self.totals], np.inf),
        )
        self.rows = np.delete(np.arange(len(rows)), self.steps[is_step])
        self.variables = np.delete(
            np.arange(len(variables)), np.append(self.amounts, self.totals[is_step])
        )
        self.coupling = matrix[self.rows][:, self.amounts].tocsc()

    def _can_leave(self, places: Indices) -> Indices:
        """Those whose amounts are bounded and their own, and which have no row to themselves."""
        from scipy.sparse import csr_array

        steps, totals = np.moveaxis(places, 2, 0)
        owners, listed = np.nonzero(steps >= 0)[0], steps[steps >= 0]
        terms = abs(self.matrix).sign()
        by_row = csr_array((np.ones(listed.size), (owners, listed)), (len(steps), terms.shape[0]))
        uses = by_row @ terms
        is_other = by_row.sum(axis=0) == 0
        is_odd = (uses.sum(axis=0) > 1) | np.isinf(self.high - self.low)
        own = totals[steps >= 0]
        is_odd[own] = (self.costs[own] != 0) | (is_other @ terms > 0)[own]
        meets = (uses @ terms.T).sign()
        is_private = is_other & (meets.sum(axis=0) == 1)
        return np.flatnonzero((uses @ is_odd == 0) & (meets @ is_private == 0))


class _Master:
    """The rest of the program, with a share for each schedule of each bundle."""

    def __init__(self, split: _Split, model: "Model") -> None:
        self._split, self.model, kept = split, model, split.variables
        for terms in np.column_stack([split.low, split.high, split.costs])[kept].tolist():
            model.variable(*terms)
        rest = split.matrix[split.rows][:, kept]
        ends, columns, values = rest.indptr.tolist(), rest.indices.tolist(), rest.data.tolist()
        for a, b, bounds in zip(
            ends, ends[1:], split.row_bounds[split.rows].tolist(), strict=False
        ):
            model.row(zip(columns[a:b], values[a:b], strict=True), *bounds)
        self._misses, price = list[int](), _MISS * max(1.0, abs(split.costs).max())
        for row in np.unique(split.coupling.indices).tolist():
            self._misses += (model.variable(0.0, math.inf, price) for _ in range(2))
            model.set_terms(row, zip(self._misses[-2:], (1.0, -1.0), strict=True))
        # Those that share rows and costs mostly move together.
        first, count = split.chains.members[:, 0, 0], len(split.steps)
        place = split.coupling[:, first].T @ np.arange(split.rows.size)
        order = np.lexsort((split.costs[split.amounts[first]], place))
        self._bundle = (np.argsort(order) * _BUNDLES // count)[split.owners]
        self._members = [np.flatnonzero(self._bundle == k) for k in np.unique(self._bundle)]
        self._parts = [split.coupling[:, own] for own in self._members]
        self._sums = [model.row((), 1.0, 1.0) for _ in self._members]
        self._columns: dict[tuple[int, bytes], int] = {}

    def add(self, amounts: Vector, costs: Vector, mix: Solution | None) -> bool:
        """The schedules that are new, and that would improve the mix. Say if there are any."""
        split, model, before = self._split, self.model, len(self._columns)
        for k, (own, part, row) in enumerate(
            zip(self._members, self._parts, self._sums, strict=True)
        ):
            schedule = amounts[own]
            gains = not mix or costs[own] @ schedule < mix.duals[row] - _CLOSE
            if gains and (key := (k, schedule.tobytes())) not in self._columns:
                cost = float(split.costs[split.amounts[own]] @ schedule)
                self._columns[key] = share = model.variable(0.0, math.inf, cost)
                effects = part @ schedule
                model.set_terms(row, ((share, 1.0),))
                for i in np.flatnonzero(abs(effects) > 1e-13).tolist():
                    model.set_terms(i, ((share, effects[i]),))
        return len(self._columns) > before

    def whole(self, mix: Solution, worth: Vector) -> Solution | None:
        """As a solution of the program itself, if it keeps every row."""
        split = self._split
        if any(mix.values[miss] > _CLOSE for miss in self._misses):
            return None
        amounts = np.zeros(split.amounts.size)
        for (k, schedule), share in self._columns.items():
            if mix.values[share] > 0:
                amounts[self._members[k]] += mix.values[share] * np.frombuffer(schedule)
        amounts = np.clip(amounts, split.chains.least, split.chains.most)
        values, duals = np.zeros(split.costs.size), np.zeros(len(split.row_bounds))
        values[split.variables], values[split.amounts] = mix.values[: split.variables.size], amounts
        values[split.totals[split.is_step]] = split.chains.totals(amounts)[split.is_step]
        duals[split.rows] = mix.duals[: split.rows.size]
        duals[split.steps[split.is_step]] = worth[split.is_step]
        reduced = split.costs - split.matrix.T @ duals
        return Solution(mix.objective, values.tolist(), duals.tolist(), reduced.tolist())
