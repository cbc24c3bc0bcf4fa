"""An operator's private file `left_out.csv`: what its source has and its tables lack."""

from collections.abc import Sequence
from pathlib import Path

from ..tables.faults import Faults
from ..tables.sheets import is_offered
from ..tables.table import Column, scan_table
from ..tables.writing import write_table

LEFT_OUT_FILE = "left_out.csv"
_COLUMN = Column("warning", "text", required=True)


def scan_left_out(folder: Path, faults: Faults) -> tuple[str, ...]:
    if not is_offered(folder, LEFT_OUT_FILE):
        return ()
    rows = scan_table(folder, LEFT_OUT_FILE, [_COLUMN], faults).rows
    return tuple(row.cells[_COLUMN.name] for row in rows if row.sound)


def save_left_out(folder: Path, warnings: Sequence[str]) -> None:
    if warnings:
        write_table(folder / LEFT_OUT_FILE, [_COLUMN.name], ([text] for text in warnings))
