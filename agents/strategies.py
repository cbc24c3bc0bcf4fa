"""How an FSP turns what it can deliver, at cost, into what it bids."""

from typing import ClassVar

from numpy.random import Generator

from ..market.bids import Bid, marked_up
from ..protocols.options import Options


class Strategy:
    """Lives in one FSP's process, and sees only that FSP's bids and awards."""

    name: ClassVar[str]

    def __init__(self, options: Options, rng: Generator) -> None:
        self.options = options
        self.rng = rng
        """Seeded from the run's seed and the FSP's name. Use no other source of chance."""

    def offer(self, bid: Bid) -> Bid | None:
        """The bid to submit, or None to withhold it. It may have another price and less volume."""
        return bid

    def reprice(self, bid: Bid, awarded_mw: float) -> float:
        """Under `--bidding reprice`, the price for what Layer 1 left of a submitted bid."""
        return marked_up(bid, self.options.layer2_markup)


class AtCost(Strategy):
    """Bids as they stand."""

    name = "cost"
