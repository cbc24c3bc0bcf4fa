"""Looking for a safe dispatch that is cheap at one price, by successive linear steps.

A search yields each dispatch that it wants tried, so that many can share a batch of power flows.
"""

import math
from collections.abc import Generator

import numpy as np

from ...arrays import Vector
from .step import Step, free_step, limited_step
from .trials import Request, Trial, Trials, halfway

Search = Generator[Request, Trial | None, Trial | None]

_MOST_STEPS = 40
_MOST_CORRECTIONS = 4
# A limit's slopes serve for voltages this near to theirs, and nearer at a price beyond all bids'.
_WITHIN_PU, _WIDEST_PU, _LEAST_SHARE = 0.01, 0.04, 0.02
# Of the negligible cost: what a step may leave unused.
_WASTE = 0.2
# A limit bends with the losses, by up to about so many times as much.
_LIKE_LOSSES = 3.0
# In precisions: the verdict's tolerance. Within it, the slopes foresee a correction well enough.
_NEARLY_SAFE = 1e3


def best_at(trials: Trials, price: float, start: Trial, negligible: float) -> Search:
    """A local optimum of cost + price × flow, or None if no safe dispatch turns up."""
    return _Descent(trials, price, negligible, start).run(math.inf, to_the_end=True)


def below_chord(trials: Trials, a: Trial, b: Trial, negligible: float) -> Search:
    """A safe dispatch that lies more than a negligible cost below the line between two."""
    price = (a.cost - b.cost) / (b.flow_mw - a.flow_mw)
    level, turn = a.worth(price), b.flow_slopes - a.flow_slopes
    # How far the losses bend the curve below the middle of the chord.
    bend = price * float(turn @ (b.mw - a.mw)) / 8 if price > 0 else 0.0
    if bend <= negligible and not (trials.near(a) or trials.near(b)):
        # Most chords are far from any limit, and need no more than the merit order.
        margins = trials.costs + price * (a.flow_slopes + turn / 2)
        mw = trials.volumes_mw * (margins < 0)
        if margins @ (a.mw - mw) <= negligible:
            return None
        if (trial := (yield mw, a)) and trial.safe:
            if trial.worth(price) < level - negligible:
                return trial
            if price < 0:
                return None
    middle = halfway(a, b)
    middle.near = [*trials.near(a), *trials.near(b), *middle.prices]
    descent = _Descent(trials, price, negligible, middle, (a, b))
    if found := (yield from descent.run(level)):
        return found
    # A limit may bend the curve too.
    if trials.is_frugal:
        bend += _LIKE_LOSSES * descent.pull * abs(float(turn @ (b.mw - a.mw))) / 8
    is_straight = bend <= negligible and (trials.is_frugal or not descent.prices)
    if is_straight or not (true := (yield middle.mw, middle)):
        return None
    true.prices = descent.prices
    slack = sum(-true.excess[row] * worth for row, worth in true.prices.items())
    if level - true.worth(price) + slack <= negligible:
        return None
    if true.safe and slack <= _WASTE * negligible:
        return true
    radius_mw = float(abs(b.mw - a.mw).max()) / 8
    found = yield from _Descent(trials, price, negligible, true).run(level, radius_mw)
    return found or (true if true.safe and true.worth(price) < level - negligible else None)


class _Descent:
    def __init__(
        self,
        trials: Trials,
        price: float,
        negligible: float,
        start: Trial,
        chord: tuple[Trial, Trial] | None = None,
    ) -> None:
        self._trials, self._price, self._negligible = trials, price, negligible
        self._at, self._chord = start, chord
        self._rows = dict.fromkeys([*trials.near(start), *start.prices])
        share = trials.dearest / max(abs(price), 1)
        within_pu = min(_WITHIN_PU * trials.coarseness, _WIDEST_PU)
        self._within_pu = within_pu * min(max(share, _LEAST_SHARE), 1)
        self.prices: dict[int, float] = {}
        """Of the limits that bind in the last step."""
        self.pull = 0.0
        """The most that those add to the price of a bid."""

    def run(self, level: float, radius_mw: float = math.inf, to_the_end: bool = False) -> Search:
        """A step that does not keep its promise halves the radius of the next."""
        best, price = None, self._price
        if to_the_end and self._at.safe:
            best, level = self._at, self._at.worth(price)
        for _ in range(_MOST_STEPS):
            at, known = self._at, len(self._rows)
            if not (step := self._step(radius_mw)):
                if radius_mw == math.inf:
                    break
                radius_mw = 4 * radius_mw if radius_mw < self._trials.size_mw else math.inf
                continue
            self.prices = dict(zip(step.rows.tolist(), step.prices.tolist(), strict=True))
            self.pull = float(abs(step.prices @ step.slopes).max()) if step.rows.size else 0.0
            if at.worth(price) - step.gain >= level - self._negligible:
                break
            trial = yield from self._tried(step, self._trials.is_frugal and not to_the_end)
            if trial:
                trial.prices = self.prices
            if trial and trial.safe and trial.worth(price) < level - self._negligible:
                best, level = trial, trial.worth(price)
                if not to_the_end:
                    break
            elif trial and trial.safe and self._chord and price < 0:
                break  # Where losses earn money, a part of the step is no better than the whole.
            elif not trial or trial.safe or len(self._rows) == known:
                radius_mw = min(radius_mw, float(abs(step.mw - at.mw).max(initial=0.0))) / 2
                self._within_pu /= 2
            if trial and not (trial.safe and at.safe and trial.worth(price) >= at.worth(price)):
                self._at, self._chord = trial, None
        return best

    def _step(self, radius_mw: float) -> Step | None:
        trials, at, rows = self._trials, self._at, list(self._rows)
        free = free_step(trials, at, self._price, radius_mw)
        if not rows or (at.safe and free.gain <= self._negligible):
            return free
        slopes = trials.slopes(at, rows, self._within_pu)
        if self._chord:
            # Broyden's update makes the slopes exact along the chord.
            a, b = self._chord
            way = b.mw - a.mw
            error = b.excess[rows] - a.excess[rows] - slopes @ way
            slopes += error[:, None] * (way / (way @ way))
        if (at.excess[rows] + slopes @ (free.mw - at.mw)).max() <= 0:
            return free
        waste = _WASTE * self._negligible
        return limited_step(trials, at, self._price, radius_mw, rows, slopes, waste)

    def _tried(self, step: Step, may_foresee: bool) -> Search:
        """The step's power flow, once the limits that bind in it are just met."""
        trial = yield step.mw, self._at
        for left in range(_MOST_CORRECTIONS, -1, -1):
            if not trial:
                break
            if trial.safe:
                if -(step.prices @ trial.excess[step.rows]) <= _WASTE * self._negligible:
                    break
            else:
                near = self._trials.near(trial)
                self._rows |= dict.fromkeys(near)
                if any(
                    trial.excess[row] > 10 * abs(trial.excess[step.rows]).max(initial=0)
                    for row in near
                ):
                    break
            if not left or (mw := step.corrected(self._trials, trial)) is None:
                break
            if may_foresee and (foreseen := self._foreseen(step, trial, mw)):
                return foreseen
            trial = yield mw, trial
        return trial

    def _foreseen(self, step: Step, trial: Trial, mw: Vector) -> Trial | None:
        trials = self._trials
        off = abs(trial.excess[step.rows] / trials.precision[step.rows]).max(initial=trial.worst)
        if off > _NEARLY_SAFE:
            return None
        others = sorted({*self._rows, *trials.near(trial)}.difference(step.rows.tolist()))
        slopes = [step.slopes, *([trials.slopes(trial, others, self._within_pu)] if others else ())]
        found = trials.foreseen(trial, mw, [*step.rows.tolist(), *others], np.vstack(slopes))
        return found if found.safe else None
