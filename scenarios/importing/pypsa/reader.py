"""A PyPSA network's tables as a network.

With costs, a scenario has the optimum of PyPSA's `optimize()`. What no bid can express is held at
the saved optimum, and is refused if none is saved. All else follows PyPSA's power flow.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ....market.errors import InputError
from ...tables.cells import Cell
from ...tables.size_caps import MAX_ROWS
from ..labels import place_at
from ..network import BASE_MVA, Network, Node
from ..origin import Source
from .attributes import COMPONENTS, DING0_ONLY, is_known
from .batteries import Unit
from .branches import read_branches
from .carriers import electric_buses, leave_out_buses
from .constraints import read_caps
from .ding0 import from_ding0, is_ding0
from .generators import read_generator
from .links import read_links
from .model import Model
from .outline import outline
from .snapshots import check_snapshots, read_snapshots, stamps_of
from .storage import read_storage, stores_behind_links
from .supplies import add_supplies, islands_of
from .tables import Saved


def read_pypsa(saved: Saved, whole: bool, storage: bool = True, controls: bool = False) -> Network:
    """Unless it is read `whole`, it is the power flow of the first snapshot."""
    if is_foreign := is_ding0(saved):
        from_ding0(saved)
    check_snapshots(saved)
    model = Model(saved, whole)
    _check(model)
    network = model.network
    _buses(model)
    behind = stores_behind_links(model)
    own = {model.bus(unit.row) for unit in behind}
    network.nodes = {bus: node for bus, node in network.nodes.items() if bus not in own}
    read_branches(model, controls)
    islands = islands_of(network)
    caps = read_caps(model)
    plants = {row: read_generator(model, row, caps[row]) for row in model.in_grid("generators")}
    network.devices += plants.values()
    _loads_and_shunts(model)
    units = [Unit(r, model.bus(r)) for c in ("storage_units", "stores") for r in model.in_grid(c)]
    for unit in (*units, *behind):
        if storage:
            read_storage(model, unit, caps[unit.row])
        else:
            model.note("--no-storage leaves out the storage", unit.row)
            network.idle.append(unit.counterpart)
    taken = {link for unit in behind for link in unit.links}
    links = [
        row for row in (*model.active("links"), *model.active("processes")) if row not in taken
    ]
    add_supplies(model, plants, islands, read_links(model, links))
    leave_out_buses(model, [b for b in model.buses if b not in network.nodes and b not in own])
    if whole:
        read_snapshots(model)
    elif (stamps := stamps_of(saved))[1:]:
        network.leave_out(
            f"the tables hold one of {len(stamps):,} snapshots, where --system takes all",
            stamps[:1],
        )
    network.is_market = model.is_market
    if whole and not is_foreign:
        network.source = Source("PyPSA", outline(model.size, partial(_columns, saved)))
    _name_the_unread(model)
    return model.finish()


def _columns(saved: Saved, component: str, attributes: Sequence[str]) -> list[Sequence[Cell]]:
    table = saved.tables[component]
    return [table.names, *(table.columns.get(attribute, ()) for attribute in attributes)]


def _check(model: Model) -> None:
    for table in model.saved.tables.values() if model.whole else ():
        for attribute in table.piecewise.keys() - {"capital_cost"}:
            cause = f"a piecewise {attribute} is not read; give one value, or a series"
            raise InputError(f"{table.piecewise[attribute]}: {cause}")
    for component in ("links", "processes"):
        attributes = model.saved.tables[component].piecewise.keys() - {"capital_cost"}
        model.network.leave_out(f"piecewise curves of {component} are left out", sorted(attributes))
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
        node.place = place_at(row.coordinate("x"), row.coordinate("y"))
    # PyPSA's default place, which one bus of a drawing may really have.
    nodes = model.network.nodes.values()
    unplaced = [node for node in nodes if node.place == (0, 0)]
    for node in unplaced if unplaced[1:] or len(nodes) == 1 else ():
        node.place = None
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
            model.leave_out("a shunt's sign is left out, as in pf(), though lpf() heeds it", row)
        bus = model.bus(row)
        mva = complex(row.number("g"), row.number("b")) * model.buses[bus].number("v_nom") ** 2
        if mva.real and model.is_market:
            model.leave_out("a shunt's g counts only under ac, as optimize() ignores it", row)
        elif mva.real:
            device = model.device(row, bus, "shunt", np.array([-mva.real]))
            device.z_shares, mva = (1, 0), 1j * mva.imag
            network.devices.append(device)
        network.nodes[bus].shunt_pu += mva / BASE_MVA


def _name_the_unread(model: Model) -> None:
    saved = model.saved
    for component in () if model.is_market else ("links", "processes", "shunt_impedances"):
        model.network.leave_out(
            f"{component} that are not active are left out, though PyPSA's pf() may count them",
            [row.name for row in saved.tables[component].rows() if not row.flag("active")],
        )
    for text, names in saved.left_out.items():
        model.network.leave_out(text, names)
    unread = [
        f"{component}.{attribute}"
        for component in (*COMPONENTS, "snapshots")
        if component != "carriers"
        for attribute in (*saved.tables[component].columns, *saved.tables[component].readers)
        if not is_known(component, attribute) or attribute in DING0_ONLY
    ]
    model.network.leave_out(
        "tables and attributes that are not PyPSA's own are left out", [*saved.unknown, *unread]
    )
    blanks = [cell for table in saved.tables.values() for cell in table.blanks]
    model.network.leave_out("empty cells have PyPSA's default", blanks)
    model.network.note(
        "columns are read as PyPSA's, which itself needs their exact spelling", saved.respelt
    )
