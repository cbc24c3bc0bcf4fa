"""The parts into which a linear model falls while some of its variables are held."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Indices
from .backends import Solution

if TYPE_CHECKING:
    from .model import Model

Places = tuple[list[int], list[int]]
"""Some variables, and some rows."""


def label_parts(
    whole: Any, held: Collection[int], together: Iterable[Places]
) -> tuple[Indices, Indices]:
    """For each variable and each row, a number that it shares with the rest of its part."""
    # Imported here so that the launcher, which solves nothing, does not wait for SciPy.
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    count, rows = len(whole.variable), [row.var_index[:] for row in whole.constraint]
    rows += ([*variables, *(count + row for row in own)] for variables, own in together)
    variables = np.fromiter(chain.from_iterable(rows), np.intp)
    places = count + np.repeat(np.arange(len(rows)), list(map(len, rows)))
    is_free, size = ~np.isin(variables, list(held)), count + len(rows)
    graph = sparse.coo_array(
        (is_free[is_free], (variables[is_free], places[is_free])), (size, size)
    )
    labels = connected_components(graph, directed=False)[1]
    return labels[:count], labels[count : count + len(whole.constraint)]


class _Numbers(dict[int, int]):
    """A variable of another part gets a place once a row has it."""

    def __init__(self, hold: Callable[[int], int]) -> None:
        self._hold = hold

    def __missing__(self, variable: int) -> int:
        return self.setdefault(variable, self._hold(variable))


class Part:
    """Some variables and rows in a model of their own, by their numbers in the whole.

    All other variables stay as they are in the `rest`.
    """

    def __init__(
        self, model: "Model", whole: Any, variables: Indices, rows: Indices, rest: Solution
    ) -> None:
        self._model, self._rest = model, rest
        self._counts = [len(whole.variable), len(whole.constraint)]
        self.variables: dict[int, int] = {}
        self.rows: dict[int, int] = {}
        values = self._outside()
        self._places = _Numbers(lambda held: model.variable(values[held], values[held], 0.0))
        for index in variables.tolist():
            own = whole.variable[index]
            self.add_variable(index, own.lower_bound, own.upper_bound, own.objective_coefficient)
        for index in rows.tolist():
            own = whole.constraint[index]
            self.add_row(index, own.lower_bound, own.upper_bound)
            self.set_terms(index, zip(own.var_index[:], own.coefficient[:], strict=True))

    def add_variable(self, index: int, low: float, high: float, cost: float) -> None:
        self.variables[index] = self._places[index] = self._model.variable(low, high, cost)
        self._counts[0] = max(self._counts[0], index + 1)

    def add_row(self, index: int, low: float, high: float) -> None:
        self.rows[index] = self._model.row((), low, high)
        self._counts[1] = max(self._counts[1], index + 1)

    def set_terms(self, row: int, terms: Iterable[tuple[int, float]]) -> None:
        places = self._places
        self._model.set_terms(self.rows[row], [(places[variable], x) for variable, x in terms])

    def set_row_bounds(self, row: int, low: float, high: float) -> None:
        if row in self.rows:
            self._model.set_row_bounds(self.rows[row], low, high)

    def set_bounds(self, variable: int, low: float, high: float) -> None:
        if variable in self.variables:
            self._model.set_bounds(self.variables[variable], low, high)

    def set_cost(self, variable: int, cost: float) -> None:
        if variable in self.variables:
            self._model.set_cost(self.variables[variable], cost)

    def terms(self) -> Iterator[tuple[int, Iterable[tuple[int, float]]]]:
        """Of each of its rows."""
        number = list(self._places).__getitem__
        for index, row in zip(self.rows, self._model.export().constraint, strict=True):
            yield index, zip(map(number, row.var_index[:]), row.coefficient[:], strict=True)

    def solve(self) -> Solution | None:
        return self._in_whole(self._model.solve())

    def solve_softly(self, weights: Mapping[int, float]) -> Solution | None:
        own = {self.variables[v]: x for v, x in weights.items() if v in self.variables}
        return self._in_whole(self._model.solve_softly(own))

    def _in_whole(self, found: Solution | None) -> Solution | None:
        """Its objective is that of this part alone, and only its own rows have prices."""
        if not found:
            return None
        values, duals = self._outside(), [0.0] * self._counts[1]
        for index, own in self.variables.items():
            values[index] = found.values[own]
        for index, own in self.rows.items():
            duals[index] = found.duals[own]
        return Solution(found.objective, values, duals)

    def _outside(self) -> list[float]:
        return self._rest.values + [0.0] * (self._counts[0] - len(self._rest.values))
