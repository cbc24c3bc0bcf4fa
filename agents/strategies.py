"""How an FSP turns what it can deliver, at cost, into what it bids."""

import re
from collections import Counter
from functools import cached_property
from typing import ClassVar

from msgspec.structs import replace
from numpy.random import Generator

from ..market.bids.bid import Bid, marked_up
from ..protocols.options import Options


class Strategy:
    """Lives in one FSP's process, and sees only that FSP's bids and awards."""

    name: ClassVar[str]
    percent: float | None = None
    """The default of its one parameter, if it has one. `NAME:PERCENT` sets it."""
    remembers: ClassVar[bool] = True
    """Whether a bid may depend on earlier periods, through `rng` or an attribute. If not, a long
    run can be spread over workers, and resumed."""

    def __init__(self, options: Options, rng: Generator, percent: float | None = None) -> None:
        self.options = options
        self.rng = rng
        """Seeded from the run's seed and the FSP's name. Use no other source of chance."""
        if percent is not None:
            self.percent = percent

    @classmethod
    def learns(cls) -> bool:
        return cls.learn is not Strategy.learn

    def learn(self, bid: Bid, awarded_mw: float) -> None:
        """Told each submitted bid's award. Overriding it makes the periods clear one by one."""

    def offer(self, bid: Bid) -> Bid | None:
        """The bid to submit, or None to withhold it. It may have another price and less volume."""
        return bid

    def reprice(self, bid: Bid, awarded_mw: float) -> float:
        """Under `--bidding reprice`, the price for what Layer 1 left of a submitted bid."""
        return marked_up(bid, self.options.layer2_markup)


class AtCost(Strategy):
    """Bids as they stand."""

    name = "cost"
    remembers = False


class MarkUp(Strategy):
    """Every price, moved in the FSP's favour by a percentage."""

    name = "markup"
    percent = 10.0
    remembers = False

    def offer(self, bid: Bid) -> Bid:
        return replace(bid, price=marked_up(bid, self.percent or 0.0))


class Learning(Strategy):
    """A bid's mark-up rises a step when it clears in full, and falls one when it does not clear."""

    name = "learning"
    percent = 5.0

    @cached_property
    def _steps(self) -> Counter[str]:
        return Counter()

    def offer(self, bid: Bid) -> Bid:
        return replace(bid, price=marked_up(bid, self._steps[bid.name] * (self.percent or 0.0)))

    def learn(self, bid: Bid, awarded_mw: float) -> None:
        if awarded_mw >= bid.volume_mw - 1e-7:
            self._steps[bid.name] += 1
        elif not awarded_mw:
            self._steps[bid.name] = max(self._steps[bid.name] - 1, 0)


def split_percent(reference: str) -> tuple[str, float | None]:
    """`markup:15` is the strategy `markup` with 15 per cent."""
    found = re.fullmatch(r"(.+):(-?\d{1,4}(\.\d+)?)", reference)
    return (found[1], float(found[2])) if found else (reference, None)
