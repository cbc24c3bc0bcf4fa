"""A table's column of time stamps, as the instants that they stand for."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from datetime import datetime, tzinfo
from itertools import pairwise

from .cells import quoted
from .timestamps import date_order, has_time, instants_of, parse_stamp

_DOTTED = re.compile(r"\b[0-9]{1,2}\. ?[0-9]{1,2}\. ?[0-9]{2}")
_UNTIL = re.compile(" +(?:-|\u2013|to|bis) +")
# German meters call the hour that comes twice 2A and 2B.
_DOUBLED = re.compile(r"(?<=2)[ABab](?=:[0-9]{2})")
_OFFSET = "write each stamp with its offset, as in 2030-10-27 02:00+02:00, or in UTC with a Z"


class StampError(ValueError):
    def __init__(self, at: int, cause: str) -> None:
        super().__init__(cause)
        self.at = at
        """The index of the first stamp that has the fault."""


def parse_column(texts: Sequence[str], order: str | None, advice: str) -> list[datetime]:
    """As they are written. An interval stands for its start, and dots put the day first."""
    starts = {text: _DOUBLED.sub("", _start_of(text)) for text in dict.fromkeys(texts)}
    if (order := order or date_order(starts.values(), None)) is None:
        order = "dmy" if all(map(_DOTTED.search, starts.values())) else None
    stamps = {}
    for text, start in starts.items():
        try:
            stamps[text] = parse_stamp(start, order, advice)
        except ValueError as error:
            raise StampError(texts.index(text), str(error)) from None
    return [stamps[text] for text in texts]


def is_interval(text: str) -> bool:
    return _start_of(text) != text


def _start_of(text: str) -> str:
    start = _UNTIL.split(text)[0]
    return start if start == text or has_time(start) else text


def in_zone(
    stamps: Sequence[datetime], zone: tzinfo, series: Sequence[Hashable] = ()
) -> list[datetime]:
    """In UTC. Stamps with no zone of their own are read in this one.

    The order of the rows tells the two readings of a repeated hour apart. `series` says for each
    row which others it is in order with, if not with all.
    """
    found = [instants_of(stamp, zone) for stamp in stamps]
    rows: dict[Hashable, list[int]] = {}
    for i, readings in enumerate(found):
        if not readings:
            cause = f"does not exist in {zone}, where the clocks skip that hour"
            raise StampError(
                i, f"{_shown(stamps[i])} {cause}; if the file keeps another clock, {_OFFSET}"
            )
        rows.setdefault(series[i] if series else None, []).append(i)
    instants = [readings[0] for readings in found]
    for own in rows.values():
        if twice := [i for i in own if found[i][1:]]:
            _tell_apart(own, twice, stamps, found, instants, zone)
    return instants


def _tell_apart(
    rows: Sequence[int],
    twice: Sequence[int],
    stamps: Sequence[datetime],
    found: Sequence[Sequence[datetime]],
    instants: list[datetime],
    zone: tzinfo,
) -> None:
    counts, seen = Counter(stamps[i] for i in twice), set()
    ordered = rows if instants[rows[0]] <= instants[rows[-1]] else rows[::-1]
    for i in (i for i in ordered if found[i][1:]):
        if (count := counts[stamps[i]]) != 2:
            cause = f"comes twice in {zone}, as the clocks go back, and the file has it"
            times = "only once" if count == 1 else f"{count} times"
            raise StampError(
                i, f"{_shown(stamps[i])} {cause} {times}; give both hours, or {_OFFSET}"
            )
        instants[i] = found[i][stamps[i] in seen]
        seen.add(stamps[i])
    if any(instants[a] > instants[b] for a, b in pairwise(ordered)):
        cause = f"comes twice in {zone}, and the rows are not in the order of time"
        raise StampError(twice[0], f"{_shown(stamps[twice[0]])} {cause}; {_OFFSET}")


def _shown(stamp: datetime) -> str:
    return quoted(f"{stamp:%Y-%m-%d %H:%M}")
