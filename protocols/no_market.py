"""No market at all: the grids as the schedule leaves them, to set beside a market's result."""

import math

from .roles.day import Day
from .roles.downward import Downward
from .roles.upward import Upward
from .scheme import Found
from .schemes.fragmented import Fragmented, Layer1Result


class NoMarket(Fragmented):
    """Nobody buys anything or moves a control, and the TSO's slack bus takes up any imbalance."""

    name = "no-market"
    source, accepts = "", ()
    cascades, acts = True, False

    async def dso_day(self, day: Day[Upward]) -> Found:
        for dso in day:
            shares = dso.shares if dso.interfaces[1:] else ()
            dso.send(dso.parent, Layer1Result(dso.flow_mw, 0.0, shares))

    async def tso_day(self, day: Day[Downward]) -> Found:
        for tso in day:
            told = await tso.gather(Layer1Result)
            for dso, result in told.items():
                tso.ports[dso].shares = result.shares
            tso.plan({dso: (result.flow_mw,) for dso, result in told.items()})
            tso.uncovered_mw = tso.operator.own_grid().net_load_mw
            tso.uncovered_mw += math.fsum(result.flow_mw for result in told.values())
