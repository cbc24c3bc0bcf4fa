"""An agent's time in one market, and which messages take any."""

import math
import time
from typing import Literal

from ..market.errors import RunError
from .messages import NO_ROUND

Compute = float | Literal["measured"]

OFF_THE_CLOCK = NO_ROUND | {
    "MeterReadings",
    "Use",
    "ReactiveOrders",
    "Units",
    "ZonalDemand",
    "Dispatch",
}
"""What meters show, and what was settled the day before. No link delays or loses it."""
KNOWN_AHEAD = frozenset(
    ("Deviations", "FlowErrors", "PortErrors", "FlowMargins", "ScheduledDraw", "Congestion")
)
"""These travel with the market's messages. They tell nothing that a party could not have been told
beforehand, so under a deadline it has them even if they come late."""
ROUNDING_S = 1e-9


def is_of_the_market(kind: str) -> bool:
    return kind not in OFF_THE_CLOCK and kind not in KNOWN_AHEAD


class MissedError(RunError):
    """What a role waits for has not come in time. With no `sender`, the time is simply up."""

    def __init__(self, sender: str = "") -> None:
        super().__init__(f"{sender or 'a search'} has missed the deadline")
        self.sender = sender


class Clock:
    """Seconds from the start of the market. A search should have ended by `stop_s`."""

    def __init__(self, compute: Compute | None = None, stop_s: float | None = None) -> None:
        """With no `compute`, the clock is real, and the broker tells each message's time."""
        self._compute = compute
        self.stop_s = math.inf if stop_s is None else stop_s
        self.restart()

    def restart(self) -> None:
        self.heard_s = 0.0
        """The latest arrival that it has waited for. Unlike its own time, a replay knows that."""
        self._now_s, self._has_news = 0.0, True
        self._measured_at = time.process_time()

    def hear(self, time_s: float, is_news: bool = True) -> None:
        self._measure()
        self.heard_s, self._now_s = max(self.heard_s, time_s), max(self._now_s, time_s)
        self._has_news |= is_news

    def answer(self) -> None:
        """One answer follows any number of messages."""
        if self._has_news and isinstance(self._compute, float):
            self._now_s += self._compute
        self._has_news = False

    def now_s(self) -> float | None:
        self._measure()
        return None if self._compute is None else self._now_s

    def _measure(self) -> None:
        """Processor time, as the agents share cores that real operators would not."""
        if self._compute == "measured":
            before, self._measured_at = self._measured_at, time.process_time()
            self._now_s += self._measured_at - before
