"""Picking one of a program's equally cheap results, whatever the order of its rows.

It is the one with the least weighted volume. The weights rise along the merit order and along the
day, and are irrational so that no two different results weigh the same.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from ..errors import RunError
from .backends import (
    MILP_LIMITS,
    DisagreementError,
    MilpLimits,
    Solution,
    cap_cost,
    copied,
    replace_costs,
    solve_linear,
    solve_mixed,
)

Rank = tuple[bool, float, str, int]
"""A place in the merit order: whether it is downward, its cost, its owner, and its place there."""

# Prices closer than this, in €/MWh, are equal.
SAME_PRICE = 1e-7
# The pull, in €/MWh, that settles ties between flows: far below any price tick, and well above
# the solver's tolerance.
TIE_BREAK = 1e-5
# A result that costs no more than this above the best at a price, in € an hour, agrees with it.
NO_REGRET = 1e-3


def weights_of(ranks: Mapping[int, Rank], period: int = 0) -> dict[int, float]:
    later = math.log(period + math.pi)
    ordered = sorted(ranks, key=ranks.__getitem__)
    return {variable: later * math.sqrt(i + math.e) for i, variable in enumerate(ordered)}


def solve_model(
    model: Any, integers: Collection[int], weights: Mapping[int, float]
) -> Solution | None:
    """With no `weights`, any optimum. The integers end up fixed in the model."""
    if integers:
        stops = MILP_LIMITS.get(MilpLimits()).stops
        earlier, mixed = len(stops), solve_mixed(model, integers)
        if mixed is None:
            return None
        # A search that was stopped short has no optimum for others to tie with.
        if weights and len(stops) == earlier:
            mixed = _lightest_integers(model, integers, weights, mixed.objective) or mixed
            del stops[earlier:]
        # A linear solve with the integers fixed removes SCIP's slack in them, and gives duals.
        for index in integers:
            variable = model.variable[index]
            variable.lower_bound = variable.upper_bound = round(mixed.values[index])
    if not (solution := solve_linear(model)) and integers:
        raise DisagreementError("SCIP and GLOP disagree on whether the market can clear")
    return lightest(model, weights, solution) if solution and weights else solution


def lightest(model: Any, weights: Mapping[int, float], optimum: Solution) -> Solution:
    """Of a linear model's optima. It has the cost and the duals of the one given."""
    if (face := optimal_face(model, optimum)) is None:
        return optimum
    for index, weight in weights.items():
        face.variable[index].objective_coefficient = weight
    picked = solve_linear(face) or optimum
    return replace(optimum, values=picked.values)


def may_tie(optimum: Solution) -> bool:
    """Whether more is free of charge than a basis holds. If not, this is the only optimum."""
    prices = optimum.reduced_costs + optimum.duals
    free = [price for price in prices if -SAME_PRICE <= price <= SAME_PRICE]
    return len(free) > len(optimum.duals)


def optimal_face(model: Any, optimum: Solution) -> Any:
    """A copy with no costs, whose solutions are all the optima. None if there is only this one.

    Those are the points at which every variable and row that has a price stays at its bound.
    """
    face, loose = copied(model), 0
    for variable, value, price in zip(
        face.variable, optimum.values, optimum.reduced_costs, strict=True
    ):
        variable.objective_coefficient = 0.0
        if abs(price) > SAME_PRICE:
            variable.lower_bound = variable.upper_bound = value
        else:
            loose += 1
    for row, price in zip(face.constraint, optimum.duals, strict=True):
        bound = row.lower_bound if price > 0 else row.upper_bound
        if abs(price) > SAME_PRICE and math.isfinite(bound):
            row.lower_bound = row.upper_bound = bound
        else:
            loose += 1
    # A basis has one member for each row. If nothing else can move for free, nothing moves.
    return face if loose > len(face.constraint) else None


def _lightest_integers(
    model: Any, integers: Collection[int], weights: Mapping[int, float], cost: float
) -> Solution | None:
    cap_cost(tied := copied(model), cost + SAME_PRICE + 1e-10 * abs(cost))
    replace_costs(tied, weights)
    try:
        return solve_mixed(tied, integers)
    except RunError:
        return None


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
