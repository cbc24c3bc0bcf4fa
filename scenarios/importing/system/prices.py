"""Made-up prices, in €/MWh."""

import random

# Every up price is above every down price, so that made-up bids never trade for profit alone.
RANGES = {
    "supply, up": (45, 120),
    "supply, down": (5, 35),
    "plant, up": (60, 90),
    "plant, down": (0, 20),
    "battery, up": (60, 90),
    "battery, down": (-15, 10),
    "wind or solar, down": (-60, -20),
    "demand response, up": (90, 160),
}


class Prices:
    def __init__(self, seed: int) -> None:
        self._random = random.Random(seed)
        self._taken: set[float] = set()
        self.used: dict[str, tuple[int, int]] = {}

    def draw(self, what: str) -> float:
        """No two are equal, since a tie would leave the choice between two bids to the solver."""
        self.used[what] = RANGES[what]
        decimals = 2
        while (price := round(self._random.uniform(*RANGES[what]), decimals)) in self._taken:
            decimals += 1
        self._taken.add(price)
        return price + 0.0
