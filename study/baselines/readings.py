"""Reading a table of meter readings."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import timedelta, tzinfo
from fnmatch import fnmatchcase
from pathlib import Path

from ...market.errors import InputError, meant, unknown
from ...scenarios.tables.faults import Faults
from ...scenarios.tables.table import Column, Row
from .event import Load, Readings
from .time_series import Stamped, by_instant, on_clock, own_clock, read_rows, stamped, step_of, zone

PER_MW = {"load_mw": 1, "load_kw": 1000, "load_mwh": 1, "load_kwh": 1000}
COLUMNS = (
    Column("meter", "text", aliases=("meter_id",)),
    *(Column(name, "number", aliases=(name.replace("load", "consumption"),)) for name in PER_MW),
)
_SHOWN = 10


@dataclass(frozen=True)
class MeterFile:
    readings: Readings
    clock: tzinfo | None
    """The zone of the readings' times, if it is known."""
    notes: list[str]


def read_readings(
    path: Path,
    meters: Sequence[str] = (),
    order: str | None = None,
    timezone: str | None = None,
    stamped_at_end: bool = False,
    controls: Sequence[str] = (),
) -> MeterFile:
    """The sum of `meters`, or the file's only meter, and each of the `controls`."""
    faults = Faults(in_scenario=False)
    rows = read_rows(path, COLUMNS, faults)
    unit, stamps = unit_of(rows, path), stamped(rows, order, faults)
    clock = zone(timezone) if timezone is not None else own_clock(stamps)
    if timezone is None and clock:
        faults.note(str(path), f"days and times are those of {clock}; --timezone gives local ones")

    found = by_meter(stamps)
    own = _participants(meters, found, path)
    others = _controls(controls, own, found, path)
    steps, loads = {}, {}
    for name in own + others:
        steps[name], loads[name] = _series(found[name], unit, clock, stamped_at_end, faults)
        if steps[name] != steps[own[0]]:
            raise InputError(
                f"{found[name][0][0].place}: the intervals of meters {own[0]} and {name} differ in "
                "length, so they cannot be combined"
            )
    if not (total := added([loads[name] for name in own])):
        raise InputError(f"{path}: at no time does each of the meters have a reading")
    group = {name: loads[name] for name in others}
    readings = Readings(str(path), steps[own[0]], total, tuple(own), group)
    return MeterFile(readings, clock, faults.notes)


def unit_of(rows: Sequence[Row], path: Path) -> str:
    units = [name for name in PER_MW if any(name in row.cells for row in rows)]
    if len(units) != 1:
        raise InputError(f"{path}: exactly one of the columns {', '.join(PER_MW)} needs readings")
    return units[0]


def per_mw(unit: str, step: timedelta) -> float:
    return PER_MW[unit] * (step / timedelta(hours=1) if unit.endswith("h") else 1)


def added(loads: Sequence[Load]) -> Load:
    """At the times that all have."""
    shared = set(loads[0]).intersection(*loads)
    return {moment: math.fsum(load[moment] for load in loads) for moment in sorted(shared)}


def by_meter(stamps: Stamped) -> dict[str, Stamped]:
    """In a file that names no meters, the only one has the empty name."""
    found: dict[str, Stamped] = {}
    for row, stamp in stamps:
        found.setdefault(row.cells.get("meter", ""), []).append((row, stamp))
    if "" in found and len(found) > 1:
        raise InputError(f"{found[''][0][0].place}: meter is empty, though other rows name one")
    return found


def _participants(meters: Sequence[str], found: Collection[str], path: Path) -> list[str]:
    if "" in found and meters:
        raise InputError(f"{path}: --meter is given, but the file names no meters")
    if len(found) > 1 and not meters:
        raise InputError(
            f"{path}: there are {len(found)} meters ({', '.join(list(found)[:_SHOWN])}); choose "
            "one with --meter, or repeat it to add several"
        )
    meters = [meant(meter, found) for meter in meters]
    for meter in meters:
        if meter not in found:
            raise InputError(f"{path}: {unknown('meter', meter, found)}")
        if meters.count(meter) > 1:
            raise InputError(f"--meter {meter} is given twice")
    return meters or list(found)


def _controls(
    patterns: Sequence[str], own: Collection[str], found: Collection[str], path: Path
) -> list[str]:
    if "" in found and patterns:
        raise InputError(f"{path}: --control is given, but the file names no meters")
    others, chosen = [name for name in found if name not in own], set()
    for pattern in (meant(pattern, found) for pattern in patterns):
        if pattern in own:
            raise InputError(f"--control {pattern} takes part in the event, so it is no control")
        if not others:
            raise InputError(f"{path}: every meter takes part, so none is left for --control")
        fitting = [name for name in others if fnmatchcase(name.casefold(), pattern.casefold())]
        if pattern not in found and not fitting:
            raise InputError(f"{path}: {unknown('--control', pattern, others)}")
        chosen.update([pattern] if pattern in found else fitting)
    return [name for name in others if name in chosen]


def _series(
    stamps: Stamped, unit: str, clock: tzinfo | None, stamped_at_end: bool, faults: Faults
) -> tuple[timedelta, Load]:
    """One meter's interval, and its load by each interval's start on the local clock."""
    rows, load = by_instant(stamps, clock, faults), {}
    if not (step := step_of(rows)):
        raise InputError(f"{stamps[0][0].place}: one reading does not show the interval's length")
    for instant, row in rows.items():
        local = on_clock(instant - step if stamped_at_end else instant, clock)
        if local and unit in row.cells:
            load[local] = row.cells[unit] / per_mw(unit, step)
    return step, load
