"""From a grid file to an operator's grid."""

import math
import shutil
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ...market.errors import InputError, writing
from ...market.grids.grid import Bus, Grid, Line
from ..format.locate import MASTER_FILE
from ..tables.size_caps import MAX_MAGNITUDE, odd_set_point
from .controls import POWER_FACTOR, adopt_controls, make_up_ranges
from .grid_tables import check_vacant
from .labels import Labels, labels_of
from .network import BASE_MVA, Branch, Device, Network, Node
from .opendss.circuit import SCRIPT_FOLDER, Circuit
from .opendss.reader import network_of, solve_alone
from .sources import read_network
from .topology import combine_parallel, connect, use_dc_reactances

# Stands for no upper limit, which the table cannot say.
_HIGHEST_VOLTAGE_PU = 10.0


@dataclass(frozen=True)
class Imported:
    grid: Grid
    """On a base of 100 MVA, with the reference bus first."""
    merged: dict[str, str]
    """For each of the file's buses that became part of another, that other."""
    warnings: tuple[str, ...]
    left_out: tuple[str, ...]
    """Those of the warnings that say where the grid differs from the file's."""
    labels: Labels | None = None


def import_grid(source: str, feeder: bool = False, controls: bool = True) -> Imported:
    """`source` is a file, a folder or a name. A feeder leaves out its reference bus's supply,
    and only a feeder has `controls`, as any other grid is written for dc."""
    network = read_network(source, controls=feeder and controls)
    if network.circuit:
        raise InputError(f"{source} is an OpenDSS script, which makes no tables; use --system")
    connect(network, feeder)
    if feeder:
        combine_parallel(network)
        if loops := len(network.branches) - len(network.nodes) + 1:
            network.warnings.append(
                f"the grid is not radial (loops: {loops}), so it suits dc and ac, "
                "and not lindistflow"
            )
        if controls:
            adopt_controls(network)
            network.note(
                f"plants with no reactive range get a made-up power factor of {POWER_FACTOR:g}",
                make_up_ranges(network, network.devices),
            )
        warn_of_voltage_control(network, network.reference_buses)
    else:
        _add_supply(network)
        use_dc_reactances(network)
    _rate_at_first_period(network)
    grid = grid_of(network, network.devices)
    remarks = tuple(network.warnings), tuple(network.left_out)
    return Imported(grid, network.merged, *remarks, labels_of(network, grid))


def import_script(master: Path, folder: Path) -> tuple[Network, Circuit]:
    """Write a lone DSO's folder. With no FSP to take them, its plants and storage stay in it."""
    check_vacant(folder, MASTER_FILE, SCRIPT_FOLDER)
    network = network_of(circuit := Circuit(master))
    solve_alone(network, circuit)
    try:
        with writing(folder):
            circuit.save(folder)
    except BaseException:
        shutil.rmtree(folder / SCRIPT_FOLDER, ignore_errors=True)
        with suppress(OSError):
            (folder / MASTER_FILE).unlink()
        raise
    return network, circuit


def grid_of(network: Network, devices: Iterable[Device]) -> Grid:
    """With the reference bus first, and `devices` at their base values."""
    for reference in (own for own in reversed(network.references) if own.holds):
        network.nodes[reference.bus].v_set_pu = reference.voltage_pu
    odd = []
    for name, node in network.nodes.items():
        if node.v_set_pu is not None and odd_set_point("", node.v_set_pu):
            odd.append(f"bus {name} ({node.v_set_pu:g})")
            node.v_set_pu = None
    network.leave_out("voltage set points far from 1 p.u. are left out", odd)
    at_bus: defaultdict[str, list[Device]] = defaultdict(list)
    for device in devices:
        at_bus[device.bus].append(device)
    order = dict.fromkeys([network.references[0].bus, *network.nodes])
    buses = tuple(_bus(name, network.nodes[name], at_bus[name], network.label) for name in order)
    lines = tuple(_line(branch, network.has_controls) for branch in network.branches)
    return Grid(buses, lines, base_mva=BASE_MVA)


def warn_of_voltage_control(network: Network, roots: Collection[str]) -> None:
    """A grid above holds the `roots`."""
    held = {bus: node for bus, node in network.nodes.items() if node.v_set_pu and bus not in roots}
    network.leave_out(
        "plants hold their bus's voltage only under ac, and with no limit on their reactive power",
        [f"bus {bus}" for bus, node in held.items() if not node.mvar_range],
    )
    network.leave_out(
        "plants with a reactive range hold their bus's voltage only under ac, and only with "
        "--controls taps or fixed",
        [f"bus {bus}" for bus, node in held.items() if node.mvar_range],
    )


def _rate_at_first_period(network: Network) -> None:
    """One operator's tables have no profiles."""
    varying = [branch.ends for branch in network.branches if branch.limit_profile]
    network.leave_out("ratings that vary are those of the first snapshot", varying)
    for i, branch in enumerate(network.branches):
        if branch.limit_profile and branch.limit_mva:
            factor = float(network.profiles[branch.limit_profile][0])
            network.branches[i] = replace(branch, limit_mva=factor * branch.limit_mva)


def _add_supply(network: Network) -> None:
    root = network.references[0].bus
    others_supply = any(d.mw and not d.counts_as_load and d.bus != root for d in network.devices)
    others_supply |= any(r.supply.mw and r.bus != root for r in network.references)
    network.devices += [reference.supply for reference in network.references]
    hint = "if it stands for the grid above a feeder, leave it out with --feeder"
    if external := [r.supply for r in network.references if not r.scheduled]:
        shortfall = external[0].mw = -sum(device.mw for device in network.devices) + 0.0
        network.warnings.append(
            f"the external grid at bus {root} is given the {shortfall:g} MW that balance the grid; "
            + hint
        )
    elif len(network.branches) < len(network.nodes) or not others_supply:
        mw = sum(d.mw for d in network.devices if d.bus == root and not d.counts_as_load)
        network.warnings.append(f"the generator at bus {root} keeps its {mw:g} MW; {hint}")


def _bus(name: str, node: Node, devices: list[Device], label: str) -> Bus:
    v_min, v_max = node.v_min_pu, min(node.v_max_pu, _HIGHEST_VOLTAGE_PU)
    place = f"{label} bus {name}"
    if not 0 <= v_min <= v_max:
        raise InputError(f"{place}: its voltage limits, {v_min:g} to {v_max:g}, are not a range")
    q_min, q_max = node.mvar_range or (None, None)
    bus = Bus(
        name,
        load_mw=sum((-d.mw for d in devices if d.counts_as_load), 0.0),
        generation_mw=sum((d.mw for d in devices if not d.counts_as_load), 0.0),
        load_mvar=sum((-d.mvar for d in devices), 0.0),
        v_min_pu=v_min,
        v_max_pu=v_max,
        v_set_pu=node.v_set_pu,
        shunt_mvar=0.0 - node.shunt_pu.imag * BASE_MVA,
        no_load_mw=0.0 + node.shunt_pu.real * BASE_MVA,
        z_load_mw=sum((-d.mw * d.z_shares[0] for d in devices), 0.0),
        z_load_mvar=sum((-d.mvar * d.z_shares[1] for d in devices), 0.0),
        i_load_mw=sum((-d.mw * d.i_shares[0] for d in devices), 0.0),
        i_load_mvar=sum((-d.mvar * d.i_shares[1] for d in devices), 0.0),
        q_min_mvar=q_min,
        q_max_mvar=q_max,
    )
    _check_sizes(bus, place)
    return bus


def _line(branch: Branch, with_changer: bool) -> Line:
    limit, low, high = branch.limit_mva, branch.min_angle_deg, branch.max_angle_deg
    ratio = 1.0 if math.isclose(branch.ratio, 1, rel_tol=1e-14) else branch.ratio
    changer = branch.changer if with_changer else None
    line = Line(
        branch.from_bus,
        branch.to_bus,
        x_pu=branch.z_pu.imag,
        r_pu=branch.z_pu.real,
        limit_mva=None if limit is None or limit > MAX_MAGNITUDE else limit,
        ratio=ratio,
        shift_deg=branch.shift_deg,
        b_pu=branch.y_pu.imag,
        g_pu=branch.y_pu.real,
        min_angle_deg=low if math.isfinite(low) else None,
        max_angle_deg=high if math.isfinite(high) else None,
        emergency_limit_mw=branch.emergency_mva and min(branch.emergency_mva, MAX_MAGNITUDE),
        equipment=branch.equipment,
        ratio_min=changer and ratio - changer.below,
        ratio_max=changer and ratio + changer.above,
        ratio_step=changer and changer.step,
    )
    _check_sizes(line, branch.place)
    return line


def _check_sizes(record: Bus | Line, place: str) -> None:
    for column in record.__struct_fields__:
        if isinstance(value := getattr(record, column), float) and not abs(value) <= MAX_MAGNITUDE:
            raise InputError(f"{place}: {column} comes to {value:g}, beyond ±{MAX_MAGNITUDE:g}")
