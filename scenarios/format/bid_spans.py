"""The columns of `bids.csv` that span periods: blocks, longest durations and resting times."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from ...market.periods import MINUTES_A_DAY, Periods
from ..tables.cells import quoted
from ..tables.faults import Faults
from ..tables.table import Column, Row
from .bid_dependencies import place_of

_LONGEST, _RESTING = "max_duration_minutes", "resting_minutes"
SPAN_COLUMNS = (
    Column("block", "bus"),
    Column("technical_link", "bus"),
    Column(_LONGEST, "non-negative"),
    Column(_RESTING, "non-negative"),
)
MOST_WAYS = 1024
"""Each way to run a unit for too long takes a condition of its own."""
_ROUNDING = 1e-9
T = TypeVar("T")


class Limits(NamedTuple):
    """Those of the bids that one unit delivers. In periods, with 0 for none."""

    unit: tuple[str, str]
    """The column that tells its bids, and the name there."""
    longest: int
    rest: int


@dataclass(frozen=True)
class Spans:
    """By a bid's name and period, which is None if it stands in all."""

    blocks: Mapping[tuple[str, int | None], str] = field(default_factory=dict)
    limits: Mapping[tuple[str, int | None], Limits] = field(default_factory=dict)


def of_bid(own: Mapping[tuple[str, int | None], T], name: str, period: int) -> T | None:
    return own.get((name, period)) or own.get((name, None))


def check_spans(rows: Sequence[Row], periods: Periods, faults: Faults) -> None:
    names = {column.name for column in SPAN_COLUMNS}
    if all(names.isdisjoint(row.cells) for row in rows):
        return
    rows = [row for row in rows if row.sound and row.cells.get("period", 1) in periods.all]
    for column in ("block", "technical_link"):
        _check_spellings(rows, column, faults)
    found = list(_block_faults(rows, periods, faults))
    for (column, name), own in _units(rows).items():
        title = f"the {column.replace('_', ' ')} {quoted(name)}"
        if any(_LONGEST in row.cells or _RESTING in row.cells for row in own):
            found += ((at, f"{title} {cause}") for at, cause in _unit_faults(own, periods))
        elif column == "technical_link" and not any(" binds " in note for note in faults.notes):
            faults.note(own[0].place, f"{title} binds nothing without {_LONGEST} or {_RESTING}")
    for place, cause in dict.fromkeys(found):
        faults.add(place, cause)


def take_spans(rows: Sequence[Row], periods: Periods) -> Spans:
    """Out of sound rows' cells."""
    blocks, limits = {}, {}
    spanning = any(column.name in row.cells for row in rows for column in SPAN_COLUMNS)
    for unit, own in _units(rows if spanning else ()).items():
        limit = Limits(unit, *_in_periods(own, periods))
        for cells in (row.cells for row in own):
            key = cells["bid"], int(cells["period"]) if "period" in cells else None
            blocks |= {key: cells["block"]} if "block" in cells else {}
            limits |= {key: limit} if limit.longest or limit.rest > 1 else {}
            for column in SPAN_COLUMNS:
                cells.pop(column.name, None)
    return Spans(blocks, limits)


def first_with_too_many_ways(counts: Mapping[int, int], longest: int, time: Periods) -> int | None:
    """From a unit's number of separate bids in each period, the first period that `longest` others
    lead up to in more than `MOST_WAYS`."""
    if not longest or max(counts.values(), default=0) < 2:
        return None
    for period in sorted(p for p in counts if time.place(p) >= longest):
        if math.prod(counts.get(p, 0) for p in range(period - longest, period)) > MOST_WAYS:
            return period
    return None


def _check_spellings(rows: Sequence[Row], column: str, faults: Faults) -> None:
    firsts: dict[str, Row] = {}
    for name, row in {row.cells[column]: row for row in rows[::-1] if column in row.cells}.items():
        if (other := firsts.setdefault(name.casefold(), row)) is not row:
            faults.add(
                place_of(sorted((row, other), key=lambda row: row.number)),
                f"{column} is spelt {quoted(name)} and {quoted(other.cells[column])}; "
                "spell one name alike, or make two names differ in more than letter case",
            )


def _block_faults(
    rows: Sequence[Row], periods: Periods, faults: Faults
) -> Iterator[tuple[str, str]]:
    rows = [row for row in rows if "block" in row.cells]
    for row in rows:
        if row.cells.get("unit"):
            yield row.place, "a reactive bid cannot be in a block"
        for kind in (kind for kind in ("multipart", "inclusive") if kind in row.cells):
            yield row.place, f"a block's row cannot be in a group of the column {kind}"
    for name, own in _by_day(rows, "block", periods):
        title, groups = f"the block {quoted(name)}", _firsts(own, "exclusive")
        times = {row.cells.get("period", 0) for row in own}
        if len(operators := _firsts(own, "operator")) > 1:
            yield _two_operators(title, operators)
        if groups[1:]:
            first, other = (quoted(row.cells["exclusive"]) for row in groups[:2])
            yield place_of(groups), f"{title} is in the exclusive groups {first} and {other}"
        elif groups and own[1:] and (periods.count == 1 or (len(times) == 1 and all(times))):
            cause = "has several rows in one period alone, and so cannot also be exclusive"
            yield place_of(own), f"{title} {cause}"
        first, last = (
            (int(min(times)), int(max(times))) if all(times) else (1, periods.of_block(0)[-1])
        )
        if (
            periods.clock_minutes(last) + periods.minutes - periods.clock_minutes(first)
            > MINUTES_A_DAY
        ):
            remark = "spans more than 24 hours, which [periods] does not split into days"
            faults.note(own[0].place, f"{title} {remark}, so it has one share throughout")
    for name, own in _by_day([r for r in rows if "exclusive" in r.cells], "exclusive", periods):
        # Rows of one period, or of one block, are told of elsewhere.
        if len(operators := _firsts(own, "operator")) > 1:
            first, other = (row.cells for row in operators[:2])
            times = first.get("period"), other.get("period")
            if first["block"] != other["block"] and None not in times and times[0] != times[1]:
                yield _two_operators(f"the exclusive group {quoted(name)}", operators)


def _two_operators(title: str, rows: Sequence[Row]) -> tuple[str, str]:
    first, other = (row.cells["operator"] for row in rows[:2])
    cause = f"has bids to {first} and to {other}; it may span buses, not operators"
    return place_of(rows), f"{title} {cause}".strip()


def _unit_faults(rows: Sequence[Row], periods: Periods) -> Iterator[tuple[str, str]]:
    if len(operators := _firsts(rows, "operator")) > 1:
        yield _two_operators("", operators)
    for column in (_LONGEST, _RESTING):
        if len(own := _firsts(rows, column)) > 1:
            first, other = (row.cells[column] for row in own[:2])
            yield place_of(own), f"has the {column} {first:g} and {other:g}; it needs one value"
            return
    if not (given := _firsts(rows, _LONGEST)):
        return
    limit = f"has {_LONGEST} {given[0].cells[_LONGEST]:g}"
    if not (longest := _in_periods(rows, periods)[0]):
        cause = f"but a period has {periods.minutes:g}; for no limit, leave the cell empty"
        yield given[0].place, f"{limit}, {cause}"
        return
    for name, own in _by_day([row for row in rows if "block" in row.cells], "block", periods):
        if _longest_spell(own, periods) > longest:
            yield own[0].place, f"{limit}, but the block {quoted(name)} lasts longer"
    if period := first_with_too_many_ways(_separate_bids(rows, periods), longest, periods):
        yield (
            given[0].place,
            f"{limit}, which its bids can fill in more than {MOST_WAYS:,} ways before period "
            f"{period}; give it fewer bids in a period, or make them one multipart group",
        )


def _longest_spell(rows: Sequence[Row], periods: Periods) -> int:
    times = {row.cells.get("period", 0) for row in rows if row.cells["volume_mw"]}
    if 0 in times:
        return max([periods.count, *(day.count for day in periods.days)])
    spells: dict[float, int] = {}
    for period in sorted(times):
        spells[period] = spells.get(period - 1, 0) + 1
    return max(spells.values(), default=0)


def _separate_bids(rows: Sequence[Row], periods: Periods) -> dict[int, int]:
    """By period. Those of a block, or of a multipart or inclusive group, count as one."""
    found: defaultdict[int, set[Hashable]] = defaultdict(set)
    for cells in (row.cells for row in rows):
        column = next(key for key in ("block", "multipart", "inclusive", "bid") if key in cells)
        found[int(cells.get("period", 0))].add((column, cells[column]))
    standing = found.pop(0, set())
    times = periods.all if standing else found
    return {period: len(standing.union(found.get(period, ()))) for period in times}


def _in_periods(rows: Sequence[Row], periods: Periods) -> tuple[int, int]:
    longest, rest = (
        max(row.cells.get(column, 0.0) for row in rows) / periods.minutes
        for column in (_LONGEST, _RESTING)
    )
    return math.floor(longest + _ROUNDING), math.ceil(rest - _ROUNDING)


def _units(rows: Sequence[Row]) -> dict[tuple[str, str], list[Row]]:
    units = defaultdict(list)
    for row in rows:
        column = next(key for key in ("technical_link", "block", "bid") if key in row.cells)
        units[column, row.cells[column]].append(row)
    return units


def _by_day(rows: Sequence[Row], column: str, periods: Periods) -> Iterator[tuple[str, list[Row]]]:
    """The rows that share a name in each day, with those that stand in all."""
    named: defaultdict[str, dict[int | None, list[Row]]] = defaultdict(dict)
    for row in rows:
        day = periods.block(int(row.cells["period"])) if "period" in row.cells else None
        named[row.cells[column]].setdefault(day, []).append(row)
    for name, by_day in named.items():
        standing = by_day.pop(None, [])
        for own in by_day.values() or [[]]:
            yield name, sorted([*standing, *own], key=lambda row: row.number)


def _firsts(rows: Sequence[Row], column: str) -> list[Row]:
    """The first row with each value."""
    firsts: dict[Hashable, Row] = {}
    for row in (row for row in rows if column in row.cells):
        firsts.setdefault(row.cells[column], row)
    return list(firsts.values())
