"""Dates and times, as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from ...market.errors import one_of
from .cells import quoted

DATE_ORDERS = ("dmy", "mdy")
_BY_FLAG = "give --date-order dmy or mdy"
# In English, German, French, Spanish, Italian, Dutch, Portuguese and the Nordic languages.
_MONTHS = (
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marzo maart mrt marco marts",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro desember",
)
# Hours ahead of UTC. A name that stands for several zones, as IST and CST do, is not read.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1}
_ZONES |= {"cest": 2, "mesz": 2, "eet": 2, "eest": 3}
_WEEKDAY = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun|die|mit|don|fre|sam|son)[a-z]*|mo|di|mi|do|fr|sa|so)\.?,? "
)
_STAMP = re.compile(
    rf"(?:{_WEEKDAY})?"
    r"(?P<a>[0-9]{1,4}|[a-z]{3,10})(?:st|nd|rd|th|er)?(?: de |[-/. ]+)"
    r"(?P<b>[0-9]{1,2}|[a-z]{3,10})(?:st|nd|rd|th)?(?: de |[-/., ]+)(?P<c>[0-9]{1,4})\.?"
    r"(?:(?:t|,? | (?:at|um|a|kl\.?) )(?P<hour>[0-9]{1,2})"
    r"(?:[:.h](?P<minute>[0-9]{2})(?:[:.](?P<second>[0-9]{2})(?:[.,]0+)?)?)?"
    r"(?P<clock> uhr)? ?(?:(?P<half>[ap])\.?m\.?)? ?"
    rf"(?:\(?(?P<zone>{'|'.join(_ZONES)})\)?)?"
    r"(?:(?P<sign>[+-])(?P<hours>[0-9]{2}):?(?P<minutes>[0-5][0-9])?)?)?"
)


def date_order(texts: Iterable[str], given: str | None) -> str | None:
    """`given`, or the one order that the dates prove by a day above 12."""
    if given is not None:
        return one_of("--date-order", given, DATE_ORDERS)
    proven = set()
    for text in texts:
        parts = _split(text)
        if parts and len(parts["c"]) == 4 and (parts["a"] + parts["b"]).isdecimal():
            proven |= {
                o for o, part in zip(DATE_ORDERS, "ab", strict=True) if int(parts[part]) > 12
            }
    return proven.pop() if len(proven) == 1 else None


def is_date(text: str) -> bool:
    """With a time or without, and perhaps as the start of an interval."""
    return bool(_split(text.partition(" - ")[0]))


def has_time(text: str) -> bool:
    parts = _split(text)
    return bool(parts and parts["hour"])


def parse_stamp(text: str, order: str | None, advice: str = _BY_FLAG) -> datetime:
    """A date alone is its midnight. Raises ValueError with the cause."""
    if not (parts := _split(text)):
        raise ValueError(f"{quoted(text)} is not a date and time such as 2030-03-14 17:00")
    year, month, day = _date(parts, order, text, advice)
    hour, minute, second = (int(parts[name] or 0) for name in ("hour", "minute", "second"))
    try:
        if parts["half"]:
            if not 1 <= hour <= 12:
                raise ValueError("am and pm take hours from 1 to 12")
            hour = hour % 12 + (12 if parts["half"] == "p" else 0)
        elif parts["hour"] and not (parts["minute"] or parts["clock"]):
            raise ValueError("write the minutes too")
        if not 1900 <= int(year) < 3000:
            raise ValueError("the year is out of range")
        zone = timezone(timedelta(hours=_ZONES[parts["zone"]])) if parts["zone"] else None
        if parts["sign"]:
            offset = timedelta(hours=int(parts["hours"]), minutes=int(parts["minutes"] or 0))
            zone = timezone(offset if parts["sign"] == "+" else -offset)
        midnight = datetime(int(year), _month(month), int(day), tzinfo=zone)
        if (hour, minute, second) == (24, 0, 0):
            return midnight + timedelta(days=1)
        return midnight.replace(hour=hour, minute=minute, second=second)
    except ValueError as error:
        raise ValueError(f"{quoted(text)} is not a valid date and time ({error})") from None


def instants_of(stamp: datetime, zone: tzinfo) -> list[datetime]:
    """In UTC. One with no zone has two as the clocks go back, and none where they skip it."""
    if stamp.tzinfo:
        return [stamp.astimezone(UTC)]
    first, second = (stamp.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
    return [first, second][: (first <= second) + (first < second)]


def _split(text: str) -> re.Match[str] | None:
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text.replace("\u2013", "-"))
        text = "".join(own for own in letters if not unicodedata.combining(own))
    return _STAMP.fullmatch(" ".join(text.casefold().split()))


def _date(parts: re.Match[str], order: str | None, text: str, advice: str) -> tuple[str, str, str]:
    first, second, year = parts["a"], parts["b"], parts["c"]
    if len(first) == 4 and first.isdecimal():
        return first, second, year
    if len(year) == 2 and order is None:
        raise ValueError(f"{quoted(text)} has a two-digit year; {advice} if it comes last")
    year = f"20{year}" if len(year) == 2 else year
    if first.isalpha() or second.isalpha():
        order = "mdy" if first.isalpha() else "dmy"
    if order is None and int(first) != int(second):
        raise ValueError(f"{quoted(text)} may have the day or the month first; {advice}")
    return (year, first, second) if order == "mdy" else (year, second, first)


def _month(text: str) -> int:
    if text.isdecimal():
        return int(text)
    named = enumerate(_MONTHS, start=1)
    found = [number for number, names in named if f" {text}" in f" {names}"]
    if len(found) != 1:
        raise ValueError("the month is not known; write it as a number")
    return found[0]
