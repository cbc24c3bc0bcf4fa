"""How much of each bid a DSO can forward to a TSO who does not see its grid.

Every rule here works on one-sided limits: the upper sides of a power flow's limits, then the lower
sides. A bid pushes toward some of them, and what it frees on others is never counted on, because
the TSO may leave it unactivated. That makes the rules hold on meshes and under voltage limits.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .bids import Bid, Direction, sign
from .powerflow import PowerFlow, Vector

# Bids that fill a limit exactly must not be cut because of rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Trim:
    """What is left of a bid that cannot be forwarded whole, and the limit in its way."""

    volume_mw: float
    rule: str
    limit: str


def filter_bids(flow: PowerFlow, bids: Mapping[int, Bid]) -> dict[int, Trim]:
    """Ananduta's Algorithm 1 on bids in merit order: drop from the end until the rest is safe."""
    headroom = _headroom(flow) + _ROUNDING
    kept: dict[Direction, list[int]] = {"up": [], "down": []}
    used = {direction: np.zeros_like(headroom) for direction in kept}
    dropped: dict[int, Trim] = {}
    # Use only grows along the merit order, so dropping starts at the first bid that does not fit.
    blocked: dict[Direction, Trim] = {}
    for key, bid in bids.items():
        if bid.direction not in blocked:
            with_bid = used[bid.direction] + bid.volume_mw * _push(flow, bid)
            if (with_bid <= headroom).all():
                used[bid.direction] = with_bid
                kept[bid.direction].append(key)
                continue
            worst = int(np.argmax(with_bid - headroom))
            blocked[bid.direction] = Trim(0.0, "filtering", _name(flow, worst))
        dropped[key] = blocked[bid.direction]

    # On a mesh, up and down bids can push toward the same limit. The heavier user gives way.
    while (excess := used["up"] + used["down"] - headroom).max() > 0:
        worst = int(np.argmax(excess))
        heavier_up = kept["up"] and (not kept["down"] or used["up"][worst] >= used["down"][worst])
        direction = "up" if heavier_up else "down"
        key = kept[direction].pop()
        used[direction] -= bids[key].volume_mw * _push(flow, bids[key])
        dropped[key] = Trim(0.0, "filtering", _name(flow, worst))
    return dropped


def envelope(flow: PowerFlow, bids: Mapping[int, Bid]) -> dict[int, Trim]:
    """In merit order, each bid keeps the most that is safe whatever else is activated."""
    headroom = _headroom(flow)
    trims = {}
    for key, bid in bids.items():
        push = _push(flow, bid)
        room_mw = np.divide(headroom, push, out=np.full_like(push, np.inf), where=push > 0)
        tightest = int(np.argmin(room_mw))
        if room_mw[tightest] < bid.volume_mw - _ROUNDING:
            trims[key] = Trim(float(room_mw[tightest]), "envelope", _name(flow, tightest))
        headroom = np.maximum(headroom - kept_mw(bid, trims.get(key)) * push, 0.0)
    return trims


def pro_rata(flow: PowerFlow, bids: Mapping[int, Bid]) -> dict[int, Trim]:
    """Papayiannis (4) to (6): the bids that push toward a limit share its headroom by volume."""
    headroom = _headroom(flow)
    # The TSO knows the interface's limits and keeps them itself.
    headroom[[len(flow.limits) - 1, -1]] = np.inf
    wanted = np.zeros_like(headroom)
    for bid in bids.values():
        wanted += bid.volume_mw * _push(flow, bid)
    shares = np.divide(
        headroom, wanted, out=np.ones_like(wanted), where=wanted > headroom + _ROUNDING
    )
    trims = {}
    for key, bid in bids.items():
        own_shares = np.where(_push(flow, bid) > 0, shares, 1.0)
        tightest = int(np.argmin(own_shares))
        if (share := float(own_shares[tightest])) < 1:
            trims[key] = Trim(share * bid.volume_mw, "pro rata", _name(flow, tightest))
    return trims


def kept_mw(bid: Bid, trim: Trim | None) -> float:
    """What is forwarded of a bid: nothing, if it is trimmed below its minimum."""
    if trim is None:
        return bid.volume_mw
    if not 0 <= trim.volume_mw <= bid.volume_mw:
        raise ValueError(f"a bid of {bid.volume_mw:g} MW cannot be cut to {trim.volume_mw:g}")
    return trim.volume_mw if trim.volume_mw > max(bid.min_mw - _ROUNDING, _ROUNDING) else 0.0


def _headroom(flow: PowerFlow) -> Vector:
    return np.maximum(np.concatenate([flow.high - flow.state, flow.state - flow.low]), 0.0)


def _push(flow: PowerFlow, bid: Bid) -> Vector:
    """The headroom that one MW of a bid takes on each one-sided limit."""
    change = sign(bid.direction) * flow.response(bid.bus)
    return np.maximum(np.concatenate([change, -change]), 0.0)


def _name(flow: PowerFlow, side: int) -> str:
    limit = flow.limits[side % len(flow.limits)]
    return f"{limit.element} (reactive)" if limit.kind == "reactive" else limit.element
