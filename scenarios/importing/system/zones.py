"""A pandapower net, split by its buses' zones into the grids of a TSO and its DSOs."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence

import networkx as nx

from ....market.errors import InputError, meant, unknown
from ....market.grids.grid import NEVER_LOST
from ....market.system import Role
from ...tables.cells import bus_name, tidy
from ..network import Branch, Network, some
from ..topology import prune_and_merge
from .areas import Area, cut
from .roles import role_of

EACH, TSO = "each", "tso"
_NAME = re.compile(r"(?!broker$|.*-fsp$)[a-z0-9][a-z0-9_-]{0,39}", re.IGNORECASE | re.ASCII)


def split_zones(network: Network, entries: Sequence[str], role: Role | None) -> list[Area]:
    """Parents first. `role` is that of the operator at the top, if it is known."""
    operators = _operators(network, entries)
    _keep_boundary_switches(network, operators)
    prune_and_merge(network)
    owners = _owners(network, operators)
    places = _Places(network, owners, operators)
    depths = places.depths()
    in_order = dict(sorted(owners.items(), key=lambda pair: depths[pair[1]]))
    areas = cut(network, in_order, {bus: depths[name] for bus, name in owners.items()})
    for area in areas:
        places.check_whole(area)
    tops = [area for area in areas if not area.parent]
    if TSO in depths and role == "dso":
        raise InputError(f"--zones names a {TSO}, but --role dso says that there is none")
    if TSO in depths or (role or role_of("", tops[0].network)[0]) == "tso":
        if tops[1:]:
            raise InputError(
                f"{network.label}: nothing joins {some([places.told(a.name) for a in tops])}; "
                "if they are DSOs below one upstream grid, name no tso and give --role dso"
            )
        for area in areas:
            area.parent = TSO if area.parent == tops[0].name else area.parent
        tops[0].name, tops[0].is_transmission = TSO, True
    return areas


def _operators(network: Network, entries: Sequence[str]) -> dict[str, str]:
    """By zone."""
    zones = sorted({node.zone for node in network.nodes.values()} - {""}, key=lambda z: (len(z), z))
    if not zones:
        raise InputError(f"{network.label}: --zones needs a pandapower net with zones in net.bus")
    operators: dict[str, str] = {}
    for entry in (entry for entry in entries if entry.strip().lower() != EACH):
        name, _, listed = (part.strip() for part in entry.partition("="))
        if not (listed and name):
            raise InputError(f'--zones takes {EACH}, or NAME=ZONES such as tso=1,2, not "{entry}"')
        if not _NAME.fullmatch(name):
            cause = "use up to 40 letters, digits, - and _, and neither broker nor an ending -fsp"
            raise InputError(f'--zones: "{name}" cannot name an operator; {cause}')
        name = {own.lower(): own for own in (*operators.values(), TSO)}.get(name.lower(), name)
        for part in [listed] if listed in zones else listed.split(","):
            if (zone := meant(bus_name(tidy(part)), zones)) not in zones:
                raise InputError(f"--zones {entry}: {unknown('zone', zone, zones)}")
            if operators.setdefault(zone, name) != name:
                raise InputError(f"--zones gives zone {zone} to both {operators[zone]} and {name}")
    for zone in (zone for zone in zones if zone not in operators):
        plain = unicodedata.normalize("NFKD", zone.casefold()).encode("ascii", "ignore").decode()
        stem = "-".join(re.findall(r"[a-z0-9]+", plain))[:30]
        name = stem = stem if stem[:1].isalpha() and _NAME.fullmatch(stem) else f"zone{stem}"
        taken, count = {own.lower() for own in operators.values()}, 1
        while name in taken or not _NAME.fullmatch(name):
            name = f"{stem}_{(count := count + 1)}"
        operators[zone] = name
    return operators


def _keep_boundary_switches(network: Network, operators: Mapping[str, str]) -> None:
    """A closed switch between two operators becomes a branch, so that each keeps its busbar."""
    fused, inner, boundary = nx.utils.UnionFind(), [], []
    for ends in network.couplers:
        owners = {operators.get(network.nodes[bus].zone) for bus in ends} - {None}
        (boundary if len(owners) > 1 else inner).append(ends)
    for ends in inner:
        fused.union(*ends)
    zoned = {fused[bus]: node.zone for bus, node in network.nodes.items() if node.zone}
    for bus, node in network.nodes.items():
        node.zone = node.zone or zoned.get(fused[bus], "")
        if node.zone and operators[node.zone] != operators[other := zoned[fused[bus]]]:
            raise InputError(
                f"{network.label} bus {bus}: closed switches join its zone {node.zone} to zone "
                f"{other} through a bus with no zone; give that bus one"
            )
    for start, end in boundary:
        if fused[start] != fused[end]:
            fused.union(start, end)
            place = f"{network.label} switch {start}-{end}"
            network.branches.append(Branch(place, start, end, 0j, equipment=NEVER_LOST))
    network.couplers = inner


def _owners(network: Network, operators: Mapping[str, str]) -> dict[str, str]:
    """By bus. One with no zone goes with those around it."""
    nodes = network.nodes
    owners = {bus: operators[node.zone] for bus, node in nodes.items() if node.zone}
    graph = nx.Graph((branch.from_bus, branch.to_bus) for branch in network.branches)
    graph.add_nodes_from(nodes)
    place, adopted = {bus: i for i, bus in enumerate(nodes)}, []
    for piece in nx.connected_components(graph.subgraph(nodes.keys() - owners.keys())):
        rim = sorted(nx.node_boundary(graph, piece), key=lambda b: (-nodes[b].nominal_kv, place[b]))
        around = Counter(owners[bus] for bus in rim)
        # The others stand for a transformer's star point or a switch, and have no zone to give.
        real = sorted((bus for bus in piece if bus.isdecimal()), key=place.__getitem__)
        if not around or (real and len(around) > 1):
            where = f"lies between {' and '.join(around)}" if around else "no bus near it has one"
            raise InputError(
                f"{network.label} bus {real[0]}: it has no zone, and {where}; give it a zone"
            )
        owners |= dict.fromkeys(piece, around.most_common(1)[0][0])
        adopted += real
    network.note(
        "buses with no zone go to the operator around them", sorted(adopted, key=place.__getitem__)
    )
    return {bus: owners[bus] for bus in nodes}


class _Places:
    """Which operator lies under which."""

    def __init__(
        self, network: Network, owners: Mapping[str, str], operators: Mapping[str, str]
    ) -> None:
        self._network, self._owners, self._operators = network, owners, operators
        self._graph: nx.Graph[str] = nx.Graph()
        self._graph.add_nodes_from(owners.values())
        for branch in network.branches:
            if (start := owners[branch.from_bus]) != (end := owners[branch.to_bus]):
                self._graph.add_edge(start, end)

    def _zones(self, *names: str) -> str:
        return ",".join(zone for zone, name in self._operators.items() if name in names)

    def told(self, name: str) -> str:
        zones = self._zones(name)
        return f"{name} (zone{'s' * (',' in zones)} {zones})"

    def depths(self) -> dict[str, int]:
        """Counted from the operator that has the slack."""
        label, depths = self._network.label, {}
        for loop in nx.cycle_basis(self._graph)[:1]:
            raise InputError(
                f"{label}: {', '.join(map(self.told, sorted(loop)))} are joined in a ring, but "
                "each operator can have only one above it; make several of them one, as in "
                f"--zones NAME={self._zones(*loop)}"
            )
        slacks = {self._owners[bus]: bus for bus in reversed(self._network.reference_buses)}
        for top in reversed(slacks):
            below = nx.single_source_shortest_path_length(self._graph, top)
            for other in (name for name in below if name != top and name in slacks):
                raise InputError(
                    f"{label}: {self.told(top)} has a slack at bus {slacks[top]}, and "
                    f"{self.told(other)} one at bus {slacks[other]}, but only the operator at the "
                    f"top can; make them one, as in --zones NAME={self._zones(top, other)}"
                )
            if below.get(TSO):
                raise InputError(
                    f"{label}: the slack at bus {slacks[top]} is in {self.told(top)}, which would "
                    f"be below {self.told(TSO)}; move the slack, or give its zone to the {TSO}"
                )
            depths |= below
        return depths

    def check_whole(self, area: Area) -> None:
        graph = nx.Graph((branch.from_bus, branch.to_bus) for branch in area.network.branches)
        graph.add_nodes_from(area.network.nodes)
        if len(pieces := list(nx.connected_components(graph))) > 1:
            own = [bus for bus in area.network.nodes if self._owners[bus] == area.name]
            firsts = [next(bus for bus in own if bus in piece) for piece in pieces]
            raise InputError(
                f"{self._network.label}: {self.told(area.name)} is in {len(pieces)} pieces, with "
                f"the buses {some(firsts)}, and an operator's grid must be one; give each piece a "
                "zone of its own, or make it one operator with the zone that joins them"
            )
