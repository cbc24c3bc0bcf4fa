"""What a market needs of a pandapower net's devices: ranges, costs and profiles."""

import math
from dataclasses import replace
from itertools import pairwise

from ..costs import Cost
from ..network import Device, Kind, Network, Offer
from .storage import add_store
from .tables import Element, Remarks, Tables

_FREE = Cost((0.0,))
_UNUSED_COSTS = (
    *("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
    *("redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"),
)
# The profiles by which SimBench's plants stand for all those of a grid below.
_AGGREGATES = ("lv_", "mv_", "hv_")


class Offers:
    def __init__(self, tables: Tables, remarks: Remarks, has_series: bool) -> None:
        """A net's own series replace SimBench's profiles."""
        self._remarks, self._has_series = remarks, has_series
        self._costs: dict[str, Cost] = {}
        self._used: set[str] = set()
        self._free: list[str] = []
        self._held: list[str] = []
        self._schedule_costs: list[Device] = []
        for row in (*tables.all("poly_cost"), *tables.all("pwl_cost")):
            owner, reactive = (
                f"{row.text('et')} {row.key('element')}",
                row.text("power_type") == "q",
            )
            unused = (
                ["power_type q"] if reactive else [c for c in _UNUSED_COSTS if row.number(c, 0)]
            )
            if unused:
                text = "costs of reactive power and of redispatch are not used"
                remarks.add(text, row, " and ".join(unused))
            if reactive:
                continue
            if owner in self._costs:
                raise row.fault(f"{owner} already has a cost")
            self._costs[owner] = _polynomial(row) if row.table == "poly_cost" else _piecewise(row)
        slacks = {gen.name for gen in tables.all("gen") if gen.flag("slack")}
        self._prices_its_units = any(
            owner not in slacks and not owner.startswith("ext_grid") for owner in self._costs
        )

    def complete(self, device: Device, element: Element) -> None:
        is_profiled = "voltLvl" in element.cells and not self._has_series
        profile = element.text("profile") if is_profiled else ""
        if element.table == "storage":
            self._storage(device, element)
        elif element.table == "load":
            if profile:
                device.profile, device.reactive_profile = f"{profile}_pload", f"{profile}_qload"
            if element.flag("controllable"):
                device.offer = self._drawing_offer(element, -device.mw)
        elif element.table == "gen" and not profile and self._is_held(element):
            device.offer = self._held_offer(element, device.mw)
        elif element.table == "ext_grid" or element.flag("slack"):
            low, high = element.number("min_p_mw", -math.inf), element.number("max_p_mw", math.inf)
            device.offer = Offer(*_ordered(element, low, high), self._cost(element))
        elif element.table in ("sgen", "gen"):
            device.profile = device.profile or profile
            if not profile:
                device.rating_mw = _rating_mw(element)
            device.least_mw = max(element.number("min_p_mw", 0), 0)
            device.kind = "plant" if device.least_mw else _plant_kind(element)
            # pandapower's OPF moves a gen unless it is told not to, and an sgen only if told to.
            if not profile and element.flag("controllable", element.table == "gen"):
                device.offer = self._offer(element, device.mw)

    def finish(self, network: Network) -> None:
        network.devices += self._schedule_costs
        network.note(
            "costs of elements that are not dispatched in a range are not used",
            [owner for owner in self._costs if owner not in self._used],
        )
        network.note("what has no cost in a net with costs is free, as in pandapower", self._free)
        network.note("what is not controllable keeps its p_mw, as in pandapower", self._held)

    def _cost(self, element: Element) -> Cost | None:
        self._used.add(element.name)
        if self._costs and element.name not in self._costs:
            self._free.append(element.name)
            return _FREE
        return self._costs.get(element.name)

    def _is_held(self, gen: Element) -> bool:
        """Any other gen that is not controllable is a plant, which a DSO may have turned down."""
        if gen.flag("controllable", True):
            return False
        if gen.flag("slack") and not self._costs:
            text = "in a net without costs, a slack gen moves even if it is not controllable"
            self._remarks.add(text, gen)
            return False
        return gen.flag("slack") or gen.name in self._costs

    def _held_offer(self, gen: Element, mw: float) -> Offer:
        self._used.add(gen.name)
        self._held.append(gen.name)
        if gen.number("scaling", 1) != 1:
            text = "a gen that is not controllable keeps its scaling, which pandapower's OPF drops"
            self._remarks.add(text, gen)
        return Offer(mw, mw, self._costs.get(gen.name, _FREE))

    def _offer(self, element: Element, mw: float) -> Offer | None:
        """In the element's own sign."""
        missing = [end for end in ("min_p_mw", "max_p_mw") if not element.has(end)]
        priced = element.name in self._costs
        made_up = [end for end in missing if end == "min_p_mw" or not priced]
        if self._costs and made_up:
            self._remarks.add(
                "a range with an open end stops at 0 or at the schedule, where pandapower's OPF "
                "has no limit",
                element,
                " and ".join(made_up),
            )
        if missing[1:] and not priced:
            return None
        low = element.number("min_p_mw", min(mw, 0.0, element.number("max_p_mw", 0)))
        high = element.number("max_p_mw", math.inf if priced else max(mw, low))
        return Offer(*_ordered(element, low, high), self._cost(element))

    def _drawing_offer(self, element: Element, mw: float) -> Offer | None:
        if not (offer := self._offer(element, mw)):
            return None
        if (cost := offer.cost) and not _is_proportional(cost):
            self._remarks.add(
                "the cp0_eur, cp2_eur_per_mw2 or points of what draws power are read as a cost of "
                "that power, where pandapower's OPF turns their sign",
                element,
            )
        return Offer(-offer.max_mw, -offer.min_mw, cost and cost.mirrored())

    def _storage(self, device: Device, storage: Element) -> None:
        controllable = storage.flag("controllable")
        if self._prices_its_units and not controllable:
            self._held.append(storage.name)
            device.offer = Offer(device.mw, device.mw)
            return
        add_store(device, storage, self._remarks)
        if not device.store:
            device.offer = self._drawing_offer(storage, -device.mw) if controllable else None
        elif controllable and (cost := self._cost(storage)):
            # A battery has one price each way: what the next MW costs it at its schedule.
            own, mw = cost.mirrored(), device.mw
            up, down = own.at(mw + 1e-3) - own.at(mw), own.at(mw) - own.at(mw - 1e-3)
            device.store = replace(device.store, prices=(round(1e3 * up, 6), round(1e3 * down, 6)))
            # A battery holds no cost of its schedule, so an offer of no power carries that.
            offer = Offer(0.0, 0.0, Cost((own.at(mw),)))
            self._schedule_costs.append(
                Device(device.name, device.bus, "storage", 0.0, offer=offer)
            )
            if not _is_proportional(cost):
                self._remarks.add(
                    "a battery bids only the slope of its cost at its schedule, where pandapower's "
                    "OPF follows its cp2_eur_per_mw2 or points, and turns the sign of cp0_eur",
                    storage,
                )
        elif self._costs:
            text = "a storage that is not controllable still bids, at made-up prices"
            self._remarks.add(text, storage)


def _is_proportional(cost: Cost) -> bool:
    return not (any(cost.coefficients[:-2]) or any(cost.coefficients[-1:]) or cost.points[2:])


def _ordered(element: Element, low: float, high: float) -> tuple[float, float]:
    if low > high:
        raise element.fault(f"min_p_mw {low:g} is above max_p_mw {high:g}")
    return low, high


def _polynomial(row: Element) -> Cost:
    return Cost(tuple(row.number(c, 0) for c in ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur")))


def _piecewise(row: Element) -> Cost:
    parts = row.cells.get("points")
    if not (
        isinstance(parts, list)
        and parts
        and all(isinstance(part, list) and len(part) == 3 for part in parts)
        and all(type(n) in (int, float) and abs(n) < 1e100 for part in parts for n in part)
        and all(part[0] < part[1] for part in parts)
        and all(a[1] == b[0] for a, b in pairwise(parts))
    ):
        raise row.fault("points must be [from MW, to MW, price], each starting where the last ends")
    points = [(float(parts[0][0]), float(parts[0][0] * parts[0][2]))]
    for start, end, price in parts:
        points.append((float(end), points[-1][1] + (end - start) * price))
    return Cost(points=tuple(points))


def _rating_mw(plant: Element) -> float:
    """No market needs it, so a cell that is no number stops no import."""
    given = (plant.cells.get(column) for column in ("max_p_mw", "sn_mva"))
    return next((float(mw) for mw in given if isinstance(mw, int | float) and 0 < mw < 1e100), 0.0)


def _plant_kind(plant: Element) -> Kind:
    label = plant.text("type").lower()
    if label.startswith(("wind", "wp")):
        return "wind"
    if label.startswith(("pv", "solar", "lv_res")):
        return "solar"
    renewable = plant.text("phys_type") == "RES"
    return "solar" if renewable and plant.text("profile").startswith(_AGGREGATES) else "plant"
