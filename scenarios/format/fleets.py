"""An FSP's private file `fleets.csv`: populations of devices, a row for each bus."""

import math
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from ...market.errors import meant, unknown
from ...market.periods import Periods
from ...market.record import Record
from ...market.system import System
from ..tables.cells import quoted
from ..tables.faults import Faults
from ..tables.sheets import is_offered
from ..tables.table import UNKNOWN_COLUMN, Column, Row, scan_table
from .bids import check_operator
from .profiles import Profiles, check_profile, is_share

FLEETS_FILE = "fleets.csv"
# Devices × periods × the days in which each may have a job. So many take some gigabytes.
_MOST_CELLS, _MOST_DEVICES = 25_000_000, 1_000_000

Parameters = Mapping[str, float | None]
"""The default of each, or None if a row must give it."""

PARAMETERS: dict[str, Parameters] = {
    "car": dict.fromkeys(("power_kw", "energy_kwh", "arrival_h", "departure_h")),
    "heat_pump": {"power_kw": None, "duty": 0.5, "comfort_k": 1, "inertia_h": 30, "lift_k": 30},
    "home_battery": {
        **{"power_kw": None, "energy_kwh": None},
        **{"charge": 0.5, "reserve": 0, "efficiency": 0.9},
    },
}
_POSITIVE = ("power_kw", "inertia_h", "lift_k", "efficiency")
_SHARES = ("duty", "charge", "reserve", "efficiency")
_SPREAD = "_spread"
_MOST_POOLS = 100
FLEET_COLUMNS = (
    *(Column(name, "text", required=True) for name in ("fleet", "kind", "operator")),
    Column("bus", "bus", required=True),
    Column("count", "non-negative", required=True),
    Column("price", "number", required=True),
    Column("down_price", "number"),
    Column("pools", "non-negative"),
    Column("profile", "text"),
    Column("zone", "bus"),
)


class FleetData(Record, frozen=True, kw_only=True):
    fleet: str
    kind: str
    operator: str
    bus: str
    count: int
    price: float
    down_price: float
    pools: int | None = None
    profile: str = ""
    zone: str = ""
    parameters: dict[str, tuple[float, float]]
    """The mean of each, and the most by which a device differs from it."""
    place: str

    @property
    def name(self) -> str:
        return f"{self.fleet}@{self.bus}"


def scan_fleets(
    folder: Path,
    system: System,
    operators: Collection[str],
    profiles: Profiles,
    own_kinds: Mapping[str, Parameters],
    faults: Faults,
) -> list[Row]:
    """Every row, sound or not. One of a known kind has its `parameters` as one cell."""
    if not is_offered(folder, FLEETS_FILE):
        return []
    kinds = {**PARAMETERS, **own_kinds}
    names = dict.fromkeys(name for own in kinds.values() for name in own)
    drawn = [Column(name + end, "non-negative") for name in names for end in ("", _SPREAD)]
    earlier = len(faults.lines)
    rows = scan_table(folder, FLEETS_FILE, (*FLEET_COLUMNS, *drawn), faults).rows
    if any(meant(row.cells["kind"], kinds) not in kinds for row in rows if "kind" in row.cells):
        # They may be that kind's parameters, and would hide the cause.
        faults.lines[earlier:] = [x for x in faults.lines[earlier:] if UNKNOWN_COLUMN not in x]
    first: dict[tuple[object, object], Row] = {}
    for row in rows:
        cells, site = row.cells, (row.cells.get("fleet"), row.cells.get("bus"))
        if all(site) and first.setdefault(site, row) is not row:
            where = f"{quoted(cells['fleet'])} at bus {quoted(cells['bus'])}"
            faults.add(row.place, f"the fleet {where} is already in row {first[site].number}")
        check_operator(row, operators, faults)
        check_profile(row, "profile", profiles, faults)
        if "kind" in cells:
            cells["kind"] = meant(cells["kind"], kinds)
            if cells["kind"] not in kinds:
                hint = "; a kind of your own needs its file, with --device"
                faults.add(row.place, unknown("kind", cells["kind"], kinds) + hint)
            elif row.sound:
                given = {
                    column.name: cells.pop(column.name) for column in drawn if column.name in cells
                }
                for cause in _causes(row, given, kinds[cells["kind"]], system, profiles):
                    faults.add(row.place, cause)
    if cause := too_many(sum(row.cells.get("count", 0) for row in rows), system.periods):
        faults.add(f"{folder.name}/{FLEETS_FILE}", cause)
    return rows


def too_many(count: float, time: Periods) -> str:
    """Why an FSP cannot have so many devices, or nothing if it can."""
    days = math.ceil(time.count * time.hours / 24)
    if count <= (most := min(_MOST_CELLS // (time.count * days), _MOST_DEVICES)):
        return ""
    cause = f"{count:,.0f} devices are more than the limit of {most:,} for {time.count:,} periods"
    return cause + "; cut the horizon into `days`" * (days > 1)


def fleet_of(row: Row) -> FleetData:
    whole = {key: int(row.cells[key]) for key in ("count", "pools") if key in row.cells}
    usual = {"down_price": -row.cells["price"] + 0.0, "place": row.place}
    cells: dict[str, Any] = usual | row.cells | whole
    return FleetData(**cells)


def _causes(
    row: Row, given: Mapping[str, float], own: Parameters, system: System, profiles: Profiles
) -> Iterator[str]:
    cells, kind = row.cells, row.cells["kind"]
    if not (cells["count"].is_integer() and cells["count"] >= 1):
        yield f"count must be a whole number, at least 1, not {cells['count']:g}"
    if (pools := cells.get("pools", 1)) not in range(1, _MOST_POOLS + 1):
        yield f"pools must be a whole number from 1 to {_MOST_POOLS}, not {pools:g}"
    if system.market_operator and "zone" not in cells:
        yield "the scenario has a day-ahead market, so a fleet needs its zone"
    if "profile" in cells and kind in ("car", "home_battery"):
        yield f"profile means nothing for a {kind}"
    elif kind == "heat_pump" and not is_share(profiles, cells.get("profile", "")):
        yield "a heat pump's profile is a share of its duty, from 0 to 1"
    for column in (column for column in given if column.removesuffix(_SPREAD) not in own):
        yield f"{column} means nothing for a {kind}"
    if missing := [name for name, default in own.items() if default is None and name not in given]:
        yield f"a {kind} needs {' and '.join(missing)}"
        return
    cells["parameters"] = parameters = {
        name: (float(given.get(name, default or 0.0)), given.get(name + _SPREAD, 0.0))
        for name, default in own.items()
    }
    ranges = {name: (mean - spread, mean + spread) for name, (mean, spread) in parameters.items()}
    causes = list(_range_causes(ranges, built_in=kind in PARAMETERS))
    yield from causes
    if kind == "car" and not causes:
        yield from _car_causes(parameters, ranges)
    if kind == "home_battery" and ranges["reserve"][1] > ranges["charge"][0] + 1e-12:
        yield "with their spreads, a battery's reserve could be above its charge"


def _range_causes(ranges: Mapping[str, tuple[float, float]], built_in: bool) -> Iterator[str]:
    for name, (low, high) in ranges.items():
        if built_in and name in ("arrival_h", "departure_h"):
            if (low + high) / 2 > 24:
                yield f"{name} is an hour of the day, from 0 to 24, not {(low + high) / 2:g}"
        elif built_in and name in _POSITIVE and low <= 0:
            yield f"{name} must be above 0, and with its spread it reaches {low:g}"
        elif low < 0:
            yield f"{name} cannot be negative, and with its spread it reaches {low:g}"
        elif built_in and name in _SHARES and high > 1 + 1e-12:
            yield f"{name} is a fraction up to 1, and with its spread it reaches {high:g}"


def _car_causes(
    parameters: Mapping[str, tuple[float, float]], ranges: Mapping[str, tuple[float, float]]
) -> Iterator[str]:
    (arrival, early), (departure, late) = parameters["arrival_h"], parameters["departure_h"]
    stay_h, spread_h = (departure - arrival) % 24, early + late
    needed_h = ranges["energy_kwh"][1] / ranges["power_kw"][0]
    if stay_h + spread_h >= 24:
        yield "with their spreads, a car could arrive again before it has left"
    elif stay_h - spread_h < needed_h:
        yield (
            f"with the spreads, a car could need {needed_h:.3g} h to charge and stay for only "
            f"{max(stay_h - spread_h, 0):.3g} h"
        )
