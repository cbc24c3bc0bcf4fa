"""The limits of a grid, and what it means to break one."""

import math
from collections import Counter
from typing import Literal

from .grid import Grid
from .record import Record
from .system import Interface

Kind = Literal["active", "reactive", "voltage", "interface", "balance", "non-served"]

# A result is safe if no limit is broken by more than this, in the limit's own unit.
SAFETY_TOLERANCE = 1e-6

UNITS: dict[Kind, str] = {
    "active": "MW",
    "reactive": "Mvar",
    "voltage": "p.u.",
    "interface": "MW",
    "balance": "MW",
}


class Violation(Record, frozen=True):
    operator: str
    kind: Kind
    element: str
    value: float
    limit: float
    excess: float
    unit: str
    period: int = 1

    def describe(self, verb: str = "is") -> str:
        amount = f"{self.excess:.{3 if self.excess < 1 else 6}g} {self.unit}"
        if self.kind == "non-served":
            return f"{self.element} needs {amount} of flexibility that is not served"
        if self.kind == "balance":
            return f"{self.element} {verb} off by {amount}"
        one_sided = self.kind in ("voltage", "interface")
        side = "under" if one_sided and self.value < self.limit else "over"
        return f"{self.element} {verb} {amount} {side} its limit of {self.limit:g} {self.unit}"


class Limit(Record, frozen=True):
    """Bounds on one quantity of a linear grid model, where a voltage is squared."""

    kind: Kind
    element: str
    low: float
    high: float

    def violation(self, operator: str, value: float, tolerance: float) -> Violation | None:
        limit = min(max(value, self.low), self.high)
        if self.kind == "voltage":
            value, limit = math.sqrt(max(value, 0.0)), math.sqrt(limit)
        excess = abs(value - limit)
        if excess <= tolerance:
            return None
        if self.kind in ("active", "reactive"):
            value, limit = abs(value), abs(limit)
        return Violation(operator, self.kind, self.element, value, limit, excess, UNITS[self.kind])


def grid_limits(grid: Grid) -> list[Limit]:
    """Each line's active flow, then for `lindistflow` its reactive flow and each bus's voltage."""
    seen: Counter[str] = Counter()
    names = []
    for line in grid.lines:
        name = f"line {line.from_bus}-{line.to_bus}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} (circuit {seen[name]})")
    named = list(zip(names, grid.lines, strict=True))
    limits = [_either_way("active", name, line.limit_mw) for name, line in named]
    if grid.model == "lindistflow":
        limits += [_either_way("reactive", name, line.limit_mvar) for name, line in named]
        limits += [
            Limit("voltage", f"the voltage at bus {bus.name}", bus.v_min_pu**2, bus.v_max_pu**2)
            for bus in grid.buses
        ]
    return limits


def interface_limit(interface: Interface) -> Limit:
    element = f"the interface flow to {interface.dso} at bus {interface.tso_bus}"
    return Limit("interface", element, interface.min_mw, interface.max_mw)


def _either_way(kind: Kind, element: str, rating: float | None) -> Limit:
    rating = math.inf if rating is None else rating
    return Limit(kind, element, -rating, rating)
