"""From a grid file to an operator's grid, and from there to its two tables."""

import math
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from ...market.errors import InputError
from ...market.grid import Bus, Grid, Line
from ..limits import MAX_BUSES, MAX_MAGNITUDE
from ..writing import write_table
from .network import BASE_MVA, Branch, Network, Node
from .sources import read_network
from .topology import connect

_BUS_NUMBERS = ("load_mw", "generation_mw", "load_mvar", "v_min_pu", "v_max_pu")
_LINE_NUMBERS = ("x_pu", "r_pu", "limit_mw")
# Stands for no upper limit, which the table cannot say.
_HIGHEST_VOLTAGE_PU = 10.0


@dataclass(frozen=True)
class Imported:
    grid: Grid
    """On a base of 100 MVA, with the reference bus first."""
    merged: dict[str, str]
    """For each of the file's buses that became part of another, that other."""
    warnings: tuple[str, ...]


def import_grid(source: str, feeder: bool = False) -> Imported:
    """`source` is a file or a SimBench code. A feeder leaves out its reference bus's supply."""
    network = read_network(source)
    if len(network.nodes) > MAX_BUSES:
        raise InputError(f"{network.label}: it has over {MAX_BUSES:,} buses, the limit")
    merged = connect(network, feeder)
    if feeder:
        _warn_of_voltages(network)
    else:
        _add_supply(network)
    order = dict.fromkeys([network.references[0].bus, *network.nodes])
    buses = tuple(_bus(name, network.nodes[name], network.label) for name in order)
    grid = Grid(buses, tuple(map(_line, network.branches)), base_mva=BASE_MVA)
    return Imported(grid, merged, tuple(network.warnings))


def check_vacant(folder: Path) -> None:
    for name in ("buses.csv", "lines.csv", "buses.xlsx", "lines.xlsx"):
        try:
            (folder / name).lstat()
        except OSError:
            continue
        raise InputError(f"{folder / name} exists, and is never overwritten; pick another --out")


def write_grid(grid: Grid, folder: Path) -> None:
    buses = [[bus.name, *_cells(bus, _BUS_NUMBERS)] for bus in grid.buses]
    lines = [[line.from_bus, line.to_bus, *_cells(line, _LINE_NUMBERS)] for line in grid.lines]
    tables = {
        folder / "buses.csv": (("bus", *_BUS_NUMBERS), buses),
        folder / "lines.csv": (("from_bus", "to_bus", *_LINE_NUMBERS), lines),
    }
    check_vacant(folder)
    created = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, (header, rows) in tables.items():
            path.touch(exist_ok=False)
            created.append(path)
            write_table(path, header, rows)
    except OSError as error:
        for path in created:
            path.unlink()
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None


def _cells(record: Bus | Line, columns: tuple[str, ...]) -> list[Decimal | None]:
    # A float would be written to twelve decimals, which is too few for a tiny reactance.
    values = (getattr(record, column) for column in columns)
    return [None if value is None else Decimal(f"{value + 0.0:.14g}") for value in values]


def _add_supply(network: Network) -> None:
    for reference in network.references:
        network.nodes[reference.bus].generation_mw += reference.supply_mw or 0.0
        network.nodes[reference.bus].load_mvar -= reference.supply_mvar
    root = network.references[0].bus
    hint = "if it stands for the grid above a feeder, leave it out with --feeder"
    if any(reference.supply_mw is None for reference in network.references):
        shortfall = sum(node.load_mw - node.generation_mw for node in network.nodes.values())
        network.nodes[root].generation_mw += shortfall
        network.warnings.append(
            f"the external grid at bus {root} is given the {shortfall:g} MW that balance the grid; "
            + hint
        )
    elif len(network.branches) < len(network.nodes) or not any(
        node.generation_mw for bus, node in network.nodes.items() if bus != root
    ):
        mw = network.nodes[root].generation_mw
        network.warnings.append(f"the generator at bus {root} keeps its {mw:g} MW; {hint}")


def _warn_of_voltages(network: Network) -> None:
    """Of what only `lindistflow` and the AC check would notice, and so only in a feeder."""
    if loops := len(network.branches) - len(network.nodes) + 1:
        network.warnings.append(
            f"the grid is not radial (loops: {loops}), so it suits dc and not lindistflow"
        )
    network.warn(
        "voltages are computed from 1 p.u. at the root, not from the file's set point",
        list(dict.fromkeys(f"{r.voltage_pu:g}" for r in network.references if r.voltage_pu != 1)),
    )
    network.warn(
        "a transformer's ratio scales its reactance, but its step in voltage is left out",
        [
            f"{branch.from_bus}-{branch.to_bus} ({branch.ratio:g})"
            for branch in network.branches
            if not math.isclose(branch.ratio, 1)
        ],
    )


def _bus(name: str, node: Node, label: str) -> Bus:
    v_min, v_max = node.v_min_pu, min(node.v_max_pu, _HIGHEST_VOLTAGE_PU)
    bus = Bus(name, node.load_mw, node.generation_mw, node.load_mvar, v_min, v_max)
    place = f"{label} bus {name}"
    if not 0 <= v_min <= v_max:
        raise InputError(f"{place}: its voltage limits, {v_min:g} to {v_max:g}, are not a range")
    _check_sizes(bus, _BUS_NUMBERS, place)
    return bus


def _line(branch: Branch) -> Line:
    limit = branch.limit_mw
    if limit is not None and limit < 0:
        raise InputError(f"{branch.place}: its rating, {limit:g} MVA, is negative")
    if branch.ratio < 0:
        raise InputError(f"{branch.place}: its ratio, {branch.ratio:g}, is negative")
    if limit is not None and limit > MAX_MAGNITUDE:
        limit = None
    line = Line(branch.from_bus, branch.to_bus, branch.x_pu, branch.r_pu, limit)
    _check_sizes(line, _LINE_NUMBERS, branch.place)
    return line


def _check_sizes(record: Bus | Line, columns: tuple[str, ...], place: str) -> None:
    for column in columns:
        if not abs(value := getattr(record, column) or 0.0) <= MAX_MAGNITUDE:
            raise InputError(f"{place}: {column} comes to {value:g}, beyond ±{MAX_MAGNITUDE:g}")
