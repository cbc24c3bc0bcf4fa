"""Prices as a column of an FSP's `profiles.csv`, whose other cells stay as they are."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

from ...market.errors import InputError
from ...market.periods import Periods
from ..format.calendar import PLACE
from ..format.profiles import PROFILES_FILE, SERIES_COLUMNS, in_memory, scan_profiles
from ..format.resampling import instant
from ..format.stamped_rows import TIME, TIME_COLUMNS, take_stamps
from ..tables.cells import Notation, quoted
from ..tables.faults import Faults
from ..tables.sheets import Sheet, find_table, is_offered, read_sheet
from ..tables.table import Column, Row, likeness_to, scan_table
from ..tables.time_column import in_zone, parse_column
from ..tables.writing import guard, write_file
from .prices import Prices

Cells = list[str]


def add_prices(folder: Path, column: str, prices: Prices, periods: Periods) -> None:
    """Nothing is written unless the new table reads as the old one did, with one more profile."""
    if not periods.zone:
        start = f'start = "{prices.first.astimezone(prices.timezone):%Y-%m-%d %H:%M}" and '
        keys = f'{start * (not periods.start)}timezone = "{prices.timezone.key}"'
        raise InputError(f"{PLACE}: prices need a clock with a zone; give it, for example, {keys}")
    for period in periods.all:
        prices.mean(instant(periods, period), timedelta(minutes=periods.minutes))
    before = _profiles(folder, periods)
    text = _extended(folder, column, prices, periods) if before else _new(column, prices)
    with TemporaryDirectory() as scratch:
        (trial := Path(scratch) / folder.name).mkdir()
        write_file(trial / PROFILES_FILE, text)
        after = _profiles(trial, periods)
    if column not in after:
        raise InputError(f"{quoted(column)} cannot be a profile's name; pick another --column")
    for name, old in before.items():
        if not all(map(math.isclose, old, after[name])):
            cause = f"in the prices' steps, {quoted(name)} would change; give the rows even steps"
            raise InputError(f"{folder.name}/{PROFILES_FILE}: {cause}")
    folder.mkdir(mode=0o700, exist_ok=True)
    write_file(folder / PROFILES_FILE, text)


def _profiles(folder: Path, periods: Periods) -> dict[str, Sequence[float]]:
    found = dict(in_memory(scan_profiles(folder, periods, faults := Faults())))
    faults.raise_any()
    if not found and is_offered(folder, PROFILES_FILE):
        raise InputError(f"{folder.name}/{PROFILES_FILE}: it has no profile; remove it first")
    return found


def _new(column: str, prices: Prices) -> str:
    rows = ([prices.shown(time), _number(own, ".")] for time, own in prices.by_start.items())
    return _as_text([[TIME.name, guard(column)], *rows], ",")


def _extended(folder: Path, column: str, prices: Prices, periods: Periods) -> str:
    path = find_table(folder, PROFILES_FILE)
    label = f"{folder.name}/{path.name}"
    sheet = read_sheet(path, label, likeness_to(SERIES_COLUMNS, True))
    if not sheet.separator:
        raise InputError(f"{label}: a workbook would lose its formulas; save it as {PROFILES_FILE}")
    header = list(map(str, sheet.records[0][1]))
    if _place(header, [Column(column, "number")]) is not None:
        raise InputError(f"{label}: it has a column {quoted(column)}; pick another --column")
    blank = [""] * len(header)
    body = {n: [*map(str, cells), *blank][: len(header)] for n, cells in sheet.records[1:]}
    rows = scan_table(folder, PROFILES_FILE, SERIES_COLUMNS, Faults(), other_columns="number").rows
    mark = _decimal_mark(sheet, header)
    if "period" in rows[0].cells:
        length = timedelta(minutes=periods.minutes)
        numbers = [int(row.cells["period"]) for row in rows]
        spans = [
            (own, instant(periods, p), length)
            for own, p in zip(body.values(), numbers, strict=True)
        ]
        if _place(header, TIME_COLUMNS) is None and header[0]:
            header.append(TIME.name)
            for own, period in zip(body.values(), numbers, strict=True):
                own.append(periods.stamp(period))
    else:
        spans = list(_by_time(rows, body, header, prices, periods))
    priced = ([*own, _number(prices.mean(start, span), mark)] for own, start, span in spans)
    titles = (list(map(str, cells)) for _, cells in sheet.titles)
    return _as_text([*titles, [*header, guard(column)], *priced], sheet.separator)


def _by_time(
    rows: Sequence[Row], body: dict[int, Cells], header: Cells, prices: Prices, periods: Periods
) -> Iterator[tuple[Cells, datetime, timedelta]]:
    """A row that is coarser than both the periods and the prices is repeated for each price."""
    assert periods.zone
    texts = [text for _, text in take_stamps(rows)]
    times = in_zone(parse_column(texts, periods.date_order or None, ""), periods.zone)
    period, lengths = (
        timedelta(minutes=periods.minutes),
        {a: b - a for a, b in pairwise(sorted(times))},
    )
    step = min(lengths.values(), default=period)
    is_split = step > max(period, prices.step) and not step % prices.step
    stamped = _place(header, [TIME] if _place(header, [TIME]) is not None else TIME_COLUMNS) or 0
    for row, start in zip(rows, times, strict=True):
        # Across a gap, as between representative days, a row lasts as long as the others.
        cells, length = body[row.number], lengths.get(start, step)
        length = length if length < 1.5 * step else step
        if not is_split:
            yield cells, start, length
            continue
        for time in (start + i * prices.step for i in range(length // prices.step)):
            stamp = time.astimezone(periods.zone).isoformat(" ", "minutes")
            yield [stamp if i == stamped else x for i, x in enumerate(cells)], time, prices.step


def _place(header: Cells, columns: Sequence[Column]) -> int | None:
    likeness = likeness_to(columns)
    return next((i for i, name in enumerate(header) if likeness([name])), None)


def _decimal_mark(sheet: Sheet, header: Cells) -> str:
    skipped = (*TIME_COLUMNS, Column("note", "text"))
    numeric = [i for i, name in enumerate(header) if name and _place([name], skipped) is None]
    cells = (cell for _, own in sheet.records[1:] for i in numeric for cell in own[i : i + 1])
    return Notation(cells, sheet.separator).mark or "."


def _number(price: float, mark: str) -> str:
    return f"{price + 0.0:.12g}".replace(".", mark)


def _as_text(rows: Sequence[Cells], separator: str) -> str:
    csv.writer(text := io.StringIO(), delimiter=separator, lineterminator="\n").writerows(rows)
    # Without its mark, Excel would not take the file for UTF-8.
    return "\ufeff" * (not text.getvalue().isascii()) + text.getvalue()
