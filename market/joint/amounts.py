"""What is activated of an operator's own bids during a search, and how far each may step."""

from collections import defaultdict
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..arrays import Indices, Vector
from ..bids.bid import NEGLIGIBLE_MW, sign
from ..bids.groups import groups_of, is_dependent, least_activation_mw
from ..bids.links import linked_keys
from ..formulations.bid_variables import PULLS, filled_in_order
from ..formulations.network import Period
from ..solvers.strides import FIRST_STRIDES, Strides

_NEAR = 1e-7


class Amounts:
    """Arrays by bid. A search ignores all that needs an integer until it `holds` those choices."""

    def __init__(self, period: Period) -> None:
        self.period, self.bids = period, list(period.bids.values())
        self._places = {key: place for place, key in enumerate(period.bids)}
        self.high = np.array([bid.volume_mw for bid in self.bids])
        self.volumes = self.high.copy()
        self.low, self.now, self.is_held = 0 * self.high, 0 * self.high, False
        self.costs = np.array([sign(bid.direction) * bid.price for bid in self.bids])
        self.pulls = np.array([PULLS.get(bid.unit, 0.0) for bid in self.bids])
        firsts = [FIRST_STRIDES[bid.unit] * bid.volume_mw + NEGLIGIBLE_MW for bid in self.bids]
        firsts, (ups, downs) = np.array(firsts), self._pairs
        firsts[ups] = firsts[downs] = firsts[ups] + firsts[downs]
        self.strides = Strides(firsts)

    def box(self, scale: float) -> tuple[Vector, Vector]:
        """A control's two bids step as one, so that they never need to cancel."""
        reach, net = scale * self.strides.radius, self._net(self.now.clip(self.low, self.high))
        return (net - reach).clip(self.low, self.high), (net + reach).clip(self.low, self.high)

    def wide_box(self) -> tuple[Vector, Vector]:
        """A choice may take any jump, and the other bids need room to make up for it."""
        is_control = np.array([bid.unit != "mw" for bid in self.bids], bool) & ~self.is_chosen
        reach, net = np.where(is_control, self.strides.first, np.inf), self._net(self.now)
        return (net - reach).clip(0.0, self.volumes), (net + reach).clip(0.0, self.volumes)

    def move(self, amounts: Vector, scale: float | None) -> None:
        """With the `scale` of this step, the strides adapt to it."""
        if scale:
            self.strides.adapt(self._net(amounts) - self._net(self.now), scale)
        self.now = amounts.copy()

    def netted(self, amounts: Vector) -> Vector:
        """A mix of plans may move one control both ways."""
        return self._net(amounts).clip(0.0, self.volumes)

    def _net(self, amounts: Vector) -> Vector:
        net, (ups, downs) = amounts.copy(), self._pairs
        net[ups], net[downs] = amounts[ups] - amounts[downs], amounts[downs] - amounts[ups]
        return net

    @cached_property
    def _pairs(self) -> Indices:
        sides: defaultdict[object, dict[str, int]] = defaultdict(dict)
        for i, (bid, cost) in enumerate(zip(self.bids, self.costs.tolist(), strict=True)):
            if bid.unit != "mw" and cost >= 0 and not (bid.min_mw or is_dependent(bid)):
                sides[bid.unit, bid.bus, bid.name.rpartition("-")[0], cost][bid.direction] = i
        pairs = [(own["up"], own["down"]) for own in sides.values() if len(own) == 2]
        return np.array(pairs, np.intp).reshape(-1, 2).T

    def activations(self) -> dict[int, float]:
        bids, backed = self.period.bids, {k for bid in self.bids for k, _ in bid.backing}
        apart = {key for key, bid in bids.items() if bid.firm is not None}
        amounts = dict(zip(bids, self.now.clip(0.0).tolist(), strict=True))
        return filled_in_order(bids, amounts, linked_keys(self.period.links) | backed | apart)

    @property
    def is_whole(self) -> bool:
        now, gains = self.now, defaultdict[str, float](float)
        if self.is_held:
            return True
        for bid, amount in zip(self.bids, now.tolist(), strict=True):
            if is_dependent(bid) or _NEAR < amount < bid.min_mw - _NEAR:
                return False
            gains[bid.changer] += sign(bid.direction) * amount
        for bid in (bid for bid in self.bids if bid.stops):
            gain = sign(bid.direction) * gains[bid.changer]
            if gain > _NEAR and min(abs(gain - stop) for stop in bid.stops) > _NEAR:
                return False
        return not any(min(now[a].max(), now[b].max()) > _NEAR for a, b in self._opposites)

    def hold(self) -> None:
        """Keep to the choices of the present amounts, which must be whole."""
        (self.low, self.high), self.is_held = self.choice_of(self.now), True

    def choice_of(self, amounts: Vector) -> tuple[Vector, Vector]:
        """The box around these whole amounts in which no other choice is needed."""
        low, high, is_on = 0 * self.volumes, self.volumes.copy(), amounts > _NEAR
        for i in self.switched:
            low[i], high[i] = (least_activation_mw(self.bids[i]), high[i]) if is_on[i] else (0, 0)
        for kind, keys in groups_of(self.period.bids):
            places = [self._places[key] for key in keys]
            for before, part in pairwise(places) if kind == "multipart" else ():
                low[before] = high[before] if is_on[part] else low[before]
        for i in self._stepped:
            stops = (0.0, *self.bids[i].stops)
            low[i] = high[i] = min(stops, key=lambda stop, x=amounts[i]: abs(stop - x))
        for sides in self._opposites:
            # A battery that rests may still charge.
            uses = [
                (max(*amounts[own], _NEAR), self.bids[own[0]].direction == "down") for own in sides
            ]
            high[sides[int(uses[0] > uses[1])]] = 0.0
        return low, high

    @cached_property
    def switched(self) -> list[int]:
        """The places of the bids whose rules ask whether they clear at all."""
        each = enumerate(self.bids)
        return [i for i, b in each if b.min_mw or b.exclusive or b.multipart or b.mark or b.needs]

    @cached_property
    def is_chosen(self) -> np.ndarray:
        """Whether a choice bounds it."""
        sides = (i for sides in self._opposites for side in sides for i in side)
        return np.isin(np.arange(self.now.size), [*self.switched, *self._stepped, *sides])

    @cached_property
    def _stepped(self) -> list[int]:
        return [i for i, bid in enumerate(self.bids) if bid.stops]

    @cached_property
    def _opposites(self) -> list[tuple[list[int], list[int]]]:
        """The places of bids of which only one side may clear."""
        pairs: defaultdict[object, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
        for i, bid in enumerate(self.bids):
            if bid.one_way:
                pairs[bid.one_way][bid.direction == "up"].append(i)
        for k, link in enumerate(self.period.links):
            for key in link.weights.keys() & self._places.keys():
                pairs[k][link.weights[key] > 0].append(self._places[key])
        return list(filter(all, pairs.values()))


ROUNDING_STRIDE = 0.3
"""As a share of the first."""
