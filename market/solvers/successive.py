"""Successive linear programming: solve, linearise again at the result, and repeat until both agree.

A tangent can promise too much on either side of an optimum that is no corner, and then the results
would swing for ever. So after a few free steps, each is confined to half the length of the last.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

from ..errors import RunError
from .backends import Solution
from .strides import Progress

_FREE_STEPS = 2
_MOST_STEPS = 200
_MOST_WIDENINGS = 12
# While a step gains this share of the cost, the next may be as long.
_GAIN = 2e-4
# The least violation is taken as real if it is so many times what the tangents' errors explain.
_HOPELESS, _PLAIN = 10.0, 1e-3


@dataclass(frozen=True)
class Fit:
    """How well a linearisation foresaw the grid at a result."""

    agrees: bool
    close: bool
    """Whether the error is too small to matter to the cost, though perhaps not to the balance."""
    step: float
    """The length of the way from the result before, in the unit of `confine`."""
    grew: bool
    """Whether a limit was found that the program did not have."""
    roams: bool = False
    """Whether it has controls, whose optimum may lie far along a bent limit."""
    errors: Mapping[int, float] = field(default_factory=dict[int, float])
    """While restoring: by how much the truth lies above each row's left side."""


class Linearisation(Protocol):
    def begin(self) -> None:
        """Before a solve."""

    def confine(self, radius: float) -> None:
        """Keep the next result this near to the last."""

    def follow(self, values: Sequence[float], restoring: bool) -> Fit:
        """Judge a result, and linearise there unless it agrees."""
        ...

    def slacks(self) -> dict[int, float]:
        """The variables, fixed at zero, that stand for its rows' errors, with their weights."""
        ...


class Pace(NamedTuple):
    radius: float = math.inf
    """Of the first step, for a start that is known to be near."""
    enough: float = math.inf
    """So many steps do for a result that is only a guide."""
    restores: bool = True
    """Whether to look for better tangents if the first have no solution."""
    # The rest are for grids that are solved together.
    is_lenient: bool = False
    """Whether to give the result that misses the limits least, if none keeps them."""
    progress: Progress | None = None
    """That of a search among several operators, of which this is one step."""


FULL = Pace()
Attempt = Callable[[], Solution | None]


def settle(
    everyone: Sequence[Linearisation],
    solve: Attempt,
    restore: Attempt,
    untie: Attempt | None = None,
    pace: Pace = FULL,
) -> Solution | None:
    """Where `solve` finds no solution, a poor tangent may be to blame.

    `restore` then lets the slacks give, to find a better place for one. `untie` is a `solve` that
    picks among equal costs; it may not move what the power flows have confirmed.
    """
    if not everyone:
        return (untie or solve)()
    for each in everyone:
        each.begin()
    radius, free_steps, widenings, restoring, doubted = pace.radius, _FREE_STEPS, 0, False, False
    free_steps, before, hopeless = free_steps * (radius == math.inf), -math.inf, 0
    for step in range(1, _MOST_STEPS + 1):
        for each in everyone:
            each.confine(radius)
        solution = solve()
        if not solution and not restoring and radius < math.inf and widenings < _MOST_WIDENINGS:
            radius, widenings = 4 * radius if radius < 0.25 else math.inf, widenings + 1
            continue
        if (restoring := not solution) and not pace.restores:
            return None
        if not (solution := solution or restore()):
            if radius == math.inf:
                return None
            radius = math.inf
            continue
        fits = [each.follow(solution.values, restoring) for each in everyone]
        is_hopeless = restoring and radius == math.inf and _is_hopeless(solution, fits)
        if (hopeless := (hopeless + 1) * is_hopeless) == _FREE_STEPS:
            return None
        is_enough = step >= pace.enough and not any(fit.grew for fit in fits)
        if not restoring and (is_enough or pace.enough == 1):
            return solution
        if all(fit.agrees for fit in fits):
            if not restoring:
                return _untied(everyone, solution, untie) if untie else solution
            if doubted:
                return None
            radius, free_steps, doubted = math.inf, _FREE_STEPS, True
        elif not any(fit.grew for fit in fits) and (free_steps := free_steps - 1) < 0:
            shrink = 0.1 if all(fit.close for fit in fits) else 0.5
            gains = solution.objective < before - _GAIN * (1 + abs(before)) and not restoring
            if (
                gains
                and step < _MOST_STEPS // 4
                and radius < math.inf
                and any(f.roams for f in fits)
            ):
                shrink = 1.0
            radius = max(shrink * min(radius, max(fit.step for fit in fits)), 1e-7)
        before = solution.objective
    raise RunError("the market and the AC power flow do not come to agree")


def _is_hopeless(restored: Solution, fits: Sequence[Fit]) -> bool:
    """Only those errors count that make the violation seem greater than it is."""
    if not restored.duals:
        return False
    errors = [(restored.duals[row], x) for fit in fits for row, x in fit.errors.items()]
    explained = math.fsum(max(price * x, 0.0) for price, x in errors)
    return all(fit.errors for fit in fits) and restored.objective > _HOPELESS * explained + _PLAIN


def _untied(everyone: Sequence[Linearisation], solution: Solution, untie: Attempt) -> Solution:
    for each in everyone:
        each.confine(0.0)
    return replace(solution, values=(untie() or solution).values)
