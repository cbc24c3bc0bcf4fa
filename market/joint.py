"""Solving the programs of several periods as one, where running totals tie them together."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

from .program import Program
from .solvers import Solution, agreed, pb, soften, solve_linear, solve_mixed
from .successive import settle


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
        return [programs[0].solve()]

    def attempt(softly: bool) -> list[Solution] | None:
        while solutions := _solve_once(programs, softly):
            added = [p.exclude(solution) for p, solution in zip(programs, solutions, strict=True)]
            if not any(added):
                return solutions
        return None

    parts = [program.linearisations for program in programs]
    return settle(parts, lambda: attempt(False), lambda: attempt(True)) or [None] * len(programs)


def _solve_once(programs: Sequence[Program], softly: bool) -> list[Solution] | None:
    whole, integers, parts = pb.MPModelProto(), [], []
    totals: dict[Hashable, int] = {}
    for program in programs:
        model, offset, first_row = program.export(), len(whole.variable), len(whole.constraint)
        if softly:
            soften(model, program.slacks())
        for row in model.constraint:
            row.var_index[:] = [index + offset for index in row.var_index]
        whole.variable.extend(model.variable)
        whole.constraint.extend(model.constraint)
        integers += [index + offset for index in program.integers]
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
    solution = _solve_whole(whole, integers)
    return solution and [_part(solution, *part) for part in parts]


def _solve_whole(whole: Any, integers: Sequence[int]) -> Solution | None:
    if not integers:
        return solve_linear(whole)
    if (mixed := solve_mixed(whole, integers)) is None:
        return None
    for index in integers:
        variable = whole.variable[index]
        variable.lower_bound = variable.upper_bound = round(mixed.values[index])
    return agreed(solve_linear(whole))


def _part(solution: Solution, model: Any, offset: int, first_row: int) -> Solution:
    values = solution.values[offset : offset + len(model.variable)]
    pairs = zip(model.variable, values, strict=True)
    cost = math.fsum(variable.objective_coefficient * value for variable, value in pairs)
    return Solution(cost, values, solution.duals[first_row : first_row + len(model.constraint)])
