"""Bids in a DSO's grid that go straight to the TSO: an FSP's part, and the TSO's books of them.

The TSO learns under which DSO a bid lies. A connection is only a number to it.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress

from msgspec.structs import replace

from ...market.bids.bid import NEGLIGIBLE_MW, Bid, sign
from ...market.bids.clearing import Clearing
from ...market.bids.groups import is_dependent
from ...market.bids.links import linked_keys
from ...market.errors import RunError
from ...market.formulations.limit_rows import LimitRow
from ...market.grids.limits import SAFETY_TOLERANCE
from ..clock import MissedError
from ..messages import Awards, Bids, ForwardedBids
from ..roles.downward import Downward
from ..roles.operator import Side
from ..roles.party import Fsp
from .bidding import answers_of, open_book
from .envelope_messages import (
    Capacities,
    Capacity,
    DirectBids,
    Envelopes,
    Orders,
    PlannedFlow,
    ReactiveOrders,
    Use,
)
from .layers import anonymise, anonymous_links


async def sell_within_envelopes(fsp: Fsp) -> None:
    tso = fsp.system.tso
    below = {dso: bids for dso, bids in fsp.bids.items() if dso != tso}
    for operator, notice in fsp.notice.items():
        fsp.send(operator, notice)
    fsp.send(tso, fsp.bids.get(tso, Bids(())))
    for dso, bids in below.items():
        fsp.send(dso, Capacities(tuple(_capacities(fsp, bids)), bids.schedule))
    limits = {dso: (await fsp.receive(dso, Envelopes)).mw for dso in below}
    hidden = {dso: _without_buses(bids, limits[dso]) for dso, bids in below.items()}
    offered = {dso: bids for dso, (bids, _) in hidden.items()}
    fsp.send(tso, DirectBids(offered, {dso: own for dso, (_, own) in hidden.items() if own.mw}))
    orders = await fsp.receive(tso, Orders)
    for dso, bids in below.items():
        _check(fsp, bids, limits[dso], used := orders.mw.get(dso, {}))
        fsp.send(dso, Use(used))
    answer = await fsp.receive(tso, Awards)
    fsp.answers |= {tso: replace(answer, below={})} if tso in fsp.bids else {}
    for dso in below:
        own, buses = answer.below.get(dso, Awards(())), list(limits[dso])
        awards = own.awards + (await fsp.receive(dso, ReactiveOrders)).awards
        prices = {buses[int(place)]: price for place, price in own.local_prices.items()}
        fsp.answers[dso] = replace(own, awards=awards, local_prices=prices)


def _capacities(fsp: Fsp, sent: Bids) -> Iterator[Capacity]:
    linked = linked_keys(sent.links)
    for key, bid in enumerate(sent.bids):
        is_tied = bool(
            bid.min_mw or is_dependent(bid) or key in linked or bid.name in fsp.in_blocks
        )
        if bid.unit == "mw":
            yield Capacity(bid.name, bid.bus, bid.direction, bid.volume_mw, is_tied)
        elif bid.price or is_tied:
            fsp.seat.warnings.append(
                f"a DSO that sees no price buys no reactive power, so of {fsp.name} it takes only "
                "what is free and has no minimum or tie"
            )
        elif (mvar := _at_any_output(bid, sent)) > NEGLIGIBLE_MW:
            yield Capacity(bid.name, bid.bus, bid.direction, mvar, unit=bid.unit)


def _at_any_output(bid: Bid, sent: Bids) -> float:
    lost = sum(min(weight, 0.0) * sent.bids[key].volume_mw for key, weight in bid.backing)
    return bid.volume_mw if bid.firm is None else min(bid.firm + lost, bid.volume_mw)


def _without_buses(sent: Bids, limits: Mapping[str, tuple[float, float]]) -> tuple[Bids, Envelopes]:
    places = {bus: str(place) for place, bus in enumerate(limits)}
    kept = {k: b for k, b in enumerate(sent.bids) if b.unit == "mw" and b.bus in places}
    keys, reach = {key: i for i, key in enumerate(kept)}, defaultdict(lambda: [0.0, 0.0])
    for bid in kept.values():
        reach[bid.bus][bid.direction == "up"] += sign(bid.direction) * bid.volume_mw
    bids = tuple(replace(bid, bus=places[bid.bus]) for bid in kept.values())
    holding = {
        places[bus]: (low, high)
        for bus, (low, high) in limits.items()
        if low > reach[bus][0] + NEGLIGIBLE_MW or high < reach[bus][1] - NEGLIGIBLE_MW
    }
    links = tuple(link.rekeyed(link.name, keys) for link in sent.links)
    return Bids(bids, links=links), Envelopes(holding)


def _check(
    fsp: Fsp, sent: Bids, limits: Mapping[str, tuple[float, float]], used: Mapping[str, float]
) -> None:
    """With no order it keeps its schedule, which the verdict then judges."""
    moved_mw = defaultdict[str, float](float)
    for bid in (bid for bid in sent.bids if bid.name in used):
        moved_mw[bid.bus] += sign(bid.direction) * used[bid.name]
    for bus, mw in moved_mw.items():
        low, high = limits.get(bus, (0.0, 0.0))
        if not low - SAFETY_TOLERANCE <= mw <= high + SAFETY_TOLERANCE:
            raise RunError(
                f"{fsp.when}the TSO's orders take {fsp.name} out of its envelope at {bus}"
            )


async def hear_direct_bids(tso: Downward) -> dict[str, "DirectBook"]:
    """By DSO. Those that come late are not in the market."""
    told: dict[str, DirectBids] = {}
    for fsp in (fsp for fsp in tso.operator.bidders if fsp not in tso.seat.mailbox.missed):
        with suppress(MissedError):
            told[fsp] = await tso.receive(fsp, DirectBids)
    for fsp, sent in told.items():
        for name in sent.bids.keys() - tso.seat.system.parents.keys():
            raise RunError(f'{fsp} has sent bids in the grid of "{name:.64}", which is no DSO')
    return {dso: DirectBook(tso, dso, told) for dso in tso.dsos}


class DirectBook:
    """The TSO's, of the bids in one of its DSOs and all grids below that."""

    def __init__(self, tso: Downward, dso: str, told: Mapping[str, DirectBids]) -> None:
        self._side, self._dso, self._told = Side(tso.operator.twin()), dso, told
        operator, grids = self._side.operator, set(tso.system.subtree(dso))
        places = ((fsp, name) for fsp, sent in told.items() for name in sent.bids if name in grids)
        self._owners = {f"{fsp} in {name}": (fsp, name) for fsp, name in places}
        received = {owner: told[fsp].bids[name] for owner, (fsp, name) in self._owners.items()}
        operator.received = received
        operator.sites = defaultdict(set, {k: {b.bus for b in x.bids} for k, x in received.items()})
        open_book(operator, has_own=False)
        self._keys, self._offers = anonymise(self._side, self._side.layer_2_bids(), {})

    def as_forwarded(self, planned: PlannedFlow) -> ForwardedBids:
        links = anonymous_links(self._side, self._keys)
        return ForwardedBids(planned.flow_mw, 0.0, self._offers, planned.shares, links)

    def rows(self) -> list[LimitRow]:
        """Two for each envelope."""
        uses, entries = (
            defaultdict[tuple[str, str], dict[int, float]](dict),
            self._side.book.entries,
        )
        for offer, entry in enumerate(entries[key] for key in self._keys):
            uses[entry.fsp, entry.bid.bus][offer] = sign(entry.bid.direction)
        return [
            LimitRow({offer: way * use for offer, use in uses[owner, place].items()}, way * end)
            for owner, (fsp, name) in self._owners.items()
            for place, ends in self._told[fsp].envelopes.get(name, Envelopes()).mw.items()
            for way, end in zip((-1.0, 1.0), ends, strict=True)
        ]

    def activate(self, clearing: Clearing) -> Iterator[tuple[str, str, dict[str, float]]]:
        """Gives each FSP and DSO with the MW by bid."""
        cleared, book = clearing.offer_activations[self._dso], self._side.book
        book.activate(2, {self._keys[offer]: mw for offer, mw in cleared.items()})
        self._side.operator.cleared_prices = {"": {"": clearing.offer_prices[self._dso]}}
        for owner, (fsp, name) in self._owners.items():
            yield fsp, name, {award.bid: award.mw for award in book.awards[owner]}

    def answers(self, congested: bool) -> Iterator[tuple[str, str, Awards]]:
        self._side.operator.congested = congested
        for owner, answer in answers_of(self._side.operator, self._owners).items():
            yield *self._owners[owner], answer
