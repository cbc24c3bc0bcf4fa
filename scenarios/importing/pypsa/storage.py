"""PyPSA's storage units and stores as batteries, or else as fixed injections."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ...tables.cells import quoted
from ..network import Series, Store
from .links import ports_of
from .model import Model, fixed_offer, offer_of
from .operation import cost_at, has_prices, running_costs, tie_over_time
from .tables import Component

_REMEDY = "change that, give --no-storage"
_NAMES = {
    "storage_units": ("state_of_charge", "state_of_charge_initial", "cyclic_state_of_charge"),
    "stores": ("e", "e_initial", "e_cyclic"),
}


@dataclass(frozen=True)
class Unit:
    """A storage unit, a store, or a store on a bus of its own behind two links."""

    row: Component
    bus: str
    links: tuple[Component, ...] = ()
    """The one that charges, and the one that discharges."""

    @property
    def is_store(self) -> bool:
        return self.row.table.component == "stores"


def stores_behind_links(model: Model) -> list[Unit]:
    at_bus: defaultdict[str, list[Component]] = defaultdict(list)
    for component in ("generators", "loads", "storage_units", "stores", "shunt_impedances"):
        for row in model.active(component):
            at_bus[model.bus(row)].append(row)
    for component in ("links", "lines", "transformers"):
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


def read_storage(model: Model, unit: Unit, capped: Mapping[str, str]) -> None:
    row, devices = unit.row, model.network.devices
    mvar = row.number("sign") * row.series("q_set") * (not unit.links)
    if not model.whole:
        devices.append(model.device(row, unit.bus, "storage", _injection(model, unit), mvar))
        return
    pins = [model.pinned(part) for part in unit.links or (row,)]
    # A power flow takes a missing p_set for 0.
    if not (np.isnan(pins).any() if model.is_market else np.isnan(pins).all()):
        model.leave_out("storage follows its p_set, and its charge is not checked", row)
        mw = _injection(model, unit)
        if row.series("marginal_cost_storage").any() and not model.saved.is_optimised:
            model.leave_out("marginal_cost_storage is left out beside a p_set", row)
    elif obstacle := next(_obstacles(model, unit, capped), ""):
        model.optimum(row, "p", obstacle, _REMEDY)
        mw = _injection(model, unit, optimum=True)
    else:
        _add_battery(model, unit)
        if mvar.any():
            devices.append(model.device(row, unit.bus, "link", np.zeros(1), mvar))
        return
    devices.append(device := model.device(row, unit.bus, "storage", mw, mvar))
    device.offer = (
        fixed_offer(mw, _cost(model, unit, mw)) if model.is_market else offer_of(mw, mw, None)
    )


def _add_battery(model: Model, unit: Unit) -> None:
    row, store = unit.row, _battery(model, unit)
    if not (store.energy_mwh and (store.discharge_mw or store.charge_mw)):
        model.note("storage with no energy or no power is idle", row)
        return
    model.network.devices.append(device := model.device(row, unit.bus, "storage", np.zeros(1)))
    device.store = store
    if store.one_way_efficiency < 1 and model.is_market and not model.saved.is_optimised:
        model.leave_out(
            "a battery never charges and discharges at once, as optimize() may to waste power "
            "at a negative price",
            row,
        )
    if row.flag(_NAMES[row.table.component][2]):
        model.leave_out(
            "cyclic storage starts at the saved optimum's charge, and ends at least as full", row
        )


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
        cost += holding * row.series(_NAMES[row.table.component][0])
    return cost + (row.series("marginal_cost_quadratic") * p + row.series("marginal_cost")) * p


def _obstacles(model: Model, unit: Unit, capped: Mapping[str, str]) -> Iterator[str]:
    """Whatever makes it more than a battery."""
    row, parts = unit.row, (unit.row, *unit.links)
    _, initial, cyclic = _NAMES[row.table.component]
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
    if not all(np.isnan(model.pinned(part)).all() for part in parts):
        yield "a p_set for only a part of its storage or its snapshots"
    if row.number("sign") != 1:
        yield "storage with a sign other than 1"
    for link in unit.links:
        yield from (f"{name} of its link" for name in _link_terms(link))
    carrier = row.text("carrier") or model.buses[model.bus(row)].text("carrier") * unit.is_store
    if carrier in capped:
        yield f"the global constraint {quoted(capped[carrier])}"
    if np.ptp(model.weights("stores")) or np.ptp(model.weights("objective")):
        yield "storage over snapshots of unequal weightings"
    if row.flag(cyclic) and not model.saved.is_optimised:
        yield f"the free starting charge of {cyclic}"
    battery = _battery(model, unit)
    if not 0 <= (battery.initial_mwh or 0) <= battery.energy_mwh:
        yield f"an {initial} outside the store's range"
    yield from _gains_by_waste(model, unit, battery)


def _link_terms(link: Component) -> Iterator[str]:
    yield from filter(None, (tie_over_time(link), "committable" * link.flag("committable")))
    yield from (n for n in ("p_min_pu", "marginal_cost_quadratic") if link.series(n).any())
    varying = (n for n in ("p_max_pu", "efficiency", "marginal_cost") if np.ptp(link.series(n)))
    yield from (f"a varying {name}" for name in varying)


def _gains_by_waste(model: Model, unit: Unit, battery: Store) -> Iterator[str]:
    """PyPSA's storage may go both ways at once, and if it is cyclic may not end fuller."""
    row, (price, down_price) = unit.row, battery.prices or (0.0, 0.0)
    if price * battery.one_way_efficiency**2 < down_price - 1e-9:
        yield "a marginal_cost that rewards charging and discharging at once"
    if not model.saved.is_optimised:
        return
    if unit.links or not unit.is_store:
        own = [] if unit.links else [row.series("p_store"), row.series("p_dispatch")]
        both_mw = np.min(own or _flows(model, unit, optimum=True), axis=0).max()
        if battery.one_way_efficiency < 1 and both_mw > 1e-6:
            yield "charging and discharging at once"
    if row.flag(_NAMES[row.table.component][2]):
        prices = model.buses[unit.bus].series("marginal_price")
        if not has_prices(model) or prices.min() < down_price - 1e-9:
            yield "cyclic storage that may gain by ending fuller than it began"


def _battery(model: Model, unit: Unit) -> Store:
    row, hours = unit.row, float(model.weights("stores")[0])
    level, initial, cyclic = _NAMES[row.table.component]
    cost = float(row.series("marginal_cost")[0])
    if unit.is_store:
        size = model.capacity(row, "e_nom")
        shares = float(row.series("e_min_pu")[0]), float(row.series("e_max_pu")[0])
        if shares[0] > shares[1]:
            raise row.error(f"e_min_pu {shares[0]:g} is above e_max_pu {shares[1]:g}")
        empty, full = (size * share if share else 0.0 for share in shares)
        # A store has no limit on its power, but cannot move more than its range in a snapshot.
        out_mw = in_mw = (full - empty) / hours
        gains, prices = (1.0, 1.0), (cost, cost)
        if unit.links:
            gains = tuple(_efficiency(link, "efficiency") for link in unit.links)
            most = [float(model.power_range(link)[1][0]) for link in unit.links]
            in_mw, out_mw = min(most[0], in_mw / gains[0]), min(most[1], out_mw) * gains[1]
            fees = [float(link.series("marginal_cost")[0]) for link in unit.links]
            prices = (cost + fees[1]) / gains[1], cost * gains[0] - fees[0]
    else:
        low, high = model.power_range(row)
        in_mw, out_mw = -float(low[0]), float(high[0])
        empty, full = 0.0, model.capacity(row, "p_nom") * row.number("max_hours")
        gains = _efficiency(row, "efficiency_store"), _efficiency(row, "efficiency_dispatch")
        prices = cost, 0.0
    if not (min(in_mw, out_mw, full - empty) >= 0 and math.isfinite(full - empty)):
        raise row.error("its power and its energy must each range from 0 to a finite amount")
    start = row.number(initial)
    if row.flag(cyclic):
        start = float(row.series(level)[-1]) if model.saved.is_optimised else empty
        start = min(max(start, empty), full)
    # A battery loses the same each way. Counted in this unit, a store with unequal losses does.
    unit_mwh = math.sqrt(gains[1] / gains[0])
    initial_mwh = (start - empty) * unit_mwh
    return Store(
        out_mw,
        in_mw + 0.0,
        (full - empty) * unit_mwh,
        math.sqrt(gains[0] * gains[1]),
        initial_mwh,
        initial_mwh if row.flag(cyclic) else 0.0,
        prices if model.is_market else None,
    )


def _efficiency(row: Component, attribute: str) -> float:
    if not 0 < (value := float(row.series(attribute)[0])) <= 1:
        raise row.error(f"{attribute} is {value:g}, and a battery's must be above 0, and at most 1")
    return value
