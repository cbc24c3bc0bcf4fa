"""A rough cost curve of a large `ac` grid with several substations, whose exact one takes minutes.

Its points come from a few linear steps each, with taps and bids between their positions. So the
DSO may miss the flow that is chosen, and the TSO then makes up the difference.
"""

import heapq
from typing import cast

from ..arrays import Vector
from ..bids.clearing import Clearing
from ..curves.curve import Curve, Point, lower_hull
from ..curves.tariff import Tariff
from ..solvers.successive import FULL, Pace
from .local import LocalMarket

POINTS, _MANY_BIDS = 8, 100
_GUIDE, _FINISH = Pace(enough=2), Pace(0.15)
# Times the dearest bid's price: that of the curve's ends, and that of a miss.
_HIGHEST, _MISS = 1.5, 3.0

Look = tuple[Point, float]
"""A flow and its cost, and the price at which it is the best."""


def needs_sketch(market: LocalMarket) -> bool:
    return not market.is_linear and market.is_meshed and len(market.bids) > _MANY_BIDS


class Sketch:
    """Raises `InfeasibleError` with the cause."""

    def __init__(self, market: LocalMarket, most_points: int = POINTS) -> None:
        self._model, self._starts = market.model, dict[float, Vector]()
        self._dearest = max([1.0, *(abs(bid.price) for bid in market.bids.values())])
        self.dispatches: dict[Point, Clearing] = {}
        """By flow and cost."""
        # A few steps would overstate the reach, so its ends are solved in full.
        high, low = (self._look(way * _HIGHEST * self._dearest, FULL) for way in (-1, 1))
        chords = [_chord(low, high)]
        for _ in range(most_points - 2):
            if not chords or chords[0][0] >= 0:
                break
            _, price, a, b = heapq.heappop(chords)
            self._model.network.start_near(self._starts, (a[0][0] + b[0][0]) / 2)
            found = self._look(price, _GUIDE)
            for ends in ((a, found), (found, b)):
                heapq.heappush(chords, _chord(*ends))
        within = (point for point in self.dispatches if low[0][0] < point[0] < high[0][0])
        self.curve: Curve = lower_hull(sorted(dict([low[0], high[0], *within]).items()))

    def clear_near(self, flow_mw: float) -> Clearing:
        """At this flow, or as near as is safe."""
        model, program = self._model, self._model.program
        model.above.charge([Tariff.around(flow_mw, _MISS * self._dearest)])
        model.network.start_near(self._starts, flow_mw)
        # Each tap takes its nearest position, and only if that fails are others tried.
        guide = program.solve(_FINISH._replace(enough=3), relaxed=True) or model.fail()
        for tap in program.stepped:
            value = tap.value(guide)
            tap.aim(min(tap.sides(value), key=lambda stop, value=value: abs(stop - value)))
        found = program.solve_as_aimed(_FINISH, untied=True)
        if not found or any(tap.misses(found) for tap in program.stepped):
            return model.clear()
        return model.read(found)

    def _look(self, price: float, pace: Pace) -> Look:
        model = self._model
        model.above.charge([Tariff(price)])
        found = model.read(model.program.solve(pace, relaxed=True) or model.fail())
        self.dispatches[point := (round(found.flow_mw, 6), found.cost)] = found
        self._starts[point[0]] = cast(Vector, model.network.dispatch)
        return point, price


def _chord(low: Look, high: Look) -> tuple[float, float, Look, Look]:
    """First come minus the most by which the curve can lie below it, and the price that tells."""
    (a, price_a), (b, price_b) = low, high
    if (width_mw := b[0] - a[0]) <= 0 or price_a <= price_b:
        return 0.0, 0.0, low, high
    price = min(max((a[1] - b[1]) / width_mw, price_b), price_a)
    depth = width_mw * (price_a - price) * (price - price_b) / (price_a - price_b)
    return -depth, price, low, high
