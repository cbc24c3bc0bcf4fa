"""`exact` with indivisible bids: a DSO sends several curves, and its parent picks one."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

from ...market.bids.bid import NEGLIGIBLE_MW
from ...market.curves.curve import Curve
from ...market.curves.lowest import lowest_somewhere
from ...market.decomposition.curve_choice import CaseCurves
from ...market.decomposition.curve_search import ChoiceCurve, CurveSearch, are_few
from ..conversation import Repeat, Script
from ..messages import Disclosure, Glimpse, GridView, Message, SetPoint
from ..roles.upward import Upward

_COMPARED = 200


class CostCurves(Message, frozen=True):
    """Each curve is that of one choice of which indivisible bids clear."""

    cases: dict[int, CaseCurves]

    @property
    def curves(self) -> list[Curve]:
        return [curve for case in self.cases.values() for curve in case.curves.values()]

    @property
    def overstatement(self) -> float:
        return self.cases[0].overstatement

    def with_rests(self) -> list[Curve]:
        return [*self.curves, *(case.rest for case in self.cases.values() if case.rest)]

    def discloses(self) -> Disclosure:
        lesson = "safe flows and their cost; slopes are bid prices, and jumps show indivisible bids"
        return {"curve points": sum(len(curve.points) for curve in self.with_rests())}, lesson

    def glimpses(self, before: Message | None, options: Mapping[str, Any]) -> Iterable[Glimpse]:
        for case in self.cases.values():
            yield from ((price, abs(mw)) for mw, price in case.last_accepted.values())
        for curve in self.with_rests():
            yield from ((-slope, b - a) for a, b, slope in curve.segments())
        yield from _jumps(self.curves)

    def shows_of_grid(self) -> GridView:
        return GridView(range_ends=2)


def _jumps(curves: Sequence[Curve]) -> Iterable[Glimpse]:
    """Two choices that differ by one indivisible bid lie its volume and its cost apart."""
    for end in (0, -1):
        for a, b in combinations(sorted(curve.points[end] for curve in curves[:_COMPARED]), 2):
            if b[0] - a[0] > NEGLIGIBLE_MW:
                yield (a[1] - b[1]) / (b[0] - a[0]), b[0] - a[0]


class Inquiry(Message, frozen=True):
    """For more curves: those with the least cost + price × flow, between two flows."""

    case: int
    price: float
    low_mw: float
    high_mw: float
    most: float | None
    """Above this, none could gain enough."""
    count: int

    def discloses(self) -> Disclosure:
        return {"prices": 1, "flows": 2}, "the TSO's price, and the flows that it may yet want"


INQUIRING: Script = (Repeat(("tso", Inquiry, "dso"), ("dso", CostCurves, "tso")),)


def has_curves(dso: Upward) -> bool:
    """Whether it sends curves. A parent that may have plans to mix must get them all at once, and
    over a linked day it would have too many to pick from."""
    market, system = dso.market(), dso.system
    if dso.seat.linked:
        return market.divisible and not any(bid.mark for bid in market.bids.values())
    may_meet_plans = system.is_cascade or system.meshed_dsos
    return market.divisible or not may_meet_plans or are_few(market.bids)


async def offer_choices(dso: Upward, overstated: float) -> None:
    """Until the parent picks a curve. The children's curves have `overstated` their cost."""
    search, sent, bids = CurveSearch(dso.market()), list[ChoiceCurve](), dso.market().bids
    base = dso.children.base_cost if dso.children else 0.0

    def news(is_complete: bool) -> CostCurves:
        lowest = (search.choices[i] for i in lowest_somewhere(search.curves))
        known = {*map(id, sent)}
        new = [choice for choice in lowest if id(choice) not in known]
        curves = {len(sent) + i: choice.curve.raised_by(base) for i, choice in enumerate(new)}
        sent.extend(new)
        rest = search.rest.raised_by(base) if search.rest and not is_complete else None
        priced = curves if dso.options.settlement == "cleared" else ()
        last = {i: own for i in priced if (own := sent[i].last_accepted(bids))}
        slack = 0.0 if is_complete else search.slack
        return CostCurves({0: CaseCurves(curves, rest, overstated + slack, last_accepted=last)})

    first = news(search.list_all())
    if not first.with_rests():
        dso.market().clear_at_price(0.0, dso.flow_mw)
    dso.send(dso.parent, first)
    while isinstance(asked := await dso.receive(dso.parent, Inquiry, SetPoint), Inquiry):
        most = math.inf if asked.most is None else asked.most - base
        search.look_at(asked.price, (asked.low_mw, asked.high_mw), most, asked.count)
        dso.send(dso.parent, news(False))
    mw, named = asked.flow_mw, sent if asked.plan is None else [sent[asked.plan]]
    chosen = min(named, key=lambda own: (max(own.curve.miss_mw(mw), 1e-7), own.curve.cost(mw)))
    dso.activate(chosen.clear_at_flow(mw, asked.price))


async def offer_positions(dso: Upward, overstated: float) -> None:
    """A curve for each position of the taps that is the cheapest at some flow."""
    every = list(dso.market().positions.curves.items())
    sent = [every[i] for i in lowest_somewhere([curve for _, curve in every])]
    base = dso.children.base_cost if dso.children else 0.0
    curves = {i: curve.raised_by(base) for i, (_, curve) in enumerate(sent)}
    dso.send(dso.parent, CostCurves({0: CaseCurves(curves, None, overstated)}))
    while isinstance(asked := await dso.receive(dso.parent, Inquiry, SetPoint), Inquiry):
        dso.send(dso.parent, CostCurves({0: CaseCurves({}, None, overstated)}))
    market, curve = sent[asked.plan or 0]
    dso.activate(market.clear_at_flow(curve.nearest_mw(asked.flow_mw), asked.price))
