from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, cast

from ...market.formulations.network import Period
from ..abilities import Need, Needs, needs_of_bids
from ..conversation import OneOf
from ..messages import CostCurve, Reach, SetPoint
from ..report import Findings
from ..roles.day import Day
from ..roles.downward import Downward, set_flows
from ..roles.upward import Upward, children_of
from ..scheme import DayScheme, Found
from ..steps.curve_choice import pick_curves, with_curves
from ..steps.curves import INQUIRING, CostCurves, offer_choices, offer_positions
from ..steps.joint_search import SEARCHING, follow, lead, note_port
from ..steps.nested_plans import relay_plans
from ..steps.plans import (
    PLANNING,
    answer_with_plans,
    carry_out,
    overstatement,
    parent_day,
    search_plans,
)

_GAP, _MOST_ITERATIONS = 1e-3, 100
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

    async def dso_day(self, day: Day[Upward]) -> Found:
        if self.decides_voltages(day):
            return await day.in_parts(day.first.seat.linked, _send_plans)
        first, children, gap = day.first, children_of(day), self.options.gap or _GAP
        if len(day) == 1 and first.system.is_cascade:
            first.book.fold_links()
        heard = await children.each(_hear) if children else [{}] * len(day)
        own = {Need.SUBSTATIONS: ""} if first.interfaces[1:] else {}
        own |= {Need.STORAGE: ""} if any(dso.book.links for dso in day) else {}
        if self._exchange(day, heard, own) != "plans":
            await day.each(self._send_curves, heard)
        elif children and _has_plans(heard):
            return await relay_plans(day, children, cast(Any, heard), gap)
        else:
            day.map(_place_curves, heard)
            periods, overstated = day.map(Upward.local_period), overstatement(heard)
            carry_out(day, *await answer_with_plans(day, periods, SetPoint, overstated))
        for each in children or ():
            each.send_flows()

    async def _send_curves(self, dso: Upward, heard: Heard) -> None:
        _place_curves(dso, heard)
        market, most, below = dso.market(), self.options.max_points, overstatement([heard])
        if not market.divisible or (dso.seat.linked and any(e.bid.mark for e in dso.book.entries)):
            return await offer_choices(dso, self.options.gap or _GAP, below)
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
        return await day.in_parts(day.first.seat.linked or _has_plans(heard), self._clear, heard)

    async def _clear(self, day: Day[Downward], heard: Sequence[Heard]) -> Findings:
        told, options, linked = cast(Any, heard), self.options, day.first.seat.linked
        gap, most = options.gap or _GAP, options.max_iterations or _MOST_ITERATIONS
        exchange, coarse = self._exchange(day, heard, {}), overstatement(heard)
        if exchange == "plans":
            search, found = await search_plans(day, parent_day(day, told), gap, most, coarse)
            set_flows(day, search.best, search.priced_as(), search.chosen, search.prices)
            found.extra_cost_bound = max(search.upper - search.lower, 0.0) + coarse
        elif exchange == "curves" and (linked or _with_choices(heard)):
            found = await pick_curves(day, told, gap, most)
        else:
            model = parent_day(day, told).model() if linked else with_curves(day, told)
            day.map(Downward.set_flows, model.clear())
            # Cost <= coarse cost <= coarse cost at the common flows <= common + overstatements.
            return Findings(extra_cost_bound=options.max_points and coarse)
        found.defaults = {} if found.converged else {"max_iterations": most}
        return found

    def _exchange(self, day: Day[Any], heard: Sequence[Heard], own: Needs) -> str:
        """No curve can describe energy links or several substations, and plans must be convex."""
        dsos = _with_choices(heard)
        needs = {Need.INDIVISIBLE: f"those to {dsos[0]} are not"} if dsos else {}
        needs |= {Need.STORAGE: ""} if _has_plans(heard) else {}
        for side in day:
            needs = {**needs_of_bids(side.book.entries), **needs}
        return self.exchange(day.first.seat, {**needs, **own})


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


def _with_choices(heard: Sequence[Heard]) -> list[str]:
    return [dso for own in heard for dso, sent in own.items() if isinstance(sent, CostCurves)]


def _place_curves(dso: Upward, heard: Heard) -> None:
    if dso.children:
        dso.children.place_curves(
            {
                child: sent.curve if isinstance(sent, CostCurve) else sent.curves
                for child, sent in heard.items()
                if not isinstance(sent, Reach)
            }
        )
