"""The TSO's pick of one curve for each DSO, and a bound on what curves not yet found could save."""

import math
from collections.abc import Mapping

from msgspec import field

from ..bids.bid import Clause
from ..clearing.period import PeriodModel
from ..curves.curve import Curve
from ..formulations.bid_variables import require
from ..record import Record
from ..solvers.backends import cap_cost, replace_costs, solve_linear

_MARGIN_MW = 1e-6


class CaseCurves(Record, frozen=True, omit_defaults=True):
    """A DSO has a case for each way in which its bids in conditions can stand, or else just one."""

    curves: dict[int, Curve]
    """Those not yet sent, by number."""
    rest: Curve | None = None
    """Any result lies above this, or at most `overstatement` below some curve."""
    overstatement: float = 0.0
    marks: tuple[str, ...] = ()
    needs: tuple[Clause, ...] = ()
    last_accepted: dict[int, tuple[float, float]] = field(default_factory=dict)
    """For cleared prices: the net MW and the last price of each curve's indivisible bids."""


Cases = Mapping[int, CaseCurves]


def curves_to_pick(cases: Cases, hoped: bool) -> dict[tuple[int, int | None], Curve]:
    """By case and number. With `hoped`, overstatements count and so do rests, which have no number.
    That gives a lower bound."""
    curves = {}
    for i, case in cases.items():
        less = -case.overstatement * hoped
        curves |= {(i, number): own.raised_by(less) for number, own in case.curves.items()}
        curves |= {(i, None): case.rest} if hoped and case.rest else {}
    return curves


def add_cases(model: PeriodModel, dso: str, cases: Cases, hoped: bool) -> None:
    """A clearing's choice is then a place among the `curves_to_pick`."""
    program, port, curves = model.program, model.below[dso], curves_to_pick(cases, hoped)
    port.choices = port.add_curves(curves.values())
    picks = dict(zip(curves, port.choices, strict=True))
    for (i, number), pick in picks.items():
        if number is not None and (last := cases[i].last_accepted.get(number)):
            model.rules.unseen[pick] = last
    if not any(case.marks or case.needs for case in cases.values()):
        return

    def any_of(places: set[int]) -> int:
        terms = [(pick, 1.0) for (case, _), pick in picks.items() if case in places]
        program.equation([*terms, (variable := program.variable(0.0, 1.0), -1.0)], 0.0)
        return variable

    for i, case in cases.items():
        require(program, dso, any_of({i}), 1.0, case.needs)
    for mark in sorted({mark for case in cases.values() for mark in case.marks}):
        variable = any_of({i for i, case in cases.items() if mark in case.marks})
        program.marks[dso, mark] = lambda variable=variable: variable


def reach_within(model: PeriodModel, dso: str, most: float) -> tuple[float, float]:
    """Outer bounds on a DSO's flow in any result whose objective is at most so much."""
    exported, ends = model.program.export(), []
    cap_cost(exported, most)
    for way in (1.0, -1.0):
        replace_costs(exported, {model.below[dso].flow: way})
        found = solve_linear(exported)
        ends.append(way * (found.objective - _MARGIN_MW) if found else -way * math.inf)
    return ends[0], ends[1]
