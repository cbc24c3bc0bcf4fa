"""Whether a grid is a TSO's or a DSO's, and which model suits a DSO's."""

import re

import networkx as nx

from ....market.errors import InputError
from ....market.system import GridModel, Role
from ..network import Network, some
from ..sources import is_simbench_code
from ..topology import combine_parallel

DISTRIBUTION_KV, TRANSMISSION_KV = 60, 200


def role_of(source: str, network: Network) -> tuple[Role, str]:
    """With the reason."""
    if is_simbench_code(source):
        if re.match(r"\d-(HV|MV|LV)", source):
            return "dso", "SimBench's HV, MV and LV grids are distribution grids"
        return "tso", "it has SimBench's extra-high voltage"
    kv = _line_kv(network)
    if 0 < kv < DISTRIBUTION_KV:
        return "dso", f"its lines are below {DISTRIBUTION_KV} kV"
    if kv >= TRANSMISSION_KV:
        return "tso", f"it has lines of {kv:g} kV"
    if network.is_market:
        return "tso", "it dispatches its generators by their costs"
    graph = nx.Graph([*network.couplers, *((b.from_bus, b.to_bus) for b in network.branches)])
    if not nx.cycle_basis(graph):
        return "dso", "it is radial"
    external = not any(reference.scheduled for reference in network.references)
    if external and not any(node.v_set_pu for node in network.nodes.values()):
        return "dso", "it is fed only by external grids"
    return "tso", "it is meshed, and has generators of its own"


def _line_kv(network: Network) -> float:
    """The highest voltage at both ends of a branch, or 0 if that is not known."""
    ends = (
        (network.nodes[branch.from_bus].nominal_kv, network.nodes[branch.to_bus].nominal_kv)
        for branch in network.branches
    )
    return max((start for start, end in ends if start == end), default=0.0)


def choose_model(island: Network, wanted: GridModel | None, is_parent: bool = False) -> GridModel:
    """Also combines parallel lines, where the model has voltages."""
    if is_parent:
        island.leave_out(
            "a grid with DSOs below it is dc, so no voltage or reactive power is checked; "
            "its substations are at buses",
            island.reference_buses,
        )
        return "dc"
    if direct := [branch.ends for branch in island.branches if branch.dc_only]:
        if wanted not in (None, "dc"):
            raise InputError(
                f"{island.label}: its links or DC lines, {some(direct)}, "
                f"need --grid-model dc, not {wanted}"
            )
        island.leave_out(
            "a grid with links or DC lines is dc, so no voltage or reactive power is checked",
            direct,
        )
        return "dc"
    if (roots := island.reference_buses)[1:]:
        if wanted not in (None, "dc"):
            raise InputError(
                f"{island.label}: its substations at buses {some(roots)} feed one grid, "
                f"and several interfaces need --grid-model dc, not {wanted}"
            )
        island.leave_out(
            "a grid with several substations is dc, so no voltage or reactive power is checked; "
            "they are at buses",
            roots,
        )
        return "dc"
    if wanted != "dc":
        combine_parallel(island)
    if wanted == "lindistflow" and len(island.branches) >= len(island.nodes):
        raise InputError(
            f"{island.label}: lindistflow needs a radial grid, and this one has a loop; "
            "use --grid-model ac or dc"
        )
    return wanted or "ac"
