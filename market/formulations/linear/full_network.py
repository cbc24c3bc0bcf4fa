"""A `dc` or `lindistflow` grid in a program, with all its limits from the start."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean

from ...bids.bid import Measure
from ...grids.controls import changers
from ...grids.limits import Violation, broken_ratings, grid_limits
from ...solvers.backends import Solution
from ...solvers.program import Program
from ..network import RESOLUTION, Network, Period
from .controls import GainTimesVoltage, Ratings
from .powerflow import PowerFlow

# A hundredth of squared voltage is about as serious as a MW, and costs about as much to mend.
VOLTAGE_WEIGHT = 100.0


class FullNetwork(Network):
    """A balance row per bus, and a variable per limited quantity."""

    def __init__(self, program: Program, period: Period, root: str, owner: str) -> None:
        grid, bids = period.grid, period.bids
        self._program, self.grid, self._root = program, grid, root
        self._limits = grid_limits(grid)
        self._free_mvar = any(bid.unit == "mvar" for bid in bids.values())
        self._gains: dict[str, int] = {}
        self._units = self._units_of_limits()
        self._limited = variables = [
            program.variable((low - origin) / unit, (high - origin) / unit)
            for (low, high), (origin, unit) in zip(self._bounds(), self._units, strict=True)
        ]
        count = len(grid.lines)
        self._flow_mw, flow_mvar = variables[:count], variables[count : 2 * count]

        net_load = {bus.name: bus.load_mw - bus.generation_mw for bus in grid.buses}
        self._active = self._balance(net_load, self._flow_mw)
        self._reactive: dict[str, int] = {}
        if grid.physics.voltages:
            self._reactive = self._balance(grid.reactive_loads_mvar(), flow_mvar)
            drawn = (
                variables[2 * count + len(grid.buses)] if grid.limits_mvar else program.variable()
            )
            program.set_term(self._reactive[root], drawn, 1.0)
            self._add_voltages(flow_mvar, variables[2 * count :])
        self._add_angle_limits(flow_mvar)
        self._angles = {} if grid.is_radial else self._add_angles()
        rated = zip(self._flow_mw, flow_mvar, grid.lines, strict=False) if self._free_mvar else ()
        rated = [(mw, mvar, x.limit_mva) for mw, mvar, x in rated if x.limit_mva is not None]
        self._sides = Ratings(program, rated).sides if rated else {}
        super().__init__(program, period, owner)
        if program.linearisations:
            self.bids.pull_controls()

    def _control(self, unit: Measure, place: str, variable: int, direction: float) -> None:
        if unit == "mvar":
            self._program.set_term(self._reactive[place], variable, direction)
            return
        if place not in self._gains:
            self._gains[place] = self._add_gain(changers(self.grid.lines)[place].lines[0])
        self._program.set_term(self._gains[place], variable, direction)

    def _add_gain(self, line: int) -> int:
        """Returns the row in which the bids of its tap add up."""
        program, start, gain = (
            self._program,
            self.grid.lines[line].from_bus,
            self._program.variable(),
        )
        origin, unit = self._units[2 * len(self.grid.lines)]
        program.set_term(self._drops[line], gain, origin / unit)
        if start != self._root:
            product = GainTimesVoltage(program, gain, self._squared[start], unit).product
            program.set_term(self._drops[line], product, 1.0)
        return program.equation([(gain, -1.0)], 0.0)

    def inject(self, bus: str, variable: int, coefficient: float) -> None:
        self._program.set_term(self._active[bus], variable, coefficient)

    def _activate(self, bus: str, variable: int, direction: float) -> None:
        self.inject(bus, variable, direction)
        if self._reactive and (ratio := self.grid.mvar_per_mw):
            self._program.set_term(self._reactive[bus], variable, direction * ratio)

    def nodal_prices(self, solution: Solution) -> dict[str, float]:
        return {bus: solution.duals[row] + 0.0 for bus, row in self._active.items()}

    def angle_between(self, bus: str, other: str) -> list[tuple[int, float]]:
        if bus == other:
            return []
        self._angles = self._angles or self._add_angles()
        unit = self._mean_x_pu() * 100 / self.grid.base_mva
        return [(self._angles[bus], unit), (self._angles[other], -unit)]

    def limit_weights(self) -> dict[int, float]:
        each = zip(self._limited, self._limits, self._units, self._bounds(), strict=True)
        own = {
            variable: unit * VOLTAGE_WEIGHT if limit.kind == "voltage" else 1.0
            for variable, limit, (_, unit), bounds in each
            if any(map(math.isfinite, bounds))
        }
        return own | dict.fromkeys(self._sides.values(), 1.0) | super().limit_weights()

    def broken_limits(self, values: Sequence[float]) -> list[Violation]:
        pairs = zip(self._limited, self._units, strict=True)
        state = [origin + unit * values[variable] for variable, (origin, unit) in pairs]
        found = (
            limit.violation(self._owner, value, RESOLUTION)
            for limit, value in zip(self._limits, state, strict=True)
        )
        rated = broken_ratings(self._owner, self.grid, self._limits, state, RESOLUTION)
        return [*filter(None, found), *rated, *super().broken_limits(values)]

    def _bounds(self) -> list[tuple[float, float]]:
        grid = self.grid
        rated = grid.physics.voltages and any(line.limit_mva is not None for line in grid.lines)
        if self._free_mvar or not rated:
            return [(limit.low, limit.high) for limit in self._limits]
        flow = PowerFlow(grid, root=self._root)
        return list(zip(flow.low[:-1].tolist(), flow.high[:-1].tolist(), strict=True))

    def _units_of_limits(self) -> list[tuple[float, float]]:
        """Each quantity is origin + unit × its variable.

        A voltage counts from the root's, in drops of one MW over a typical line. In per unit its
        rows would span four orders of size, and GLOP would reject its own optimum as imprecise.
        """
        grid, voltage = self.grid, (0.0, 1.0)
        if grid.physics.voltages:
            typical_pu = fmean([math.hypot(x.r_pu, x.x_pu) for x in grid.lines] or [0.0])
            drop = 2 * typical_pu / grid.base_mva
            voltage = (grid.set_point_pu(self._root) ** 2, min(max(drop, 1e-6), 1.0))
        return [voltage if limit.kind == "voltage" else (0.0, 1.0) for limit in self._limits]

    def _balance(self, load: Mapping[str, float], flows: list[int]) -> dict[str, int]:
        rows = {bus: self._program.equation([], value) for bus, value in load.items()}
        for line, flow in zip(self.grid.lines, flows, strict=True):
            self._program.set_term(rows[line.from_bus], flow, -1.0)
            self._program.set_term(rows[line.to_bus], flow, 1.0)
        return rows

    def _mean_x_pu(self) -> float:
        return fmean(abs(line.dc_x_pu) for line in self.grid.lines) or 1.0

    def _add_angles(self) -> dict[str, int]:
        # Only the ratios of the reactances matter, so angles are scaled to keep the rows near 1.
        scale = self._mean_x_pu()
        angle = {bus: self._program.variable() for bus in self._active}
        self._program.set_bounds(angle[self._root], 0.0, 0.0)
        for line, flow in zip(self.grid.lines, self._flow_mw, strict=True):
            ends = [(angle[line.from_bus], 1.0), (angle[line.to_bus], -1.0)]
            shift = math.radians(line.shift_deg) * self.grid.base_mva / scale
            self._program.equation([*ends, (flow, -line.dc_x_pu / scale)], shift)
        return angle

    def _add_angle_limits(self, flow_mvar: list[int]) -> None:
        angled = [(i, line) for i, line in enumerate(self.grid.lines) if line.limits_its_angle]
        for (i, line), angle in zip(angled[::-1], self._limited[::-1], strict=False):
            per_mw, per_mvar = self.grid.angle_per_flow(line)
            terms = [(angle, 1.0), (self._flow_mw[i], -per_mw)]
            terms += [(flow_mvar[i], -per_mvar)] if per_mvar else []
            self._program.equation(terms, line.shift_deg)

    def _add_voltages(self, flow_mvar: list[int], voltages: list[int]) -> None:
        self._squared = squared = dict(zip(self._active, voltages, strict=False))
        self._drops: list[int] = []
        self._program.equation([(squared[self._root], 1.0)], 0.0)
        origin, unit = self._units[2 * len(flow_mvar)]
        drop = 2 / (self.grid.base_mva * unit)
        for line, mw, mvar in zip(self.grid.lines, self._flow_mw, flow_mvar, strict=True):
            step = line.ratio**-2
            ends = [(squared[line.from_bus], step), (squared[line.to_bus], -1.0)]
            drops = [(mw, -drop * line.r_pu), (mvar, -drop * line.x_pu)]
            right = (1 - step) * origin / unit  # Lind (4.1g)
            self._drops.append(self._program.equation([*ends, *drops], right))
