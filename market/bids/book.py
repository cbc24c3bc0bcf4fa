"""An operator's order book: the bids it received and what has become of them.

An uplift is reckoned for each bid, layer and period by itself, so a group or a battery that gains
as a whole may still get one.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from ..record import Record
from .bid import (
    NEGLIGIBLE_MW,
    Amounts,
    Bid,
    Direction,
    added_up,
    given_amounts,
    merit,
    pays_both_ways,
    sign,
)
from .groups import given, is_dependent, whole_groups
from .links import EnergyLink

COMMITTED = "block"
"""The `product` of a block's later row, which was bought with its first."""


class Award(Record, frozen=True, omit_defaults=True):
    """An activation. `price` is the bid's."""

    bid: str
    layer: int
    direction: Direction
    mw: float
    price: float
    product: str = ""
    """`congestion` or `balancing`, where those are separate markets, or `block`."""
    buyer: str = ""
    """In Layer 2 of a cascade: the DSO that bought it, if the TSO did not."""
    cleared_price: float | None = None
    """Its bus's price in its market, where that is what it is paid."""
    mvar: float = 0.0
    """In place of `mw`, for a reactive bid."""

    @property
    def amount(self) -> float:
        return self.mw + self.mvar

    @property
    def cost(self) -> float:
        """Per hour."""
        return sign(self.direction) * self.price * self.amount

    @property
    def premium(self) -> float:
        """What it is paid above its cost."""
        return max(self._gain, 0.0)

    @property
    def uplift(self) -> float:
        """What it is paid on top of the cleared price, at which it would lose money."""
        return max(-self._gain, 0.0)

    @property
    def _gain(self) -> float:
        margin = 0.0 if self.cleared_price is None else self.cleared_price - self.price
        return sign(self.direction) * margin * self.amount


class Rejection(Record, frozen=True):
    """A bid of which nothing cleared, though its bus's price in a market would have paid it."""

    bid: str
    layer: int
    direction: Direction
    volume_mw: float
    price: float
    cleared_price: float


@dataclass
class Entry:
    fsp: str
    bid: Bid
    layers: tuple[int, ...] = (1, 2, 3)
    activated_mw: float = 0.0
    barred: bool = False
    """Whether it must stay as it is, as another's activation counts on that."""
    first_price: float | None = None
    """That of Layer 1, if the bid has had a new one since."""

    def price_in(self, layer: int) -> float:
        return self.first_price if layer == 1 and self.first_price is not None else self.bid.price


class Book:
    """A bid's key is its place in `entries`, which does not depend on the order of arrival."""

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self.entries = sorted(entries, key=lambda e: (merit(e.bid), e.fsp, e.layers))
        self._as_sorted = [entry.bid for entry in self.entries]
        self.awards: defaultdict[str, list[Award]] = defaultdict(list)
        self.links: list[EnergyLink] = []
        self.activations: defaultdict[int, dict[int, float]] = defaultdict(dict)
        """MW by layer, then by key."""
        self._injections: list[tuple[int, Bid, float]] = []

    def add(self, entries: Iterable[Entry]) -> range:
        """After the others, which keep their keys. Returns the new keys."""
        count = len(self.entries)
        self.entries += entries
        return range(count, len(self.entries))

    def fold_links(self) -> None:
        """In a day of one period, a link that only caps an asset's bids becomes their volumes."""
        kept = []
        for link in self.links:
            entries = {key: self.entries[key] for key in link.weights}
            ways = {weight > 0 for weight in link.weights.values()}
            prices = {entry.bid.direction: entry.bid.price for entry in entries.values()}
            gains = prices.get("down", -math.inf) >= prices.get("up", math.inf)
            is_cap = link.low_mwh <= 0 <= link.high_mwh and not link.free_start
            if gains or len(ways) < len(entries) or not is_cap:
                kept.append(link)
                continue
            for key, weight in link.weights.items():
                if weight:
                    most_mw = (link.high_mwh if weight > 0 else link.low_mwh) / weight
                    bid = entries[key].bid
                    entries[key].bid = replace(bid, volume_mw=min(bid.volume_mw, most_mw))
        self.links = kept

    def unused(self) -> dict[int, Bid]:
        """The rest of each bid, whether it may still clear or not."""
        left = {
            key: replace(e.bid, volume_mw=max(mw, 0.0), min_mw=0.0) if e.activated_mw else e.bid
            for key, e in enumerate(self.entries)
            if (mw := e.bid.volume_mw - e.activated_mw) > NEGLIGIBLE_MW or e.bid.backing
        }
        backed = [key for key, bid in left.items() if bid.backing]
        activated = self.activated() if backed else {}
        for key in backed:
            bid = given_amounts(left[key], activated)
            left[key] = replace(bid, firm=(bid.firm or 0.0) - activated.get(key, 0.0))
        return left

    def activated(self) -> dict[int, float]:
        return {key: e.activated_mw for key, e in enumerate(self.entries) if e.activated_mw}

    def resettable(self) -> set[int]:
        """The controls and reactive bids that their operator may set anew after any market."""
        bids = ((key, entry.bid) for key, entry in enumerate(self.entries))
        return {k for k, b in bids if b.unit != "mw" and not (b.min_mw or is_dependent(b))}

    def overdrawn(self) -> bool:
        """Whether an inverter no longer has the range for its reactive power."""
        return any((bid.firm or 0.0) < -1e-7 for bid in self.unused().values())

    def most_beside(
        self, changes: Mapping[int, float], bids: Mapping[int, Bid]
    ) -> dict[int, float]:
        """The MW to which some of these must be cut, to leave each inverter its range after such
        changes in reactive power."""
        most: dict[int, float] = {}
        for key, bid in self.unused().items():
            taking = {k: -w for k, w in bid.backing if w < 0 and k in bids}
            room = max((bid.firm or 0.0) - changes.get(key, 0.0), 0.0)
            if (
                wanted := sum(w * bids[k].volume_mw for k, w in taking.items())
            ) > room + NEGLIGIBLE_MW:
                most |= {
                    k: min(bids[k].volume_mw * room / wanted, most.get(k, math.inf)) for k in taking
                }
        return most

    def release(self, keys: Iterable[int], layer: int) -> None:
        """Take back all of these activations."""
        names: defaultdict[str, set[str]] = defaultdict(set)
        for entry in (self.entries[key] for key in keys if self.entries[key].activated_mw):
            self._injections.append((layer, entry.bid, -entry.activated_mw))
            entry.activated_mw = 0.0
            names[entry.fsp].add(entry.bid.name)
        for fsp, own in names.items():
            self.awards[fsp] = [award for award in self.awards[fsp] if award.bid not in own]

    def forget_repairs(self) -> None:
        """As far as `amounts` and `awards` go."""
        self._injections = [own for own in self._injections if own[0] < 3]
        for fsp, awards in self.awards.items():
            self.awards[fsp] = [award for award in awards if award.layer < 3]

    def activate_more(self, layer: int, activations: Mapping[int, float]) -> None:
        self._award(layer, {key: x for key, x in activations.items() if x > NEGLIGIBLE_MW}, "")

    @property
    def is_conditional(self) -> bool:
        return any(entry.bid.needs for entry in self.entries)

    def open_bids(self, layer: int | None = None) -> dict[int, Bid]:
        """What is left for a layer, in merit order.

        A bid once activated has no minimum, and shuts its exclusive group. An asset is not paid for
        being taken back. Nor may a battery go both ways in a period, as its link would count losses
        that do not occur.
        """
        moved = [e.bid for e in self.entries if e.activated_mw and e.bid.one_way]
        taken = {e.bid.exclusive for e in self.entries if e.activated_mw and e.bid.exclusive}
        opposed = {
            other
            for link in self.links
            for key, weight in link.weights.items()
            if self.entries[key].activated_mw
            for other in link.weights
            if weight * link.weights[other] < 0
        }
        unused, left = self.unused(), {}
        for key, bid in unused.items():
            entry = self.entries[key]
            if key in opposed or (bid.one_way and any(pays_both_ways(bid, b) for b in moved)):
                continue
            if entry.barred or (bid.exclusive in taken and not entry.activated_mw):
                continue
            if layer is None or layer in entry.layers:
                left[key] = bid
        left = whole_groups(unused, left)
        if self._as_sorted == [entry.bid for entry in self.entries]:
            return left
        return dict(sorted(left.items(), key=lambda item: merit(item[1])))

    def activate(
        self,
        layer: int,
        activations: Mapping[int, float],
        congestion: Mapping[int, float] | None = None,
        buyers: Mapping[str, Mapping[int, float]] | None = None,
    ) -> None:
        """With separate markets, `congestion` is the part that the first one bought.

        `buyers` has the parts that DSOs bought.
        """
        self.activations[layer] = dict(activations)
        for buyer, part in (buyers or {}).items():
            self._award(layer, part, "", buyer)
            left = {key: mw - part.get(key, 0.0) for key, mw in activations.items()}
            activations = {key: mw for key, mw in left.items() if mw > NEGLIGIBLE_MW}
        if congestion is None:
            self._award(layer, activations, "")
            return
        first = {
            key: min(mw, activations[key]) for key, mw in congestion.items() if key in activations
        }
        rest = {key: mw - first.get(key, 0.0) for key, mw in activations.items()}
        self._award(layer, first, "congestion")
        self._award(layer, {key: mw for key, mw in rest.items() if mw > NEGLIGIBLE_MW}, "balancing")

    def _award(
        self, layer: int, activations: Mapping[int, float], product: str, buyer: str = ""
    ) -> None:
        for key, mw in sorted(activations.items()):
            entry = self.entries[key]
            bid = entry.bid
            if not 0 <= mw <= bid.volume_mw - entry.activated_mw + 1e-7:
                raise ValueError(f'bid "{bid.name}" cannot deliver {mw:g} MW in Layer {layer}')
            entry.activated_mw += mw
            self._injections.append((layer, bid, mw))
            award = Award(bid.name, layer, bid.direction, mw, bid.price, product, buyer)
            self.awards[entry.fsp].append(
                award if bid.unit == "mw" else replace(award, mw=0.0, mvar=mw)
            )

    def amounts(self, up_to_layer: int = 3) -> Amounts:
        return added_up((bid, x) for layer, bid, x in self._injections if layer <= up_to_layer)


def bind_later_layers(day: Sequence[Book], layer: int) -> None:
    """Narrow the links and conditions of a day's books to what this layer has left."""
    _keep_conditions([e for book in day for e in book.entries if e.bid.mark or e.bid.needs])
    totals: dict[str, float] = {}
    starts: dict[str, float] = {}
    for book in day:
        for i, link in enumerate(book.links):
            used = totals.get(link.name, 0.0) + link.use_mwh(book.activations[layer])
            totals[link.name] = used
            book.links[i] = replace(
                link, low_mwh=link.low_mwh - used, high_mwh=link.high_mwh - used
            )
            if link.free_start:
                starts[link.name] = max(starts.get(link.name, -math.inf), link.low_mwh - used)
    for book in day:
        for i, link in enumerate(book.links):
            # Using nothing more must stay possible in spite of rounding.
            level = starts.get(link.name, 0.0)
            low, high = min(link.low_mwh, level), max(link.high_mwh, level)
            book.links[i] = replace(link, low_mwh=low, high_mwh=high)


def _keep_conditions(entries: Sequence[Entry]) -> None:
    """A bid that cleared because others had not bars the first of those."""
    activated, barred = {entry.bid.mark for entry in entries if entry.activated_mw}, set()
    for entry in entries:
        entry.bid = bid = given(entry.bid, activated)
        if entry.activated_mw:
            barred.update(next(mark for mark, was in clause if not was) for clause in bid.needs)
            entry.bid = replace(bid, needs=())
    for entry in entries:
        entry.barred |= entry.bid.mark in barred or () in entry.bid.needs
