"""The cells of an xlsx workbook's one table."""

import io
import mimetypes
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import cache, lru_cache
from itertools import islice
from types import SimpleNamespace
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring

from ...market.errors import InputError
from .cells import Cell, Unusable, tidy
from .faults import IrregularError
from .size_caps import MAX_CELLS, MAX_ROWS, MAX_UNPACKED_BYTES

Likeness = Callable[[Sequence[Cell]], float]
"""How many of the table's columns a row names."""

TITLE_ROWS = 50
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+[0-9]+):""")
_LONG_BYTES = 2**20
_NAMESPACE = b'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
_PLAIN_START = re.compile(
    rb'(<\?xml version="1.0" encoding="(UTF|utf)-8"[^<>]*>)?\s*<worksheet ' + _NAMESPACE
)
_EMPTY_ROWS = re.compile(rb"\s*(?:<row [^<>]*/>\s*)*")
_PLAIN_ROW = re.compile(_EMPTY_ROWS.pattern + rb'<row r="([0-9]+)"[^<>/]*>\s*')
# Libraries that cannot calculate store 0 as each formula's result, and ask for this.
_UNCALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_NO_RESULT = Unusable("is a formula with no saved result; open and save the file in a spreadsheet")
_IS_MERGED = Unusable("is a merged cell; unmerge it, and give each row its own value")
_IS_DATE = "is a date or time; format the cell as text or as a number, and type it again"


def read_workbook(
    data: bytes, label: str, table: str, likeness: Likeness | None = None
) -> list[tuple[int, Sequence[Cell]]]:
    """The rows that are not empty, each with its number."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            # They concern styles and extensions, which openpyxl would drop on saving.
            warnings.simplefilter("ignore")
            # zipfile unpacks no more of a member than the size that it declares.
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{label}: the workbook unpacks to more than the limit of "
                    f"{MAX_UNPACKED_BYTES >> 20} MiB"
                )
            return _records(data, archive, label, table, likeness)
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:
        # A damaged file surfaces as whatever the zip, zlib or XML code beneath openpyxl raises.
        raise InputError(
            f"{label}: this is not a readable xlsx workbook ({error}); save it as xlsx or CSV"
        ) from None


def _records(
    data: bytes, archive: zipfile.ZipFile, label: str, table: str, likeness: Likeness | None
) -> list[tuple[int, Sequence[Cell]]]:
    sheet = _sheet(_open(data, results=False), label, table, likeness)
    xml = archive.read(sheet._worksheet_path)
    merged = {name.decode() for name in _MERGED.findall(xml)}
    if len(xml) > _LONG_BYTES and not merged:
        with suppress(IrregularError, ValueError, ParseError):
            return _plain_records(sheet, xml)
    rows: dict[int, list[Cell]] = {}
    formulas: dict[int, list[int]] = {}
    for number, row in _rows(sheet, label):
        cells = [_IS_MERGED if merged and _is_among(c, merged) else _content(c) for c in row]
        if any(cell != "" for cell in cells):
            rows[number] = cells
        if _NO_RESULT in cells:
            formulas[number] = [i for i, cell in enumerate(cells) if cell is _NO_RESULT]
    if formulas and not _UNCALCULATED.search(archive.read("xl/workbook.xml")):
        for number, row in _rows(_open(data, results=True)[sheet.title], label):
            for i in formulas.get(number, ()):
                # A formula whose result is empty text has no value, but has a type.
                if row[i].value is not None or row[i].data_type == "str":
                    rows[number][i] = _content(row[i])
    return [(number, cells) for number, cells in rows.items() if any(c != "" for c in cells)]


def _plain_records(sheet: Any, xml: bytes) -> list[tuple[int, Sequence[Cell]]]:
    """A long sheet with no formula. Its cells repeat, and openpyxl reads each kind only once."""
    from openpyxl.utils import column_index_from_string
    from openpyxl.worksheet._reader import WorkSheetParser

    book, start, end = sheet.parent, xml.index(b"<sheetData>"), xml.index(b"</sheetData>")
    if not _PLAIN_START.match(xml) or b"<!" in xml:
        raise IrregularError
    formats = {"date_formats": book._date_formats, "timedelta_formats": book._timedelta_formats}
    parser = WorkSheetParser("", sheet._shared_strings, epoch=book.epoch, **formats)

    @lru_cache(maxsize=2**16)
    def content(rest: bytes) -> Cell:
        cell = parser.parse_cell(fromstring(b"<c " + _NAMESPACE + rest))
        if cell["data_type"] == "f":
            raise IrregularError
        return _content(SimpleNamespace(**cell))

    column = cache(lambda letters: column_index_from_string(letters.decode()) - 1)
    *texts, tail = xml[start + len(b"<sheetData>") : end].split(b"</row>")
    records, last, count = [], 0, 0
    for text in texts:
        head, *pieces = text.split(b'<c r="')
        if not (row := _PLAIN_ROW.fullmatch(head)) or not last < int(row[1]) <= MAX_ROWS:
            raise IrregularError
        cells: list[Cell] = []
        for piece in pieces:
            name, _, rest = piece.partition(b'"')
            if gap := column(name.removesuffix(row[1])) - len(cells):
                if gap < 0:
                    raise IrregularError
                cells += [""] * gap
            cells.append(content(rest))
        last, count = int(row[1]), count + len(cells)
        if count > MAX_CELLS:
            raise IrregularError
        if any(cell != "" for cell in cells):
            records.append((last, cells))
    if not _EMPTY_ROWS.fullmatch(tail):
        raise IrregularError
    return records


def _open(data: bytes, results: bool) -> Any:
    # On import, openpyxl has the system's lists of media types read, which a confined agent may
    # not open. It needs none of them.
    known, mimetypes.knownfiles = mimetypes.knownfiles, []
    try:
        import openpyxl
    finally:
        mimetypes.knownfiles = known
    return openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=results, keep_links=False
    )


def _sheet(workbook: Any, label: str, table: str, likeness: Likeness | None) -> Any:
    filled = [
        sheet
        for sheet in workbook.worksheets
        if any(cell.value is not None for _, row in _rows(sheet, label) for cell in row)
    ]
    named = [sheet for sheet in filled if sheet.title.strip().casefold() == table.casefold()]
    if likeness and filled[1:] and not named:
        named = [
            sheet
            for sheet in filled
            if any(
                likeness([_content(cell) for cell in row]) > 1
                for _, row in islice(_rows(sheet, label), TITLE_ROWS)
            )
        ]
    if len(named or filled) > 1:
        raise InputError(
            f"{label}: the workbook has several sheets ({', '.join(s.title for s in filled)}); "
            f'name the one to read "{table}"'
        )
    return (named or filled or workbook.worksheets)[0]


def _rows(sheet: Any, label: str) -> Iterator[tuple[int, Sequence[Any]]]:
    # Some programs declare too small a range, and openpyxl would stop at its edge.
    sheet.reset_dimensions()
    cells = 0
    for number, row in enumerate(sheet.iter_rows(), start=1):
        cells += len(row)
        if number > MAX_ROWS or cells > MAX_CELLS:
            raise InputError(
                f"{label}: the sheet has more than the limit of {MAX_ROWS:,} rows or "
                f"{MAX_CELLS:,} cells"
            )
        yield number, row


def _is_among(cell: Any, coordinates: set[str]) -> bool:
    return cell.value is not None and cell.coordinate in coordinates


def _content(cell: Any) -> Cell:
    value = cell.value
    if value is None:
        return ""
    if cell.data_type == "f":
        return _NO_RESULT
    if cell.data_type == "e":
        return Unusable(f"holds the spreadsheet error {value}")
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, str):
        return tidy(value)
    return float(value) if isinstance(value, int | float) else Unusable(_IS_DATE, _iso(value))


def _iso(value: Any) -> str:
    if isinstance(value, datetime):
        # Times filled down by a formula drift by fractions of a second.
        rounded = (value + timedelta(milliseconds=500)).replace(microsecond=0)
        return str(rounded).removesuffix(" 00:00:00")
    return str(value)
