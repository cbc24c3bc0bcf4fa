"""Which bids clear as a whole over several periods.

Those are a `blockBid`, and a point whose resolution is longer than a period, as it is one quantity.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

from .offers import Offer, Warnings


def with_blocks(offers: Sequence[Offer], minutes: int, warnings: Warnings) -> list[Offer]:
    """Only those that can be blocks in `bids.csv` keep their `block_start` or `step`."""
    rivals: defaultdict[tuple[str, str] | None, list[Offer]] = defaultdict(list)
    for offer in offers:
        if offer.group and offer.group[0] == "exclusive" and not offer.left_out:
            rivals[offer.group].append(offer)
    with_block = {group for group, own in rivals.items() if any(o.block_start for o in own)}
    # Any other exclusive group binds within each period, which blocks would widen to the day.
    at_once = {
        group
        for group, own in rivals.items()
        if len({(o.start, o.end, o.step) for o in own}) == 1 and _is_one_step(own[0])
    }
    points = Counter(offer.place for offer in offers)

    def settled(offer: Offer) -> Offer:
        if offer.group and offer.group[0] != "exclusive":
            if offer.block_start and points[offer.place] > 1:
                remark = f"a block (blockBid) in a group that is {offer.group[0]} is not modelled"
                warnings.add(remark, offer)
            return offer._replace(block_start=None, step=0)
        if offer.group in with_block and points[offer.place] == 1 and _is_one_step(offer):
            return offer._replace(block_start=offer.start)
        is_alone = not offer.group or offer.group in at_once
        fits = offer.step > minutes and not 0 < offer.longest_minutes < offer.step
        return offer if is_alone and fits else offer._replace(step=0)

    return [settled(offer) if offer.step else offer for offer in offers]


def _is_one_step(offer: Offer) -> bool:
    return offer.end - offer.start == offer.step


def start_of_block(offer: Offer, time: int) -> int | None:
    """Of the one that holds the offer at this time, if any does."""
    if offer.block_start or not offer.step:
        return offer.block_start
    return time - (time - offer.start) % offer.step
