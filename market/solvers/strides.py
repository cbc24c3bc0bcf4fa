"""Successive linear steps for grids that are solved together, where few optima are corners.

Each variable has a stride of its own, which halves when it turns back and grows while it presses
on. A limit may be missed at a price, so every step exists. Once the cost has come to rest, all
strides shrink at once, and the linearisations' errors fall with their square.
"""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ..arrays import Vector

FIRST_STRIDES = {"mw": 1.0, "mvar": 0.5, "tap": 0.25}
"""As shares of a range."""
USUAL_STEPS = {"voltage": 2.0, "angle": 2.0, "split": 10.0, "active": 10.0, "mvar": 10.0}
"""Of what follows other variables, and has no stride."""

_GROWTH, _LEAST = 1.6, 1e-4
# A turn counts if it is this share of the widest, each in its stride. Others only follow that one.
_TURN, _TINY_TURN = 0.7, 0.02
_FINISH, _FINEST = 0.1, 1e-6
# A miss costs so many times the dearest bid, and more if that does not keep the limits.
MISS_PRICE, _DEARER = 30.0, 300.0

Stage = Literal["search", "round", "finish", "keep", "fail", "stop"]
"""It fails if no dispatch keeps the limits, and stops if it has run out of steps."""


class Strides:
    def __init__(self, first: Vector) -> None:
        self.first = first
        self.radius, self._last = first.copy(), np.zeros(first.size)

    def widen(self, share: float) -> None:
        """To at least this share of the first."""
        if share:
            self.radius, self._last = np.maximum(self.radius, share * self.first), 0 * self._last

    def adapt(self, step: Vector, scale: float, share: float = 1.0) -> None:
        """To a step within `scale` × the radius, of which only a `share` had a power flow."""
        size, last, radius = abs(step) / scale, self._last, self.radius
        swing = np.minimum(size, abs(last)) / radius * (step * last < 0)
        turns = swing > max(_TURN * swing.max(initial=0.0), _TINY_TURN)
        presses = (step * last >= 0) & (size > 0.7 * radius)
        radius = np.where(turns, radius * np.clip(swing, 0.5, 1) / 2, radius)
        radius = np.where(presses & (share == 1), _GROWTH * radius, radius)
        self.radius = np.clip(radius * max(share, 0.25), _LEAST * self.first, 2 * self.first)
        self._last = step / scale


@dataclass
class Progress:
    """Where a search stands, from each step's objective."""

    gap: float
    patience: int
    """After so many steps, all strides begin to shrink."""
    stage: Stage = "search"
    scale: float = 1.0
    """On all strides."""
    miss_price: float = MISS_PRICE
    changes: list[float] = field(default_factory=list)
    """In the objective, as multiples of what is negligible."""
    _objective: float = math.inf
    _change: float = 0.0
    _swings: int = 0
    """For how many steps it has risen and fallen in turn."""
    _misses: int = 0

    def is_within(self, times: float, steps: int = 1) -> bool:
        """Whether each of the last steps has changed the objective so little."""
        return len(self.changes) >= steps and max(self.changes[-steps:]) <= times

    def note(self, objective: float, misses: bool, grew: bool) -> None:
        """If it `grew`, a power flow has found a limit broken that the step did not know."""
        change, self._objective = objective - self._objective, objective
        self._swings, self._change = (self._swings + 1) * (change * self._change < 0), change
        if self.stage == "finish":
            self._misses += misses
            self.scale = min(4 * self.scale, 1.0) if misses else max(_FINISH * self.scale, _FINEST)
            if self._misses > 6:
                self.resume()
            return
        self.changes.append(abs(change) / (self.gap * abs(objective) + 1e-4))
        self.scale *= (
            0.5 if self._swings >= 3 else 0.8 if len(self.changes) > self.patience else 1.0
        )
        if self.is_within(1.0, 3 if grew else 2) and not misses:
            self.finish()
        elif misses and self.is_within(10.0, 3):
            self.stage = "fail" if self.miss_price > MISS_PRICE else "search"
            self.miss_price, self.scale, self.changes = _DEARER * MISS_PRICE, 1.0, []

    def finish(self) -> None:
        self.stage, self.scale = "finish", _FINISH * self.scale

    def resume(self) -> None:
        self.stage, self.scale, self.changes, self._misses = "search", 1.0, [], 0
