"""Writing files in full or not at all, and tables in which no name passes for a formula."""

import csv
import io
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from types import NoneType
from typing import Any, BinaryIO

import msgspec
import numpy as np

from ...market.errors import legible, writing

_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')


@contextmanager
def new_file(path: Path) -> Iterator[BinaryIO]:
    """It takes its name only once it is whole."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with writing(path):
            with partial.open("wb") as file:
                yield file
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_file(path: Path, content: str | bytes) -> None:
    with new_file(path) as file:
        file.write(legible(content).encode() if isinstance(content, str) else content)


def copy_file(source: str | Path, target: str | Path) -> None:
    with open(source, "rb") as original, new_file(Path(target)) as copy:
        shutil.copyfileobj(original, copy)


def append(file: io.FileIO, content: bytes) -> None:
    """Unbuffered, a write that meets a limit takes part of the bytes, and only the next fails."""
    with writing(file.name):
        while content:
            content = content[file.write(content) :]


def append_file(path: Path, content: bytes) -> None:
    with writing(path), open(path, "ab", buffering=0) as file:
        append(file, content)


def append_columns(path: Path, columns: Mapping[str, Sequence[object]]) -> None:
    """Rows for the end of a table, with the cells of `write_table`. A new one gets its header."""
    header = [] if path.exists() else [map(_written, columns)]
    rows = chain(header, zip(*map(_written_column, columns.values()), strict=True), [()])
    append_file(path, "\n".join(map(",".join, rows)).encode(errors="replace"))


def _written_column(values: Sequence[Any]) -> Iterable[str]:
    """A year has tens of millions of cells, too many to round and print one at a time."""
    kinds = set(map(type, values))
    if kinds <= {str, NoneType} or kinds == {int}:
        return map({value: _written(value) for value in set(values)}.__getitem__, values)
    if kinds <= {float, NoneType}:
        numbers = np.array(values, float)
        if np.count_nonzero(~(abs(numbers) < 1e15)) == values.count(None):
            rounded = np.where(abs(numbers) < 1e3, numbers.round(12), numbers) + 0.0
            text = msgspec.json.encode(rounded.tolist()).decode()
            return text[1:-1].replace("null", "").split(",")
    return map(_written, values)


def _written(value: object) -> str:
    text = "" if value is None else str(_cell(value))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    with new_file(path) as file, io.TextIOWrapper(file, "utf-8", "replace", newline="") as text:
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows([_cell(value) for value in row] for row in rows)


def unguard(text: str) -> str:
    """A cell's text without the apostrophe that `write_table` may have put before it."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def guard(text: str) -> str:
    return "'" + text if _FORMULA.match(text) else text


def _cell(value: object) -> object:
    if isinstance(value, str):
        return guard(value)
    # Twelve decimals drop the solvers' rounding noise and nothing else.
    return round(float(value), 12) + 0.0 if isinstance(value, float) else value
