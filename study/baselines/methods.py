"""What a meter would have read without an activation (Lind 2024, appendix A).

Times are those on the local clock, as habits follow it. Load is positive, generation negative.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import date, datetime, time, timedelta
from statistics import fmean

from ...market.errors import InputError, unknown

DAY, MINUTE = timedelta(days=1), timedelta(minutes=1)
_HISTORY = {"x", "days", "exclude", "adjust", "window", "gap", "cap"}
_OPTIONS = {
    **{method: _HISTORY | {"y", "rank"} for method in ("high", "mid", "low")},
    "rolling": _HISTORY | {"decay"},
    "mbma": {"window", "gap", "after"},
}
_CHOICES = {
    "days": ("same-type", "same-weekday", "all"),
    "rank": ("event", "day"),
    "adjust": ("additive", "multiplicative"),
}


@dataclass(frozen=True)
class Readings:
    source: str
    step: timedelta
    load_mw: Mapping[datetime, float]
    """The mean over each interval, by its start."""


@dataclass(frozen=True)
class Rule:
    """None stands for an option that was not given. `window` and `gap` are in minutes."""

    method: str
    x: int | None = None
    y: int | None = None
    days: str | None = None
    exclude: frozenset[date] | None = None
    rank: str | None = None
    decay: float | None = None
    adjust: str | None = None
    window: int | None = None
    gap: int | None = None
    cap: float | None = None
    after: bool | None = None

    def __post_init__(self) -> None:
        if self.method not in _OPTIONS:
            raise InputError(unknown("method", self.method, _OPTIONS))
        for name in (field.name for field in fields(self)[1:]):
            if (value := getattr(self, name)) is not None:
                self._check(name, value)
        for name in ("x", "y"):
            if name in _OPTIONS[self.method] and getattr(self, name) is None:
                raise InputError(f"--method {self.method} needs --{name}, a number of days")
        if self.x and self.y and self.x > self.y:
            raise InputError(f"--x {self.x} is more than --y {self.y}, the days to choose from")
        if self.method == "mid" and self.x and self.y and (self.y - self.x) % 2:
            raise InputError("mid drops as many high days as low ones, so Y less X must be even")
        if self.adjust and self.window is None:
            raise InputError("--adjust needs --window, the minutes before the event to compare")
        if self.decay is not None and not 0 < self.decay <= 1:
            raise InputError("--decay must be above 0 and at most 1")
        if self.cap is not None and not 0 <= self.cap <= 1:
            raise InputError("--cap is a fraction from 0 to 1, such as 0.2 for 20%")

    def _check(self, name: str, value: object) -> None:
        if name not in _OPTIONS[self.method]:
            raise InputError(f"--{name} does not apply to --method {self.method}")
        if name in ("window", "gap", "cap") and self.method != "mbma" and not self.adjust:
            raise InputError(f"--{name} applies only with --adjust")
        if name in _CHOICES and value not in _CHOICES[name]:
            raise InputError(unknown(f"--{name}", str(value), _CHOICES[name]))
        if name in ("x", "y", "window", "gap"):
            least = 0 if name == "gap" else 1
            if not isinstance(value, int) or not least <= value <= 1440:
                raise InputError(f"--{name} must be a whole number from {least} to 1440")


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

    @property
    def delivered_mwh(self) -> float:
        return math.fsum(interval.delivered_mwh for interval in self.intervals)


def delivery(readings: Readings, start: datetime, end: datetime, rule: Rule) -> Delivery:
    """The baseline of the event from `start` up to `end`, and what was delivered against it."""
    step = readings.step
    if not start < end <= start + DAY:
        raise InputError("--end must come after --start, by at most 24 hours")
    window, gap = rule.window * MINUTE if rule.window else step, (rule.gap or 0) * MINUTE
    for name, length in (("end", end - start), ("window", window), ("gap", gap)):
        if length % step:
            raise InputError(f"--{name} cuts through one of the {step / MINUTE:g}-minute readings")
    event, before = _times(start, end, step), _times(start - gap - window, start - gap, step)
    metered = _metered(readings, event, "the event")
    eligible, used, incomplete, adjustment = [], [], [], None

    if rule.method == "mbma":
        around = before + (_times(end + gap, end + gap + window, step) if rule.after else [])
        baseline = [fmean(_metered(readings, around, "the window"))] * len(event)
    else:
        midnight = datetime.combine(start.date(), time())
        first = midnight + (start - midnight) % step
        ranked = _times(first, first + DAY, step) if rule.rank == "day" else event
        needed = {*event, *ranked, *(before if rule.adjust else ())}
        lags, gaps = _eligible(readings, start, needed, rule)
        weights = _weights(readings, lags, ranked, rule)
        baseline = _profile(readings, event, weights)
        if rule.adjust:
            actual = fmean(_metered(readings, before, "the window"))
            adjustment = _adjustment(actual, fmean(_profile(readings, before, weights)), rule)
            baseline = list(map(adjustment, baseline))
        eligible, used, incomplete = (
            sorted(start.date() - lag for lag in group) for group in (lags, weights, gaps)
        )

    hours = step / timedelta(hours=1)
    intervals = [
        Interval(moment, expected, actual, expected - actual, (expected - actual) * hours)
        for moment, expected, actual in zip(event, baseline, metered, strict=True)
    ]
    return Delivery(intervals, eligible, used, incomplete, adjustment)


def _times(start: datetime, end: datetime, step: timedelta) -> list[datetime]:
    return [start + i * step for i in range((end - start) // step)]


def _metered(readings: Readings, times: Sequence[datetime], purpose: str) -> list[float]:
    for moment in times:
        if moment not in readings.load_mw:
            raise InputError(
                f"{readings.source}: {purpose} needs a reading from {moment}, which is missing or "
                f"in a clock change; the readings start every {readings.step / MINUTE:g} minutes "
                f"from {min(readings.load_mw)} to {max(readings.load_mw)}"
            )
    return [readings.load_mw[moment] for moment in times]


def _eligible(
    readings: Readings, start: datetime, needed: set[datetime], rule: Rule
) -> tuple[list[timedelta], list[timedelta]]:
    """How long ago each eligible day was, the latest first, and each incomplete one."""
    wanted, lags, gaps = rule.y or rule.x, [], []
    for count in range(1, (start.date() - min(readings.load_mw).date()).days + 1):
        lag = count * DAY
        times = [moment - lag for moment in needed]
        if not _alike(start, start - lag, rule.days):
            continue
        if rule.exclude and any(moment.date() in rule.exclude for moment in times):
            continue
        (lags if all(moment in readings.load_mw for moment in times) else gaps).append(lag)
        if len(lags) == wanted:
            return lags, gaps
    lacking = f" ({len(gaps)} more lack a reading)" if gaps else ""
    raise InputError(
        f"{readings.source}: the baseline needs {wanted} eligible days before {start.date()}, "
        f"and the readings have {len(lags)}{lacking}"
    )


def _alike(one: date, other: date, days: str | None) -> bool:
    if days == "same-weekday":
        return one.weekday() == other.weekday()
    return days == "all" or (one.weekday() < 5) == (other.weekday() < 5)


def _weights(
    readings: Readings, lags: Sequence[timedelta], ranked: Sequence[datetime], rule: Rule
) -> dict[timedelta, float]:
    if rule.method == "rolling":
        return {lag: (rule.decay or 1.0) ** age for age, lag in enumerate(lags)}
    # Rounded, so that a tie goes to the later day and not to the last binary digit.
    load = {lag: round(fmean(readings.load_mw[t - lag] for t in ranked), 12) for lag in lags}
    sign = 1 if rule.method == "low" else -1
    order = sorted(lags, key=lambda lag: (sign * load[lag], lag))
    dropped = (len(lags) - (rule.x or 0)) // 2 if rule.method == "mid" else 0
    return dict.fromkeys(order[dropped:][: rule.x], 1.0)


def _profile(
    readings: Readings, times: Sequence[datetime], weights: Mapping[timedelta, float]
) -> list[float]:
    shares = list(weights.values())
    return [fmean([readings.load_mw[t - lag] for lag in weights], shares) for t in times]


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
