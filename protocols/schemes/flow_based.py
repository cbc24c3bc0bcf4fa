from collections.abc import Mapping
from typing import ClassVar

from msgspec.structs import replace

from ...market.bids.bid import Bid, Offer, midpoint_price, sign
from ...market.bids.groups import plain
from ...market.clearing.period import PeriodModel
from ...market.formulations.bid_variables import BidVariables
from ...market.formulations.limit_rows import (
    LimitRow,
    binding_rows,
    check_rows,
    linear_flow,
    nodal_prices,
    tightest,
)
from ...market.formulations.loops import ChildRows, Loops
from ...market.formulations.network import Period
from ...market.grids.controls import changers
from ...market.joint.offers import Offers
from ..messages import Activations, Disclosure, ForwardedBids, GridView, Message
from ..report import Findings
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.upward import Upward
from ..scheme import DayScheme, Found
from ..steps.joint_search import SEARCHING, follow, lead, note_port
from ..steps.layer_2 import clear_layer_2
from ..steps.layers import activate, anonymise, anonymous_links


class LimitRows(Message, frozen=True):
    """One for each limit that the offers, which come next, could break."""

    rows: tuple[LimitRow, ...]
    angles: tuple[LimitRow, ...] = ()
    """For each further substation: its angle to the first is the sum of the uses less the room."""

    def discloses(self) -> Disclosure:
        lesson = "the room on each limit that can bind, and each offer's use of it; no bus or line"
        if not self.angles:
            return {"limits": len(self.rows)}, lesson
        lesson += "; the reactances between the substations, and how each offer lies between them"
        return {"limits": len(self.rows), "equivalents": 1}, lesson

    def shows_of_grid(self) -> GridView:
        shared = {offer for row in self.rows if len(row.uses) > 1 for offer in row.uses}
        shared.update(offer for row in self.angles for offer in row.uses)
        limits = set()
        for row in self.rows:
            uses = [*sorted(row.uses.items()), *((~k, x) for k, x in enumerate(row.splits) if x)]
            # A limit's two sides count once.
            limits.add(tuple((offer, use * uses[0][1] / abs(uses[0][1])) for offer, use in uses))
        return GridView(limits=len(limits), offers_placed=len(shared))


class FlowBased(DayScheme):
    """DSOs send offers, and an anonymous row for each limit. The common cost, for any bids."""

    name = "flow-based"
    source = "flexrelay"
    accepts = ("entry_threshold", "counter_activation", "gap", "max_iterations")
    defaults: ClassVar = {"max_iterations": None}
    allowed = (
        ("dso", LimitRows, "tso"),
        ("dso", ForwardedBids, "tso"),
        ("tso", Activations, "dso"),
    )

    joint_allowed = (allowed[1], *SEARCHING, allowed[2])

    async def dso_day(self, day: Day[Upward]) -> Found:
        if self.decides_voltages(day):
            return await day.in_parts(day.first.seat.linked, _offer_in_steps)
        await day.each(_offer_with_rows)

    async def tso_day(self, day: Day[Downward]) -> Found:
        if self.decides_voltages(day):
            return await day.in_parts(day.first.seat.linked, _buy_in_steps)
        told = await day.each(lambda tso: tso.gather(LimitRows))
        rows = [{dso: (sent.rows, sent.angles) for dso, sent in own.items()} for own in told]
        clearings = await clear_layer_2(day, "the flow-based market", rows)
        for tso, clearing in zip(day, clearings, strict=True):
            tso.interface_prices = clearing.interface_prices


async def _offer_in_steps(day: Day[Upward]) -> None:
    """The offers go up once, and their effects in every step."""
    keys, offers = zip(*await day.each(_offer), strict=True)
    periods = [
        Period(
            dso.operator.own_grid(),
            {k: dso.book.entries[k].bid for at, k in ids if not at},
            dso.book.links,
            dso.when,
        )
        for dso, ids in zip(day, offers, strict=True)
    ]
    for dso, own, child in zip(day, keys, await follow(day, periods, offers), strict=True):
        activate(dso, own, await dso.receive(dso.parent, Activations))
        if dso.children:
            dso.children.send_activations()
        note_port(dso, child, layer=2)


async def _offer(dso: Upward) -> tuple[list[int], Offers]:
    places: dict[int, tuple[str, int]] = {}
    if children := dso.children:
        for child, sent in sorted((await children.gather(ForwardedBids)).items()):
            key_of = children.place_offers(child, sent, within_interface=False)
            places |= {key: (child, offer) for offer, key in key_of.items()}
    keys, offers = anonymise(dso, dso.operator.layer_2_bids(with_controls=True), {})
    offers, links = tuple(_unnamed(dso, offer) for offer in offers), anonymous_links(dso, keys)
    dso.send(dso.parent, ForwardedBids(dso.grid.net_load_mw, 0.0, offers, links=links))
    return keys, {places.get(key, ("", key)): offer for offer, key in enumerate(keys)}


async def _buy_in_steps(day: Day[Downward]) -> Findings:
    told = await day.each(lambda tso: tso.gather(ForwardedBids))

    def fill(t: int, model: PeriodModel) -> None:
        for dso, sent in told[t].items():
            offers = BidVariables(model.program, {o.id: o for o in sent.offers}, sent.links, dso)
            offers.keep_apart(offers.bids)
            offers.pull_controls()
            model.below[dso].offers = offers

    found, clearings = await lead(day, "the flow-based market", fill)
    for tso, clearing in zip(day, clearings, strict=True):
        for dso in tso.dsos:
            tso.send(dso, Activations(clearing.offer_activations[dso]))
    return found


async def _offer_with_rows(dso: Upward) -> None:
    """Its children's offers and rows go up among its own."""
    below = await _take_from_children(dso)
    bids = _with_inner_taps_set(dso)
    flow = linear_flow(dso.grid, dso.interfaces[0])
    loops = Loops(flow, bids, dso.interfaces, below)
    own = binding_rows(flow, bids, dso.under_dso, loops.transfers)
    # Only the DSO can name a limit that no bid relieves.
    if loops.transfers.changes.size:
        check_rows(dso.name, flow, own, bids, loops.transfers)
    elif flow.violations(dso.name):
        dso.market(2, _plain(bids)).relaxed_at_price(0.0)
    keys, offers = anonymise(dso, bids, {})
    offers, ids = tuple(_unnamed(dso, o) for o in offers), {key: i for i, key in enumerate(keys)}
    rows = [*(each.row for each in own), *loops.child_rows()]
    rows += loops.substation_rows() * dso.under_dso
    reactive = {key: sign(bid.direction) for key, bid in bids.items() if bid.unit == "mvar"}
    if flow.grid.holds_mvar and reactive:
        rows += [LimitRow({key: way * x for key, x in reactive.items()}, 0.0) for way in (1, -1)]
    rows, angles = ([_rekeyed(row, ids) for row in each] for each in (rows, loops.angles))
    sent = tightest(rows)
    dso.send(dso.parent, LimitRows(tuple(rows[place] for place in sent), tuple(angles)))
    dso.send(dso.parent, ForwardedBids(dso.flow_mw, 0.0, offers, links=anonymous_links(dso, keys)))
    activate(dso, keys, answer := await dso.receive(dso.parent, Activations))

    priced = dict(zip(sent, answer.row_prices, strict=False))
    duals = (priced.get(place, 0.0) for place in range(len(rows)))
    own_duals = list(zip(own, duals, strict=False))
    duals_below = {child: [next(duals) for _ in told.rows] for child, told in below.items()}
    by_angles, angles_below = loops.prices(own_duals, duals_below, answer.row_prices[len(sent) :])
    start = dso.operator.cleared_prices[""][""] + by_angles
    dso.operator.nodal_prices[2] = prices = nodal_prices(flow, start, own_duals)
    if children := dso.children:
        children.interface_prices = {child: prices[children.bus_of(child)] for child in below}
        # A child's reactive power moves with its flow.
        dso.operator.cleared_prices = {
            "": nodal_prices(flow, start, own_duals, flow.grid.mvar_per_mw)
        }
        amounts = {keys[offer]: amount for offer, amount in answer.mw.items()}
        row_prices = {child: (*duals_below[child], *angles_below[child]) for child in below}
        splits_mw = loops.flows_below(amounts, answer.flows_mw[1:])
        children.send_activations(row_prices, splits_mw)


def _rekeyed(row: LimitRow, keys: Mapping[int, int]) -> LimitRow:
    return replace(row, uses=dict(sorted((keys[key], use) for key, use in row.uses.items())))


def _with_inner_taps_set(dso: Upward) -> dict[int, Bid]:
    """Its bids and controls. No row is exact for a tap whose own side's voltage moves, so the DSO
    first sets each such tap as suits its own grid."""
    bids, lines = dso.operator.layer_2_bids(with_controls=True), dso.grid.lines
    taps = {key: changers(lines)[bid.bus] for key, bid in bids.items() if bid.unit == "tap"}
    root = dso.interfaces[0].dso_bus
    if inner := {key for key, tap in taps.items() if lines[tap.lines[0]].from_bus != root}:
        best = dso.market(2, _plain(bids)).clear_at_price(
            midpoint_price(bids.values()), dso.flow_mw
        )
        dso.book.activate_more(1, {key: x for key, x in best.activations.items() if key in inner})
        dso.seat.warnings.append(
            f"{dso.name} has set its taps away from the substation beforehand, so the cost may be "
            "above that of common"
        )
    return {key: bid for key, bid in bids.items() if key not in inner}


def _plain(bids: Mapping[int, Bid]) -> dict[int, Bid]:
    return {key: plain(bid) for key, bid in bids.items() if bid.unit != "other"}


def _unnamed(dso: Upward, offer: Offer) -> Offer:
    """Nothing says what kind of control it is."""
    if offer.unit == "mw":
        return offer
    return replace(offer, unit="other", changer=offer.changer and dso.seat.alias(offer.changer))


async def _take_from_children(dso: Upward) -> dict[str, ChildRows]:
    below: dict[str, ChildRows] = {}
    for child in sorted(dso.children.dsos) if dso.children else ():
        assert dso.children
        sent = await dso.receive(child, LimitRows)
        offers = await dso.receive(child, ForwardedBids)
        key_of = dso.children.place_offers(child, offers, within_interface=False)
        rows = ([_rekeyed(row, key_of) for row in each] for each in (sent.rows, sent.angles))
        below[child] = ChildRows(dso.system.interfaces_of(child), *rows)
    return below
