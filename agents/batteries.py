"""A battery, which may have a schedule of its own or be cyclic."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate

import mesa

from ..market.arrays import Vector
from ..market.bids.bid import Direction
from ..market.periods import Periods
from ..scenarios.format.assets import AssetData
from ..scenarios.format.profiles import Profiles
from .assets import Asset, Budget, Reach


class Battery(Asset):
    """Its round-trip efficiency is lost half in charging and half in discharging."""

    def __init__(
        self, model: mesa.Model, data: AssetData, profiles: Profiles, time: Periods, foresight: bool
    ) -> None:
        super().__init__(model, data, profiles, time, foresight)
        self._full_mwh, self._initial_mwh = data.energy_mwh or 0.0, data.initial_mwh or 0.0
        one_way = math.sqrt(data.efficiency)
        self._out, self._in = -time.hours / one_way, time.hours * one_way
        """The MWh that it gains for each MW of discharging, and of charging."""
        self._charge_mwh: defaultdict[int, float] = defaultdict(lambda: self._initial_mwh)
        self._starts_mwh: dict[int, float] = {}
        """By day, where the awards have settled it."""
        self._plan: dict[int, tuple[float, float]] = {}
        """By period, its MW and its charge afterwards if the market leaves it alone."""

    def begin(self, piece: range) -> None:
        day, before = self.time.block(piece[0]), self.time.block(piece[0] - 1)
        if before in self._charge_mwh and (day == before or self.time.carry_charge):
            self._initial_mwh = self._charge_mwh[before]
        else:
            self._initial_mwh = self.data.initial_mwh or 0.0
        self._charge_mwh.clear()
        self._starts_mwh.clear()
        self._plan.clear()
        mwh = self._initial_mwh
        for period in piece if self.data.schedule_mw else ():
            mw = self._scheduled(period, mwh)
            self._plan[period] = mw, (mwh := mwh + self.gain_mwh(mw))
            mwh = self._initial_mwh if self.time.ends_block(period) else mwh

    def carried(self, period: int) -> list[float]:
        return [self._charge_mwh[self.time.block(period)]]

    def take_over(self, period: int, carried: Sequence[float]) -> None:
        (self._charge_mwh[self.time.block(period)],) = carried

    def planned_mw(self, period: int) -> float:
        """Its schedule as it is known a day ahead."""
        return self._plan[period][0] if self._plan else 0.0

    def schedule_mw(self, period: int) -> float:
        if self.foresight or not self._plan:
            return self.planned_mw(period)
        return self._scheduled(period, self._charge_mwh[self.time.block(period)])

    def room_mw(self, period: int) -> tuple[float, float]:
        data, mw = self.data, self.schedule_mw(period)
        least_mw, most_mw = -data.capacity_down_mw, data.capacity_mw
        if not self.foresight:
            if data.cyclic:
                return 0.0, 0.0
            least_mw, most_mw = self._range_mw(self._charge_mwh[self.time.block(period)])
        if mw and data.efficiency < 1 and self.time.count > 1:
            # A bid has one weight in its link, and past a standstill the losses would change it.
            least_mw, most_mw = (0.0, most_mw) if mw > 0 else (least_mw, 0.0)
        return most_mw - mw, mw - least_mw

    def reach_mw(self, period: int, share: Vector, planned_mw: float) -> Reach:
        data = self.data
        mw = planned_mw + data.schedule_mw * (share - self.share(period))
        ends = -data.capacity_down_mw, data.capacity_mw
        return Reach(mw.clip(*ends), *ends)

    def energy_range_mw(self, charge_mwh: float) -> tuple[float, float]:
        """The outputs that would leave it full, and empty."""
        return self._mw_for(self._full_mwh - charge_mwh), self._mw_for(-charge_mwh)

    def spare_mw(
        self, mw: float, charge_mwh: float, planned_mwh: Sequence[float]
    ) -> tuple[float, float]:
        """How far up and down from this output it can go, and still change its charge as planned
        after this period. `planned_mwh` are the charges as this and each later period ends."""
        if self.data.cyclic:
            return 0.0, 0.0
        later = [mwh - planned_mwh[0] for mwh in planned_mwh]
        least = max(-min(later), self.data.final_mwh - later[-1]) - charge_mwh
        most = self._full_mwh - max(later) - charge_mwh
        return self._mw_for(least) - mw, mw - self._mw_for(most)

    def _mw_for(self, gain_mwh: float) -> float:
        return gain_mwh / self._out if gain_mwh < 0 else -gain_mwh / self._in

    def budgets(self, period: int) -> list[Budget]:
        day, (mw, planned_mwh) = self.time.block(period), self._plan.get(period, (0.0, None))
        weights: dict[Direction, float] = {
            "up": -self._in if mw < 0 else self._out,
            "down": -self._out if mw > 0 else self._in,
        }
        level_mwh = self._initial_mwh if planned_mwh is None else planned_mwh
        low_mwh, high_mwh = self._least_mwh(period) - level_mwh, self._full_mwh - level_mwh
        budgets = [Budget(day, weights, low_mwh, high_mwh, self._starts_anywhere(day))]
        if self.data.cyclic:
            most_mwh = 0.0 if self.time.ends_block(period) else self._full_mwh
            budgets.append(Budget((day, "cycle"), weights, 0.0 - most_mwh, most_mwh))
        return budgets

    def foresee(self, net_mw: Mapping[int, float]) -> None:
        """A cyclic one begins each day with the least charge that its awards need."""
        for day in filter(self._starts_anywhere, {self.time.block(period) for period in net_mw}):
            own = (mw for period, mw in net_mw.items() if self.time.block(period) == day)
            start_mwh = 0.0 - min(accumulate(map(self.gain_mwh, own), initial=0.0))
            self._charge_mwh[day] = self._starts_mwh[day] = start_mwh

    def deliver(self, period: int, net_mw: float) -> float:
        day = self.time.block(period)
        mwh = self._charge_mwh[day] + self.gain_mwh(self.schedule_mw(period) + net_mw)
        low_mwh, high_mwh = self._least_mwh(period), self._full_mwh
        if self._plan and not self.foresight:
            # A schedule that has turned out wrong may have left it below its final charge.
            low_mwh = min(low_mwh, self._charge_mwh[day])
        if self.data.cyclic and self.time.ends_block(period):
            low_mwh = high_mwh = self._starts_mwh.get(day, self._initial_mwh)
        self._charge_mwh[day] = self._within(period, mwh, low_mwh, high_mwh)
        return self._charge_mwh[day]

    def _starts_anywhere(self, day: int) -> bool:
        return self.data.cyclic and self.foresight and not (day and self.time.carry_charge)

    def _scheduled(self, period: int, charge_mwh: float) -> float:
        least_mw, most_mw = self._range_mw(charge_mwh)
        return min(max(self.data.schedule_mw * self.share(period), least_mw), most_mw) + 0.0

    def _range_mw(self, charge_mwh: float) -> tuple[float, float]:
        """Nobody may ask it to charge later, so it never goes below what it must end with."""
        data = self.data
        return (
            -min(data.capacity_down_mw, (self._full_mwh - charge_mwh) / self._in),
            min(data.capacity_mw, (data.final_mwh - charge_mwh) / self._out),
        )

    def gain_mwh(self, mw: float) -> float:
        return abs(mw) * (self._out if mw > 0 else self._in)

    def _least_mwh(self, period: int) -> float:
        return self.data.final_mwh if self.time.ends_block(period) else 0.0
