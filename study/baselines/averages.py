"""Baselines that average the provider's own readings: X of Y, rolling, and around the event."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from statistics import fmean

from .days import eligible_days
from .event import Estimate, Event, Load, Readings
from .rules import Rule


def meter_before_meter_after(readings: Readings, event: Event) -> Estimate:
    around = event.around(event.rule.window, event.rule.after)
    return Estimate(dict.fromkeys(event.times, fmean(readings.metered(around, "the window"))))


def average_of_days(readings: Readings, event: Event) -> Estimate:
    rule, load = event.rule, readings.load_mw
    ranked = event.whole_day(event.start.date()) if rule.rank == "day" else event.times
    lags, gaps = eligible_days(event, {*event.estimated, *ranked}, load, readings.source, rule.days)
    weights = _weights(load, lags, ranked, rule)
    shares = list(weights.values())
    profile = {t: fmean([load[t - lag] for lag in weights], shares) for t in event.estimated}
    return Estimate(profile, lags, list(weights), gaps)


def _weights(
    load_mw: Load, lags: Sequence[timedelta], ranked: Sequence[datetime], rule: Rule
) -> dict[timedelta, float]:
    if rule.method == "rolling":
        return {lag: (rule.decay or 1.0) ** age for age, lag in enumerate(lags)}
    # Rounded, so that a tie goes to the later day and not to the last binary digit.
    load = {lag: round(fmean(load_mw[t - lag] for t in ranked), 12) for lag in lags}
    sign = 1 if rule.method == "low" else -1
    order = sorted(lags, key=lambda lag: (sign * load[lag], lag))
    dropped = (len(lags) - (rule.x or 0)) // 2 if rule.method == "mid" else 0
    return dict.fromkeys(order[dropped:][: rule.x], 1.0)
