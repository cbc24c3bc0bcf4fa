import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, cast

from ...market.errors import UnsupportedError
from ...market.formulations.network import Period
from ...market.system import System
from ..conversation import OneOf
from ..messages import CostCurve, Reach, SetPoint
from ..report import Findings
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.operator import is_linked
from ..roles.upward import Upward, children_of
from ..scheme import DayScheme, Found
from ..steps.curve_choice import choices_in, pick_curves, picks_in, with_curves
from ..steps.curves import INQUIRING, CostCurves, has_curves, offer_choices, offer_positions
from ..steps.joint_search import SEARCHING, follow, lead, note_port
from ..steps.nested_plans import relay_plans
from ..steps.plans import (
    PLANNING,
    are_separable,
    offer_plans,
    overstatement,
    parent_day,
    search_plans,
)

_GAP, _MOST_ITERATIONS = 1e-3, 100
# With no --max-iterations, branching ends once so many have hardly narrowed the gap.
_PATIENCE = 25
Heard = Mapping[str, CostCurve | CostCurves | Reach]


class Exact(DayScheme):
    """Each DSO sends its cost curve, or plans for a day. The common cost, with no grid shared."""

    name = "exact"
    source = "flexrelay"
    accepts = ("max_points", "gap", "max_iterations")
    defaults: ClassVar = {"max_iterations": None}
    allowed = (
        OneOf(("dso", CostCurve, "tso"), ("dso", CostCurves, "tso"), ("dso", Reach, "tso")),
        *PLANNING[1:],
        *INQUIRING,
        ("tso", SetPoint, "dso"),
    )

    joint_allowed = SEARCHING

    def iterates(self, system: System, linked: bool) -> bool:
        """One curve is enough for most other cases."""
        return linked or system.is_joint or bool(system.meshed_dsos)

    async def dso_day(self, day: Day[Upward]) -> Found:
        if self.decides_voltages(day):
            return await day.in_parts(day.first.seat.linked, _send_plans)
        first, children, gap = day.first, children_of(day), self.options.gap or _GAP
        if len(day) == 1 and first.system.is_cascade:
            first.book.fold_links()
        heard = await children.each(_hear) if children else [{}] * len(day)
        if children and _has_plans(heard):
            return await relay_plans(day, children, heard, gap)
        is_plain = not (first.interfaces[1:] or is_linked(day))
        day.map(_place_curves, heard)
        if is_plain and all(day.map(has_curves)):
            await day.each(self._send_curves, heard)
        else:
            await offer_plans(day, day.map(Upward.local_period), overstatement(heard))
        for each in children or ():
            each.send_flows()

    async def _send_curves(self, dso: Upward, heard: Heard) -> None:
        market, most, below = dso.market(), self.options.max_points, overstatement([heard])
        if not market.divisible:
            return await offer_choices(dso, below)
        # A parent that may have to mix plans gets the convex hull of the taps' positions, and so
        # does a DSO, which would have to pass every curve on.
        if market.is_stepped and not (most or dso.seat.linked or dso.system.meshed_dsos):
            positions = market.positions
            if len(positions.runs if dso.under_dso else positions.curves) > 1:
                return await offer_positions(dso, below)
        curve, overstated = market.coarse_curve(most) if most else (market.curve(), 0.0)
        curve = curve.raised_by(dso.children.base_cost) if dso.children else curve
        dso.send(dso.parent, CostCurve(curve, overstated + below))
        chosen = await dso.receive(dso.parent, SetPoint)
        dso.activate(market.clear_at_flow(chosen.flow_mw, chosen.price))

    async def tso_day(self, day: Day[Downward]) -> Found:
        if self.decides_voltages(day):
            return await day.in_parts(day.first.seat.linked, _mix_plans)
        heard = await day.each(_hear)
        as_one = day.first.seat.linked or (_has_plans(heard) and not are_separable(day, heard))
        return await day.in_parts(
            as_one, partial(self._clear, apart=len(day) > 1 and not as_one), heard
        )

    async def _clear(self, day: Day[Downward], heard: Sequence[Heard], apart: bool) -> Findings:
        told, options, linked = cast(Any, heard), self.options, day.first.seat.linked
        gap, most = options.gap or _GAP, options.max_iterations or _MOST_ITERATIONS
        coarse, has_choices = overstatement(heard), any(map(choices_in, told))
        if _has_plans(heard):
            _check_complete(heard)
            patience = math.inf if options.max_iterations else _PATIENCE
            central = parent_day(day, told)
            search, found = await search_plans(day, central, gap, most, coarse, patience, apart)
            priced = zip(day, search.best, search.priced_as(), told, strict=True)
            for t, (tso, at, priced_as, own) in enumerate(priced):
                prices = {dso: each[t] for dso, each in search.prices.items()}
                tso.set_flows(at, priced_as, {**search.chosen, **picks_in(own, at)}, prices)
            found.extra_cost_bound = max(search.upper - search.lower, 0.0) + coarse
        elif has_choices:
            found = await pick_curves(day, told, gap, most)
        else:
            model = parent_day(day, told).model() if linked else with_curves(day, told)
            day.map(Downward.set_flows, model.clear())
            # Cost <= coarse cost <= coarse cost at the common flows <= common + overstatements.
            return Findings(extra_cost_bound=options.max_points and coarse)
        found.defaults = {} if found.converged or found.out_of_time else {"max_iterations": most}
        return found


async def _send_plans(day: Day[Upward]) -> None:
    periods = [
        Period(d.operator.own_grid(), d.book.open_bids(1), d.book.links, d.when) for d in day
    ]
    for dso, child in zip(day, await follow(day, periods), strict=True):
        dso.book.activate(1, child.own.activations())
        note_port(dso, child, layer=1)


async def _mix_plans(day: Day[Downward]) -> Findings:
    return (await lead(day, "Layer 2"))[0]


async def _hear(parent: Downward) -> Heard:
    return await parent.gather(CostCurve, CostCurves, Reach)


def _has_plans(heard: Sequence[Heard]) -> bool:
    return any(isinstance(sent, Reach) for sent in heard[0].values())


def _check_complete(heard: Sequence[Heard]) -> None:
    """Only an outside agent would send some of its curves where others may send plans."""
    for dso, sent in (item for own in heard for item in choices_in(own).items()):
        if any(case.rest for case in sent.cases.values()):
            raise UnsupportedError(
                f"exact needs all of {dso}'s curves at once, or its plans, as another DSO sends "
                "plans; use --scheme flow-based or common"
            )


def _place_curves(dso: Upward, heard: Heard) -> None:
    if dso.children:
        dso.children.place_curves(
            {
                child: sent.curve if isinstance(sent, CostCurve) else sent.curves
                for child, sent in heard.items()
                if not isinstance(sent, Reach)
            }
        )
