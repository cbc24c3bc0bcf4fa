"""How an FSP turns what it can deliver, at cost, into what it bids."""

import math
import re
from collections import Counter
from functools import cached_property
from typing import ClassVar

from msgspec.structs import replace
from numpy.random import Generator

from ..market.bids.bid import Bid, marked_up
from ..market.clearing.day_ahead import Unit
from ..market.errors import UnsupportedError
from ..market.record import Record
from ..protocols.options import Options

_SAME_PRICE = 1e-6


class Forecast(Record, frozen=True):
    """What the rehearsal showed of a plant's period. Without congestion the prices are equal."""

    day_ahead_price: float
    local_price: float
    """Before any price cap."""
    can_rise: bool
    """Whether redispatch could raise it from nothing to all that it has."""
    can_fall: bool
    """Whether redispatch could lower it from all that it has to nothing."""
    down_price: float
    """What it truly saves for each MWh that redispatch takes back."""


class Strategy:
    """Lives in one FSP's process, and sees only that FSP's bids and awards."""

    name: ClassVar[str]
    """What `--strategy` calls it."""
    percent: float | None = None
    """The default of its one parameter, if it has one. `NAME:PERCENT` sets it."""
    remembers: ClassVar[bool] = True
    """Whether a bid may depend on earlier periods, through `rng` or an attribute. If not, a long
    run can be spread over workers, and resumed."""
    rehearses: ClassVar[bool] = False
    """Whether the run is first played with all bids at cost, so that plants get a `Forecast`."""
    reported_markup: float | None = None
    """In per cent, for the result."""

    def __init__(self, options: Options, rng: Generator, percent: float | None = None) -> None:
        self.options = options
        self.rng = rng
        """Seeded from the run's seed and the FSP's name. Use no other source of chance."""
        if percent is not None:
            self.percent = percent

    @classmethod
    def learns(cls) -> bool:
        """Whether the class overrides `learn`."""
        return cls.learn is not Strategy.learn

    def learn(self, bid: Bid, awarded_mw: float) -> None:
        """Told each submitted bid's award. Overriding it makes the periods clear one by one."""

    def offer(self, bid: Bid) -> Bid | None:
        """The bid to submit, or None to withhold it. It may have another price and less volume."""
        return bid

    def reprice(self, bid: Bid, awarded_mw: float) -> float:
        """Under `--bidding reprice`, the price for what Layer 1 left of a submitted bid."""
        return marked_up(bid, self.options.layer2_markup)

    def offer_day_ahead(self, unit: Unit, forecast: Forecast | None) -> Unit:
        """A plant's offer. It may have another price and start-up cost, and less available."""
        return unit

    def before_repeat(self, number: int, count: int) -> None:
        """Told that this repeat, counted from 1, of so many begins."""

    def after_repeat(self, profit: float) -> None:
        """Told what the FSP earned in it, less its true costs, in €."""


class AtCost(Strategy):
    """Bids as they stand."""

    name = "cost"
    remembers = False


class MarkUp(Strategy):
    """Every price, moved in the FSP's favour by a percentage."""

    name = "markup"
    percent = 10.0
    remembers = False

    def before_repeat(self, number: int, count: int) -> None:
        self.reported_markup = self.percent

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


class Anticipate(Strategy):
    """Plants that foresee the local price bid it day ahead: Hirth and Schlecht's inc-dec gaming."""

    name = "anticipate"
    remembers = False
    rehearses = True

    def offer_day_ahead(self, unit: Unit, forecast: Forecast | None) -> Unit:
        if not forecast:
            return unit
        cap = math.inf if self.options.price_cap is None else self.options.price_cap
        up_price, down_price = min(forecast.local_price, cap), max(forecast.local_price, -cap)
        if forecast.can_rise and up_price > forecast.day_ahead_price + _SAME_PRICE:
            return replace(unit, price=max(unit.price, up_price))
        if forecast.can_fall and down_price < forecast.day_ahead_price - _SAME_PRICE:
            unsaved = unit.price - forecast.down_price
            return replace(unit, price=min(unit.price, down_price + unsaved))
        return unit


class Adaptive(Strategy):
    """One mark-up for all bids, of up to ten steps, learnt from each repeat's profit.

    The rule is Q-learning with no state. It tries every mark-up once, and then
    plays the one that it values most, or by a chance that falls to nothing any other.
    """

    name = "adaptive"
    percent = 10.0
    remembers = False
    _STEPS, _RATE, _FIRST_CHANCE, _EXPLORING_SHARE = 10, 0.5, 0.3, 0.7

    @cached_property
    def _values(self) -> dict[int, float]:
        """By the number of steps."""
        return {}

    def before_repeat(self, number: int, count: int) -> None:
        if count <= self._STEPS + 1:
            raise UnsupportedError(
                f"the strategy adaptive first tries {self._STEPS + 1} mark-ups, one a repeat; "
                "give more with --repeat, such as 100"
            )
        every = range(self._STEPS + 1)
        chance = self._FIRST_CHANCE * (1 - number / (self._EXPLORING_SHARE * count))
        if untried := [steps for steps in every if steps not in self._values]:
            self._steps = int(self.rng.choice(untried))
        elif self.rng.random() < chance:
            self._steps = int(self.rng.choice(every))
        else:
            # To the cent, so that no solver's rounding decides; of equals, the lowest.
            self._steps = max(every, key=lambda steps: round(self._values[steps], 2))
        self.reported_markup = self._steps * (self.percent or 0.0)

    def offer(self, bid: Bid) -> Bid:
        return replace(bid, price=marked_up(bid, self.reported_markup or 0.0))

    def after_repeat(self, profit: float) -> None:
        value = self._values.get(self._steps, profit)
        self._values[self._steps] = value + self._RATE * (profit - value)


def split_percent(reference: str) -> tuple[str, float | None]:
    """`markup:15` is the strategy `markup` with 15 per cent."""
    found = re.fullmatch(r"(.+):(-?\d{1,4}(\.\d+)?)", reference)
    return (found[1], float(found[2])) if found else (reference, None)
