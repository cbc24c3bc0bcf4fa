"""How much of each bid a DSO can forward to a TSO who does not see its grid.

Every rule here shares out the headroom of one-sided limits, and so holds on meshes and under
voltage limits too. Under `ac` the headroom is that of tangents at each limit's worst case.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..bids.bid import Bid, Direction
from ..grids.ac.flow import AcFlow
from ..grids.physics import Flow
from .ac_worst_case import WorstCases
from .headroom import Headroom, linear_headroom

# Bids that fill a limit exactly must not be cut because of rounding.
_ROUNDING = 1e-9
_MOST_ATTEMPTS = 12


@dataclass(frozen=True)
class Trim:
    """What is left of a bid that cannot be forwarded whole, and the limit in its way."""

    volume_mw: float
    rule: str
    limit: str


Rule = Callable[[Headroom, Mapping[int, Bid]], dict[int, Trim]]


def filter_bids(flow: Flow, bids: Mapping[int, Bid]) -> dict[int, Trim]:
    """Ananduta's Algorithm 1 on bids in merit order: drop from the end until the rest is safe."""
    return _apply(_filter, flow, bids, interface=True)


def envelope(flow: Flow, bids: Mapping[int, Bid]) -> dict[int, Trim]:
    """In merit order, each bid keeps the most that is safe whatever else is activated."""
    return _apply(_envelope, flow, bids, interface=True)


def pro_rata(flow: Flow, bids: Mapping[int, Bid]) -> dict[int, Trim]:
    """Papayiannis (4) to (6): the bids that push toward a limit share its headroom by volume.

    The TSO knows the interface's limits and keeps them itself.
    """
    return _apply(_pro_rata, flow, bids, interface=False)


def _filter(limits: Headroom, bids: Mapping[int, Bid]) -> dict[int, Trim]:
    headroom = limits.room + _ROUNDING
    kept: dict[Direction, list[int]] = {"up": [], "down": []}
    used = {direction: np.zeros_like(headroom) for direction in kept}
    dropped: dict[int, Trim] = {}
    # Use only grows along the merit order, so dropping starts at the first bid that does not fit.
    for direction, fitting in kept.items():
        own = {key: bid for key, bid in bids.items() if bid.direction == direction}
        for (key, bid), push in zip(own.items(), limits.pushes(own.values()), strict=True):
            with_bid = used[direction] + bid.volume_mw * push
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
        used[direction] -= bids[key].volume_mw * limits.push(bids[key])
        dropped[key] = Trim(0.0, "filtering", limits.name(worst))
    return dropped


def _envelope(limits: Headroom, bids: Mapping[int, Bid]) -> dict[int, Trim]:
    headroom = limits.room
    trims = {}
    for (key, bid), push in zip(bids.items(), limits.pushes(bids.values()), strict=True):
        room_mw = np.divide(headroom, push, out=np.full_like(push, np.inf), where=push > 0)
        tightest = int(np.argmin(room_mw))
        if room_mw[tightest] < bid.volume_mw - _ROUNDING:
            trims[key] = Trim(float(room_mw[tightest]), "envelope", limits.name(tightest))
        if volume_mw := kept_mw(bid, trims.get(key)):
            headroom = np.maximum(headroom - volume_mw * push, 0.0)
    return trims


def _pro_rata(limits: Headroom, bids: Mapping[int, Bid]) -> dict[int, Trim]:
    headroom = limits.room
    wanted = np.zeros_like(headroom)
    for bid, push in zip(bids.values(), limits.pushes(bids.values()), strict=True):
        wanted += bid.volume_mw * push
    shares = np.divide(
        headroom, wanted, out=np.ones_like(wanted), where=wanted > headroom + _ROUNDING
    )
    trims = {}
    for (key, bid), push in zip(bids.items(), limits.pushes(bids.values()), strict=True):
        own_shares = np.where(push > 0, shares, 1.0)
        tightest = int(np.argmin(own_shares))
        if (share := float(own_shares[tightest])) < 1:
            trims[key] = Trim(share * bid.volume_mw, "pro rata", limits.name(tightest))
    return trims


def kept_mw(bid: Bid, trim: Trim | None) -> float:
    """What is forwarded of a bid: nothing, if it is trimmed below its minimum."""
    if trim is None:
        return bid.volume_mw
    if not 0 <= trim.volume_mw <= bid.volume_mw:
        raise ValueError(f"a bid of {bid.volume_mw:g} MW cannot be cut to {trim.volume_mw:g}")
    return trim.volume_mw if trim.volume_mw > max(bid.min_mw - _ROUNDING, _ROUNDING) else 0.0


def _apply(rule: Rule, flow: Flow, bids: Mapping[int, Bid], interface: bool) -> dict[int, Trim]:
    if isinstance(flow, AcFlow):
        return _apply_under_ac(rule, flow, bids)
    return rule(linear_headroom(flow, bids.values(), slice(None if interface else -1)), bids)


def _apply_under_ac(rule: Rule, flow: AcFlow, bids: Mapping[int, Bid]) -> dict[int, Trim]:
    """Trim, find the worst that the kept volumes can do, and trim anew by the tangents there.

    The interface is always among the limits, as the TSO cannot know the losses.
    """
    safe = {key: Trim(0.0, "no room", "the AC power flow") for key in bids}
    if flow.point is None:
        return safe
    cases, before, found = WorstCases(flow, bids.values()), np.zeros(len(bids)), False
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
