"""What the TSO can read about a DSO's bids from the messages between them."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from ..market.curves.curve import Curve
from . import messages as m

# A price or volume that is read this closely counts as known.
_PRICE_SLACK, _VOLUME_SLACK_MW = 1e-4, 1e-6

Glimpse = tuple[float, float | None]
"""A price that the TSO can read, with the volume at that price if it can read that too."""


@dataclass
class _Submitted:
    prices: set[float] = field(default_factory=set)
    volumes_mw: set[float] = field(default_factory=set)


def recovery(
    from_fsps: Iterable[tuple[str, m.Message]], with_tso: Sequence[m.Message], penalty: float
) -> tuple[int, int, int]:
    """A DSO's bids; those whose price the TSO can read; and those whose volume it can read too.

    `from_fsps` is the truth. `with_tso` is all that passed between the DSO and the TSO, in order.
    """
    bids: defaultdict[tuple[str, str], _Submitted] = defaultdict(_Submitted)
    for fsp, message in from_fsps:
        if isinstance(message, m.Bids):
            for bid in (*message.bids, *(message.layer_2_bids or ())):
                bids[fsp, bid.name].prices.add(bid.price)
                bids[fsp, bid.name].volumes_mw.add(bid.volume_mw)
        elif isinstance(message, m.NewPrices):
            for name, price in message.prices.items():
                bids[fsp, name].prices.add(price)
    seen = sorted(set(_glimpses(with_tso, penalty)), key=lambda glimpse: glimpse[0])
    prices = [price for price, _ in seen]

    def near(price: float) -> list[Glimpse]:
        first, last = (bisect_left(prices, price + side * _PRICE_SLACK) for side in (-1, 1))
        return seen[first:last]

    priced = whole = 0
    for bid in bids.values():
        volumes = [volume_mw for price in bid.prices for _, volume_mw in near(price)]
        priced += bool(volumes)
        whole += any(v and abs(v - mw) < _VOLUME_SLACK_MW for v in volumes for mw in bid.volumes_mw)
    return len(bids), priced, whole


def _glimpses(messages: Sequence[m.Message], penalty: float) -> Iterator[Glimpse]:
    """Up or down, a bid that alone moves the flow gives the cost a slope of minus its price."""
    for before, message in zip((None, *messages), messages, strict=False):
        match message:
            case m.ForwardedBids() | m.GridAndBids():
                yield from ((offer.price, offer.volume_mw) for offer in message.offers)
            case m.CostCurve():
                yield from ((-slope, b - a) for a, b, slope in message.curve.segments())
            case m.StepCosts():
                yield from ((-slope, None) for _, _, slope in Curve(message.points).segments())
            case m.StepPrices():
                yield from ((-slope, None) for _, slope in message.points)
            case m.Cut(feasible=True):
                yield -message.slope, None
            case m.DownSums() if message.volume_mw:
                yield message.value / message.volume_mw, message.volume_mw
            case m.FlowWish() if isinstance(before, m.PricedProposal):
                gap_mw = message.flow_mw - before.flow_mw
                yield before.price + (before.penalty or penalty) * gap_mw, None
