"""Papayiannis's mean thermal limit violation (7)."""

from collections.abc import Iterable

import numpy as np

from .bids import Bid, sign
from .powerflow import PowerFlow
from .record import Record


class ThermalViolation(Record, frozen=True):
    """The worst overload that each line can have at a stage, averaged over all lines."""

    stage: str
    mean_mw: float
    mean_pct: float
    """With each overload as a percentage of its line's limit."""


def thermal_violation(stage: str, flow: PowerFlow, bids: Iterable[Bid] = ()) -> ThermalViolation:
    """`bids` are those that someone who cannot see the grid may still activate."""
    count = len(flow.grid.lines)
    most, least, limit_mw = flow.state[:count].copy(), flow.state[:count].copy(), flow.high[:count]
    for bid in bids:
        change = sign(bid.direction) * bid.volume_mw * flow.response(bid.bus)[:count]
        most += np.maximum(change, 0.0)
        least += np.minimum(change, 0.0)
    overload_mw = np.maximum(np.maximum(most, -least) - limit_mw, 0.0)
    share = np.divide(overload_mw, limit_mw, out=np.zeros(count), where=limit_mw > 0)
    lines = max(count, 1)
    return ThermalViolation(
        stage, float(overload_mw.sum()) / lines, 100 * float(share.sum()) / lines
    )
