"""What a market needs of a pandapower net's devices: ranges, costs, stores and profiles."""

import math
from itertools import pairwise

from ..costs import Cost
from ..network import Device, Kind, Network, Offer, Store
from .tables import Element, Tables


class Offers:
    def __init__(self, tables: Tables) -> None:
        self._costs: dict[str, Cost] = {}
        self._used: set[str] = set()
        self._curved_loads: list[str] = []
        for row in (*tables.all("poly_cost"), *tables.all("pwl_cost")):
            owner = f"{row.text('et')} {row.key('element')}"
            if row.text("power_type") == "q":
                continue
            if owner in self._costs:
                raise row.fault(f"{owner} already has a cost")
            self._costs[owner] = _polynomial(row) if row.table == "poly_cost" else _piecewise(row)

    def complete(self, device: Device, element: Element) -> None:
        profile = element.text("profile") if "voltLvl" in element.cells else ""
        if element.table == "storage":
            device.store = _store(element)
        elif element.table == "load":
            if profile:
                device.profile, device.reactive_profile = f"{profile}_pload", f"{profile}_qload"
            if element.flag("controllable"):
                device.offer = self._load_offer(element, -device.mw)
        elif element.table == "ext_grid" or element.flag("slack"):
            low, high = element.number("min_p_mw", -math.inf), element.number("max_p_mw", math.inf)
            device.offer = Offer(*_ordered(element, low, high), self._cost(element))
        elif element.table in ("sgen", "gen"):
            device.profile = profile
            device.least_mw = max(element.number("min_p_mw", 0), 0)
            device.kind = "plant" if device.least_mw else _plant_kind(element)
            # pandapower's OPF moves a gen unless it is told not to, and an sgen only if told to.
            if not profile and element.flag("controllable", element.table == "gen"):
                device.offer = self._offer(element, device.mw)

    def report(self, network: Network) -> None:
        network.note(
            "costs of elements that are not dispatched in a range are not used",
            [owner for owner in self._costs if owner not in self._used],
        )
        network.note(
            "a load's curved cost is read as a cost of the power that it draws, "
            "where pandapower's OPF turns its sign",
            self._curved_loads,
        )

    def _cost(self, element: Element) -> Cost | None:
        self._used.add(element.name)
        return self._costs.get(element.name)

    def _offer(self, element: Element, mw: float) -> Offer | None:
        """In the element's own sign."""
        cost = self._cost(element)
        if not (cost or element.has("min_p_mw") or element.has("max_p_mw")):
            return None
        low = element.number("min_p_mw", min(mw, 0.0, element.number("max_p_mw", 0)))
        high = element.number("max_p_mw", math.inf if cost else max(mw, low))
        return Offer(*_ordered(element, low, high), cost)

    def _load_offer(self, load: Element, mw: float) -> Offer | None:
        if not (offer := self._offer(load, mw)):
            return None
        if (cost := offer.cost) and (any(cost.coefficients[:-2]) or cost.points[2:]):
            self._curved_loads.append(load.name)
        return Offer(-offer.max_mw, -offer.min_mw, cost and cost.mirrored())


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


def _plant_kind(plant: Element) -> Kind:
    label = plant.text("type").lower()
    if label.startswith(("wind", "wp")):
        return "wind"
    return "solar" if label.startswith(("pv", "solar", "lv_res")) else "plant"


def _store(storage: Element) -> Store | None:
    rating = storage.number("sn_mva", abs(storage.number("p_mw")))
    discharge, charge = -storage.number("min_p_mw", -rating), storage.number("max_p_mw", rating)
    # SimBench gives each store the range of a generator, which would never let it charge.
    if "self-discharge_percent_per_day" in storage.cells and not charge:
        charge = rating
    energy = storage.number("max_e_mwh", 0) - storage.number("min_e_mwh", 0)
    # SimBench's column holds a fraction, whatever its name.
    efficiency = storage.positive("efficiency_percent", 1)
    efficiency /= 100 if efficiency > 1 else 1
    if efficiency > 1:
        raise storage.fault("efficiency_percent is above 100")
    if energy <= 0 or min(discharge, charge) < 0 or not (discharge or charge):
        return None
    return Store(discharge + 0.0, charge, energy, efficiency)
