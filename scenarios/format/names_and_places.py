"""What an operator's tables say for people alone: its lines' names and its buses' places."""

from collections.abc import Sequence

from ...market.grids.grid import Grid
from ...market.grids.limits import line_names
from ..tables.cells import quoted
from ..tables.faults import Faults
from ..tables.table import Column, Row

NAME = Column("name", "bus")
PLACE = (Column("x", "number"), Column("y", "number"))
Places = dict[str, tuple[float, float]]


def take_places(buses: Sequence[Row], faults: Faults) -> Places:
    """By bus. The rows lose these columns."""
    places: Places = {}
    for row in buses:
        x, y = (row.cells.pop(column.name, None) for column in PLACE)
        if not row.sound:
            continue
        if x is not None and y is not None:
            places[row.cells["bus"]] = x, y
        elif (x, y) != (None, None):
            given, empty = "xy" if y is None else "yx"
            faults.add(row.place, f"it has {given} but no {empty}; give both or neither")
    return places


def take_names(lines: Sequence[Row], faults: Faults) -> list[str]:
    """One for each sound row, or none if no row has any. The rows lose that column."""
    first: dict[str, Row] = {}
    names = [row.cells.pop(NAME.name, "") for row in lines]
    for row, name in zip(lines, names, strict=True):
        if name and first.setdefault(name, row) is not row:
            faults.add(row.place, f"the name {quoted(name)} is already in row {first[name].number}")
    return [name for row, name in zip(lines, names, strict=True) if row.sound] if first else []


def check_against_ends(
    grid: Grid, names: Sequence[str], lines: Sequence[Row], faults: Faults
) -> None:
    """A line with no name goes by its ends, so no other may be called that."""
    if not names:
        return
    rows, unnamed = [row for row in lines if row.sound], dict[str, Row]()
    for row, name, label, line in zip(rows, names, line_names(grid), grid.lines, strict=True):
        if not name:
            unnamed[label.removeprefix("line ")] = row
            if line.has_changer:
                unnamed[f"{line.from_bus}-{line.to_bus}"] = row
    for row, name in zip(rows, names, strict=True):
        if other := unnamed.get(name):
            cause = f"row {other.number} has no name, and so goes by its ends as {quoted(name)} too"
            faults.add(row.place, f"{cause}; name that row, or rename this one")
