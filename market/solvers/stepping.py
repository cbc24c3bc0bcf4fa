"""Quantities that must end on one of a few values, as a tap does, with no integer variable.

The cost is convex in each, so its best value is next to the relaxed one. Both sides are tried.
That is exact for one quantity, and a local search for several.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise

from .backends import Solution
from .model import Model
from .parts import Places
from .successive import FULL, Pace

# In steps.
_NEAR = 1e-6
_MOST_RETREATS = 4
_QUICK_SLACK = 3e-4
# Up to here each is tried alone. More are tried all at once, in a few short steps.
_FEW = 8
_GUIDE, _PROBE, _FINISH = Pace(0.6, enough=5), Pace(0.12, enough=2), Pace(0.15)

Solve = Callable[[Pace], Solution | None]


class Stepped:
    def __init__(
        self, model: Model, terms: Mapping[int, float], stops: Iterable[float], miss_price: float
    ) -> None:
        """To miss a target by a step should cost more than any step can."""
        self._miss_price = miss_price
        self._model, self.stops = model, sorted({0.0, *stops})
        self._step = min(b - a for a, b in pairwise(self.stops))
        self.terms, self._misses = terms, [model.variable(0.0, math.inf, 0.0) for _ in range(2)]
        scaled = [(variable, weight / self._step) for variable, weight in terms.items()]
        self._row = model.row([*scaled, *zip(self._misses, (-1.0, 1.0), strict=True)], 0.0, 0.0)
        self.target: float | None = None

    def places(self) -> Places:
        return list(self.terms), [self._row]

    def aim(self, target: float | None) -> None:
        self.target, at = target, (target or 0.0) / self._step
        self._model.set_row_bounds(self._row, at, at)
        for miss in self._misses:
            self._model.set_cost(miss, 0.0 if target is None else self._miss_price)

    def insist(self, most_miss: float) -> None:
        for miss in self._misses:
            self._model.set_bounds(miss, 0.0, most_miss)

    def value(self, solution: Solution) -> float:
        return math.fsum(weight * solution.values[v] for v, weight in self.terms.items())

    def sides(self, value: float) -> list[float]:
        """The stop that it is on, or the two around it, the one farther from 0 first."""
        after = bisect_left(self.stops, value)
        near = sorted(self.stops[max(after - 1, 0) : after + 1], key=abs, reverse=True)
        return [stop for stop in near if abs(stop - value) <= _NEAR * self._step] or near

    def misses(self, solution: Solution) -> bool:
        return any(solution.values[miss] > _NEAR for miss in self._misses)

    def loss(self, solution: Solution, relaxed: float) -> float:
        """At most so much is lost by its target, against its relaxed value."""
        steps = ((self.target or 0.0) - relaxed) / self._step
        missed = sum(solution.values[miss] for miss in self._misses) * self.misses(solution)
        return 1e6 * self._miss_price * missed or max(solution.duals[self._row] * steps, 0.0)


def on_stops(
    every: Sequence[Stepped], relaxed: Solution | None, solve: Solve, quick: bool = False
) -> Solution | None:
    """Aim each at a stop, where it stays. None if no stops that were tried are possible.

    If `quick`, the `relaxed` solution is only a guide, and the nearer stop is tried first.
    """
    many = quick or len(every) > _FEW
    is_guide = quick or (many and not relaxed)
    if not (relaxed := relaxed or solve(_GUIDE if many else FULL)):
        return None
    start = {own: own.value(relaxed) for own in every}
    sides = {own: own.sides(value) for own, value in start.items()}
    for own in every if quick else ():
        sides[own].sort(key=lambda stop, value=start[own]: abs(stop - value))
    chosen = {own: pair[0] for own, pair in sides.items()}

    def aim(targets: Mapping[Stepped, float]) -> None:
        for own, target in targets.items():
            own.aim(target)

    def attempt(targets: Mapping[Stepped, float], pace: Pace = FULL) -> Solution | None:
        aim(targets)
        return solve(pace)

    def fits(solution: Solution | None) -> bool:
        return bool(solution and not any(own.misses(solution) for own in every))

    aim(chosen)
    if not (is_guide or any(pair[1:] for pair in sides.values())):
        return relaxed
    if not (best := solve(_PROBE if many else FULL)):
        return None
    slack = 1e-4 + (_QUICK_SLACK if quick else 1e-6) * abs(relaxed.objective) / len(every)
    losses = {own: own.loss(best, start[own]) for own in every if sides[own][1:]}
    others = {own: sides[own][1] for own, loss in losses.items() if loss > slack}
    if many:
        if others and (found := attempt(chosen | others, _PROBE)):
            chosen |= {
                own: x for own, x in others.items() if own.loss(found, start[own]) < losses[own]
            }
        best = attempt(chosen, _FINISH)
        best = best if fits(best) else attempt(chosen)
    for own, other in () if many else others.items():
        if best and (found := attempt(chosen | {own: other})) and found.objective < best.objective:
            best, chosen[own] = found, other
    for _ in range(_MOST_RETREATS):
        if not best or fits(best):
            break
        # One at a time, as the others may then follow it.
        for own in [own for own in every if own.misses(best)][: None if many else 1]:
            beyond = own.sides(own.value(best))
            chosen[own] = max(beyond, key=lambda stop, was=chosen[own]: abs(stop - was))
        best = attempt(chosen)
    aim(chosen)
    if best and not fits(best):  # At a very high price of the flow, a miss may only have paid.
        for own in every:
            own.insist(0.0)
        best = solve(FULL)
        for own in every:
            own.insist(math.inf)
    return best
