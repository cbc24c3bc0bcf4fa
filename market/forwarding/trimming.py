"""How much of each bid a DSO can forward to a TSO who does not see its grid.

Every rule here shares out the headroom of one-sided limits, and so holds on meshes and under
voltage limits too. Under `ac` the headroom is that of tangents at each limit's worst case.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from ..arrays import Vector
from ..bids.bid import Bid, Direction
from ..bids.groups import groups_of, in_group, intact
from ..formulations.catalogue import formulation_of
from ..formulations.formulation import Flow
from ..grids.headroom import Headroom, newly_taken

# Bids that fill a limit exactly must not be cut because of rounding.
_ROUNDING = 1e-9
_MOST_ATTEMPTS = 12


@dataclass(frozen=True)
class Trim:
    """What is left of a bid that cannot be forwarded whole, and the limit in its way."""

    volume_mw: float
    rule: str
    """The name of the rule that cut the bid, for the DSO's `forwarding.csv`."""
    limit: str


Rule = Callable[[Headroom, Mapping[int, Bid]], dict[int, Trim]]


def filter_bids(flow: Flow, bids: Mapping[int, Bid]) -> dict[int, Trim]:
    """Ananduta's Algorithm 1 on bids in merit order: drop from the end until the rest is safe."""
    return apply_rule(_filter, flow, bids, interface=True)


def envelope(flow: Flow, bids: Mapping[int, Bid]) -> dict[int, Trim]:
    """In merit order, each bid keeps the most that is safe whatever else is activated."""
    return apply_rule(_envelope, flow, bids, interface=True)


def pro_rata(flow: Flow, bids: Mapping[int, Bid]) -> dict[int, Trim]:
    """Papayiannis (4) to (6): the bids that push toward a limit share its headroom by volume.

    The TSO knows the interface's limits and keeps them itself.
    """
    return apply_rule(_pro_rata, flow, bids, interface=False)


def _filter(limits: Headroom, bids: Mapping[int, Bid]) -> dict[int, Trim]:
    headroom = limits.room + _ROUNDING
    kept: dict[Direction, list[int]] = {"up": [], "down": []}
    used = {direction: np.zeros_like(headroom) for direction in kept}
    dropped: dict[int, Trim] = {}
    added: dict[int, Vector] = {}
    # Use only grows along the merit order, so dropping starts at the first bid that does not fit.
    for direction, fitting in kept.items():
        own = {key: bid for key, bid in bids.items() if bid.direction == direction}
        taken: dict[str, Vector] = {}
        for (key, bid), push in zip(own.items(), limits.pushes(own.values()), strict=True):
            with_bid = used[direction] + (more := newly_taken(taken, bid, bid.volume_mw * push))
            added |= {key: more} if bid.exclusive else {}
            if not (with_bid <= headroom).all():
                blocked = Trim(0.0, "filtering", limits.name(int(np.argmax(with_bid - headroom))))
                dropped |= dict.fromkeys(list(own)[len(fitting) :], blocked)
                break
            used[direction] = with_bid
            fitting.append(key)

    # On a mesh, up and down bids can push toward the same limit. The heavier user gives way.
    while (excess := used["up"] + used["down"] - headroom).max() > 0:
        worst = int(np.argmax(excess))
        heavier_up = kept["up"] and (not kept["down"] or used["up"][worst] >= used["down"][worst])
        direction = "up" if heavier_up else "down"
        key = kept[direction].pop()
        used[direction] -= added.get(key, bids[key].volume_mw * limits.push(bids[key]))
        dropped[key] = Trim(0.0, "filtering", limits.name(worst))
    return dropped


def _envelope(limits: Headroom, bids: Mapping[int, Bid]) -> dict[int, Trim]:
    headroom, taken, trims = limits.room, dict[str, Vector](), {}
    groups = {key: (kind, keys) for kind, keys in groups_of(bids) for key in keys}
    for (key, bid), push in zip(bids.items(), limits.pushes(bids.values()), strict=True):
        kind, keys = groups.get(key, ("", [key]))
        if kind == "multipart" and any(before in trims for before in keys[: keys.index(key)]):
            trims[key] = Trim(0.0, "group", "")
            continue
        members = {own: bids[own] for own in (keys if kind == "inclusive" else [key])}
        if key != next(iter(members)):
            continue
        for other in list(members.values())[1:]:
            push = push + other.volume_mw / bid.volume_mw * limits.push(other)
        room = headroom + taken.get(bid.exclusive, 0.0)
        room_mw = np.divide(room, push, out=np.full_like(push, np.inf), where=push > 0)
        tightest, volume_mw = int(np.argmin(room_mw)), bid.volume_mw
        if (most_mw := float(room_mw[tightest])) < bid.volume_mw - _ROUNDING:
            for own, member in members.items():
                share = member.volume_mw / bid.volume_mw
                trims[own] = Trim(share * most_mw, "envelope", limits.name(tightest))
            volume_mw = most_mw * all(kept_mw(each, trims[own]) for own, each in members.items())
        if volume_mw:
            headroom = np.maximum(headroom - newly_taken(taken, bid, volume_mw * push), 0.0)
    return trims


def _pro_rata(limits: Headroom, bids: Mapping[int, Bid]) -> dict[int, Trim]:
    headroom = limits.room
    wanted = limits.most_use(bids.values())
    shares = np.divide(
        headroom, wanted, out=np.ones_like(wanted), where=wanted > headroom + _ROUNDING
    )
    trims = {}
    for (key, bid), push in zip(bids.items(), limits.pushes(bids.values()), strict=True):
        own_shares = np.where(push > 0, shares, 1.0)
        tightest = int(np.argmin(own_shares))
        if (share := float(own_shares[tightest])) < 1:
            trims[key] = Trim(share * bid.volume_mw, "pro rata", limits.name(tightest))
    # The parts of a bid at one bus pool their shares, which are of use only in order.
    for kind, keys in groups_of(bids):
        if kind == "multipart" and keys[0] in trims and len({bids[key].bus for key in keys}) == 1:
            left_mw = math.fsum(trims[key].volume_mw for key in keys)
            for key in keys:
                trim, volume_mw = trims.pop(key), bids[key].volume_mw
                if left_mw < volume_mw:
                    trims[key] = Trim(max(left_mw, 0.0), trim.rule, trim.limit)
                left_mw -= volume_mw
    return trims


def kept_mw(bid: Bid, trim: Trim | None) -> float:
    """What is forwarded of a bid: nothing, if it is trimmed below its minimum."""
    if trim is None:
        return bid.volume_mw
    if not 0 <= trim.volume_mw <= bid.volume_mw:
        raise ValueError(f"a bid of {bid.volume_mw:g} MW cannot be cut to {trim.volume_mw:g}")
    return trim.volume_mw if trim.volume_mw > max(bid.min_mw - _ROUNDING, _ROUNDING) else 0.0


def kept_intact(
    unused: Mapping[int, Bid], bids: Mapping[int, Bid], trims: Mapping[int, Trim]
) -> dict[int, Trim]:
    """With the further trims that leave every group able to clear. `bids` are of the `unused`."""
    if not any(map(in_group, bids.values())):
        return dict(trims)
    before = {key: kept_mw(bid, trims.get(key)) for key, bid in bids.items()}
    after = intact(unused, before)
    cut = (key for key, mw in before.items() if after.get(key, 0.0) < mw)
    return {**trims, **{key: Trim(after.get(key, 0.0), "group", "") for key in cut}}


def apply_rule(rule: Rule, flow: Flow, bids: Mapping[int, Bid], interface: bool) -> dict[int, Trim]:
    """Trim, find the worst that the kept volumes can do, and trim anew by the tangents there."""
    safe = {key: Trim(0.0, "no room", "the AC power flow") for key in bids}
    if not flow.solved:
        return safe
    cases = formulation_of(flow.grid).worst_cases(flow, bids.values(), interface)
    if flow.grid.physics.linear:
        return rule(cases.headroom(1.0), bids)
    # The worst cases activate all bids at once.
    bids = {key: replace(bid, exclusive="") for key, bid in bids.items()}
    before, found = np.zeros(len(bids)), False
    for attempt in range(2 * _MOST_ATTEMPTS):
        # If the tangents do not settle, ever less of their room is given out.
        late = max(attempt + 1 - _MOST_ATTEMPTS, 0) / _MOST_ATTEMPTS
        trims = rule(cases.headroom(1 - late**4), bids)
        kept = np.array([kept_mw(bid, trims.get(key)) for key, bid in bids.items()])
        if found and np.allclose(kept, before, rtol=1e-3, atol=1e-7):
            break
        if cases.look_at(kept):
            safe, before, found = trims, kept, True
            if not trims or attempt >= _MOST_ATTEMPTS:
                break
    return safe
