"""The exact cost curve of any linear grid, from one optimum to the next as the price rises."""

import numpy as np

from ..bids.bid import NEGLIGIBLE_MW
from ..grids.injections import Injections
from ..grids.powerflow import Vector
from ..solvers.basis import Basis, LostError
from .curve import Curve, lower_hull

# So many steps are taken before the limits without a row are checked for all of them.
_FEWEST_STEPS, _MOST_STEPS = 16, 256
_ROUNDING_MW = 1e-8


def walked_curve(bids: Injections) -> Curve | None:
    """None if a limit cannot be met, or only just, or if rounding hides the way. An LP then
    decides and explains."""
    try:
        basis, _, _ = _walk(bids, optimum(bids, float(bids.prices.min()) - 1.0), -1.0)
        start = basis.values()
        basis, prices, widths_mw = _walk(bids, basis, 1.0)
    except LostError:
        return None
    # The flow falls as the price rises, and each step's slope is minus its price.
    flows_mw = bids.flow.state[-1] - start.sum() - np.cumsum([0.0, *widths_mw])
    costs = bids.prices @ start + np.cumsum([0.0, *np.multiply(prices, widths_mw)])
    if flows_mw[0] - flows_mw[-1] <= NEGLIGIBLE_MW:
        return Curve(((float(flows_mw[0]), float(costs[0])),))
    turns = np.ones(flows_mw.size, bool)
    turns[1:-1] = np.diff(prices) != 0
    points = zip(flows_mw[turns][::-1].tolist(), costs[turns][::-1].tolist(), strict=True)
    return lower_hull(list(points))


def optimum(bids: Injections, price: float, flow_mw: float | None = None) -> Basis:
    """At this price for the interface flow, or near a fixed flow. Raises `LostError`."""
    basis, bounds = Basis(bids.prices, bids.low_mw, bids.high_mw, price), bids.bounds.copy()
    if flow_mw is not None:
        change_mw = flow_mw - bids.flow.state[-1]
        bounds[:, 0] = change_mw - _ROUNDING_MW / 10, change_mw + _ROUNDING_MW / 10
    basis.extend(bids.matrix, bounds)
    basis.mend()
    while not bids.complete and bids.add_broken(basis.values()[None]):
        basis.extend(bids.matrix, bids.bounds)
        basis.mend()
    return basis


def _walk(
    bids: Injections, basis: Basis, direction: float
) -> tuple[Basis, list[float], list[float]]:
    """To the end, with each step's price and MW. Steps that break a limit are taken again."""
    prices: list[float] = []
    widths_mw: list[float] = []
    most, idle, width_mw = _MOST_STEPS, 0, 0.0
    while width_mw is not None:
        before, taken = None if bids.complete else basis.copy(), len(prices)
        dispatches: list[Vector] = []
        for _ in range(most):
            if (width_mw := basis.step(direction)) is None:
                break
            # Among ties the simplex can go round in circles.
            if (idle := 0 if width_mw else idle + 1) > 100 + 10 * basis.basic.size:
                raise LostError
            if width_mw:
                prices.append(basis.price)
                widths_mw.append(width_mw)
                if before:
                    dispatches.append(basis.values())
        if before and dispatches and bids.add_broken(np.array(dispatches)):
            basis, most, width_mw = before, max(most // 2, _FEWEST_STEPS), 0.0
            basis.extend(bids.matrix, bids.bounds)
            del prices[taken:], widths_mw[taken:]
        elif before or direction > 0:
            basis.check()
            most = min(2 * most, _MOST_STEPS)
    return basis, prices, widths_mw
