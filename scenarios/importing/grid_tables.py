"""An imported grid, written as an operator's tables."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from pathlib import Path

from ...market.errors import InputError
from ...market.grids.grid import Bus, Grid, Line
from ..format.left_out import LEFT_OUT_FILE, save_left_out
from ..tables.writing import write_table
from .labels import Labels

_FILES = ("buses.csv", "lines.csv", LEFT_OUT_FILE)
# Any other column is written only if a row needs it.
_BUS_COLUMNS = ("name", "load_mw", "generation_mw", "load_mvar", "v_min_pu", "v_max_pu")
_LINE_COLUMNS = ("from_bus", "to_bus", "x_pu", "r_pu", "limit_mva")


def check_vacant(folder: Path, *others: str) -> None:
    for name in (*others, *_FILES, *(name.replace(".csv", ".xlsx") for name in _FILES)):
        try:
            (folder / name).lstat()
        except OSError:
            continue
        raise InputError(f"{folder / name} exists, and is never overwritten; pick another --out")


def write_grid(
    grid: Grid,
    folder: Path,
    left_out: Sequence[str] = (),
    profile_names: Mapping[str, Mapping[str, str]] | None = None,
    limit_profiles: Sequence[str] = (),
    labels: Labels | None = None,
) -> None:
    """`profile_names` has, for a column such as `load_profile`, its entries by bus."""
    line_header, lines = _table(grid.lines, Line("", "", 0), _LINE_COLUMNS)
    labels = labels or Labels()
    for column, cells in (("limit_profile", limit_profiles), ("name", labels.names)):
        if any(cells):
            line_header.append(column)
            for row, name in zip(lines, cells, strict=True):
                row.append(name or None)
    header, buses = _table(grid.buses, Bus(""), _BUS_COLUMNS)
    for column, names in (profile_names or {}).items():
        if any(names.values()):
            header.append(column)
            for bus, row in zip(grid.buses, buses, strict=True):
                row.append(names.get(bus.name))
    if labels.places:
        header += ["x", "y"]
        for bus, row in zip(grid.buses, buses, strict=True):
            row += labels.places.get(bus.name, (None, None))
    check_vacant(folder)
    created = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in _FILES if left_out else _FILES[:2]:
            (folder / name).touch(exist_ok=False)
            created.append(folder / name)
        write_table(folder / "buses.csv", ["bus", *header[1:]], buses)
        write_table(folder / "lines.csv", line_header, lines)
        save_left_out(folder, left_out)
    except OSError as error:
        for path in created:
            path.unlink()
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None


def _table(
    records: Sequence[Bus | Line], blank: Bus | Line, always: Sequence[str]
) -> tuple[list[str], list[list[object]]]:
    def cell(record: Bus | Line, column: str) -> object:
        value = getattr(record, column)
        if column not in always and value == getattr(blank, column):
            return None
        # A float would be written to twelve decimals, which is too few for a tiny reactance.
        return Decimal(f"{value + 0.0:.14g}") if isinstance(value, float) else value

    columns = [
        column
        for column in blank.__struct_fields__
        if column in always or any(getattr(r, column) != getattr(blank, column) for r in records)
    ]
    return columns, [[cell(record, column) for column in columns] for record in records]
