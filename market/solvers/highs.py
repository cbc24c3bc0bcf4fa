"""OR-Tools' HiGHS, through MathOpt: `pywraplp` returns the rows' values in place of its duals."""

from itertools import chain
from typing import Any, cast

import numpy as np
from ortools.linear_solver import linear_solver_pb2

_TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-8}


def solve_with_highs(model: Any, response: Any) -> None:
    """Solve `pywraplp`'s linear model, and fill its kind of response."""
    # Imported here, as few runs need it.
    from ortools.math_opt.python import mathopt
    from ortools.math_opt.solvers import highs_pb2

    posed = mathopt.Model.from_model_proto(_translated(model))
    options: Any = highs_pb2
    parameters = mathopt.SolveParameters(
        highs=options.HighsOptionsProto(double_options=_TOLERANCES)
    )
    reasons, statuses = mathopt.TerminationReason, cast(Any, linear_solver_pb2)
    try:
        result = mathopt.solve(posed, mathopt.SolverType.HIGHS, params=parameters)
    except (AttributeError, RuntimeError, ValueError):
        # MathOpt raises where HiGHS gives up, and in 9.15 stumbles over its own status in that.
        response.status = statuses.MPSOLVER_ABNORMAL
        return
    response.status = {
        reasons.OPTIMAL: statuses.MPSOLVER_OPTIMAL,
        reasons.INFEASIBLE: statuses.MPSOLVER_INFEASIBLE,
        reasons.INFEASIBLE_OR_UNBOUNDED: statuses.MPSOLVER_INFEASIBLE,
    }.get(result.termination.reason, statuses.MPSOLVER_ABNORMAL)
    if result.termination.reason == reasons.OPTIMAL:
        response.objective_value = result.objective_value()
        variables = list(posed.variables())
        response.variable_value[:] = result.variable_values(variables)
        response.reduced_cost[:] = result.reduced_costs(variables)
        response.dual_value[:] = result.dual_values(list(posed.linear_constraints()))


def _translated(model: Any) -> Any:
    from ortools.math_opt import model_pb2

    protos: Any = model_pb2
    posed = protos.ModelProto()
    for ours, theirs in (
        (model.variable, posed.variables),
        (model.constraint, posed.linear_constraints),
    ):
        theirs.ids[:] = range(len(ours))
        theirs.lower_bounds[:] = [each.lower_bound for each in ours]
        theirs.upper_bounds[:] = [each.upper_bound for each in ours]
    posed.variables.integers[:] = [False] * len(model.variable)
    costs = posed.objective.linear_coefficients
    costs.ids[:] = posed.variables.ids
    costs.values[:] = [variable.objective_coefficient for variable in model.variable]

    rows = model.constraint
    row_ids = np.repeat(np.arange(len(rows)), [len(row.var_index) for row in rows])
    column_ids = np.fromiter(chain.from_iterable(row.var_index for row in rows), int)
    values = np.fromiter(chain.from_iterable(row.coefficient for row in rows), float)
    order, matrix = np.lexsort((column_ids, row_ids)), posed.linear_constraint_matrix
    matrix.row_ids[:] = row_ids[order].tolist()
    matrix.column_ids[:] = column_ids[order].tolist()
    matrix.coefficients[:] = values[order].tolist()
    return posed
