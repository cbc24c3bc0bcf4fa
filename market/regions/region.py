"""A region of flows, and its place in a parent's program."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..clearing.port_below import PortBelow
from ..curves.curve import Point
from ..solvers.program import Program


class Delivery(NamedTuple):
    """What a DSO draws under a dispatch that a power flow has found safe, and its cost an hour."""

    mw: float
    mvar: float
    cost: float
    fall_pct: float = 0.0
    rise_pct: float = 0.0
    """How far the voltage may stray from the announced one, as a tap makes up for it.
    One is negative if the DSO needs another voltage."""
    split: tuple[float, ...] = ()
    """With several substations, where grids are solved together: each one's MW, then its Mvar."""

    @property
    def drawn(self) -> tuple[float, ...]:
        """The first of the `joint_axes`."""
        return self.split or (self.mw, self.mvar)


Region = tuple[tuple[Delivery, ...], ...]
"""A part for each way to clear indivisible bids. Only the points of one part may be mixed."""


def by_flow(region: Region) -> list[Point]:
    """The least cost of each flow, for a parent to whom the reactive power is worth nothing."""
    return lowest_of((point.mw, point.cost) for part in region for point in part)


def lowest_of(points: Iterable[Point]) -> list[Point]:
    """One for each flow, in rising order."""
    return sorted(dict(sorted(points, reverse=True)).items())


def usual_price(region: Region) -> float:
    """Its range of costs, for each MW of its range of flows."""
    flows_mw, costs = zip(*by_flow(region), strict=True)
    return (max(costs) - min(costs)) / max(flows_mw[-1] - flows_mw[0], 1e-3)


class Mix:
    """Holds a port's MW and Mvar to a mix of the points of one part, at the mix of their costs."""

    def __init__(self, program: Program, port: PortBelow, region: Region) -> None:
        self.has_parts = len(region) > 1
        self._points = [point for part in region for point in part]
        self._parts = [[program.variable(0.0, 1.0, p.cost) for p in part] for part in region]
        self._weights = weights = [weight for part in self._parts for weight in part]
        for part in self._parts if self.has_parts else ():
            program.equation([(program.binary(), -1.0), *((weight, 1.0) for weight in part)], 0.0)
        program.equation([(weight, 1.0) for weight in weights], 1.0)
        program.prices.append(usual_price(region))
        port.rank()
        self._rows, drawn = list[int](), [point.drawn for point in self._points]
        for i, (axis, first) in enumerate(zip(port.joint, drawn[0], strict=False)):
            program.set_bounds(axis, -math.inf, math.inf)
            moves = ((w, first - own[i]) for w, own in zip(weights, drawn, strict=True))
            terms = [(axis, 1.0), *(move for move in moves if abs(move[1]) > 1e-9)]
            self._rows.append(program.equation(terms, first))
        pairs = list(zip(weights, self._points, strict=True))
        if any(point.fall_pct or point.rise_pct for point in self._points):
            rise = port.voltage_rise()
            program.row([(rise, 1.0), *((w, p.fall_pct) for w, p in pairs)], 0.0, math.inf)
            program.row([(rise, -1.0), *((w, p.rise_pct) for w, p in pairs)], 0.0, math.inf)

    def cost(self, values: Sequence[float]) -> float:
        pairs = zip(self._weights, self._points, strict=True)
        return math.fsum(values[weight] * point.cost for weight, point in pairs)

    def part(self, values: Sequence[float]) -> int:
        shares = [sum(values[weight] for weight in part) for part in self._parts]
        return shares.index(max(shares))

    def prices(self, duals: Sequence[float]) -> tuple[float, ...]:
        """What one more MW, and one more Mvar, at each substation would cost the parent."""
        return tuple(duals[row] + 0.0 for row in self._rows)
