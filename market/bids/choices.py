"""A choice of which indivisible or tied bids clear leaves the others a convex market."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from msgspec.structs import replace

from .bid import NEGLIGIBLE_MW, Bid
from .groups import (
    are_divisible,
    broken_groups,
    groups_of,
    holds,
    in_group,
    intact,
)

Ranges = dict[int, tuple[float, float]]
"""The least and the most MW of each bid that may clear."""


def ways_to_clear(bids: Mapping[int, Bid]) -> list[list[tuple[int, ...]]]:
    """For each group and each other bid with a minimum: the sets of its bids that may clear."""
    ways: list[list[tuple[int, ...]]] = []
    units = [(kind, tuple(keys)) for kind, keys in groups_of(bids)]
    alone = (key for key, bid in bids.items() if bid.min_mw)
    units += [("exclusive", (key,)) for key in alone if not in_group(bids[key])]
    for kind, keys in units:
        own = {
            "exclusive": [(key,) for key in keys],
            "multipart": [keys[: i + 1] for i in range(len(keys))],
            "inclusive": [keys],
        }[kind]
        ways.append([(), *own])
    return ways


def ranges_around(bids: Mapping[int, Bid], cleared: Collection[int]) -> Ranges:
    """Those of the choice that a clearing has made. Inclusive groups still keep one share."""
    marks = {bids[key].mark for key in cleared}

    def is_free(bid: Bid) -> bool:
        return not (bid.min_mw or bid.exclusive) and holds(bid.needs, marks)

    most = {key: b.volume_mw for key, b in bids.items() if key in cleared or is_free(b)}
    least = {key: bids[key].min_mw for key in cleared}
    for kind, keys in groups_of(bids):
        if kind == "multipart":
            last = max((i for i, key in enumerate(keys) if key in cleared), default=0)
            least |= {key: bids[key].volume_mw for key in keys[:last]}
            most |= dict.fromkeys(keys[last + 1 :], 0.0)
        elif kind == "inclusive":
            share = max(least.get(key, 0.0) / bids[key].volume_mw for key in keys)
            least |= {key: share * bids[key].volume_mw for key in keys}
    return {key: (least.get(key, 0.0), mw) for key, mw in intact(bids, most).items()}


def breaking(bids: Mapping[int, Bid], mw: Mapping[int, float]) -> set[int]:
    """The activations that miss a minimum, or break a group or a condition."""
    marks = {bids[key].mark for key in mw}
    return {key for _, keys in broken_groups(bids, mw) for key in keys if key in mw} | {
        key
        for key, own in mw.items()
        if own < bids[key].min_mw - NEGLIGIBLE_MW or not holds(bids[key].needs, marks)
    }


def one_way_as_groups(bids: Mapping[int, Bid]) -> dict[int, Bid]:
    """An asset's two bids become an exclusive group, where a market could gain by clearing both."""
    assets: defaultdict[str, list[Bid]] = defaultdict(list)
    for bid in bids.values():
        assets[bid.one_way].append(bid)
    bound = {name for name, own in assets.items() if name and not are_divisible(own)}
    return {
        key: replace(bid, one_way="", exclusive=f"/{bid.one_way}") if bid.one_way in bound else bid
        for key, bid in bids.items()
    }
