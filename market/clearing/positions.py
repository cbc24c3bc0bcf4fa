"""A DSO's cost of its flow with stepped taps: the lowest of a curve for each position."""

import math
from contextlib import suppress
from functools import cached_property
from itertools import pairwise, product
from typing import TYPE_CHECKING

from ..curves.curve import Curve, Point, lower_hull
from ..errors import InfeasibleError

if TYPE_CHECKING:
    from .local import LocalMarket

_MOST_COMBINATIONS = 12
_SAME_MW = 1e-7


class Positions:
    """Each position gets its curve only around the flows at which the relaxed taps are near it."""

    def __init__(self, market: "LocalMarket") -> None:
        windows: dict[tuple[float, ...], list[float]] = {}
        taps, samples = market.model.program.stepped, market.relaxed_samples()
        for k, ((a, at_a, price_a), (b, at_b, price_b)) in enumerate(pairwise(samples)):
            ends = [[*tap.sides(tap.value(at_a)), *tap.sides(tap.value(at_b))] for tap in taps]
            spans = [
                [stop for stop in tap.stops if min(own) <= stop <= max(own)]
                for tap, own in zip(taps, ends, strict=True)
            ]
            near = product(*spans)
            if taps[1:] and math.prod(map(len, spans)) > _MOST_COMBINATIONS:
                near = filter(None, map(market.stops_at, (price_a, price_b)))
            for stops in near:
                window = windows.setdefault(stops, [a if k else -math.inf, b])
                window[1] = b if samples[k + 2 :] else math.inf
        self.curves: dict[LocalMarket, Curve] = {}
        for stops, (low_mw, high_mw) in sorted(windows.items(), key=lambda w: math.hypot(*w[0])):
            with suppress(InfeasibleError):
                pinned = market.pinned(stops, low_mw, high_mw)
                self.curves[pinned] = pinned.curve()
        if not self.curves:
            market.model.fail()

    @cached_property
    def runs(self) -> list[list[Curve]]:
        """Between one and the next lie flows that no position has."""
        runs: list[list[Curve]] = []
        for curve in sorted(self.curves.values(), key=lambda own: own.reach):
            if not runs or curve.reach[0] > max(own.reach[1] for own in runs[-1]) + _SAME_MW:
                runs.append([])
            runs[-1].append(curve)
        return runs

    @cached_property
    def hull(self) -> Curve:
        """The highest convex curve below the cheapest run."""
        run = min(self.runs, key=lambda run: min(curve.cheapest_at(0.0)[1] for curve in run))
        lowest: dict[float, Point] = {}
        for point in sorted((p for curve in run for p in curve.points), key=lambda p: -p[1]):
            lowest[round(point[0], 8)] = point
        return lower_hull(sorted(lowest.values()))

    def best_at(self, flow_mw: float) -> tuple["LocalMarket", Curve]:
        """Of equally cheap ones, that nearest the start."""

        def miss_and_cost(curve: Curve) -> tuple[float, float]:
            return max(curve.miss_mw(flow_mw), _SAME_MW), round(curve.cost(flow_mw), 7)

        return min(self.curves.items(), key=lambda own: miss_and_cost(own[1]))
