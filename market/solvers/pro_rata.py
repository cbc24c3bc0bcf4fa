"""Sharing a tie pro rata."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from .backends import Solution, solve_linear
from .ties import SAME_PRICE, optimal_face


def shared_pro_rata(
    model: Any, optimum: Solution, groups: Iterable[Mapping[int, float]]
) -> Solution:
    """The optimum of a linear model in which each variable is the same share of its size, as far
    as the rows allow: the highest share is as low as it can be, then the next, and so on.

    Each group gives variables with their sizes, and must not depend on the others.
    """
    if (face := optimal_face(model, optimum)) is None:
        return optimum
    rows: dict[int, tuple[int, int]] = {}
    for sizes in groups:
        level = len(face.variable)
        face.variable.add(lower_bound=0.0, objective_coefficient=1.0)
        for index, size in sizes.items():
            if face.variable[index].lower_bound < face.variable[index].upper_bound:
                rows[index] = len(face.constraint), level
                terms = {"var_index": [index, level], "coefficient": [1 / size, -1.0]}
                face.constraint.add(**terms, upper_bound=0.0)
    values = optimum.values
    while rows and (solution := solve_linear(face)):
        values = solution.values[: len(optimum.values)]
        # A variable whose row has a price can be no lower, and so has its share.
        for index, (row, level) in list(rows.items()):
            if abs(solution.duals[row]) > SAME_PRICE or solution.values[level] < SAME_PRICE:
                face.variable[index].upper_bound = values[index]
                face.constraint[row].upper_bound = math.inf
                del rows[index]
    return replace(optimum, values=values)
