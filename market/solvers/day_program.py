"""Solving the programs of several periods as one, where running totals tie them together."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

from .backends import Solution, pb, soften
from .program import Program
from .successive import settle
from .ties import solve_model, weights_of


def solve_together(programs: Sequence[Program]) -> list[Solution | None]:
    """Programs in the order of time. Those that share a running total are solved as one."""
    groups: list[list[Program]] = []
    for program in programs:
        if not (groups and groups[-1][-1].totals.keys() & program.totals.keys()):
            groups.append([])
        groups[-1].append(program)
    return [solution for group in groups for solution in _solve_group(group)]


def _solve_group(programs: Sequence[Program]) -> Sequence[Solution | None]:
    if not programs[0].totals:
        return [programs[0].solve(untied=True)]

    def attempt(softly: bool = False, untied: bool = False) -> list[Solution] | None:
        while solutions := _solve_once(programs, softly, untied):
            added = [p.exclude(solution) for p, solution in zip(programs, solutions, strict=True)]
            if not any(added):
                return solutions
        return None

    parts = [program.linearisations for program in programs]
    found = settle(parts, attempt, lambda: attempt(softly=True), lambda: attempt(untied=True))
    return found or [None] * len(programs)


def _solve_once(programs: Sequence[Program], softly: bool, untied: bool) -> list[Solution] | None:
    whole, integers, parts, weights = pb.MPModelProto(), [], [], {}
    totals: dict[Hashable, int] = {}
    for period, program in enumerate(programs):
        model, offset, first_row = program.export(), len(whole.variable), len(whole.constraint)
        if softly:
            soften(model, program.slacks())
        for row in model.constraint:
            row.var_index[:] = [index + offset for index in row.var_index]
        whole.variable.extend(model.variable)
        whole.constraint.extend(model.constraint)
        integers += [index + offset for index in program.integers]
        for index, weight in weights_of(program.ranks, period).items() if untied else ():
            weights[index + offset] = weight
        parts.append((model, offset, first_row))
        for name, (part, low, high) in program.totals.items():
            earlier = [totals[name]] if name in totals else []
            totals[name] = len(whole.variable)
            whole.variable.add(lower_bound=low, upper_bound=high)
            whole.constraint.add(
                var_index=[totals[name], part + offset, *earlier],
                coefficient=[-1.0, 1.0, 1.0][: 2 + len(earlier)],
                lower_bound=0,
                upper_bound=0,
            )
    solution = solve_model(whole, integers, weights)
    return solution and [_part(solution, *part) for part in parts]


def _part(solution: Solution, model: Any, offset: int, first_row: int) -> Solution:
    values = solution.values[offset : offset + len(model.variable)]
    pairs = zip(model.variable, values, strict=True)
    cost = math.fsum(variable.objective_coefficient * value for variable, value in pairs)
    return Solution(cost, values, solution.duals[first_row : first_row + len(model.constraint)])
