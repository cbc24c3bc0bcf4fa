"""A small program that is given as arrays and solved once."""

import numpy as np
from ortools.linear_solver import pywraplp

from ..arrays import Vector
from .backends import Solution, pb, solve_linear

_PLAIN = (
    "use_preprocessing:false use_scaling:false use_dual_simplex:true max_number_of_iterations:10000"
)


def solve_dense(
    costs: Vector, low: Vector, high: Vector, rows: Vector, most: Vector
) -> tuple[Vector, Vector] | None:
    """The least costs × x with low ≤ x ≤ high and rows × x ≤ most, and each row's price, which is
    not negative. None if there is no such x. The caller scales the numbers to be near 1."""
    request = pb.MPModelRequest(
        solver_type="GLOP_LINEAR_PROGRAMMING", solver_specific_parameters=_PLAIN
    )
    add, response = request.model.variable.add, pb.MPSolutionResponse()
    for cost, least, greatest in zip(costs.tolist(), low.tolist(), high.tolist(), strict=True):
        add(lower_bound=least, upper_bound=greatest, objective_coefficient=cost)
    for row, bound in zip(rows.tolist(), most.tolist(), strict=True):
        request.model.constraint.add(var_index=range(len(row)), coefficient=row, upper_bound=bound)
    pywraplp.Solver.SolveWithProto(request, response)
    if response.status == pb.MPSOLVER_INFEASIBLE:
        return None
    optimal = response.status == pb.MPSOLVER_OPTIMAL
    solution = Solution.of(response) if optimal else solve_linear(request.model)
    return solution and (np.array(solution.values), -np.array(solution.duals))
