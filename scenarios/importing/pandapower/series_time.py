"""The periods that a net's series cover, each file's values in those, and the days among them."""

from collections.abc import Collection, Sequence
from datetime import date, timedelta
from itertools import groupby, pairwise

import numpy as np
from msgspec.structs import replace

from ....market.errors import InputError
from ....market.periods import MINUTES_A_DAY, Periods, RepresentativeDay
from ...format.calendar import in_named_zone, on_clock, periods_at, zone_named
from ...format.resampling import instant, resample
from ...tables.size_caps import MAX_PERIODS
from ...tables.time_column import StampError, in_zone
from ..dates import date_ranges, day_numbers, starts_with_a_date, zone_name
from ..network import Series
from .series_files import SeriesFile

_MINUTES = "--series needs the length of its rows, from --minutes 1 to 1440"
_ZONE = "give --timezone, such as Europe/Berlin"
Days = dict[str, range]
"""By name, the rows of whole days, counted from 0."""


class SeriesTime:
    """The file with the most time stamps gives the time, and the others must cover it."""

    def __init__(self, files: Collection[SeriesFile], minutes: int | None, zone: str) -> None:
        self.warnings: list[str] = []
        if stamped := [file for file in files if file.times]:
            self._first = max(stamped, key=lambda file: file.size)
            self.periods = self._on_the_clock(self._first, minutes, zone)
        elif zone:
            raise InputError("--timezone is for series with time stamps, and these have none")
        elif not minutes:
            raise InputError(f"{_MINUTES}, as they have no time stamps")
        else:
            self._first = next(iter(files))
            self.periods = Periods(self._first.size, minutes)
        self.size = len(self.periods.all)

    def _on_the_clock(self, file: SeriesFile, minutes: int | None, zone: str) -> Periods:
        times = file.times
        if zone:
            try:
                zone = zone_named(zone)
            except ValueError as error:
                raise InputError(f"--timezone: {error}") from None
        elif len({own.tzinfo is None for own in times}) > 1:
            raise InputError(f"{file.label}: only some time stamps have a zone; {_ZONE}")
        elif len({own.utcoffset() for own in times}) > 1 and not zone_name(times[0].tzinfo):
            raise InputError(f"{file.label}: its time stamps change their offset; {_ZONE}")
        if not (minutes or times[1:]):
            raise InputError(f"{_MINUTES}, as it has only one")
        try:
            periods = periods_at(in_named_zone(times, zone) if zone else times, minutes)
        except InputError as error:
            is_open = "follows" in str(error) and not (zone or times[0].tzinfo)
            hint = f"; fill any gap, or if the clocks change there, {_ZONE}" * is_open
            raise InputError(f"{file.label}: {error}{hint}") from None
        if not 1 <= periods.minutes <= MINUTES_A_DAY or len(periods.all) > MAX_PERIODS:
            cause = f"{len(periods.all):,} periods of {periods.minutes:g} minutes"
            raise InputError(f"{file.label} would give {cause}; give other --minutes")
        first = periods.start
        return Periods(len(periods.all), periods.minutes, start=first, timezone=periods.timezone)

    def forecast(self, file: SeriesFile) -> dict[str, Series]:
        """One with no time stamps has the rows of the file that gave the time."""
        if not file.times:
            if file.size != (first := self._first).size:
                counts = (f"{own.label} has {own.size:,} rows" for own in (first, file))
                raise InputError(f"{', and '.join(counts)}; all series need the same periods")
            file = SeriesFile(file.label, file.columns, first.times, first.rows)
        return self._resampled(file) if file.times else file.columns

    def actual(self, file: SeriesFile, minutes: int | None) -> dict[str, Series]:
        own = self.periods.minutes
        if file.times and self.periods.start:
            return self._resampled(file)
        if not minutes and file.times[1:]:
            minutes = round((file.times[1] - file.times[0]) / timedelta(minutes=1))
        steps, rest = divmod(own, minutes or own)
        if rest or steps < 1:
            raise InputError(f"--actual-minutes {minutes} must divide --minutes {own:g}")
        if file.size != steps * self.size:
            advice = "" if minutes else ", or give --actual-minutes for shorter rows"
            raise InputError(
                f"--actual {file.label} has {file.size:,} rows of {minutes or own:g} minutes, and "
                f"--series {self.size:,} of {own:g}; both must span the same time{advice}"
            )
        return {key: x.reshape(self.size, -1).mean(axis=1) for key, x in file.columns.items()}

    def _resampled(self, file: SeriesFile) -> dict[str, Series]:
        if not (zone := self.periods.zone) and any(own.tzinfo for own in file.times):
            cause = f"its time stamps have a zone, and those of {self._first.label} have none"
            raise InputError(f"{file.label}: {cause}; {_ZONE}")
        try:
            found = resample(in_zone(file.times, zone) if zone else file.times, self.periods)
        except StampError as error:
            raise file.fault(error) from None
        self.warnings += [f"in {file.label}, {text}" for text in found.warnings]
        rows, seconds = map(np.array, zip(*(x for own in found.parts for x in own), strict=True))
        counts = [len(own) for own in found.parts]
        starts = np.cumsum([0, *counts[:-1]])
        shares = seconds / np.add.reduceat(seconds, starts).repeat(counts)
        # As a difference from each period's first row, so that a constant stays exactly that.
        return {
            key: x[rows[starts]]
            + np.add.reduceat((x[rows] - x[rows[starts]].repeat(counts)) * shares, starts)
            for key, x in file.columns.items()
        }

    def picked(self, flag: str, entries: Sequence[str]) -> Days:
        """With no entries, all days, or one entry with no name if the rows fill no whole ones."""
        text = ",".join(entries).strip()
        if not entries or text.lower() == "all":
            days = self._days(from_midnight=False)
            return days if sum(map(len, days.values())) == self.size else {"": range(self.size)}
        if MINUTES_A_DAY % (minutes := self.periods.minutes):
            raise InputError(f"{flag} needs rows that fill a day, as {minutes:g} minutes do not")
        if self.periods.start and starts_with_a_date(text):
            return self._by_date(flag, text)
        days = list(self._days(from_midnight=False).items())
        dates = ", or else dates" if self.periods.start else "; dates need time stamps"
        return dict(days[i] for i in day_numbers(flag, text, len(days), "--series", dates))

    def _by_date(self, flag: str, text: str) -> Days:
        days, ranges = self._days(from_midnight=True), list(date_ranges(flag, text))
        for day in (day for ends in ranges for day in ends if str(day) not in days):
            whole = f"only {min(days)} to {max(days)}" if days else "no day"
            raise InputError(f"{flag} {day}: --series covers {whole} from midnight to midnight")
        return {k: own for k, own in days.items() if any(str(a) <= k <= str(b) for a, b in ranges)}

    def _days(self, from_midnight: bool) -> Days:
        """Or else from the first row's time of day."""
        periods, (per_day, rest) = self.periods, divmod(MINUTES_A_DAY, self.periods.minutes)
        if rest:
            return {}
        if not periods.start:
            ends = pairwise(range(0, self.size + 1, int(per_day)))
            return {f"day{number}": range(*own) for number, own in enumerate(ends, 1)}
        first, step = instant(periods, 1), timedelta(minutes=periods.minutes)
        begin = periods.time(1)
        late = timedelta(hours=begin.hour, minutes=begin.minute, seconds=begin.second)

        def date_of(row: int) -> date:
            time = first + row * step
            wall = time.astimezone(periods.zone).replace(tzinfo=None) if time.tzinfo else time
            return (wall if from_midnight else wall - late).date()

        # The rows before and after the series mark the days at its ends as not whole.
        groups = ((day, list(rows)) for day, rows in groupby(range(-1, self.size + 1), date_of))
        whole = ((day, own) for day, own in groups if own[0] >= 0 and own[-1] < self.size)
        return {str(day): range(own[0], own[-1] + 1) for day, own in whole}

    def periods_of(self, days: Days, has_storage: bool) -> Periods:
        rows = [row for own in days.values() for row in own]
        periods = replace(self.periods, count=len(rows), start=self.periods.stamp(rows[0] + 1))
        if len(days) < 2:
            return periods
        named = tuple(RepresentativeDay(name, 1) for name in days)
        carries = has_storage and rows[-1] - rows[0] < len(rows)
        count = round(MINUTES_A_DAY / periods.minutes)
        try:
            daily = on_clock(replace(periods, count=count, days=named, carry_charge=carries))
        except ValueError as error:
            raise InputError(f"--series: {error}") from None
        times = zip(daily.all, rows, strict=False)
        if len(daily.all) != len(rows) or any(
            daily.stamp(period) != self.periods.stamp(row + 1) for period, row in times
        ):
            raise InputError("--series: its days begin as the clocks change; let it begin earlier")
        return daily
