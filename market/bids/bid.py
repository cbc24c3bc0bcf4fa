"""Bids, their anonymous form, and the merit order."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from msgspec.structs import replace

from ..record import Record

Direction = Literal["up", "down"]
DIRECTIONS: tuple[Direction, ...] = ("up", "down")
Measure = Literal["mw", "mvar", "tap", "other"]
"""What a bid moves. Only MW move the interface flow. `other` is a control of a grid unseen."""
Amounts = Mapping[Measure, Mapping[str, float]]
"""Net activations, upward, by bus or tap changer."""

# Below this a volume is the solver's rounding, not power.
NEGLIGIBLE_MW = 1e-9


Clause = tuple[tuple[str, bool], ...]
"""Marks, each with whether its bid must have been activated. One of them must be as it says."""


class Terms(Record, frozen=True, omit_defaults=True, kw_only=True):
    """What a bid and its anonymous form share. A volume in "MW" is in the bid's own `unit`.

    Those that share a group's name in one period are that group.
    """

    exclusive: str = ""
    """At most one of the group clears."""
    multipart: str = ""
    """A `part` clears only if all before it in the group clear in full."""
    part: int = 0
    inclusive: str = ""
    """All of the group clear the same share of their volumes."""
    mark: str = ""
    """What other bids' conditions call this one."""
    needs: tuple[Clause, ...] = ()
    """The conditions, all of which must hold. A bid that is in no market is not activated."""
    unit: Measure = "mw"
    changer: str = ""
    stops: tuple[float, ...] = ()
    """The only activations that a stepped tap's bid can have. Both its bids name the `changer`."""
    firm: float | None = None
    backing: tuple[tuple[int, float], ...] = ()
    """An inverter's range: no more clears than `firm` + each weight × that key's activation."""


class Bid(Terms, frozen=True, omit_defaults=True):
    """Flexibility at a bus. It clears at 0, or between `min_mw` and `volume_mw`."""

    name: str
    bus: str
    direction: Direction
    volume_mw: float
    price: float
    min_mw: float = 0.0
    one_way: str = ""
    """Bids that share a name here are one asset's, and cannot clear in opposite directions."""

    @property
    def most_now(self) -> float:
        """While no other bid clears."""
        return self.volume_mw if self.firm is None else min(max(self.firm, 0.0), self.volume_mw)


class Offer(Terms, frozen=True, omit_defaults=True):
    """A bid as it is forwarded: no bus, no provider, no name."""

    id: int
    direction: Direction
    volume_mw: float
    price: float
    min_mw: float
    one_way: str = ""


def pays_both_ways(bid: Bid, other: Bid) -> bool:
    """Whether these are an asset's two bids, and clearing both would be a gain for no power."""
    return (
        bool(bid.one_way)
        and bid.one_way == other.one_way
        and bid.direction != other.direction
        and sign(bid.direction) * (bid.price - other.price) < 0
    )


def first_paying_both_ways(bids: Iterable[Bid]) -> Bid | None:
    seen: dict[str, list[Bid]] = {}
    for bid in (bid for bid in bids if bid.one_way):
        if any(pays_both_ways(bid, other) for other in seen.setdefault(bid.one_way, [])):
            return bid
        seen[bid.one_way].append(bid)
    return None


def sign(direction: Direction) -> float:
    """The change in injection per activated MW, which is also the sign of its cost."""
    return 1.0 if direction == "up" else -1.0


def amounts_of(bids: Mapping[int, Bid], activations: Mapping[int, float]) -> Amounts:
    return added_up((bids[key], amount) for key, amount in activations.items())


def added_up(activations: Iterable[tuple[Bid, float]]) -> Amounts:
    amounts: defaultdict[Measure, defaultdict[str, float]] = defaultdict(lambda: defaultdict(float))
    for bid, amount in activations:
        amounts[bid.unit][bid.bus] += sign(bid.direction) * amount
    return amounts


def active(bids: Mapping[int, Bid]) -> dict[int, Bid]:
    return {key: bid for key, bid in bids.items() if bid.unit == "mw"}


def given_amounts(bid: Bid, activated: Mapping[int, float]) -> Bid:
    """With the range that is left once these activations are part of the schedule."""
    if not bid.backing:
        return bid
    more = math.fsum(weight * activated.get(key, 0.0) for key, weight in bid.backing)
    return replace(bid, firm=(bid.firm or 0.0) + more)


def terms_of(bid: Terms, keys: Mapping[int, int] | None = None) -> dict[str, Any]:
    """What a control's bid has beyond others, as keywords. `keys` are those of another list."""
    if bid.unit == "mw":
        return {}
    backing = bid.backing if keys is None else ((keys[k], w) for k, w in bid.backing if k in keys)
    own = {name: getattr(bid, name) for name in ("unit", "changer", "stops", "firm")}
    return own | {"backing": tuple(backing)}


def cost_of(bids: Mapping[int, Bid], activations: Mapping[int, float]) -> float:
    """Per hour."""
    return math.fsum(sign(bids[k].direction) * bids[k].price * mw for k, mw in activations.items())


def merit(bid: Bid) -> tuple[bool, float, str]:
    """Sort key: up bids cheapest first, then down bids highest price first, ties by name."""
    return bid.direction == "down", sign(bid.direction) * bid.price, bid.name


def last_in_merit_order(accepted: Sequence[tuple[float, float]]) -> tuple[float, float] | None:
    """Of (MW up, price): their net MW, and the price of the last in that direction."""
    way = math.copysign(1.0, net_mw := math.fsum(mw for mw, _ in accepted))
    prices = [price for mw, price in accepted if way * mw > NEGLIGIBLE_MW]
    return (net_mw, max(prices, key=lambda price: way * price)) if prices else None


def midpoint_price(bids: Iterable[Bid]) -> float:
    """Mean of the highest down price and the lowest up price, of those that exist."""
    best: dict[Direction, float] = {}
    for bid in sorted((bid for bid in bids if bid.unit == "mw"), key=merit):
        best.setdefault(bid.direction, bid.price)
    return sum(best.values()) / len(best) if best else 0.0


def marked_up(bid: Bid, percent: float) -> float:
    """The price moved in the provider's favour: higher for an up bid, lower for a down bid."""
    return bid.price + sign(bid.direction) * abs(bid.price) * percent / 100
