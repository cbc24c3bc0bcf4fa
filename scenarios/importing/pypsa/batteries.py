"""The battery that a storage unit or a store of PyPSA's is, where nothing makes it more."""

import math
from dataclasses import dataclass

import numpy as np

from ...tables.size_caps import MAX_MAGNITUDE
from ..network import Store
from ..origin import Counterpart
from .attributes import LEVELS
from .model import Model
from .tables import Component

# A size beyond this stands for no limit.
_ENDLESS = 1e8


@dataclass(frozen=True)
class Unit:
    """A storage unit, a store, or a store on a bus of its own behind two links."""

    row: Component
    bus: str
    links: tuple[Component, ...] = ()
    """The one that charges, and the one that discharges."""

    @property
    def link_names(self) -> tuple[str, ...]:
        return tuple(link.name for link in self.links)

    @property
    def counterpart(self) -> Counterpart:
        return Counterpart(self.row.table.component, self.row.name, self.bus, links=self.link_names)

    @property
    def is_store(self) -> bool:
        return self.row.table.component == "stores"

    @property
    def is_cyclic(self) -> bool:
        return self.row.flag(LEVELS[self.row.table.component][2])


def powers_mw(model: Model, unit: Unit) -> tuple[float, float]:
    """The most that PyPSA lets it draw, and take from its charge."""
    if unit.links:
        in_mw, out_mw = (float(model.power_range(link)[1][0]) for link in unit.links)
        return in_mw, out_mw
    if unit.is_store:
        return math.inf, math.inf
    low, high = model.power_range(unit.row)
    return 0.0 - float(low[0]), float(high[0])


def efficiencies(model: Model, unit: Unit) -> tuple[float, float]:
    """In and out. That of a way that it cannot go is 0."""
    if unit.links:
        gains = [link.series("efficiency")[0] for link in unit.links]
    elif unit.is_store:
        gains = [1.0, 1.0]
    else:
        gains = [unit.row.series(f"efficiency_{way}")[0] for way in ("store", "dispatch")]
    in_mw, out_mw = powers_mw(model, unit)
    return float(gains[0]) * bool(in_mw), float(gains[1]) * bool(out_mw)


def battery_of(model: Model, unit: Unit) -> Store:
    row, hours = unit.row, float(model.weights("stores")[0])
    (in_mw, out_mw), (gain_in, gain_out) = powers_mw(model, unit), efficiencies(model, unit)
    in_mw, out_mw = in_mw if gain_in else 0.0, out_mw if gain_out else 0.0
    # With one way only, there is no round trip to lose anything on.
    gain_in = gain_in or 1 / (gain_out or 1)
    gain_out = gain_out or 1 / gain_in
    cost = float(row.series("marginal_cost")[0])
    prices = cost, cost * unit.is_store
    if unit.links:
        fees = [float(link.series("marginal_cost")[0]) for link in unit.links]
        prices = (cost + fees[1]) / gain_out, cost * gain_in - fees[0]
        out_mw *= gain_out
    if not (in_mw and out_mw):
        prices = prices[bool(in_mw)], prices[bool(in_mw)]
    empty, start, full = _levels_mwh(model, unit, gain_in, gain_out)
    # Whatever its power, it cannot move more than its range in a snapshot.
    if unit.is_store or in_mw > _ENDLESS:
        in_mw = min(in_mw, (full - empty) / hours / gain_in, MAX_MAGNITUDE)
    if unit.is_store or out_mw > _ENDLESS:
        out_mw = min(out_mw, (full - empty) / hours * gain_out, MAX_MAGNITUDE)
    # A battery loses the same each way. Counted in this unit, a store with unequal losses does.
    unit_mwh = math.sqrt(gain_out / gain_in)
    return Store(
        out_mw,
        in_mw,
        (full - empty) * unit_mwh,
        min(math.sqrt(gain_in * gain_out), 1.0),
        (start - empty) * unit_mwh,
        prices=prices if model.is_market else None,
        cyclic=unit.is_cyclic,
    )


def _levels_mwh(
    model: Model, unit: Unit, gain_in: float, gain_out: float
) -> tuple[float, float, float]:
    """When it is empty, at the start, and when it is full."""
    row = unit.row
    level, initial, _ = LEVELS[row.table.component]
    if unit.is_store:
        size = model.capacity(row, "e_nom")
        shares = float(row.series("e_min_pu")[0]), float(row.series("e_max_pu")[0])
        if shares[0] > shares[1]:
            raise row.error(f"e_min_pu {shares[0]:g} is above e_max_pu {shares[1]:g}")
    else:
        size, shares = model.capacity(row, "p_nom"), (0.0, row.number("max_hours", infinite=True))
        if shares[1] < 0:
            raise row.error(f"max_hours is {shares[1]:g}, and cannot be negative")
    empty, full = (size * share if size and share else 0.0 for share in shares)
    if empty == math.inf or full == -math.inf:
        raise row.error("e_nom is inf, so its least or its greatest charge is out of all reach")
    start = row.number(initial)
    if unit.is_cyclic:
        start = float(row.series(level)[-1]) if model.saved.is_optimised else 0.0
        start = min(max(start, empty), full)
    if full - empty > _ENDLESS:
        in_mw, out_mw = powers_mw(model, unit)
        hours, traded_mwh = float(model.weights("stores").sum()), _traded_mwh(model)
        most_mwh = min(traded_mwh * max(gain_in, 1 / gain_out), MAX_MAGNITUDE / 4)
        rise, fall = in_mw * hours * gain_in, out_mw * hours / min(gain_out, 1)
        if unit.is_cyclic:
            start = min(max(start, empty + min(fall, most_mwh)), full)
        empty, full = (
            max(empty, start - min(fall, most_mwh)),
            min(full, start + min(rise, most_mwh)),
        )
        if max(rise, fall) > most_mwh:
            model.leave_out(
                "storage with no limit on its energy (e_nom or max_hours) holds as much as the "
                "rest of this network could give or take",
                row,
            )
    return empty, start, full


def _traded_mwh(model: Model) -> float:
    """All that the devices with a limit could inject or draw through the snapshots."""
    hours = model.weights("stores")
    powers = [row.series("p_set") for row in model.active("loads")]
    for row in (*model.active("generators"), *model.active("storage_units")):
        powers += [end * row.number("sign") for end in model.power_range(row)]
    for row in (*model.active("links"), *model.active("processes")):
        powers += model.power_range(row)
    energies = [float(np.abs(mw) @ hours) for mw in powers]
    for row in model.active("stores"):
        energies += [model.capacity(row, "e_nom") * model.size, abs(row.number("e_initial"))]
    return sum(mwh for mwh in energies if mwh < _ENDLESS)
