"""How a search keeps a deadline: it stops in time, on the best result that it has."""

import math
from collections.abc import Callable
from types import TracebackType
from typing import Self

from ..clock import ROUNDING_S, MissedError
from ..report import Findings
from ..roles.party import Party


class InTime:
    """Around a search's iterations. If time runs out or an answer is late, the block ends early.

    Unless the search then `has_result`, the whole role is given up.
    """

    def __init__(self, party: Party, found: Findings, has_result: Callable[[], object]) -> None:
        self._clock, self._found, self._has_result = party.seat.mailbox.clock, found, has_result
        self._last_s, self._longest_s = self._clock.heard_s, 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: object, __: TracebackType | None) -> bool:
        if ends := isinstance(error, MissedError) and bool(self._has_result()):
            self._found.out_of_time, self._found.converged = True, False
        return ends

    def left(self) -> float:
        """Ask before each iteration: how many more fit, if none takes longer than any did."""
        now_s = self._clock.heard_s
        self._last_s, self._longest_s = now_s, max(self._longest_s, now_s - self._last_s)
        if (spare_s := self._clock.stop_s - now_s + ROUNDING_S) < 0:
            return 0
        return spare_s // self._longest_s if self._longest_s and spare_s < math.inf else math.inf

    def go_on(self, spare: int = 0) -> None:
        """Before each iteration. It must leave time for a `spare` number of further exchanges."""
        if self.left() <= spare and self._has_result():
            raise MissedError
