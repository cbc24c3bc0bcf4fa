"""A linear or mixed-integer program, as the markets build it."""

import copy
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from .apart import DayApart
from .backends import MILP_LIMITS, Effort, MilpLimits, Solution, soften, solve_mixed
from .best_stops import improved
from .choices import has_few_taps, with_choices
from .model import WARM, Model
from .priorities import solve_avoiding, with_nearest_duals
from .stepping import Stepped, on_stops
from .successive import FULL, Linearisation, Pace, settle
from .switches import Side, Switches
from .ties import Rank, lightest, may_tie, solve_model, weights_of
from .together import Strider, stride

# A day's periods repeat the same prices, and the dual simplex stalls among so many ties.
_DAY = f"{WARM} perturb_costs_in_dual_simplex:true"


class Program:
    """A minimisation that is built once; bounds and costs may change between solves."""

    def __init__(self) -> None:
        self._model = Model()
        self.integers: dict[int, int] = {}
        self._totals: dict[Hashable, int] = {}
        self._total_bounds: dict[int, tuple[float, float]] = {}
        self.ranks: dict[int, Rank] = {}
        """The variables by which ties are settled."""
        self._periods = [self.ranks]
        self.linearisations: list[Linearisation] = []
        self.joint: list[Strider] = []
        """In place of those, for grids that are solved together."""
        self.prices = [1.0]
        """The dearest of each set of bids."""
        self.stuck: list[Solution] = []
        """Their last result, if that was not safe."""
        self.lazy_rows: list[Callable[[Sequence[float]], bool]] = []
        """Each adds the rows of its own that these values break, and says if there are any."""
        self.switches = Switches(self._model)
        self._excluded: set[int] = set()
        self.stepped: list[Stepped] = []
        self.bid_rules: set[str] = set()
        """What else than their volumes binds its bids, for an error."""
        self.marks: dict[Hashable, Callable[[], int]] = {}
        """For conditions: each gives a variable that is 1 if something happens, and else 0."""
        self.avoided: list[Callable[[], Iterable[int]]] = []
        """Variables whose sum is made least before the cost is."""
        self.anchors: list[Callable[[Solution], Mapping[int, float]]] = []
        """Each gives fixed variables with prices. The duals are the valid ones nearest those."""

    @classmethod
    def for_day(cls, periods: int) -> list["Program"]:
        """One program, with a handle for each period. Any of them solves the whole."""
        handles: list[Program] = [cls()]
        if periods > 1:
            handles[0]._model.parameters = _DAY
        for _ in range(1, periods):
            handles.append(later := copy.copy(handles[0]))
            later.ranks = {}
            later._periods.append(later.ranks)
        return handles

    def expect_stalls(self) -> None:
        """Before its first solve, if its rows are dense and many of its variables alike."""
        self._model.may_stall = True

    @property
    def is_day(self) -> bool:
        return len(self._periods) > 1

    @property
    def bid_count(self) -> int:
        return sum(map(len, self._periods))

    def variable(self, low: float = -math.inf, high: float = math.inf, cost: float = 0.0) -> int:
        return self._model.variable(low, high, cost)

    def binary(self, cost: float = 0.0) -> int:
        self.switches.add_binary(variable := self.integer(1, cost))
        return variable

    def integer(self, high: int, cost: float = 0.0) -> int:
        variable = self.variable(0.0, high, cost)
        self.integers[variable] = high
        return variable

    def row(self, terms: Iterable[tuple[int, float]], low: float, high: float) -> int:
        """Add `low <= sum(coefficient * variable) <= high`."""
        return self._model.row(terms, low, high)

    def equation(self, terms: Iterable[tuple[int, float]], value: float) -> int:
        return self.row(terms, value, value)

    def add_to_total(
        self,
        name: Hashable,
        terms: Iterable[tuple[int, float]],
        low: float,
        high: float,
        free_start: bool = False,
    ) -> None:
        """Add to a total that runs through the day, and bound it in this period."""
        if free_start and name not in self._totals:
            self._totals[name] = self.variable()
        earlier = [(self._totals[name], 1.0)] if name in self._totals else []
        self._totals[name] = total = self.variable(low, high)
        self._total_bounds[total] = low, high
        row = self.equation([(total, -1.0), *earlier, *terms], 0.0)
        self._model.bundles.add_step(name, row, total)

    @contextmanager
    def without_totals(self) -> Iterator[None]:
        for total in self._total_bounds:
            self.set_bounds(total, -math.inf, math.inf)
        try:
            yield
        finally:
            for total, bounds in self._total_bounds.items():
                self.set_bounds(total, *bounds)

    @contextmanager
    def with_integers_of(self, solution: Solution) -> Iterator[None]:
        held = {v: high for v, high in self.integers.items() if v < len(solution.values)}
        for variable in held:
            self.set_bounds(variable, *[float(round(solution.values[variable]))] * 2)
            del self.integers[variable]
        try:
            yield
        finally:
            self.integers.update(held)
            for variable, high in held.items():
                self.set_bounds(variable, 0.0, high)

    def either(self, first: Side, second: Side) -> None:
        """Only one of two sets of variables, given with their upper bounds, may be above zero.

        That takes a binary, which is added only if a solution turns out to need it.
        """
        self.switches.add_pair(first, second)

    def keep_to_stops(
        self, terms: Mapping[int, float], stops: Iterable[float], miss_price: float
    ) -> None:
        """This sum must be 0, or one of those."""
        self.stepped.append(Stepped(self._model, terms, stops, miss_price))

    def both_ways(self, solution: Solution) -> list[int]:
        """The switches of `either` that a solution breaks."""
        return self.switches.both_ways(solution.values)

    def rounded(self, solution: Solution) -> Solution | None:
        """From a relaxed solution, one that keeps every `either`, with no binary and no proof.

        Wherever both sides are used, the lesser one is shut, and the rest is solved again.
        """
        found: Solution | None = solution
        with ExitStack() as bans:
            while found and self.both_ways(found):
                bans.enter_context(self.switches.banning_lesser(found.values))
                found = self.solve_as_aimed(relaxed=True)
        return found

    def _exclude(self, solution: Solution) -> bool:
        """Add the binaries that this solution shows to be needed, and say if there are any."""
        needed = [i for i in self.both_ways(solution) if i not in self._excluded]
        for first, second in (self.switches.sides[2 * k : 2 * k + 2] for k in needed):
            takes_first = self.integer(1)
            for variable, high in first.items():
                self.row([(variable, 1.0), (takes_first, -high)], -math.inf, 0.0)
            for variable, high in second.items():
                self.row([(variable, 1.0), (takes_first, high)], -math.inf, high)
        self._excluded.update(needed)
        return bool(needed)

    def set_term(self, row: int, variable: int, coefficient: float) -> None:
        self._model.set_terms(row, ((variable, coefficient),))

    def set_terms(self, row: int, variables: Iterable[int], coefficients: Iterable[float]) -> None:
        self._model.set_terms(row, zip(variables, coefficients, strict=True))

    def set_row_bounds(self, row: int, low: float, high: float) -> None:
        self._model.set_row_bounds(row, low, high)

    def set_bounds(self, variable: int, low: float, high: float) -> None:
        self._model.set_bounds(variable, low, high)

    def set_cost(self, variable: int, cost: float) -> None:
        self._model.set_cost(variable, cost)

    def solve(
        self, pace: Pace = FULL, /, *, relaxed: bool = False, untied: bool = False
    ) -> Solution | None:
        """An optimum, or None if there is no feasible point.

        `relaxed` ignores integrality and stops. `untied` gives the optimum that `ranks` pick.
        """
        self.free_stops()
        if relaxed or not self.stepped or self._chooses_taps(pace):
            return self.solve_as_aimed(pace, relaxed=relaxed, untied=untied)
        if pace.progress or pace.is_lenient:
            return on_stops(self.stepped, None, lambda _: self.solve_as_aimed(pace, untied=untied))
        return self.on_stops(None, untied=untied)

    def free_stops(self) -> None:
        for own in (own for own in self.stepped if own.target is not None):
            own.aim(None)

    def on_stops(self, start: Solution | None, **how: bool) -> Solution | None:
        """From a solution that ignores the stops, if there is one yet. They hold until `solve`."""
        if not start and (apart := DayApart(self, self._model, self._total_bounds)).suits:
            if (found := apart.solve(**how)) or apart.is_hopeless:
                return found
            self.free_stops()
        found = on_stops(self.stepped, start, lambda pace: self.solve_as_aimed(pace, **how))
        return found and improved(self, found, how)

    def solve_as_aimed(
        self, pace: Pace = FULL, /, *, relaxed: bool = False, untied: bool = False
    ) -> Solution | None:

        def attempt(untie: bool, relaxed: bool = relaxed) -> Solution | None:
            # Plain solves find most of the missing rows, and far sooner.
            while self.lazy_rows and (untie or (self.integers and not relaxed)):
                if not ((solution := self._model.solve()) and self.grows(solution, True)):
                    break
            while solution := self._solve_once(relaxed, untie):
                if not self.grows(solution, relaxed):
                    return solution
            return None

        if self.joint:
            found, is_safe = self._solve_together(attempt, pace, relaxed)
            self.stuck[:] = [found] if found and not is_safe else []
            return found if is_safe or pace.is_lenient else None
        return settle(
            self.linearisations,
            lambda: attempt(False),
            lambda: self._softly(self._slacks, relaxed or self.is_day),
            (lambda: attempt(True)) if untied else None,
            pace,
        )

    def _solve_together(
        self, attempt: Callable[[bool, bool], Solution | None], pace: Pace, relaxed: bool
    ) -> tuple[Solution | None, bool]:
        def search(pace: Pace, relaxed: bool) -> tuple[Solution | None, bool]:
            return stride(self.joint, lambda: attempt(False, relaxed), max(self.prices), pace)

        if pace.progress or relaxed:
            return search(pace, relaxed)
        return with_choices(self, search, pace, self._chooses_taps(pace))

    def _chooses_taps(self, pace: Pace) -> bool:
        """Whether their stops are among the choices of grids that are solved together."""
        return bool(self.joint) and pace is FULL and has_few_taps(self)

    def solve_with(
        self, effort: Effort, as_aimed: bool = False, untied: bool = False
    ) -> Solution | None:
        """Raises `UndecidedError` if the effort is not enough."""
        limits = MILP_LIMITS.get(MilpLimits())
        token = MILP_LIMITS.set(replace(limits, effort=effort))
        try:
            return self.solve_as_aimed(untied=untied) if as_aimed else self.solve()
        finally:
            MILP_LIMITS.reset(token)

    def least_violation(
        self, weights: Callable[[], Mapping[int, float]], relaxed: bool = False
    ) -> list[float] | None:
        """Values that overstep the bounds of the weighted variables least and keep all others."""
        if self.stuck:
            return self.stuck[0].values
        if self.joint:
            return (solution := self._softly(weights, relaxed)) and solution.values
        solution = settle(
            self.linearisations,
            lambda: self._softly(weights, relaxed),
            lambda: self._softly(lambda: {**weights(), **self._slacks()}, relaxed),
        )
        return solution and solution.values

    def _slacks(self) -> dict[int, float]:
        return {v: weight for each in self.linearisations for v, weight in each.slacks().items()}

    def export(self) -> Any:
        return self._model.export()

    def _weights(self) -> dict[int, float]:
        periods = (weights_of(ranks, period) for period, ranks in enumerate(self._periods))
        return {variable: weight for own in periods for variable, weight in own.items()}

    def grows(self, solution: Solution, relaxed: bool) -> bool:
        added = [add(solution.values) for add in self.lazy_rows]
        return any(added) or (not relaxed and self._exclude(solution))

    def _softly(self, weights: Callable[[], Mapping[int, float]], relaxed: bool) -> Solution | None:
        """With no costs, batteries go both ways at will, and a day would need many binaries."""
        while True:
            if self.integers and not relaxed:
                soften(model := self.export(), weights())
                solution = solve_mixed(model, self.integers)
            else:
                solution = self._model.solve_softly(weights())
            if not (solution and self.grows(solution, relaxed)):
                return solution

    def _solve_once(self, relaxed: bool, untie: bool) -> Solution | None:
        if self.avoided or self.anchors:
            integers, weights = () if relaxed else self.integers, self._weights() if untie else {}
            avoided = [variable for own in self.avoided for variable in own()]
            model = self.export()
            while self.joint and avoided:
                # As an aim before all cost, it would come before the limits too.
                model.variable[avoided.pop()].objective_coefficient += 10 * max(self.prices)
            solution = solve_avoiding(model, integers, weights, avoided)
            if solution and self.anchors:
                prices = {v: price for own in self.anchors for v, price in own(solution).items()}
                solution = with_nearest_duals(model, solution, prices)
            rows = len(model.constraint) - bool(avoided)
            return solution and replace(solution, duals=solution.duals[:rows])
        if self.integers and not relaxed:
            return solve_model(self.export(), self.integers, self._weights() if untie else {})
        solution = self._model.solve()
        if solution and untie and may_tie(solution) and (weights := self._weights()):
            return lightest(self.export(), weights, solution)
        return solution
