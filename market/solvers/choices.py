"""Whole choices where grids are solved together, by outer approximation.

A MILP at one operating point picks the choices, and a search with those held finds their true cost.
Each such trial leaves a cut, after Geoffrion (1972), so that the next MILP picks others.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, pairwise, zip_longest
from typing import TYPE_CHECKING, cast

from .backends import MILP_LIMITS, Effort, MilpLimits, Solution
from .successive import Pace
from .together import Result

if TYPE_CHECKING:
    from .program import Program

Search = Callable[[Pace, bool], Result]
"""It is told whether to relax the integers."""

# Up to the first count, a tap may take two stops to either side, and up to the second one.
_VERY_FEW_TAPS, _FEW_TAPS = 12, 50
# More trials may be in vain where few bids are chosen, and their choice costs much.
_MOST_TRIALS, _IN_VAIN, _MORE_IN_VAIN, _FEW_BIDS = 14, 3, 7, 400
# Of the cost. A MILP's tangents may overrate another choice by so much.
_DOUBT = 5e-3
_GAP, _WIDE_GAP, _LEAST_COST = 1e-4, 3e-4, 1e-4
# At a finer one, SCIP can stall on the dense rows of a power flow's slopes.
_TOLERANCE = 1e-7


class Trials:
    """The choices that have been tried. None costs less than the `relaxed` program."""

    def __init__(self, relaxed: float, gap: float) -> None:
        self.relaxed, self.best = relaxed, math.inf
        self.kept = math.inf
        """The cost of the best, or while none is safe, the least with its misses."""
        self.slack = gap * abs(relaxed) + _LEAST_COST
        self._cuts: list[tuple[float, list[float]]] = []
        self._count = self._in_vain = 0

    @property
    def has_safe(self) -> bool:
        return self.best < math.inf

    @property
    def go_on(self) -> bool:
        is_dear = self.best > self.relaxed + _DOUBT * abs(self.relaxed)
        are_few = bool(self._cuts) and len(self._cuts[-1][1]) <= _FEW_BIDS
        most = _MORE_IN_VAIN if is_dear and are_few else _IN_VAIN
        is_tired = self._in_vain >= most and self.has_safe
        return self.best > self.relaxed + self.slack and not is_tired and self._count < _MOST_TRIALS

    def note(self, solution: Solution, cost: float, is_sound: bool, held: Sequence[int]) -> bool:
        """Whether this one is now `kept`. The `held` variables must keep their places."""
        if is_best := is_sound and cost < self.best:
            self._in_vain *= cost > self.best - self.slack
            self.best = cost
        self._count += 1
        self._in_vain += self.has_safe and not is_best
        if held and len(solution.reduced_costs) > max(held):
            slopes = [solution.reduced_costs[variable] for variable in held]
            at_zero = cost - sum(x * solution.values[v] for x, v in zip(slopes, held, strict=True))
            self._cuts.append((at_zero, slopes))
        if is_kept := is_best or (not self.has_safe and cost < self.kept):
            self.kept = cost
        return is_kept

    @contextmanager
    def choosing(self, program: "Program", held: Sequence[int]) -> Iterator[None]:
        """Meanwhile a MILP picks only what might beat the best, and need not be exact."""
        rows = []
        for at_zero, slopes in self._cuts if self.has_safe else ():
            size = max(1.0, *map(abs, slopes))
            terms = [
                (v, x / size) for v, x in zip(held, slopes, strict=False) if abs(x) > 1e-9 * size
            ]
            rows.append(program.row(terms, -math.inf, (self.best - self.slack - at_zero) / size))
        try:
            with roughly(self.slack / 2):
                yield
        finally:
            for row in rows:
                program.set_row_bounds(row, -math.inf, math.inf)

    def promises(self, foreseen: float) -> bool:
        """Whether a choice with this cost in a MILP is worth a trial."""
        if not self._cuts:
            return foreseen < self.best - self.slack
        return foreseen < self.best + _DOUBT * abs(self.relaxed)


def rule_out(program: "Program", choice: Iterable[tuple[int, int]]) -> int:
    """A row by which one of these binaries must take its other value."""
    terms = [(binary, 1.0 - 2.0 * value) for binary, value in choice]
    return program.row(terms, 1.0 - sum(way < 0 for _, way in terms), math.inf)


@contextmanager
def roughly(gap: float) -> Iterator[None]:
    """Meanwhile a MILP may stop so far above its optimum."""
    effort = Effort(gap, tolerance=_TOLERANCE)
    token = MILP_LIMITS.set(replace(MILP_LIMITS.get(MilpLimits()), effort=effort))
    try:
        yield
    finally:
        MILP_LIMITS.reset(token)


@contextmanager
def stops_as_binaries(program: "Program", near: Solution | None) -> Iterator[dict[int, list[int]]]:
    """Meanwhile, for the stops near a relaxed solution if there is one. Gives each tap's binaries,
    by one of its variables."""
    found, rows, taps = dict[int, list[int]](), [], program.stepped[:] if near else []
    reach = 2 if len(taps) <= _VERY_FEW_TAPS else 1
    for own in taps:
        after = bisect_left(own.stops, own.value(cast(Solution, near)))
        stops = own.stops[max(after - reach, 0) : after + reach]
        found[min(own.terms)] = passed = [program.integer(1) for _ in stops[1:]]
        for first, second in pairwise(passed):
            program.row([(first, 1.0), (second, -1.0)], 0.0, math.inf)
        steps = zip(passed, (a - b for a, b in pairwise(stops)), strict=True)
        rows.append(program.equation([*own.terms.items(), *steps], stops[0]))
    del program.stepped[: len(taps)]
    try:
        yield found
    finally:
        program.stepped += taps
        for row in rows:
            program.set_row_bounds(row, -math.inf, math.inf)
        for binary in chain(*found.values()):
            del program.integers[binary]


def has_few_taps(program: "Program") -> bool:
    """Whether they can get binaries. More are left to a local search."""
    taps = program.stepped if is_small(program) else []
    return 0 < len(taps) <= _FEW_TAPS and all(own.target is None for own in taps)


def is_small(program: "Program") -> bool:
    """Whether SCIP takes no more than a second or so for its dense rows."""
    return program.bid_count <= _FEW_BIDS


def with_choices(program: "Program", search: Search, pace: Pace, with_taps: bool) -> Result:
    """The relaxed result, and from there the best whole one."""
    relaxed, is_safe = result = search(pace, True)
    if not (relaxed and (is_safe or pace.is_lenient)):
        return result
    with stops_as_binaries(program, relaxed if with_taps else None):
        if program.integers or program.both_ways(relaxed):
            result = _best_trial(program, search, pace, relaxed, is_safe)
    for own in program.stepped if with_taps and result[0] else ():
        own.aim(own.sides(own.value(cast(Solution, result[0])))[0])
    return result


def _best_trial(
    program: "Program", search: Search, pace: Pace, relaxed: Solution, has_hope: bool
) -> Result:
    def hold(values: Sequence[int] = ()) -> None:
        for (variable, high), value in zip_longest(program.integers.items(), values):
            program.set_bounds(variable, *((0, high) if value is None else (value, value)))

    trials, seen = (
        Trials(relaxed.objective, _GAP if is_small(program) else _WIDE_GAP),
        set[tuple[int, ...]](),
    )
    best, last, bans = None, None, dict[tuple[int, ...], int]()
    while trials.go_on:
        hold()
        with trials.choosing(program, list(program.integers)):
            mixed = search(Pace(1.0, enough=0), False)[0]
        choice = tuple(round(mixed.values[v]) for v in program.integers) if mixed else ()
        if choice in seen and choice not in bans and has_hope and not trials.has_safe:
            # From an unsafe point, the tangents may make every safe choice look worse.
            pairs = zip(program.integers, choice, strict=True)
            bans[choice] = rule_out(program, ((v, x) for v, x in pairs if program.integers[v] == 1))
            continue
        if not mixed or choice in seen or not trials.promises(mixed.objective):
            break
        seen.add(choice)
        hold(choice)
        last, is_safe = search(pace._replace(radius=0.3), True)
        is_sound = bool(last and is_safe and not program.both_ways(last))
        if last and trials.note(last, last.objective, is_sound, list(program.integers)):
            best = last
        if trials.has_safe and (pace.is_lenient or pace.enough < math.inf):
            break
    # Prices and the causes of an error are read from the last power flows.
    for own in program.joint if best and best is not last else ():
        own.follow(cast(Solution, best), False)
    hold()
    for row in bans.values():
        program.set_row_bounds(row, -math.inf, math.inf)
    return best, trials.has_safe
