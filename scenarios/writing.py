"""Writing tables that a spreadsheet can open without taking a name for a formula."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows([_cell(value) for value in row] for row in rows)


def unguard(text: str) -> str:
    """A cell's text without the apostrophe that `write_table` may have put before it."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _cell(value: object) -> object:
    if isinstance(value, str) and _FORMULA.match(value):
        return "'" + value
    # Twelve decimals drop the solvers' rounding noise and nothing else.
    return round(float(value), 12) + 0.0 if isinstance(value, float) else value
