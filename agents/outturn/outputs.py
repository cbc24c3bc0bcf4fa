"""What an FSP's assets and fleets really inject, with their awards, if their profiles are wrong."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...market.arrays import Vector
from ...market.periods import Periods
from ...market.risk.errors import STEPS, Deviation, corners, group_number
from ...scenarios.format.portfolio import Portfolio
from ...scenarios.format.profiles import factor
from ..assets import Asset, Plant, Reach
from ..batteries import Battery
from ..fleets.fleets import Fleets
from .fleet_reach import FleetReach

Resource = Asset | FleetReach
# In MW: a market keeps an energy limit only so well.
ROUNDING_MW = 1e-5


class Plan(NamedTuple):
    schedule_mw: float
    award_mw: float = 0.0
    mvar: float = 0.0
    mwh: tuple[float, float] | None = None
    """A battery's charge before the period, and after it."""


class Output(NamedTuple):
    reach: Reach
    mw: Vector
    mvar: Vector


class Outputs:
    """Of one piece."""

    def __init__(
        self,
        portfolio: Portfolio,
        assets: Sequence[Asset],
        fleets: Fleets,
        time: Periods,
        caps: bool,
    ) -> None:
        """If it `caps`, a plant that was turned down may not exceed its plan."""
        self._portfolio, self._caps = portfolio, caps
        own = (
            FleetReach(fleet, fleets, portfolio, time) for fleet in portfolio.fleets if fleet.count
        )
        self.resources: list[Resource] = [*assets, *own]
        self.actual = portfolio.forecast.as_it_came(portfolio.profiles)
        self.plans: dict[int, dict[str, Plan]] = {}
        """By period, then by resource."""

    def note(self, period: int, net_mw: Callable[[str], float]) -> None:
        """Before the assets go on to the next period."""
        self.plans[period] = plans = {}
        for own in self.resources:
            if isinstance(own, FleetReach):
                plans[own.name] = Plan(own.schedule_mw(period), own.shift_mw(period, net_mw))
                continue
            plan = Plan(own.schedule_mw(period), net_mw(own.name), net_mw(f"{own.name}-mvar"))
            if isinstance(own, Battery):
                (mwh,) = own.carried(period)
                plan = plan._replace(
                    mwh=(mwh, mwh + own.gain_mwh(plan.schedule_mw + plan.award_mw))
                )
            plans[own.name] = plan

    def is_capped(self, own: Resource, plan: Plan) -> bool:
        return self._caps and isinstance(own, Plant) and plan.award_mw < 0

    def output(self, own: Resource, reach: Reach, plan: Plan, mwh: float | None) -> Output:
        """A battery begins the period with this charge."""
        if isinstance(own, Battery) and mwh is not None:
            reach = Reach(*np.clip(np.broadcast_arrays(*reach), *own.energy_range_mw(mwh)))
        mw = np.clip(reach.idle_mw + plan.award_mw, reach.least_mw, reach.most_mw)
        if self.is_capped(own, plan):
            mw = np.minimum(reach.idle_mw, plan.schedule_mw + plan.award_mw)
        most = own.range_mvar(mw) if isinstance(own, Asset) else 0 * mw
        return Output(reach, mw, np.clip(plan.mvar, -most, most))

    def deviations(
        self, period: int, plans: Mapping[str, Plan] | None
    ) -> dict[str, list[Deviation]]:
        """By operator. With no `plans`, those of the schedule, before any market."""
        sums = defaultdict[tuple[str, str, int, str, str], list[Vector]](list)
        for own, group, reach in self._reaches(period):
            plan = plans[own.name] if plans else Plan(own.schedule_mw(period))
            found = self.output(own, reach, plan, plan.mwh and plan.mwh[0])
            bid = f"{own.name}-down" * (self._caps and not plans and isinstance(own, Plant))
            for unit, amounts in (("mw", found.mw), ("mvar", found.mvar)):
                sums[own.operator, own.data.bus, group, unit, bid].append(amounts)
        told: defaultdict[str, list[Deviation]] = defaultdict(list)
        for (operator, bus, group, unit, bid), each in sorted(sums.items()):
            amounts = np.sum(np.broadcast_arrays(STEPS, *each)[1:], axis=0)
            if abs(amounts := amounts - amounts[STEPS.size // 2]).max() > 1e-9:
                kind = "mw" if unit == "mw" else "mvar"
                told[operator].append(Deviation(bus, group, *corners(amounts), kind, bid))
        return told

    def actual_reach(self, own: Resource, period: int, plan: Plan) -> Reach:
        if isinstance(own, FleetReach):
            return own.actual(period)
        share = np.array(factor(self.actual, own.data.profile, period))
        return own.reach_mw(period, share, plan.schedule_mw)

    def _reaches(self, period: int) -> Iterator[tuple[Resource, int, Reach]]:
        """Of those whose profile errs: its group, and its reach at each of the `STEPS`."""
        for own in self.resources:
            if error := self._portfolio.forecast.errors.get(own.data.profile):
                share = factor(self._portfolio.profiles, own.data.profile, period)
                if isinstance(own, FleetReach):
                    yield own, group_number(error.group), own.drawn(period, error)
                elif spread := error.spread(share):
                    plans = self.plans.get(period)
                    planned_mw = plans[own.name].schedule_mw if plans else own.schedule_mw(period)
                    reach = own.reach_mw(period, share + spread * STEPS, planned_mw)
                    yield own, group_number(error.group), reach
