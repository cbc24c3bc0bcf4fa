"""A feeder as seen from the few nodes that have a load, a plant, a bid or the source.

While no control acts, all other voltages and currents are linear in those nodes' voltages. The
engine still solves each dispatch, but little has to be read from it, and the slopes are those of a
small circuit. Of the lines in a row that carry one current, one stands for all.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...arrays import Indices
from ..nonlinear.flow import Phasors
from .engine import Engine, Solution
from .limits import PhaseLimits
from .slopes import Nudges, Tangent

_PROBE_PU = 1e-4
MOST_NODES = 300
"""Beyond these, the small circuit's dense matrices are no quicker than the whole one's."""


class Sample(NamedTuple):
    unknowns: Phasors
    """The kept nodes' voltages in p.u., what the kept limits watch, and the MVA drawn."""
    tangent: Callable[[], Tangent]


class Reduction:
    """Kron's, of an engine that stands at a solution."""

    def __init__(self, engine: Engine, kept: tuple[int, ...]) -> None:
        from scipy.sparse.linalg import splu

        self.nodes: Indices = np.array(kept, np.intp)
        y, size = engine.admittances.matrix(), len(engine.layout.nodes)
        rest, extended = np.setdiff1d(np.arange(size), kept), np.zeros((size, len(kept)), complex)
        extended[self.nodes] = np.eye(len(kept))
        extended[rest] = -splu(y[rest][:, rest]).solve(y[rest][:, self.nodes].toarray())
        self.through: Phasors = y[self.nodes][:, rest] @ extended[rest]
        """What the other nodes add to the admittances between these."""
        self.linear: Phasors = engine.admittances.linear() @ extended
        """All but the last of a `Solution`'s unknowns, by these nodes' voltages."""
        self.nudges = Nudges(engine.context, engine.layout, self.nodes)
        probe = (
            _PROBE_PU * np.exp(1j * np.arange(len(kept)) ** 2) * engine.layout.base_v[self.nodes]
        )
        self.marks: Phasors = np.r_[self.linear @ probe, 0.0]
        """Two unknowns have the same one only if they always change alike."""


_reduction = lru_cache(maxsize=8)(Reduction)


class ReducedFlow:
    """A `Sampler` around a solution, for injections at these buses."""

    def __init__(
        self, base: Solution, limits: PhaseLimits, buses: list[str], spread: Any, nodes: Indices
    ) -> None:
        """`spread` takes the buses to all nodes."""
        from scipy.sparse import csr_array

        engine = base.engine
        self._engine, self._base = engine, base
        engine.stand_at(base)
        self._reduction = reduction = _reduction(engine, tuple(nodes.tolist()))
        self.index = {bus: i for i, bus in enumerate(buses)}
        self._nodes, self._spread = nodes, spread[:, nodes].toarray()
        self.limits, watched = limits.distinct(base, reduction.marks, nodes, self._spread)
        self._linear = reduction.linear[watched]
        self._sparse, self._start = csr_array(self._linear), base.unknowns[watched]
        admittance, supplied = engine.admittances.sources()
        self._sources = admittance[nodes][:, nodes].toarray(), supplied[nodes]
        self._known: dict[bytes, Sample | None] = {}
        self._latest: list[Any] = []
        self._build = -1

    def cold_start(self) -> Phasors:
        return np.r_[self._start, self._base.drawn_mva]

    def after_each(
        self, mva: Phasors, guesses: Phasors
    ) -> tuple[Phasors, Phasors, NDArray[np.bool_]]:
        unknowns, slopes, solved = guesses.copy(), np.zeros_like(mva), np.zeros(len(mva), bool)
        for i, own in enumerate(mva):
            if point := self._after(own):
                unknowns[i], solved[i], self._last = point.unknowns, True, point
                slopes[i] = self._spread @ point.tangent().drawn_per_mva()
        return unknowns, slopes, solved

    def point_at(self, unknowns: Phasors, mva: Phasors) -> Sample:
        return self._after(mva) or self._last

    def voltages_in(self, unknowns: Phasors) -> Phasors:
        return unknowns[: self._nodes.size]

    def _after(self, mva: Phasors) -> Sample | None:
        if (key := mva.tobytes()) not in self._known:
            by_node = self._base.mva.copy()
            by_node[self._nodes] += mva @ self._spread
            is_solved = self._engine.settle(self._base.conditions, by_node)
            self._known[key] = self._sample() if is_solved else None
        return self._known[key]

    def _sample(self) -> Sample:
        """Of the engine as it stands."""
        engine, nodes, nudges = self._engine, self._nodes, self._reduction.nudges
        if self._build != engine.builds:
            # The loads' own admittances are part of the engine's matrix, as they were then.
            own = engine.admittances.matrix()[nodes][:, nodes].toarray() + self._reduction.through
            self._real = np.kron(own.real, np.eye(2)) + np.kron(own.imag, [[0, -1], [1, 0]])
            self._build = engine.builds
        volts, (rows, columns, values) = nudges.volts(), nudges.entries()
        jacobian, change = self._real.copy(), volts - self._base.volts[nodes]
        jacobian[rows, columns] -= values
        admittance, supplied = self._sources
        sources = admittance, supplied - admittance @ change
        tangent = Tangent(volts, jacobian, self._sparse, sources, self._latest)
        unknowns = np.append(self._start + self._linear @ change, engine.drawn_mva)
        return Sample(unknowns, lambda: tangent)
