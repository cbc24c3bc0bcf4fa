"""The periods that a script's load shapes give, as `--days` and `--minutes` choose them."""

import math
from collections.abc import Sequence
from datetime import date, timedelta
from itertools import pairwise
from typing import NamedTuple

from ....market.errors import InputError
from ....market.periods import MINUTES_A_DAY, Periods, RepresentativeDay
from ...format.calendar import on_clock
from ...format.opendss import shapes
from ...format.opendss.script import Script
from ...tables.size_caps import MAX_PERIODS
from ..dates import date_ranges, day_numbers, starts_with_a_date

YEAR_H = 365 * 24
_SHAPED = (
    *("load", "generator", "pvsystem", "storage", "storagecontroller"),
    *("vsource", "isource", "indmach012"),
)
# A shape has no dates. This year has 365 days, as a yearly shape has.
_NEW_YEAR = date(2018, 1, 1)


class Use(NamedTuple):
    """The shape that an element follows."""

    element: str
    is_daily: bool
    has_other: bool
    """Whether it has a yearly one too, which no period follows."""
    step_h: float
    length_h: float


def uses_of(script: Script) -> list[Use]:
    uses, listed = [], script.context.ActiveCircuit.LoadShapes
    for name in enabled(script, *_SHAPED):
        daily, yearly = (script.value(name, own).lower() for own in ("daily", "yearly"))
        if daily or yearly:
            listed.Name = daily or yearly
            if step := listed.HrInterval:
                length = step * listed.Npts
            else:
                hours = [0.0, *listed.TimeArray.tolist()]
                step = min((b - a for a, b in pairwise(hours) if b > a), default=1.0)
                length = hours[-1]
            uses.append(Use(name, bool(daily), yearly not in ("", daily or yearly), step, length))
    return uses


def enabled(script: Script, *kinds: str) -> list[str]:
    """The elements of these classes, by their full names in lower case."""
    return [name for kind, name in shapes.enabled(script) if kind in kinds]


def periods_of(
    scripts: Sequence[Script], entries: Sequence[str], minutes: int | None, carry_charge: bool
) -> Periods:
    """With no flag, daily shapes give their day, and a script with none is a snapshot."""
    uses, text = [use for own in scripts for use in uses_of(own)], ",".join(entries).strip()
    is_asked = bool(entries) or minutes is not None
    is_timed = any(use.is_daily for use in uses)
    is_timed |= any(own.mode.startswith(("da", "y")) for own in scripts)
    if text.lower() == "none" and minutes is not None:
        raise InputError("--days none asks for one snapshot, which --minutes cannot divide")
    if is_asked and not uses and text.lower() != "none":
        raise InputError(
            f"{'--days' if entries else '--minutes'} makes periods of load shapes, and nothing in "
            f"{scripts[0].place} has a daily or a yearly one"
        )
    if text.lower() == "none" or not (uses and (is_asked or is_timed)):
        days, length_h, minutes = [], 1.0, 60
    else:
        length_h = max(use.length_h for use in uses)
        days = _days(text, length_h) if entries else []
        minutes = _own_minutes(uses) if minutes is None else minutes
        if not 0 < minutes < MINUTES_A_DAY or MINUTES_A_DAY % minutes:
            raise InputError(
                f"--minutes must divide a day into periods, as 15 or 60 do, and {minutes} does not"
            )
    are_in_a_row = all((b - a).days == 1 for a, b in pairwise(days))
    if carry_charge and not (days[1:] and are_in_a_row):
        raise InputError("--carry-charge needs several --days that follow each other")
    if not days:
        count = math.ceil(min(60 * length_h, MINUTES_A_DAY) / minutes - 1e-6)
        if count == 1 and is_asked and text.lower() != "none":
            cause = f"the load shapes last only {60 * length_h:g} minutes"
            raise InputError(f"--minutes {minutes} would give one period, as {cause}")
        return Periods(count, minutes) if count > 1 else Periods()
    if (count := MINUTES_A_DAY // minutes) * len(days) > MAX_PERIODS:
        raise InputError(f"--days would give over {MAX_PERIODS:,} periods; give more --minutes")
    named = tuple(RepresentativeDay(str(day), 1) for day in days)
    return on_clock(Periods(count, minutes, named, carry_charge, f"{days[0]} 00:00"))


def _own_minutes(uses: Sequence[Use]) -> int:
    """The longest that divide a day, and are no longer than any shape's step."""
    finest = min(60 * use.step_h + 1e-6 for use in uses)
    fitting = (own for own in range(1, MINUTES_A_DAY) if not MINUTES_A_DAY % own)
    return max((own for own in fitting if own <= finest), default=1)


def _days(text: str, length_h: float) -> list[date]:
    if starts_with_a_date(text):
        ranges = [(a.toordinal(), b.toordinal() + 1) for a, b in date_ranges("--days", text)]
        return sorted({date.fromordinal(day) for own in ranges for day in range(*own)})
    count = min(math.ceil(length_h / 24 - 1e-6), 365)
    if text.lower() == "all":
        numbers = list(range(count))
    else:
        numbers = day_numbers("--days", text, count, "the load shapes", ", or dates, or none")
    if numbers[0] and length_h < YEAR_H:
        raise InputError(
            f"--days {text}: a shape that is shorter than a year begins with the first day, so "
            f"take day 1 too, as in --days 1,{numbers[0] + 1}"
        )
    return [_NEW_YEAR + timedelta(number) for number in numbers]
