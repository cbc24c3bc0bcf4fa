import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, cast

from ...market.bids.groups import are_divisible
from ...market.errors import UnsupportedError
from ..conversation import OneOf
from ..messages import CostCurve, Reach, SetPoint
from ..one_period import Dso, Scheme, Tso
from ..report import Findings
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.upward import Upward, children_of
from ..scheme import Found
from ..steps.bidding import require_divisible
from ..steps.choices import INQUIRING, CostCurves, offer_choices
from ..steps.nested_plans import overstatement, relay_plans
from ..steps.picking import Told, pick_curves
from ..steps.plans import (
    PLANNING,
    answer_with_plans,
    by_period,
    carry_out,
    central_day,
    for_the_day,
    search_plans,
)

_GAP = 1e-3

Heard = Mapping[str, CostCurve | CostCurves | Reach]


class Exact(Scheme):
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
    honours_links = several_interfaces = cascades = several_under_a_dso = True

    async def dso(self, dso: Dso) -> None:
        await self._send_curve(dso, await _hear(dso))

    async def _send_curve(self, dso: Upward, told: Heard) -> None:
        _place_curves(dso, told)
        if not dso.market().divisible or (dso.seat.linked and _has_marks(dso)):
            await offer_choices(dso, self.options.gap or _GAP, _overstatement(told))
        else:
            await self._send_one_curve(dso, _overstatement(told))
        if dso.children:
            dso.children.send_flows()

    async def _send_one_curve(self, dso: Upward, below: float) -> None:
        market, most = dso.market(), self.options.max_points
        curve, overstated = market.coarse_curve(most) if most else (market.curve(), 0.0)
        if dso.children:
            curve = curve.raised_by(dso.children.base_cost)
        dso.send(dso.parent, CostCurve(curve, overstated + below))
        chosen = await dso.receive(dso.parent, SetPoint)
        dso.activate(market.clear_at_flow(chosen.flow_mw, chosen.price))

    async def tso(self, tso: Tso) -> Findings | None:
        told = await tso.gather(CostCurve, CostCurves)
        curves = {dso: sent for dso, sent in told.items() if isinstance(sent, CostCurve)}
        if len(curves) < len(told):
            return await self._pick(Day([tso]), [told])
        market = tso.market()
        for dso, message in curves.items():
            market.add_curve(dso, message.curve)
        tso.set_flows(market.clear())
        if self.options.max_points:
            # Cost <= coarse cost <= coarse cost at the common flows <= common + overstatements.
            return Findings(extra_cost_bound=math.fsum(m.overstatement for m in curves.values()))

    async def _pick(self, day: Day[Downward], told: Told) -> Findings:
        most = self.options.max_iterations or 100
        found = await pick_curves(day, told, self.options.gap or _GAP, most)
        found.defaults = {} if found.converged else {"max_iterations": most}
        return found

    async def dso_day(self, day: Day[Upward]) -> Found:
        """No curve can describe energy links or several substations, so such a DSO sends plans."""
        if len(day) == 1 and day.first.system.is_cascade:
            day.first.book.fold_links()
        has_links = any(dso.book.links for dso in day)
        needs_plans, children = has_links or day.first.interfaces[1:], children_of(day)
        if not (needs_plans or children):
            return await super().dso_day(day)
        heard = await day.each(_hear)
        if not (needs_plans or _has_plans(heard)):
            await day.each(self._send_curve, heard)
            return
        told = _for_plans(day, heard)
        if children and _has_plans(heard):
            await relay_plans(day, children, told, self.options.gap or _GAP)
            return
        day.map(_place_curves, told)
        periods = day.map(Upward.local_period)
        carry_out(day, *await answer_with_plans(day, periods, SetPoint, overstatement(told)))
        for own in children or ():
            own.send_flows()

    async def tso_day(self, day: Day[Downward]) -> Found:
        if not (day.first.seat.linked or day.first.system.meshed_dsos):
            return await super().tso_day(day)
        heard = await day.each(lambda tso: tso.gather(CostCurve, CostCurves, Reach))
        convex = all(are_divisible(tso.book.open_bids().values()) for tso in day) and not any(
            isinstance(sent, CostCurves) for own in heard for sent in own.values()
        )
        if not (convex or _has_plans(heard)):
            return for_the_day(await self._pick(day, cast(Told, heard)), day)
        told = _for_plans(day, heard)
        central = central_day(day, told)
        coarse = overstatement(told)
        if not central.dsos:
            day.map(Downward.set_flows, central.clear())
            return for_the_day(Findings(extra_cost_bound=self.options.max_points and coarse), day)
        gap, most = self.options.gap or _GAP, self.options.max_iterations or 100
        search, found = await search_plans(day, central, gap, most, coarse)
        plans, prices = [search.chosen] * len(day), by_period(search.prices, day)
        day.map(Downward.set_flows, search.clearings, search.priced_as(), plans, prices)
        if not found.converged:
            found.defaults = {"max_iterations": most}
        found.extra_cost_bound = max(search.upper - search.lower, 0.0) + coarse
        return for_the_day(found, day)


async def _hear(dso: Upward) -> Heard:
    return await dso.children.gather(CostCurve, CostCurves, Reach) if dso.children else {}


def _has_plans(heard: Sequence[Heard]) -> bool:
    return any(isinstance(sent, Reach) for sent in heard[0].values())


def _has_marks(dso: Upward) -> bool:
    return any(entry.bid.mark for entry in dso.book.entries)


def _for_plans(day: Day[Any], heard: Sequence[Heard]) -> Sequence[Mapping[str, CostCurve | Reach]]:
    """Plans are mixed, which takes convex costs."""
    what, instead = (
        "exact, with energy limits or several substations,",
        "--scheme flow-based or common",
    )
    day.map(lambda side: require_divisible(side, what, instead))
    for dso in (dso for own in heard for dso, sent in own.items() if isinstance(sent, CostCurves)):
        raise UnsupportedError(
            f"{what} needs divisible bids, and those to {dso} are not; use {instead}"
        )
    return cast(Any, heard)


def _overstatement(told: Heard) -> float:
    return math.fsum(
        sent.cases[0].overstatement if isinstance(sent, CostCurves) else sent.overstatement
        for sent in told.values()
    )


def _place_curves(dso: Upward, told: Heard) -> None:
    if dso.children:
        dso.children.place_curves(
            {
                child: sent.curve if isinstance(sent, CostCurve) else sent.curves
                for child, sent in told.items()
                if not isinstance(sent, Reach)
            }
        )
