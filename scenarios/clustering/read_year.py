"""A scenario or a table that spans many days."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path

import numpy as np

from ...market.errors import InputError, one_of
from ...market.periods import MINUTES_A_DAY, Periods
from ..format.bids import stated_bids
from ..format.checking import check_scenario
from ..format.fleets import Parameters
from ..format.forecasts import ACTUAL_FILE
from ..format.grids import read_grid_series
from ..format.locate import PUBLIC_FILE
from ..format.long_bids import LongBids
from ..format.portfolio import scan_portfolio
from ..format.profiles import PROFILES_FILE, Profiles, in_memory, read_profile_table, scan_profiles
from ..format.public import read_system
from ..tables.faults import Faults
from ..tables.table import Row
from .choose_days import Representative


@dataclass(frozen=True)
class Year:
    """Any whole number of days."""

    per_day: int
    profiles: Mapping[str, Profiles]
    """By agent. Those of a lone table are under the empty name."""
    load: Sequence[float]
    """In each period. Empty if it is not known."""
    scenario: Path | None = None
    bids: Mapping[str, list[Row] | LongBids] = field(default_factory=dict)
    """All those of each FSP that has some by period."""
    carries_state: bool = False
    """Whether a battery or a plant's commitment ties one day to the next."""
    day_names: Sequence[str] = ()
    """Empty if the periods are one run, with no named days."""
    actual: Mapping[str, Profiles] = field(default_factory=dict)
    """What happened, by agent. It has no part in the choice, which is made beforehand."""
    clock: Periods | None = None
    """The scenario's periods, if they have times."""
    days: Sequence[range] = ()
    """The periods of each day, where the clocks change."""

    def periods_of(self, day: int) -> range:
        """Days count from 1."""
        usual = range((day - 1) * self.per_day + 1, day * self.per_day + 1)
        return self.days[day - 1] if self.days else usual

    def _evenly(self, values: Sequence[float]) -> Sequence[float]:
        """To compare the days, each has the value that its clock shows at the usual times."""
        if not (self.clock and self.days):
            return values
        clock, even = self.clock, []
        for day in self.days:
            times = [clock.clock_minutes(p) - clock.clock_minutes(day[0]) for p in day]
            usual = np.arange(self.per_day) * clock.minutes
            even += [values[day[i] - 1] for i in abs(usual[:, None] - times).argmin(1)]
        return even

    @property
    def all_profiles(self) -> Profiles:
        return {
            f"{agent}/{name}" if agent else name: self._evenly(values)
            for agent, own in self.profiles.items()
            for name, values in own.items()
        }

    def named(self, chosen: Sequence[Representative]) -> list[Representative]:
        names = self.day_names
        return [replace(each, own_name=names[each.day - 1]) if names else each for each in chosen]

    def peak_day(self) -> int:
        if not self.load:
            raise InputError("--keep-peak must know which column is the load; give --load PROFILE")
        if min(self.load) == max(self.load):
            raise InputError("the load is the same in every period, so there is no peak to keep")
        return int(np.argmax(self._evenly(self.load))) // self.per_day + 1


def read_year(scenario: Path, kinds: Mapping[str, Parameters] | None = None) -> Year:
    faults = Faults()
    faults.lines += check_scenario(scenario, kinds=kinds).faults
    faults.raise_any()
    system, place = read_system(scenario), f"{PUBLIC_FILE} [periods]"
    periods = system.periods
    if any(day.weight != 1 for day in periods.days):
        raise InputError(f"{place}: the scenario already has representative days")
    per_day = round(MINUTES_A_DAY / periods.minutes)
    if not math.isclose(per_day * periods.minutes, MINUTES_A_DAY):
        raise InputError(f"{place}: periods of {periods.minutes:g} minutes do not fill a day")
    if periods.days and periods.count != per_day:
        raise InputError(
            f"{place}: clustering needs each of the days to be whole, with {per_day:,} periods, "
            f"and the count is {periods.count:,}"
        )
    size, days = len(periods.all), _uneven_days(periods, per_day)
    _check_whole_days(len(days) * per_day or size, per_day, place)

    profiles, bids, load_mw, carries_state = {}, {}, np.zeros(size), False
    for operator in system.operators:
        series = read_grid_series(scenario, system, operator, checked=True)
        profiles[operator] = in_memory(series.profiles)
        for name, mw in series.loads_mw().items():
            load_mw += mw * np.array(profiles[operator][name] if name else 1.0)
    for fsp in system.named("fsp"):
        rows, assets, own = scan_portfolio(
            scenario / fsp, system, system.operators, faults, checked=True
        )
        profiles[fsp] = in_memory(own)
        if isinstance(rows, list) and rows:
            rows = stated_bids(scenario / fsp, periods, faults)
        if any(("period" in row.cells for row in rows) if isinstance(rows, list) else rows):
            bids[fsp] = rows
        carries_state |= any(
            cells["kind"] == "battery" or cells.get("startup_cost") or cells.get("min_up_h")
            for cells in (row.cells for row in assets)
        )
    if not any(profiles.values()):
        raise InputError(
            f"no agent has a profile in a {PROFILES_FILE}, so nothing can be clustered"
        )
    names = [day.name for day in periods.days]
    carries_state &= periods.carry_charge or not names
    actual = {
        agent: in_memory(scan_profiles(scenario / agent, periods, faults, True, ACTUAL_FILE))
        for agent in profiles
    }
    known = per_day, profiles, load_mw.tolist(), scenario, bids, carries_state, names, actual
    return Year(*known, periods if periods.start else None, days)


def _uneven_days(periods: Periods, per_day: int) -> list[range]:
    """Empty unless the clocks change, and all days are whole."""
    if not periods.timezone:
        return []
    days = [list(own) for _, own in groupby(periods.all, periods.calendar_day)]
    minutes = periods.clock_minutes(periods.all[-1]) + periods.minutes
    if minutes % MINUTES_A_DAY or all(len(day) == per_day for day in days):
        return []
    return [range(day[0], day[-1] + 1) for day in days]


def read_table_year(path: Path, per_day: int, load: str | None) -> Year:
    profiles = read_profile_table(path)
    if not profiles:
        raise InputError(f"{path.name}: it needs a column beside period, and rows below the header")
    first, *others = profiles.values()
    _check_whole_days(len(first), per_day, path.name)
    if load is not None:
        load = one_of("--load", load, profiles)
    return Year(per_day, {"": profiles}, profiles[load] if load else () if others else first)


def _check_whole_days(count: int, per_day: int, place: str) -> None:
    if count % per_day or count == per_day:
        raise InputError(
            f"{place}: clustering needs two or more whole days of {per_day:,} periods, "
            f"and the count is {count:,}"
        )
