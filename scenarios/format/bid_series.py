"""A bid whose price or volume follows a profile, written out as a row for each period."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ...market.periods import Periods
from ..tables.cells import quoted
from ..tables.faults import Faults
from ..tables.size_caps import MAX_MAGNITUDE, MAX_ROWS
from ..tables.table import Column, Row
from .profiles import Profiles, check_profile, factor, in_memory

_SCALED = {"price_profile": "price", "volume_profile": "volume_mw"}
SERIES_COLUMNS = tuple(Column(name, "text") for name in _SCALED)


def written_out(
    rows: Sequence[Row], profiles: Profiles, periods: Periods, faults: Faults
) -> list[Row]:
    """With none of these columns left."""
    varying = [row for row in rows if not row.cells.keys().isdisjoint(_SCALED)]
    if not varying:
        return list(rows)
    standing = [row for row in varying if "period" not in row.cells]
    if is_too_long := len(standing) * len(periods.all) > MAX_ROWS:
        cause = f"{len(standing):,} bids follow profiles over {len(periods.all):,} periods"
        faults.add(standing[0].place, f"{cause}, which makes more than {MAX_ROWS:,} rows")
    whole, found = in_memory(profiles), []
    for row in rows:
        for column in _SCALED:
            check_profile(row, column, profiles, faults)
        names = {column: row.cells.pop(column) for column in _SCALED if column in row.cells}
        is_known = all(name in whole for name in names.values())
        if names and is_known and row.sound and not is_too_long:
            found += _by_period(row, names, whole, periods, faults)
        else:
            found.append(row)
    return found


def _by_period(
    row: Row, names: dict[str, str], profiles: Profiles, periods: Periods, faults: Faults
) -> Iterator[Row]:
    own = row.cells.get("period")
    for period in periods.all if own is None else [int(own)] * (int(own) in periods.all):
        cells = row.cells | {"period": float(period)}
        for column, name in names.items():
            key = _SCALED[column]
            cells[key] = value = cells.get(key, 0.0) * factor(profiles, name, period) + 0.0
            if abs(value) > MAX_MAGNITUDE or (value < 0 and key != "price"):
                cause = f"{column} {quoted(name)} makes it {value:g} in period {period}"
                faults.add(row.place, f"{cause}, which no {column.partition('_')[0]} can be")
                return
        if cells.get("min_mw", 0) > cells.get("volume_mw", 0):
            # It cannot clear, but other rows may refer to it.
            cells["volume_mw"] = 0.0
            del cells["min_mw"]
        yield replace(row, cells=cells)
