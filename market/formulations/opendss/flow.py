"""The power flow of a feeder in three phases, as OpenDSS solves it with its controls acting."""

import math
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ...arrays import Indices, Vector
from ...grids.feeder import Shape
from ...grids.grid import Bus, Grid
from ...grids.limits import Limit, interface_limit
from ...system import Interface
from ..nonlinear.flow import ANY_FLOW, PhasorFlow, Phasors, Sampler, larger_end
from .commands import ScriptError
from .engine import Conditions, Engine, Solution, engine_of
from .limits import PhaseLimits
from .reduced import MOST_NODES, ReducedFlow, Sample

# In radians: how far an unbalance at its limit may turn before its slopes are found anew.
_TURN = 0.02


class Wiring:
    """How a grid's buses and lines lie on the engine's nodes and conductors."""

    def __init__(self, engine: Engine, buses: tuple[str, ...], lines: tuple[Any, ...]) -> None:
        layout, self.index = engine.layout, {name: i for i, name in enumerate(buses)}
        known = {own[:3]: own for own in layout.branches}
        if not (self.index.keys() <= layout.places.keys() and known.keys() >= set(lines)):
            raise ScriptError("a grid has a bus or a line that its script has not")
        self.branches = [known[line] for line in lines]
        phases = [layout.places[name] for name in buses]
        counts = np.array([len(own) for own in phases])
        self.spread = _sums(phases, len(layout.nodes)).multiply(1 / counts[:, None]).tocsr()
        """Buses by nodes."""
        self.sending = _sums([own.sending for own in self.branches], layout.turns.size)
        self.receiving = _sums([own.receiving for own in self.branches], layout.turns.size)
        self.phases, self.watched = _padded(phases), _padded([x.watched for x in self.branches])
        self.mva_per_amp = np.array([own.mva_per_amp for own in self.branches])


_wiring = lru_cache(maxsize=16)(Wiring)


@lru_cache(maxsize=16)
def _limits(
    engine: Engine, wiring: Wiring, bare: Grid, bands: tuple[Any, ...], interface: Limit
) -> PhaseLimits:
    buses = tuple(Bus(name, v_min_pu=low, v_max_pu=high) for name, low, high in bands)
    grid = replace(bare, buses=buses)
    return PhaseLimits(grid, engine, wiring.branches, wiring.spread, interface)


class PhaseFlow(PhasorFlow):
    """A line's flow is the sum of its phases, and its `flow_mva` is that of its fullest conductor.
    A `BUS` has the voltage of the phase that is farthest from 1 p.u."""

    limits: PhaseLimits
    is_slow = True

    def __init__(self, grid: Grid, interface: Interface | None = None, *, root: str = "") -> None:
        if not (feeder := grid.feeder):
            raise ScriptError('a grid of the model "opendss" needs its script')
        self.grid, self.engine = grid, engine_of(feeder.script, bool(feeder.shapes))
        if (root := interface.dso_bus if interface else root or self.root) != self.root:
            raise ScriptError(f'the source of the script is at "{self.root}", not at "{root}"')
        lines = tuple((line.equipment, line.from_bus, line.to_bus) for line in grid.lines)
        self.wiring = _wiring(self.engine, tuple(bus.name for bus in grid.buses), lines)
        self.index, self.has_jumps = self.wiring.index, self.engine.has_controls
        self.straight_pu = _TURN * (feeder.max_unbalance or math.inf)
        held = grid.buses[self.index[root]].v_set_pu
        self._conditions = Conditions(feeder.shapes, feeder.demand, held)
        self._mva = np.array(
            [complex(b.generation_mw - b.load_mw, -b.load_mvar) for b in grid.buses]
        )
        self._mva[self.index[root]] += complex(feeder.load_mw, feeder.load_mvar)
        sited = replace(feeder, shapes=(), demand=1.0, load_mw=0.0, load_mvar=0.0)
        self.limits = _limits(
            self.engine,
            self.wiring,
            replace(grid, buses=(), feeder=sited, flow_margins=()),
            tuple((bus.name, bus.v_min_pu, bus.v_max_pu) for bus in grid.buses),
            interface_limit(grid.narrowed(interface)) if interface else ANY_FLOW,
        )

    @cached_property
    def point(self) -> Solution | None:
        return self.after(0 * self._mva, None)

    def solution(self) -> Solution | None:
        return self.point

    @property
    def root(self) -> str:
        return self.engine.layout.root

    def after(
        self,
        mva: Phasors,
        near: Solution | None,
        shapes: Sequence[float] = (),
        source_pu: float | None = None,
    ) -> Solution | None:
        """`shapes` has more on the value of each of the script's."""
        conditions = self._conditions._replace(source_pu=source_pu or self._conditions.source_pu)
        if any(shapes):
            moved = tuple(map(Shape.plus, conditions.shapes, shapes))
            conditions = conditions._replace(shapes=moved)
        # Rounding makes a dispatch the same, in whatever order it was added up.
        by_node = ((self._mva + mva) @ self.wiring.spread).round(13) + 0.0
        return self.engine.solve(conditions, by_node)

    @property
    def source_pu(self) -> float:
        """Behind the source's impedance."""
        return self._conditions.source_pu or self.engine.source_pu

    def sampler(self, buses: Iterable[str]) -> Sampler:
        engine, names = self.engine, list(dict.fromkeys(buses))
        if engine.has_controls or not (names and self.point and self.grid.feeder):
            return self
        layout, spread = engine.layout, self.wiring.spread[[self.index[bus] for bus in names]]
        engine.stand_at(self.point)
        nodes = np.unique([*layout.active_nodes, *engine.injected, *spread.indices])
        if self.grid.feeder.max_unbalance or nodes.size > min(MOST_NODES, len(layout.nodes) / 2):
            return self
        return ReducedFlow(self.point, self.limits, names, spread, nodes)

    def steps_at(self, point: Solution) -> Hashable:
        return point.settings[:2] if self.engine.has_controls and any(point.settings[:2]) else None

    def cold_start(self) -> Phasors:
        layout = self.engine.layout
        return np.ones(len(layout.nodes) + layout.turns.size + 1, complex)

    def after_each(
        self, mva: Phasors, guesses: Phasors
    ) -> tuple[Phasors, Phasors, NDArray[np.bool_]]:
        unknowns, slopes, solved = guesses.copy(), np.zeros_like(mva), np.zeros(len(mva), bool)
        for i, own in enumerate(mva):
            if point := self.after(own, None):
                unknowns[i], solved[i], self._last = point.unknowns, True, point
                slopes[i] = self.wiring.spread @ point.tangent().drawn_per_mva()
        return unknowns, slopes, solved

    def point_at(self, unknowns: Phasors, mva: Phasors) -> Sample:
        point = self.after(mva, None) or self._last
        tangent = point.tangent()
        return Sample(point.unknowns, lambda: tangent)

    def voltages_in(self, unknowns: Phasors) -> Phasors:
        return unknowns[: len(self.engine.layout.nodes)]

    @property
    def drawn_mw(self) -> float:
        return self.point.drawn_mva.real if self.point else super().drawn_mw

    @property
    def drawn_mvar(self) -> float:
        return self.point.drawn_mva.imag if self.point else super().drawn_mvar

    @property
    def losses_mw(self) -> float:
        return self.point.losses_mw if self.point else 0.0

    @cached_property
    def supplied(self) -> dict[str, complex]:
        return {self.root: self.point.drawn_mva} if self.point else {}

    @property
    def flow_mw(self) -> list[float]:
        return larger_end(*self.ends_mva(self.point).real) if self.point else []

    @property
    def flow_mvar(self) -> list[float]:
        return larger_end(*self.ends_mva(self.point).imag) if self.point else []

    @property
    def flow_mva(self) -> list[float]:
        return self.fullest_mva(self.point).tolist() if self.point else []

    @property
    def fullest_phases(self) -> list[int]:
        if not self.point:
            return []
        layout, watched = self.engine.layout, self.wiring.watched
        fullest = watched[np.arange(len(watched)), abs(self.point.amps)[watched].argmax(axis=1)]
        nodes = layout.conductor_nodes[fullest].tolist()
        return [int(layout.nodes[i - 1].rpartition(".")[2]) if i else 0 for i in nodes]

    @property
    def voltages_pu(self) -> list[float]:
        return self.farthest_pu(self.point).tolist() if self.point else []

    @property
    def unbalances_pct(self) -> dict[str, float]:
        sequences = self.engine.sequences
        if not self.point:
            return {}
        sizes = 100 * abs(sequences.unbalances(self.point.unknowns))
        return dict(zip(sequences.buses, sizes.tolist(), strict=True))

    def ends_mva(self, point: Solution) -> Phasors:
        """What each line takes in at its start, and what it gives out at its end."""
        mva = np.r_[0, point.volts][self.engine.layout.conductor_nodes] * point.amps.conj() / 1e6
        return np.array([self.wiring.sending @ mva, -(self.wiring.receiving @ mva)])

    def fullest_mva(self, point: Solution) -> Vector:
        amps = abs(point.amps)[self.wiring.watched].max(axis=1, initial=0.0)
        return self.wiring.mva_per_amp * amps

    def farthest_pu(self, point: Solution) -> Vector:
        sizes = abs(point.unknowns[self.wiring.phases])
        return sizes[np.arange(len(sizes)), abs(sizes - 1).argmax(axis=1)]


def _sums(rows: list[list[int]], size: int) -> Any:
    """A matrix that adds up each row's places."""
    from scipy.sparse import csr_array

    places = np.array([i for own in rows for i in own], np.intp)
    starts = np.cumsum([0, *map(len, rows)])
    return csr_array((np.ones(places.size), places, starts), (len(rows), size))


def _padded(rows: list[list[int]]) -> Indices:
    """Each as long as the longest, by repeating its first."""
    width = max(map(len, rows), default=1)
    return np.array([own + own[:1] * (width - len(own)) for own in rows], np.intp).reshape(
        -1, width
    )
