"""Making a network connected grids, as operators' tables need."""

import cmath
import math
from collections.abc import Iterable
from dataclasses import replace

import networkx as nx

from ...market.errors import InputError
from ...market.grids.grid import NEVER_LOST
from .changers import shared, turned
from .network import Branch, Network, some

_MOST_CIRCUITS = 1000


def connect(
    network: Network, feeder: bool, remedy: str = "--feeder", as_plants: bool = False
) -> None:
    """Changes `network` into one grid. A feeder's reference buses become one root, and so do
    external grids, unless they stay where they are `as_plants`."""
    if (count := len(prune_and_merge(network))) > 1 and not feeder:
        raise InputError(
            f"{network.label}: it holds {count} separate grids, with the reference buses "
            f"{some(network.reference_buses)}; if they are feeders below one upstream grid, "
            f"give {remedy}"
        )
    if not feeder and all(reference.scheduled for reference in network.references):
        network.note(
            "further reference buses keep their scheduled output", network.reference_buses[1:]
        )
    elif not as_plants:
        _join_references(network, feeder)
    _check_ties(network)


def separate(network: Network) -> list[Network]:
    """Its islands, each with all its reference buses, and with none of the warnings so far."""
    islands = []
    for buses in prune_and_merge(network):
        island = Network(
            network.label,
            {bus: node for bus, node in network.nodes.items() if bus in buses},
            [branch for branch in network.branches if branch.to_bus in buses],
            [device for device in network.devices if device.bus in buses],
            [reference for reference in network.references if reference.bus in buses],
            profiles=dict(network.profiles),
            doubts=dict(network.doubts),
            snapshots=network.snapshots,
            ratings=network.ratings,
            left_out=list(network.left_out),
        )
        _level_references(island)
        _check_ties(island)
        islands.append(island)
    return islands


def use_dc_reactances(network: Network) -> None:
    """So that a dc grid has the flows of its source's own DC power flow."""
    network.branches = [
        b if b.dc_x_pu is None else replace(b, z_pu=complex(b.z_pu.real, b.dc_x_pu))
        for b in network.branches
    ]


def combine_parallel(network: Network) -> None:
    """Two circuits side by side would count as a loop in a grid that is otherwise radial."""
    corridors: dict[frozenset[str], list[Branch]] = {}
    for branch in network.branches:
        corridors.setdefault(frozenset((branch.from_bus, branch.to_bus)), []).append(branch)
    if len(corridors) >= len(network.nodes):
        return
    branches = [_combined(circuits) for circuits in corridors.values()]
    if None not in branches:
        network.branches = [branch for branch in branches if branch]
        network.note(
            "parallel lines are combined into one", [c[0].ends for c in corridors.values() if c[1:]]
        )


def _combined(circuits: list[Branch]) -> Branch | None:
    first = circuits[0]
    if len(circuits) == 1:
        return first
    changer = shared(circuits)
    circuits = [c if c.from_bus == first.from_bus or c.ratio != 1 else turned(c) for c in circuits]
    if not all(
        c.from_bus == first.from_bus
        and c.limit_profile == first.limit_profile
        and math.isclose(c.ratio, first.ratio, rel_tol=1e-12)
        and math.isclose(c.shift_deg, first.shift_deg, abs_tol=1e-12)
        and 1e-100 < math.hypot(c.z_pu.real, c.z_pu.imag) < 1e100
        for c in circuits
    ) or not (admittance := sum(1 / c.z_pu for c in circuits)):
        return None
    # The current at which the first circuit is full.
    limits = (c.limit_mva * abs(c.z_pu * admittance) for c in circuits if c.limit_mva is not None)
    return replace(
        first,
        z_pu=1 / admittance,
        y_pu=sum(c.y_pu for c in circuits),
        limit_mva=min(limits, default=None),
        emergency_mva=None,
        dc_x_pu=None,
        equipment="",
        changer=changer,
        name=" + ".join(dict.fromkeys(c.name for c in circuits if c.name)),
        min_angle_deg=max(c.min_angle_deg for c in circuits),
        max_angle_deg=min(c.max_angle_deg for c in circuits),
    )


def prune_and_merge(network: Network) -> list[set[str]]:
    """Drops what has no supply and merges what switches join. Returns each island's buses."""
    for branch in network.branches:
        _check_branch(branch)
    network.branches = [circuit for branch in network.branches for circuit in _circuits(branch)]
    _place_switches(network)
    islands = nx.utils.UnionFind(network.nodes)
    for ends in (*network.couplers, *((b.from_bus, b.to_bus) for b in network.branches)):
        islands.union(*ends)
    supplied: dict[str, set[str]] = {islands[bus]: set() for bus in network.reference_buses}
    for bus in network.nodes:
        supplied.get(islands[bus], set()).add(bus)
    _drop(network, [bus for bus in network.nodes if islands[bus] not in supplied])
    merged = _merge(network, network.couplers)
    network.note(
        "buses that closed switches join are merged",
        [f"{bus} into {kept}" for bus, kept in merged.items()],
    )
    return list(supplied.values())


def _circuits(branch: Branch) -> list[Branch]:
    """A row for each, as one is lost alone."""
    if (count := branch.circuits) == 1:
        return [branch]
    one = replace(
        branch,
        z_pu=branch.z_pu * count,
        y_pu=branch.y_pu / count,
        limit_mva=branch.limit_mva and branch.limit_mva / count,
        emergency_mva=branch.emergency_mva and branch.emergency_mva / count,
        dc_x_pu=branch.dc_x_pu and branch.dc_x_pu * count,
        circuits=1,
    )
    if not branch.equipment or branch.equipment == NEVER_LOST:
        return [one] * count
    return [replace(one, equipment=f"{one.equipment} (circuit {i + 1})") for i in range(count)]


def _place_switches(network: Network) -> None:
    """A rated one becomes a coupler, unless other couplers beside it leave its flow open."""
    if not network.switches:
        return
    fused = nx.utils.UnionFind()
    for ends in (
        *network.couplers,
        *((b.from_bus, b.to_bus) for b in network.branches if not b.z_pu.imag),
    ):
        fused.union(*ends)
    graph = nx.MultiGraph((fused[s.from_bus], fused[s.to_bus]) for s in network.switches)
    bridges, unchecked = set(map(frozenset, nx.bridges(graph))), []
    for switch in network.switches:
        ends = switch.from_bus, switch.to_bus
        if frozenset(fused[bus] for bus in ends) in bridges:
            coupler = Branch(
                switch.place,
                *ends,
                0j,
                limit_mva=switch.limit_mva,
                equipment=NEVER_LOST,
                name=switch.name,
            )
            _check_branch(coupler)
            network.branches.append(coupler)
        else:
            network.couplers.append(ends)
            unchecked.append(f"{ends[0]}-{ends[1]} ({switch.limit_mva:g} MVA)")
    network.switches = []
    network.leave_out(
        "nothing decides the flow around a loop of closed switches, so in_ka is not checked for",
        unchecked,
    )


def _check_branch(branch: Branch) -> None:
    low, high = branch.min_angle_deg, branch.max_angle_deg
    if branch.from_bus == branch.to_bus:
        cause = f"the branch runs from bus {branch.to_bus} to itself"
    elif (branch.limit_mva or 0) < 0:
        cause = f"its rating, {branch.limit_mva:g} MVA, is negative"
    elif (branch.emergency_mva or 0) < 0:
        cause = f"its emergency rating, {branch.emergency_mva:g} MVA, is negative"
    elif not 1e-9 < branch.ratio < 1e9:
        cause = f"its ratio, {branch.ratio:g}, is {'negative' if branch.ratio < 0 else 'extreme'}"
    elif not 1 <= branch.circuits <= _MOST_CIRCUITS:
        cause = (
            f"it has {branch.circuits:,} parallel circuits, and may have 1 to {_MOST_CIRCUITS:,}"
        )
    elif low > high:
        cause = f"its angle limits, {low:g} to {high:g} degrees, are not a range"
    elif not (cmath.isfinite(branch.z_pu) and math.isfinite(branch.shift_deg)):
        cause = "its numbers are out of any physical range"
    else:
        return
    raise InputError(f"{branch.place}: {cause}")


def _drop(network: Network, cut_off: list[str]) -> None:
    for bus in cut_off:
        del network.nodes[bus]
    dropped = [device for device in network.devices if device.bus not in network.nodes]
    load = -sum(device.mw for device in dropped if device.counts_as_load) + 0.0
    generation = sum(device.mw for device in dropped if not device.counts_as_load)
    (network.leave_out if dropped else network.note)(
        f"buses with no path to a reference bus are left out, with {load:g} MW of load and "
        f"{generation:g} MW of generation",
        cut_off,
    )
    network.devices = [device for device in network.devices if device.bus in network.nodes]
    network.branches = [branch for branch in network.branches if branch.to_bus in network.nodes]
    network.couplers = [ends for ends in network.couplers if ends[0] in network.nodes]


def _level_references(network: Network) -> None:
    """Puts all at the first one's angle, and the difference into their branches' shifts."""
    ahead = {r.bus: r.angle_deg - network.references[0].angle_deg for r in network.references[::-1]}
    for i, branch in enumerate(network.branches):
        if lead := ahead.get(branch.from_bus, 0) - ahead.get(branch.to_bus, 0):
            network.branches[i] = replace(
                branch,
                shift_deg=branch.shift_deg - lead,
                min_angle_deg=branch.min_angle_deg - lead,
                max_angle_deg=branch.max_angle_deg - lead,
            )


def _join_references(network: Network, feeder: bool) -> None:
    """Slack buses at one angle are one bus to a DC power flow."""
    root, *others = network.references
    _level_references(network)
    if feeder:
        network.leave_out(
            f"reference buses are held at the {root.voltage_pu:g} p.u. of bus {root.bus}, "
            "and not at their own",
            [f"{r.bus} ({r.voltage_pu:g})" for r in others if r.voltage_pu != root.voltage_pu],
        )
    joined = _merge(network, [(root.bus, other.bus) for other in others])
    network.note(f"reference buses are merged into bus {root.bus}, as one supply", list(joined))


def _merge(network: Network, pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    groups = nx.utils.UnionFind()
    for pair in pairs:
        groups.union(*pair)
    keepers: dict[str, str] = {}
    merged = {}
    for bus in dict.fromkeys([*network.reference_buses, *network.nodes]):
        if (keeper := keepers.setdefault(groups[bus], bus)) != bus:
            merged[bus] = keeper
            node, kept = network.nodes.pop(bus), network.nodes[keeper]
            kept.shunt_pu += node.shunt_pu
            kept.place = kept.place or node.place
            kept.v_set_pu = kept.v_set_pu or node.v_set_pu
            kept.v_min_pu = max(kept.v_min_pu, node.v_min_pu)
            kept.v_max_pu = min(kept.v_max_pu, node.v_max_pu)
    if merged:
        for device in (*network.devices, *(reference.supply for reference in network.references)):
            device.bus = merged.get(device.bus, device.bus)
        network.merged = {bus: merged.get(to, to) for bus, to in network.merged.items()} | merged
        _move_branches(network, merged)
    return merged


def _move_branches(network: Network, merged: dict[str, str]) -> None:
    branches, idle, loaded = [], [], []
    for branch in network.branches:
        start, end = (merged.get(bus, bus) for bus in (branch.from_bus, branch.to_bus))
        if start == end:
            network.nodes[start].shunt_pu += branch.shorted_pu()
            carries = branch.shift_deg or branch.ratio != 1 or not branch.z_pu
            (loaded if carries else idle).append(branch.ends)
        else:
            branches.append(replace(branch, from_bus=start, to_bus=end))
    network.branches = branches
    network.note("lines between merged buses become shunts", idle)
    network.leave_out("branches between merged buses carry a flow that is not checked", loaded)


def _check_ties(network: Network) -> None:
    coupled = nx.utils.UnionFind()
    for branch in network.branches:
        if branch.z_pu.imag == 0:
            if coupled[branch.from_bus] == coupled[branch.to_bus]:
                cause = "closes a loop with no reactance, so nothing decides the flow around it"
                raise InputError(f"{branch.place}: branch {branch.ends} {cause}")
            coupled.union(branch.from_bus, branch.to_bus)
