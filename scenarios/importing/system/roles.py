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
    if network.circuit:
        return "dso", "it is an OpenDSS script"
    if is_simbench_code(source):
        if re.match(r"\d-(HV|MV|LV)", source):
            return "dso", "SimBench's HV, MV and LV grids are distribution grids"
        return "tso", "it has SimBench's extra-high voltage"
    kv = _line_kv(network)
    if 0 < kv < DISTRIBUTION_KV:
        return "dso", f"its lines are below {DISTRIBUTION_KV} kV"
    if kv >= TRANSMISSION_KV:
        return "tso", f"it has lines of {kv:g} kV"
    has_plants = _has_plants(network)
    if network.is_market and (has_plants or not kv):
        return "tso", "it dispatches its generators by their costs"
    switches = ((switch.from_bus, switch.to_bus) for switch in network.switches)
    branches = ((branch.from_bus, branch.to_bus) for branch in network.branches)
    if not nx.cycle_basis(nx.Graph([*network.couplers, *switches, *branches])):
        return "dso", "it is radial"
    if not has_plants:
        return "dso", "it is fed only at its reference buses, and by plants that it does not steer"
    return "tso", "it is meshed, and has generators of its own"


def warn_of_a_guess(network: Network) -> None:
    """For a grid that is taken as the TSO's, though a DSO may run one of its voltage."""
    if not (network.simbench or network.is_market) and _line_kv(network) < TRANSMISSION_KV:
        network.leave_out(
            "a grid that is taken as the TSO's is dc, so no voltage or reactive power is checked; "
            "if a DSO runs it, import it with --role dso, and otherwise with --grid-model ac",
            [network.label],
        )


def _has_plants(network: Network) -> bool:
    """Whether something beside the slack holds a voltage, or is dispatched, with active power."""
    fused = nx.utils.UnionFind()
    for ends in (*network.couplers, *((s.from_bus, s.to_bus) for s in network.switches)):
        fused.union(*ends)
    roots = {fused[bus] for bus in network.reference_buses}
    has_schedule = any(reference.scheduled for reference in network.references)
    for device in network.devices:
        offer = device.offer
        if network.is_market and (device.store or (offer and offer.min_mw < offer.max_mw)):
            return True
        if device.counts_as_load or fused[device.bus] in roots:
            continue
        is_steered = network.nodes[device.bus].v_set_pu or (has_schedule and offer and offer.cost)
        if is_steered and (device.mw or (offer and offer.max_mw > 0)):
            return True
    return False


def _line_kv(network: Network) -> float:
    """The highest voltage at both ends of a branch, or 0 if that is not known."""
    ends = (
        (network.nodes[branch.from_bus].nominal_kv, network.nodes[branch.to_bus].nominal_kv)
        for branch in network.branches
    )
    return max((start for start, end in ends if start == end), default=0.0)


def choose_model(
    island: Network, wanted: GridModel | None, is_parent: bool, for_outages: bool
) -> GridModel:
    """Also combines parallel lines, where the model has voltages."""
    if island.circuit:
        return "opendss"
    roots, wanted = island.reference_buses, None if wanted == "opendss" else wanted
    if wanted == "dc" or (for_outages and not wanted):
        unchecked = "no voltage or reactive power is checked"
        if is_parent:
            text = f"a grid with DSOs below it is dc, so {unchecked}; its substations are at buses"
            island.leave_out(text, roots)
            return "dc"
        if roots[1:] and not _direct(island):
            text = f"a grid with several substations is dc, so {unchecked}; they are at buses"
            island.leave_out(text, roots)
            return "dc"
    if keeps_direct_current(island, must_have=wanted):
        return "dc"
    if wanted == "lindistflow" and roots[1:]:
        raise InputError(
            f"{island.label}: its substations at buses {some(roots)} feed one grid; they close a "
            "loop, and lindistflow needs a radial grid; give --grid-model ac or dc"
        )
    if wanted != "dc":
        combine_parallel(island)
    if wanted == "lindistflow" and len(island.branches) >= len(island.nodes):
        raise InputError(
            f"{island.label}: lindistflow needs a radial grid, and this one has a loop; "
            "use --grid-model ac or dc"
        )
    return wanted or "ac"


def _direct(network: Network) -> list[str]:
    return [branch.ends for branch in network.branches if branch.dc_only]


def keeps_direct_current(network: Network, must_have: GridModel | None) -> bool:
    """Whether it has branches that only dc can hold, and so is dc."""
    if (direct := _direct(network)) and must_have not in (None, "dc"):
        raise InputError(
            f"{network.label}: its links or DC lines, {some(direct)}, "
            f"need --grid-model dc, not {must_have}"
        )
    text = "a grid with links or DC lines is dc, so no voltage or reactive power is checked"
    network.leave_out(text, direct)
    return bool(direct)
