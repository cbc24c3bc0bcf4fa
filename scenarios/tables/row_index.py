"""Where each row of an ordinary CSV file starts, and which period it is of."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from .faults import IrregularError
from .size_caps import MAX_CELLS, MAX_ROWS

NO_PERIOD = 0
# Small enough for the processor's cache, and for the csv module's limit on a cell.
_BLOCK_BYTES, _LINE_BYTES = 2**18, 2**17
# A read costs about as much as copying this many bytes.
_GAP_BYTES = 2**14
_MOST_DIGITS = 7
_LINE_END, _RETURN, _QUOTE, _ZERO = b'\n\r"0'

_Bytes = NDArray[np.uint8]
_Places = NDArray[np.intp]


@dataclass(frozen=True)
class Layout:
    separator: str
    decimal_mark: str
    width: int
    period_at: int
    listed_at: int | None
    """The column whose distinct cells are wanted."""


@dataclass(frozen=True)
class RowIndex:
    starts: NDArray[np.uint32]
    """Of each line below the header, and last the end of the file."""
    periods: NDArray[np.unsignedinteger]
    """Of each line: `NO_PERIOD` for an empty cell, and one past the last for an empty row."""
    listed: set[str]


def index_rows(file: BinaryIO, layout: Layout, last_period: int) -> RowIndex:
    """From the file's position on. It takes six bytes a row, or eight from 65,535 periods."""
    starts, periods = array("I"), array("H" if last_period < 2**16 - 1 else "I")
    offset, listed = file.tell(), set()
    for block in _blocks(file):
        data = np.frombuffer(block, np.uint8)
        lines, filled, edges = _edges(block, data, layout)
        found = np.full(len(lines), last_period + 1, periods.typecode)
        first, end = _cells(data, lines[filled], edges, layout.period_at)
        found[filled] = _periods(data, first, end, layout.decimal_mark, last_period)
        if layout.listed_at is not None:
            listed |= _distinct(block, *_cells(data, lines[filled], edges, layout.listed_at))
        starts.frombytes((lines + offset).astype(np.uint32).tobytes())
        periods.frombytes(found.tobytes())
        offset += len(block)
    # The general reader also counts the rows above the header, and gives the exact verdict.
    if (rows := len(periods) + 1000) > MAX_ROWS or rows * (layout.width - 1) > MAX_CELLS:
        raise IrregularError
    starts.append(file.tell())
    return RowIndex(
        np.frombuffer(starts, np.uint32),
        np.frombuffer(periods, periods.typecode),
        {cell.decode() for cell in listed},
    )


def read_rows(file: BinaryIO, index: RowIndex, rows: NDArray[np.intp]) -> bytes:
    """The lines with these numbers, which ascend. Those that lie near each other share a read."""
    breaks = np.flatnonzero(np.diff(rows) > 1)
    starts = index.starts[rows[np.append(0, breaks + 1)]].astype(np.intp)
    ends = index.starts[rows[np.append(breaks, -1)] + 1].astype(np.intp)
    apart = (starts[1:] - ends[:-1] > _GAP_BYTES) | (np.diff(starts // _BLOCK_BYTES) > 0)
    cuts = [0, *(np.flatnonzero(apart) + 1).tolist(), len(starts)]
    bases = np.repeat(starts[cuts[:-1]], np.diff(cuts))
    spans = list(map(slice, (starts - bases).tolist(), (ends - bases).tolist()))
    parts: list[bytes] = []
    for a, b in pairwise(cuts):
        file.seek(int(bases[a]))
        parts += map(file.read(spans[b - 1].stop).__getitem__, spans[a:b])
    return b"".join(parts)


def _blocks(file: BinaryIO) -> Iterator[bytes]:
    """Whole lines of UTF-8."""
    while block := file.read(_BLOCK_BYTES) + file.readline(_LINE_BYTES):
        if b"\x1a" in block or b"\0" in block:
            raise IrregularError
        try:
            _ = block.isascii() or block.decode()
        except UnicodeDecodeError:
            raise IrregularError from None
        yield block if block.endswith(b"\n") else block + b"\n"


def _edges(block: bytes, data: _Bytes, layout: Layout) -> tuple[_Places, _Places | slice, _Places]:
    """The starts of the lines, which of them are not empty, and where each cell of those ends."""
    is_end = data == _LINE_END
    edges = np.flatnonzero(is_end | (data == ord(layout.separator)))
    if b'"' in block and (np.searchsorted(np.flatnonzero(data == _QUOTE), edges) & 1).any():
        raise IrregularError
    last = np.arange(layout.width - 1, len(edges), layout.width)
    if len(last) != np.count_nonzero(is_end) or not is_end[edges[last]].all():
        last = np.flatnonzero(is_end[edges])
    ends, counts = edges[last], np.diff(last, prepend=-1)
    lines = np.concatenate(([0], ends[:-1] + 1))
    lengths = ends - lines
    if lengths.max() >= _LINE_BYTES or counts.max() > layout.width:
        raise IrregularError
    if b"\r" in block:
        returns = data[ends - 1] == _RETURN
        if np.count_nonzero(returns) != np.count_nonzero(data == _RETURN):
            raise IrregularError
        lengths -= returns
    filled = lengths >= counts
    if (filled & (counts < layout.width)).any():
        raise IrregularError
    if filled.all():
        return lines, slice(None), edges.reshape(-1, layout.width)
    kept = edges[np.repeat(filled, counts)]
    return lines, np.flatnonzero(filled), kept.reshape(-1, layout.width)


def _cells(data: _Bytes, lines: _Places, edges: _Places, column: int) -> tuple[_Places, _Places]:
    """Where those of one column start and end."""
    first, end = edges[:, column - 1] + 1 if column else lines, edges[:, column]
    return first, end - (data[end - 1] == _RETURN) if column + 1 == edges.shape[1] else end


def _periods(data: _Bytes, first: _Places, end: _Places, mark: str, last: int) -> NDArray[np.int32]:
    """Digits, which pandas follows with `.0` in a column that has an empty cell."""
    lengths = end - first
    decimal = (lengths > 2) & (data.take(end - 2, mode="clip") == ord(mark))
    if decimal.any():
        dropped = 2 * (decimal & (data[end - 1] == _ZERO))
        end, lengths = end - dropped, lengths - dropped
    if (most := int(lengths.max(initial=0))) > _MOST_DIGITS:
        raise IrregularError
    values, lengths = np.zeros(len(end), np.int32), lengths.astype(np.uint8)
    for place in range(most, 0, -1):
        digits = (data.take(end - place, mode="clip") - np.uint8(_ZERO)) * (lengths >= place)
        if digits.max() > 9:
            raise IrregularError
        values = 10 * values + digits
    if values.max(initial=0) > last or np.count_nonzero(values) != np.count_nonzero(lengths):
        raise IrregularError
    return values


def _distinct(block: bytes, first: _Places, end: _Places) -> set[bytes]:
    """A few are sifted out by comparing eight bytes at a time, which is ten times as fast."""
    words = np.ndarray(len(block), "<u8", block + bytes(8), strides=(1,))
    found: set[bytes] = set()
    while len(first) and len(found) < 8:
        found.add(cell := block[first[0] : end[0]])
        other = end - first != len(cell)
        for at in range(0, len(cell), 8):
            part = cell[at : at + 8]
            mask, word = (
                np.uint64(int.from_bytes(b, "little")) for b in (b"\xff" * len(part), part)
            )
            other |= words[np.minimum(first + at, len(block) - 1)] & mask != word
        rest = np.flatnonzero(other)
        first, end = first[rest], end[rest]
    return found | {block[a:b] for a, b in zip(first.tolist(), end.tolist(), strict=True)}
