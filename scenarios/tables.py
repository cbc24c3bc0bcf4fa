"""Reading a table into typed rows."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from ..market.errors import InputError, did_you_mean
from .faults import Faults
from .text import read_text

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# Solvers work to about 1e-8, and beside larger numbers that is lost in rounding.
MAX_MAGNITUDE = 1e9


@dataclass(frozen=True)
class Column:
    name: str
    kind: Literal["text", "number", "non-negative"]
    required: bool = False


@dataclass(frozen=True)
class Row:
    place: str
    """The file and row, for an error."""
    number: int
    cells: dict[str, Any]
    """By column. An empty optional cell is absent."""


def read_table(folder: Path, file: str, columns: Sequence[Column], faults: Faults) -> list[Row]:
    """The rows that can be read. Each that cannot adds to `faults`. The header is row 1."""
    label = f"{folder.name}/{file}"
    records = _records(read_text(folder / file, label), label)
    first = next(records, None)
    if first is None:
        needed = ",".join(column.name for column in columns if column.required)
        raise InputError(f"{label}: the file is empty; it needs at least the header {needed}")
    header = _header(first[1], columns, f"{label} row {first[0]}")
    rows = []
    for number, texts in records:
        place, cells, sound = f"{label} row {number}", {}, True
        if len(texts) < len(header) or any(texts[len(header) :]):
            faults.add(place, f"{len(texts)} cells, but the header has {len(header)}")
            continue
        for column, text in zip(header, texts, strict=False):
            try:
                if text or column.required:
                    cells[column.name] = _parse(text, column)
            except ValueError as error:
                faults.add(place, f"{column.name} {error}")
                sound = False
        if sound:
            rows.append(Row(place, number, cells))
    return rows


def _records(text: str, label: str) -> Iterator[tuple[int, list[str]]]:
    number = 0
    try:
        for number, record in enumerate(csv.reader(io.StringIO(text), strict=True), start=1):
            cells = [cell.strip() for cell in record]
            if any(cells):
                yield number, cells
    except csv.Error as error:
        raise InputError(f"{label} row {number + 1}: not valid CSV ({error})") from None


def _header(names: list[str], columns: Sequence[Column], place: str) -> list[Column]:
    by_name, faults = {column.name: column for column in columns}, Faults()
    while not names[-1]:
        names.pop()
    for i, name in enumerate(names):
        if name not in by_name:
            hint = did_you_mean(name, by_name) or f"; the columns are {', '.join(by_name)}"
            faults.add(place, f'unknown column "{name}"{hint}')
        elif name in names[:i]:
            faults.add(place, f'column "{name}" appears twice')
    for column in columns:
        if column.required and column.name not in names:
            faults.add(place, f'column "{column.name}" is missing')
    faults.raise_any()
    return [by_name[name] for name in names]


def _parse(text: str, column: Column) -> str | float:
    if not text:
        raise ValueError("is empty")
    if column.kind == "text":
        return text
    if not _NUMBER.fullmatch(text):
        raise ValueError(f'"{text}" is not a number')
    value = float(text)
    if abs(value) > MAX_MAGNITUDE:
        raise ValueError(f"{text} is beyond the limit of ±{MAX_MAGNITUDE:g}")
    if value < 0 and column.kind == "non-negative":
        raise ValueError(f"{text} is negative")
    return value
