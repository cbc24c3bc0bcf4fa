"""Papayiannis's mean thermal limit violation (7)."""

from collections.abc import Iterable

import numpy as np
from msgspec.structs import replace

from ..arrays import Vector
from ..bids.bid import Bid
from ..grids.ac.flow import AcFlow
from ..grids.powerflow import PowerFlow
from ..record import Record
from .ac_worst_case import WorstCases
from .headroom import linear_headroom


class ThermalViolation(Record, frozen=True):
    """The worst overload that each line can have at a stage, averaged over all lines."""

    stage: str
    mean_mw: float
    mean_pct: float
    """With each overload as a percentage of its line's limit."""


def thermal_violation(
    stage: str, flow: PowerFlow | AcFlow, bids: Iterable[Bid] = ()
) -> ThermalViolation:
    """`bids` are those that someone who cannot see the grid may still activate."""
    if isinstance(flow, PowerFlow):
        overload_mw = _linear_overloads_mw(flow, bids)
    elif flow.point:
        overload_mw = WorstCases(flow, list(bids)).overloads_mw()
    else:
        # With no AC solution there are no true flows, and the lossless ones are all there is.
        lossless = replace(flow.grid, model="dc")
        overload_mw = _linear_overloads_mw(PowerFlow(lossless, root=flow.root), bids)
    limit_mw = np.array([line.most_mw or 0.0 for line in flow.grid.lines])
    share = np.divide(overload_mw, limit_mw, out=np.zeros(limit_mw.size), where=limit_mw > 0)
    lines = max(limit_mw.size, 1)
    return ThermalViolation(
        stage, float(overload_mw.sum()) / lines, 100 * float(share.sum()) / lines
    )


def _linear_overloads_mw(flow: PowerFlow, bids: Iterable[Bid]) -> Vector:
    count, bids = len(flow.grid.lines), list(bids)
    if not count:
        return np.zeros(0)
    state, lines = flow.state[:count], linear_headroom(flow, bids, slice(count))
    over = np.array([state - flow.high[:count], flow.low[:count] - state])
    over[(lines.sides < 0).astype(int), lines.limits] += lines.most_use(bids)
    return over.max(axis=0, initial=0.0)
