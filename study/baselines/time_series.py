"""The times of a table's rows: their clock, and the length of their intervals."""

from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import pairwise
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from ...market.errors import InputError, meant
from ...scenarios.tables.faults import Faults
from ...scenarios.tables.table import Column, Row, scan_table
from ...scenarios.tables.timestamps import date_order, has_time, parse_stamp
from .event import DAY, MINUTE

Stamped = list[tuple[Row, datetime]]

_TIME = (
    Column("time", "time", required=True, aliases=("timestamp", "datetime")),
    Column("date", "time"),
)


def read_rows(
    path: Path, columns: Sequence[Column], faults: Faults, others: Literal["number"] | None = None
) -> list[Row]:
    """The rows of a table that has a time and these columns."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    folder = path.absolute().parent
    table = scan_table(folder, path.name, (*_TIME, *columns), faults, other_columns=others)
    faults.raise_any()
    return table.rows


def zone(name: str) -> tzinfo:
    try:
        return ZoneInfo(meant(name, available_timezones()))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f'unknown --timezone "{name}"; name one as in Europe/Madrid') from None


def stamped(rows: Sequence[Row], order: str | None, faults: Faults) -> Stamped:
    texts = [f"{row.cells.get('date', '')} {row.cells['time']}".strip() for row in rows]
    order, stamps = date_order(texts, order), []
    for row, text in zip(rows, texts, strict=True):
        try:
            stamps.append((row, parse_stamp(text, order)))
        except ValueError as error:
            faults.add(row.place, f"time {error}")
    faults.raise_any()
    if not any(map(has_time, texts)):
        raise InputError(f'{rows[0].place}: time "{texts[0]}" has no time of day, nor has any row')
    for row, stamp in stamps:
        if (stamp.tzinfo is None) != (stamps[0][1].tzinfo is None):
            raise InputError(
                f"{row.place}: of this time and that in row {rows[0].number}, only one has a UTC "
                "offset; give all or none one"
            )
    return stamps


def own_clock(stamps: Stamped) -> tzinfo | None:
    clock = stamps[0][1].tzinfo
    for row, stamp in stamps:
        if stamp.tzinfo != clock:
            raise InputError(
                f"{row.place}: the offset changes from {clock} to {stamp.tzinfo}; name the local "
                "clock, as in --timezone Europe/Madrid"
            )
    return clock


def by_instant(stamps: Stamped, clock: tzinfo | None, faults: Faults) -> dict[datetime, Row]:
    """The rows by their time in UTC, which also stands for a clock that is not known."""
    rows: dict[datetime, Row] = {}
    for row, stamp in stamps:
        if stamp.tzinfo is None:
            if clock and _in_clock_change(stamp, clock):
                continue
            stamp = stamp.replace(tzinfo=clock or UTC)
        if (first := rows.setdefault(stamp.astimezone(UTC), row)) is not row:
            hint = "" if clock else "; if the clocks went back then, give --timezone"
            faults.add(row.place, f"row {first.number} has the same time{hint}")
    faults.raise_any()
    return rows


def on_clock(instant: datetime, clock: tzinfo | None) -> datetime | None:
    """None in an hour that the clock shows twice, which has no counterpart on other days."""
    local = instant.astimezone(clock or UTC).replace(tzinfo=None)
    return None if clock and _in_clock_change(local, clock) else local


def _in_clock_change(local: datetime, clock: tzinfo) -> bool:
    return clock.utcoffset(local.replace(fold=0)) != clock.utcoffset(local.replace(fold=1))


def step_of(rows: dict[datetime, Row], longest: timedelta = timedelta.max) -> timedelta | None:
    """The commonest time from one row to the next. One above `longest` is taken for a gap."""
    times = sorted(rows)
    spans = [later - earlier for earlier, later in pairwise(times)]
    counts = Counter(span for span in spans if span <= longest)
    if not counts:
        return None
    step = min(counts, key=lambda span: (-counts[span], span))
    for i, span in enumerate(spans):
        # Taken for gaps, longer intervals would have their energy counted as that of short ones.
        longer = step < span <= timedelta(hours=1) and spans[i : i + 3] == [span] * 3
        if span % step or longer:
            raise InputError(
                f"{rows[times[i + 1]].place}: this comes {span / MINUTE:g} minutes after row "
                f"{rows[times[i]].number}, but most readings are {step / MINUTE:g} minutes apart"
            )
    if DAY % step:
        raise InputError(
            f"{rows[times[1]].place}: intervals of {step / MINUTE:g} minutes do not divide a day"
        )
    return step
