"""Which rows of a series with time stamps make up each period."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import pairwise

from ...market.periods import MINUTES_A_DAY, Periods
from ..tables.time_column import StampError

# A meter's stamps may be a little early or late. Half a step more is a missing row.
_LATEST = 1.5
_SECOND = timedelta(seconds=1)


@dataclass(frozen=True)
class Resampling:
    parts: list[list[tuple[int, float]]]
    """For each period, the indices of its rows, and the seconds that each covers."""
    warnings: list[str]

    def of(self, values: Sequence[float]) -> list[float]:
        return [
            math.fsum(values[i] * seconds for i, seconds in own) / math.fsum(s for _, s in own)
            if own[1:]
            else values[own[0][0]]
            for own in self.parts
        ]


def instant(periods: Periods, period: int) -> datetime:
    """In UTC if the clock has a zone, so that differences are true ones."""
    time = periods.time(period)
    return time.astimezone(UTC) if time.tzinfo else time


def resample(times: Sequence[datetime], periods: Periods) -> Resampling:
    """Each row holds from its time until the next. Raises `StampError` for a gap or a double.

    The times are in UTC, or have no zone if the clock has none. There is at least one.
    """
    order = sorted(range(len(times)), key=times.__getitem__)
    for a, b in pairwise(order):
        if times[a] == times[b]:
            raise StampError(b, f"an earlier row is of {_shown(times[b], periods)} too")
    stamps, length = [times[i] for i in order], timedelta(minutes=periods.minutes)
    starts = [instant(periods, period) for period in periods.all]
    spans = [range(bisect_right(stamps, t) - 1, bisect_left(stamps, t + length)) for t in starts]
    near = sorted({k for span in spans for k in span if k >= 0})
    steps = [stamps[k + 1] - stamps[k] for k in near if k + 1 < len(stamps)]
    steps += [stamps[k] - stamps[k - 1] for k in near[-1:] if k]
    step = min(steps, default=length)
    parts, is_held, is_averaged = [], False, False
    for period, start, span in zip(periods.all, starts, spans, strict=True):
        own, reached, end = [], start, start + length
        for k in span if span.start >= 0 else ():
            until = stamps[k + 1] if k + 1 < len(stamps) else None
            if until is None or until - stamps[k] >= _LATEST * step:
                until = stamps[k] + step
            if stamps[k] > reached or until <= reached:
                break
            own.append((order[k], (min(until, end) - reached) / _SECOND))
            reached = min(until, end)
        if reached < end:
            raise _gap(reached, period, stamps, order, step, periods)
        is_averaged |= len(own) > 1
        is_held |= len(own) == 1 and times[own[0][0]] != start
        parts.append(own)
    steps_are = (
        f"its rows are {step / _SECOND / 60:g} minutes apart and a period has {periods.minutes:g}"
    )
    warnings = [
        f"{steps_are}, so they are averaged over each period, which lowers peaks"
    ] * is_averaged
    warnings += [f"{steps_are}, so each row is held until the next"] * is_held
    if unused := len(times) - len({i for own in parts for i, _ in own}):
        outside = f"{unused:,} of its {len(times):,} rows lie outside the scenario's time"
        warnings.append(outside + _on_days(periods))
    return Resampling(parts, warnings)


def _gap(
    at: datetime,
    period: int,
    stamps: Sequence[datetime],
    order: Sequence[int],
    step: timedelta,
    periods: Periods,
) -> StampError:
    k, lacks = bisect_right(stamps, at), f"{_shown(at, periods)}, in period {period}, has no value"
    if k == 0:
        hint = "; a stamp is the start of its row's time" * (stamps[0] - at == step)
        return StampError(
            order[0], f"{lacks}: the series begins at {_shown(stamps[0], periods)}{hint}"
        )
    if k == len(stamps):
        return StampError(order[-1], f"{lacks}: the series ends with this row{_on_days(periods)}")
    gap = f"a gap follows this row until {_shown(stamps[k], periods)}"
    usual = f"others are {step / _SECOND / 60:g} minutes apart"
    return StampError(order[k - 1], f"{lacks}: {gap}, and {usual}; fill it")


def _on_days(periods: Periods) -> str:
    is_whole = not periods.days and periods.count * periods.minutes % MINUTES_A_DAY == 0
    advice = "; the clocks change within it, and only `days` in [periods] makes whole days of that"
    return advice * bool(is_whole and periods.clock_changes(periods.all))


def _shown(time: datetime, periods: Periods) -> str:
    return (time.astimezone(periods.zone) if time.tzinfo else time).isoformat(" ", "minutes")
