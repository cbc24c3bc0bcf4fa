"""What an import knows of a profile's error, in a form that follows the profile into its column."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]


@dataclass(frozen=True)
class Doubt:
    """All in the profile's own unit."""

    spreads: Mapping[str, Values] = field(default_factory=dict)
    """Made-up standard deviations in each period, by group."""
    actual: Values | None = None
    """What happened in each period."""
    past: Values | None = None
    """Two rows to fit errors to: the forecast, and what happened."""

    def mapped(self, change: Callable[[Values], Values]) -> "Doubt":
        """`change` may scale, and cut off at 0."""
        actual, past = (None if own is None else change(own) for own in (self.actual, self.past))
        return Doubt({group: change(own) for group, own in self.spreads.items()}, actual, past)


def blended(parts: Sequence[tuple[float, Values, Doubt]]) -> Doubt:
    """Of a weighted sum of forecasts. One with no past counts there with its mean."""
    spreads: dict[str, Values] = {}
    for weight, _, doubt in parts:
        for group, own in doubt.spreads.items():
            spreads[group] = spreads.get(group, 0.0) + weight * own
    actual = past = None
    if any(doubt.actual is not None for *_, doubt in parts):
        actual = np.asarray(sum(w * (f if d.actual is None else d.actual) for w, f, d in parts))
    if any(doubt.past is not None for *_, doubt in parts):
        past = np.asarray(sum(w * (f.mean() if d.past is None else d.past) for w, f, d in parts))
    return Doubt(spreads, actual, past)
