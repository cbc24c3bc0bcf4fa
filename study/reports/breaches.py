"""When each limit is broken. A year's violations are read once, and not kept."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...market.grids.limits import Violation
from ..results.summary import Summary


@dataclass(frozen=True)
class BrokenLimit:
    largest: Violation
    bits: bytearray
    """One for each period, set where the limit is broken."""


class Breaches:
    def __init__(self, summary: Summary) -> None:
        """Of a whole run, whose violations come largest first."""
        self._weights_h = np.array([period.weight_h for period in summary.periods])
        self.excess: dict[int, float] = {}
        """The largest in each unsafe period."""
        self.limits: defaultdict[str, list[BrokenLimit]] = defaultdict(list)
        """By operator. A line's limit after an outage is another than in the intact grid."""
        known: dict[tuple[str, str, str, bool], bytearray] = {}
        for found in summary.violations:
            key = found.operator, found.element, found.kind, bool(found.outage)
            if (bits := known.get(key)) is None:
                bits = known[key] = bytearray(len(self._weights_h) // 8 + 1)
                self.limits[found.operator].append(BrokenLimit(found, bits))
            place = found.period - 1
            bits[place // 8] |= 1 << place % 8
            self.excess.setdefault(found.period, found.excess)

    def periods(self, limits: Iterable[BrokenLimit]) -> np.ndarray:
        """For each period, whether any of these is broken."""
        count = len(self._weights_h)
        bits = np.zeros(count // 8 + 1, np.uint8)
        for limit in limits:
            bits |= np.frombuffer(limit.bits, np.uint8)
        return np.unpackbits(bits, count=count, bitorder="little").astype(bool)

    def hours(self, limits: Iterable[BrokenLimit]) -> float:
        return round(float(self._weights_h[self.periods(limits)].sum()), 9)
