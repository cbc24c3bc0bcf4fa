"""Making a network one connected grid with one root, as an operator's tables need."""

import math
from collections.abc import Iterable
from dataclasses import replace

import networkx as nx

from ...market.errors import InputError
from .network import Branch, Network, some

_NO_SHIFT_DEGREE = 1e-6


def connect(network: Network, feeder: bool) -> dict[str, str]:
    """Changes `network`, and returns the bus that took in each merged one."""
    for branch in network.branches:
        if branch.from_bus == branch.to_bus:
            raise InputError(f"{branch.place}: the branch runs from bus {branch.to_bus} to itself")
    islands = _drop_unsupplied(network)
    references = list(dict.fromkeys(reference.bus for reference in network.references))
    if islands > 1 and not feeder:
        raise InputError(
            f"{network.label}: it holds {islands} separate grids, with the reference buses "
            f"{some(references)}; if they are feeders below one upstream grid, give --feeder"
        )
    _add_charging(network)
    merged = _merge(network, network.couplers)
    network.warn(
        "buses that closed switches join are merged",
        [f"{bus} into {kept}" for bus, kept in merged.items()],
    )
    if feeder or any(reference.supply_mw is None for reference in network.references):
        joined = _join_references(network)
        merged = {bus: joined.get(kept, kept) for bus, kept in merged.items()} | joined
    else:
        network.warn("further reference buses keep their scheduled output", references[1:])
    _check_loops(network)
    _warn_of_shifts(network)
    if feeder:
        _combine_parallel(network)
    return merged


def _drop_unsupplied(network: Network) -> int:
    """Returns the number of islands that remain."""
    islands = nx.utils.UnionFind(network.nodes)
    for ends in (*network.couplers, *((b.from_bus, b.to_bus) for b in network.branches)):
        islands.union(*ends)
    supplied = {islands[reference.bus] for reference in network.references}
    cut_off = [bus for bus in network.nodes if islands[bus] not in supplied]
    dropped = [network.nodes.pop(bus) for bus in cut_off]
    load, generation = sum(n.load_mw for n in dropped), sum(n.generation_mw for n in dropped)
    network.warn(
        f"buses with no path to a reference bus are left out, with {load:g} MW of load and "
        f"{generation:g} MW of generation",
        cut_off,
    )
    network.branches = [branch for branch in network.branches if branch.to_bus in network.nodes]
    network.couplers = [ends for ends in network.couplers if ends[0] in network.nodes]
    return len(supplied)


def _add_charging(network: Network) -> None:
    for branch in network.branches:
        for bus in (branch.from_bus, branch.to_bus):
            network.nodes[bus].load_mvar -= branch.charging_mvar / 2


def _join_references(network: Network) -> dict[str, str]:
    """Slack buses at one angle are one bus to a DC power flow."""
    root = network.references[0]
    network.warn(
        f"flows differ from the file's, where these are not at the angle of bus {root.bus}",
        [other.bus for other in network.references if other.angle_degree != root.angle_degree],
    )
    joined = _merge(network, [(root.bus, other.bus) for other in network.references])
    network.warn(f"reference buses are merged into bus {root.bus}, as one supply", list(joined))
    return joined


def _merge(network: Network, pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    groups = nx.utils.UnionFind()
    for pair in pairs:
        groups.union(*pair)
    keepers: dict[str, str] = {}
    merged = {}
    for bus in dict.fromkeys([*(r.bus for r in network.references), *network.nodes]):
        if (keeper := keepers.setdefault(groups[bus], bus)) != bus:
            merged[bus] = keeper
            node, kept = network.nodes.pop(bus), network.nodes[keeper]
            kept.load_mw += node.load_mw
            kept.generation_mw += node.generation_mw
            kept.load_mvar += node.load_mvar
            kept.v_min_pu = max(kept.v_min_pu, node.v_min_pu)
            kept.v_max_pu = min(kept.v_max_pu, node.v_max_pu)
    if merged:
        network.references = [replace(r, bus=merged.get(r.bus, r.bus)) for r in network.references]
        branches, shorted = [], []
        for branch in network.branches:
            start, end = (merged.get(bus, bus) for bus in (branch.from_bus, branch.to_bus))
            if start == end:
                shorted.append(_ends(branch))
            else:
                branches.append(replace(branch, from_bus=start, to_bus=end))
        network.branches = branches
        network.warn("lines between merged buses are left out", shorted)
    return merged


def _check_loops(network: Network) -> None:
    if without := [branch for branch in network.branches if branch.x_pu == 0]:
        graph = nx.MultiGraph([(branch.from_bus, branch.to_bus) for branch in network.branches])
        bridges = {frozenset(ends) for ends in nx.bridges(graph)}
        for branch in without:
            if frozenset((branch.from_bus, branch.to_bus)) not in bridges:
                cause = "has no reactance and lies in a loop, where reactance decides the flow"
                raise InputError(f"{branch.place}: branch {_ends(branch)} {cause}")


def _warn_of_shifts(network: Network) -> None:
    shifting = [f"{_ends(b)} ({b.shift_degree:g} deg)" for b in network.branches if b.shift_degree]
    if not shifting:
        return
    steps: dict[str, list[tuple[str, float]]] = {bus: [] for bus in network.nodes}
    for branch in network.branches:
        steps[branch.from_bus].append((branch.to_bus, branch.shift_degree))
        steps[branch.to_bus].append((branch.from_bus, -branch.shift_degree))
    # Shifts drive a flow only where they fail to cancel around a loop.
    reached = [network.references[0].bus]
    angles, cancel = {reached[0]: 0.0}, True
    for bus in reached:
        for other, shift in steps[bus]:
            if other not in angles:
                angles[other] = angles[bus] + shift
                reached.append(other)
            cancel &= abs(angles[bus] + shift - angles[other]) < _NO_SHIFT_DEGREE
    effect = "which changes no flow here" if cancel else "so flows in loops differ from the file's"
    network.warn(f"phase shifts are left out, {effect}", shifting)


def _combine_parallel(network: Network) -> None:
    """Two circuits side by side would count as a loop in a grid that is otherwise radial."""
    corridors: dict[frozenset[str], list[Branch]] = {}
    for branch in network.branches:
        corridors.setdefault(frozenset((branch.from_bus, branch.to_bus)), []).append(branch)
    network.branches, combined = [], []
    for circuits in corridors.values():
        if len(circuits) == 1 or not all(1e-100 < c.x_pu < 1e100 for c in circuits):
            network.branches += circuits
            continue
        x = 1 / math.fsum(1 / c.x_pu for c in circuits)
        # The resistance that keeps the losses, and the flow at which the first circuit is full.
        r = sum(c.r_pu * (x / c.x_pu) ** 2 for c in circuits)
        limit = min((c.limit_mw * c.x_pu / x for c in circuits if c.limit_mw), default=None)
        network.branches.append(replace(circuits[0], r_pu=r, x_pu=x, limit_mw=limit))
        combined.append(_ends(circuits[0]))
    network.warn("parallel lines are combined into one", combined)


def _ends(branch: Branch) -> str:
    return f"{branch.from_bus}-{branch.to_bus}"
