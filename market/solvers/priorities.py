"""An aim that comes before the cost, and a choice among the prices that fit a result."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from .backends import Solution, copied, replace_costs, solve_linear
from .ties import solve_model

# Well above the solver's tolerance, and below any volume that matters.
_NUDGE = 1e-6


def solve_avoiding(
    model: Any, integers: Collection[int], weights: Mapping[int, float], avoided: Sequence[int]
) -> Solution | None:
    """As `solve_model`, among the points with the least sum of these. That adds a last row."""
    if avoided:
        replace_costs(first := copied(model), dict.fromkeys(avoided, 1.0))
        if not (least := solve_model(first, integers, {})):
            return None
        most = least.objective * (1 + 1e-12) + 1e-10 if least.objective > 1e-10 else 0.0
        model.constraint.add(var_index=avoided, coefficient=[1.0] * len(avoided), upper_bound=most)
    return solve_model(model, integers, weights)


def with_nearest_duals(model: Any, optimum: Solution, prices: Mapping[int, float]) -> Solution:
    """Each of these variables may move a little either way, at its price.

    It sets the dual of its rows if that price fits the optimum, and else the nearest one does.
    """
    for index, price in prices.items():
        variable = model.variable[index]
        variable.lower_bound, variable.upper_bound = -_NUDGE, _NUDGE
        variable.objective_coefficient = price
    return replace(optimum, duals=(solve_linear(model) or optimum).duals) if prices else optimum
