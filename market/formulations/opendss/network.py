"""A feeder in a program, whose power flow jumps wherever one of its controls takes a step.

Tangents from either side of a jump may each lead to the other side for ever. Once a search comes
back to settings that it has left, the injections that took it there stay where they are safe, and
the others go on. If those cannot do it, the last safe result stands, whatever its flow. Where it
comes back only to break a limit, that limit is tightened, until both sides keep it.
"""

import dataclasses
import math
from collections.abc import Hashable, Sequence

import numpy as np

from ...arrays import Vector
from ...solvers.program import Program
from ...solvers.successive import Fit
from ..network import Period
from ..nonlinear.network import LossyNetwork
from .state import PhaseState

_RETURNS, _MOST_RETURNS = 2, 24
_SHARE = 0.5
# The engine's solution is this exact, in MW.
_PRECISION_MW = 2e-7


class PhaseNetwork(LossyNetwork):
    def __init__(self, program: Program, period: Period, root: str, owner: str) -> None:
        self._phases = PhaseState(period.grid, root)
        self._pinned: dict[int, float] = {}
        """By variable."""
        self._margins = np.zeros(self._phases.tolerance.size)
        """By limit."""
        super().__init__(program, period, self._phases, owner)
        self.precision_mw, self.overshoot_mw = _PRECISION_MW, 2 * _PRECISION_MW

    def begin(self) -> None:
        super().begin()
        self._release()
        self._seen: set[Hashable] = {self._phases.settings}
        self._returns, self.is_off = 0, False

    def confine(self, radius: float) -> None:
        super().confine(radius)
        for variable, mw in self._pinned.items():
            self._program.set_bounds(variable, mw, mw)

    def follow(self, values: Sequence[float], restoring: bool) -> Fit:
        state, before, left = self._phases, self._at, self._phases.settings
        fit = super().follow(values, restoring)
        if restoring and (self._pinned or self._margins.any()):
            self._release()
            self._returns = _MOST_RETURNS
            return Fit(False, False, fit.step, True)
        if fit.agrees or state.settings == left:
            return fit
        self._returns += (is_back := state.settings in self._seen)
        self._seen.add(state.settings)
        # What lay beyond a jump says nothing of how good the tangents were.
        fit = dataclasses.replace(fit, errors={}, grew=fit.grew or not self._returns)
        if restoring or self._returns < _RETURNS:
            return fit
        if (state.excess > state.precision).any():
            if not is_back or self._returns >= _MOST_RETURNS:
                return fit
            self._margins += _SHARE * state.excess.clip(min=0.0)
            self._settle_here()
            return fit
        if self._returns >= _MOST_RETURNS:
            self.is_off = True
            return dataclasses.replace(fit, agrees=True)
        moved = abs(self._at - before)
        each = zip(
            self._variables.items(), self._at.tolist(), moved >= moved.max() / 2, strict=True
        )
        self._pinned |= {v: mw for (own, v), mw, far in each if far and own.kind != "active"}
        return dataclasses.replace(fit, grew=True)

    def _release(self) -> None:
        for variable in self._pinned:
            self._program.set_bounds(variable, -math.inf, math.inf)
        self._pinned = {}
        if self._margins.any():
            self._margins[:] = 0.0
            self._settle_here()

    def _found(self) -> Vector:
        margins = np.r_[np.zeros(len(self.state.outputs)), self._margins[list(self._limit_rows)]]
        return super()._found() + margins
