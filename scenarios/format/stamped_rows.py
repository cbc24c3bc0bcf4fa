"""Rows that give their `time`, in place of a `period` or beside it."""

from bisect import bisect_right
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from itertools import pairwise

from ...market.errors import InputError
from ...market.periods import Periods
from ..tables.cells import quoted
from ..tables.faults import Faults
from ..tables.table import Column, Row
from ..tables.time_column import StampError, in_zone, is_interval, parse_column
from ..tables.timestamps import has_time, instants_of
from .calendar import PLACE
from .resampling import instant, resample

_SPELLINGS = ("timestamp", "datetime", "snapshot", "Zeit", "Uhrzeit", "Zeitstempel")
TIME = Column("time", "time", aliases=(*_SPELLINGS, "start", "from", "von", "Datum von"))
TIME_COLUMNS = (TIME, Column("date", "time", aliases=("Datum",)))
SERIES_TIMES = (*TIME_COLUMNS, Column("end", "time", aliases=("to", "bis", "Datum bis")))
"""A series needs no end, as each row holds until the next."""
_ORDER = f'write 2030-03-14, or give {PLACE} the date_order "dmy" or "mdy"'
_Stamped = Sequence[tuple[Row, str]]


def take_stamps(rows: Sequence[Row]) -> _Stamped:
    """Those that have one, which leaves their cells. A date and a time of day may be apart."""
    found = []
    for row in rows:
        time, day, _ = (
            row.cells.pop(c.name) if isinstance(row.cells.get(c.name), str) else ""
            for c in SERIES_TIMES
        )
        if day and time and not has_time(time):
            time = f"{day.removesuffix('T00:00:00')} {time}"
        if time or day:
            found.append((row, time or day))
    return found


def series_by_time(
    rows: Sequence[Row], label: str, periods: Periods, faults: Faults
) -> dict[str, list[float]] | None:
    """None if the rows go by their periods. Raises `InputError` for the first fault of a stamp."""
    if not (by_time := _without_period(take_stamps(rows), periods)):
        return None
    if any("period" in row.cells for row in rows):
        raise InputError(f"{by_time[0][0].place}: period is empty, though other rows have one")
    if len(by_time) < len(rows):
        return None
    with _placed(by_time):
        found = resample(_times(by_time, periods), periods)
    for warning in found.warnings:
        faults.warn(label, warning)
    names = dict.fromkeys(name for row in rows for name in row.cells)
    return {name: found.of([row.cells.get(name, 0.0) for row in rows]) for name in names}


def with_periods(rows: list[Row], periods: Periods, faults: Faults) -> list[Row]:
    """Bids, with a `period` for their time. Those outside the scenario's time are left out."""
    stamped = take_stamps(rows)
    try:
        if by_time := _without_period(stamped, periods):
            with _placed(by_time):
                _give_periods(by_time, periods, faults)
    except InputError as error:
        faults.include(error)
    unplaced = {row.number for row, _ in stamped if "period" not in row.cells}
    return [row for row in rows if row.number not in unplaced]


def _give_periods(stamped: _Stamped, periods: Periods, faults: Faults) -> None:
    times = _times(stamped, periods, [row.cells.get("bid") for row, _ in stamped])
    length, starts = timedelta(minutes=periods.minutes), dict[datetime, list[int]]()
    for period in periods.all:
        starts.setdefault(instant(periods, period), []).append(period)
    in_order = sorted(starts)
    for i, ((row, text), time) in enumerate(zip(stamped, times, strict=True)):
        if is_interval(text):
            raise StampError(
                i, f"{quoted(text)}: a bid stands for one period, so give its start alone"
            )
        if len(found := starts.get(time, ())) == 1:
            row.cells["period"] = float(found[0])
        elif found:
            raise StampError(i, f"{quoted(text)} is in two of the days; give its period")
        elif (k := bisect_right(in_order, time)) and time < in_order[k - 1] + length:
            cause = f"is not the start of a period of {periods.minutes:g} minutes"
            advice = "a bid follows a finer series through price_profile and volume_profile"
            raise StampError(i, f"{quoted(text)} {cause}; {advice}")
    label = stamped[0][0].place.rpartition(" row ")[0]
    if (outside := sum(time not in starts for time in times)) == len(times):
        raise StampError(0, f"no bid's time is in the scenario, which starts at {periods.start}")
    if outside:
        faults.warn(label, f"{outside:,} of its rows lie outside the scenario's time")
    steps = [b - a for a, b in pairwise(sorted(set(times)))]
    if steps[1:] and len(set(steps)) == 1 and steps[0] > length and periods.count > 1:
        apart = f"its times are {steps[0].total_seconds() / 60:g} minutes apart"
        faults.warn(label, f"{apart}, but each bid stands for one period of {periods.minutes:g}")


@contextmanager
def _placed(stamped: _Stamped) -> Iterator[None]:
    try:
        yield
    except StampError as error:
        raise InputError(f"{stamped[error.at][0].place}: {error}") from None


def _without_period(stamped: _Stamped, periods: Periods) -> _Stamped:
    """The others must agree with their period, if the scenario has a clock."""
    numbered = ((row, text, row.cells.get("period", 0.0)) for row, text in stamped)
    both = [(row, text) for row, text, own in numbered if own % 1 == 0 and int(own) in periods.all]
    with _placed(both):
        for i, stamp in enumerate(_stamps(both, periods) if periods.start else ()):
            period = int(both[i][0].cells["period"])
            readings = instants_of(stamp, periods.zone) if periods.zone else [stamp]
            if instant(periods, period) not in readings:
                cause = f"period {period} starts at {periods.stamp(period)}, not at"
                raise StampError(i, f"{cause} {quoted(both[i][1])}")
    return [own for own in stamped if "period" not in own[0].cells]


def _stamps(stamped: _Stamped, periods: Periods) -> list[datetime]:
    stamps = parse_column([text for _, text in stamped], periods.date_order or None, _ORDER)
    if stamps and not periods.start:
        first = min(stamps, key=lambda own: own.replace(tzinfo=None)).isoformat(" ", "minutes")
        raise StampError(0, f'a time needs a clock; give {PLACE} a start, such as "{first}"')
    for i, stamp in enumerate(stamps):
        if stamp.tzinfo and not periods.zone:
            cause = f"{quoted(stamped[i][1])} has a zone, and the scenario has none"
            raise StampError(i, f'{cause}; give {PLACE} a timezone, such as "Europe/Berlin"')
    return stamps


def _times(stamped: _Stamped, periods: Periods, series: Sequence[Hashable] = ()) -> list[datetime]:
    stamps = _stamps(stamped, periods)
    return in_zone(stamps, periods.zone, series) if periods.zone else stamps
