"""An agent's private file `profiles.csv`: a column of factors per profile, a row per period."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Protocol, runtime_checkable

from ...market.errors import InputError, did_you_mean, meant
from ...market.periods import Periods
from ..tables.cells import is_number, quoted
from ..tables.faults import Faults, IrregularError
from ..tables.sheets import is_offered, long_file
from ..tables.size_caps import MAX_PERIODS, MAX_ROWS
from ..tables.table import Column, Row, Table, scan_table
from .stamped_rows import SERIES_TIMES, series_by_time, take_stamps

PROFILES_FILE = "profiles.csv"
PERIOD = Column("period", "non-negative", required=True)
SERIES_COLUMNS = (replace(PERIOD, or_else=("time", "date")), *SERIES_TIMES)

Profiles = Mapping[str, Sequence[float]]


@runtime_checkable
class ProfilesOnDisk(Protocol):
    beyond_a_share: set[str]

    def whole(self) -> Profiles: ...


def scan_profiles(
    folder: Path, periods: Periods, faults: Faults, checked: bool = False, file: str = PROFILES_FILE
) -> Profiles:
    if not is_offered(folder, file):
        return {}
    if path := long_file(folder, file):
        # Imported here so that no command waits for NumPy over small tables.
        from .long_profiles import LongProfiles

        with suppress(IrregularError):
            return LongProfiles(path, PERIOD, periods.all, checked)
    table = _scan_series(folder, file, faults, MAX_ROWS)
    try:
        by_time = series_by_time(table.rows, f"{folder.name}/{table.file}", periods, faults)
    except InputError as error:
        faults.include(error)
        by_time, table = None, replace(table, readable=False)
    return _in_order(table, folder, periods, faults) if by_time is None else by_time


def _scan_series(folder: Path, file: str, faults: Faults, max_rows: int) -> Table:
    """Beside a `period`, a column of numbers is a profile, even if its name is `time`."""
    own = Faults()
    table = scan_table(folder, file, SERIES_COLUMNS, own, max_rows, "number")
    first = table.rows[0].cells if table.rows else {}
    if "period" in first and any(is_number(first.get(c.name, "")) for c in SERIES_TIMES):
        return scan_table(folder, file, [PERIOD], faults, max_rows, "number")
    faults.lines += own.lines
    faults.notes += own.notes
    return table


def read_profile_table(path: Path) -> Profiles:
    """A table outside any scenario, whose highest period tells how many there are."""
    faults, folder = Faults(in_scenario=False), path.absolute().parent
    table = _scan_series(folder, path.name, faults, MAX_PERIODS)
    for row, _ in take_stamps(table.rows):
        if "period" not in row.cells and not faults.lines:
            faults.add(row.place, "outside a scenario, a table needs a period in each row")
    faults.raise_any()
    last = max((int(row.cells["period"]) for row in table.rows), default=0)
    profiles = _in_order(table, folder, Periods(min(last, MAX_PERIODS)), faults)
    faults.raise_any()
    return profiles


def _in_order(table: Table, folder: Path, periods: Periods, faults: Faults) -> Profiles:
    by_period: dict[int, Row] = {}
    for row in table.rows:
        period = period_of(row, periods, faults)
        if period and by_period.setdefault(period, row) is not row:
            faults.add(row.place, f"period {period} is already in row {by_period[period].number}")
    missing = [period for period in periods.all if period not in by_period]
    if missing and table.readable and all(row.sound for row in table.rows):
        counts = f"{len(missing):,} of the scenario's {len(periods.all):,} periods"
        faults.add(
            f"{folder.name}/{table.file}", f"period {missing[0]} has no row; {counts} lack one"
        )
    names = dict.fromkeys(name for row in table.rows for name in row.cells if name != "period")
    rows = [by_period[period].cells if period in by_period else {} for period in periods.all]
    return {name: [cells.get(name, 0.0) for cells in rows] for name in names}


def period_of(row: Row, periods: Periods, faults: Faults) -> int | None:
    """The row's period, if it has a sound one."""
    if (period := row.cells.get("period")) is None:
        return None
    if period.is_integer() and int(period) in periods.all:
        return int(period)
    faults.add(
        row.place, f"period {period:g} is not one of the scenario's, 1 to {len(periods.all)}"
    )
    return None


def check_profile(row: Row, column: str, profiles: Profiles, faults: Faults) -> None:
    if not (name := row.cells.get(column)) or name in profiles:
        return
    row.cells[column] = meant(name, profiles)
    if row.cells[column] not in profiles:
        hint = "" if faults.full else did_you_mean(name, profiles)
        faults.add(row.place, f"{column} {quoted(name)} is not a column of {PROFILES_FILE}{hint}")


def is_share(profiles: Profiles, name: str) -> bool:
    """Whether a profile stays from 0 to 1."""
    if isinstance(profiles, ProfilesOnDisk):
        return name not in profiles.beyond_a_share
    return all(0 <= share <= 1 for share in profiles.get(name, ()))


def in_memory(profiles: Profiles) -> Profiles:
    """For whoever goes through the periods of one profile after another."""
    return profiles.whole() if isinstance(profiles, ProfilesOnDisk) else profiles


def factor(profiles: Profiles, name: str, period: int) -> float:
    return profiles[name][period - 1] if name else 1.0
