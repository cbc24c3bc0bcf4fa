"""A large day with stepped taps, of which only a few steps need all periods at once.

Each pivot of the simplex takes time in proportion to the whole program. So the day only plans what
links its periods, such as the batteries. With that held, each period comes near its optimum by
itself. The day plans again with those tangents, and then each period finds its taps.
"""

import copy
import math
from collections.abc import Collection, Generator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import TYPE_CHECKING, Protocol, cast, runtime_checkable

import numpy as np

from .backends import Solution
from .model import Model
from .parts import Part, Places, label_parts
from .stepping import Solve, on_stops
from .successive import Pace

if TYPE_CHECKING:
    from .program import Program

_MANY_ROWS = 3000
_FIRST_PLAN, _PLAN = Pace(0.6, enough=1), Pace(0.3, enough=1)
_GUIDE, _CONFIRM = Pace(0.25, enough=4), Pace(1e-6)
# Another is needed only if a period cannot follow the last.
_MOST_PLANS = 3
# A result may cost this share more than its plan. Without squares, a plan promises too much.
_LOSS, _JOINT_LOSS = 1e-2, 1e-3
# In € an hour.
_LEAST_LOSS = 0.01


@runtime_checkable
class Placed(Protocol):
    def places(self) -> Places:
        """The variables and the rows that it rewrites."""
        ...


class DayApart:
    def __init__(self, day: "Program", model: Model, links: Collection[int]) -> None:
        self._day, self._model, self._links = day, model, links
        self._grids = [*day.linearisations, *day.joint]
        self._bans, self._has_banned = ExitStack(), False
        self.is_hopeless = False
        """Whether a search of the whole day would find nothing either."""

    @property
    def suits(self) -> bool:
        """Only a large day gains, and no other choice or aim may span its periods."""
        day, grids = self._day, self._grids
        if not day.is_day or day.integers or day.avoided or day.anchors or not grids:
            return False
        return self._is_large and all(isinstance(own, Placed) for own in grids)

    @property
    def _is_large(self) -> bool:
        """With one tap to a grid, the whole day needs only a few steps."""
        return self._model.count_rows() >= _MANY_ROWS and len(self._day.stepped) > len(self._grids)

    def solve(self, untied: bool = False) -> Solution | None:
        """As `on_stops`. If it finds nothing, the whole day may still."""
        day, found = self._day, None
        with self._bans:
            if plan := self._plan(_FIRST_PLAN):
                for period, _ in self._periods(plan):
                    self._one_way(period, _GUIDE)
            for _ in range(_MOST_PLANS):
                if not (plan := plan and self._plan(_PLAN)) or (found := self._on_stops(plan)):
                    break
            if plan and found and self._is_near(found, plan):
                # Only `settle` has a rule for ties, and they may span the periods.
                return found if day.joint else self._one_way(day, _CONFIRM, untied)
        return None

    def _plan(self, pace: Pace) -> Solution | None:
        day = self._day
        day.free_stops()
        plan = self._one_way(day, pace._replace(restores=False))
        if not plan and self._clear_alone():
            day.free_stops()
            plan = self._one_way(day, pace)
        self.is_hopeless = not (plan or self._has_banned)
        return plan

    def _clear_alone(self) -> bool:
        """A period that cannot clear even alone shows that far sooner than the day does."""
        with closing(self._periods(Solution(0.0, [], []), are_alone=True)) as periods:
            return all(
                _on_stops_in(period, partial(period.solve_as_aimed, relaxed=True))
                for period, _ in periods
            )

    def _is_near(self, found: Solution, plan: Solution) -> bool:
        """If the stops have cost much, the batteries should have a say in them."""
        share = _JOINT_LOSS if self._day.joint else _LOSS
        return found.objective - plan.objective <= share * abs(plan.objective) + _LEAST_LOSS

    def _on_stops(self, plan: Solution) -> Solution | None:
        """Every period is tried, so that the next plan knows all that was in the way."""
        values, duals, fails = dict[int, float](), dict[int, float](), False
        for period, part in self._periods(plan):
            if found := _on_stops_in(period, partial(self._one_way, period)):
                values |= {variable: found.values[variable] for variable in part.variables}
                duals |= {row: found.duals[row] for row in part.rows}
            fails |= not found
        if fails:
            return None
        whole = self._model.export()
        every = _updated(plan.values, values, len(whole.variable))
        costs = (own.objective_coefficient for own in whole.variable)
        cost = math.fsum(price * x for price, x in zip(costs, every, strict=True))
        return Solution(cost, every, _updated(plan.duals, duals, len(whole.constraint)))

    def _one_way(self, program: "Program", pace: Pace, untied: bool = False) -> Solution | None:
        """Wherever both sides of a switch are used, the lesser one is shut from then on."""
        solve = partial(program.solve_as_aimed, pace, relaxed=True, untied=untied)
        while (found := solve()) and program.both_ways(found):
            self._has_banned = True
            self._bans.enter_context(program.switches.banning_lesser(found.values))
        return found

    def _periods(
        self, plan: Solution, are_alone: bool = False
    ) -> Generator[tuple["Program", Part], None, None]:
        """Until the next is taken, the model solves only that one.

        If they `are_alone`, each sets the links as it likes.
        """
        day, model, whole = self._day, self._model, self._model.export()
        places = {own: cast(Placed, own).places() for own in [*self._grids, *day.stepped]}
        variables, rows = label_parts(whole, self._links, places.values())
        labels = {own: rows[own_rows[0]] for own, (_, own_rows) in places.items()}
        loose = np.array(list(self._links) if are_alone else [], np.intp)
        for label in dict.fromkeys(labels.values()):
            period = copy.copy(day)
            period.linearisations = [own for own in day.linearisations if labels[own] == label]
            period.joint = [own for own in day.joint if labels[own] == label]
            period.stepped = [own for own in day.stepped if labels[own] == label]
            own_variables, own_rows = (np.flatnonzero(own == label) for own in (variables, rows))
            own_variables = np.union1d(own_variables, loose)
            with model.only(part := Part(model.like(), whole, own_variables, own_rows, plan)):
                yield period, part


def _on_stops_in(period: "Program", solve: Solve) -> Solution | None:
    guide = solve(_GUIDE)
    return guide and on_stops(period.stepped, guide, solve, quick=True)


def _updated(old: Sequence[float], new: dict[int, float], count: int) -> list[float]:
    return [new.get(i, x) for i, x in enumerate([*old, *[0.0] * (count - len(old))])]
