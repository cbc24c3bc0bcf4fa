"""The one place that calls OR-Tools: GLOP for linear programs, SCIP where there are integers."""

import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from ortools.linear_solver import linear_solver_pb2, pywraplp

from .errors import RunError

# OR-Tools builds these classes at import time, out of a type checker's sight.
_pb: Any = linear_solver_pb2

# Presolve would discard the previous basis, which is what makes a re-solve quick. The dual
# simplex suits new bounds; after new costs, GLOP is five times faster if it may take the primal.
_WARM = "use_preprocessing:false use_dual_simplex:true allow_simplex_algorithm_change:true"


@dataclass
class MilpLimits:
    """When SCIP may stop short of the optimum, and each time that it did."""

    gap: float = 0.0
    seconds: float = 600.0
    stops: list[tuple[str, float]] = field(default_factory=list)
    """The limit that was reached, and the relative gap that was left."""


MILP_LIMITS: ContextVar[MilpLimits] = ContextVar("MILP_LIMITS")


@dataclass(frozen=True)
class Solution:
    """A copy: the solver's own values read 0.0 after any edit of the program."""

    objective: float
    values: list[float]
    duals: list[float]


class Program:
    """A minimisation that is built once; bounds and costs may change between solves."""

    def __init__(self) -> None:
        self._solver: Any = pywraplp.Solver.CreateSolver("GLOP")
        self._solver.SetSolverSpecificParametersAsString(_WARM)
        self._objective = self._solver.Objective()
        self._objective.SetMinimization()
        self._variables: list[Any] = []
        self._rows: list[Any] = []
        self._integers: dict[int, int] = {}
        self._totals: dict[Hashable, tuple[int, float, float]] = {}

    def variable(self, low: float = -math.inf, high: float = math.inf, cost: float = 0.0) -> int:
        self._variables.append(self._solver.NumVar(low, high, ""))
        if cost:
            self._objective.SetCoefficient(self._variables[-1], cost)
        return len(self._variables) - 1

    def binary(self, cost: float = 0.0) -> int:
        return self.integer(1, cost)

    def integer(self, high: int, cost: float = 0.0) -> int:
        variable = self.variable(0.0, high, cost)
        self._integers[variable] = high
        return variable

    def row(self, terms: Iterable[tuple[int, float]], low: float, high: float) -> int:
        """Add `low <= sum(coefficient * variable) <= high`."""
        row = self._solver.Constraint(low, high)
        for variable, coefficient in terms:
            row.SetCoefficient(self._variables[variable], coefficient)
        self._rows.append(row)
        return len(self._rows) - 1

    def equation(self, terms: Iterable[tuple[int, float]], value: float) -> int:
        return self.row(terms, value, value)

    def add_to_total(
        self, name: Hashable, terms: Iterable[tuple[int, float]], low: float, high: float
    ) -> None:
        """Add to a total that runs through the programs of `solve_together`, and bound it here."""
        self._totals[name] = (part := self.variable()), low, high
        self.equation([(part, -1.0), *terms], 0.0)

    def set_term(self, row: int, variable: int, coefficient: float) -> None:
        self._rows[row].SetCoefficient(self._variables[variable], coefficient)

    def set_row_bounds(self, row: int, low: float, high: float) -> None:
        self._rows[row].SetBounds(low, high)

    def set_bounds(self, variable: int, low: float, high: float) -> None:
        self._variables[variable].SetBounds(low, high)

    def set_cost(self, variable: int, cost: float) -> None:
        self._objective.SetCoefficient(self._variables[variable], cost)

    def solve(self, *, relaxed: bool = False) -> Solution | None:
        """The optimum, or None if there is no feasible point. `relaxed` ignores integrality."""
        if relaxed or not self._integers:
            return self._solve_linear()
        mixed = _solve_cold(self._export(), self._integers)
        if mixed is None:
            return None
        # A linear solve with the integers fixed removes SCIP's integrality slack and gives duals.
        for integer in self._integers:
            value = float(round(mixed.values[integer]))
            self.set_bounds(integer, value, value)
        solution = self._solve_linear()
        for integer, high in self._integers.items():
            self.set_bounds(integer, 0.0, high)
        return _agreed(solution)

    def least_violation(self, weights: Mapping[int, float]) -> list[float] | None:
        """Values that overstep the bounds of the weighted variables least and keep all others."""
        model = self._export()
        for variable in model.variable:
            variable.objective_coefficient = 0.0
        for index, weight in weights.items():
            variable, first = model.variable[index], len(model.variable)
            model.constraint.add(
                var_index=[index, first, first + 1],
                coefficient=[1.0, 1.0, -1.0],
                lower_bound=variable.lower_bound,
                upper_bound=variable.upper_bound,
            )
            variable.lower_bound, variable.upper_bound = -math.inf, math.inf
            for _ in range(2):
                model.variable.add(lower_bound=0.0, objective_coefficient=weight)
        solution = _solve_cold(model, self._integers)
        return solution.values if solution else None

    def _solve_linear(self) -> Solution | None:
        if self._solver.Solve() != pywraplp.Solver.OPTIMAL:
            # A stale basis can make GLOP give up, so only a cold solve may declare infeasibility.
            return _solve_cold(self._export(), [])
        response = _pb.MPSolutionResponse()
        self._solver.FillSolutionResponseProto(response)
        return _copy(response)

    def _export(self) -> Any:
        model = _pb.MPModelProto()
        self._solver.ExportModelToProto(model)
        return model


def solve_together(programs: Sequence[Program]) -> list[Solution | None]:
    """Programs in the order of time. Those that share a running total are solved as one."""
    groups: list[list[Program]] = []
    for program in programs:
        if not (groups and groups[-1][-1]._totals.keys() & program._totals.keys()):
            groups.append([])
        groups[-1].append(program)
    return [solution for group in groups for solution in _solve_group(group)]


def _solve_group(programs: Sequence[Program]) -> Sequence[Solution | None]:
    if not programs[0]._totals:
        return [programs[0].solve()]
    whole, integers, parts = _pb.MPModelProto(), [], []
    totals: dict[Hashable, int] = {}
    for program in programs:
        model, offset, first_row = program._export(), len(whole.variable), len(whole.constraint)
        for row in model.constraint:
            row.var_index[:] = [index + offset for index in row.var_index]
        whole.variable.extend(model.variable)
        whole.constraint.extend(model.constraint)
        integers += [index + offset for index in program._integers]
        parts.append((model, offset, first_row))
        for name, (part, low, high) in program._totals.items():
            indices = [
                len(whole.variable),
                part + offset,
                *([totals[name]] if name in totals else []),
            ]
            whole.variable.add(lower_bound=low, upper_bound=high)
            coefficients = [-1.0, 1.0, 1.0][: len(indices)]
            whole.constraint.add(
                var_index=indices, coefficient=coefficients, lower_bound=0, upper_bound=0
            )
            totals[name] = indices[0]
    solution = _solve_cold(whole, integers)
    if solution and integers:
        for index in integers:
            whole.variable[index].lower_bound = round(solution.values[index])
            whole.variable[index].upper_bound = round(solution.values[index])
        solution = _agreed(_solve_cold(whole, ()))
    if solution is None:
        return [None] * len(programs)
    solutions = []
    for model, offset, first_row in parts:
        values = solution.values[offset : offset + len(model.variable)]
        cost = math.fsum(
            v.objective_coefficient * x for v, x in zip(model.variable, values, strict=True)
        )
        solutions.append(
            Solution(cost, values, solution.duals[first_row:][: len(model.constraint)])
        )
    return solutions


def _agreed(solution: Solution | None) -> Solution:
    if solution is None:
        raise RunError("SCIP and GLOP disagree on whether the market can clear")
    return solution


def _solve_cold(model: Any, integers: Collection[int]) -> Solution | None:
    request = _pb.MPModelRequest(model=model, solver_type="GLOP_LINEAR_PROGRAMMING")
    limits = MILP_LIMITS.get(MilpLimits())
    if integers:
        request.solver_type = _pb.MPModelRequest.SCIP_MIXED_INTEGER_PROGRAMMING
        request.solver_specific_parameters = f"limits/gap = {limits.gap}\nnumerics/feastol = 1e-9"
        request.solver_time_limit_seconds = limits.seconds
        for integer in integers:
            request.model.variable[integer].is_integer = True
    response = _pb.MPSolutionResponse()
    pywraplp.Solver.SolveWithProto(request, response)
    # Presolve calls an unbounded program infeasible, but every market here has bounded volumes.
    if response.status == _pb.MPSOLVER_INFEASIBLE:
        return None
    if integers and response.status == _pb.MPSOLVER_NOT_SOLVED:
        raise RunError(f"a MILP had no solution yet at --time-limit {limits.seconds:g}; raise it")
    timed_out = bool(integers) and response.status == _pb.MPSOLVER_FEASIBLE
    if response.status != _pb.MPSOLVER_OPTIMAL and not timed_out:
        status = _pb.MPSolverResponseStatus.Name(response.status)
        raise RunError(f"the solver stopped with {status}; look for extreme values in the data")
    if integers and (timed_out or limits.gap):
        open_cost = response.objective_value - response.best_objective_bound
        if (gap := min(open_cost / max(abs(response.objective_value), 1e-9), 1e9)) > 1e-9:
            limits.stops.append(("time limit" if timed_out else "gap", gap))
    return _copy(response)


def _copy(response: Any) -> Solution:
    return Solution(response.objective_value, response.variable_value[:], response.dual_value[:])
