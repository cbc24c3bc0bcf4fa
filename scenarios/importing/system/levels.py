"""A combined SimBench grid, split by voltage level and subnet into the grids of a cascade.

Low voltage stays with the medium voltage that feeds it.
"""

import re
from collections import defaultdict

import networkx as nx

from ..network import Network
from ..topology import prune_and_merge
from .areas import Area, cut
from .roles import DISTRIBUTION_KV, TRANSMISSION_KV

_LEVELS = ("ehv", "hv", "mv")


def split_levels(network: Network) -> list[Area]:
    """Parents first. Nothing, if the network is one operator's."""
    levels = {_level(node.nominal_kv) for node in network.nodes.values()}
    if not network.simbench or len(levels) < 2:
        return []
    prune_and_merge(network)
    level = {bus: _level(node.nominal_kv) for bus, node in network.nodes.items()}
    groups = _groups(network, level)
    if len(groups) < 2:
        return []
    names: dict[str, str] = {}
    for group in groups:
        name = _name(network, group, level)
        taken = sum(
            re.fullmatch(rf"{name}(_\d+)?", other) is not None for other in {*names.values()}
        )
        names |= dict.fromkeys(group, f"{name}_{taken + 1}" if taken else name)
    areas = cut(network, names, level)
    for area, group in zip(areas, groups, strict=True):
        area.is_transmission = level[group[0]] == 0
    return areas


def _level(kv: float) -> int:
    return (kv < TRANSMISSION_KV) + (kv < DISTRIBUTION_KV)


def _groups(network: Network, level: dict[str, int]) -> list[list[str]]:
    """Each operator's buses, the highest first. A bare busbar goes with the grid beside it."""
    joined, subnets = nx.utils.UnionFind(level), defaultdict(list)
    ends = [(branch.from_bus, branch.to_bus) for branch in network.branches]
    for start, end in (pair for pair in ends if level[pair[0]] == level[pair[1]]):
        joined.union(start, end)
    wired = {bus for pair in ends if level[pair[0]] == level[pair[1]] for bus in pair}
    for bus in (bus for bus in level if bus in wired and network.nodes[bus].subnet):
        subnets[level[bus], network.nodes[bus].subnet].append(bus)
    for buses in subnets.values():
        joined.union(*buses)
    for pair in (pair for pair in ends if not wired.issuperset(pair)):
        joined.union(*pair)
    groups: defaultdict[str, list[str]] = defaultdict(list)
    for bus in sorted(level, key=lambda bus: (bus not in wired, level[bus])):
        groups[joined[bus]].append(bus)
    return list(groups.values())


def _name(network: Network, group: list[str], level: dict[str, int]) -> str:
    kind = _LEVELS[level[group[0]]]
    subnets = (network.nodes[bus].subnet.lower().replace(".", "-") for bus in group)
    return next((name for name in subnets if re.fullmatch(rf"{kind}[\d-]{{1,20}}", name)), kind)
