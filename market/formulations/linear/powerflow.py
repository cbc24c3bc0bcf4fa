"""Linear power flow: the state of a grid, and how an injection changes it.

Under `lindistflow` the square of the voltage falls along a line by 2 (r P + x Q), in per unit, and
a line's charging counts as at 1 p.u. Under `dc` a rating in MVA limits the MW.
"""

from operator import attrgetter
from typing import Any

import numpy as np

from ...arrays import Indices, Vector
from ...grids.grid import Grid
from ...grids.limits import (
    BALANCE,
    SAFETY_TOLERANCE,
    Limit,
    Violation,
    broken_ratings,
    interface_limit,
    reach,
)
from ...system import Interface
from ..formulation import Flow
from .outages import NOISE
from .wiring import cached_wiring

Injections = tuple[Vector, Vector]
"""More MW and Mvar, by bus."""

_WIRED = attrgetter("name", "v_min_pu", "v_max_pu")


class PowerFlow(Flow):
    """`state` holds one value for each of `limits`; the last is the power that the grid draws.

    A distribution grid draws it through its interface. A transmission grid has nowhere to draw
    it from, so there it must be zero. `low` and `high` bound the state, and also keep the ratings
    in MVA.

    Under N-1 the limits after each outage come before the last. They can be millions, so `state`
    and `response` are then slow, and `outside` and `room` are not.
    """

    def __init__(self, grid: Grid, interface: Interface | None = None, *, root: str = "") -> None:
        self.grid = grid
        root = interface.dso_bus if interface else root or grid.buses[0].name
        self._wiring = wiring = cached_wiring(
            tuple(map(_WIRED, grid.buses)),
            grid.lines,
            grid.model,
            grid.base_mva,
            grid.security,
            (grid.min_mvar, grid.max_mvar),
            root,
            interface_limit(grid.narrowed(interface)) if interface else BALANCE,
        )
        self.limits, self._low, self._high = wiring.limits, wiring.low, wiring.high
        active = np.array([bus.generation_mw - bus.load_mw for bus in grid.buses])
        if not grid.physics.voltages:
            self._state = self._solve(active, active, wiring.shift_deg)
            return
        reactive = wiring.charging_mvar - [bus.load_mvar + bus.shunt_mvar for bus in grid.buses]
        self._state = self._solve(active, reactive, wiring.shift_deg, grid.set_point_pu(root) ** 2)
        if wiring.rated.size:
            self._keep_ratings()

    @property
    def state(self) -> Vector:
        return self._with_outages(self._state)

    @property
    def low(self) -> Vector:
        return self._wiring.bounds_with_outages[0] if self._wiring.outages else self._low

    @property
    def high(self) -> Vector:
        return self._wiring.bounds_with_outages[1] if self._wiring.outages else self._high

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
    def flow_mw(self) -> list[float]:
        return self._state[: len(self.grid.lines)].tolist()

    @property
    def flow_mvar(self) -> list[float]:
        count = len(self.grid.lines) * self.grid.physics.voltages
        return self._state[count : 2 * count].tolist()

    @property
    def flow_mva(self) -> list[float]:
        return np.hypot(self.flow_mw, self.flow_mvar or 0.0).tolist()

    @property
    def voltages_pu(self) -> list[float]:
        count = len(self.grid.buses) * self.grid.physics.voltages
        return np.sqrt(np.maximum(self._state[2 * len(self.grid.lines) :][:count], 0.0)).tolist()

    def response(self, bus: str) -> Vector:
        """The change in `state` per MW of upward activation at a bus."""
        active = np.zeros(len(self._wiring.index))
        active[self._wiring.index[bus]] = 1.0
        change = self._with_outages(self._solve(active, self.grid.mvar_per_mw * active))
        change[np.abs(change) < NOISE] = 0.0
        return change

    def change(self, active: Vector, reactive: Vector) -> Vector:
        """In the `state`, with these MW and Mvar more: by bus, and perhaps first by case."""
        return self._with_outages(self._solve(active, reactive))

    def outside(self, injections: Injections | None = None) -> dict[int, tuple[float, float]]:
        """By limit, each value that is beyond its bounds and by how much.

        Of the outages that break a line's limit, it has only the worst.
        """
        state = self._state + self._solve(*injections) if injections else self._state
        excess = np.maximum(state - self._high, self._low - state)
        places = np.flatnonzero(excess > 0)
        found = [np.where(places < state.size - 1, places, len(self.limits) - 1)]
        found += [state[places], excess[places]]
        if outages := self._wiring.outages:
            pairs, values = outages.worst(state)
            beyond = np.maximum(values - outages.high, outages.low - values)
            # An outage that changes nothing does not take the blame for a limit that is broken.
            idle = (np.abs(values - state[outages.places]) <= NOISE) & (
                beyond <= excess[outages.places] + NOISE
            )
            more = (pairs + state.size - 1, values, beyond)
            found = [np.r_[a, b[(beyond > 0) & ~idle]] for a, b in zip(found, more, strict=True)]
        return {i: (v, by) for i, v, by in zip(*(x.tolist() for x in found), strict=True)}

    def room(self, limit: int) -> tuple[float, float]:
        """The least and the most by which one quantity of `state` may change."""
        if terms := self._outage_terms(limit):
            own, lost = terms
            value = self._state[own] + sum(factor * self._state[i] for i, factor in lost)
            bounds = self.limits[limit]
            return float(bounds.low - value), float(bounds.high - value)
        i = min(limit, self._state.size - 1)
        return float(self._low[i] - self._state[i]), float(self._high[i] - self._state[i])

    def worst_outages(self) -> list[tuple[Limit, float]]:
        if not (outages := self._wiring.outages):
            return []
        pairs, values = (x.tolist() for x in outages.worst(self._state))
        found = zip(map(outages.limit, pairs), values, strict=True)
        return [(limit, mw) for limit, mw in found if limit.kind == "active"]

    def nears_a_limit(self, share: float) -> bool:
        wiring, state, count = self._wiring, self._state, len(self.grid.lines)
        if (key := ("reached", share)) not in wiring.derived:
            is_voltage = np.array([wiring.limits[i].kind == "voltage" for i in range(state.size)])
            low, high = (reach(own, is_voltage, share) for own in (wiring.low, wiring.high))
            wiring.derived[key] = (wiring.low + low)[:-1], (wiring.high - high)[:-1]
        low, high = wiring.derived[key]
        if ((state[:-1] <= low) | (state[:-1] >= high)).any():
            return True
        if self.grid.physics.voltages and (rated := wiring.rated).size:
            mva, rating = np.hypot(state[rated], state[rated + count]), wiring.rating_mva
            return bool((mva >= rating - reach(rating, False, share)).any())
        return bool(wiring.outages and wiring.outages.nearest(state, share).size)

    def outages_reached(self, share: float) -> list[tuple[Limit, float, Vector]]:
        if not (outages := self._wiring.outages):
            return []
        first = self._state.size - 1
        return [
            (outages.limit(pair), side, side * self.sensitivity(first + pair)[0])
            for pair, side in outages.reached(self._state, share)
        ]

    def intact_places(self) -> Indices:
        """For each of `limits` but the last, the place of the same quantity with no line out."""
        own, outages = np.arange(self._state.size - 1), self._wiring.outages
        return np.r_[own, outages.places.repeat(outages.count)] if outages else own

    def sensitivity(self, limit: int) -> tuple[Vector, Vector]:
        """The change in one quantity of `state` per MW, and per Mvar, injected at each bus."""
        wiring, count = self._wiring, len(self.grid.lines)
        if limit in wiring.sensitivities:
            return wiring.sensitivities[limit]
        if terms := self._outage_terms(limit):
            own = self.sensitivity(terms[0])[0]
            per_mw = own + sum(factor * self.sensitivity(i)[0] for i, factor in terms[1])
            per_mw[np.abs(per_mw) < NOISE * np.abs(own).max(initial=NOISE)] = 0.0
            return per_mw, np.zeros_like(per_mw)
        on_flows, first_angle = np.zeros((2, count)), self._state.size - 1 - wiring.angled.size
        if limit >= first_angle:
            i = limit - first_angle
            on_flows[:, wiring.angled[i]] = wiring.angle_per_mw[i], wiring.angle_per_mvar[i]
        elif self.grid.limits_mvar and limit == first_angle - 1:
            return np.zeros(len(wiring.index)), -np.ones(len(wiring.index))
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

    def angle_between(self, bus: str, other: str) -> tuple[Vector, float]:
        """In hundredths of a radian: the weights on the lines' flows, and what the shifts add."""
        lines = self.grid.lines
        # Along any path that carries 1 MW between them, x × flow + shift adds up to their angle.
        path = (self.response(bus) - self.response(other))[: len(lines)]
        weights = path * [line.dc_x_pu * 100 / self.grid.base_mva for line in lines]
        return weights, float(path @ np.radians([100 * line.shift_deg for line in lines]))

    def per_injection(self, weights: Vector) -> Vector:
        """The change in a weighted sum of the lines' flows, per unit injected at each bus."""
        wiring, change = self._wiring, np.zeros(len(self.grid.buses))
        if wiring.factors is not None and weights.any():
            padded = np.pad(weights, (0, wiring.factors.shape[0] - weights.size))
            change[wiring.others] = wiring.factors.solve(padded, trans="T")[: wiring.others.size]
            change[np.abs(change) < NOISE * np.abs(change).max()] = 0.0
        return change

    def violations(
        self,
        operator: str,
        injections: Injections | None = None,
        tolerance: float = SAFETY_TOLERANCE,
    ) -> list[Violation]:
        if not (outside := self.outside(injections)):
            return []
        state = self._state + self._solve(*injections) if injections else self._state
        found = (self.limits[i].violation(operator, v, tolerance) for i, (v, _) in outside.items())
        rated = broken_ratings(operator, self.grid, self.limits, state.tolist(), tolerance)
        return [*filter(None, found), *rated]

    def _with_outages(self, state: Vector) -> Vector:
        if not (outages := self._wiring.outages):
            return state
        return (
            np.apply_along_axis(outages.with_pairs, -1, state)
            if state.ndim > 1
            else outages.with_pairs(state)
        )

    def _outage_terms(self, limit: int) -> tuple[int, list[tuple[int, float]]] | None:
        outages, pair = self._wiring.outages, limit - self._state.size + 1
        return outages.terms(pair) if outages and 0 <= pair < len(outages) else None

    def _keep_ratings(self) -> None:
        """Every activation moves MW and Mvar in one ratio, so each line's flow stays on a straight
        line, which a rating's circle cuts to an interval."""
        lines, rating, slope = self._wiring.rated, self._wiring.rating_mva, self.grid.mvar_per_mw
        reactive = lines + len(self.grid.lines)
        offset, stretch = self._state[reactive] - slope * self._state[lines], 1 + slope**2
        centre, room = -slope * offset / stretch, rating**2 * stretch - offset**2
        half = np.sqrt(np.maximum(room, 0.0)) / stretch
        self._low, self._high, most = self._low.copy(), self._high.copy(), self._high[lines]
        self._low[lines] = np.clip(centre - half, -most, most)
        self._high[lines] = np.clip(centre + half, -most, most)
        # Where no flow fits, the bounds pin the best one, and the reactive bound rules it out.
        none_fits = (room < 0) | (abs(centre) - half > most)
        left = np.sqrt(np.maximum(rating**2 - self._high[lines] ** 2, 0.0))
        self._high[reactive] = np.minimum(self._high[reactive], np.where(none_fits, left, np.inf))
        self._low[reactive] = -self._high[reactive]

    def _solve(
        self, active: Vector, reactive: Vector, shift_deg: Vector | None = None, root: float = 0.0
    ) -> Vector:
        """With no shifts and no squared voltage at the `root`, a change in the state."""
        wiring, angled = self._wiring, self._wiring.angled
        flow_mw, drawn = self._flows(active, shift_deg), -active.sum(-1, keepdims=True)
        angles = wiring.angle_per_mw * flow_mw[..., angled]
        if shift_deg is not None:
            angles += shift_deg[angled]
        if not self.grid.physics.voltages:
            return np.concatenate([flow_mw, angles, drawn], -1)
        flow_mvar = self._flows(reactive)
        angles += wiring.angle_per_mvar * flow_mvar[..., angled]
        squared_voltage = root * wiring.no_load + np.zeros(active.shape)
        if factors := wiring.voltage_factors:
            drop = 2 * (wiring.r * flow_mw + wiring.x * flow_mvar) / self.grid.base_mva
            squared_voltage[..., wiring.others] += factors.solve(drop.T, trans="T").T
        drawn_mvar = -reactive.sum(-1, keepdims=True)[..., : int(self.grid.limits_mvar)]
        return np.concatenate([flow_mw, flow_mvar, squared_voltage, drawn_mvar, angles, drawn], -1)

    def _flows(self, injection: Vector, shift_deg: Vector | None = None) -> Vector:
        if (factors := self._wiring.factors) is None:
            return injection[..., :0]
        right_side = np.zeros((*injection.shape[:-1], factors.shape[0]))
        count = len(self._wiring.others)
        right_side[..., :count] = injection[..., self._wiring.others]
        if shift_deg is not None and not self.grid.is_radial:
            right_side[count:] = -np.radians(shift_deg) * self.grid.base_mva
        return factors.solve(right_side.T).T[..., : len(self.grid.lines)]
