"""A PyPSA network's tables as a network.

With costs, a scenario has the optimum of PyPSA's `optimize()`. What no bid can express is held at
the saved optimum, and is refused if none is saved. All else follows PyPSA's power flow.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import networkx as nx
import numpy as np

from ....market.errors import InputError
from ...tables.cells import quoted
from ...tables.size_caps import MAX_ROWS
from ..network import BASE_MVA, Device, Network, Node, Reference, Series
from .attributes import COMPONENTS, is_known
from .branches import read_branches
from .carriers import electric_buses, leave_out_buses
from .generators import read_generator
from .links import read_links
from .model import Model
from .operation import capped_carriers
from .snapshots import check_snapshots, read_snapshots, stamps_of
from .storage import Unit, read_storage, stores_behind_links
from .tables import Component, Saved

_CONTROLS = ("PQ", "PV", "Slack")


def read_pypsa(saved: Saved, whole: bool, storage: bool = True) -> Network:
    """Unless it is read `whole`, it is the power flow of the first snapshot."""
    check_snapshots(saved)
    model = Model(saved, whole)
    _check(model)
    network = model.network
    _buses(model)
    behind = stores_behind_links(model)
    own = {model.bus(unit.row) for unit in behind}
    network.nodes = {bus: node for bus, node in network.nodes.items() if bus not in own}
    read_branches(model)
    islands = _islands(network)
    capped = capped_carriers(model)
    plants = {row: read_generator(model, row, capped) for row in model.in_grid("generators")}
    network.devices += plants.values()
    _loads_and_shunts(model)
    units = [Unit(r, model.bus(r)) for c in ("storage_units", "stores") for r in model.in_grid(c)]
    for unit in (*units, *behind):
        if storage:
            read_storage(model, unit, capped)
        else:
            model.note("--no-storage leaves out the storage", unit.row)
    taken = {link for unit in behind for link in unit.links}
    carried = read_links(model, [row for row in model.active("links") if row not in taken])
    _supplies(model, plants, islands, carried)
    leave_out_buses(model, [b for b in model.buses if b not in network.nodes and b not in own])
    if whole:
        read_snapshots(model)
    elif (stamps := stamps_of(saved))[1:]:
        network.leave_out(
            f"the tables hold one of {len(stamps):,} snapshots, where --system takes all",
            stamps[:1],
        )
    network.is_market = model.is_market
    _name_the_unread(model)
    return model.finish()


def _check(model: Model) -> None:
    for row in model.active("processes"):
        raise row.error("a process is not read; make it a link, or set active to False")
    for table in model.saved.tables.values() if model.whole else ():
        for attribute in table.piecewise.keys() - {"capital_cost"}:
            cause = f"a piecewise {attribute} is not read; give one value, or a series"
            raise InputError(f"{table.piecewise[attribute]}: {cause}")
    if attributes := model.saved.tables["links"].piecewise.keys() - {"capital_cost"}:
        model.network.leave_out("links' piecewise curves are left out", sorted(attributes))
    if (count := len(model.active("generators"))) * model.size > MAX_ROWS:
        raise InputError(
            f"{model.saved.label}: {count:,} generators in {model.size:,} snapshots may have more "
            f"than the limit of {MAX_ROWS:,} bids; save fewer, with n.set_snapshots"
        )


def _buses(model: Model) -> None:
    for name in electric_buses(model):
        row = model.buses[name]
        # PyPSA's default of 1 kV tells nothing, and its defaults for limits are none.
        node = model.network.nodes[name] = Node(0.0 if (kv := row.number("v_nom")) == 1 else kv)
        low, high = row.number("v_mag_pu_min"), row.number("v_mag_pu_max")
        if low or math.isfinite(high):
            node.v_min_pu, node.v_max_pu = low, high
    if not model.network.nodes:
        raise InputError(
            f"{model.saved.tables['buses'].file}: no bus has a line, or the carrier AC or DC"
        )


def _loads_and_shunts(model: Model) -> None:
    network = model.network
    for row in model.in_grid("loads"):
        mw, mvar = (row.number("sign") * row.series(name) for name in ("p_set", "q_set"))
        network.devices.append(model.device(row, model.bus(row), "load", mw, mvar))
    for row in model.in_grid("shunt_impedances"):
        if row.number("sign") != -1:
            raise row.error("a shunt's sign must be -1, as PyPSA's lpf() and pf() differ on others")
        bus = model.bus(row)
        mva = complex(row.number("g"), row.number("b")) * model.buses[bus].number("v_nom") ** 2
        if mva.real and model.is_market:
            model.note("a shunt's g counts only under ac, as optimize() ignores it", row)
        elif mva.real:
            device = model.device(row, bus, "shunt", np.array([-mva.real]))
            device.z_shares, mva = (1, 0), 1j * mva.imag
            network.devices.append(device)
        network.nodes[bus].shunt_pu += mva / BASE_MVA


def _islands(network: Network) -> dict[str, str]:
    """For each bus, the first of those that branches join it to."""
    groups = nx.utils.UnionFind(network.nodes)
    for branch in network.branches:
        groups.union(branch.from_bus, branch.to_bus)
    first: dict[str, str] = {}
    return {bus: first.setdefault(groups[bus], bus) for bus in network.nodes}


def _control(row: Component) -> str:
    if (control := row.text("control")) not in _CONTROLS:
        raise row.error(f"control is {quoted(control)}, and must be PQ, PV or Slack")
    return control


def _supplies(
    model: Model,
    plants: dict[Component, Device],
    islands: dict[str, str],
    carried: Sequence[tuple[str, Series]],
) -> None:
    """Each of PyPSA's `islands` has a slack. Of those that links join, one is the reference."""
    network, grids = model.network, _islands(model.network)
    slacks: dict[str, Component] = {}
    for row in sorted(plants, key=lambda row: _control(row) != "Slack"):
        bus = plants[row].bus
        if slacks.setdefault(islands[bus], row) is row or _control(row) != "PQ":
            network.nodes[bus].v_set_pu = model.buses[bus].steady("v_mag_pu_set")
    if not model.is_market:
        _balance(model, {island: plants[row] for island, row in slacks.items()}, islands, carried)
    supplies: dict[str, Device] = {}
    for row in slacks.values():
        supply = plants[row]
        if supplies.setdefault(grids[supply.bus], supply) is supply:
            if _control(row) != "Slack":
                model.note("with no Slack, the first generator is the reference, as in PyPSA", row)
            supply.mvar, supply.reactive_profile = 0.0, ""
            if not model.is_market:
                supply.mw, supply.profile = 0.0, ""
    kept_apart = set(map(id, supplies.values()))
    network.devices = [device for device in network.devices if id(device) not in kept_apart]
    # Storage and links can supply a grid too, and with no generator PyPSA takes the first bus.
    fed = [device.bus for device in network.devices if device.kind in ("storage", "link")]
    for bus in fed + ([] if supplies else [next(iter(grids))]):
        supplies.setdefault(grids[bus], Device(f"supply {grids[bus]}", grids[bus], "link", 0.0))
    for supply in supplies.values():
        voltage = model.buses[supply.bus].steady("v_mag_pu_set")
        network.references.append(Reference(supply, voltage, 0.0, model.is_market))


def _balance(
    model: Model,
    slacks: dict[str, Device],
    islands: dict[str, str],
    carried: Sequence[tuple[str, Series]],
) -> None:
    """As in a power flow, each island's slack supplies what the others leave."""
    profiles = model.network.profiles
    lack_mw: defaultdict[str, Series] = defaultdict(lambda: np.zeros(model.size))
    for bus, mw in carried:
        lack_mw[islands[bus]] -= mw
    for device in model.network.devices:
        if device is not slacks.get(island := islands[device.bus]):
            lack_mw[island] -= device.mw * profiles.get(device.profile, 1.0)
    for island, slack in slacks.items():
        model.set_output(slack, lack_mw[island])


def _name_the_unread(model: Model) -> None:
    saved = model.saved
    unread = [
        f"{component}.{attribute}"
        for component in (*COMPONENTS, "snapshots")
        if component != "carriers"
        for attribute in (*saved.tables[component].columns, *saved.tables[component].readers)
        if not is_known(component, attribute)
    ]
    model.network.leave_out(
        "tables and attributes that are not PyPSA's own are left out", [*saved.unknown, *unread]
    )
    blanks = [cell for table in saved.tables.values() for cell in table.blanks]
    model.network.note("empty cells have PyPSA's default", blanks)
    model.network.note(
        "columns are read as PyPSA's, which itself needs their exact spelling", saved.respelt
    )
