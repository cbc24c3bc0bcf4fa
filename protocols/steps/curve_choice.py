"""The TSO's part in `exact` with indivisible bids: it picks curves, and asks for more."""

import math
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from ...market.bids.clearing import Clearing
from ...market.clearing.model import OperatorModel
from ...market.clearing.period import PeriodModel
from ...market.decomposition.curve_choice import (
    CaseCurves,
    Cases,
    add_cases,
    curves_to_pick,
    reach_within,
)
from ...market.decomposition.gap import tolerance
from ...market.errors import InputError
from ..messages import CostCurve, Message
from ..report import Findings
from ..roles.day import Day
from ..roles.downward import Downward, layer_2_model
from .curves import CostCurves, Inquiry
from .in_time import InTime
from .plans import note_bounds, overstatement

# What each DSO's search for curves leaves in doubt in each period, in € an hour.
_SLACK = 1e-5

Told = Sequence[Mapping[str, CostCurve | CostCurves]]
Heard = Mapping[tuple[int, str], Sequence[CostCurves]]
"""By period and DSO, its first message and its answers."""


async def pick_curves(day: Day[Downward], told: Told, gap: float, most: int) -> Findings:
    """For periods that clear as one. It asks for more curves until the bounds meet."""
    told, found = [dict(own) for own in told], Findings()
    heard = {
        (t, dso): [sent] for t, own in enumerate(told) for dso, sent in choices_in(own).items()
    }
    coarse = overstatement([_convex(own) for own in told])
    upper = None
    time = InTime(day.first, found, lambda: upper)
    while True:
        hoped = with_curves(day, told, hoped=True)
        lower, base = (solutions := hoped.solve())[0].objective, hoped.base_cost
        upper = (model := with_curves(day, told)).program.solve()
        open_cost, hopes = upper.objective - lower if upper else math.inf, hoped.read(solutions)
        near = _tolerance(hopes, heard, gap, upper.objective + base if upper else 0.0)
        count = min(found.iterations + 1, 8)
        asked = _inquiries(hoped, hopes, heard, open_cost - near, count)
        met = open_cost <= (near if asked else max(near, gap * abs(lower + base)))
        note_bounds(found, day.first, met, lower + base - coarse, lower + base + open_cost)
        if met or not asked or (upper and found.iterations > most):
            break
        if found.iterations > 2 * most:
            raise InputError("no curves of the DSOs suited the TSO yet; raise --max-iterations")
        with time:
            time.go_on()
            for (t, dso), inquiry in asked.items():
                day.periods[t].send(dso, inquiry)
            answers = [await day.periods[t].receive(dso, CostCurves) for t, dso in asked]
            for (t, dso), answer in zip(asked, answers, strict=True):
                heard[t, dso].append(answer)
                told[t][dso] = CostCurves(_merged(heard[t, dso]))
        if found.out_of_time:
            break
    for tso, own, clearing in zip(day, told, model.clear(), strict=True):
        tso.set_flows(clearing, plans=picks_in(own, clearing))
    found.iterations -= 1
    found.extra_cost_bound = max(open_cost, 0.0) + coarse
    return found


def picks_in(told: Mapping[str, Message], at: Clearing) -> dict[str, int]:
    """By DSO that has sent several curves, the number of the one that was picked."""
    each = choices_in(told).items()
    return {dso: _picked(sent.cases, False, at, dso)[1] or 0 for dso, sent in each}


def with_curves(day: Day[Downward], told: Told, hoped: bool = False) -> OperatorModel:
    """The TSO's model, with each DSO's one curve or its choice of several."""

    def fill(t: int, model: PeriodModel) -> None:
        for dso, sent in _convex(told[t]).items():
            model.below[dso].add_curve(sent.curve)
        for dso, sent in choices_in(told[t]).items():
            add_cases(model, dso, sent.cases, hoped)

    return layer_2_model(day, True, fill=fill)


def _convex(told: Mapping[str, CostCurve | CostCurves]) -> dict[str, CostCurve]:
    return {dso: sent for dso, sent in told.items() if isinstance(sent, CostCurve)}


def choices_in(told: Mapping[str, Message]) -> dict[str, CostCurves]:
    return {dso: sent for dso in sorted(told) if isinstance(sent := told[dso], CostCurves)}


def _merged(messages: Sequence[CostCurves]) -> dict[int, CaseCurves]:
    """All of a DSO's curves in a period so far, with each case's latest rest."""
    cases = dict(messages[0].cases)
    for i, new in (item for sent in messages[1:] for item in sent.cases.items()):
        old = cases[i]
        curves, last = old.curves | new.curves, old.last_accepted | new.last_accepted
        cases[i] = replace(new, curves=curves, last_accepted=last, marks=old.marks, needs=old.needs)
    return cases


def _picked(cases: Cases, hoped: bool, at: Clearing, dso: str) -> tuple[int, int | None]:
    return list(curves_to_pick(cases, hoped))[at.choices[dso]]


def _tolerance(hopes: Sequence[Clearing], heard: Heard, gap: float, cost: float) -> float:
    """A fraction of the cost or, if less, of the smallest DSO's reach at the latest prices."""
    stakes: dict[str, float] = {}
    for (t, dso), messages in heard.items():
        ends = [end for sent in messages for curve in sent.with_rests() for end in curve.reach]
        stake = (max(ends) - min(ends)) * max(abs(hopes[t].interface_prices[dso]), 1.0)
        stakes[dso] = stakes.get(dso, 0.0) + stake
    return max(tolerance(gap, [cost], stakes.values()), _SLACK * len(hopes) * len(stakes))


def _inquiries(
    hoped: OperatorModel, hopes: Sequence[Clearing], heard: Heard, margin: float, count: int
) -> dict[tuple[int, str], Inquiry]:
    """By period and DSO, where the lower bound rests on a hope. A new curve is of use only if it
    is within `margin` of that."""
    asked = {}
    for (t, dso), messages in heard.items() if margin > 0 else ():
        cases, at = _merged(messages), hopes[t]
        i, number = _picked(cases, True, at, dso)
        case, was_asked = cases[i], any(i in sent.cases for sent in messages[1:])
        curve = case.rest if number is None else case.curves[number]
        if not curve or (number is not None and (case.rest or was_asked)):
            continue
        flow_mw, price = at.flows_mw[dso], at.interface_prices[dso]
        most = curve.cost(flow_mw) + price * flow_mw + 1.001 * margin + 1e-6
        reach = reach_within(hoped.periods[t], dso, at.objective + 1.001 * margin)
        low, high = max(reach[0], -1e9), min(reach[1], 1e9)
        asked[t, dso] = Inquiry(i, price, low, high, most if most < math.inf else None, count)
    return asked
