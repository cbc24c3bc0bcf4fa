"""An operator's private files, `buses.csv` and `lines.csv`."""

from collections.abc import Collection
from pathlib import Path

from ..market.errors import InputError, did_you_mean
from ..market.grid import Bus, Grid, Line
from ..market.system import System
from .faults import Faults
from .locate import PUBLIC_FILE
from .tables import Column, Row, read_table

BUS_COLUMNS = (
    Column("bus", "text", required=True),
    Column("load_mw", "number"),
    Column("generation_mw", "number"),
    Column("load_mvar", "number"),
    Column("v_min_pu", "non-negative"),
    Column("v_max_pu", "non-negative"),
)
LINE_COLUMNS = (
    Column("from_bus", "text", required=True),
    Column("to_bus", "text", required=True),
    Column("x_pu", "number", required=True),
    Column("r_pu", "number"),
    Column("limit_mw", "non-negative"),
    Column("limit_mvar", "non-negative"),
)


def read_grid(scenario: Path, system: System, operator: str) -> Grid:
    folder, faults, agent = scenario / operator, Faults(), system.agents[operator]
    bus_rows = read_table(folder, "buses.csv", BUS_COLUMNS, faults)
    line_rows = read_table(folder, "lines.csv", LINE_COLUMNS, faults)
    faults.raise_any()
    if not bus_rows:
        raise InputError(f"{operator}/buses.csv: there is no bus below the header")

    by_name: dict[str, Row] = {}
    buses = [_bus(row, by_name, faults) for row in bus_rows]
    lines = [_line(row, by_name, faults) for row in line_rows]
    key = "tso_bus" if agent.role == "tso" else "dso_bus"
    for interface in system.interfaces if agent.role == "tso" else system.interfaces_of(operator):
        if (bus := getattr(interface, key)) not in by_name:
            place = f"{PUBLIC_FILE} interface of {interface.dso}"
            hint = did_you_mean(bus, by_name)
            faults.add(place, f'{key} "{bus}" is not in {operator}/buses.csv{hint}')
    faults.raise_any()

    grid = Grid(tuple(buses), tuple(lines), agent.grid_model, agent.base_mva, agent.power_factor)
    _check_topology(grid, by_name, line_rows, faults)
    faults.raise_any()
    return grid


def _bus(row: Row, by_name: dict[str, Row], faults: Faults) -> Bus:
    bus = Bus(name=row.cells.pop("bus"), **row.cells)
    if (first := by_name.setdefault(bus.name, row)) is not row:
        faults.add(row.place, f'bus "{bus.name}" is already in row {first.number}')
    if bus.v_min_pu > bus.v_max_pu:
        faults.add(row.place, f"v_min_pu {bus.v_min_pu:g} is above v_max_pu {bus.v_max_pu:g}")
    return bus


def _line(row: Row, buses: Collection[str], faults: Faults) -> Line:
    for end in ("from_bus", "to_bus"):
        if (bus := row.cells[end]) not in buses:
            hint = "" if faults.full else did_you_mean(bus, buses)
            faults.add(row.place, f'{end} "{bus}" is not in buses.csv{hint}')
    line = Line(**row.cells)
    if line.from_bus == line.to_bus:
        faults.add(row.place, f'the line runs from bus "{line.to_bus}" to itself')
    return line


def _check_topology(grid: Grid, buses: dict[str, Row], lines: list[Row], faults: Faults) -> None:
    # Imported here so that the launcher, which reads no grid, does not wait for it.
    import networkx as nx

    joined = nx.utils.UnionFind(buses)
    closing = []
    for row, line in zip(lines, grid.lines, strict=True):
        if joined[line.from_bus] == joined[line.to_bus]:
            closing.append(row)
        joined.union(line.from_bus, line.to_bus)

    parts = sorted(joined.to_sets(), key=lambda p: (-len(p), min(buses[b].number for b in p)))
    for island in parts[1:]:
        bus = min(island, key=lambda name: buses[name].number)
        others = f" with {len(island) - 1} more buses" if len(island) > 1 else ""
        faults.add(
            buses[bus].place, f'bus "{bus}" is an island{others}: no line joins it to the rest'
        )

    if grid.model == "lindistflow":
        for row in closing:
            faults.add(
                row.place, 'this line closes a loop; lindistflow needs a radial grid, "dc" does not'
            )
    elif closing and any(line.x_pu == 0 for line in grid.lines):
        graph = nx.MultiGraph([(line.from_bus, line.to_bus) for line in grid.lines])
        bridges = {frozenset(ends) for ends in nx.bridges(graph)}
        for row, line in zip(lines, grid.lines, strict=True):
            if line.x_pu == 0 and frozenset((line.from_bus, line.to_bus)) not in bridges:
                faults.add(row.place, "x_pu is 0 on a line in a loop, where it decides the flow")
