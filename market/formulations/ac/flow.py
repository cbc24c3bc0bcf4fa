"""The AC power flow of one grid, which its substations hold at their set points."""

from collections.abc import Mapping
from functools import cached_property, lru_cache
from operator import attrgetter
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ...arrays import Vector
from ...grids.grid import Bus, Grid
from ...grids.limits import interface_limit
from ...system import Interface
from ..nonlinear.flow import ANY_FLOW, PhasorFlow, Rows, larger_end
from .bounds import AcLimits
from .circuit import Circuit, OperatingPoint
from .loads import Loads, Phasors, loads_of
from .substations import WithSubstations

_WIRED = ("name", "v_min_pu", "v_max_pu", "v_set_pu", "q_min_mvar", "q_max_mvar")


@lru_cache(maxsize=8)
def _wiring(buses: tuple[tuple[Any, ...], ...], rest: Grid, root: str) -> tuple[Circuit, AcLimits]:
    bare = tuple(Bus(**dict(zip(_WIRED, bus, strict=True))) for bus in buses)
    circuit = Circuit(grid := replace(rest, buses=bare), root)
    return circuit, AcLimits(grid, circuit, ANY_FLOW)


class AcFlow(PhasorFlow):
    """With no solution, `point` is None and the lists are empty."""

    limits: AcLimits

    def __init__(self, grid: Grid, interface: Interface | None = None, *, root: str = "") -> None:
        self.grid = grid
        self._root = interface.dso_bus if interface else grid.slack or root or grid.buses[0].name
        # All positions of the taps share one wiring.
        ratios = {i: line.ratio for i, line in enumerate(grid.lines) if line.has_changer}
        lines = (replace(x, ratio=1.0) if x.has_changer else x for x in grid.lines)
        rest = replace(
            grid,
            buses=(),
            lines=tuple(lines) if ratios else grid.lines,
            model="ac",
            flow_margins=(),
        )
        wired = tuple(map(attrgetter(*_WIRED), grid.buses))
        self.circuit, self.limits = _wiring(wired, rest, self._root)
        if ratios:
            self.circuit = self.circuit.tapped({i: 1 / ratio for i, ratio in ratios.items()})
            self.limits = self.limits.on(self.circuit)
        if interface:
            self.limits = self.limits.within(interface_limit(grid.narrowed(interface)))
        self.index, self._loads = self.circuit.index, loads_of(grid)

    @cached_property
    def point(self) -> OperatingPoint | None:
        return self.circuit.solve(self._loads)

    def solution(self) -> OperatingPoint | None:
        return self.point

    @property
    def root(self) -> str:
        return self._root

    def after(self, mva: Phasors, near: OperatingPoint | None) -> OperatingPoint | None:
        return self.circuit.solve(self.loads_after(mva), near)

    def loads_after(self, mva: Phasors) -> Loads:
        return self._loads[0] - mva, *self._loads[1:]

    def cold_start(self) -> Phasors | None:
        return self.circuit.no_load

    def after_each(
        self, mva: Phasors, guesses: Phasors
    ) -> tuple[Phasors, Phasors, NDArray[np.bool_]]:
        circuit, unknowns = self.circuit, guesses.copy()
        slopes, solved = np.zeros_like(mva), np.zeros(len(mva), bool)
        if batch := circuit.batch:
            loads = self.loads_after(mva)
            unknowns, solved = batch.solve(loads, unknowns[:, : circuit.buses])
            if not solved.all():
                loads = self.loads_after(mva[solved])
            if solved.any():
                slopes[solved] = batch.drawn_slopes(loads, unknowns[solved, : circuit.buses])
        for i in (~solved).nonzero()[0].tolist():
            near = OperatingPoint(circuit, guesses[i], (), None)
            point = circuit.solve_by_newton(self.loads_after(mva[i]), near)
            unknowns[i], solved[i] = point.unknowns if point else guesses[i], bool(point)
            if point:
                slopes[i] = self.limits.slopes(point, np.array([self.limits.bound.size - 2]))[0]
        return unknowns, slopes, solved

    def point_at(self, unknowns: Phasors, mva: Phasors) -> OperatingPoint:
        return OperatingPoint(self.circuit, unknowns, self.loads_after(mva), None)

    def voltages_in(self, unknowns: Phasors) -> Phasors:
        return unknowns[: self.circuit.buses]

    def every_limit(self) -> Rows:
        if not self.substations:
            return self.limits
        return WithSubstations(self.limits, self.circuit, self.substations)

    @property
    def drawn_mw(self) -> float:
        return sum(self.supplied.values()).real if self.point else super().drawn_mw

    @property
    def drawn_mvar(self) -> float:
        return sum(self.supplied.values()).imag if self.point else super().drawn_mvar

    @cached_property
    def supplied(self) -> dict[str, complex]:
        """MVA by source."""
        u, index = self.point.unknowns if self.point else None, self.circuit.index
        sources = self.circuit.sources.items()
        return {} if u is None else {b: complex(u[index[b]] * u[k].conj()) for b, k in sources}

    @property
    def flow_mw(self) -> list[float]:
        """At whichever end of each line it is larger, positive from `from_bus` to `to_bus`."""
        return _larger_end(self._ends[1].real)

    @property
    def flow_mvar(self) -> list[float]:
        return _larger_end(self._ends[1].imag)

    @property
    def flow_mva(self) -> list[float]:
        """A current counts as MVA at 1 p.u."""
        return _larger_end(abs(self._ends[self.grid.ratings == "power"]), signed=False)

    @property
    def voltages_pu(self) -> list[float]:
        return abs(self.point.voltages).tolist() if self.point else []

    @cached_property
    def plants_mvar(self) -> Mapping[str, float]:
        return self.circuit.mvar_by_plant(self.point.unknowns) if self.point else {}

    @cached_property
    def _ends(self) -> tuple[Phasors, Phasors]:
        """The current and the power that enter at each of the circuit's ends."""
        if self.point is None:
            return np.zeros(1, complex), np.zeros(1, complex)
        v, current = self.circuit.at_ends(self.point.unknowns)
        return current, v * current.conj()


def _larger_end(entering: Vector, signed: bool = True) -> list[float]:
    sent, received = entering[:-1:2], (-1 if signed else 1) * entering[1::2]
    return larger_end(sent, received)
