"""A grid and its bids as rows and variables of a program."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from operator import mul
from statistics import fmean

from .bids import NEGLIGIBLE_MW, Bid, Offer, sign
from .grid import Grid
from .limits import Limit, grid_limits
from .linking import EnergyLink
from .program import Program, Solution


class BidVariables:
    """One variable per bid, in MW, with a binary where the bid has a minimum."""

    def __init__(
        self,
        program: Program,
        bids: Mapping[int, Bid] | Mapping[int, Offer],
        links: Sequence[EnergyLink] = (),
        owner: str = "",
    ) -> None:
        self._program = program
        self.bids = bids
        self.variables: dict[int, int] = {}
        self.costs: dict[int, float] = {}
        for key, bid in bids.items():
            cost = sign(bid.direction) * bid.price
            self.variables[key] = mw = program.variable(0.0, bid.volume_mw, cost)
            self.costs[mw] = cost
            if bid.min_mw > 0:
                accepted = program.binary()  # Sanjab (8), (9)
                program.row([(mw, 1.0), (accepted, -bid.min_mw)], 0.0, math.inf)
                program.row([(mw, 1.0), (accepted, -bid.volume_mw)], -math.inf, 0.0)
        self._linked = {key for link in links for key in link.weights}
        for link in links:
            weights = {key: weight for key, weight in link.weights.items() if key in bids}
            terms = [(self.variables[key], weight) for key, weight in weights.items()]
            program.add_to_total((owner, link.name), terms, link.low_mwh, link.high_mwh)
            if len({weight > 0 for weight in weights.values()}) > 1:
                self._one_way(weights)

    def _one_way(self, weights: Mapping[int, float]) -> None:
        """Lind (3.2p). Charging and discharging at once would burn energy that no battery can."""
        rising = self._program.binary()
        for key, weight in weights.items():
            mw, volume_mw = self.variables[key], self.bids[key].volume_mw
            switch, most_mw = (-volume_mw, 0.0) if weight > 0 else (volume_mw, volume_mw)
            self._program.row([(mw, 1.0), (rising, switch)], -math.inf, most_mw)

    def commit(self, solution: Solution) -> None:
        """From now on, each bid clears at least as much as in this solution."""
        for key, mw in self.activations(solution).items():
            self._program.set_bounds(
                self.variables[key], mw - NEGLIGIBLE_MW / 2, self.bids[key].volume_mw
            )

    def cost(self, solution: Solution) -> float:
        return math.fsum(
            map(mul, self.costs.values(), map(solution.values.__getitem__, self.costs))
        )

    def activations(self, solution: Solution) -> dict[int, float]:
        """MW by bid. Bids that the program cannot tell apart are filled in merit order."""
        alike: defaultdict[tuple[object, float, float], list[int]] = defaultdict(list)
        for key, bid in self.bids.items():
            place = bid.bus if isinstance(bid, Bid) else None
            apart = bid.min_mw or key in self._linked
            alike[key if apart else place, sign(bid.direction), bid.price].append(key)
        totals_mw = {
            group: math.fsum(solution.values[self.variables[key]] for key in keys)
            for group, keys in alike.items()
        }
        activated = {}
        for (place, way, price), keys in alike.items():
            # Up and down at one place and price cancel in flow and in cost, so only the net counts.
            left_mw = totals_mw[place, way, price] - totals_mw.get((place, -way, price), 0.0)
            for key in keys:
                if left_mw > NEGLIGIBLE_MW:
                    activated[key] = min(left_mw, self.bids[key].volume_mw)
                    left_mw -= activated[key]
        return activated


class Network:
    """A balance row per bus, a variable per limited quantity, and the grid's bids."""

    def __init__(
        self,
        program: Program,
        grid: Grid,
        root: str,
        bids: Mapping[int, Bid],
        links: Sequence[EnergyLink] = (),
        owner: str = "",
    ) -> None:
        self._program = program
        self._grid = grid
        self._root = root
        self._non_served: dict[str, tuple[int, int]] = {}
        limits = grid_limits(grid)
        variables = [program.variable(limit.low, limit.high) for limit in limits]
        self.limits: dict[int, Limit] = dict(zip(variables, limits, strict=True))
        count = len(grid.lines)
        flow_mw, flow_mvar = variables[:count], variables[count : 2 * count]
        self._flow_mw = flow_mw

        net_load = {bus.name: bus.load_mw - bus.generation_mw for bus in grid.buses}
        self._active = self._balance(net_load, flow_mw)
        self._reactive: dict[str, int] = {}
        if grid.model == "lindistflow":
            load_mvar = {bus.name: bus.load_mvar for bus in grid.buses}
            self._reactive = self._balance(load_mvar, flow_mvar)
            program.set_term(self._reactive[root], program.variable(), 1.0)
            self._add_voltages(root, flow_mw, flow_mvar, variables[2 * count :])
        self._angles = {} if grid.is_radial else self._add_angles()

        self.bids = BidVariables(program, bids, links, owner)
        for key, bid in bids.items():
            self._activate(bid.bus, self.bids.variables[key], sign(bid.direction))

    def _activate(self, bus: str, variable: int, direction: float) -> None:
        self.inject(bus, variable, direction)
        if self._reactive and (ratio := self._grid.mvar_per_mw):
            self._program.set_term(self._reactive[bus], variable, direction * ratio)

    def allow_non_served(self, price: float) -> None:
        """Let any bus inject or withdraw without a bid, at this price: Lind (3.2a)."""
        for bus in self._active:
            up, down = (self._program.variable(0.0, math.inf, price) for _ in range(2))
            self._activate(bus, up, 1.0)
            self._activate(bus, down, -1.0)
            self._non_served[bus] = up, down

    def non_served_mw(self, solution: Solution) -> dict[str, float]:
        values = solution.values
        net = {bus: values[up] - values[down] for bus, (up, down) in self._non_served.items()}
        return {bus: mw for bus, mw in net.items() if abs(mw) > NEGLIGIBLE_MW}

    def offset_imbalances(self, switch: int) -> None:
        """While the variable `switch` is 1, the grid has none."""
        for bus in (bus for bus in self._grid.buses if bus.imbalance_mw):
            self.inject(bus.name, switch, bus.imbalance_mw)

    def angle_between(self, bus: str, other: str) -> list[tuple[int, float]]:
        """The terms of the difference, in MW × p.u. on a base of 100 MVA."""
        if bus == other:
            return []
        self._angles = self._angles or self._add_angles()
        unit = self._mean_x_pu() * 100 / self._grid.base_mva
        return [(self._angles[bus], unit), (self._angles[other], -unit)]

    def inject(self, bus: str, variable: int, coefficient: float) -> None:
        self._program.set_term(self._active[bus], variable, coefficient)

    def nodal_prices(self, solution: Solution) -> dict[str, float]:
        """The cost of one more MW of load at each bus."""
        return {bus: solution.duals[row] + 0.0 for bus, row in self._active.items()}

    def _balance(self, load: Mapping[str, float], flows: list[int]) -> dict[str, int]:
        rows = {bus: self._program.equation([], value) for bus, value in load.items()}
        for line, flow in zip(self._grid.lines, flows, strict=True):
            self._program.set_term(rows[line.from_bus], flow, -1.0)
            self._program.set_term(rows[line.to_bus], flow, 1.0)
        return rows

    def _mean_x_pu(self) -> float:
        return fmean(abs(line.x_pu) for line in self._grid.lines) or 1.0

    def _add_angles(self) -> dict[str, int]:
        # Only the ratios of the reactances matter, so angles are scaled to keep the rows near 1.
        scale = self._mean_x_pu()
        angle = {bus: self._program.variable() for bus in self._active}
        self._program.set_bounds(angle[self._root], 0.0, 0.0)
        for line, flow in zip(self._grid.lines, self._flow_mw, strict=True):
            ends = [(angle[line.from_bus], 1.0), (angle[line.to_bus], -1.0)]
            self._program.equation([*ends, (flow, -line.x_pu / scale)], 0.0)
        return angle

    def _add_voltages(
        self, root: str, flow_mw: list[int], flow_mvar: list[int], voltages: list[int]
    ) -> None:
        squared = dict(zip(self._active, voltages, strict=True))
        self._program.equation([(squared[root], 1.0)], 1.0)
        half_base = self._grid.base_mva / 2
        for line, mw, mvar in zip(self._grid.lines, flow_mw, flow_mvar, strict=True):
            ends = [(squared[line.from_bus], half_base), (squared[line.to_bus], -half_base)]
            self._program.equation([*ends, (mw, -line.r_pu), (mvar, -line.x_pu)], 0.0)  # Lind 4.1g
