"""An FSP's private file, `bids.csv`."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from ...market.errors import meant, unknown
from ...market.periods import Periods
from ..tables.cells import bus_name, quoted, tidy
from ..tables.faults import Faults
from ..tables.table import Column, Row, scan_table
from .bid_dependencies import TIE_COLUMNS, check_dependencies
from .bid_series import SERIES_COLUMNS, written_out
from .bid_spans import SPAN_COLUMNS, check_spans
from .profiles import Profiles, period_of
from .stamped_rows import TIME_COLUMNS, with_periods

PLAIN_COLUMNS = (
    Column("bid", "text", required=True),
    Column("operator", "text", required=True),
    Column("bus", "bus", required=True),
    Column("direction", "text", required=True),
    Column("volume_mw", "non-negative", required=True),
    Column("price", "number", required=True, aliases=("price €/MWh", "price EUR/MWh")),
    Column("min_mw", "non-negative"),
    Column("period", "non-negative"),
)
BID_COLUMNS = (
    *(replace(c, or_else=("volume_mvar",)) if c.name == "volume_mw" else c for c in PLAIN_COLUMNS),
    *(Column(name, "non-negative") for name in ("volume_mvar", "min_mvar")),
    *TIE_COLUMNS,
    *SPAN_COLUMNS,
    *SERIES_COLUMNS,
    *TIME_COLUMNS,
)
_REACTIVE_NAMES = {"volume_mw": "volume_mvar", "min_mw": "min_mvar"}


def scan_bids(
    folder: Path,
    operators: Collection[str],
    periods: Periods,
    faults: Faults,
    profiles: Profiles,
) -> list[Row]:
    """Every row, sound or not. Only the operator can tell whether a bid's bus exists."""
    rows = stated_bids(folder, periods, faults)
    places: defaultdict[str, dict[int | None, str]] = defaultdict(dict)
    for row in rows:
        cells, period = row.cells, period_of(row, periods, faults)
        if "bid" in cells:
            # A bid with no period stands in all, and so clashes with any other of its name.
            earlier = places[cells["bid"]]
            clashes = (earlier.get(period), earlier.get(None)) if period else earlier.values()
            if first := next(filter(None, clashes), None):
                faults.add(row.place, f"bid {quoted(cells['bid'])} is already in {first}")
            earlier.setdefault(period, row.place)
        check_operator(row, operators, faults)
        if direction := cells.get("direction"):
            cells["direction"] = direction.lower()
            if cells["direction"] not in ("up", "down"):
                faults.add(row.place, unknown("direction", direction, ("up", "down")))
        _check_volume(row, faults)
    standing = {row.number for row in rows if "period" not in row.cells}
    rows = written_out(rows, profiles, periods, faults)
    check_dependencies(rows, periods, faults, standing)
    check_spans(rows, periods, faults)
    return rows


def stated_bids(folder: Path, periods: Periods, faults: Faults) -> list[Row]:
    """As the file has them, but with a period for each time."""
    return with_periods(scan_table(folder, "bids.csv", BID_COLUMNS, faults).rows, periods, faults)


def _check_volume(row: Row, faults: Faults) -> None:
    """A reactive bid's cells end up under the names of an active one's, beside its `unit`."""
    cells = row.cells
    unit = "mvar" if cells.get("volume_mvar", 0) or "volume_mw" not in cells else "mw"
    volume, least = cells.pop(f"volume_{unit}", None), cells.pop(f"min_{unit}", 0.0)
    for name in ("volume_mw", "min_mw", "volume_mvar", "min_mvar"):
        if cells.pop(name, 0) and volume is not None:
            faults.add(row.place, f"a bid with volume_{unit} takes no {name}")
    if volume is None and row.sound:
        faults.add(row.place, "volume_mvar is empty")
    if volume is not None:
        cells |= {"volume_mw": volume} | ({"min_mw": least} if least else {})
        cells |= {"unit": unit} if unit == "mvar" else {}
        if least > volume:
            faults.add(row.place, f"min_{unit} {least:g} is above volume_{unit} {volume:g}")


def as_written(cells: Mapping[str, Any]) -> dict[str, Any]:
    """A sound row's cells, or a bid's fields, under the columns that a file has for them."""
    names = _REACTIVE_NAMES if cells.get("unit") == "mvar" else {}
    return {names.get(name, name): cell for name, cell in cells.items() if name != "unit"}


def check_operator(row: Row, operators: Collection[str], faults: Faults) -> None:
    if (operator := row.cells.get("operator")) and operator not in operators:
        if name := operator_meant(operator, operators):
            row.cells["operator"] = name
        elif faults.full:
            faults.add(row.place, f"unknown operator {quoted(operator)}")
        else:
            faults.add(row.place, unknown("operator", operator, operators))


def operator_meant(word: str, operators: Collection[str]) -> str | None:
    return word if word in operators else _operator_meant(word, tuple(operators))


@lru_cache(maxsize=1024)
def _operator_meant(word: str, operators: tuple[str, ...]) -> str | None:
    spellings = _spellings(operators)
    return spellings.get(meant(word, spellings)) or spellings.get(bus_name(word))


@lru_cache(maxsize=1)
def _spellings(operators: tuple[str, ...]) -> dict[str, str]:
    return {tidy(name): name for name in operators}
