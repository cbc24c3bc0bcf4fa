"""The best positions of a few stepped taps in a linear program, by a MILP.

The local search moves one at a time, and so misses what several, or a whole choice, gain together.
"""

from bisect import bisect_left
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from .backends import MILP_LIMITS, Effort, MilpLimits, Solution, UndecidedError, solve_mixed
from .stepping import Stepped

if TYPE_CHECKING:
    from .program import Program

# Counted once in each period. Each may take so many stops to either side of the one that it has.
_FEW_TAPS, _REACH = 50, 3
_EFFORT = Effort(1e-8, 500, may_fail=True)


def improved(program: "Program", found: Solution, how: dict[str, bool]) -> Solution:
    """`found` is on the stops that each is aimed at, as the result is."""
    taps, is_linear = program.stepped, not (program.linearisations or program.joint)
    has_choices = program.integers or program.both_ways(found) or taps[1:]
    if not (is_linear and has_choices and len(taps) <= _FEW_TAPS) or program.avoided:
        return found
    before, best = [own.target or 0.0 for own in taps], None
    program.free_stops()
    token = MILP_LIMITS.set(replace(MILP_LIMITS.get(MilpLimits()), effort=_EFFORT))
    try:
        with suppress(UndecidedError):
            best = _best(program, before, found.objective)
    finally:
        MILP_LIMITS.reset(token)
    after = [own.sides(own.value(best))[0] for own in taps] if best else before
    for own, stop in zip(taps, after, strict=True):
        own.aim(stop)
    if after != before and (better := program.solve_as_aimed(**how)):
        # Without the whole choices of the bids, the two cannot be compared.
        gains = how.get("relaxed") and program.both_ways(found)
        if (gains or better.objective < found.objective - 1e-7) and not any(
            own.misses(better) for own in taps
        ):
            return better
    for own, stop in zip(taps, before, strict=True):
        own.aim(stop)
    return found


def _best(program: "Program", near: list[float], cost: float) -> Solution | None:
    """None also if the stops cost nothing."""
    if not (free := program.solve_as_aimed(relaxed=True)) or (
        cost - free.objective <= 1e-7 * (1 + abs(cost)) and not program.both_ways(free)
    ):
        return None
    while True:
        model, pairs = program.export(), zip(program.stepped, near, strict=True)
        binaries = [binary for own, stop in pairs for binary in _add_choice(model, own, stop)]
        best = solve_mixed(model, [*program.integers, *binaries])
        if not (best and program.grows(best, relaxed=False)):
            return best


def _add_choice(model: Any, tap: Stepped, near: float) -> range:
    """A binary for each step that it passes."""
    place = bisect_left(tap.stops, near)
    stops, first = tap.stops[max(place - _REACH, 0) : place + _REACH + 1], len(model.variable)
    for _ in stops[1:]:
        model.variable.add(lower_bound=0.0, upper_bound=1.0)
    for pair in pairwise(passed := range(first, len(model.variable))):
        model.constraint.add(var_index=pair, coefficient=[1.0, -1.0], lower_bound=0.0)
    size = stops[1] - stops[0]
    terms = {**tap.terms, **dict(zip(passed, (a - b for a, b in pairwise(stops)), strict=True))}
    model.constraint.add(
        var_index=terms,
        coefficient=[weight / size for weight in terms.values()],
        lower_bound=stops[0] / size,
        upper_bound=stops[0] / size,
    )
    return passed
