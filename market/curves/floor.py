"""A convex curve that a ladder's true costs hardly go below, from the ladder alone.

Ananduta's Theorem 1 says that a ladder's extra cost shrinks with its step, but its constant needs
every grid. A floor gives a bound that each operator can find its own part of: the parent clears on
the floors, and each DSO adds the `clearance` of its own curve. No result costs less than the sum.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from ..bids.bid import NEGLIGIBLE_MW
from .curve import Curve, Point, lower_hull


def floor_of(ladder: Sequence[Point], low_mw: float, high_mw: float) -> Curve:
    """From `low_mw` to `high_mw`, which lie outside the steps."""
    hull, lowest = lower_hull(ladder), {}
    steps = [(flow, hull.cost(flow)) for flow, _ in ladder]
    ends = [(mw, hull.cost(mw)) for mw in (low_mw, high_mw)]
    for flow, cost in (*steps, *ends, *_dips(steps)):
        at = round(flow, 9)
        lowest[at] = min(cost, lowest.get(at, cost))
    return lower_hull(sorted(lowest.items()))


def clearance(curve: Curve, floor: Curve) -> float | None:
    """The least by which a curve lies above a floor. None if it has flows that the floor lacks."""
    (first_mw, last_mw), (low_mw, high_mw) = curve.reach, floor.reach
    if first_mw < low_mw - NEGLIGIBLE_MW or last_mw > high_mw + NEGLIGIBLE_MW:
        return None
    # Between two corners of the curve, the difference is concave.
    return min(cost - floor.cost(flow) for flow, cost in curve.points)


def _dips(steps: Sequence[Point]) -> Iterator[Point]:
    """Between two steps, a convex cost stays above the chords to either side."""
    slopes = [slope for _, _, slope in Curve(tuple(steps)).segments()]
    for k, ((start, at_start), (end, at_end)) in enumerate(pairwise(steps) if slopes[1:] else ()):
        if k == 0:
            yield start, at_end - slopes[1] * (end - start)
        elif k == len(slopes) - 1:
            yield end, at_start + slopes[k - 1] * (end - start)
        elif (bend := slopes[k + 1] - slopes[k - 1]) > 1e-9:
            mw = (end - start) * min(max((slopes[k + 1] - slopes[k]) / bend, 0.0), 1.0)
            yield start + mw, at_start + slopes[k - 1] * mw
