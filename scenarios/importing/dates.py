"""The dates and ranges of dates that a flag such as `--days` lists, and zones' names."""

import re
from collections.abc import Iterator
from datetime import date

from ...market.errors import InputError

_DATE = r"\d{4}-\d\d?-\d\d?|\d{4}/\d\d?/\d\d?|\d\d?\.\d\d?\.\d{4}|\d{8}"
_TO = r"\.{2,3}|--?|:|/|to|\N{EN DASH}|\N{HORIZONTAL ELLIPSIS}"
_SPAN = re.compile(r"([0-9]{1,9})(?:(?:\.{2,3}|-|:)([0-9]{1,9}))?")
_ENTRY = re.compile(rf"({_DATE})(?:\s*(?:{_TO})\s*({_DATE}))?(?:[\s,;]+|$)", re.IGNORECASE)


def zone_name(zone: object) -> str | None:
    """The IANA name that `zoneinfo` or pytz has for it."""
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def starts_with_a_date(text: str) -> bool:
    return bool(re.match(_DATE, text))


def date_ranges(flag: str, text: str) -> Iterator[tuple[date, date]]:
    """The first and the last of each."""
    position = 0
    while position < len(text) or not position:
        if not (entry := _ENTRY.match(text, position)):
            raise InputError(
                f'{flag} "{text}" is not understood; give dates such as 2016-07-25, '
                "a range such as 2016-07-25..2016-07-31, or all by itself"
            )
        first, last = _date(flag, entry[1]), _date(flag, entry[2] or entry[1])
        if first > last:
            raise InputError(f"{flag}: the range from {entry[1]} to {entry[2]} runs backwards")
        yield first, last
        position = entry.end()


def _date(flag: str, text: str) -> date:
    parts = [text[:4], text[4:6], text[6:]] if text.isdecimal() else re.split(r"\D", text)
    try:
        return date(*map(int, parts[::-1] if "." in text else parts))
    except ValueError:
        raise InputError(f"{flag}: {text} is not a date") from None


def day_numbers(flag: str, text: str, count: int, whose: str, others: str) -> list[int]:
    """Counted from 0, of `count` days. `others` ends the advice with what else the flag takes."""
    numbers, text = set[int](), re.sub(r"\s*(\.{2,3}|-|:)\s*", r"\1", text)
    for entry in re.split(r"[\s,;]+", text.rstrip(",;")):
        if not (span := _SPAN.fullmatch(entry)):
            raise InputError(
                f'{flag} "{entry}" is not understood; the days of {whose} count from 1, '
                f"so give numbers such as 3,10 or 183..189{others}"
            )
        first, last = int(span[1]), int(span[2] or span[1])
        if first > last:
            raise InputError(f"{flag}: the range from {first} to {last} runs backwards")
        if first < 1 or last > count:
            cause = f"the whole days of {whose} count from 1, and there are {count:,}"
            raise InputError(f"{flag} {entry}: {cause}")
        numbers.update(range(first - 1, last))
    return sorted(numbers)
