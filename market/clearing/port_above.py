"""A DSO's end of the port to its parent, in a program."""

import math
from collections.abc import Sequence

from ..curves.tariff import Tariff
from ..formulations.network import Network
from ..formulations.tangents import TangentNetwork
from ..grids.limits import interface_limit, substation_limits
from ..grids.terminals import terminals_above
from ..ports import Axes, Axis, axes_of, axis_bounds, joint_axes
from ..solvers.backends import Solution
from ..solvers.program import Program
from ..system import Interface


class PortAbove:
    """Its axes are free until they are charged a tariff.

    With `shares`, the substations split the flow so, and that is the only axis. So it is if their
    voltages and angles are given. If it `is_joined`, it has the `joint_axes`.
    """

    def __init__(
        self,
        program: Program,
        network: Network,
        substations: Sequence[Interface],
        shares: Sequence[float] | None,
        is_joined: bool = False,
    ) -> None:
        substations = list(map(network.grid.narrowed, substations))
        self._program, self._network, self.substations = program, network, substations
        self._flows = [network.interface_flow(interface_limit(at)) for at in substations]
        for at, flow in () if is_joined else zip(substations, self._flows, strict=True):
            network.inject(at.dso_bus, flow, 1.0)
        self.flow, self.shortage = program.variable(), program.variable(0.0, 0.0)
        program.equation([(self.flow, -1.0), *((flow, 1.0) for flow in self._flows)], 0.0)
        network.inject(substations[0].dso_bus, self.shortage, 1.0)
        if is_joined:
            self.axes = self._joined()
        elif network.grid.feeds and network.grid.physics.linear:
            for bus, angle in network.grid.feeds:
                program.equation(network.angle_between(bus, substations[0].dso_bus), angle)
            self.axes = [self.flow]
        else:
            for at, flow, share in list(zip(substations, self._flows, shares or (), strict=False))[
                1:
            ]:
                if not network.is_source(at.dso_bus):
                    program.equation([(flow, 1.0), (self.flow, -share)], 0.0)
            if isinstance(network, TangentNetwork) and substations[1:]:
                for at in (at for at in substations if (at.min_mvar, at.max_mvar) != (None, None)):
                    if network.is_source(at.dso_bus):
                        network.keep_mvar(at.dso_bus, substation_limits(at)[1])
            is_one = shares or network.grid.feeds
            self.axes = [self.flow] if is_one else list(map(self._variable, axes_of(substations)))
        self._below = [program.variable() for _ in self.axes]
        self._rows = [
            program.equation([(axis, 1.0), (below, 1.0)], 0.0)
            for axis, below in zip(self.axes, self._below, strict=True)
        ]
        self._pieces: list[list[int]] = [[] for _ in self.axes]
        self._rates: dict[int, float] = {}

    def _joined(self) -> list[int]:
        network, at = self._network, self.substations
        axes = [
            self._flows[own.place]
            if own.kind == "split"
            else self._program.variable(*axis_bounds(own, at))
            for own in joint_axes(at)
        ]
        sources = [own.dso_bus for own in at if network.is_source(own.dso_bus)]
        network.join(terminals_above(at, sources, network.grid.physics.voltages), axes)
        return axes

    def _variable(self, axis: Axis) -> int:
        if axis.kind != "angle":
            return self.flow if axis.kind == "flow" else self._flows[axis.place]
        first, other = self.substations[0], self.substations[axis.place]
        terms = self._network.angle_between(other.dso_bus, first.dso_bus)
        widest = 0.0 if other.parent_bus == first.parent_bus else math.inf
        angle = self._program.variable(-widest, widest)
        row = self._program.equation([*terms, (angle, -1.0)], 0.0)
        self._network.note_angle(other.dso_bus, first.dso_bus, row)
        return angle

    def charge(self, tariffs: Sequence[Tariff]) -> None:
        """One for each axis. An infinite price forbids."""
        program = self._program
        for tariff, row, below, pieces in zip(
            tariffs, self._rows, self._below, self._pieces, strict=True
        ):
            program.set_row_bounds(row, tariff.origin, tariff.origin)
            wanted = list(tariff.pieces())
            while len(pieces) < len(wanted):
                pieces.append(program.variable())
                program.set_term(row, pieces[-1], -1.0)
            wanted += [(0.0, 0.0)] * (len(pieces) - len(wanted))
            for piece, (width, price) in zip(
                (below, *pieces), ((math.inf, -tariff.price), *wanted), strict=True
            ):
                allowed = math.isfinite(price)
                program.set_bounds(piece, 0.0, width if allowed else 0.0)
                self._rates[piece] = price if allowed else 0.0
                program.set_cost(piece, self._rates[piece])

    def charged(self, solution: Solution) -> float:
        """What the tariffs come to."""
        return math.fsum(rate * solution.values[piece] for piece, rate in self._rates.items())

    def values(self, solution: Solution) -> Axes:
        return tuple(solution.values[axis] for axis in self.axes)

    def prices(self, solution: Solution) -> Axes:
        return tuple(-solution.duals[row] + 0.0 for row in self._rows)

    def subscribe(self) -> None:
        """Pay the penalties on flows above the subscribed levels: Lind (3.5e), (3.5f)."""
        for flow, level_mw, rise in self._levels():
            excess = self._program.variable(0.0, math.inf, rise)
            self._program.row([(flow, 1.0), (excess, -1.0)], -math.inf, level_mw)

    def penalty(self, solution: Solution) -> float:
        values = solution.values
        return math.fsum(rise * max(values[flow] - mw, 0.0) for flow, mw, rise in self._levels())

    def _levels(self) -> list[tuple[int, float, float]]:
        pairs = zip(self.substations, self._flows, strict=True)
        return [(flow, *level) for at, flow in pairs for level in at.penalty_rises()]
