"""Solving a finished model with OR-Tools: GLOP, SCIP where there are integers, and retries."""

import math
import signal
import time
from collections.abc import Collection, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from ortools.linear_solver import linear_solver_pb2, pywraplp

from ..errors import RunError
from .highs import solve_with_highs

# OR-Tools builds these classes at import time, out of a type checker's sight.
pb: Any = linear_solver_pb2

_GLOP, _SCIP, _HIGHS = "GLOP_LINEAR_PROGRAMMING", "SCIP_MIXED_INTEGER_PROGRAMMING", "HiGHS"
# Each is tried if those before it gave up.
_ATTEMPTS = (
    (_GLOP, ""),
    (_GLOP, "use_preprocessing:false"),
    (_GLOP, "use_preprocessing:false use_scaling:false"),
    (_HIGHS, ""),
)
# On a large day with batteries, the dual simplex is ten times as fast as the primal.
_MANY_ROWS, _LARGE = 5000, (_GLOP, "use_dual_simplex:true")
# How long Ctrl-C may have to wait for a MILP.
_PATIENCE_S = 1.0
# A MILP of so few rows that has no solution at all after so long is stuck in its presolved LP.
_FEW_ROWS, _STALL_S, _AS_IT_IS = 500, 3.0, "presolving/maxrounds = 0"
_DEAF, _STOPPED = "misc/catchctrlc = FALSE", (pb.MPSOLVER_FEASIBLE, pb.MPSOLVER_NOT_SOLVED)


class DisagreementError(RunError):
    """SCIP has kept a row only within its tolerance."""


class UndecidedError(RunError):
    """A search has used up its nodes."""


@dataclass(frozen=True)
class Effort:
    """Limits that the caller answers for, so they count as no early stop."""

    gap: float = 0.0
    """In the objective's unit."""
    nodes: int = -1
    may_fail: bool = False
    """Whether no solution is a usual answer, which needs no second look."""
    tolerance: float = 1e-9
    """On each row."""

    @property
    def parameters(self) -> str:
        """With a gap to spare, branching is sooner than cuts and restarts."""
        quick = (
            "\nseparating/maxroundsroot = 2\nseparating/maxrounds = 0\npresolving/maxrestarts = 0"
        )
        return f"\nlimits/absgap = {self.gap}\nlimits/totalnodes = {self.nodes}{quick}" * bool(
            self.gap
        )


@dataclass
class MilpLimits:
    """When SCIP may stop short of the optimum, and each time that it did."""

    gap: float = 0.0
    seconds: float = 600.0
    stops: list[tuple[str, float]] = field(default_factory=list)
    """The limit that was reached, and the relative gap that was left."""
    effort: Effort = field(default_factory=Effort)


MILP_LIMITS: ContextVar[MilpLimits] = ContextVar("MILP_LIMITS")


@dataclass(frozen=True)
class Solution:
    """A copy: the solver's own values read 0.0 after any edit of the program."""

    objective: float
    values: list[float]
    duals: list[float]
    reduced_costs: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, response: Any) -> "Solution":
        lists = (response.variable_value, response.dual_value, response.reduced_cost)
        return cls(response.objective_value, *(each[:] for each in lists))


def solve_linear(model: Any) -> Solution | None:
    """The optimum, or None if there is no feasible point."""
    statuses, large = [], len(model.constraint) > _MANY_ROWS
    # On a degenerate program GLOP can go round in circles for ever.
    most_steps = 1000 + 10 * (len(model.variable) + len(model.constraint))
    for solver, parameters in (_LARGE, *_ATTEMPTS[::-1]) if large else _ATTEMPTS:
        response = _ask(model, solver, f"{parameters} max_number_of_iterations:{most_steps}")
        # Presolve calls an unbounded program infeasible, but every market has bounded volumes.
        if response.status == pb.MPSOLVER_INFEASIBLE:
            return None
        if response.status == pb.MPSOLVER_OPTIMAL:
            return Solution.of(response)
        statuses.append(response.status)
    raise _gave_up(statuses[0])


def solve_mixed(model: Any, integers: Collection[int]) -> Solution | None:
    """With no duals, and with SCIP's slack in the integers."""
    limits, statuses = MILP_LIMITS.get(MilpLimits()), []
    effort = limits.effort
    gap = f"limits/gap = {limits.gap}" + effort.parameters

    def ask(parameters: str) -> Any:
        if effort.nodes <= 0:
            if effort.gap and len(model.constraint) <= _FEW_ROWS and limits.seconds > _STALL_S:
                response = _ask(model, _SCIP, f"{parameters}\n{_DEAF}", integers, _STALL_S)
                if response.status not in _STOPPED:
                    return response
                parameters += f"\n{_AS_IT_IS}" * (response.status == pb.MPSOLVER_NOT_SOLVED)
            return _ask_scip(model, parameters, integers, limits.seconds)
        response = _ask(model, _SCIP, f"{parameters}\n{_DEAF}", integers, limits.seconds)
        if response.status in _STOPPED:
            raise UndecidedError
        return response

    for parameters in (f"{gap}\nnumerics/feastol = {effort.tolerance}", f"{gap}\nlp/scaling = 2"):
        response = ask(parameters)
        if response.status == pb.MPSOLVER_INFEASIBLE and not effort.may_fail:
            # At so fine a tolerance, presolve can rule out every solution that there is.
            response = ask(f"{parameters}\n{_AS_IT_IS}")
        if response.status == pb.MPSOLVER_INFEASIBLE:
            return None
        if response.status == pb.MPSOLVER_NOT_SOLVED:
            cause = f"a MILP had no solution yet at --time-limit {limits.seconds:g}"
            raise RunError(f"{cause}; raise it")
        if response.status in (pb.MPSOLVER_OPTIMAL, pb.MPSOLVER_FEASIBLE):
            _note_stop(response, limits)
            return Solution.of(response)
        statuses.append(response.status)
    raise _gave_up(statuses[0])


def copied(model: Any) -> Any:
    copy = pb.MPModelProto()
    copy.CopyFrom(model)
    return copy


def replace_costs(model: Any, costs: Mapping[int, float]) -> None:
    """Every other variable then costs nothing."""
    for index, variable in enumerate(model.variable):
        variable.objective_coefficient = costs.get(index, 0.0)


def cap_cost(model: Any, most: float) -> None:
    """Add a row that keeps the objective, as it stands, at most so high."""
    costs = {i: c for i, v in enumerate(model.variable) if (c := v.objective_coefficient)}
    model.constraint.add(var_index=costs, coefficient=costs.values(), upper_bound=most)


def soften(model: Any, weights: Mapping[int, float]) -> None:
    """Make the model's only aim to overstep the bounds of the weighted variables least."""
    replace_costs(model, {})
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


def _ask(
    model: Any, solver: str, parameters: str, integers: Collection[int] = (), seconds: float = 0.0
) -> Any:
    response = pb.MPSolutionResponse()
    if solver == _HIGHS:
        solve_with_highs(model, response)
        return response
    request = pb.MPModelRequest(
        model=model, solver_type=solver, solver_specific_parameters=parameters
    )
    if integers:
        request.solver_time_limit_seconds = seconds
    for integer in integers:
        request.model.variable[integer].is_integer = True
    pywraplp.Solver.SolveWithProto(request, response)
    return response


def _ask_scip(model: Any, parameters: str, integers: Collection[int], seconds: float) -> Any:
    """So that Ctrl-C ends the process soon, and never passes for a time limit.

    Python's handler cannot run during a solve. SCIP's own stops one, but leaves no sign of why,
    and none at all if the solve ends anyway. So SCIP gets the signal only in a long solve.
    """
    patient = _PATIENCE_S if callable(signal.getsignal(signal.SIGINT)) else math.inf
    response = _ask(model, _SCIP, f"{parameters}\n{_DEAF}", integers, min(seconds, patient))
    if response.status not in _STOPPED or seconds <= patient:
        return response
    deadline = time.monotonic() + seconds
    response = _ask(model, _SCIP, parameters, integers, seconds)
    if response.status in _STOPPED and time.monotonic() < deadline:
        raise KeyboardInterrupt
    return response


def _note_stop(response: Any, limits: MilpLimits) -> None:
    timed_out = response.status == pb.MPSOLVER_FEASIBLE
    open_cost = response.objective_value - response.best_objective_bound
    gap = min(open_cost / max(abs(response.objective_value), 1e-9), 1e9)
    if (timed_out or limits.gap) and gap > 1e-9:
        limits.stops.append(("time limit" if timed_out else "gap", gap))


def _gave_up(status: int) -> RunError:
    name = pb.MPSolverResponseStatus.Name(status)
    return RunError(f"the solver stopped with {name}, also on retries; look for extreme values")
