"""The cost curve of a large grid whose power flow jumps, from a few dozen power flows.

No number of them would smooth the jumps. So they are spent at a few prices, and the corners around
each of those follow from its slopes. The ends are dispatches that a power flow has found safe.
"""

from dataclasses import replace

import numpy as np

from .step import limited_step
from .trials import Trial, Trials

_ANCHORS, _CORNERS = 5, 60
_MOST_STEPS, _MOST_PROGRAMS = 6, 8
# Each further step aims within the limits, by this share of what the last one broke them by.
_CAUTION = 0.15


def sketch(trials: Trials, highest: float) -> list[Trial]:
    """Dispatches for prices within ±`highest`, or none if no safe one turns up."""
    (idle,) = trials.first([0 * trials.volumes_mw])
    if not (idle and idle.mw.size):
        return []
    own, asked = _Sketch(trials, idle), trials.signs * trials.costs
    prices = sorted({*np.quantile(asked, np.linspace(0, 1, _ANCHORS)).tolist()})
    middle = len(prices) // 2
    first = own.settle(prices[middle], idle)
    for outward in ([*prices[middle + 1 :], highest], [*prices[:middle][::-1], -highest]):
        at = first
        for price in outward:
            at = own.settle(price, at)
    if not own.safe:
        return []
    flows_mw = [trial.flow_mw for trial in own.safe]
    corners = map(own.corner, np.quantile(asked, np.linspace(0, 1, _CORNERS)).tolist())
    return own.safe + [x for x in corners if x and min(flows_mw) < x.flow_mw < max(flows_mw)]


class _Sketch:
    def __init__(self, trials: Trials, idle: Trial) -> None:
        self._trials, self.safe = trials, [idle] * idle.safe
        self._anchors: dict[float, Trial] = {}

    def settle(self, price: float, at: Trial) -> Trial:
        """A good dispatch at this price, which is safe unless the steps run out."""
        trials = self._trials
        for step in range(_MOST_STEPS):
            margin = _CAUTION * step * max(at.worst, 0.0) * trials.precision
            aim = self._best(price, replace(at, excess=at.excess + margin)) or self._best(price, at)
            if not (aim and (trial := trials.run([(aim.mw, at)])[0])):
                break
            at, trial.prices = trial, aim.prices
            if at.safe:
                self.safe.append(at)
                break
        self._anchors[price] = at
        return at

    def corner(self, price: float) -> Trial | None:
        nearest = min(self._anchors, key=lambda own: abs(own - price))
        return self._best(price, self._anchors[nearest])

    def _best(self, price: float, at: Trial) -> Trial | None:
        """As the slopes have it. The interface's limit is the last, and keeps the rows from being
        none."""
        trials = self._trials
        rows = [*dict.fromkeys([*trials.near(at), *at.prices, at.excess.size - 1])]
        for _ in range(_MOST_PROGRAMS):
            slopes = trials.slopes(at, rows, np.inf)
            if not (step := limited_step(trials, at, price, np.inf, rows, slopes, 0.0)):
                return None
            if not (more := sorted(set(trials.broken_by(at, step.mw)).difference(rows))):
                found = trials.foreseen(at, step.mw, rows, slopes)
                found.prices = dict(zip(step.rows.tolist(), step.prices.tolist(), strict=True))
                return found
            at.near = rows = rows + more
        return None
