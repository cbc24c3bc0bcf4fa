"""One earlier day as the baseline: the one that the provider names, or the most alike."""

import math
from datetime import date, datetime
from statistics import fmean

from ...market.errors import InputError
from .days import eligible_days, why_barred
from .event import DAY, MINUTE, Estimate, Event, Readings


def comparable_day(readings: Readings, event: Event) -> Estimate:
    day = event.rule.day
    return _named(readings, event, day) if day else _most_alike(readings, event)


def _named(readings: Readings, event: Event, day: date) -> Estimate:
    rule, needed, lag = event.rule, event.estimated, event.start.date() - day
    if reason := why_barred(event, lag, needed, rule.days):
        raise InputError(f"--day {day} is not eligible: {reason}")
    load = readings.metered([moment - lag for moment in needed], f"--day {day}")
    later = [
        other
        for other in (count * DAY for count in range(1, lag.days))
        if not why_barred(event, other, needed, rule.days)
        and all(moment - other in readings.load_mw for moment in needed)
    ]
    if rule.y and len(later) >= rule.y:
        raise InputError(
            f"--day {day} is not eligible: the last --y {rule.y} eligible days go back only to "
            f"{event.start.date() - later[rule.y - 1]}"
        )
    return Estimate(dict(zip(needed, load, strict=True)), [lag], [lag])


def _most_alike(readings: Readings, event: Event) -> Estimate:
    load, span = readings.load_mw, _span(event)
    # A list of every event's day names this one's too, which must still be compared.
    excluded = (event.rule.exclude or set()) - {moment.date() for moment in event.times}
    compared = [moment for moment in span if moment in load and moment.date() not in excluded]
    if not compared:
        raise InputError(
            f"{readings.source}: there is no reading beside the event to compare days by; give "
            "--match to look further back, or --after, or name the --day"
        )
    needed = {*event.estimated, *compared}
    lags, gaps = eligible_days(event, needed, load, readings.source, event.rule.days)
    mismatch = {
        lag: math.sqrt(fmean((load[t] - load[t - lag]) ** 2 for t in compared)) for lag in lags
    }
    # Rounded, so that a tie goes to the later day and not to the last binary digit.
    best = min(lags, key=lambda lag: (round(mismatch[lag], 12), lag))
    notes = []
    if len(compared) < len(span):
        notes.append(
            f"{readings.source}: days are compared by {len(compared)} of {len(span)} intervals, as "
            "the others beside the event lack a reading or are under --exclude"
        )
    profile = {moment: load[moment - best] for moment in event.estimated}
    return Estimate(profile, lags, [best], gaps, mismatch_mw=mismatch[best], notes=notes)


def _span(event: Event) -> list[datetime]:
    """The time after the event counts only if asked for, as a rebound distorts it."""
    rule = event.rule
    span = event.around(rule.match or DAY // MINUTE, rule.after)
    first, last = event.start.date(), event.times[-1].date()
    return [moment for moment in span if rule.match or first <= moment.date() <= last]
