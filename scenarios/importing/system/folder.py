"""An assembled system, written as a scenario's folder."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ....market.errors import InputError
from ....market.system import Participant, System
from ...format.assets import ASSETS_FILE
from ...format.export import save_system
from ...format.forecasts import ACTUAL_FILE, ERRORS_FILE
from ...format.left_out import save_left_out
from ...format.profiles import PROFILES_FILE
from ...tables.size_caps import MAX_CELLS, MAX_FILE_BYTES, MAX_MAGNITUDE, MAX_ROWS
from ...tables.writing import write_table
from ..grid_tables import write_grid
from ..network import Series
from ..origin import save_origin
from .assembly import Assembly
from .forecasts import ForecastTables
from .operators import Operator
from .origins import holdings_origin
from .provenance import provenance_of, readme

_FIRST_COLUMNS = ("asset", "kind", "operator", "bus", "capacity_mw", "price")


def write_system(assembly: Assembly, folder: Path) -> System:
    """`folder` exists, and is the caller's to empty if this fails."""
    agents, forecasts = {}, assembly.forecasts.tables
    for operator in assembly.operators:
        role = "dso" if agents else "tso"
        agents[operator.name] = Participant(
            role, operator.model, security=operator.security, ratings=operator.ratings
        )
        schedule = operator.schedule
        profiles = schedule.profile_names, schedule.limit_profiles
        left_out = [*operator.left_out, *forecasts[operator.name].left_out]
        if circuit := operator.circuit:
            circuit.save(folder / operator.name)
            save_left_out(folder / operator.name, left_out)
        else:
            write_grid(schedule.grid, folder / operator.name, left_out, *profiles, operator.labels)
        own = circuit.changes.profiles if circuit else schedule.profiles
        _write_profiles(folder / operator.name, own)
        if operator.origin:
            save_origin(folder / operator.name, operator.origin)
    for operator in assembly.operators:
        if operator.fsp:
            agents[operator.fsp] = Participant("fsp")
            _write_holdings(folder / operator.fsp, operator)
            save_left_out(folder / operator.fsp, forecasts[operator.fsp].left_out)
            if operator.origin:
                save_origin(
                    folder / operator.fsp, holdings_origin(operator.name, operator.holdings)
                )
    for name in agents:
        _write_forecast(folder / name, forecasts[name])
    system = System(
        folder.resolve().name,
        agents,
        tuple(interface for operator in assembly.operators for interface in operator.interfaces),
        provenance_of(assembly).description,
        assembly.calendar.periods,
    )
    (folder / "README.md").write_text(readme(system.name, assembly), encoding="utf-8")
    save_system(folder, system)
    return system


def _write_holdings(folder: Path, operator: Operator) -> None:
    folder.mkdir()
    holdings = operator.holdings
    if assets := [asset | {"operator": operator.name} for asset in holdings.assets]:
        given = (column for asset in assets for column, value in asset.items() if value != "")
        header = list(dict.fromkeys((*_FIRST_COLUMNS, *given)))
        rows = [[asset.get(column) for column in header] for asset in assets]
        _write_checked(folder / ASSETS_FILE, header, rows, operator)
    if holdings.bids:
        header = ["bid", "operator", "bus", "direction", "volume_mw", "price"]
        rows: list[list[object]] = [
            [b.name, operator.name, b.bus, b.direction, b.volume_mw, b.price]
            for b, _ in holdings.bids
        ]
        optional = {
            "period": [period for _, period in holdings.bids],
            "min_mw": [bid.min_mw or None for bid, _ in holdings.bids],
        }
        for column, values in optional.items():
            if any(values):
                header.append(column)
                for row, value in zip(rows, values, strict=True):
                    row.append(value)
        _write_checked(folder / "bids.csv", header, rows, operator)
    _write_profiles(folder, holdings.profiles)


def _write_checked(
    path: Path, header: Sequence[str], rows: Sequence[Sequence[object]], operator: Operator
) -> None:
    for row in rows:
        for column, value in zip(header, row, strict=True):
            if isinstance(value, float) and not abs(value) <= MAX_MAGNITUDE:
                cause = f"{column} comes to {value:g}, beyond ±{MAX_MAGNITUDE:g}"
                raise InputError(f"{operator.source or operator.name} {row[0]}: {cause}")
    write_table(path, header, rows)
    if len(rows) > MAX_ROWS or path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(
            f"the {len(rows):,} rows of {path.parent.name}/{path.name} would be more than a table "
            "may hold; take fewer periods"
        )


def _write_forecast(folder: Path, tables: ForecastTables) -> None:
    if tables.errors:
        rows = ([name, e.sigma, e.sigma_abs, e.group] for name, e in tables.errors.items())
        write_table(folder / ERRORS_FILE, ["profile", "sigma", "sigma_abs", "group"], rows)
    _write_profiles(folder, tables.actual, ACTUAL_FILE)


def _write_profiles(
    folder: Path, profiles: Mapping[str, Series], name: str = PROFILES_FILE
) -> None:
    if not profiles:
        return
    too_large = InputError(
        f"the {len(profiles):,} profiles of {folder.name} would be more than a table may hold; "
        "take fewer --days, or more --minutes, or save fewer snapshots"
    )
    if sum(map(len, profiles.values())) > MAX_CELLS:
        raise too_large
    factors = np.round(np.column_stack(list(profiles.values())), 12) + 0.0
    # Not by `write_table`, which takes several times as long over a year's cells.
    with (folder / name).open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["period", *profiles])
        writer.writerows([period, *row.tolist()] for period, row in enumerate(factors, 1))
    if (folder / name).stat().st_size > MAX_FILE_BYTES:
        raise too_large
