"""The exact cost curve of any linear grid, from one optimum to the next as the price rises."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from ...arrays import Indices, Vector
from ...bids.bid import NEGLIGIBLE_MW
from ...curves.curve import Curve, lower_hull
from ...solvers.basis import Basis, LostError
from .bid_rows import BidRows

# A stretch of so many steps moves only the bids that are next in line, and is then checked
# against the other bids, and against the limits that have no row.
_FEWEST_STEPS, _MOST_STEPS, _NEXT_BIDS = 8, 256, 400
_ROUNDING_MW = 1e-9


def walked_curve(bids: BidRows) -> Curve | None:
    """None if a limit cannot be met, or only just, or if rounding hides the way. An LP then
    decides and explains."""
    try:
        basis = optimum(bids, float(bids.prices.min()) - 1.0)
        _walk(bids, basis, -1.0)
        start = basis.values()
        prices, widths_mw = _walk(bids, basis, 1.0)
        basis.check()
    except LostError:
        return None
    # The flow falls as the price rises, and each step's slope is minus its price.
    flows_mw = bids.drawn_mw - start.sum() - np.cumsum([0.0, *widths_mw])
    costs = bids.prices @ start + np.cumsum([0.0, *np.multiply(prices, widths_mw)])
    if flows_mw[0] - flows_mw[-1] <= NEGLIGIBLE_MW:
        return Curve(((float(flows_mw[0]), float(costs[0])),))
    turns = np.ones(flows_mw.size, bool)
    turns[1:-1] = np.diff(prices) != 0
    points = zip(flows_mw[turns][::-1].tolist(), costs[turns][::-1].tolist(), strict=True)
    return lower_hull(list(points))


def optimum(bids: BidRows, price: float, flow_mw: float | None = None) -> Basis:
    """At this price for the interface flow, or near a fixed flow. Raises `LostError`."""
    basis, bounds = Basis(bids.prices, bids.low_mw, bids.high_mw, price), bids.bounds.copy()
    if flow_mw is not None:
        change_mw = flow_mw - bids.drawn_mw
        bounds[:, 0] = change_mw - _ROUNDING_MW, change_mw + _ROUNDING_MW
    basis.extend(bids.matrix, bounds)
    basis.mend()
    while not bids.complete and bids.add_broken(basis.values()):
        basis.extend(bids.matrix, bids.bounds)
        basis.mend()
    return basis


def _walk(bids: BidRows, basis: Basis, direction: float) -> tuple[list[float], list[float]]:
    """To the end, with each step's price and MW. A stretch that fails is taken again."""
    prices: list[float] = []
    widths_mw: list[float] = []
    size, most, idle, also = bids.prices.size, _MOST_STEPS, 0, np.zeros(0, np.intp)
    # Among ties the simplex can go round in circles.
    patience = 100 + 10 * size
    if bids.complete and size <= 3 * _NEXT_BIDS:
        for _ in range(patience):
            passed, passed_mw = basis.glide(direction, _MOST_STEPS)
            prices += passed
            widths_mw += passed_mw
            if (width_mw := basis.step(direction)) is None:
                return prices, widths_mw
            prices.append(basis.price)
            widths_mw.append(width_mw)
        raise LostError
    while basis.turns(direction).min() < math.inf:
        movable = _next_in_line(basis, size, direction, also)
        part, held_ways = basis.part(movable), basis.way[:size].copy()
        held_ways[movable] = 0.0
        horizon = basis.turns(direction)[:size][held_ways != 0].min(initial=math.inf)
        start_mw, steps = part.values(), islice(_steps(part, movable, direction, horizon), most)
        passed, passed_mw, dispatches, duals = zip(*steps, strict=True)
        if (overtaken := _overtaken(bids, held_ways, passed, duals)).size:
            also, most = np.union1d(also, overtaken), max(most // 2, _FEWEST_STEPS)
        elif bids.add_broken_on_way(basis.values(), movable, np.array(dispatches) - start_mw):
            basis.extend(bids.matrix, bids.bounds)
            most = max(most // 2, _FEWEST_STEPS)
        else:
            basis.follow(part, movable)
            basis.check()
            prices += passed
            widths_mw += passed_mw
            also, most = also[:0], min(2 * most, _MOST_STEPS)
            if (idle := 0 if any(passed_mw) else idle + most) > patience:
                raise LostError
    return prices, widths_mw


def _next_in_line(basis: Basis, size: int, direction: float, also: Indices) -> Indices:
    if size <= 3 * _NEXT_BIDS:
        return np.arange(size)
    soonest = basis.turns(direction)[:size].argpartition(_NEXT_BIDS)[:_NEXT_BIDS]
    count = _NEXT_BIDS + basis.basic.size
    nearest = np.abs(basis.margins()[:size]).argsort()[:count]
    return np.unique(np.concatenate([soonest, nearest, basis.basic[basis.basic < size], also]))


def _steps(
    part: Basis, movable: Indices, direction: float, horizon: float
) -> Iterator[tuple[float, float, Vector, Vector]]:
    """Each one's price, MW, dispatch and duals, up to where a held bid was due to move."""
    while (width_mw := part.step(direction)) is not None:
        yield part.price, width_mw, part.values(), part.reduced[:, movable.size :].copy()
        if part.turns(direction).min() > horizon:
            return


def _overtaken(
    bids: BidRows, ways: Vector, passed: Sequence[float], passed_duals: Sequence[Vector]
) -> Indices:
    """The bids that were held with these ways open, and should have moved."""
    if not ways.any():
        return np.zeros(0, np.intp)
    prices, duals = np.array(passed), np.array(passed_duals)
    # While the basis stays, a margin is linear in the price, so it is least at one end.
    ends = np.ones(prices.size, bool)
    ends[1:-1] = (duals[1:-1] != duals[:-2]).any(axis=(1, 2))
    prices, duals = prices[ends, None], duals[ends]
    duals = duals[:, 0] - prices * duals[:, 1]
    least, most = duals.min(axis=0), duals.max(axis=0)
    middle = (least + most) / 2 @ bids.matrix + prices.mean()
    swing = bids.swing((most - least) / 2) + np.abs(prices - prices.mean()).max()
    near = (((bids.prices - middle) * ways < swing) & (ways != 0)).nonzero()[0]
    margins = (bids.prices[near] - duals @ bids.matrix[:, near] - prices) * ways[near]
    return near[margins.min(axis=0) < -1e-8]
