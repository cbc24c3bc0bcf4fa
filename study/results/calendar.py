"""A run's periods by day and by month. Hours and money count each period at its weight."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import groupby

from .summary import PeriodResult, Status

_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_DAY_H, _LONGEST_DAY_H, _ROUNDING_H = 24.0, 25.0, 1e-6


@dataclass(frozen=True)
class Span:
    """A day, a month or a whole run."""

    name: str
    periods: Sequence[PeriodResult]

    def hours(self, status: Status | None = None) -> float:
        return math.fsum(p.weight_h for p in self.periods if status in (None, p.status))

    @property
    def cost(self) -> float | None:
        """Of the periods that cleared, if any did."""
        costs = [p.total_cost for p in self.periods if p.total_cost is not None]
        return math.fsum(costs) if costs else None

    @property
    def status(self) -> Status:
        found = {period.status for period in self.periods}
        return "infeasible" if "infeasible" in found else "unsafe" if "unsafe" in found else "safe"

    def within(self, run: "Calendar") -> "Span":
        """The same periods of another run, which has fewer or none if it ended early."""
        own = run.whole.periods
        return replace(
            self, periods=[own[p.period - 1] for p in self.periods if p.period <= len(own)]
        )


@dataclass(frozen=True)
class Day(Span):
    title: str
    month: str | None

    @property
    def numbers(self) -> range:
        return range(self.periods[0].period, self.periods[-1].period + 1)


class Calendar:
    def __init__(self, periods: Sequence[PeriodResult]) -> None:
        periods = list(periods)
        self.whole = Span("all", periods)
        self.counted = bool(periods) and periods[0].day is None and periods[0].time is None
        """Whether there are no days and no clock, so that days are counted from 1 January."""
        self.days = _counted_days(self.whole) if self.counted else _named_days(periods)
        self.months = _months(self.days)
        """None at all, unless each day is a date that stands for itself alone."""


def _counted_days(whole: Span) -> list[Day]:
    leap = abs(whole.hours() - 366 * _DAY_H) < _ROUNDING_H
    new_year, length = (date(2000, 1, 1), 366) if leap else (date(2001, 1, 1), 365)

    def days_before(period: PeriodResult) -> int:
        return int(((period.period - 1) * period.weight_h + _ROUNDING_H) // _DAY_H)

    days = []
    for before, own in groupby(whole.periods, days_before):
        years, rest = divmod(before, length)
        when = new_year + timedelta(rest)
        month = _MONTHS[when.month - 1] + (f" of year {years + 1}" if years else "")
        days.append(Day(str(before + 1), list(own), f"day {before + 1}, {when.day} {month}", month))
    return days


def _named_days(periods: Sequence[PeriodResult]) -> list[Day]:
    spans = [Span(str(name), list(own)) for name, own in groupby(periods, _day_name)]
    hours = {span.hours() for span in spans}
    # A date with a weight stands for days of other months too.
    unweighted = len(hours) == 1 and max(hours) < _DAY_H + _ROUNDING_H
    if spans and periods[0].time:
        is_even = len({period.weight_h for period in periods}) == 1
        unweighted = is_even and max(hours) < _LONGEST_DAY_H + _ROUNDING_H
    dated = unweighted and all(_is_date(span.name) for span in spans)
    return [Day(s.name, s.periods, s.name, s.name[:7] if dated else None) for s in spans]


def _day_name(period: PeriodResult) -> str:
    return period.day or (period.time or "")[:10]


def _is_date(name: str) -> bool:
    try:
        return date.fromisoformat(name).isoformat() == name
    except ValueError:
        return False


def _months(days: Sequence[Day]) -> list[Span]:
    months: dict[str, list[PeriodResult]] = {}
    for day in days:
        if day.month:
            months.setdefault(day.month, []).extend(day.periods)
    return [Span(name, periods) for name, periods in months.items()]
