"""A `dc` or `lindistflow` grid in a program, with a row only for a limit that was broken.

It serves a day, a large grid, and N-1. Few limits ever bind. Without the others, and without a
variable for each flow, a day's LP is less than half as large, and solves several times as fast.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Vector
from ...grids.limits import Violation
from ...solvers.backends import Solution
from ...solvers.program import Program
from ..network import MANY_BUSES, RESOLUTION, Network, Period
from .full_network import VOLTAGE_WEIGHT, FullNetwork
from .powerflow import Injections, PowerFlow

# Neighbouring limits break together, and mending the worst often mends the rest.
_FIRST_ROWS = 3


def linear_network(program: Program, period: Period, root: str, owner: str) -> Network:
    grid, bids = period.grid, period.bids
    lazy = program.is_day or grid.security == "n-1" or len(grid.buses) > MANY_BUSES
    lazy = lazy and all(bid.unit == "mw" for bid in bids.values())
    return (LazyNetwork if lazy else FullNetwork)(program, period, root, owner)


@dataclass(frozen=True)
class _Quantity:
    """Its value is that of the schedule + `unit` × `variable`."""

    row: int
    variable: int
    unit: float
    per_mw: Vector
    per_mvar: Vector


class LazyNetwork(Network):
    def __init__(self, program: Program, period: Period, root: str, owner: str) -> None:
        grid = period.grid
        self._flow, self._mvar_per_mw = PowerFlow(grid, root=root), grid.mvar_per_mw
        self._index = {bus.name: i for i, bus in enumerate(grid.buses)}
        self._balance = program.equation([], grid.net_load_mw)
        self._injections: dict[int, dict[int, tuple[float, float]]] = {}
        """By variable and bus: the MW and the Mvar of one unit."""
        self._arrays: tuple[np.ndarray, ...] | None = None
        self._limited: dict[int, _Quantity] = {}
        self._angles: list[_Quantity] = []
        super().__init__(program, period, owner)
        program.lazy_rows.append(self._add_broken)
        self._add_broken(None)

    def inject(self, bus: str, variable: int, coefficient: float, mvar: float = 0.0) -> None:
        own = self._injections.setdefault(variable, {})
        own[self._index[bus]], self._arrays = (coefficient, mvar), None
        total = coefficient if len(own) == 1 else sum(mw for mw, _ in own.values())
        self._program.set_term(self._balance, variable, total if abs(total) > 1e-12 else 0.0)
        for each in (*self._limited.values(), *self._angles):
            change = sum(p * each.per_mw[i] + q * each.per_mvar[i] for i, (p, q) in own.items())
            self._program.set_term(each.row, variable, float(change) / each.unit)

    def _activate(self, bus: str, variable: int, direction: float) -> None:
        self.inject(bus, variable, direction, direction * self._mvar_per_mw)

    def nodal_prices(self, solution: Solution) -> dict[str, float]:
        prices = np.full(len(self._index), solution.duals[self._balance])
        for each in (*self._limited.values(), *self._angles):
            # A row that came after this solution had no price in it.
            if each.row < len(solution.duals):
                prices += solution.duals[each.row] * each.per_mw / each.unit
        return dict(zip(self._index, (prices + 0.0).tolist(), strict=True))

    def angle_between(self, bus: str, other: str) -> list[tuple[int, float]]:
        if bus == other:
            return []
        flow, lines = self._flow, self.grid.lines
        weights, shift = flow.angle_between(bus, other)
        per_mw = flow.per_injection(weights)
        scheduled = float(weights @ flow.state[: len(lines)] + shift)
        self._angles.append(angle := self._quantity(per_mw, 0 * per_mw))
        self._program.set_row_bounds(angle.row, -scheduled / angle.unit, -scheduled / angle.unit)
        return [(angle.variable, angle.unit)]

    def limit_weights(self) -> dict[int, float]:
        limits = self._flow.limits
        own = {
            each.variable: each.unit * (VOLTAGE_WEIGHT if limits[i].kind == "voltage" else 1.0)
            for i, each in self._limited.items()
        }
        return own | super().limit_weights()

    def broken_limits(self, values: Sequence[float]) -> list[Violation]:
        found = self._flow.violations(self._owner, self._injected(values), 10 * RESOLUTION)
        return [*(v for v in found if v.kind != "balance"), *super().broken_limits(values)]

    def _entries(self) -> tuple[np.ndarray, ...]:
        """Each injection's variable, bus, MW and Mvar."""
        if self._arrays is None:
            rows = [(v, i, *mva) for v, own in self._injections.items() for i, mva in own.items()]
            variables, buses, mw, mvar = np.array(rows).reshape(-1, 4).T
            self._arrays = variables.astype(int), buses.astype(int), mw, mvar
        return self._arrays

    def _injected(self, values: Sequence[float]) -> Injections:
        variables, buses, *power = self._entries()
        amounts = np.array([values[variable] for variable in variables.tolist()])
        active, reactive = (np.bincount(buses, amounts * x, len(self._index)) for x in power)
        return active.astype(float), reactive.astype(float)

    def _add_broken(self, values: Sequence[float] | None) -> bool:
        """At these values, or in the schedule. Say whether any row is new."""
        flow = self._flow
        outside = flow.outside(None if values is None else self._injected(values))
        outside.pop(len(flow.limits) - 1, None)
        broken = [i for i, (_, by) in outside.items() if by > RESOLUTION and i not in self._limited]
        kinds = {flow.limits[i].kind for i in broken}
        most = max(_FIRST_ROWS, len(self._limited))
        for kind in sorted(kinds):
            own = (i for i in broken if flow.limits[i].kind == kind)
            for i in sorted(own, key=lambda i: -outside[i][1])[:most]:
                self._limited[i] = each = self._quantity(*flow.sensitivity(i))
                low, high = (change / each.unit for change in flow.room(i))
                self._program.set_bounds(each.variable, low, high)
        return bool(broken)

    def _quantity(self, per_mw: Vector, per_mvar: Vector) -> _Quantity:
        unit = float(max(abs(per_mw).max(), abs(per_mvar).max())) or 1.0
        variables, buses, mw, mvar = self._entries()
        distinct, place = np.unique(variables, return_inverse=True)
        changes = np.bincount(place, (mw * per_mw[buses] + mvar * per_mvar[buses]) / unit)
        kept = abs(changes) > 1e-12
        variable = self._program.variable()
        row = self._program.equation([(variable, -1.0)], 0.0)
        self._program.set_terms(row, distinct[kept].tolist(), changes[kept].tolist())
        return _Quantity(row, variable, unit, per_mw, per_mvar)
