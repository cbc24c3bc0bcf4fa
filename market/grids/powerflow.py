"""Linear power flow: the state of a grid, and how an injection changes it."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..system import GridModel, Interface
from .grid import Bus, Grid, Line
from .limits import SAFETY_TOLERANCE, Limit, Violation, broken_ratings, grid_limits, interface_limit

Vector = NDArray[np.floating[Any]]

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
        self.sensitivities: dict[int, tuple[Vector, Vector]] = {}
        self.index = {bus.name: i for i, bus in enumerate(grid.buses)}
        self.root = root
        self.derived: dict[object, Any] = {}
        self.others = np.delete(np.arange(len(grid.buses)), self.index[root])
        self.r = np.array([line.r_pu for line in grid.lines])
        self.x = np.array([line.x_pu for line in grid.lines])
        self.shift_deg = np.array([line.shift_deg for line in grid.lines])
        self.angled = np.flatnonzero([line.limits_its_angle for line in grid.lines])
        slopes = [grid.angle_per_flow(grid.lines[i]) for i in self.angled]
        self.angle_per_mw, self.angle_per_mvar = np.array(slopes).reshape(-1, 2).T
        self.rated = np.flatnonzero([line.limit_mva is not None for line in grid.lines])
        self.rating_mva = np.array([grid.lines[i].limit_mva for i in self.rated])

        count = len(grid.lines)
        ends = [self.index[bus] for line in grid.lines for bus in (line.from_bus, line.to_bus)]
        places = (np.array(ends, int), np.repeat(np.arange(count), 2))
        shape = (len(grid.buses), count)
        incidence = sparse.csr_array((np.tile([1.0, -1.0], count), places), shape)[self.others]
        if grid.is_radial:
            matrix = incidence
        else:
            # Flows and angles together, since a tie has no reactance to divide by.
            reactances = sparse.diags([line.dc_x_pu for line in grid.lines])
            matrix = sparse.bmat([[incidence, None], [reactances, -incidence.T]])
        self.factors = splu(sparse.csc_matrix(matrix)) if count else None

        self.voltage_factors, self.no_load = self.factors, np.ones(len(grid.buses))
        """The squared voltages with no flow, if the root has 1."""
        if grid.model != "dc" and any(line.ratio != 1 for line in grid.lines):
            weights = [weight for line in grid.lines for weight in (line.ratio**-2, -1.0)]
            stepped = sparse.csr_array((weights, places), shape)
            self.voltage_factors = splu(sparse.csc_matrix(stepped[self.others]))
            at_root = stepped[[self.index[root]]].toarray()[0]
            self.no_load[self.others] = self.voltage_factors.solve(-at_root, trans="T")


@lru_cache(maxsize=8)
def _wiring(
    buses: tuple[tuple[str, float, float], ...],
    lines: tuple[Line, ...],
    model: GridModel,
    base_mva: float,
    root: str,
    last: Limit,
) -> _Wiring:
    unloaded = tuple(Bus(name, v_min_pu=low, v_max_pu=high) for name, low, high in buses)
    return _Wiring(Grid(unloaded, lines, model, base_mva), root, last)


class PowerFlow:
    """`state` holds one value for each of `limits`; the last is the power that the grid draws.

    A distribution grid draws it through its interface. A transmission grid has nowhere to draw
    it from, so there it must be zero. `low` and `high` bound the state, and also keep the ratings
    in MVA.
    """

    def __init__(self, grid: Grid, interface: Interface | None = None, *, root: str = "") -> None:
        self.grid = grid
        root = interface.dso_bus if interface else root or grid.buses[0].name
        self._wiring = wiring = _wiring(
            tuple((bus.name, bus.v_min_pu, bus.v_max_pu) for bus in grid.buses),
            grid.lines,
            grid.model,
            grid.base_mva,
            root,
            interface_limit(interface) if interface else _BALANCE,
        )
        self.limits, self.low, self.high = wiring.limits, wiring.low, wiring.high
        active = np.array([bus.generation_mw - bus.load_mw for bus in grid.buses])
        if grid.model == "dc":
            self.state = self._solve(active, active, wiring.shift_deg)
            return
        reactive = -np.array(list(grid.reactive_loads_mvar().values()))
        self.state = self._solve(active, reactive, wiring.shift_deg, grid.set_point_pu(root) ** 2)
        if wiring.rated.size:
            self._keep_ratings()

    @property
    def flow_mw(self) -> list[float]:
        return self.state[: len(self.grid.lines)].tolist()

    @property
    def root(self) -> str:
        return self._wiring.root

    @property
    def bus_index(self) -> dict[str, int]:
        return self._wiring.index

    @property
    def derived(self) -> dict[object, Any]:
        """A place for what holds for all grids with these lines and limits."""
        return self._wiring.derived

    @property
    def flow_mvar(self) -> list[float]:
        """By line, or none in a `dc` grid."""
        count = 0 if self.grid.model == "dc" else len(self.grid.lines)
        return self.state[count : 2 * count].tolist()

    @property
    def flow_mva(self) -> list[float]:
        """What each line's `limit_mva` applies to."""
        return np.hypot(self.flow_mw, self.flow_mvar or 0.0).tolist()

    @property
    def voltages_pu(self) -> list[float]:
        """By bus, or none in a `dc` grid."""
        count = 0 if self.grid.model == "dc" else len(self.grid.buses)
        return np.sqrt(np.maximum(self.state[2 * len(self.grid.lines) :][:count], 0.0)).tolist()

    def response(self, bus: str) -> Vector:
        """The change in `state` per MW of upward activation at a bus."""
        active = np.zeros(len(self._wiring.index))
        active[self._wiring.index[bus]] = 1.0
        change = self._solve(active, self.grid.mvar_per_mw * active)
        change[np.abs(change) < _NOISE] = 0.0
        return change

    def with_injections(self, active: Vector, reactive: Vector) -> Vector:
        """The `state` with these MW and Mvar more, by bus."""
        return self.state + self._solve(active, reactive)

    def sensitivity(self, limit: int) -> tuple[Vector, Vector]:
        """The change in one quantity of `state` per MW, and per Mvar, injected at each bus."""
        wiring, count = self._wiring, len(self.grid.lines)
        if limit in wiring.sensitivities:
            return wiring.sensitivities[limit]
        on_flows, first_angle = np.zeros((2, count)), self.state.size - 1 - wiring.angled.size
        if limit >= first_angle:
            i = limit - first_angle
            on_flows[:, wiring.angled[i]] = wiring.angle_per_mw[i], wiring.angle_per_mvar[i]
        elif limit < 2 * count:
            on_flows.flat[limit] = 1.0
        elif factors := wiring.voltage_factors:
            path = factors.solve((wiring.others == limit - 2 * count).astype(float))
            on_flows = 2 * path * np.array([wiring.r, wiring.x]) / self.grid.base_mva
        wiring.sensitivities[limit] = (
            self.per_injection(on_flows[0]),
            self.per_injection(on_flows[1]),
        )
        return wiring.sensitivities[limit]

    def per_injection(self, weights: Vector) -> Vector:
        """The change in a weighted sum of the lines' flows, per unit injected at each bus."""
        wiring, change = self._wiring, np.zeros(len(self.grid.buses))
        if wiring.factors is not None and weights.any():
            padded = np.pad(weights, (0, wiring.factors.shape[0] - weights.size))
            change[wiring.others] = wiring.factors.solve(padded, trans="T")[: wiring.others.size]
            change[np.abs(change) < _NOISE * np.abs(change).max()] = 0.0
        return change

    def violations(self, operator: str) -> list[Violation]:
        outside = np.flatnonzero((self.state < self.low) | (self.state > self.high)).tolist()
        if not outside:
            return []
        state = self.state.tolist()
        found = (self.limits[i].violation(operator, state[i], SAFETY_TOLERANCE) for i in outside)
        rated = broken_ratings(operator, self.grid, self.limits, state, SAFETY_TOLERANCE)
        return [*filter(None, found), *rated]

    def _keep_ratings(self) -> None:
        """Every activation moves MW and Mvar in one ratio, so each line's flow stays on a straight
        line, which a rating's circle cuts to an interval."""
        lines, rating, slope = self._wiring.rated, self._wiring.rating_mva, self.grid.mvar_per_mw
        reactive = lines + len(self.grid.lines)
        offset, stretch = self.state[reactive] - slope * self.state[lines], 1 + slope**2
        centre, room = -slope * offset / stretch, rating**2 * stretch - offset**2
        half = np.sqrt(np.maximum(room, 0.0)) / stretch
        self.low, self.high, most = self.low.copy(), self.high.copy(), self.high[lines]
        self.low[lines] = np.clip(centre - half, -most, most)
        self.high[lines] = np.clip(centre + half, -most, most)
        # Where no flow fits, the bounds pin the best one, and the reactive bound rules it out.
        none_fits = (room < 0) | (abs(centre) - half > most)
        left = np.sqrt(np.maximum(rating**2 - self.high[lines] ** 2, 0.0))
        self.high[reactive] = np.minimum(self.high[reactive], np.where(none_fits, left, np.inf))
        self.low[reactive] = -self.high[reactive]

    def _solve(
        self, active: Vector, reactive: Vector, shift_deg: Vector | None = None, root: float = 0.0
    ) -> Vector:
        """With no shifts and no squared voltage at the `root`, a change in the state."""
        wiring, angled = self._wiring, self._wiring.angled
        flow_mw, drawn = self._flows(active, shift_deg), [-active.sum()]
        angles = wiring.angle_per_mw * flow_mw[angled]
        if shift_deg is not None:
            angles += shift_deg[angled]
        if self.grid.model == "dc":
            return np.concatenate([flow_mw, angles, drawn])
        flow_mvar = self._flows(reactive)
        angles += wiring.angle_per_mvar * flow_mvar[angled]
        squared_voltage = root * wiring.no_load
        if factors := wiring.voltage_factors:
            drop = 2 * (wiring.r * flow_mw + wiring.x * flow_mvar) / self.grid.base_mva
            squared_voltage[wiring.others] += factors.solve(drop, trans="T")
        return np.concatenate([flow_mw, flow_mvar, squared_voltage, angles, drawn])

    def _flows(self, injection: Vector, shift_deg: Vector | None = None) -> Vector:
        if (factors := self._wiring.factors) is None:
            return np.zeros(0)
        right_side, count = np.zeros(factors.shape[0]), len(self._wiring.others)
        right_side[:count] = injection[self._wiring.others]
        if shift_deg is not None and not self.grid.is_radial:
            right_side[count:] = -np.radians(shift_deg) * self.grid.base_mva
        return factors.solve(right_side)[: len(self.grid.lines)]
