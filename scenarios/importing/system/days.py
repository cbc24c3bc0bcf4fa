"""A scenario's periods: quarter-hours of SimBench's year, or a source's own snapshots."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise

import numpy as np

from ....market.errors import InputError
from ....market.periods import MINUTES_A_DAY, Periods, RepresentativeDay
from ...format.calendar import on_clock
from ..dates import date_ranges
from ..network import Series

_FIRST, _DAYS, _STEP_MINUTES = date(2016, 1, 1), 366, 15
# SimBench's stamps are those of Berlin, so its rows count from midnight in standard time.
_MIDNIGHT = "00:00+01:00"


@dataclass(frozen=True)
class Calendar:
    periods: Periods
    days: Sequence[int] = ()
    """Counted from 1 January. With none and no stamps, the one period has the base values."""
    stamps: Sequence[str] = ()
    """Of a source's own snapshots."""
    is_of_shapes: bool = False
    """Whether the periods are those of a script's load shapes."""

    @property
    def size(self) -> int:
        return len(self.periods.all)

    @property
    def hours_of_year(self) -> Series:
        if self.days:
            return self.sample(np.arange(_DAYS * 96) / 4)
        return np.arange(self.size, dtype=np.float64) * self.periods.hours

    @property
    def weights_h(self) -> Series:
        return np.array([self.periods.weight_h(period) for period in self.periods.all])

    def sample(self, year: Series) -> Series:
        """By rows, which is standard time: SimBench's stamps skip and repeat an hour."""
        return year.reshape(_DAYS, -1)[list(self.days)].reshape(self.size, -1).mean(axis=1)

    def __str__(self) -> str:
        if self.stamps:
            first, last, hours = self.stamps[0], self.stamps[-1], self.weights_h.sum()
            which = f"{self.size:,} snapshots from {first} to {last}"
            return f"{which if self.size > 1 else f'the snapshot {first}'}, weighing {hours:g} h"
        if not (self.days or self.is_of_shapes):
            return "one period of the source's base values"
        names = [day.name for day in self.periods.days]
        which = ", ".join(names) if len(names) < 4 else f"{len(names)} days from {names[0]}"
        periods = f"{self.size:,} periods of {self.periods.minutes:g} minutes"
        if self.is_of_shapes:
            return f"{periods} of the load shapes, {f'on {which}' if names else 'from midnight'}"
        return f"{'all of 2016' if len(names) == _DAYS else which} in standard time, {periods}"


def calendar_of(
    entries: Sequence[str], minutes: int | None, carry_charge: bool = False
) -> Calendar:
    if not entries:
        if minutes is not None:
            raise InputError("--minutes divides the days of --days, and none is given")
        if carry_charge:
            raise InputError("--carry-charge joins the days of --days, and none is given")
        return Calendar(Periods())
    minutes = _STEP_MINUTES if minutes is None else minutes
    if minutes <= 0 or minutes % _STEP_MINUTES or MINUTES_A_DAY % minutes:
        raise InputError(
            f"--minutes must be whole quarter-hours that divide a day, such as 60, not {minutes}"
        )
    if [entry.strip().lower() for entry in entries] == ["all"]:
        days = range(_DAYS)
    else:
        days = sorted({day for entry in entries for day in _days(entry.strip())})
    for day, following in pairwise(days if carry_charge else ()):
        if following != day + 1:
            raise InputError(
                "--carry-charge needs days that follow each other, "
                f"but after {_name(day)} comes {_name(following)}"
            )
    named = tuple(RepresentativeDay(_name(day), 1) for day in days)
    start = f"{named[0].name} {_MIDNIGHT}"
    periods = Periods(MINUTES_A_DAY // minutes, minutes, named, carry_charge, start)
    return Calendar(on_clock(periods), days)


def _name(day: int) -> str:
    return str(_FIRST + timedelta(day))


def _days(text: str) -> list[int]:
    days = []
    for first, last in date_ranges("--days", text):
        for day in (own for own in (first, last) if own.year != _FIRST.year):
            raise InputError(f"--days: SimBench's profiles are of {_FIRST.year}, and {day} is not")
        days += range((first - _FIRST).days, (last - _FIRST).days + 1)
    return days
