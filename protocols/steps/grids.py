"""Sending a whole grid with its bids, as `common` and `idealized` do. A DSO passes up its
children's too."""

from collections.abc import Iterator, Mapping, Sequence

from msgspec.structs import replace

from ...market.bids.bid import terms_of
from ...market.bids.book import Book, Entry, bind_later_layers
from ...market.bids.clearing import Clearing
from ...market.bids.groups import is_dependent
from ...market.clearing.model import OperatorModel
from ...market.clearing.period import PeriodModel, Ports
from ...market.curves.tariff import Tariff
from ...market.formulations.network import Period
from ...market.grids.controls import moved
from ..messages import Activations, ForwardedBids, GridAndBids
from ..roles.children import Children, as_bid
from ..roles.day import Day
from ..roles.operator import Side, is_linked
from ..roles.upward import Upward
from .layers import activate, anonymise, anonymous_links
from .limits import close_market

Grids = Mapping[str, GridAndBids]
"""By child."""


async def gather_grids(dso: Upward) -> Grids:
    if not (children := dso.children):
        return {}
    told = dict(sorted((await children.gather(GridAndBids)).items()))
    for child, sent in told.items():
        children.ports[child].told_mw = sent.flow_mw or 0.0
        children.note_layer_1(child, sent.payment, sent.scheduled_mw)
    see_only(children, told)
    dso.system = children.system
    return told


def see_only(side: Side, told: Mapping[str, GridAndBids | ForwardedBids]) -> None:
    """A DSO that has missed a deadline further down is part of its parent's load."""

    def unheard(dso: str, sent: GridAndBids) -> Iterator[str]:
        for child in side.system.children(dso):
            yield from unheard(child, sent.below[child]) if child in sent.below else [child]

    if side.seat.has_deadline:
        grids = ((dso, sent) for dso, sent in told.items() if isinstance(sent, GridAndBids))
        side.system = side.system.without([name for own in grids for name in unheard(*own)])


async def disclose_grid(dso: Upward, below: Grids, bought: Clearing | None = None) -> None:
    """Send the grid along with the bids that are left, and activate what is bought.

    The DSO has itself `bought` some of the bids `below`, which are as that has left them.
    """
    close_market(dso)
    # The market above sets anew whatever costs nothing.
    dso.book.release([k for k in dso.book.resettable() if not dso.book.entries[k].bid.price], 2)
    bids = dso.operator.layer_2_bids(with_controls=True)
    keys, offers = anonymise(dso, bids, {})
    buses, links = tuple(bids[key].bus for key in keys), anonymous_links(dso, keys)
    flows_mw = (dso.flow_mw, dso.scheduled_mw) if dso.under_dso else ()
    grid, payment = dso.operator.own_grid(), dso.interface_payment
    dso.send(dso.parent, GridAndBids(grid, payment, offers, buses, links, dict(below), *flows_mw))
    activate(dso, keys, answer := await dso.receive(dso.parent, Activations))
    if children := dso.children:
        children.plan({child: own.flows_mw for child, own in answer.below.items()})
        for child, own in answer.below.items():
            dso.send(child, _with_purchases(own, child, dso, bought) if bought else own)


def add_grids(model: PeriodModel, dso: str, sent: GridAndBids) -> None:
    bids = {o.id: as_bid(o, bus, "") for o, bus in zip(sent.offers, sent.buses, strict=True)}
    near_mw = {child: own.flow_mw or 0.0 for child, own in sent.below.items()}
    model.add_grid(dso, Period(sent.grid, bids, sent.links, near_mw=near_mw))
    for child, own in sent.below.items():
        add_grids(model, child, own)


def links_periods(sent: GridAndBids | ForwardedBids) -> bool:
    """Whether it has energy links or conditions."""
    every = sent.subtree() if isinstance(sent, GridAndBids) else [sent]
    return any(own.links or any(offer.needs for offer in own.offers) for own in every)


class LayerOverGrids:
    """Layer 1 of a DSO that sees the grids below it, and may buy any bid in them."""

    def __init__(self, day: Day[Children], told: Sequence[Grids]) -> None:
        self._children, self.left = day, told
        """By period: the grids below, after what it has bought."""
        self.bought: Sequence[Clearing] = ()

    def __call__(self, day: Day[Upward], tariffs: Sequence[Tariff]) -> list[Clearing]:
        linked = is_linked(day) or any(any(map(links_periods, own.values())) for own in self.left)
        first, told = day.first, self.left

        def fill(t: int, model: PeriodModel) -> None:
            model.above.charge([tariffs[t]])
            for child, sent in told[t].items():
                add_grids(model, child, sent)

        ports = Ports(first.name, first.interfaces, first.shares, first.system)
        periods = [own.period_of(own.book.open_bids(1)).in_order() for own in self._children]
        self.bought = own = OperatorModel(ports, "Layer 1", periods, linked, fill).clear()
        for at, grids in zip(own, told, strict=True):
            _release_free_controls(at, grids)
        self.left = _left(told, own)
        day.map(Upward.activate, own)
        for children, at in zip(self._children, self.bought, strict=True):
            children.plan(at.substation_flows_mw)
            children.forwarded_cost += at.offers_cost
        bind_later_layers([dso.book for dso in day], layer=1)
        return own


def _release_free_controls(bought: Clearing, grids: Grids) -> None:
    """The market above sets them anew."""
    for dso, sent in grids.items():
        for offer in sent.offers:
            if offer.unit != "mw" and not (offer.price or offer.min_mw or is_dependent(offer)):
                bought.offer_activations[dso].pop(offer.id, None)
        _release_free_controls(bought, sent.below)


def _left(told: Sequence[Grids], bought: Sequence[Clearing]) -> list[dict[str, GridAndBids]]:
    left: list[dict[str, GridAndBids]] = [{} for _ in told]
    for dso in told[0]:
        day = [own[dso] for own in told]
        books = [_book(s, at.offer_activations[dso]) for s, at in zip(day, bought, strict=True)]
        bind_later_layers(books, layer=1)
        below = _left([sent.below for sent in day], bought)
        for t, (sent, book) in enumerate(zip(day, books, strict=True)):
            bids = book.open_bids(2)
            ids = {key: sent.offers[key].id for key in bids}
            offers = (
                replace(
                    sent.offers[key],
                    volume_mw=bid.volume_mw,
                    min_mw=bid.min_mw,
                    mark=bid.mark,
                    needs=bid.needs,
                    **terms_of(bid, ids),
                )
                for key, bid in bids.items()
            )
            left[t][dso] = replace(
                sent,
                grid=moved(sent.grid, book.amounts()),
                offers=tuple(offers),
                buses=tuple(bid.bus for bid in bids.values()),
                links=tuple(link.rekeyed(link.name, ids) for link in book.links),
                below=below[t],
                flow_mw=bought[t].flows_mw[dso],
            )
    return left


def _book(sent: GridAndBids, bought_mw: Mapping[int, float]) -> Book:
    """Its keys are the offers' places."""
    book, places = Book(), zip(sent.offers, sent.buses, strict=True)
    keys = book.add(Entry("", as_bid(offer, bus, "")) for offer, bus in places)
    key_of = {offer.id: key for offer, key in zip(sent.offers, keys, strict=True)}
    book.links = [link.rekeyed(link.name, key_of) for link in sent.links]
    for entry in (entry for entry in book.entries if entry.bid.backing):
        entry.bid = replace(entry.bid, **terms_of(entry.bid, key_of))
    book.activate(1, {key_of[offer]: mw for offer, mw in bought_mw.items()})
    return book


def _with_purchases(answer: Activations, dso: str, buyer: Upward, bought: Clearing) -> Activations:
    own, prices = bought.offer_activations[dso], answer.cleared_prices
    if buyer.options.settlement == "cleared":
        prices = (prices or {}) | {buyer.name: bought.disclosed_nodal_prices[dso]}
    return replace(
        answer,
        mw={offer: answer.mw.get(offer, 0.0) + own.get(offer, 0.0) for offer in answer.mw | own},
        dso_mw=(answer.dso_mw or {}) | ({buyer.name: own} if own else {}) or None,
        cleared_prices=prices,
        below={
            child: _with_purchases(a, child, buyer, bought) for child, a in answer.below.items()
        },
    )
