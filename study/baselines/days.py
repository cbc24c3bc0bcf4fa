"""Which earlier days a baseline may rest on. Each is given by its lag: how long ago it was."""

from collections.abc import Collection, Iterable
from datetime import date, datetime, timedelta

from ...market.errors import InputError
from .event import DAY, Event


def day_type(day: date, days: str | None) -> int:
    """The same for the days that `--days` takes to be alike."""
    if days == "same-weekday":
        return day.weekday()
    return 0 if days == "all" else day.weekday() // 5


def why_barred(event: Event, lag: timedelta, needed: Iterable[datetime], days: str | None) -> str:
    """Why a day is not eligible whatever its readings, or nothing if it may be."""
    day, times = event.start - lag, [moment - lag for moment in needed]
    if lag < DAY:
        return "it is not before the event's day"
    if day_type(day, days) != day_type(event.start, days):
        return f"it is a {day:%A} and the event starts on a {event.start:%A}; see --days"
    if excluded := {moment.date() for moment in times} & (event.rule.exclude or set()):
        return f"{min(excluded)} is under --exclude"
    if any(event.start <= moment < event.end for moment in times):
        return "its readings reach into the event"
    return ""


def eligible_days(
    event: Event,
    needed: Collection[datetime],
    known: Collection[datetime],
    source: str,
    days: str | None,
) -> tuple[list[timedelta], list[timedelta]]:
    """The last Y, or else X, on which the `needed` times are `known`, and those passed over.

    The latest comes first.
    """
    wanted, lags, gaps = event.rule.y or event.rule.x, [], []
    for count in range(1, (event.start.date() - min(known, default=event.start).date()).days + 1):
        lag = count * DAY
        if why_barred(event, lag, needed, days):
            continue
        (lags if all(moment - lag in known for moment in needed) else gaps).append(lag)
        if len(lags) == wanted:
            return lags, gaps
    lacking = f" ({len(gaps)} more lack a reading)" if gaps else ""
    raise InputError(
        f"{source}: the baseline needs {wanted} eligible days before {event.start.date()}, "
        f"and the readings have {len(lags)}{lacking}"
    )
