"""A linear model that GLOP re-solves warm.

Until its first solve it is kept in plain lists, as one message loads several times as fast as a
call for each variable and term.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, cast

from ortools.linear_solver import pywraplp

from .backends import Solution, pb, soften, solve_linear
from .bundles import Bundles
from .parts import Part

# Presolve would discard the previous basis, which is what makes a re-solve quick. The dual
# simplex suits new bounds; after new costs, GLOP is five times faster if it may take the primal.
WARM = "use_preprocessing:false use_dual_simplex:true allow_simplex_algorithm_change:true"
# The functions that OR-Tools' classes wrap. Given bare handles, they are ten times as fast.
_BARE = cast(Any, pywraplp)._pywraplp


class Model:
    def __init__(self) -> None:
        self.parameters = WARM
        self.may_stall = False
        """Whether its rows are dense and alike. GLOP then soon gives way to a cold solve."""
        self.bundles = Bundles(Model)
        self._solver: Any = None
        self._variables: list[Any] = []
        """Each one's bounds and cost, and once loaded, GLOP's handle."""
        self._rows: list[Any] = []
        """Each one's bounds and terms, and once loaded, GLOP's handle."""
        self._part: Part | None = None

    def like(self) -> "Model":
        """An empty one."""
        other = Model()
        other.may_stall = self.may_stall
        return other

    def count_rows(self) -> int:
        return len(self._rows)

    @contextmanager
    def only(self, part: Part) -> Iterator[None]:
        """Solve only this part. All changes must be to it, and last beyond it."""
        self._part = part
        try:
            yield
        finally:
            self._part = None
            self._replace_terms(part.terms())

    def _replace_terms(self, rows: Iterable[tuple[int, Iterable[tuple[int, float]]]]) -> None:
        for row, terms in rows:
            if self._solver is None:
                self._rows[row][2].clear()
            else:
                _BARE.Constraint_Clear(self._rows[row])
            self.set_terms(row, terms)

    def variable(self, low: float, high: float, cost: float) -> int:
        if self._part:
            self._part.add_variable(len(self._variables), low, high, cost)
        if self._solver is None:
            self._variables.append([low, high, cost])
        else:
            self._variables.append(self._solver.NumVar(low, high, "").this)
            if cost:
                self.set_cost(len(self._variables) - 1, cost)
        return len(self._variables) - 1

    def row(self, terms: Iterable[tuple[int, float]], low: float, high: float) -> int:
        if self._part:
            self._part.add_row(len(self._rows), low, high)
        if self._solver is None:
            self._rows.append([low, high, dict(terms)])
        else:
            self._rows.append(self._solver.Constraint(low, high).this)
            self.set_terms(len(self._rows) - 1, terms)
        return len(self._rows) - 1

    def set_terms(self, row: int, terms: Iterable[tuple[int, float]]) -> None:
        if self._part and row in self._part.rows:
            self._part.set_terms(row, terms)
        elif self._solver is None:
            self._rows[row][2].update(terms)
        else:
            write, own, variables = (
                _BARE.Constraint_SetCoefficient,
                self._rows[row],
                self._variables,
            )
            for variable, coefficient in terms:
                write(own, variables[variable], coefficient)

    def set_row_bounds(self, row: int, low: float, high: float) -> None:
        if self._part:
            self._part.set_row_bounds(row, low, high)
        if self._solver is None:
            self._rows[row][:2] = low, high
        else:
            _BARE.Constraint_SetBounds(self._rows[row], low, high)

    def set_bounds(self, variable: int, low: float, high: float) -> None:
        if self._part:
            self._part.set_bounds(variable, low, high)
        if self._solver is None:
            self._variables[variable][:2] = low, high
        else:
            _BARE.Variable_SetBounds(self._variables[variable], low, high)

    def set_cost(self, variable: int, cost: float) -> None:
        if self._part:
            self._part.set_cost(variable, cost)
        if self._solver is None:
            self._variables[variable][2] = cost
        else:
            _BARE.Objective_SetCoefficient(self._objective, self._variables[variable], cost)

    def export(self) -> Any:
        if self._is_bundled or not self._is_loaded():
            return self._drafted()
        model = pb.MPModelProto()
        self._solver.ExportModelToProto(model)
        return model

    def solve(self) -> Solution | None:
        if self._part:
            return self._part.solve()
        if self._is_bundled and (found := self.bundles.solve(self._variables, self._rows)):
            return found
        # A stale basis can make GLOP give up, so only a cold solve may declare infeasibility.
        if not self._is_loaded() or self._solver.Solve() != pywraplp.Solver.OPTIMAL:
            return solve_linear(self.export())
        response = pb.MPSolutionResponse()
        self._solver.FillSolutionResponseProto(response)
        return Solution.of(response)

    def solve_softly(self, weights: Mapping[int, float]) -> Solution | None:
        """With no aim but to overstep the bounds of the weighted variables least."""
        if self._part:
            return self._part.solve_softly(weights)
        soften(model := self.export(), weights)
        return solve_linear(model)

    @property
    def _is_bundled(self) -> bool:
        return self._solver is None and self.bundles.are_many

    def _drafted(self) -> Any:
        model = pb.MPModelProto()
        add_variable, add_row = model.variable.add, model.constraint.add
        for low, high, cost in self._variables:
            add_variable(lower_bound=low, upper_bound=high, objective_coefficient=cost)
        for low, high, terms in self._rows:
            add_row(lower_bound=low, upper_bound=high, var_index=terms, coefficient=terms.values())
        return model

    def _is_loaded(self) -> bool:
        """Load it once, if GLOP takes it. A cold solve tells what is wrong with a refused one."""
        if self._solver is not None:
            return True
        solver: Any = pywraplp.Solver.CreateSolver("GLOP")
        # It would skip a row with no bound, and so renumber the others.
        drafted = self._drafted()
        free = [i for i, row in enumerate(self._rows) if row[0] == -math.inf == -row[1]]
        for row in free:
            drafted.constraint[row].lower_bound = 0.0
        if solver.LoadModelFromProto(drafted):
            return False
        most = 1000 + 4 * len(self._rows) + len(self._variables) if self.may_stall else 300_000
        solver.SetSolverSpecificParametersAsString(
            f"{self.parameters} max_number_of_iterations:{most}"
        )
        self._solver, self._objective = solver, solver.Objective().this
        self._variables = [own.this for own in solver.variables()]
        self._rows = [own.this for own in solver.constraints()]
        for row in free:
            self.set_row_bounds(row, -math.inf, math.inf)
        return True
