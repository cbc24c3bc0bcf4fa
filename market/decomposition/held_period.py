"""One period of a DSO by itself, with the bids of a plan held."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Mapping

from ..bids.bid import Bid, cost_of
from ..bids.clearing import Clearing
from ..clearing.model import one_period
from ..clearing.period import Ports
from ..formulations.network import Period
from ..solvers.backends import Solution


class HeldPeriod:
    """The grid sees only their sum at a bus, so one bid for each direction stands for them."""

    def __init__(self, ports: Ports, period: Period) -> None:
        self._bids, alone = period.bids, period.by_itself()
        bids, places = dict(alone.bids), defaultdict[object, list[int]](list)
        backing = {key for bid in bids.values() for key, _ in bid.backing}
        for key in period.planned_keys:
            bid = bids[key]
            places[key if key in backing or bid.unit != "mw" else (bid.bus, bid.direction)].append(
                key
            )
        self._pools = {keys[0]: keys for keys in places.values()}
        for first, *others in (keys for keys in places.values() if keys[1:]):
            bid = bids[first]
            volume_mw = math.fsum([bid.volume_mw, *(bids.pop(key).volume_mw for key in others)])
            bids[first] = Bid(bid.name, bid.bus, bid.direction, volume_mw, bid.price)
        self.model = one_period(ports, "Layer 1", dataclasses.replace(alone, bids=bids))
        self._schedule: Mapping[int, float] = {}
        self._held_cost = 0.0

    def hold(self, schedule: Mapping[int, float]) -> None:
        sums = {key: math.fsum(map(schedule.__getitem__, own)) for key, own in self._pools.items()}
        self.model.network.bids.hold(sums)
        self._schedule, self._held_cost = schedule, cost_of(self._bids, sums)

    def other_cost(self, solution: Solution) -> float:
        """Of the bids that are not held."""
        return self.model.network.bids.cost(solution) - self._held_cost

    def read(self, solution: Solution) -> Clearing:
        found = self.model.read(solution)
        every = {**found.activations, **self._schedule}
        activations = {key: mw for key, mw in every.items() if mw}
        cost = self.other_cost(solution) + cost_of(self._bids, self._schedule)
        return dataclasses.replace(found, cost=cost, activations=activations)
