"""An operator's private files, `buses.csv` and `lines.csv`."""

import math
import re
from decimal import Decimal
from itertools import chain, repeat
from pathlib import Path

from msgspec.structs import replace

from ...market.grids.grid import NEVER_LOST, Bus, Grid, Line
from ...market.grids.names import LineNames
from ...market.system import Physics, System
from ..tables.cells import quoted
from ..tables.faults import Faults
from ..tables.sheets import saved_as
from ..tables.size_caps import MAX_BUSES, MAX_OUTAGE_PAIRS, odd_set_point
from ..tables.table import Column, Row, Table, scan_table
from .controls import check_controls
from .forecasts import ERRORS_FILE, Bounds, scan_forecast
from .grid_series import BusList, GridSeries
from .left_out import scan_left_out
from .line_units import REACTANCES, UNIT_COLUMNS, in_per_unit
from .locate import PUBLIC_FILE
from .measured import PROFILE_OF, adopt_measured, note_idle_profiles
from .names_and_places import NAME, PLACE, check_against_ends, take_names, take_places
from .profiles import PROFILES_FILE, Profiles, check_profile, in_memory, is_share, scan_profiles

_RATING = Bounds(math.inf, "a factor on a rating must be at least 0")
_PROFILE_COLUMNS = tuple(PROFILE_OF.values())
BUS_COLUMNS = (
    Column("bus", "bus", required=True),
    Column("vn_kv", "non-negative"),
    Column("load_mw", "number"),
    Column("generation_mw", "number"),
    Column("load_mvar", "number"),
    Column("v_min_pu", "non-negative"),
    Column("v_max_pu", "non-negative"),
    Column("imbalance_mw", "number"),
    Column("zone", "bus"),
    Column("v_set_pu", "non-negative"),
    Column("shunt_mvar", "number"),
    Column("no_load_mw", "number"),
    *(Column(name, "number") for name in ("q_min_mvar", "q_max_mvar")),
    *(Column(f"{part}_load_{unit}", "number") for part in "zi" for unit in ("mw", "mvar")),
    *(Column(name, "text") for name in _PROFILE_COLUMNS),
    *PLACE,
)
LINE_COLUMNS = (
    Column("from_bus", "bus", required=True),
    Column("to_bus", "bus", required=True),
    Column("x_pu", "number", required=True, or_else=REACTANCES),
    Column("r_pu", "number"),
    Column("limit_mw", "non-negative"),
    Column("limit_mvar", "non-negative"),
    Column("limit_mva", "non-negative"),
    Column("emergency_limit_mw", "non-negative"),
    *(Column(name, "non-negative") for name in ("ratio", "ratio_min", "ratio_max", "ratio_step")),
    *(Column(name, "number") for name in ("shift_deg", "b_pu", "g_pu")),
    *(Column(name, "number") for name in ("min_angle_deg", "max_angle_deg")),
    Column("limit_profile", "text"),
    Column("equipment", "bus"),
    *UNIT_COLUMNS,
    NAME,
)
_NUMERAL = re.compile(r"[0-9]+(\.[0-9]+)?")
_ENDS = ("from_bus", "to_bus")


def read_grid(scenario: Path, system: System, operator: str) -> Grid:
    """In the first period."""
    return read_grid_series(scenario, system, operator).at(1)


def read_grid_series(
    scenario: Path, system: System, operator: str, checked: bool = False
) -> GridSeries:
    """`checked` says that these very files have passed the whole check, which saves time."""
    faults = Faults()
    series, _ = scan_grid(scenario, system, operator, faults, checked)
    faults.raise_any()
    return series


def scan_grid(
    scenario: Path, system: System, operator: str, faults: Faults, checked: bool = False
) -> tuple[GridSeries, BusList]:
    """The grid of the sound rows, which is the whole grid only if no fault was added."""
    folder, agent = scenario / operator, system.agents[operator]
    if agent.physics.phases:
        # Imported here so that the launcher, which reads no grid, does not wait for NumPy.
        from .opendss.feeders import scan_feeder

        return scan_feeder(scenario, system, operator, faults, checked)
    buses = scan_table(folder, "buses.csv", BUS_COLUMNS, faults, MAX_BUSES)
    if buses.readable and not buses.rows:
        faults.add(f"{operator}/{buses.file}", "there is no bus below the header")
    by_name = _by_name(buses, faults)
    _note_equal_numbers(by_name, faults)
    listed = BusList(buses.file, frozenset(by_name))

    lines = scan_table(folder, "lines.csv", LINE_COLUMNS, faults)
    lines.rows[:] = [in_per_unit(row, by_name, agent, faults) for row in lines.rows]
    for row in buses.rows:
        row.cells.pop("vn_kv", None)
    joining = [row for row in lines.rows if _joins(row, listed, faults)]
    for row in lines.rows:
        _check_line(row, faults)
    _spell_equipment_alike(lines.rows)
    check_controls(buses.rows, joining, faults)
    for interface in system.interfaces_below(operator):
        place = f"{PUBLIC_FILE} interface of {interface.dso}"
        key = "parent_bus" if interface.parent else "tso_bus"
        listed.check(key, interface.parent_bus, place, faults, operator)
    for interface in system.interfaces_of(operator):
        place = f"{PUBLIC_FILE} interface of {interface.dso}"
        listed.check("dso_bus", interface.dso_bus, place, faults, operator)
        if interface.v_pu and (root := by_name.get(interface.dso_bus)):
            if (own := root.cells.get("v_set_pu", interface.v_pu)) != interface.v_pu:
                faults.note(place, f"v_pu {interface.v_pu:g} replaces {own:g} in {root.place}")
            root.cells["v_set_pu"] = interface.v_pu
    # A line with a faulty end may be the one that joins what would look like an island.
    complete = lines.readable and len(joining) == len(lines.rows)
    _check_topology(agent.physics, by_name, joining, complete, faults)
    if not agent.physics.linear:
        _check_coupled_set_points(by_name, joining, faults)
        if agent.role == "tso":
            _check_voltage_source(buses, f"{operator}/{buses.file}", faults)

    profiles = scan_profiles(folder, system.periods, faults, checked)
    for row in buses.rows:
        for column in _PROFILE_COLUMNS:
            check_profile(row, column, profiles, faults)
        if system.market_operator and row.sound and "zone" not in row.cells:
            faults.add(row.place, "the scenario has a day-ahead market, so each bus needs its zone")
    _check_limit_profiles(lines.rows, profiles, faults, checked)
    note_idle_profiles(buses.rows, faults)
    keys, rows = (*_PROFILE_COLUMNS, "limit_profile"), (*buses.rows, *lines.rows)
    named = {row.cells[key] for row in rows for key in keys if key in row.cells}
    file = next((path.name for path in saved_as(folder, PROFILES_FILE)), PROFILES_FILE)
    parts = adopt_measured(by_name, profiles, named, f"{operator}/{file}", faults)
    names = [[row.cells.pop(c, "") for c in _PROFILE_COLUMNS] for row in buses.rows if row.sound]
    ratings = [row.cells.pop("limit_profile", "") for row in lines.rows if row.sound]
    places, line_names = take_places(buses.rows, faults), take_names(lines.rows, faults)
    grid = Grid(
        tuple(Bus(name=row.cells.pop("bus"), **row.cells) for row in buses.rows if row.sound),
        tuple(Line(**row.cells) for row in lines.rows if row.sound),
        agent.grid_model,
        agent.base_mva,
        agent.power_factor,
        agent.security,
        ratings=agent.ratings,
    )
    if len(above := system.interfaces_of(operator)) == 1:
        grid = replace(grid, min_mvar=above[0].min_mvar, max_mvar=above[0].max_mvar)
    check_against_ends(grid, line_names, lines.rows, faults)
    if grid.security == "n-1" and complete and len(grid.lines) == len(lines.rows):
        shown = LineNames(operator, grid, line_names)
        _check_outages(grid, shown, f"{operator}/{lines.file}", faults)
    left_out = scan_left_out(folder, faults)
    of_parts = [name for own in parts.values() for _, name in own.values()]
    uses = chain(zip(chain(*names, of_parts), repeat(None)), zip(ratings, repeat(_RATING)))
    forecast = scan_forecast(folder, profiles, system.periods, uses, faults, checked)
    for name in filter(forecast.errors.__contains__, of_parts):
        cause = "is a part of a load, and cannot err by itself; give the whole load the error"
        faults.add(f"{operator}/{ERRORS_FILE}", f"{quoted(name)} {cause}")
    known = grid, names, profiles, buses.file, left_out, ratings, forecast
    return GridSeries(*known, line_names, places, parts), listed


def _by_name(buses: Table, faults: Faults) -> dict[str, Row]:
    by_name: dict[str, Row] = {}
    default = Bus("")
    for row in buses.rows:
        if (name := row.cells.get("bus")) and (first := by_name.setdefault(name, row)) is not row:
            hint = f" ({name}.0 counts as {name})" if name.isdecimal() else ""
            faults.add(row.place, f"bus {quoted(name)} is already in row {first.number}{hint}")
        low = row.cells.get("v_min_pu", default.v_min_pu)
        high = row.cells.get("v_max_pu", default.v_max_pu)
        if low > high and (row.sound or {"v_min_pu", "v_max_pu"} <= row.cells.keys()):
            faults.add(row.place, f"v_min_pu {low:g} is above v_max_pu {high:g}")
        if "v_set_pu" in row.cells and (cause := odd_set_point("v_set_pu", row.cells["v_set_pu"])):
            faults.add(row.place, cause)
        parts_mw = row.cells.get("z_load_mw", 0) + row.cells.get("i_load_mw", 0)
        if row.sound and 0 < (load_mw := row.cells.get("load_mw", 0)) < parts_mw / 2:
            cause = f"z_load_mw and i_load_mw are parts of load_mw {load_mw:g}, not percentages"
            faults.add(row.place, cause)
    return by_name


def _check_line(row: Row, faults: Faults) -> None:
    if row.cells.get("ratio") == 0:
        faults.add(row.place, "ratio must be above 0; leave it empty for the nominal ratio of 1")
    low, high = row.cells.get("min_angle_deg", -math.inf), row.cells.get("max_angle_deg", math.inf)
    if low > high:
        faults.add(row.place, f"min_angle_deg {low:g} is above max_angle_deg {high:g}")


def _spell_equipment_alike(lines: list[Row]) -> None:
    """Windings that differ in letter case alone would be lost one by one, and look secure."""
    first = {NEVER_LOST: NEVER_LOST}
    for row in lines:
        if name := row.cells.get("equipment"):
            row.cells["equipment"] = first.setdefault(" ".join(name.casefold().split()), name)


def _check_limit_profiles(
    lines: list[Row], profiles: Profiles, faults: Faults, checked: bool
) -> None:
    first: dict[str, Row] = {}
    for row in (row for row in lines if "limit_profile" in row.cells):
        check_profile(row, "limit_profile", profiles, faults)
        first.setdefault(row.cells["limit_profile"], row)
        if row.sound and not any("limit_m" in column for column in row.cells):
            faults.add(row.place, "limit_profile multiplies the line's limits, and it has none")
    if unsure := [name for name in first if not (checked or is_share(profiles, name))]:
        whole = in_memory(profiles)
        for name in (name for name in unsure if min(whole[name]) < 0):
            faults.add(first[name].place, f"limit_profile {quoted(name)} goes below 0")


def _check_outages(grid: Grid, names: LineNames, place: str, faults: Faults) -> None:
    # Imported here so that the launcher, which reads no grid, does not wait for NumPy.
    from ...market.formulations.linear.outages import pair_count
    from ...market.grids.contingencies import skipped_lines, why_skipped

    if (count := pair_count(grid)) > MAX_OUTAGE_PAIRS:
        cause = f"{count:,} pairs of an outage and a limit, and takes at most {MAX_OUTAGE_PAIRS:,}"
        faults.add(place, f"N-1 would have to check {cause}")
    if skipped := list(map(names.element, skipped_lines(grid))):
        faults.note(place, why_skipped(skipped, len(skipped)))


def _note_equal_numbers(buses: dict[str, Row], faults: Faults) -> None:
    by_number: dict[Decimal, str] = {}
    for name in filter(_NUMERAL.fullmatch, buses):
        if (twin := by_number.setdefault(Decimal(name), name)) != name:
            faults.note(
                buses[name].place,
                f'buses "{twin}" and "{name}" are distinct here, but a spreadsheet that saves '
                "lines or bids would make them one; names with a letter are safe",
            )
            return


def _joins(row: Row, buses: BusList, faults: Faults) -> bool:
    """Whether the line runs between two of the buses."""
    start, end = (row.cells.get(key) for key in _ENDS)
    for key, bus in zip(_ENDS, (start, end), strict=True):
        if bus:
            buses.check(key, bus, row.place, faults)
    if start and start == end:
        faults.add(row.place, f"the line runs from bus {quoted(start)} to itself")
    return start != end and start in buses.names and end in buses.names


def _check_topology(
    physics: Physics, buses: dict[str, Row], lines: list[Row], complete: bool, faults: Faults
) -> None:
    # Imported here so that the launcher, which reads no grid, does not wait for it.
    import networkx as nx

    ends = [(row.cells["from_bus"], row.cells["to_bus"]) for row in lines]
    joined = nx.utils.UnionFind(buses)
    closing = []
    for row, (start, end) in zip(lines, ends, strict=True):
        if joined[start] == joined[end]:
            closing.append(row)
        joined.union(start, end)

    parts = sorted(joined.to_sets(), key=lambda p: (-len(p), min(buses[b].number for b in p)))
    for island in parts[1:] if complete else ():
        bus = min(island, key=lambda name: buses[name].number)
        others = f" with {len(island) - 1} more buses" if len(island) > 1 else ""
        faults.add(
            buses[bus].place,
            f"bus {quoted(bus)} is an island{others}: no line joins it to the rest",
        )

    if not physics.meshes:
        for row in closing:
            cause = 'lindistflow needs a radial grid, "dc" and "ac" do not'
            faults.add(row.place, f"this line closes a loop; {cause}")
        return
    coupled = nx.utils.UnionFind()
    for row, (start, end) in zip(lines, ends, strict=True):
        if row.cells.get("x_pu") == 0 and (physics.linear or not row.cells.get("r_pu")):
            if coupled[start] == coupled[end]:
                cause = "x_pu is 0 on every line of a loop, so nothing decides the flow around it"
                faults.add(row.place, cause)
            coupled.union(start, end)


def _check_voltage_source(buses: Table, place: str, faults: Faults) -> None:
    """No grid above supplies a TSO's reactive power."""
    keys = {"v_set_pu", "q_min_mvar", "q_max_mvar"}
    if buses.rows and all(row.sound and keys.isdisjoint(row.cells) for row in buses.rows):
        cause = 'nothing supplies the reactive power of a TSO with grid_model = "ac"'
        faults.add(place, f"{cause}; give a bus a v_set_pu, or a q_min_mvar and a q_max_mvar")


def _check_coupled_set_points(buses: dict[str, Row], lines: list[Row], faults: Faults) -> None:
    import networkx as nx

    coupled, first = nx.utils.UnionFind(), {}
    for cells in (row.cells for row in lines):
        if cells.get("x_pu") == 0 == cells.get("r_pu", 0):
            coupled.union(cells["from_bus"], cells["to_bus"])
    for name, row in buses.items():
        if v_pu := row.cells.get("v_set_pu"):
            other, other_pu = first.setdefault(coupled[name], (name, v_pu))
            if other_pu != v_pu:
                cause = f"couplers join it to bus {quoted(other)}, which is held at {other_pu:g}"
                faults.add(row.place, f"the bus cannot be held at {v_pu:g} p.u.: {cause}")
