"""PyPSA's storage units and stores as batteries, or else as fixed injections."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from ..network import Series, Store
from .attributes import LEVELS
from .batteries import Unit, battery_of, efficiencies, powers_mw
from .constraints import Cap
from .links import ports_of
from .model import Model, fixed_offer, offer_of
from .operation import cost_at, running_costs, tie_over_time
from .tables import Component

_REMEDY = "change that, give --no-storage"


def stores_behind_links(model: Model) -> list[Unit]:
    at_bus: defaultdict[str, list[Component]] = defaultdict(list)
    for component in ("generators", "loads", "storage_units", "stores", "shunt_impedances"):
        for row in model.active(component):
            at_bus[model.bus(row)].append(row)
    for component in ("links", "processes", "lines", "transformers"):
        for row in model.active(component):
            for bus, _ in ports_of(model, row):
                at_bus[bus].append(row)
    units = []
    for store in model.active("stores"):
        own = model.bus(store)
        links = [row for row in at_bus[own] if row.table.component == "links"]
        plain = store.number("sign") == 1 and not any(link.number("delay") for link in links)
        if plain and len(links) == 2 and len(at_bus[own]) == 3:
            links.sort(key=lambda link: link.text("bus0") == own)
            bus, ends = links[0].text("bus0"), [[*dict(ports_of(model, link))] for link in links]
            if ends == [[bus, own], [own, bus]] and bus in model.network.nodes:
                units.append(Unit(store, bus, tuple(links)))
    return units


def read_storage(model: Model, unit: Unit, caps: Sequence[Cap]) -> None:
    row, devices = unit.row, model.network.devices
    mvar = row.number("sign") * row.series("q_set") * (not unit.links)
    mw = _fixed_mw(model, unit, caps) if model.whole else _injection(model, unit)
    if mw is None:
        _add_battery(model, unit)
        if mvar.any():
            devices.append(model.device(row, unit.bus, "link", np.zeros(1), mvar))
        return
    devices.append(
        device := model.device(row, unit.bus, "storage", mw, mvar, links=unit.link_names)
    )
    if model.is_market:
        device.offer = fixed_offer(mw, _cost(model, unit, mw))
    elif model.whole:
        device.offer = offer_of(mw, mw, None)


def _fixed_mw(model: Model, unit: Unit, caps: Sequence[Cap]) -> Series | None:
    """Its injection, unless it can be a battery."""
    row = unit.row
    if not model.is_market:
        mw = _injection(model, unit)
        obstacle = next(_obstacles(model, unit, caps), "")
        if not obstacle and mw.any() and _is_empty(battery_of(model, unit)):
            obstacle = "no energy or no power"
        if obstacle:
            text = f"storage follows its p_set, and its charge is not checked, as it has {obstacle}"
            model.leave_out(text, row)
        return mw if obstacle else None
    if not np.isnan([model.pinned(part) for part in unit.links or (row,)]).any():
        model.leave_out("storage follows its p_set, and its charge is not checked", row)
        for name in ("marginal_cost_storage", *["spill_cost"] * (not unit.is_store)):
            if row.series(name).any() and not model.saved.is_optimised:
                model.leave_out(f"{name} is left out beside a p_set", row)
        return _injection(model, unit)
    if obstacle := next(_obstacles(model, unit, caps), ""):
        model.optimum(row, "p", obstacle, _REMEDY)
        return _injection(model, unit, optimum=True)
    return None


def _is_empty(store: Store) -> bool:
    return not (store.energy_mwh and (store.discharge_mw or store.charge_mw))


def _add_battery(model: Model, unit: Unit) -> None:
    row, store = unit.row, battery_of(model, unit)
    if _is_empty(store):
        model.note("storage with no energy or no power is idle", row)
        model.network.idle.append(unit.counterpart)
        return
    mw = np.zeros(1) if model.is_market else _injection(model, unit)
    device = model.device(row, unit.bus, "storage", mw, links=unit.link_names)
    model.network.devices.append(device)
    device.store = store
    if model.is_market and _has_plan(model, unit):
        text = "batteries that optimize() may move start idle, whatever their p_set or saved p"
        model.leave_out(text, row)
    if model.is_market and not model.saved.is_optimised:
        if store.one_way_efficiency < 1:
            model.leave_out(
                "a battery never charges and discharges at once, as optimize() may to waste power "
                "at a negative price",
                row,
            )
        if powers_mw(model, unit)[0] and not store.charge_mw:
            model.leave_out(
                "storage whose efficiency_store is 0 never draws power, as optimize() may to "
                "waste it at a negative price",
                row,
            )


def _has_plan(model: Model, unit: Unit) -> bool:
    plans = [part.series("p_set") for part in unit.links or (unit.row,)]
    plans += _flows(model, unit, optimum=True) if model.saved.is_optimised else []
    return bool(np.nan_to_num(plans).any())


def _flows(model: Model, unit: Unit, optimum: bool) -> list[Series]:
    result = "p0" if unit.links else "p"
    parts = unit.links or (unit.row,)
    return [part.series(result) if optimum else model.schedule(part, result) for part in parts]


def _injection(model: Model, unit: Unit, optimum: bool = False) -> Series:
    flows = _flows(model, unit, optimum)
    if unit.links:
        return flows[1] * unit.links[1].series("efficiency") - flows[0]
    return flows[0] * unit.row.number("sign")


def saved_cost(model: Model, row: Component) -> Series:
    """Of an hour in each snapshot of the saved optimum."""
    unit = Unit(row, model.bus(row))
    return _cost(model, unit, _injection(model, unit, optimum=True))


def _cost(model: Model, unit: Unit, mw: Series) -> Series:
    """Of an hour of its fixed schedule."""
    row, optimised = unit.row, model.saved.is_optimised
    cost, p = np.zeros(model.size), mw / (row.number("sign") or 1)
    if unit.links:
        flows = _flows(model, unit, optimised)
        p = flows[1] - flows[0] * unit.links[0].series("efficiency")
        for link, flow in zip(unit.links, flows, strict=True):
            cost += cost_at(running_costs(model, link), flow)
    elif not unit.is_store:
        p = row.series("p_dispatch") if optimised else np.maximum(p, 0)
        cost += row.series("spill_cost") * row.series("spill")
    if (holding := row.series("marginal_cost_storage")).any():
        cost += holding * row.series(LEVELS[row.table.component][0])
    return cost + (row.series("marginal_cost_quadratic") * p + row.series("marginal_cost")) * p


def _obstacles(model: Model, unit: Unit, caps: Sequence[Cap]) -> Iterator[str]:
    """Whatever makes it more than a battery."""
    row, parts = unit.row, (unit.row, *unit.links)
    zero = ["standing_loss", "marginal_cost_storage", "marginal_cost_quadratic"]
    if unit.is_store:
        steady, unset = ["e_min_pu", "e_max_pu"], ["e_set"]
    else:
        zero.append("inflow")
        steady = ["p_min_pu", "p_max_pu", "efficiency_store", "efficiency_dispatch"]
        unset = ["state_of_charge_set", "p_dispatch_set", "p_store_set"]
    yield from (name for name in zero if row.series(name).any())
    yield from (name for name in unset if not np.isnan(row.series(name)).all())
    yield from (f"a varying {n}" for n in ("marginal_cost", *steady) if np.ptp(row.series(n)))
    if model.is_market and not all(np.isnan(model.pinned(part)).all() for part in parts):
        yield "a p_set for only a part of its storage or its snapshots"
    if row.number("sign") != 1:
        yield "storage with a sign other than 1"
    for link in unit.links:
        yield from (f"{name} of its link" for name in _link_terms(model, link))
    yield from (cap.name for cap in caps)
    if np.ptp(model.weights("stores")) or np.ptp(model.weights("objective")):
        yield "storage over snapshots of unequal weightings"
    if min(powers_mw(model, unit)) < 0:
        yield "a p_min_pu above 0 or a p_max_pu below 0"
    gains = efficiencies(model, unit)
    if min(gains) < 0 or gains[0] * gains[1] > 1:
        yield "an efficiency (efficiency_store, efficiency_dispatch) that makes energy"
    battery = battery_of(model, unit)
    if not 0 <= (battery.initial_mwh or 0) <= battery.energy_mwh:
        yield f"{LEVELS[row.table.component][1]} outside the store's range"
    price, down_price = battery.prices or (0.0, 0.0)
    if price * battery.one_way_efficiency**2 < down_price - 1e-9:
        yield "a marginal_cost that rewards charging and discharging at once"
    # PyPSA's storage may waste power, by going both ways at once or by storing none of it.
    if model.saved.is_optimised and (unit.links or not unit.is_store):
        own = [] if unit.links else [row.series("p_store"), row.series("p_dispatch")]
        flows = own or _flows(model, unit, optimum=True)
        if battery.one_way_efficiency < 1 and np.min(flows, axis=0).max() > 1e-6:
            yield "charging and discharging at once"
        if not battery.charge_mw and flows[0].max() > 1e-6:
            yield "charging with an efficiency of 0"


def _link_terms(model: Model, link: Component) -> Iterator[str]:
    yield from filter(None, (tie_over_time(model, link), "committable" * link.flag("committable")))
    yield from (n for n in ("p_min_pu", "marginal_cost_quadratic") if link.series(n).any())
    varying = (n for n in ("p_max_pu", "efficiency", "marginal_cost") if np.ptp(link.series(n)))
    yield from (f"a varying {name}" for name in varying)
