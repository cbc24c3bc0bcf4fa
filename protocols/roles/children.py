"""A DSO's side toward its children. What they offer enters its book as bids at their buses."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from msgspec.structs import replace as replace_in

from ...market.bids.bid import NEGLIGIBLE_MW, Bid, Offer, sign, terms_of
from ...market.bids.book import Entry
from ...market.bids.clearing import Clearing
from ...market.bids.groups import dependencies_of, intact
from ...market.curves.as_bids import AsBids, curve_as_bids, curves_as_bids
from ...market.curves.curve import Curve, Point
from ...market.formulations.boundary import pooled
from ..messages import Activations, ForwardedBids, SetPoint
from .downward import Downward
from .operator import Operator


class Children(Downward):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator)
        self.base_cost = 0.0
        """The children's, while no piece of their curves is active."""
        self._curves: dict[str, tuple[AsBids, range]] = {}

    def bus_of(self, child: str) -> str:
        return self.ports[child].bus

    def note_layer_1(self, child: str, payment: float, scheduled_mw: float | None) -> None:
        self.ports[child].scheduled_mw = scheduled_mw or 0.0
        self.interface_payment -= payment

    def place_curves(self, curves: Mapping[str, Curve | Sequence[Curve]]) -> None:
        """Each child's cost is one curve, or the lowest of several."""
        self.place(
            {
                dso: curve_as_bids(own, self.bus_of(dso))
                if isinstance(own, Curve)
                else curves_as_bids(own, self.bus_of(dso), group=dso)
                for dso, own in curves.items()
            }
        )

    def place(self, costs: Mapping[str, AsBids]) -> None:
        """The children's costs of their flows, in place of any before."""
        self._remove_curves()
        for dso in sorted(costs):
            keys = self.book.add(Entry(dso, bid) for bid in costs[dso].bids)
            self._curves[dso] = costs[dso], keys
            self.ports[dso].told_mw = costs[dso].flow_mw
        self.base_cost = math.fsum(own.cost for own in costs.values())

    def flows_in(self, clearing: Clearing) -> dict[str, float]:
        """Those that a clearing with the curves gives the children."""
        flows_mw, cleared = {}, clearing.activations
        for dso, (own, keys) in self._curves.items():
            pairs = zip(own.bids, keys, strict=True)
            moved_mw = math.fsum(sign(bid.direction) * cleared.get(key, 0.0) for bid, key in pairs)
            flows_mw[dso] = min(max(own.flow_mw - moved_mw, own.reach[0]), own.reach[1])
        return flows_mw

    def without_curves(self, clearing: Clearing) -> Clearing:
        """The DSO's own part of its last clearing. The rest becomes the children's flows."""
        if not self._curves:
            return clearing
        self.plan({dso: (mw,) for dso, mw in self.flows_in(clearing).items()})
        self._remove_curves()
        own = {key: mw for key, mw in clearing.activations.items() if key < len(self.book.entries)}
        return replace(clearing, activations=own)

    def send_flows(self, priced: bool = True) -> None:
        """Once the DSO has activated a clearing with the curves."""
        for dso, flows_mw in self.planned_mw.items():
            if priced:
                self.interface_prices[dso] = self.operator.nodal_prices[1][self.bus_of(dso)]
            self.send(dso, SetPoint(math.fsum(flows_mw), self.interface_prices.get(dso)))

    def _remove_curves(self) -> None:
        if self._curves:
            del self.book.entries[min(keys.start for _, keys in self._curves.values()) :]
        self._curves = {}

    def place_offers(
        self, dso: str, sent: ForwardedBids, within_interface: bool = True
    ) -> dict[int, int]:
        """Returns each one's key, by its id."""
        port = self.ports[dso]
        substations = list(map(self.operator.scheduled_grid.narrowed, port.substations))
        at, port.shares, port.imbalance_mw = substations[0], sent.shares, sent.imbalance_mw
        bids = {offer.id: as_bid(offer, at.parent_bus, dso) for offer in sent.offers}
        if within_interface and not port.on_equivalent:
            at = pooled(substations, sent.shares or (1.0,))
            bids = _fitting(bids, sent.flow_mw - at.min_mw, at.max_mw - sent.flow_mw)
        # A DSO repairs its grid with its own FSPs' bids alone.
        keys = self.book.add(Entry(dso, bid, layers=(1, 2)) for bid in bids.values())
        key_of = dict(zip(bids, keys, strict=True))
        for entry in (self.book.entries[key] for key in keys if self.book.entries[key].bid.backing):
            entry.bid = replace_in(entry.bid, **terms_of(entry.bid, key_of))
        self.book.links += (link.rekeyed(f"{dso}/{link.name}", key_of) for link in sent.links)
        self.tell_flow(dso, sent.flow_mw, sent.mvar_by_flow)
        return key_of

    def tell_flow(self, dso: str, flow_mw: float, mvar_by_flow: Sequence[Point]) -> None:
        self.ports[dso].told_mw, self.ports[dso].mvar_by_flow = flow_mw, mvar_by_flow
        self.ports[dso].expect(flow_mw, self.operator.scheduled_grid.mvar_per_mw)

    def expect_mvar(self, activations: Mapping[int, float]) -> float:
        """That which each child would draw with these too. Returns the greatest change."""
        flows_mw = {dso: port.told_mw or 0.0 for dso, port in self.ports.items()}
        for key, entry in enumerate(self.book.entries):
            if entry.fsp in flows_mw and entry.bid.unit == "mw":
                mw = entry.activated_mw + activations.get(key, 0.0)
                flows_mw[entry.fsp] -= sign(entry.bid.direction) * mw
        ratio = self.operator.scheduled_grid.mvar_per_mw
        return max(self.ports[dso].expect(mw, ratio) for dso, mw in flows_mw.items())

    def send_activations(
        self,
        row_prices: Mapping[str, tuple[float, ...]] | None = None,
        splits_mw: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        """Tell each child what this DSO and those above have bought of its offers.

        `splits_mw` are the flows at each one's further substations, where the market knew them.
        """
        self.expect_mvar({})
        for dso in self.dsos:
            total: defaultdict[int, float] = defaultdict(float)
            by_dso: dict[str, dict[int, float]] = {}
            first: dict[int, float] | None = {} if self.options.procurement == "separate" else None
            for award in (awards := self.book.awards[dso]):
                total[offer := int(award.bid)] += award.amount
                if first is not None and award.product == "congestion":
                    first[offer] = award.amount
                if buyer := self.name if award.layer == 1 else award.buyer:
                    own = by_dso.setdefault(buyer, {})
                    own[offer] = own.get(offer, 0.0) + award.amount
            port = self.ports[dso]
            port.booked_mw = math.fsum(sign(award.direction) * award.mw for award in awards)
            port.planned_mw = port.forecast((port.told_mw or 0.0) - port.booked_mw)
            if split_mw := (splits_mw or {}).get(dso):
                port.planned_mw = (math.fsum(port.planned_mw) - math.fsum(split_mw), *split_mw)
            answer = Activations(
                dict(total),
                congestion_mw=first,
                flows_mw=port.planned_mw if split_mw else (),
                dso_mw=by_dso or None,
                cleared_prices=self._cleared_prices(self.bus_of(dso)),
                row_prices=(row_prices or {}).get(dso, ()),
            )
            self.send(dso, answer)

    def _cleared_prices(self, bus: str) -> dict[str, dict[str, float]] | None:
        """If this DSO was told those above it."""
        if not (prices := dict(self.operator.cleared_prices)):
            return None
        if own := self.operator.nodal_prices.get(1):
            prices[self.name] = own
        return {name: {"": at[bus if bus in at else ""]} for name, at in prices.items()}


def as_bid(offer: Offer, bus: str, dso: str) -> Bid:
    """Its name is its id, in which equal offers keep their order."""
    prefixed = f"{dso}/{{}}".format if dso else str
    one_way, ties = offer.one_way and prefixed(offer.one_way), dependencies_of(offer, prefixed)
    ties |= terms_of(offer) | ({"changer": prefixed(offer.changer)} if offer.changer else {})
    figures = offer.volume_mw, offer.price, offer.min_mw
    return Bid(f"{offer.id:06}", bus, offer.direction, *figures, one_way, **ties)


def _fitting(bids: Mapping[int, Bid], up_mw: float, down_mw: float) -> dict[int, Bid]:
    """In merit order, as far as there is room for all of one direction."""
    room_mw, kept_mw = {"up": up_mw, "down": down_mw}, {}
    taken_mw: dict[tuple[str, str], float] = {}
    for key, bid in bids.items():
        shared_mw = taken_mw.get(group := (bid.exclusive, bid.direction), 0.0)
        volume_mw = min(bid.volume_mw, room_mw[bid.direction] + shared_mw)
        if volume_mw > max(bid.min_mw - NEGLIGIBLE_MW, NEGLIGIBLE_MW):
            room_mw[bid.direction] -= max(volume_mw - shared_mw, 0.0)
            kept_mw[key] = volume_mw
            taken_mw |= {group: max(volume_mw, shared_mw)} if bid.exclusive else {}
    return {
        key: replace_in(bids[key], volume_mw=mw, min_mw=min(bids[key].min_mw, mw))
        for key, mw in intact(bids, kept_mw).items()
    }
