"""Least squares: a level for each time of each type of day, and one slope for each regressor."""

from collections.abc import Sequence
from datetime import datetime, time

import numpy as np

from ...market.errors import InputError
from .days import day_type, eligible_days
from .event import Estimate, Event, Fit, Readings, Regressors

# A regressor with less than this share of its size to itself holds only rounding errors.
_LEAST_SPREAD = 1e-9


def regression(readings: Readings, event: Event, regressors: Regressors | None) -> Estimate:
    load, wanted, today = readings.load_mw, event.estimated, event.start.date()
    source = f"{readings.source} with {regressors.source}" if regressors else readings.source
    regressors = regressors or Regressors(source, (), dict.fromkeys(load.keys() | wanted, ()))
    if lacking := [moment for moment in wanted if moment not in regressors.values]:
        raise InputError(
            f"{regressors.source}: the baseline needs a row for {lacking[0]}, which is missing or "
            "in a clock change"
        )
    known = load.keys() & regressors.values.keys()
    needed = {datetime.combine(today, moment.time()) for moment in wanted}
    lags, gaps = eligible_days(event, needed, known, source, "all")
    span = [moment for lag in lags for moment in event.whole_day(today - lag)]
    fitted = [moment for moment in span if moment in known]

    def slot(moment: datetime) -> tuple[int, time]:
        return day_type(moment, event.rule.days), moment.time()

    numbers = {key: i for i, key in enumerate(dict.fromkeys(map(slot, fitted)))}
    if unseen := [moment for moment in wanted if slot(moment) not in numbers]:
        raise InputError(
            f"{source}: none of the last --y {len(lags)} days is like a {unseen[0]:%A}; raise --y, "
            "or see --days"
        )
    past, now = (np.array([regressors.values[t] for t in times]) for times in (fitted, wanted))
    slots = np.array([numbers[slot(moment)] for moment in fitted])
    levels, fit = _fit(np.array([load[moment] for moment in fitted]), past, slots, regressors)
    baseline = levels[[numbers[slot(t)] for t in wanted]] + now @ list(fit.slopes.values())

    notes = _extrapolations(regressors, past, now)
    if len(fitted) < len(span):
        notes.append(
            f"{source}: {len(fitted)} of {len(span)} intervals are fitted, as the others lack a "
            "value or are in a clock change"
        )
    profile = dict(zip(wanted, baseline.tolist(), strict=True))
    return Estimate(profile, lags, lags, gaps, fit=fit, notes=notes)


def _fit(
    load: np.ndarray, values: np.ndarray, slots: np.ndarray, regressors: Regressors
) -> tuple[np.ndarray, Fit]:
    """Each slot's level, and the slopes.

    Taking out each slot's mean gives the slopes that a column for each slot would (Frisch-Waugh),
    without the thousands of columns that a week of short intervals needs.
    """
    table = np.column_stack([load, values])
    means = np.column_stack([np.bincount(slots, column) for column in table.T])
    means /= np.bincount(slots)[:, None]
    centred = table - means[slots]
    sizes = np.linalg.norm(values, axis=0)
    scaled = centred[:, 1:] / np.where(sizes, sizes, 1)
    _check_independent(scaled, regressors.names, regressors.source)
    slopes = np.linalg.lstsq(scaled, centred[:, 0], rcond=None)[0] / sizes
    rmse = float(np.sqrt(np.mean((centred[:, 0] - centred[:, 1:] @ slopes) ** 2)))
    fit = Fit(len(load), rmse, dict(zip(regressors.names, slopes.tolist(), strict=True)))
    return means[:, 0] - means[:, 1:] @ slopes, fit


def _check_independent(scaled: np.ndarray, names: Sequence[str], source: str) -> None:
    for count, name in enumerate(names, start=1):
        if np.linalg.matrix_rank(scaled[:, :count], tol=_LEAST_SPREAD) < count:
            others = " and the columns before it" if count > 1 else ""
            raise InputError(
                f'{source}: on the days fitted, "{name}" follows from the time and type of day'
                f"{others}, so it has no slope of its own; drop the column, or raise --y"
            )


def _extrapolations(regressors: Regressors, past: np.ndarray, now: np.ndarray) -> list[str]:
    return [
        f'{regressors.source}: the baseline takes "{name}" to {beyond[0]:g}, beyond the '
        f"{seen.min():g} to {seen.max():g} that were fitted"
        for name, seen, asked in zip(regressors.names, past.T, now.T, strict=True)
        if len(beyond := asked[(asked < seen.min()) | (asked > seen.max())])
    ]
