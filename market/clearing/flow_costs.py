"""The ways to state a DSO's cost of its interface flow in a parent's program.

Each function takes the variable of that flow.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise

from ..bids.bid import NEGLIGIBLE_MW
from ..curves.curve import Curve, Point, convex_curve
from ..solvers.program import Program


@dataclass(frozen=True)
class Choice:
    """An interval of interface flows, on which the TSO pays `cost + slope × flow`."""

    low_mw: float
    high_mw: float
    cost: float
    slope: float = 0.0


def follow_curve(program: Program, flow: int, curve: Curve) -> None:
    """Its pieces fill in order without binaries. The cost of its first point is left out."""
    pieces = [
        (program.variable(0.0, end - start, slope), -1.0) for start, end, slope in curve.segments()
    ]
    program.equation([(flow, 1.0), *pieces], curve.reach[0])


def pick_curve(program: Program, flow: int, curves: Collection[Curve]) -> list[int]:
    """Returns a binary for each."""
    picks, terms = [], [(flow, -1.0)]
    for curve in curves:
        picks.append(pick := program.binary(curve.points[0][1]))
        terms.append((pick, curve.reach[0]))
        for start, end, slope in curve.segments():
            terms.append((piece := program.variable(0.0, end - start, slope), 1.0))
            program.row([(piece, 1.0), (pick, start - end)], -math.inf, 0.0)
    program.equation([(pick, 1.0) for pick in picks], 1.0)
    program.equation(terms, 0.0)
    program.bid_rules.update(["minimums", "groups"])
    return picks


def pick_choice(program: Program, flow: int, choices: Sequence[Choice]) -> list[int]:
    """Returns a binary for each."""
    # Flows are measured from the first choice, which keeps the coefficients small.
    origin_mw = choices[0].low_mw
    picks, terms = [], [(flow, 1.0)]
    for choice in choices:
        picks.append(pick := program.binary(choice.cost + choice.slope * choice.low_mw))
        terms.append((pick, origin_mw - choice.low_mw))
        if width_mw := choice.high_mw - choice.low_mw:
            beyond = program.variable(0.0, width_mw, choice.slope)
            program.row([(beyond, 1.0), (pick, -width_mw)], -math.inf, 0.0)
            terms.append((beyond, -1.0))
    program.equation([(pick, 1.0) for pick in picks], 1.0)
    program.equation(terms, origin_mw)
    return picks


def even_ladder_curve(points: Sequence[Point]) -> Curve | None:
    """The curve through a ladder, if it is convex and all steps but the last are equally wide."""
    steps_mw = [b[0] - a[0] for a, b in pairwise(points)][:-1]
    is_even = steps_mw and max(steps_mw) - min(steps_mw) <= NEGLIGIBLE_MW
    return convex_curve(points) if is_even else None


def keep_to_ladder(program: Program, flow: int, flows_mw: Sequence[float]) -> None:
    """An even one, which needs one integer in place of a binary for each flow."""
    steps = len(flows_mw) - 2
    count, to_the_end = program.integer(steps), program.binary()
    step_mw, last_mw = (flows_mw[-2] - flows_mw[0]) / steps, flows_mw[-1] - flows_mw[-2]
    program.equation([(flow, 1.0), (count, -step_mw), (to_the_end, -last_mw)], flows_mw[0])
    program.row([(count, 1.0), (to_the_end, -steps)], 0.0, math.inf)
