"""A grid and its bids as rows and variables of a program, whatever the grid's model."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

from msgspec.structs import replace

from ..arrays import Vector
from ..bids.bid import NEGLIGIBLE_MW, Bid, Measure, sign
from ..bids.choices import one_way_as_groups
from ..bids.groups import is_dependent, plain
from ..bids.links import EnergyLink, linked_keys
from ..grids.grid import Grid
from ..grids.limits import Limit, Violation
from ..grids.terminals import Terminal
from ..ports import Axes
from ..solvers.backends import Solution
from ..solvers.program import Program
from .bid_variables import BidVariables
from .state import State

# A limit that the solver misses by less than this is kept.
RESOLUTION = 1e-10
# Up to here, a row for each bus costs less than finding the limits that bind.
MANY_BUSES = 300


@dataclass(frozen=True)
class Period:
    """What an operator brings to one period of a market."""

    grid: Grid
    bids: Mapping[int, Bid]
    links: Sequence[EnergyLink] = ()
    when: str = ""
    """How an error names the period."""
    near_mw: Mapping[str, float] | None = None
    """For a DSO that decides its children's flows: a likely one to each, which is not in `grid`."""
    ports: Mapping[str, Axes] = field(default_factory=dict)
    """Where grids are solved together: the `joint_axes` to each child, as they are known."""
    announced: Mapping[str, Axes] = field(default_factory=dict)
    """The same before the market, if the children count on those voltages."""
    state: State | None = None
    """That of an earlier model of this period, from which a search goes on."""

    @cached_property
    def planned_keys(self) -> list[int]:
        """Of the bids that a plan holds, so that the rest is convex and of this period alone."""
        linked, bids = linked_keys(self.links), self.bids
        rest = one_way_as_groups({key: bid for key, bid in bids.items() if key not in linked})
        tied = {key for key, bid in rest.items() if bid.stops or bid.min_mw or is_dependent(bid)}
        return [key for key in bids if key in linked or key in tied]

    def by_itself(self) -> "Period":
        """For a market in which those are held, and so need none of their rules."""
        held = {k: replace(plain(self.bids[k]), changer="", stops=()) for k in self.planned_keys}
        return dataclasses.replace(self, bids={**self.bids, **held}, links=())

    def in_order(self) -> "Period":
        """The same whatever the order of its tables' rows."""
        return dataclasses.replace(self, grid=self.grid.in_order())


class Network(ABC):
    """A subclass makes the grid's rows, and then calls this constructor to add the bids."""

    overshoot_mw = 1e-8
    """By so much another solver may miss the very end of the flows that this one can have."""
    dispatch: Vector | None = None
    """The last result, where the next one depends on the start."""

    def __init__(self, program: Program, period: Period, owner: str) -> None:
        self._program = program
        self.grid, bids = (grid := period.grid), period.bids
        self._owner = owner
        self._non_served: dict[str, tuple[int, int]] = {}
        self._interfaces: dict[int, Limit] = {}
        self._angle_rows: list[tuple[tuple[str, str], int, float]] = []
        self.bids = BidVariables(program, bids, period.links, owner)
        for key, bid in bids.items():
            add = self._activate if bid.unit == "mw" else partial(self._control, bid.unit)
            add(bid.bus, self.bids.variables[key], sign(bid.direction))
        reactive = [key for key, bid in self.bids.controls.items() if bid.unit == "mvar"]
        if grid.holds_mvar and reactive:
            program.equation(
                [(self.bids.variables[k], sign(bids[k].direction)) for k in reactive], 0.0
            )

    @abstractmethod
    def inject(self, bus: str, variable: int, coefficient: float) -> None:
        """Active power alone, as from an interface."""

    @abstractmethod
    def _activate(self, bus: str, variable: int, direction: float) -> None:
        """Active power with the reactive power that goes with it at the power factor."""

    def _control(self, unit: Measure, place: str, variable: int, direction: float) -> None:
        """Reactive power at a bus, or the gain of a tap changer."""
        raise NotImplementedError("only a grid with voltages has controls")

    @abstractmethod
    def nodal_prices(self, solution: Solution) -> dict[str, float]:
        """The cost of one more MW of load at each bus."""

    def angle_between(self, bus: str, other: str) -> list[tuple[int, float]]:
        """The terms of the difference, in hundredths of a radian."""
        raise NotImplementedError("its substations hold their angles")

    def note_angle(self, bus: str, other: str, row: int, factor: float = 1.0) -> None:
        """A port's row has this factor on the `angle_between` them."""
        self._angle_rows.append(((bus, other), row, factor))

    def angle_prices(self, solution: Solution) -> dict[tuple[str, str], float]:
        """What a unit more of each of those angles costs beyond this grid."""
        prices: defaultdict[tuple[str, str], float] = defaultdict(float)
        for pair, row, factor in self._angle_rows:
            prices[pair] -= factor * solution.duals[row] if row < len(solution.duals) else 0.0
        return dict(prices)

    def is_source(self, bus: str) -> bool:
        """Whether the flow through a substation there follows from its voltage and angle."""
        return False

    def join(self, terminals: Sequence[Terminal], axes: Sequence[int]) -> None:
        """Tie the variables of a port's `joint_axes` to this grid, which has no voltages."""
        for (_, (kind, bus, other), factor), axis in zip(terminals, axes, strict=True):
            if kind == "active":
                self.inject(bus, axis, factor)
            elif kind == "angle":
                terms = [*self.angle_between(bus, other), (axis, -1.0)]
                self.note_angle(bus, other, self._program.equation(terms, 0.0))

    def expect(self, axes: Sequence[int], values: Callable[[], Axes], steady: bool) -> None:  # noqa: B027
        """Where these begin. They are `steady` if the other side moves them in short steps."""

    def held_pu(self, solution: Solution) -> dict[str, float]:
        """The voltages of the buses that are `steered`."""
        return {}

    def start_near(self, dispatches: Mapping[float, Vector], flow_mw: float) -> None:  # noqa: B027
        """Between earlier values of `dispatch`, which are given by their interface flows."""

    def interface_flow(self, limit: Limit) -> int:
        """A variable within an interface's limits, which then count among this grid's."""
        flow = self._program.variable(limit.low, limit.high)
        self._interfaces[flow] = limit
        return flow

    def draw(self, bus: str, flow: int, counted_mw: float) -> None:
        """The flow to a grid below, of which so much is in the schedule. Its reactive power
        moves as an activation's does."""
        more = self._program.variable()
        self._program.equation([(flow, 1.0), (more, -1.0)], counted_mw)
        self._activate(bus, more, -1.0)

    def limit_weights(self) -> dict[int, float]:
        """The variables whose bounds are limits, and how serious a unit beyond them is."""
        return dict.fromkeys(self._interfaces, 1.0)

    def broken_limits(self, values: Sequence[float]) -> list[Violation]:
        found = (
            limit.violation(self._owner, values[flow], RESOLUTION)
            for flow, limit in self._interfaces.items()
        )
        return [violation for violation in found if violation]

    def allow_non_served(self, price: float) -> None:
        """Let any bus inject or withdraw without a bid, at this price: Lind (3.2a)."""
        for i, bus in enumerate(sorted(self.grid.buses, key=lambda bus: bus.name)):
            up, down = (self._program.variable(0.0, math.inf, price) for _ in range(2))
            for variable in (up, down):
                self._program.ranks[variable] = (variable == down, price, self._owner, -1 - i)
            self._activate(bus.name, up, 1.0)
            self._activate(bus.name, down, -1.0)
            self._non_served[bus.name] = up, down

    def non_served_mw(self, solution: Solution) -> dict[str, float]:
        values = solution.values
        net = {bus: values[up] - values[down] for bus, (up, down) in self._non_served.items()}
        return {bus: mw for bus, mw in net.items() if abs(mw) > NEGLIGIBLE_MW}

    def offset_imbalances(self, switch: int) -> None:
        """While the variable `switch` is 1, the grid has none."""
        for bus in (bus for bus in self.grid.buses if bus.imbalance_mw):
            self.inject(bus.name, switch, bus.imbalance_mw)
