"""The limits of a grid, and what it means to break one."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..arrays import Vector
from ..record import Record, always
from ..system import Interface
from .grid import Grid, circuits

Kind = Literal[
    "active",
    "reactive",
    "apparent",
    "voltage",
    "unbalance",
    "angle",
    "interface",
    "interface-reactive",
    "balance",
    "non-served",
    "collapse",
    "unchecked",
]

# A result is safe if no limit is broken by more than this, in the limit's own unit.
SAFETY_TOLERANCE = 1e-6
JOINT_TOLERANCE = 1e-3

UNITS: dict[Kind, str] = {
    "active": "MW",
    "reactive": "Mvar",
    "apparent": "MVA",
    "voltage": "p.u.",
    "unbalance": "%",
    "angle": "degrees",
    "interface": "MW",
    "interface-reactive": "Mvar",
    "balance": "MW",
}


class Violation(Record, frozen=True, omit_defaults=True):
    operator: str
    kind: Kind
    element: str
    value: float
    limit: float
    excess: float
    unit: str
    period: int = always(1)
    outage: str | None = None
    """The line whose loss would break the limit."""

    @property
    def name(self) -> str:
        return f"{self.element} with {self.outage} out" if self.outage else self.element

    def describe(self, verb: str = "is") -> str:
        named = WITH_NAMES.get(None)
        return (named(self) if named else self)._sentence(verb)

    def _sentence(self, verb: str) -> str:
        amount = f"{self.excess:.{3 if self.excess < 1 else 6}g} {self.unit}"
        if self.kind == "non-served":
            return f"{self.element} needs {amount} of flexibility that is not served"
        if self.kind == "collapse":
            return f"{self.element} has no solution, as the grid cannot carry its injections"
        if self.kind == "unchecked":
            return f"{self.element} could not be checked, as the run has lost its operator"
        if self.kind == "balance":
            return f"{self.element} {verb} off by {amount}"
        one_sided = self.kind in ("voltage", "angle", "interface", "interface-reactive")
        side = "under" if one_sided and self.value < self.limit else "over"
        element = f"{self.element}, with {self.outage} out," if self.outage else self.element
        return f"{element} {verb} {amount} {side} its limit of {self.limit:g} {self.unit}"


WITH_NAMES: ContextVar[Callable[[Violation], Violation]] = ContextVar("WITH_NAMES")
"""While an operator works: what puts its lines' names into the reason for a failure."""


class BrokenLimit(Record, frozen=True, omit_defaults=True):
    """In how many of a period's draws a limit is broken."""

    kind: Kind
    element: str
    draws: int
    after_outage: bool = False


class Limit(Record, frozen=True):
    """Bounds on one quantity of a grid, where a voltage is squared."""

    kind: Kind
    element: str
    low: float
    high: float
    outage: str | None = None

    @property
    def name(self) -> str:
        if self.outage:
            return f"{self.element} with {self.outage} out"
        return f"{self.element} (reactive)" if self.kind == "reactive" else self.element

    def violation(self, operator: str, value: float, tolerance: float) -> Violation | None:
        limit = min(max(value, self.low), self.high)
        if self.kind == "voltage":
            value, limit = math.sqrt(max(value, 0.0)), math.sqrt(limit)
        excess = abs(value - limit)
        if excess <= tolerance:
            return None
        if self.kind in ("active", "reactive", "apparent"):
            value, limit = abs(value), abs(limit)
        figures = (float(value), float(limit), float(excess), UNITS[self.kind])
        return Violation(operator, self.kind, self.element, *figures, outage=self.outage)


BALANCE = Limit("balance", "the power balance", 0.0, 0.0)


def is_rounding(violation: Violation) -> bool:
    """Where grids are solved together, their ports agree only so well."""
    if violation.kind in ("collapse", "non-served"):
        return False
    if violation.kind == "voltage":
        return violation.excess <= 1e-4
    share = 1.0 if violation.kind == "balance" else min(max(abs(violation.limit), 0.1), 1.0)
    return violation.excess <= share * JOINT_TOLERANCE


def reach(bounds: Vector, is_voltage: NDArray[np.bool_] | bool, share: float) -> Vector:
    """How near a bound counts as reached: this share of it, or of a voltage a tenth of that."""
    near = np.where(is_voltage, share / 5, share * abs(bounds) + SAFETY_TOLERANCE)
    return np.where(np.isfinite(bounds), near, 0.0)


def line_names(grid: Grid) -> list[str]:
    return [
        f"line {line.from_bus}-{line.to_bus}" + (f" (circuit {number})" if number > 1 else "")
        for line, number in zip(grid.lines, circuits(grid.lines), strict=True)
    ]


def angle_across(line: str) -> str:
    return f"the angle across {line}"


def grid_limits(grid: Grid) -> list[Limit]:
    """Each line's active flow; with voltages, its reactive flow and each bus's voltage, and any
    limit on the reactive power drawn; then the angles that are limited."""
    named, is_dc = list(zip(line_names(grid), grid.lines, strict=True)), not grid.physics.voltages
    limits = [either_way("active", name, x.most_mw if is_dc else x.limit_mw) for name, x in named]
    if not is_dc:
        limits += [either_way("reactive", name, line.limit_mvar) for name, line in named]
        limits += [
            Limit("voltage", f"the voltage at bus {bus.name}", bus.v_min_pu**2, bus.v_max_pu**2)
            for bus in grid.buses
        ]
    if grid.limits_mvar:
        limits.append(reactive_limit(grid))
    for name, line in named:
        if line.limits_its_angle:
            low = -math.inf if line.min_angle_deg is None else line.min_angle_deg
            high = math.inf if line.max_angle_deg is None else line.max_angle_deg
            limits.append(Limit("angle", angle_across(name), low, high))
    return limits


def reactive_limit(grid: Grid) -> Limit:
    low = -math.inf if grid.min_mvar is None else grid.min_mvar
    high = math.inf if grid.max_mvar is None else grid.max_mvar
    return Limit("interface-reactive", "the reactive flow at the interface", low, high)


def unbalance_limit(bus: str, share: float | None) -> Limit:
    most = math.inf if share is None else 100 * share
    return Limit("unbalance", f"the voltage unbalance at bus {bus}", -math.inf, most)


def count_limits(grid: Grid) -> int:
    """Those that its model keeps: on a line's flow, on its angle, and on a bus's voltage."""
    has_voltages = grid.physics.voltages
    rated = (
        x.most_mw is not None or (has_voltages and x.limit_mvar is not None) for x in grid.lines
    )
    voltages = len(grid.feeder.sites) if grid.feeder else has_voltages * len(grid.buses)
    if grid.feeder and grid.feeder.max_unbalance:
        voltages += sum(n > 3 for n in Counter(b.name.split(".")[0] for b in grid.buses).values())
    return sum(rated) + sum(x.limits_its_angle for x in grid.lines) + voltages


def broken_ratings(
    operator: str, grid: Grid, limits: Sequence[Limit], state: Sequence[float], tolerance: float
) -> list[Violation]:
    """Those in MVA, which under `lindistflow` are no bound on one quantity of `grid_limits`."""
    count = len(grid.lines)
    found = (
        either_way("apparent", limits[i].element, line.limit_mva).violation(
            operator, math.hypot(state[i], state[count + i]), tolerance
        )
        for i, line in enumerate(grid.lines if grid.physics.voltages else ())
        if line.limit_mva is not None
    )
    return [violation for violation in found if violation]


def interface_limit(interface: Interface) -> Limit:
    element = f"the interface flow to {interface.dso} at bus {interface.parent_bus}"
    return Limit("interface", element, interface.min_mw, interface.max_mw)


def substation_limits(at: Interface) -> tuple[Limit, Limit]:
    """On the MW and the Mvar of one of several."""
    low = -math.inf if at.min_mvar is None else at.min_mvar
    high = math.inf if at.max_mvar is None else at.max_mvar
    element = f"the reactive flow at bus {at.dso_bus}"
    return interface_limit(at), Limit("interface-reactive", element, low, high)


def broken_interfaces(
    operator: str, flows_mw: Iterable[tuple[Interface, float]]
) -> list[Violation]:
    found = (interface_limit(at).violation(operator, mw, SAFETY_TOLERANCE) for at, mw in flows_mw)
    return [violation for violation in found if violation]


def either_way(kind: Kind, element: str, rating: float | None) -> Limit:
    rating = math.inf if rating is None else rating
    return Limit(kind, element, -rating, rating)
