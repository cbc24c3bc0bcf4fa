"""The table `[periods]` of the public file: how many there are, and when."""

from collections import Counter
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta, tzinfo
from itertools import groupby, pairwise
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from msgspec.structs import replace

from ...market.errors import InputError, did_you_mean, meant, unknown
from ...market.periods import MINUTES_A_DAY, Periods, RepresentativeDay
from ..tables.faults import Faults
from ..tables.size_caps import MAX_PERIODS
from ..tables.time_column import in_zone, parse_column
from ..tables.timestamps import DATE_ORDERS, instants_of
from ..tables.toml import typed_keys
from .locate import PUBLIC_FILE
from .resampling import instant

PLACE = f"{PUBLIC_FILE} [periods]"
_DAY = timedelta(days=1)
_KINDS = {"count": float, "minutes": float, "days": list, "carry_charge": bool}
_KINDS |= dict.fromkeys(("start", "timezone", "date_order"), str)


def scan_periods(table: dict[str, Any], faults: Faults) -> Periods:
    # `days = 7` stands for so many dates from the start on.
    number = table.get(key := meant("days", table))
    listed = {k: own for k, own in table.items() if k != key} if type(number) is int else table
    values = typed_keys(listed, _KINDS, (), PLACE, faults)
    count, minutes = values.get("count", 1.0), values.get("minutes", 60.0)
    days = _days(values.get("days", []), faults)
    how_many = number if type(number) is int else max(len(days), 1)
    if how_many < 1 or not (count.is_integer() and 1 <= count * how_many <= MAX_PERIODS):
        faults.add(PLACE, f"count must be a whole number, for 1 to {MAX_PERIODS:,} periods in all")
        count, how_many = 1, 1
    if not 1 <= minutes <= MINUTES_A_DAY:
        faults.add(PLACE, f"minutes must be from 1 to 1440, not {minutes:g}")
        minutes = 60.0
    order = meant(values.get("date_order", ""), DATE_ORDERS)
    if order and order not in DATE_ORDERS:
        faults.add(PLACE, unknown("date_order", order, DATE_ORDERS))
        order = ""
    periods = Periods(int(count), minutes, days, values.get("carry_charge", False))
    stated = {"start": values.get("start", ""), "timezone": values.get("timezone", "")}
    try:
        dated = replace(periods, **stated, date_order=order)
        periods = on_clock(_with_dates(dated, how_many) if type(number) is int else dated)
    except ValueError as error:
        faults.add(PLACE, str(error))
        return replace(periods, days=tuple(replace(day, start="") for day in days))
    if periods.carry_charge and not (periods.days and all(day.weight == 1 for day in days)):
        faults.add(PLACE, "carry_charge needs days that follow each other, each with a weight of 1")
    return periods


def _days(entries: list[Any], faults: Faults) -> tuple[RepresentativeDay, ...]:
    kinds, days = {"name": str, "weight": float, "start": str}, {}
    for entry in entries[:MAX_PERIODS]:
        day = typed_keys(entry, kinds, ("name", "weight"), f"{PLACE} days", faults)
        if not {"name", "weight"} <= day.keys():
            continue
        if day["weight"] <= 0 or day["name"] in days:
            faults.add(PLACE, f'day "{day["name"]}" needs a name of its own and a weight above 0')
        else:
            days[day["name"]] = RepresentativeDay(**day)
    return tuple(days.values())


def _with_dates(periods: Periods, number: int) -> Periods:
    if not periods.start or periods.count * periods.minutes > MINUTES_A_DAY:
        raise ValueError("a number of days needs a start, and a count that fits into one day")
    first = on_clock(periods).time(1).date()
    names = ((first + i * _DAY).isoformat() for i in range(min(number, (date.max - first).days)))
    return replace(periods, days=tuple(RepresentativeDay(name, 1.0) for name in names))


def on_clock(periods: Periods) -> Periods:
    """With the start and the length of every day worked out. Raises ValueError with the cause.

    A day starts at its own `start`, or else on the date that is its name, or else after the last.
    """
    periods, days = replace(periods, timezone=zone_named(periods.timezone)), periods.days
    on_date = _date(days[0].name) if days else None
    if not (start := periods.start or (days[0].start if days else "")):
        if not (periods.timezone and on_date):
            if periods.timezone or any(day.start for day in days):
                raise ValueError('the clock needs a start, such as start = "2030-03-14 00:00"')
            return periods
        start = on_date.isoformat()
    zone = ZoneInfo(periods.timezone) if periods.timezone else None
    first = _moment(start, zone, periods.date_order, is_first=True)
    periods, zone = replace(periods, start=first.isoformat(" ")), first.tzinfo
    length, step = timedelta(minutes=periods.count * periods.minutes), periods.minutes * 60
    placed, following = [], first
    for day in days:
        begins = following
        if day.start:
            begins = _moment(day.start, zone, periods.date_order)
        elif on_date := _date(day.name):
            begins = _at(datetime.combine(on_date, first.time()), zone)
        if not placed and begins.isoformat(" ") != periods.start:
            raise ValueError(f'start is {first}, but the day "{day.name}" starts at {begins}')
        if length <= _DAY:
            # Where the clocks skip midnight, a day begins late, and still ends at midnight.
            wall = datetime.combine(begins.date(), first.time())
            wall = wall if _at(wall, zone) == begins else begins.replace(tzinfo=None)
            following = _at(wall + _DAY, zone)
        else:
            following = (
                (begins.astimezone(UTC) + length).astimezone(zone) if zone else begins + length
            )
        count = float(periods.count)
        # A day of one period keeps it, as a weighted snapshot does.
        if length == _DAY and zone and count > 1:
            count = (following.timestamp() - begins.timestamp()) / step
        if abs(count - round(count)) > 1e-6:
            raise ValueError(
                f"the clocks change on {begins.date()}, so periods of {periods.minutes:g} minutes "
                "do not fill that day; use shorter ones, or give start an offset and no timezone"
            )
        placed.append(replace(day, start=begins.isoformat(" "), count=round(count)))
    lengths = {day.count for day in placed}
    usual = lengths.pop() if len(lengths) == 1 else periods.count
    days = tuple(replace(day, count=day.count * (day.count != usual)) for day in placed)
    return replace(periods, count=usual, days=days)


def zone_named(name: str) -> str:
    """In its own spelling. Raises ValueError for one that is not IANA's."""
    if not name:
        return name
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        zones = sorted(available_timezones())
    if (key := meant(name, zones)) not in zones:
        hint = did_you_mean(name, zones) or '; give an IANA zone, such as "Europe/Berlin" or "UTC"'
        raise ValueError(f'unknown timezone "{name}"{hint}')
    return key


def _moment(
    text: str, zone: tzinfo | None, order: str, what: str = "the start", is_first: bool = False
) -> datetime:
    (stamp,) = parse_column([text], order or None, "write it as 2030-03-14")
    if not zone:
        if stamp.tzinfo and not is_first:
            raise ValueError(f'{what} "{text}" has a zone, and the scenario has no timezone')
        return stamp
    if len(found := instants_of(stamp, zone)) != 1:
        cause = "comes twice" if found else "does not exist"
        raise ValueError(f'{what} "{text}" {cause} in {zone}, as the clocks change; add its offset')
    return found[0].astimezone(zone)


def _at(wall: datetime, zone: tzinfo | None) -> datetime:
    """The first moment at which the clocks show that or more."""
    return wall.replace(tzinfo=zone).astimezone(UTC).astimezone(zone) if zone else wall


def _date(name: str) -> date | None:
    try:
        return found if (found := date.fromisoformat(name)).isoformat() == name else None
    except ValueError:
        return None


def periods_at(times: Sequence[datetime], minutes: float | None = None) -> Periods:
    """Those that evenly spaced times cover. Several whole days clear day by day.

    By default a period is as long as their step.
    """
    first, zone = times[0], times[0].tzinfo
    instants = [own.astimezone(UTC) for own in times] if zone else times
    steps = [b - a for a, b in pairwise(instants)] or [timedelta(minutes=minutes or 60)]
    step = Counter(steps).most_common(1)[0][0]
    for (a, b), own in zip(pairwise(times), steps, strict=False):
        if own != step or own <= timedelta():
            raise InputError(f"{b} follows {a}, but time stamps must rise in even steps")
    minutes = minutes or step.total_seconds() / 60
    if not (count := round(len(times) * step.total_seconds() / 60 / minutes, 6)).is_integer():
        raise InputError(f"the times from {first} on fill no whole periods of {minutes:g} minutes")
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or "UTC" * (str(zone) == "UTC")
    if not name and len({own.utcoffset() for own in times}) > 1:
        raise InputError(
            'the time stamps change their offset; convert them to a zone such as "Europe/Berlin"'
        )
    try:
        periods = on_clock(Periods(int(count), minutes, start=first.isoformat(" "), timezone=name))
    except ValueError as error:
        raise InputError(str(error)) from None
    number = len([*groupby(map(periods.calendar_day, periods.all))])
    if number > 1 and (per_day := MINUTES_A_DAY / minutes).is_integer() and per_day > 1:
        try:
            daily = on_clock(_with_dates(replace(periods, count=int(per_day)), number))
        except ValueError:
            return periods
        return daily if daily.all == periods.all else periods
    return periods


def period_at(periods: Periods, text: str) -> int:
    try:
        time = _moment(text, periods.zone, periods.date_order, "the time")
    except ValueError as error:
        raise InputError(str(error)) from None
    for period in periods.all:
        if timedelta() <= time - instant(periods, period) < timedelta(minutes=periods.minutes):
            return period
    raise InputError(f"no period holds {text}; the first starts at {periods.start}")


def in_named_zone(times: Sequence[datetime], name: str) -> list[datetime]:
    """Those with no zone of their own are read in it."""
    try:
        zone = ZoneInfo(zone_named(name))
        return [own.astimezone(zone) for own in in_zone(times, zone)]
    except ValueError as error:
        raise InputError(str(error)) from None


def from_start(times: Sequence[datetime], start: object, order: str) -> Sequence[datetime]:
    """None of them, unless one is at the start."""
    try:
        first = _moment(str(start), times[0].tzinfo, order, is_first=True)
    except ValueError:
        return ()
    return next(
        (times[i:] for i, own in enumerate(times) if own.isoformat() == first.isoformat()), ()
    )


def keys_of(periods: Periods) -> dict[str, Any]:
    """The table that `scan_periods` reads as these."""
    keys: dict[str, Any] = {"count": periods.count, "minutes": periods.minutes}
    keys |= {key: own for key in _KINDS if key not in keys and (own := getattr(periods, key))}
    if periods.days:
        bare = tuple(RepresentativeDay(day.name, day.weight) for day in periods.days)
        try:
            is_implied = on_clock(replace(periods, days=bare)) == periods
        except ValueError:
            is_implied = False
        keys["days"] = [
            {"name": day.name, "weight": day.weight}
            | ({"start": day.start} if day.start and not is_implied else {})
            for day in periods.days
        ]
    return keys
