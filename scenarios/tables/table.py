"""Reading a table, CSV or xlsx, into typed rows."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

from ...market.errors import InputError, did_you_mean
from .cells import Cell, Notation, Unusable, bus_name, is_number, quoted
from .faults import Faults
from .sheets import OF_ONE_COLUMN, SEPARATORS, Likeness, Sheet, find_table, read_sheet
from .size_caps import MAX_ROWS
from .timestamps import is_date
from .writing import unguard

UNKNOWN_COLUMN = "unknown column"
# Between two digits it counts, as bus 1.1 is not bus 11.
_PUNCTUATION = re.compile(r"(?<![0-9])[\s_\-./()\[\]]|[\s_\-./()\[\]](?![0-9])")
REMARKS = re.compile(r"(note|comment|remark)s?")
_DIGITS = re.compile(r"[+-]?[0-9]+")
# From here on a spreadsheet rounds a whole number, and so changes a name.
_MOST_DIGITS = 1e15


@dataclass(frozen=True)
class Column:
    name: str
    kind: Literal["text", "bus", "number", "non-negative", "time"]
    """`bus` is text in which `7.0` stands for `7`."""
    required: bool = False
    aliases: tuple[str, ...] = ()
    or_else: tuple[str, ...] = ()
    """Each a column that can stand in for a required one, in the header or in a row."""

    @property
    def numeric(self) -> bool:
        return self.kind in ("number", "non-negative")


@dataclass(frozen=True)
class Row:
    place: str
    """The file and row, for an error."""
    number: int
    cells: dict[str, Any]
    """By column. An empty optional cell is absent, and so is a faulty one."""
    sound: bool = True


@dataclass(frozen=True)
class Table:
    file: str
    """Its name as found, which may end in .xlsx."""
    rows: list[Row] = field(default_factory=list)
    """The faulty ones too, so that their other cells can still be checked."""
    readable: bool = False
    """Whether the file could be read and has its required columns."""


# By position in a row. None stands for a column that is not read.
_Header = dict[int, Column | None]


def scan_table(
    folder: Path,
    file: str,
    columns: Sequence[Column],
    faults: Faults,
    max_rows: int = MAX_ROWS,
    other_columns: Literal["number"] | None = None,
    any_sheet: bool = False,
) -> Table:
    """As much of the table as can be read. Every fault goes to `faults`, and none is raised.

    With `other_columns`, the user may add columns of that kind, which must then be full.
    With `any_sheet`, a workbook's sheet may be known by its header, whatever its name.
    """
    likeness = likeness_to(columns, bool(other_columns))
    separators = separators_for(columns, bool(other_columns))
    try:
        path = find_table(folder, file)
        label = f"{folder.name}/{path.name}"
        sheet = with_time_named(read_sheet(path, label, likeness, any_sheet, separators), columns)
    except InputError as error:
        faults.include(error)
        return Table(file)
    if len(sheet.records) - 1 > max_rows:
        faults.add(label, f"the table has more than the limit of {max_rows:,} rows")
        return Table(path.name)
    if not sheet.records or not likeness(sheet.records[0][1]):
        needed = ",".join(column.name for column in columns if column.required)
        cause = "no row near the top names a column" if sheet.records else "the file is empty"
        faults.add(label, f"{cause}; it needs at least the header {needed}")
        return Table(path.name)
    if sheet.code_page_assumed:
        faults.note(label, "read as Windows-1252; if a name looks wrong, save the file as UTF-8")
    header, sound = scan_header(sheet, columns, other_columns, label, faults)
    rows = _rows(sheet, header, label, faults, sound)
    return Table(path.name, rows, not _missing(columns, header.values()))


def separators_for(columns: Sequence[Column], takes_others: bool) -> str:
    return SEPARATORS if columns[1:] or takes_others else OF_ONE_COLUMN


def _missing(columns: Sequence[Column], found: Iterable[Column | None]) -> list[Column]:
    names = {column.name for column in found if column}
    return [c for c in columns if c.required and names.isdisjoint((c.name, *c.or_else))]


def likeness_to(columns: Sequence[Column], takes_others: bool = False) -> Likeness:
    keys, may_lack = columns_by_key(columns).keys(), takes_others and _time_among(columns)

    def likeness(cells: Sequence[Cell]) -> float:
        return len(keys & map(key_of, cells)) or 0.5 * bool(may_lack and _has_bare_corner(cells))

    return likeness


def _time_among(columns: Sequence[Column]) -> Column | None:
    return next((column for column in columns if column.kind == "time"), None)


def _has_bare_corner(cells: Sequence[Cell]) -> bool:
    """pandas leaves the head of an index empty."""
    return len(cells) > 1 and cells[0] == "" and all(cells[1:])


def with_time_named(sheet: Sheet, columns: Sequence[Column]) -> Sheet:
    if len(sheet.records) < 2 or not (time := _time_among(columns)):
        return sheet
    (number, titles), (_, (first, *_)) = sheet.records[:2]
    is_stamp = first.moment if isinstance(first, Unusable) else is_date(str(first))
    if not (_has_bare_corner(titles) and is_stamp) or likeness_to([time])(titles):
        return sheet
    return replace(sheet, records=[(number, (time.name, *titles[1:])), *sheet.records[1:]])


def _is_needed(column: Column, known: Sequence[tuple[int, Column]], cells: Sequence[Any]) -> bool:
    if column.required:
        return not any(
            c.name in column.or_else and any(x != "" for x in cells[i : i + 1]) for i, c in known
        )
    return False


def scan_header(
    sheet: Sheet,
    columns: Sequence[Column],
    other_columns: Literal["number"] | None,
    label: str,
    faults: Faults,
) -> tuple[_Header, bool]:
    """The columns, and whether the header is sound."""
    by_key = columns_by_key(columns)
    for cell in sheet.records[0][1] if other_columns else ():
        if other_columns and key_of(cell) and not REMARKS.fullmatch(key_of(cell)):
            by_key.setdefault(
                key_of(cell), Column(unguard(str(cell)), other_columns, required=True)
            )
    earlier = len(faults.lines)
    header = _header(sheet, by_key, label, faults)
    known = {i: column for i, column in header.items() if column}
    missing = _missing(columns, known.values())
    for column in missing:
        faults.add(f"{label} row {sheet.records[0][0]}", f'column "{column.name}" is missing')
    sound_header = len(faults.lines) == earlier
    _check_titles(sheet, known, label, faults)
    return header, sound_header


def columns_by_key(columns: Sequence[Column]) -> dict[str, Column]:
    return {key_of(name): column for column in columns for name in (column.name, *column.aliases)}


def key_of(name: Cell) -> str:
    if not isinstance(name, str):
        return ""
    return _PUNCTUATION.sub("", unicodedata.normalize("NFKC", name).casefold())


def _header(sheet: Sheet, by_key: Mapping[str, Column], label: str, faults: Faults) -> _Header:
    number, cells = sheet.records[0]
    place, names = f"{label} row {number}", dict.fromkeys(c.name for c in by_key.values())
    header: _Header = {}
    seen = set()
    for i, cell in enumerate(cells):
        if cell == "":
            continue
        header[i] = None
        if isinstance(cell, Unusable):
            faults.add(place, f"the name of column {_letters(i)} {cell.cause}")
        elif (column := by_key.get(key_of(cell))) is None:
            if REMARKS.fullmatch(key_of(cell)):
                continue
            hint = "" if faults.full else did_you_mean(str(cell), names)
            hint = hint or f"; the columns are {', '.join(names)}"
            faults.add(place, f"{UNKNOWN_COLUMN} {quoted(str(cell))}{hint}")
        elif column in seen:
            faults.add(place, f'column "{column.name}" appears twice')
        else:
            header[i] = column
            seen.add(column)
    return header


def _check_titles(sheet: Sheet, known: Mapping[int, Column], label: str, faults: Faults) -> None:
    """Sorting a sheet can move data above its header, where it must not pass for a title."""
    for number, cells in sheet.titles:
        filled = {i: cell for i, cell in enumerate(cells) if i in known and cell != ""}
        if all(i in filled for i, column in known.items() if column.required) and any(
            known[i].numeric and is_number(cell) for i, cell in filled.items()
        ):
            faults.add(
                f"{label} row {number}",
                f"this looks like data, but the header is below it, in row {sheet.records[0][0]}",
            )


def _rows(
    sheet: Sheet, header: _Header, label: str, faults: Faults, sound_header: bool
) -> list[Row]:
    body, width = sheet.records[1:], len(sheet.records[0][1])
    known = [(i, column) for i, column in header.items() if column]
    numeric = [i for i, column in known if column.numeric]
    notation = Notation(
        (cells[i] for _, cells in body for i in numeric if i < len(cells)), sheet.separator
    )
    rows, last = [], max(header)
    unnamed: set[int] = set()
    for number, cells in body:
        place, values, sound = f"{label} row {number}", {}, sound_header
        if sheet.separator and (cause := _misfit(cells, header, last, width, sheet.separator)):
            faults.add(place, cause)
            # Its cells may have shifted, so only the first is where it belongs.
            first, column = known[0]
            if first == 0 and cells[0] and not column.numeric:
                values[column.name] = parse_cell(cells[0], column, notation)
            rows.append(Row(place, number, values, sound=False))
            continue
        for i, cell in enumerate(cells):
            if i not in header and cell != "":
                if i not in unnamed:
                    faults.add(
                        place, f"column {_letters(i)} has a value, but no name in the header"
                    )
                unnamed.add(i)
                sound = False
        for i, column in known:
            cell = cells[i] if i < len(cells) else ""
            try:
                if cell != "" or _is_needed(column, known, cells):
                    values[column.name] = parse_cell(cell, column, notation)
            except ValueError as error:
                faults.add(place, f"{column.name} {error}")
                sound = False
        rows.append(Row(place, number, values, sound))
    return rows


def _misfit(cells: Sequence[Cell], header: _Header, last: int, width: int, separator: str) -> str:
    """Why a line of text cannot be laid under the header, or nothing if it can."""
    if last < len(cells) <= width:
        return ""
    count = f"{len(cells)} cell{'s' * (len(cells) != 1)}"
    cause = f"{count}, but the header has {last + 1 if len(cells) <= last else width}"
    if len(cells) <= last:
        return f"{cause}; keep the separators of empty cells"
    split = separator == "," and any(
        (column := header.get(i)) and column.numeric and _DIGITS.fullmatch(str(whole))
        for i, (whole, decimals) in enumerate(pairwise(cells))
        if str(decimals).isdecimal()
    )
    # Empty cells at the end are harmless, unless a decimal comma may have pushed them there.
    final = header[last]
    if any(cells[width:]) or (split and not (final and final.required)):
        return cause + ("; a number with a decimal comma needs quotes" if split else "")
    return ""


def parse_cell(cell: Cell, column: Column, notation: Notation) -> str | float:
    if column.kind == "time":
        cell = (cell.moment or cell) if isinstance(cell, Unusable) else str(cell)
    if isinstance(cell, Unusable):
        raise ValueError(cell.cause)
    if cell == "":
        raise ValueError("is empty")
    if column.numeric:
        value = notation.number(cell)
        if value < 0 and column.kind == "non-negative":
            raise ValueError(f"{cell} is negative")
        return value
    if isinstance(cell, str):
        return bus_name(unguard(cell)) if column.kind == "bus" else unguard(cell)
    if cell % 1 != 0 or abs(cell) >= _MOST_DIGITS:
        raise ValueError(
            f"{cell} is stored as a number, which drops digits (1.10 becomes 1.1); format the "
            "column as text and type the name again"
        )
    return str(int(cell))


def _letters(index: int) -> str:
    """A column's name in a spreadsheet: A, B, ... AA."""
    rest, last = divmod(index, 26)
    return (_letters(rest - 1) if rest else "") + chr(ord("A") + last)
