"""A market's time under the real clock."""

import math


class Stopwatch:
    """It stands still until the market opens, and while an operator lacks an FSP's schedule that
    is overdue. That stands for what the operator knows beforehand, so it must not make it late."""

    def __init__(self) -> None:
        self.opened_s = math.inf
        self.due_s: dict[tuple[str, str], float] = {}
        """By link, the bids that have not been sent."""
        self._paused_s = 0.0

    def open(self, real_s: float) -> None:
        self.opened_s = min(self.opened_s, real_s)

    def elapsed_s(self, real_s: float) -> float:
        """With the pauses."""
        return max(real_s - self.opened_s, 0.0)

    def now_s(self, real_s: float) -> float:
        now_s, most_s = self.elapsed_s(real_s) - self._paused_s, self._most_s
        self._paused_s += max(now_s - most_s, 0.0)
        return min(now_s, most_s)

    def real_s(self, time_s: float) -> float:
        """When it will show this time, as far as can be told."""
        return self.opened_s + self._paused_s + time_s if time_s < self._most_s else math.inf

    @property
    def _most_s(self) -> float:
        return min(self.due_s.values(), default=math.inf)
