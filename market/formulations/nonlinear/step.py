"""The best dispatch at a price if a lossy grid were as linear as it is at one trial."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Indices, Vector
from ...solvers.dense import solve_dense
from .trials import Trial, Trials

# A bid enters the program at once if it is within this share of the price of wanting to move.
_UNDECIDED = 0.02
_AT_A_BOUND = 1e-9


@dataclass(frozen=True, slots=True)
class Step:
    mw: Vector
    gain: float
    """What the linear model promises over the trial."""
    rows: Indices
    """The limits that bind, with their slopes and prices below."""
    slopes: Vector
    prices: Vector

    def corrected(self, trials: Trials, trial: Trial) -> Vector | None:
        """With those limits just met, if the bids that are partly active can do that."""
        edge = _AT_A_BOUND * trials.size_mw
        partial = ((trial.mw > edge) & (trial.mw < trials.volumes_mw - edge)).nonzero()[0]
        if not 0 < self.rows.size <= partial.size:
            return None
        precision, mw = trials.precision[self.rows], trial.mw.copy()
        slopes, excess = self.slopes[:, partial] / precision[:, None], trial.excess[self.rows]
        mw[partial] -= np.linalg.lstsq(slopes, excess / precision)[0]
        return mw if mw.min() >= 0 and (mw <= trials.volumes_mw).all() else None


_NO_ROWS, _NOTHING = np.zeros(0, np.intp), np.zeros(0)


def free_step(trials: Trials, at: Trial, price: float, radius_mw: float) -> Step:
    """With no limit, that is the merit order of prices that are adjusted for the losses."""
    margins = trials.costs + price * at.flow_slopes
    mw = trials.volumes_mw * (margins < 0)
    if radius_mw < np.inf:
        mw = mw.clip(at.mw - radius_mw, at.mw + radius_mw)
    return Step(mw, float(margins @ (at.mw - mw)), _NO_ROWS, _NOTHING, _NOTHING)


def limited_step(
    trials: Trials,
    at: Trial,
    price: float,
    radius_mw: float,
    rows: list[int],
    slopes: Vector,
    negligible: float,
) -> Step | None:
    """None if nothing within the radius keeps the limits.

    The program has only the bids that may move, and gains any that its prices show to be missing.
    """
    size_mw, unit_price = trials.size_mw, max(abs(price), trials.dearest)
    margins = trials.costs + price * at.flow_slopes
    low, high = np.maximum(-at.mw, -radius_mw), np.minimum(trials.volumes_mw - at.mw, radius_mw)
    excess, precision = at.excess[rows], trials.precision[rows]
    # A limit that is kept within the precision is kept.
    room = np.where(excess > precision, -excess, np.maximum(-excess, 0.0))
    units = np.maximum(abs(slopes).max(axis=1, initial=0.0), precision / size_mw)
    reduced = margins + np.array([at.prices.get(row, 0.0) for row in rows]) @ slopes
    edge, doubt = _AT_A_BOUND * size_mw, _UNDECIDED * unit_price
    moving = ((high > edge) & (reduced < doubt)) | ((low < -edge) & (reduced > -doubt))
    moving |= (high > edge) & (low < -edge)
    while True:
        some = moving.nonzero()[0]
        solved = solve_dense(
            margins[some] / unit_price,
            low[some] / size_mw,
            high[some] / size_mw,
            slopes[:, some] / units[:, None],
            room / units / size_mw,
        )
        if not solved:
            if moving.all():
                return None
            moving[:] = True
            continue
        prices = solved[1] * unit_price / units
        reduced = margins + prices @ slopes
        missed = np.maximum(-reduced * high, -reduced * low) * ~moving
        if missed.sum() <= negligible:
            break
        moving |= missed > 0
    mw, binds = at.mw.copy(), (prices > 0).nonzero()[0]
    mw[some] += size_mw * solved[0]
    mw = mw.clip(0.0, trials.volumes_mw)
    gain = float(margins @ (at.mw - mw))
    return Step(mw, gain, np.array(rows)[binds], slopes[binds], prices[binds])
