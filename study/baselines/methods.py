"""What a meter would have read without an activation (Lind 2024, appendix A)."""

import math
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from statistics import fmean

from ...market.errors import InputError
from .averages import average_of_days, meter_before_meter_after
from .comparable_day import comparable_day
from .control_group import control_group
from .event import ControlGroup, Estimate, Event, Fit, Load, Readings, Regressors
from .regression import regression
from .rules import Rule


@dataclass(frozen=True)
class Interval:
    time: datetime
    baseline_mw: float
    metered_mw: float
    delivered_mw: float
    """Positive is upward: less load, or more generation, than the baseline."""
    delivered_mwh: float


@dataclass(frozen=True)
class Adjustment:
    kind: str
    measured: float
    """MW if additive, and a factor if multiplicative."""
    applied: float

    def __call__(self, load_mw: float) -> float:
        return load_mw + self.applied if self.kind == "additive" else load_mw * self.applied


@dataclass(frozen=True)
class Delivery:
    intervals: list[Interval]
    eligible_days: list[date]
    used_days: list[date]
    incomplete_days: list[date]
    """Passed over for a missing reading."""
    adjustment: Adjustment | None
    mismatch_mw: float | None
    """The root mean square by which the most alike day differs where it was compared."""
    fit: Fit | None
    control_group: ControlGroup | None
    fallback: str | None
    """The method that stood in for a missing schedule."""

    @property
    def delivered_mwh(self) -> float:
        return math.fsum(interval.delivered_mwh for interval in self.intervals)


def delivery(
    readings: Readings, event: Event, regressors: Regressors | None, schedule: Load
) -> tuple[Delivery, list[str]]:
    """What was delivered against the event's baseline, and notes on how that was made."""
    rule, notes, fallback = event.rule, [], None
    metered = readings.metered(event.times, "the event")
    if rule.method == "self-reported" and (cause := _undeclared(event, schedule)):
        if not (rule := rule.fallback_rule()):
            raise InputError(f"{cause}; declare it, or name a --fallback method")
        notes.append(f"{cause}, so the whole event falls back on {rule.method}")
        event, fallback = replace(event, rule=rule), rule.method
    estimate = _estimate(readings, event, regressors, schedule)
    baseline, adjustment = [estimate.load_mw[moment] for moment in event.times], None
    if event.window:
        actual = fmean(readings.metered(event.window, "the window"))
        adjustment = _adjustment(actual, fmean(estimate.load_mw[t] for t in event.window), rule)
        baseline = list(map(adjustment, baseline))

    hours = readings.step / timedelta(hours=1)
    intervals = [
        Interval(moment, expected, actual, expected - actual, (expected - actual) * hours)
        for moment, expected, actual in zip(event.times, baseline, metered, strict=True)
    ]
    eligible, used, incomplete = (
        sorted(event.start.date() - lag for lag in lags)
        for lags in (estimate.eligible, estimate.used, estimate.incomplete)
    )
    if incomplete:
        passed = ", ".join(map(str, incomplete))
        notes.append(
            f"{readings.source}: passed over for a missing reading or a clock change: {passed}"
        )
    findings = estimate.mismatch_mw, estimate.fit, estimate.control_group
    result = Delivery(intervals, eligible, used, incomplete, adjustment, *findings, fallback)
    return result, notes + estimate.notes


def _undeclared(event: Event, schedule: Load) -> str:
    if not event.rule.schedule:
        return "there is no --schedule"
    lacking = [moment for moment in event.times if moment not in schedule]
    return f"{event.rule.schedule}: no load is declared for {lacking[0]}" if lacking else ""


def _estimate(
    readings: Readings, event: Event, regressors: Regressors | None, schedule: Load
) -> Estimate:
    match event.rule.method:
        case "mbma":
            return meter_before_meter_after(readings, event)
        case "comparable-day":
            return comparable_day(readings, event)
        case "regression":
            return regression(readings, event, regressors)
        case "control-group":
            return control_group(readings, event)
        case "self-reported":
            return Estimate(schedule)
        case _:
            return average_of_days(readings, event)


def _adjustment(actual_mw: float, expected_mw: float, rule: Rule) -> Adjustment:
    if rule.adjust == "additive":
        limit = math.inf if rule.cap is None else rule.cap * abs(expected_mw)
        shift = actual_mw - expected_mw
        return Adjustment("additive", shift, min(max(shift, -limit), limit))
    if round(expected_mw, 12) == 0 or actual_mw / expected_mw < 0:
        raise InputError(
            f"in the window the meter reads {actual_mw:g} MW and the baseline {expected_mw:g} MW, "
            "which gives no factor to scale by; use --adjust additive"
        )
    factor, limit = actual_mw / expected_mw, math.inf if rule.cap is None else rule.cap
    return Adjustment("multiplicative", factor, min(max(factor, 1 - limit), 1 + limit))
