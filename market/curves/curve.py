"""A DSO's least cost as a function of its interface flow."""

import heapq
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate, pairwise

from ..bids.bid import NEGLIGIBLE_MW
from ..record import Record

Point = tuple[float, float]


class Curve(Record, frozen=True):
    """Convex and piecewise linear, through (flow in MW, cost) points in rising order of flow."""

    points: tuple[Point, ...]

    @property
    def reach(self) -> tuple[float, float]:
        return self.points[0][0], self.points[-1][0]

    def nearest_mw(self, flow_mw: float) -> float:
        """Within its reach."""
        return min(max(flow_mw, self.points[0][0]), self.points[-1][0])

    def miss_mw(self, flow_mw: float) -> float:
        return abs(flow_mw - self.nearest_mw(flow_mw))

    def segments(self) -> list[tuple[float, float, float]]:
        """Each piece's first flow, last flow and slope."""
        return [(a[0], b[0], _slope(a, b)) for a, b in pairwise(self.points)]

    def slope(self, flow_mw: float) -> float:
        """The dual price of a flow. At a breakpoint, that of the piece which starts there."""
        if len(self.points) == 1:
            return 0.0
        piece = self._piece(flow_mw + NEGLIGIBLE_MW)
        return _slope(self.points[piece], self.points[piece + 1])

    def cost(self, flow_mw: float) -> float:
        if len(self.points) == 1:
            return self.points[0][1]
        piece = self._piece(flow_mw)
        return _on_chord(self.points[piece], self.points[piece + 1], flow_mw)

    def cheapest_at(self, price: float) -> Point:
        """The point with the least cost + price × flow."""
        return min(self.points, key=lambda point: point[1] + price * point[0])

    def raised_by(self, cost: float) -> "Curve":
        return Curve(tuple((flow, own + cost) for flow, own in self.points))

    def _piece(self, flow_mw: float) -> int:
        after = bisect_right(self.points, flow_mw, key=lambda point: point[0])
        return min(max(after - 1, 0), len(self.points) - 2)


def trace_curve(first: Point, last: Point, cheapest_at: Callable[[float], Point]) -> Curve:
    """Find every breakpoint between two ends by splitting chords.

    `cheapest_at(price)` minimises cost + price × flow. At minus a chord's slope, that finds the
    point farthest below the chord, if any lies below it.
    """
    if last[0] - first[0] <= NEGLIGIBLE_MW:
        return Curve((first,))
    found, ahead = [first], [last]
    while ahead:
        point = cheapest_at(-_slope(found[-1], ahead[-1]))
        if _is_corner(found[-1], point, ahead[-1]):
            ahead.append(point)
            continue
        # A solve can land inside a straight piece, which only shows once both neighbours are known.
        if len(found) > 1 and not _is_corner(found[-2], found[-1], ahead[-1]):
            found.pop()
        found.append(ahead.pop())
    return Curve(tuple(found))


def coarse_curve(
    first: Point,
    last: Point,
    cheapest_at: Callable[[float], Point],
    most_points: int,
    enough: float = 0.0,
) -> tuple[Curve, float]:
    """A curve through few of the true one's points, and the most by which it overstates a cost.

    It keeps both ends, so it has the same safe flows. Each point added is the one that lies
    farthest below the curve so far, until that is near `enough`.
    """
    if last[0] - first[0] <= NEGLIGIBLE_MW:
        return Curve((first,)), 0.0
    kept = [first, last]
    candidates: list[tuple[float, Point, Point, Point]] = []

    def look_between(a: Point, b: Point) -> None:
        if _is_corner(a, point := cheapest_at(-_slope(a, b)), b):
            heapq.heappush(candidates, (point[1] - _on_chord(a, b, point[0]), a, point, b))

    look_between(first, last)
    while candidates and len(kept) < most_points and -candidates[0][0] > enough:
        _, a, point, b = heapq.heappop(candidates)
        kept.append(point)
        look_between(a, point)
        look_between(point, b)
    return Curve(tuple(sorted(kept))), -candidates[0][0] if candidates else 0.0


def lower_hull(points: Sequence[Point]) -> Curve:
    """The highest convex curve that none of these points, in rising order, lies below."""
    corners: list[Point] = []
    for point in points:
        while len(corners) > 1 and not _is_corner(corners[-2], corners[-1], point):
            corners.pop()
        corners.append(point)
    return Curve(tuple(corners))


def convex_curve(points: Sequence[Point]) -> Curve | None:
    """The curve through these points with only its corners kept, or None if it is not convex."""
    curve = lower_hull(points)
    above = (cost - curve.cost(flow) > 1e-7 + 1e-11 * abs(cost) for flow, cost in points)
    return None if any(above) else curve


def usual_price(steps: Iterable[tuple[float, float]]) -> float:
    """The size of the dearest of these (price, MW), bar an `ac` curve's steep ends."""
    sizes = sorted((abs(price), mw) for price, mw in steps)
    totals_mw = list(accumulate(mw for _, mw in sizes))
    return max(1.0, sizes[bisect_left(totals_mw, 0.98 * totals_mw[-1])][0]) if sizes else 1.0


def above_tangents(reach: tuple[float, float], tangents: Mapping[float, Point]) -> Curve:
    """The lowest curve with these (cost, slope) at some flows. With none, it costs nothing."""
    known, flows = sorted(tangents.items()), {*reach}
    for (a, (cost_a, slope_a)), (b, (cost_b, slope_b)) in pairwise(known):
        if slope_b - slope_a > 1e-9:
            crossing = a + (cost_a - cost_b + slope_b * (b - a)) / (slope_b - slope_a)
            flows.add(min(max(crossing, a, reach[0]), b, reach[1]))

    def least(flow: float) -> float:
        return max((cost + slope * (flow - at) for at, (cost, slope) in known), default=0.0)

    if reach[1] - reach[0] <= NEGLIGIBLE_MW:
        flows = {reach[0]}
    return lower_hull([(flow, least(flow)) for flow in sorted(flows)])


def sum_prices(prices: Sequence[Point]) -> list[Point]:
    """Costs rebuilt from (flow, dual price) points: a step costs the price at its lower end."""
    steps = (price * (end - start) for (start, price), (end, _) in pairwise(prices))
    costs = accumulate(steps, initial=0.0)
    return [(flow, cost) for (flow, _), cost in zip(prices, costs, strict=True)]


def _slope(a: Point, b: Point) -> float:
    return (b[1] - a[1]) / (b[0] - a[0])


def _on_chord(a: Point, b: Point, flow_mw: float) -> float:
    return a[1] + _slope(a, b) * (flow_mw - a[0])


def _is_corner(a: Point, point: Point, b: Point) -> bool:
    if not a[0] + NEGLIGIBLE_MW < point[0] < b[0] - NEGLIGIBLE_MW:
        return False
    return _on_chord(a, b, point[0]) - point[1] > 1e-9 + 1e-12 * abs(point[1])
