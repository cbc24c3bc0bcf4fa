"""A long CSV file with a `period` column, which stays on disk and is read a window at a time.

Nothing here words a fault. Whatever is not plainly sound is left to `scan_table`.
"""

import csv
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from ...market.errors import InputError
from .cells import Notation, tidy
from .faults import Faults, IrregularError
from .row_index import NO_PERIOD, Layout, index_rows, read_rows
from .sheets import SEPARATORS, csv_rows, sheet_of
from .size_caps import MAX_MAGNITUDE
from .table import Column, likeness_to, parse_cell, scan_header
from .text import has_binary

_TOP_ROWS, _TOP_ROW_BYTES = 100, 2**17
_WINDOW_PERIODS, _WINDOW_BYTES, _KEPT_BYTES = 96, 2**18, 2**19

Made = TypeVar("Made")


@dataclass(frozen=True)
class Window:
    """The rows of some periods, by period and then as in the file."""

    periods: NDArray[np.unsignedinteger]
    numbers: NDArray[np.intp]
    """Of the rows, as a spreadsheet shows them."""
    cells: dict[str, list[Any]]
    """By column, but for `period`. An empty optional cell is None."""

    def slices(self) -> Iterator[tuple[int, slice]]:
        """Each period that has rows, with those."""
        periods, starts = (each.tolist() for each in np.unique(self.periods, return_index=True))
        return zip(periods, map(slice, starts, [*starts[1:], None]), strict=False)


class LongTable:
    def __init__(
        self,
        path: Path,
        columns: Sequence[Column],
        periods: range,
        checked: bool,
        other_columns: Literal["number"] | None = None,
        listed: str = "",
    ) -> None:
        """`listed` names a column whose distinct values are wanted at once."""
        self.label = f"{path.parent.name}/{path.name}"
        self._path, self._periods, self._checked = path.absolute(), periods, checked
        self._stamp: tuple[int, ...] | None = None
        with self._opened() as file:
            self._read_top(file, columns, other_columns)
            at = {column.name: i for i, column in self._header.items() if column}
            if "period" not in at:
                raise IrregularError
            mark = self._notation.mark or "."
            layout = Layout(self._separator, mark, self._width, at["period"], at.get(listed))
            self._index = index_rows(file, layout, len(periods))
        self._columns = {i: c for i, c in self._header.items() if c and c.name != "period"}
        self.names = [column.name for column in self._columns.values()]
        self.listed: set[str] = set()
        if cells := [self._split(f"{cell}\n", 1)[0][0] for cell in self._index.listed]:
            self.listed.update(self._values(cells, self._columns[at[listed]]))
        period_bytes = int(self._index.starts[-1]) // len(periods) + 1
        self.span = min(max(_WINDOW_BYTES // period_bytes, 1), _WINDOW_PERIODS)
        """How many periods a window has."""
        self._kept = max(_KEPT_BYTES // (self.span * period_bytes), 2)

    def rows_by_period(self) -> NDArray[np.intp]:
        """Their counts, from that of the rows with no period on."""
        periods, counts = self._index.periods, np.zeros(len(self._periods) + 2, np.intp)
        for start in range(0, len(periods), 2**17):
            counts += np.bincount(periods[start : start + 2**17], minlength=len(counts))
        return counts[:-1]

    def windows(self) -> Iterator[Window]:
        for start in range(0, len(self._periods), self.span):
            part = self._periods[start : start + self.span]
            yield self._window(part[0], part[-1])

    def without_period(self) -> Window:
        return self._window(NO_PERIOD, NO_PERIOD)

    def cached(self, make: Callable[[Window], Made]) -> Callable[[int], Made]:
        """What `make` makes of the window with this number, from 0. The latest are kept."""

        @lru_cache(self._kept)
        def made(number: int) -> Made:
            with self.as_checked():
                part = self._periods[number * self.span :][: self.span]
                return make(self._window(part[0], part[-1]))

        return made

    @contextmanager
    def as_checked(self) -> Iterator[None]:
        """Once the check has passed, only a change can make the file irregular."""
        try:
            yield
        except IrregularError:
            raise self._changed() from None

    def _changed(self) -> InputError:
        return InputError(
            f"{self.label}: the file changed while it was in use; leave it alone, and start again"
        )

    @contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        try:
            with self._path.open("rb") as file:
                self._check_stamp(file)
                try:
                    yield file
                finally:
                    self._check_stamp(file)
        except OSError:
            raise (self._changed() if self._stamp else IrregularError()) from None

    def _check_stamp(self, file: BinaryIO) -> None:
        status = os.fstat(file.fileno())
        stamp = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        if stamp != (self._stamp or stamp):
            raise self._changed()
        self._stamp = stamp

    def _read_top(
        self, file: BinaryIO, columns: Sequence[Column], other_columns: Literal["number"] | None
    ) -> None:
        """Leaves the file at the line below the header."""
        lines, faults = [file.readline(_TOP_ROW_BYTES) for _ in range(_TOP_ROWS)], Faults()
        top = b"".join(lines)
        if b"\0" in top or top.count(b"\r") != top.count(b"\r\n"):
            raise IrregularError
        try:
            sheet = sheet_of(top, self.label, self._path.stem, likeness_to(columns))
        except InputError:
            raise IrregularError from None
        if not sheet.records or sheet.code_page_assumed or sheet.separator not in tuple(SEPARATORS):
            raise IrregularError
        (row, titles), *body = sheet.records
        self._header, _ = scan_header(sheet, columns, other_columns, self.label, faults)
        self._separator, self._width, self._first_row = sheet.separator, len(titles), row + 1
        above = lines[: row + sheet.hidden_lines]
        if faults.lines or not above[-1].endswith(b"\n"):
            raise IrregularError
        found = self._split(above[-1].decode("utf-8-sig").replace("\r", ""), self._width)
        if tuple(tidy(cells[0]) for cells in found) != titles:
            raise IrregularError
        numeric = [i for i, column in self._header.items() if column and column.numeric]
        numbers = (cells[i] for _, cells in body for i in numeric if i < len(cells))
        self._notation = Notation(numbers, sheet.separator, self._checked)
        # No cell of an ordinary file holds its separator, so a comma leaves only the point.
        if not self._notation.evidence and sheet.separator != ",":
            raise IrregularError
        file.seek(sum(map(len, above)))

    def _window(self, first: int, last: int) -> Window:
        periods = self._index.periods
        rows = np.flatnonzero((periods >= first) & (periods <= last))
        text, found = self._text(rows), periods[rows]
        if (found[1:] < found[:-1]).any():
            order, lines = np.argsort(found, kind="stable"), text.split("\n")
            text = "\n".join([*map(lines.__getitem__, order.tolist()), ""])
            rows, found = rows[order], found[order]
        columns = self._split(text, self._width)
        unnamed = (cells for i, cells in enumerate(columns) if i not in self._header)
        if len(columns[0]) != len(rows) or any(any(map(tidy, set(cells))) for cells in unnamed):
            raise IrregularError
        cells = {c.name: self._values(columns[i], c) for i, c in self._columns.items()}
        return Window(found, rows + self._first_row, cells)

    def _text(self, rows: NDArray[np.intp]) -> str:
        if not len(rows):
            return ""
        with self._opened() as file:
            data = read_rows(file, self._index, rows).replace(b"\r", b"")
        if has_binary(data):
            raise IrregularError
        return data.decode().removesuffix("\n") + "\n"

    def _split(self, text: str, width: int) -> list[list[str]]:
        """Whole lines, as columns."""
        if '"' not in text:
            cells = text.replace("\n", self._separator).split(self._separator)
            cells.pop()
        else:
            try:
                rows = csv_rows(text.split("\n")[:-1], self._separator, strict=True)
                cells = [cell for row in rows for cell in row]
            except csv.Error:
                raise IrregularError from None
        if len(cells) != width * text.count("\n"):
            raise IrregularError
        return [cells[i::width] for i in range(width)]

    def _values(self, cells: list[str], column: Column) -> list[Any]:
        if column.numeric and (numbers := _plain_numbers(cells, self._notation.mark or ".")):
            least = 0 if column.kind == "non-negative" else -MAX_MAGNITUDE
            if least <= min(numbers) and max(numbers) <= MAX_MAGNITUDE:
                return numbers
        values: dict[str, Any] = dict.fromkeys(cells)
        try:
            for cell in values:
                if (text := tidy(cell)) or column.required:
                    values[cell] = parse_cell(text, column, self._notation)
        except ValueError:
            raise IrregularError from None
        return list(map(values.__getitem__, cells))


def _plain_numbers(cells: list[str], mark: str) -> list[float]:
    """Empty unless all are plain. Among these signs, `float` takes just what `Notation` does."""
    text = "\n".join(cells)
    if not text.encode().translate(None, b"\n0123456789+-eE" + mark.encode()):
        with suppress(ValueError):
            return list(map(float, cells if mark == "." else text.replace(mark, ".").split("\n")))
    return []
