"""The lowest of several convex curves, which may have jumps, and flows that none reaches."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Vector
from .curve import Curve, lower_hull

_SAME_MW, _SAME_COST = 1e-9, 1e-9
_MOST_PASSES = 30


@dataclass(frozen=True)
class Piece:
    low_mw: float
    high_mw: float
    curve: int | None
    """The lowest one's index, if any reaches these flows."""
    cost: float = 0.0
    """At `low_mw`."""
    slope: float = 0.0


def costs_at(curves: Sequence[Curve], flows_mw: Vector) -> Vector:
    """By curve and flow. Infinite beyond a curve's reach."""
    costs = np.full((len(curves), flows_mw.size), np.inf)
    for row, curve in zip(costs, curves, strict=True):
        low, high = curve.reach
        within = (flows_mw >= low - _SAME_MW) & (flows_mw <= high + _SAME_MW)
        row[within] = np.interp(flows_mw[within], *np.array(curve.points).T)
    return costs


def lowest_somewhere(curves: Sequence[Curve]) -> list[int]:
    if not curves:
        return []
    ends = np.array([curve.reach for curve in curves]).ravel()
    found = {piece.curve for piece in lowest(curves, ends.min(), ends.max(), 0.0)}
    found.update(costs_at(curves, ends).argmin(axis=0).tolist())
    return sorted(index for index in found if index is not None)


def lowest(curves: Sequence[Curve], low_mw: float, high_mw: float, apart_mw: float) -> list[Piece]:
    """Straight pieces from one flow to another. Each ends `apart_mw` short of a jump down."""
    corners = [flow for curve in curves for flow, _ in curve.points if low_mw < flow < high_mw]
    flows = np.unique([low_mw, *corners, high_mw])
    flows = flows[np.diff(flows, prepend=-np.inf) > _SAME_MW]
    if flows.size == 1:
        costs = costs_at(curves, flows)[:, 0]
        reached = np.isfinite(costs).any()
        best = (int(costs.argmin()), float(costs.min())) if reached else (None, 0.0)
        return [Piece(low_mw, high_mw, *best)]
    for _ in range(_MOST_PASSES):
        if not (crossings := _crossings(curves, flows)).size:
            break
        flows = np.unique(np.r_[flows, crossings])
    costs = np.vstack([costs_at(curves, flows), np.full(flows.size, np.inf)])
    best, least = (costs[:, :-1] + costs[:, 1:]).argmin(axis=0).tolist(), costs.min(axis=0)
    pieces: list[Piece] = []
    for i, index in enumerate(best):
        start, end, (first, last) = flows.item(i), flows.item(i + 1), costs[index, i : i + 2]
        if not np.isfinite(first + last):
            index, first, last = None, np.inf, np.inf
        low = start + apart_mw * bool(first > least[i] + _SAME_COST)
        high = end - apart_mw * bool(last > least[i + 1] + _SAME_COST)
        slope = 0.0 if index is None else float(last - first) / (end - start)
        before = pieces[-1] if pieces and pieces[-1].high_mw == low else None
        if before and before.curve == index and abs(before.slope - slope) < 1e-7:
            pieces[-1] = Piece(before.low_mw, high, index, before.cost, before.slope)
        elif low <= high:
            cost = 0.0 if index is None else float(first) + slope * (low - start)
            pieces.append(Piece(low, high, index, cost, slope))
    return pieces


def _crossings(curves: Sequence[Curve], flows: Vector) -> Vector:
    """Where the curve that is lowest at one of these flows meets that lowest at the next."""
    if not curves:
        return np.zeros(0)
    costs, places = costs_at(curves, flows), np.arange(flows.size - 1)
    both = np.isfinite(costs[:, :-1] + costs[:, 1:])
    left, right = np.where(both, costs[:, :-1], np.inf), np.where(both, costs[:, 1:], np.inf)
    places = places[both.any(axis=0)]
    first, last = left.argmin(axis=0)[places], right.argmin(axis=0)[places]
    ahead, behind = (
        left[last, places] - left[first, places],
        right[first, places] - right[last, places],
    )
    cross = (ahead > _SAME_COST) & (behind > _SAME_COST)
    widths = np.diff(flows)[places[cross]]
    steps = widths * ahead[cross] / (ahead[cross] + behind[cross])
    return (flows[places[cross]] + steps)[np.minimum(steps, widths - steps) > _SAME_MW]


def above_line(curve: Curve, price: float, value: float, low: float, high: float) -> Curve | None:
    """Its part between two flows, raised to wherever cost + price × flow is at least a value."""
    low, high = max(low, curve.reach[0]), min(high, curve.reach[1])
    if low > high + _SAME_MW:
        return None
    flows = np.array([low, *(flow for flow, _ in curve.points if low < flow < high), high])
    over = costs_at([curve], flows)[0] + price * flows - value
    crossed = np.flatnonzero(over[:-1] * over[1:] < 0)
    shares = over[crossed] / (over[crossed] - over[crossed + 1])
    flows = np.unique(np.r_[flows, flows[crossed] + shares * np.diff(flows)[crossed]])
    flows = flows[np.diff(flows, prepend=-np.inf) > _SAME_MW]
    costs = np.maximum(costs_at([curve], flows)[0], value - price * flows)
    return lower_hull(list(zip(flows.tolist(), costs.tolist(), strict=True)))
