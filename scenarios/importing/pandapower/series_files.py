"""A folder of a pandapower net's series, with a file for each column, such as `load.p_mw.csv`.

A file has a row for each period, and a column for each element, headed by its index. A first
column may have time stamps.
"""

import io
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ....market.errors import InputError
from ...tables.cells import Cell, Notation, Unusable, bus_name, is_number, quoted
from ...tables.sheets import OF_ONE_COLUMN, read_sheet
from ...tables.size_caps import MAX_FILE_BYTES, MAX_MAGNITUDE, MAX_PERIODS
from ...tables.table import Column, parse_cell
from ...tables.text import read_bytes
from ...tables.time_column import StampError, parse_column
from ...tables.timestamps import is_date
from ..network import Series
from .tables import Tables

_FILE = re.compile(r"([a-z]\w*)\.(\w+)\.(csv|xlsx|parquet)", re.IGNORECASE)
_VALUE = Column("value", "number")
_AS_ISO = "write it as 2030-03-14"
_Read = tuple[list[tuple[str, Series]], Mapping[int, Any]]
"""The columns, and each row's label by its number."""


@dataclass(frozen=True)
class SeriesFile:
    label: str
    columns: dict[str, Series]
    """By element."""
    times: Sequence[datetime] = ()
    """As they are written, if its rows have time stamps."""
    rows: Sequence[int] = ()
    """What an error calls each of those."""

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values())))

    def fault(self, error: StampError) -> InputError:
        return InputError(f"{self.label} row {self.rows[error.at]}: {error}")


def read_series(
    folder: Path, flag: str, held: Collection[tuple[str, str]], tables: Tables
) -> tuple[dict[tuple[str, str], SeriesFile], list[str]]:
    """Those of the tables' columns that are `held`, and the names of the other files."""
    files, unheld = {}, []
    for path in _files(folder, flag):
        label, parts = f"{folder.name}/{path.name}", _FILE.fullmatch(path.name)
        key = (parts[1].lower(), parts[2].lower()) if parts else None
        if not key or key not in held:
            unheld.append(path.name)
            continue
        if key in files:
            raise InputError(f"{label}: another file holds {'.'.join(key)} too; remove one")
        files[key], known = _read(path, label), {element.index for element in tables.all(key[0])}
        for index in (index for index in files[key].columns if index not in known):
            cause = f"column {quoted(index)} is not the index of a {key[0]} in {tables.label}"
            raise InputError(f"{label}: {cause}")
    if not files:
        raise InputError(f"{flag} {folder} has no file such as load.p_mw.csv or .parquet")
    return files, unheld


def _files(folder: Path, flag: str) -> list[Path]:
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{flag} {folder}: {error.strerror}") from None
    kinds = (".csv", ".xlsx", ".xls", ".parquet", ".json", ".p")
    return [p for p in paths if p.suffix.lower() in kinds and not p.name.startswith((".", "~$"))]


def _read(path: Path, label: str) -> SeriesFile:
    columns, labels = (_parquet if path.suffix.lower() == ".parquet" else _sheet)(path, label)
    if not columns or not 0 < len(columns[0][1]) <= MAX_PERIODS:
        cause = f"it needs a header of elements' indices, and 1 to {MAX_PERIODS:,} rows below it"
        raise InputError(f"{label}: {cause}")
    found: dict[str, Series] = {}
    for index, values in columns:
        if found.setdefault(index, values) is not values:
            raise InputError(f"{label}: column {quoted(index)} appears twice")
    file, stamps = SeriesFile(label, found, rows=list(labels)), list(labels.values())
    if not stamps or (isinstance(stamps[0], str) and not is_date(stamps[0])):
        return file
    try:
        if all(isinstance(own, datetime) for own in stamps):
            return replace(file, times=stamps)
        return replace(file, times=parse_column(list(map(str, stamps)), None, _AS_ISO))
    except StampError as error:
        raise file.fault(error) from None


def _parquet(path: Path, label: str) -> _Read:
    import pandas as pd

    data = io.BytesIO(read_bytes(path, label, MAX_FILE_BYTES))
    try:
        frame = pd.read_parquet(data)
        values = frame.to_numpy(float, na_value=math.nan)
    except (OSError, TypeError, ValueError):
        raise InputError(f"{label}: not a Parquet table of numbers") from None
    names = [bus_name(str(name)) for name in frame.columns]
    for row, column in np.argwhere(~(abs(values) <= MAX_MAGNITUDE))[:1].tolist():
        cause = f"column {names[column]} is {values[row, column]:g}"
        raise InputError(f"{label} row {row + 1}: {cause}, not a number within ±{MAX_MAGNITUDE:g}")
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    labels = (own.to_pydatetime() if isinstance(own, pd.Timestamp) else str(own) for own in index)
    return list(zip(names, values.T, strict=True)), dict(enumerate(labels, 1))


def _index(cell: Cell) -> str:
    """Nothing, if the cell cannot be an element's."""
    text = bus_name(str(cell)) if isinstance(cell, str | float) else ""
    return text if text.isdecimal() else ""


def _likeness(cells: Sequence[Cell]) -> int:
    """The header is the first row of indices, however many whole numbers the later ones have."""
    is_split = not any(mark in str(cell) for cell in cells for mark in ";\t|")
    # Unsplit, the line `0,0` would pass for an index with a decimal comma.
    return is_split and any(_index(cell) for cell in cells if "," not in str(cell))


def _counts(label: Cell) -> bool:
    """Whether it can be a period's number or time."""
    return not isinstance(label, str) or any(map(str.isdigit, label))


def _sheet(path: Path, label: str) -> _Read:
    """A first column that no index heads is the rows' labels."""
    sheet = read_sheet(path, label, _likeness, separators=OF_ONE_COLUMN)
    if not sheet.records:
        return [], {}
    (_, header), *body = sheet.records
    # A row of names, as wide as the data, would leave a first row of whole numbers as the header.
    for number, _ in (
        (n, row)
        for n, row in sheet.titles
        if any(map(is_number, row)) or (len(row) == len(header) and row[-1] != "")
    ):
        raise InputError(f"{label} row {number}: the header of elements' indices must come first")
    named = {i: _index(c) or str(c) for i, c in enumerate(header) if _index(c) or (i and c != "")}
    cells = (row[i] for _, row in body for i in named if i < len(row))
    notation, values = Notation(cells, sheet.separator), np.zeros((len(named), len(body)))
    for period, (number, row) in enumerate(body):
        if 0 not in named and _counts(body[0][1][0]) and not _counts(row[0]):
            cause = f"its label {quoted(str(row[0]))} is no period's; remove any row of totals"
            raise InputError(f"{label} row {number}: {cause}")
        if any(cell != "" for i, cell in enumerate(row) if i and i not in named):
            raise InputError(f"{label} row {number}: it has a value with no index in the header")
        for column, (i, index) in enumerate(named.items()):
            try:
                values[column, period] = parse_cell(row[i] if row[i:] else "", _VALUE, notation)
            except ValueError as error:
                raise InputError(f"{label} row {number}: column {index} {error}") from None
    firsts = ((number, row[0]) for number, row in body if 0 not in named)
    labels = {n: cell.moment if isinstance(cell, Unusable) else str(cell) for n, cell in firsts}
    return list(zip(named.values(), values, strict=True)), labels
