"""Linear power flow: the state of a grid, and how an injection changes it."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .grid import Bus, Grid, Line
from .limits import SAFETY_TOLERANCE, Limit, Violation, grid_limits, interface_limit
from .system import GridModel, Interface

Vector = NDArray[np.float64]

# A response smaller than this is the factorisation's rounding of an exact zero.
_NOISE = 1e-11
_BALANCE = Limit("balance", "the power balance", 0.0, 0.0)


class _Wiring:
    """What a grid's injections do not change: its limits, and its factorised equations."""

    def __init__(self, grid: Grid, root: str, last: Limit) -> None:
        # Imported here so that the launcher, which solves nothing, does not wait for SciPy.
        from scipy import sparse
        from scipy.sparse.linalg import splu

        self.limits = [*grid_limits(grid), last]
        self.low = np.array([limit.low for limit in self.limits])
        self.high = np.array([limit.high for limit in self.limits])
        self.index = {bus.name: i for i, bus in enumerate(grid.buses)}
        self.others = np.delete(np.arange(len(grid.buses)), self.index[root])
        self.r = np.array([line.r_pu for line in grid.lines])
        self.x = np.array([line.x_pu for line in grid.lines])

        count = len(grid.lines)
        ends = [self.index[bus] for line in grid.lines for bus in (line.from_bus, line.to_bus)]
        incidence = sparse.csr_array(
            (np.tile([1.0, -1.0], count), (np.array(ends, int), np.repeat(np.arange(count), 2))),
            shape=(len(grid.buses), count),
        )[self.others]
        if grid.is_radial:
            matrix = incidence
        else:
            # Flows and angles together, since a line outside every loop may have no reactance.
            matrix = sparse.bmat([[incidence, None], [sparse.diags(self.x), -incidence.T]])
        self.factors = splu(sparse.csc_matrix(matrix)) if count else None


@lru_cache(maxsize=8)
def _wiring(
    buses: tuple[tuple[str, float, float], ...],
    lines: tuple[Line, ...],
    model: GridModel,
    root: str,
    last: Limit,
) -> _Wiring:
    unloaded = tuple(Bus(name, v_min_pu=low, v_max_pu=high) for name, low, high in buses)
    return _Wiring(Grid(unloaded, lines, model), root, last)


class PowerFlow:
    """`state` holds one value for each of `limits`; the last is the power that the grid draws.

    A distribution grid draws it through its interface. A transmission grid has nowhere to draw
    it from, so there it must be zero.
    """

    def __init__(self, grid: Grid, interface: Interface | None = None, *, root: str = "") -> None:
        self.grid = grid
        self._wiring = wiring = _wiring(
            tuple((bus.name, bus.v_min_pu, bus.v_max_pu) for bus in grid.buses),
            grid.lines,
            grid.model,
            interface.dso_bus if interface else root or grid.buses[0].name,
            interface_limit(interface) if interface else _BALANCE,
        )
        self.limits, self.low, self.high = wiring.limits, wiring.low, wiring.high
        active = np.array([bus.generation_mw - bus.load_mw for bus in grid.buses])
        reactive = np.array([-bus.load_mvar for bus in grid.buses])
        self.state = self._solve(active, reactive, root_voltage=1.0)

    @property
    def voltages_pu(self) -> list[float]:
        """By bus, or none in a `dc` grid."""
        first = 2 * len(self.grid.lines) if self.grid.model == "lindistflow" else -1
        return np.sqrt(np.maximum(self.state[first:-1], 0.0)).tolist()

    def response(self, bus: str) -> Vector:
        """The change in `state` per MW of upward activation at a bus."""
        active = np.zeros(len(self._wiring.index))
        active[self._wiring.index[bus]] = 1.0
        change = self._solve(active, self.grid.mvar_per_mw * active, root_voltage=0.0)
        change[np.abs(change) < _NOISE] = 0.0
        return change

    def violations(self, operator: str) -> list[Violation]:
        outside = np.flatnonzero((self.state < self.low) | (self.state > self.high))
        found = (
            self.limits[i].violation(operator, float(self.state[i]), SAFETY_TOLERANCE)
            for i in outside.tolist()
        )
        return [violation for violation in found if violation]

    def _solve(self, active: Vector, reactive: Vector, root_voltage: float) -> Vector:
        flow_mw = self._flows(active)
        drawn = [-active.sum()]
        if self.grid.model == "dc":
            return np.concatenate([flow_mw, drawn])
        flow_mvar = self._flows(reactive)
        squared_voltage = np.full(len(active), root_voltage)
        if factors := self._wiring.factors:
            drop = 2 * (self._wiring.r * flow_mw + self._wiring.x * flow_mvar) / self.grid.base_mva
            squared_voltage[self._wiring.others] += factors.solve(drop, trans="T")
        return np.concatenate([flow_mw, flow_mvar, squared_voltage, drawn])

    def _flows(self, injection: Vector) -> Vector:
        if (factors := self._wiring.factors) is None:
            return np.zeros(0)
        right_side = np.zeros(factors.shape[0])
        right_side[: len(self._wiring.others)] = injection[self._wiring.others]
        return factors.solve(right_side)[: len(self.grid.lines)]
