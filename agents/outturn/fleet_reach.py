"""What a fleet draws, and how far it can shift, under another profile than its forecast."""

from collections.abc import Callable, Hashable

import numpy as np

from ...market.arrays import Vector
from ...market.periods import Periods
from ...market.risk.errors import STEPS
from ...scenarios.format.fleets import FleetData
from ...scenarios.format.forecasts import ForecastError
from ...scenarios.format.portfolio import Portfolio
from ...scenarios.format.profiles import Profiles, factor
from ..assets import Reach
from ..fleets.fleets import Fleets

# A fleet plans its day anew for each of these errors, and is taken to be linear between them.
_ERRORS = (-6.0, -2.0, 0.0, 2.0, 6.0)


class FleetReach:
    def __init__(
        self, data: FleetData, fleets: Fleets, portfolio: Portfolio, time: Periods
    ) -> None:
        self.data, self.name, self.operator = data, data.name, data.operator
        self._fleets, self._portfolio, self._time = fleets, portfolio, time
        self._days: dict[Hashable, Vector] = {}

    def schedule_mw(self, period: int) -> float:
        return -self._fleets.of(self.data, period)[0] / 1000

    def shift_mw(self, period: int, net_mw: Callable[[str], float]) -> float:
        """Of its awards, and of any rebound."""
        pools = self._fleets.of(self.data, period)[1]
        return sum(net_mw(pool.name) - pool.rebound_kw(period) / 1000 for pool in pools)

    def actual(self, period: int) -> Reach:
        own = self._portfolio
        return Reach(*self._under(self._day(own.forecast.as_it_came(own.profiles), period), period))

    def drawn(self, period: int, error: ForecastError) -> Reach:
        """At each of the `STEPS`."""
        forecast = self._day(self._portfolio.profiles, period)
        spread = error.sigma * forecast + error.sigma_abs
        each = np.array([self._under(forecast + spread * own, period) for own in _ERRORS])
        return Reach(*(np.interp(STEPS, _ERRORS, own) for own in each.T))

    def _day(self, profiles: Profiles, period: int) -> Vector:
        return np.array([factor(profiles, self.data.profile, p) for p in self._time.day_of(period)])

    def _under(self, profile: Vector, period: int) -> Vector:
        profile = profile.clip(0, 1) if self.data.kind == "heat_pump" else profile
        day = self._fleets.device_day(period, profile)
        if (key := (profile.tobytes(), day.clock_changes)) not in self._days:
            baseline_kw, less_kw, more_kw = self._fleets.under(self.data, day)
            self._days[key] = (
                np.c_[-baseline_kw, -baseline_kw - more_kw, less_kw - baseline_kw] / 1000
            )
        return self._days[key][self._time.place(period)]
