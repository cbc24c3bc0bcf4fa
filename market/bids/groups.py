"""Groups of bids, and conditions on earlier ones: what they allow, and what they leave."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, TypeVar

from msgspec.structs import replace

from .bid import NEGLIGIBLE_MW, Bid, Clause, Offer, Terms, first_paying_both_ways, terms_of

Kind = Literal["exclusive", "multipart", "inclusive"]
KINDS: tuple[Kind, ...] = ("exclusive", "multipart", "inclusive")
K = TypeVar("K")

# Without a least volume, a market could meet a condition by activating next to nothing.
_LEAST_MARKED_MW = 1e-3
_SLACK_MW = 1e-6


def in_group(bid: Terms) -> bool:
    return bool(bid.exclusive or bid.multipart or bid.inclusive)


def is_dependent(bid: Terms) -> bool:
    return bool(bid.exclusive or bid.multipart or bid.inclusive or bid.mark or bid.needs)


def least_activation_mw(bid: Bid | Offer) -> float:
    return max(bid.min_mw, min(_LEAST_MARKED_MW, bid.volume_mw)) if bid.mark else bid.min_mw


def are_divisible(bids: Iterable[Bid]) -> bool:
    """Whether each may clear any part of its volume, whatever the others of its period do."""
    bids = list(bids)
    bound = any(bid.min_mw or in_group(bid) or bid.needs for bid in bids)
    return not bound and not first_paying_both_ways(bids)


def plain(bid: Bid) -> Bid:
    """With no minimum, and bound to no other."""
    return Bid(bid.name, bid.bus, bid.direction, bid.volume_mw, bid.price, **terms_of(bid))


def dependencies_of(bid: Terms, rename: Callable[[str], str] = str) -> dict[str, Any]:
    """As the keywords of another bid or offer."""
    if not is_dependent(bid):
        return {}
    names = {field: rename(name) for field in (*KINDS, "mark") if (name := getattr(bid, field))}
    needs = tuple(tuple((rename(mark), was) for mark, was in clause) for clause in bid.needs)
    return {**names, "part": bid.part, "needs": needs}


def groups_of(bids: Mapping[K, Bid] | Mapping[K, Offer]) -> Iterator[tuple[Kind, list[K]]]:
    """The members' keys, those of a multipart group in the order of their parts."""
    groups: defaultdict[tuple[Kind, str], list[K]] = defaultdict(list)
    for key in [key for key, bid in bids.items() if in_group(bid)]:
        for kind in KINDS:
            if name := getattr(bids[key], kind):
                groups[kind, name].append(key)
    for (kind, _), keys in groups.items():
        yield kind, sorted(keys, key=lambda key: bids[key].part)


def unmet_need(
    kind: str, operators: Sequence[object], directions: Sequence[object], prices: Sequence[object]
) -> str:
    """What a group with these members lacks, if anything."""
    if len({*operators}) > 1:
        return "one operator"
    if kind != "exclusive" and len({*directions}) > 1:
        return "one direction"
    if kind == "multipart" and len({*prices}) < len(prices):
        return "distinct prices"
    return "one price" if kind == "inclusive" and len({*prices}) > 1 else ""


def intact(bids: Mapping[K, Bid], kept_mw: Mapping[K, float]) -> dict[K, float]:
    """The most of these volumes that can still clear. A bid that has none is left out.

    A part is of no use after one that was cut, and an inclusive group keeps one share.
    """
    kept = dict(kept_mw)
    for kind, keys in groups_of(bids):
        shares = [kept.get(key, 0.0) / (bids[key].volume_mw or 1.0) for key in keys]
        if kind == "multipart":
            cut = (i for i, share in enumerate(shares) if share < 1 - 1e-12)
            kept |= dict.fromkeys(keys[next(cut, len(keys)) + 1 :], 0.0)
        elif kind == "inclusive" and (share := min(shares)) < 1:
            left = {key: share * bids[key].volume_mw for key in keys}
            fits = all(
                mw > max(bids[key].min_mw - NEGLIGIBLE_MW, NEGLIGIBLE_MW)
                for key, mw in left.items()
            )
            kept |= left if fits else dict.fromkeys(keys, 0.0)
    return {key: mw for key, mw in kept.items() if mw}


def whole_groups(bids: Mapping[K, Bid], chosen: Mapping[K, Bid]) -> dict[K, Bid]:
    """Those of the `chosen` bids that can clear without the others."""
    if len(chosen) == len(bids) or not any(map(in_group, chosen.values())):
        return dict(chosen)
    kept = intact(bids, {key: bid.volume_mw for key, bid in chosen.items()})
    return {key: bid for key, bid in chosen.items() if key in kept}


def holds(needs: Iterable[Clause], activated: Container[str]) -> bool:
    return all(any((mark in activated) == was for mark, was in clause) for clause in needs)


def given(bid: Bid, activated: Container[str]) -> Bid:
    """With what is left of its conditions once these are activated. An empty clause never holds."""
    needs = tuple(
        tuple((mark, was) for mark, was in clause if mark not in activated)
        for clause in bid.needs
        if not any(was and mark in activated for mark, was in clause)
    )
    return replace(bid, needs=needs, mark="" if bid.mark in activated else bid.mark)


def broken_groups(bids: Mapping[K, Bid], mw: Mapping[K, float]) -> Iterator[tuple[Kind, list[K]]]:
    for kind, keys in groups_of(bids):
        own = [(mw.get(key, 0.0), bids[key].volume_mw) for key in keys]
        active = [i for i, (x, _) in enumerate(own) if x > _SLACK_MW]
        if kind == "exclusive":
            broken = bool(active[1:])
        elif kind == "multipart":
            broken = any(x < most - _SLACK_MW for x, most in own[: max(active, default=0)])
        else:
            share = sum(x for x, _ in own) / (sum(most for _, most in own) or 1.0)
            broken = any(abs(x - share * most) > _SLACK_MW for x, most in own)
        if broken:
            yield kind, keys
