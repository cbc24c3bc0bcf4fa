"""Finding a table's file, and splitting it into rows of cells from its header down."""

import csv
import io
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...market.errors import InputError
from .cells import Cell, tidy
from .size_caps import MAX_CELLS, MAX_FILE_BYTES, MAX_ROWS
from .text import decode, read_bytes
from .workbooks import TITLE_ROWS, Likeness, read_workbook

Record = tuple[int, Sequence[Cell]]
"""A row that is not empty, with its number as a spreadsheet shows it."""

SEPARATORS = ",;\t|"
# A spreadsheet quotes only its own separator, and a header of one column does not show which that
# is. So such lines stay whole: ASCII's unit separator, which no text has, is tried first.
OF_ONE_COLUMN = f"\x1f{SEPARATORS}"
_DECLARATION = re.compile(r'"?sep=([^\n"])"?[,;\t ]*\n', re.IGNORECASE)
LONG_BYTES = 2**16
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Sheet:
    titles: list[Record]
    records: list[Record]
    """The header comes first."""
    separator: str = ""
    """Empty for a workbook."""
    code_page_assumed: bool = False
    hidden_lines: int = 0
    """Above the first row."""


def saved_as(folder: Path, file: str) -> list[Path]:
    """Those that exist of the CSV file and the workbook that may stand in its place."""
    paths = dict.fromkeys((folder / file, (folder / file).with_suffix(".xlsx")))
    return [path for path in paths if os.path.lexists(path)]


def is_offered(folder: Path, file: str) -> bool:
    """Whether an optional table is there, even misnamed, as in `Assets.CSV`."""
    stem = re.escape(Path(file).stem)
    table = re.compile(rf"{stem}(\.(csv|tsv|xlsx?|xlsm|ods))+(\.txt)?", re.IGNORECASE)
    return any(map(table.fullmatch, _near(folder, file)))


def _near(folder: Path, file: str) -> list[str]:
    start = f"{Path(file).stem}.".casefold()
    try:
        return sorted(name for name in os.listdir(folder) if name.casefold().startswith(start))
    except OSError:
        return []


def find_table(folder: Path, file: str) -> Path:
    found, label = saved_as(folder, file), f"{folder.name}/{file}"
    if len(found) > 1:
        raise InputError(f"{label}: {found[1].name} is there too, and they may differ; keep one")
    if found:
        return found[0]
    near = _near(folder, file)
    hint = f" ({near[0]} is there; save it as {file} or {Path(file).stem}.xlsx)" if near else ""
    raise InputError(f"{label}: the file is missing{hint}")


def long_file(folder: Path, file: str) -> Path | None:
    """The table's CSV file, if it is large enough to be worth leaving on disk."""
    path = folder / file
    if saved_as(folder, file) == [path] and os.path.isfile(path):
        return path if LONG_BYTES < os.path.getsize(path) <= MAX_FILE_BYTES else None
    return None


def read_sheet(
    path: Path,
    label: str,
    likeness: Likeness,
    any_sheet: bool = False,
    separators: str = SEPARATORS,
) -> Sheet:
    return sheet_of(read_bytes(path, label), label, path.stem, likeness, any_sheet, separators)


def sheet_of(
    data: bytes,
    label: str,
    table: str,
    likeness: Likeness,
    any_sheet: bool = False,
    separators: str = SEPARATORS,
) -> Sheet:
    """The content decides between text and workbook, as a renamed file keeps its own."""
    if data.startswith(_OLD_OFFICE):
        raise InputError(
            f"{label}: this is an .xls workbook or has a password; save it as plain xlsx or CSV"
        )
    if data.startswith(_ZIP):
        records = read_workbook(data, label, table, likeness if any_sheet else None)
        start = _header_among(records, likeness)[1]
        return Sheet(records[:start], records[start:])

    text, assumed = decode(data, label)
    if declared := _DECLARATION.match(text):
        # Excel hides this line, so it does not count as a row.
        text, separators = text[declared.end() :], declared[1]
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{label}: the file has more than the limit of {MAX_ROWS:,} rows")
    separator, titles, header_row = _layout(text, separators, likeness)
    if text.count(separator) > MAX_CELLS:
        raise InputError(f"{label}: the file has more than the limit of {MAX_CELLS:,} cells")
    records = _records(text, separator, header_row, label)
    return Sheet(titles, records, separator, assumed, 1 if declared else 0)


def _header_among(records: Sequence[Record], likeness: Likeness) -> tuple[float, int]:
    """The greatest likeness near the top, and the index of the first row that has it."""
    scores = [likeness(cells) for _, cells in records[:TITLE_ROWS]] or [0]
    return max(scores), scores.index(max(scores))


def _layout(text: str, separators: str, likeness: Likeness) -> tuple[str, list[Record], int]:
    """The separator that brings out the best header, the rows above that, and its number."""
    best, layout = -1.0, (separators[0], [], 1)
    for separator in separators:
        top: list[Record] = []
        try:
            rows = _filled(enumerate(csv_rows(io.StringIO(text[: 2**20]), separator), start=1))
            top.extend(itertools.islice(rows, TITLE_ROWS))
        except csv.Error:
            pass  # The rows before the fault are enough here, and `_records` reports it.
        score, start = _header_among(top, likeness)
        if score > best:
            best, layout = score, (separator, top[:start], top[start][0] if top else 1)
    return layout


def _records(text: str, separator: str, header_row: int, label: str) -> list[Record]:
    lines, rows = io.StringIO(text), itertools.count(header_row)
    try:
        # A title may use quotes freely.
        for _ in itertools.islice(csv_rows(lines, separator), header_row - 1):
            pass
        return list(_filled(zip(rows, csv_rows(lines, separator, strict=True), strict=False)))
    except csv.Error as error:
        raise InputError(
            f"{label} row {next(rows) - 1}: not valid CSV ({error}); look for a stray quote"
        ) from None


def csv_rows(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ", strict=strict)


def _filled(rows: Iterable[tuple[int, list[str]]]) -> Iterator[Record]:
    for number, texts in rows:
        cells = tuple(map(tidy, texts))
        if any(cells):
            yield number, cells
