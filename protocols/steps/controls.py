"""A DSO's controls once others may activate its bids: how far to count on them, and moving them."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress

from msgspec.structs import replace

from ...market.bids.bid import DIRECTIONS, Bid, Direction, amounts_of, given_amounts, sign
from ...market.clearing.diagnosis import unexplained
from ...market.clearing.local import LocalMarket
from ...market.errors import InfeasibleError
from ...market.formulations.formulation import Flow
from ...market.forwarding.trimming import Trim, kept_mw
from ...market.grids.controls import moved
from ...market.grids.limits import SAFETY_TOLERANCE
from ..roles.upward import Upward

Rule = Callable[[Flow, Mapping[int, Bid]], Mapping[int, Trim]]
_HALVINGS = 4


def reset_controls(dso: Upward) -> None:
    """If the grid is unsafe, or an inverter has lost the range for its reactive power: set them
    anew, with the active bids as they are. Where nothing helps, they stay as far as they can."""
    book = dso.book
    if not (keys := book.resettable()):
        return
    now = {key: book.entries[key].activated_mw for key in keys}
    if not book.overdrawn() and dso.is_safe(dso.power_flow()):
        return
    book.release(keys, layer=1)
    bids = {key: bid for key, bid in book.unused().items() if key in keys}
    market, settings = dso.market(1, bids), None
    if market is not dso.beyond_controls:
        with suppress(InfeasibleError), unexplained():
            settings = market.clear_at_price(0.0, dso.flow_mw).activations
    if settings is None:
        dso.beyond_controls = market
        shown = now if dso.safe_settings is None else dso.safe_settings
        settings = {key: min(x, bids[key].most_now) for key, x in shown.items() if key in bids}
    book.activate_more(1, settings)


def trimmed(dso: Upward, bids: Mapping[int, Bid], rule: Rule) -> tuple[dict[int, Trim], Flow]:
    """Under the one setting of the controls that lets most go on, and the power flow with it.

    Whatever is activated is safe under that setting, so the DSO can always fall back on it.
    """
    book, flow = dso.book, dso.power_flow()
    if not any(entry.bid.unit != "mw" for entry in book.entries):
        return dict(rule(flow, bids)), flow
    best = _Setting(dso, bids, {key: book.entries[key].activated_mw for key in book.resettable()})
    best.trim(rule)
    # A DSO above must get the very flow that it bought, which a change in the losses would spoil.
    ways = {bids[key].direction for key in best.trims} if not dso.delivers_exactly else ()
    for other in [_making_room(best, way) for way in DIRECTIONS if way in ways and best.amounts]:
        if other and other.trim(rule) > best.kept_mw + SAFETY_TOLERANCE:
            best = other
    dso.safe_settings = best.amounts
    return best.trims, best.flow


class _Setting:
    def __init__(self, dso: Upward, bids: Mapping[int, Bid], amounts: dict[int, float]) -> None:
        self.dso, self.bids, self.amounts = dso, bids, amounts
        entries = dso.book.entries
        self.changes = {key: x - entries[key].activated_mw for key, x in amounts.items()}
        own = {key: entries[key].bid for key in amounts}
        self.flow = dso.flow_in(moved(dso.grid, amounts_of(own, self.changes)))

    def trim(self, rule: Rule) -> float:
        """A plant is not turned down so far that it loses the range for its reactive power."""
        caps = self.dso.book.most_beside(self.changes, self.bids)
        cut = {key: Trim(mw, "reactive", "") for key, mw in caps.items()}
        left = {k: replace(b, volume_mw=kept_mw(b, cut.get(k))) for k, b in self.bids.items()}
        self.trims = cut | dict(rule(self.flow, {k: b for k, b in left.items() if b.volume_mw}))
        self.kept_mw = math.fsum(kept_mw(b, self.trims.get(k)) for k, b in self.bids.items())
        return self.kept_mw


def _making_room(now: _Setting, way: Direction) -> _Setting | None:
    """Toward the setting that suits the most volume in one direction, as far as it is safe with
    none of that, and costs nothing."""
    dso, entries = now.dso, now.dso.book.entries
    free = {key: entries[key].bid for key in now.amounts if not entries[key].bid.price}
    free = {key: given_amounts(bid, dso.book.activated()) for key, bid in free.items()}
    start = moved(dso.grid, amounts_of(free, {key: -now.amounts[key] for key in free}))
    wanted = {
        key: Bid("", bid.bus, way, bid.volume_mw, -sign(way))
        for key, bid in now.bids.items()
        if bid.direction == way
    }
    try:
        market = LocalMarket(start, dso.interfaces, free | wanted)
        with unexplained():
            found = market.clear_at_price(0.0, dso.flow_mw).activations
    except InfeasibleError:
        return None
    for halvings in range(_HALVINGS):
        amounts = now.amounts | _between(free, now.amounts, found, 0.5**halvings)
        if amounts == now.amounts:
            break
        if dso.is_safe((setting := _Setting(dso, now.bids, amounts)).flow):
            return setting
    return None


def _between(
    bids: Mapping[int, Bid], start: Mapping[int, float], end: Mapping[int, float], share: float
) -> dict[int, float]:
    """Each within its range with no further activation, and a tap on its nearest position."""
    mixed = {
        k: min(start[k] + share * (end.get(k, 0.0) - start[k]), b.most_now) for k, b in bids.items()
    }
    net = amounts_of(bids, mixed).get("tap", {})
    for key, bid in bids.items():
        if bid.unit == "tap":
            gain = max(sign(bid.direction) * net[bid.bus], 0.0)
            mixed[key] = min((0.0, *bid.stops), key=lambda x: abs(x - gain)) if bid.stops else gain
    return mixed
