"""An FSP's assets, as Mesa agents in its process. Their state never leaves it."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import mesa
import numpy as np

from ..market.arrays import Vector
from ..market.bids.bid import DIRECTIONS, NEGLIGIBLE_MW, Bid, Direction, sign
from ..market.clearing.day_ahead import Unit
from ..market.errors import RunError
from ..market.periods import Periods
from ..protocols.options import Options
from ..scenarios.format.assets import AssetData
from ..scenarios.format.profiles import Profiles, factor

_ROUNDING_MWH = _OFF_MW = 1e-6


@dataclass(frozen=True)
class Budget:
    """A limit on a running total of MWh, to be declared to the market."""

    name: Hashable
    weights: dict[Direction, float]
    low_mwh: float
    high_mwh: float
    free_start: bool = False


class Reach(NamedTuple):
    """An output with no award, and the ends to which an award can take it."""

    idle_mw: Any
    least_mw: Any
    most_mw: Any


class Resource(Protocol):
    """What bids as NAME-up and NAME-down: an asset, or a pool of devices."""

    name: str
    operator: str

    def bids(self, period: int) -> list[Bid]: ...

    def budgets(self, period: int) -> list[Budget]: ...


def may_gain_both_ways(up: Bid, down: Bid, options: Options) -> bool:
    """Whether a market could gain by it: from the prices, or by getting around a minimum."""
    has_minimum = up.min_mw or down.min_mw or options.min_bid
    return down.price > up.price or bool(has_minimum) or options.bidding != "same"


class Asset(mesa.Agent):
    """With `foresight` the market keeps its budgets; without, it bids only what is left now."""

    def __init__(
        self, model: mesa.Model, data: AssetData, profiles: Profiles, time: Periods, foresight: bool
    ) -> None:
        super().__init__(model)
        self.data, self.name, self.operator = data, data.asset, data.operator
        self.time = time
        self.foresight = foresight
        self._profiles = profiles

    def begin(self, piece: range) -> None:
        """Forget what no period from here on needs."""

    def carried(self, period: int) -> list[float]:
        """The MWh that count after this period."""
        return []

    def take_over(self, period: int, carried: Sequence[float]) -> None:
        """The reverse of `carried`."""

    def share(self, period: int) -> float:
        return factor(self._profiles, self.data.profile, period)

    def prices(self, period: int) -> tuple[float, float]:
        """Up and down."""
        data, profiles = self.data, self._profiles
        return (
            data.price * factor(profiles, data.price_profile, period) + 0.0,
            data.price_down * factor(profiles, data.down_price_profile, period) + 0.0,
        )

    def room_mw(self, period: int) -> tuple[float, float]:
        """Up and down."""
        raise NotImplementedError

    def reach_mw(self, period: int, share: Vector, planned_mw: float) -> Reach:
        """If its profile turns out to be each of these. Its energy may allow less."""
        raise NotImplementedError

    @property
    def start_commits(self) -> bool:
        return bool(self.data.startup_cost) or self.data.min_up_h > self.time.hours

    def may_gain_both_ways(self, up: Bid, down: Bid, options: Options) -> bool:
        """By going both ways, a battery would also have reactive power with no output."""
        gains_range = self.data.kind == "battery" and bool(self.data.reactive_share)
        return gains_range or may_gain_both_ways(up, down, options)

    def range_mvar(self, output_mw: Any) -> Any:
        return self.data.capacity_mvar + self.data.reactive_share * np.maximum(output_mw, 0.0)

    def schedule_mw(self, period: int) -> float:
        return 0.0

    def least_up_mw(self, period: int) -> float:
        return 0.0

    def budgets(self, period: int) -> list[Budget]:
        return []

    def foresee(self, net_mw: Mapping[int, float]) -> None:
        """Learn the awards of the periods that cleared together, before any is carried out."""

    def deliver(self, period: int, net_mw: float) -> float | None:
        """Carry out a period's awards, and return the MWh that are then left, if they count."""
        return None

    def bids(self, period: int) -> list[Bid]:
        """At cost."""
        data, (up_mw, down_mw) = self.data, self.room_mw(period)
        up, down = self.prices(period)
        both = (
            Bid(f"{data.asset}-up", data.bus, "up", up_mw, up, self.least_up_mw(period)),
            Bid(f"{data.asset}-down", data.bus, "down", down_mw, down),
        )
        return [bid for bid in both if bid.volume_mw > max(bid.min_mw - NEGLIGIBLE_MW, 1e-7)]

    def reactive_bids(self, period: int, places: Mapping[Direction, int]) -> list[Bid]:
        """`places` are those of its active bids in the message. Either way costs `mvar_price`."""
        return self.reactive_bids_at(self.schedule_mw(period), self.room_mw(period)[0], places)

    def reactive_bids_at(
        self,
        output_mw: float,
        up_mw: float,
        places: Mapping[Direction, int],
        sold_mvar: float = 0.0,
    ) -> list[Bid]:
        """A bid whose range is all `sold` stays, as it keeps the output from shrinking that."""
        data = self.data
        weights: dict[Direction, float] = {"up": 1.0, "down": -1.0}
        if data.kind == "battery":
            # Its output has a kink where it begins to charge, so only a further discharge counts.
            weights = {"up": 1.0} if output_mw >= 0 else {}
            output_mw = 0.0
        ways: list[Direction] = [way for way in weights if way in places and data.reactive_share]
        backing = tuple((places[way], weights[way] * data.reactive_share) for way in ways)
        firm = data.capacity_mvar + data.reactive_share * output_mw
        most = firm + data.reactive_share * max(up_mw, 0.0) * ("up" in ways)
        bids = []
        for way in DIRECTIONS if most > 1e-7 else ():
            used = max(sign(way) * sold_mvar, 0.0)
            terms = {"firm": max(firm - used, 0.0) if backing else None, "backing": backing}
            name, price = f"{data.asset}-mvar-{way}", sign(way) * data.mvar_price + 0.0
            bids.append(
                Bid(name, data.bus, way, max(most - used, 1e-7), price, unit="mvar", **terms)
            )
        return bids

    def check_mvar(self, period: int, net_mw: float, net_mvar: float) -> None:
        if abs(net_mvar) > self.range_mvar(self.schedule_mw(period) + net_mw) + 1e-5:
            raise RunError(f'"{self.name}" cannot deliver its reactive power in period {period}')

    def _within(self, period: int, mwh: float, low: float, high: float) -> float:
        if not low - _ROUNDING_MWH <= mwh <= high + _ROUNDING_MWH:
            raise RunError(f'"{self.data.asset}" cannot deliver its award in period {period}')
        return min(max(mwh, low), high)


class DemandResponse(Asset):
    """It can shed, and perhaps add, at most `energy_mwh` a day in each direction."""

    def __init__(
        self, model: mesa.Model, data: AssetData, profiles: Profiles, time: Periods, foresight: bool
    ) -> None:
        super().__init__(model, data, profiles, time, foresight)
        self._daily_mwh = math.inf if data.energy_mwh is None else data.energy_mwh
        self._used_mwh: defaultdict[tuple[tuple[int, int], str], float] = defaultdict(float)

    def begin(self, piece: range) -> None:
        today = self.time.calendar_day(piece[0])
        for key in [key for key in self._used_mwh if key[0] < today]:
            del self._used_mwh[key]

    def carried(self, period: int) -> list[float]:
        used_mwh = [self._used_mwh[self.time.calendar_day(period), way] for way in ("up", "down")]
        return [] if self.data.energy_mwh is None else used_mwh

    def take_over(self, period: int, carried: Sequence[float]) -> None:
        for way, mwh in zip(("up", "down"), carried, strict=True):
            self._used_mwh[self.time.calendar_day(period), way] = mwh

    def room_mw(self, period: int) -> tuple[float, float]:
        data, share, (up_mw, down_mw) = self.data, self.share(period), self.spare_mw(period)
        return min(data.capacity_mw * share, up_mw), min(data.capacity_down_mw * share, down_mw)

    def spare_mw(self, period: int) -> tuple[float, float]:
        """What the day's energy still allows, up and down."""
        used_mwh = (self._used_mwh[self.time.calendar_day(period), way] for way in DIRECTIONS)
        up_mw, down_mw = ((self._daily_mwh - mwh) / self.time.hours for mwh in used_mwh)
        return up_mw, down_mw

    def reach_mw(self, period: int, share: Vector, planned_mw: float) -> Reach:
        share = share.clip(0, 1)
        return Reach(0 * share, -self.data.capacity_down_mw * share, self.data.capacity_mw * share)

    def budgets(self, period: int) -> list[Budget]:
        directions: tuple[Direction, ...] = ("up", "down") if self.data.down_mw else ("up",)
        return [
            Budget(
                (self.time.calendar_day(period), way), {way: self.time.hours}, 0.0, self._daily_mwh
            )
            for way in directions
            if self.data.energy_mwh is not None
        ]

    def deliver(self, period: int, net_mw: float) -> float | None:
        day = self.time.calendar_day(period)
        key = day, "up" if net_mw > 0 else "down"
        used_mwh = self._used_mwh[key] + abs(net_mw) * self.time.hours
        self._used_mwh[key] = self._within(period, used_mwh, 0.0, self._daily_mwh)
        return None if self.data.energy_mwh is None else self._daily_mwh - self._used_mwh[day, "up"]


class Plant(Asset):
    """What has a schedule, which a day-ahead market sets if there is one."""

    def __init__(
        self, model: mesa.Model, data: AssetData, profiles: Profiles, time: Periods, foresight: bool
    ) -> None:
        super().__init__(model, data, profiles, time, foresight)
        self.dispatch_mw: dict[int, float] = {}

    def begin(self, piece: range) -> None:
        self.dispatch_mw.clear()

    def available_mw(self, period: int) -> float:
        return self.data.capacity_mw * self.share(period)

    def whole_range(self) -> tuple[bool, bool]:
        """Whether redispatch could take it from nothing to all that it has, and back."""
        raise NotImplementedError

    def schedule_cost(self, period: int) -> float:
        """Per hour, with a start-up. A plant may be on as a day begins."""
        mw, before_mw = self.schedule_mw(period), self.dispatch_mw.get(period - 1, math.inf)
        starts = before_mw <= _OFF_MW < mw and not self.time.ends_block(period - 1)
        return self.prices(period)[0] * mw + starts * self.data.startup_cost / self.time.hours

    def unit(self, period: int) -> Unit:
        data = self.data
        min_up = max(math.ceil(data.min_up_h / self.time.hours - 1e-9), 1)
        offer = (self.prices(period)[0], data.min_output_mw, data.startup_cost, min_up)
        return Unit(data.asset, data.zone, self.available_mw(period), *offer)


class Renewable(Plant):
    """Wind or solar, whose flexibility is a share of its schedule: Lind (3.2j), (3.2k)."""

    def schedule_mw(self, period: int) -> float:
        return self.dispatch_mw.get(period, self.available_mw(period))

    def room_mw(self, period: int) -> tuple[float, float]:
        data, mw = self.data, self.schedule_mw(period)
        return min(data.up_share * mw, data.capacity_mw - mw), data.down_share * mw

    def reach_mw(self, period: int, share: Vector, planned_mw: float) -> Reach:
        """It follows the weather, unless the day-ahead market has held it back."""
        data, mw = self.data, self.data.capacity_mw * share.clip(0, 1)
        if planned_mw < self.available_mw(period) - _OFF_MW:
            mw = np.minimum(mw, planned_mw)
        return Reach(
            mw, (1 - data.down_share) * mw, np.minimum((1 + data.up_share) * mw, data.capacity_mw)
        )

    def whole_range(self) -> tuple[bool, bool]:
        return False, self.data.down_share == 1


class Generator(Plant):
    """The flexibility market never stops it, and starts it only if that commits it to nothing."""

    def schedule_mw(self, period: int) -> float:
        planned_mw = min(self.data.schedule_mw, self.available_mw(period))
        return self.dispatch_mw.get(
            period, planned_mw if planned_mw >= self.data.min_output_mw else 0.0
        )

    def room_mw(self, period: int) -> tuple[float, float]:
        data, mw = self.data, self.schedule_mw(period)
        if self.least_up_mw(period) and self.start_commits:
            return 0.0, 0.0
        return self.available_mw(period) - mw, mw - data.min_output_mw

    def reach_mw(self, period: int, share: Vector, planned_mw: float) -> Reach:
        data, most_mw = self.data, self.data.capacity_mw * share.clip(0, 1)
        most_mw = most_mw * (most_mw >= data.min_output_mw - _OFF_MW)
        mw = np.minimum(self.dispatch_mw.get(period, data.schedule_mw), most_mw)
        mw = mw * (mw >= data.min_output_mw - _OFF_MW)
        return Reach(mw, np.minimum(data.min_output_mw, mw), most_mw)

    def whole_range(self) -> tuple[bool, bool]:
        return not self.start_commits, not self.data.min_output_mw

    def least_up_mw(self, period: int) -> float:
        return self.data.min_output_mw if self.schedule_mw(period) <= NEGLIGIBLE_MW else 0.0
