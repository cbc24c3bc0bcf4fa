"""Solving a program that holds several grids, or a TSO's, by steps within `Strides`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

from ..errors import RunError
from .backends import Solution
from .strides import Progress
from .successive import Attempt, Fit, Pace

# A negligible share of the cost, and the radius of a start that needs no search.
_GAP, _FINISHING = 3e-5, 0.1
_MOST_STEPS, _PATIENCE = 200, 40
Result = tuple[Solution | None, bool]
"""With whether it keeps the limits."""


class Strider(Protocol):
    """A linearisation whose variables have strides, and whose rows may be missed at a price."""

    def begin(self, share: float) -> None:
        """With at least this share of its first strides."""

    def confine(self, scale: float, miss_price: float) -> None: ...

    def follow(self, solution: Solution, adapts: bool) -> Fit: ...

    def misses(self, values: Sequence[float]) -> bool: ...


def stride(everyone: Sequence[Strider], solve: Attempt, dearest: float, pace: Pace) -> Result:
    """Until the cost has come to rest, and the power flows agree with the result."""
    led = pace.progress
    progress, priced, solution = led or Progress(_GAP, _PATIENCE), None, None
    for each in everyone:
        each.begin(0.0 if led else min(pace.radius, 1.0))
    if pace.radius < _FINISHING and not led:
        progress.stage, progress.scale = "finish", pace.radius
    for step in range(1, _MOST_STEPS + 1):
        # An integer may have to jump beyond a stride.
        for widening in (1.0, 30.0, math.inf):
            for each in everyone:
                each.confine(widening * progress.scale, progress.miss_price * dearest)
            if solution := solve():
                break
        if not solution:
            return None, False
        if not pace.enough:
            return solution, True
        fits = [each.follow(solution, progress.stage == "search") for each in everyone]
        agrees, grew = all(fit.agrees for fit in fits), any(fit.grew for fit in fits)
        misses = any(each.misses(solution.values) for each in everyone)
        if led:
            if agrees or step >= pace.enough:
                return solution, agrees and not misses
            continue
        # Within the last short strides, a price may be that of a bid which is not at the margin.
        priced = solution if progress.stage == "search" or not priced else priced
        if (agrees and progress.stage == "finish" and not misses) or step >= pace.enough:
            duals = priced.duals + [0.0] * (len(solution.duals) - len(priced.duals))
            return replace(solution, duals=duals, reduced_costs=priced.reduced_costs), True
        progress.note(solution.objective, misses, grew)
        if progress.stage == "fail" or (misses and pace.is_lenient and progress.is_within(1.0, 2)):
            return solution, False
    if pace.is_lenient:
        return solution, False
    raise RunError("the market and the AC power flows do not come to agree")
