"""The room on a grid's one-sided limits, and how much of it each bid takes.

What a bid frees on a limit is never counted on, because the TSO may leave it unactivated.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..bids.bid import Bid, sign
from ..grids.powerflow import PowerFlow, Vector


@dataclass(frozen=True)
class Headroom:
    room: Vector
    response: Callable[[str], Vector]
    """The change in each limit's quantity, toward its bound, per MW of up at a bus."""
    name: Callable[[int], str]

    def push(self, bid: Bid) -> Vector:
        """The room that one MW of a bid takes."""
        return np.maximum(sign(bid.direction) * self.response(bid.bus), 0.0)


def linear_headroom(flow: PowerFlow, with_interface: bool) -> Headroom:
    """The upper sides of a power flow's limits, then the lower sides."""
    count = len(flow.limits)
    room = np.maximum(np.concatenate([flow.high - flow.state, flow.state - flow.low]), 0.0)
    if not with_interface:
        room[[count - 1, -1]] = np.inf

    def response(bus: str) -> Vector:
        change = flow.response(bus)
        return np.concatenate([change, -change])

    return Headroom(room, response, lambda side: flow.limits[side % count].name)
