"""One operator's power flow for many cases at once, with its children known by their responses."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Vector
from ..bids.bid import Bid
from ..formulations.cases import Cases, Changes
from ..grids.grid import Grid
from ..grids.limits import Limit, substation_limits
from ..joint.response import Effects, Response
from ..joint.subtree import Subtree
from ..ports import joint_axes
from ..system import System

_MOST_PASSES, _SETTLED = 12, 1e-6


class PortLimit(NamedTuple):
    """One side of a limit on an axis above."""

    axis: int
    side: float
    limit: Limit

    @property
    def stated(self) -> float:
        return self.limit.high if self.side > 0 else self.limit.low


class Varied(NamedTuple):
    cases: Cases
    port: Vector
    """The axes above."""
    below: Vector
    """Those of all ports below."""
    excess: Vector
    """Over the grid's limits, and then over the `port_limits`."""


class Tree(Subtree):
    """The cases lie around the point of the last `reduce`, whose slopes they all use."""

    def __init__(self, grid: Grid, system: System, name: str, bids: Sequence[Bid] = ()) -> None:
        super().__init__(grid, system, name, bids)
        above = system.interfaces_of(name)
        self.port_axes = joint_axes(above)
        kinds = ("split", "mvar") if above[1:] and system.is_joint else ("split",)
        every = (
            PortLimit(i, side, substation_limits(above[k])[kind == "mvar"])
            for i, (kind, k) in enumerate(self.port_axes)
            for side in (1.0, -1.0) * (kind in kinds)
        )
        self.port_limits = [own for own in every if math.isfinite(own.stated)]

    def reduce(
        self,
        told: Mapping[str, Response],
        amounts: Vector | None = None,
        effects: Mapping[str, Sequence[Effects]] | None = None,
        margin: float | None = None,
    ) -> None:
        self.told, self._amounts = told, np.zeros(0) if amounts is None else amounts
        super().reduce(told, amounts, effects, margin)

    def _eliminate(
        self,
        table: Vector,
        by_inner: Vector,
        inner: Vector,
        equations: list[tuple[int, int, float]],
    ) -> None:
        super()._eliminate(table, by_inner, inner, equations)
        axes, rows, factors = np.reshape(equations, (-1, 3)).T
        self._equations = axes.astype(np.intp), rows.astype(np.intp), factors
        matrix = np.eye(inner.size)[self._equations[0]]
        self._inverse = np.linalg.inv(matrix - factors[:, None] * by_inner[self._equations[1]])

    def vary(self, changes: Changes, given: Vector, ports: Mapping[str, Vector]) -> Varied:
        """`ports` has each child's axes, as its own power flow of each case has found them."""
        count, state = len(given), self.state
        below = np.hstack([np.zeros((count, 0)), *(ports[dso] for dso in self._ports)])
        own = np.hstack([given, np.broadcast_to(self._amounts, (count, self._amounts.size))])
        (axes, rows, factors), passes = self._equations, 0
        while True:
            at = np.zeros((len(state.inputs), count))
            fed = np.hstack([own, below]) * self._factors
            np.add.at(at, self._columns[self._factors != 0], fed.T[self._factors != 0])
            cases, table = state.vary(at.T, changes), np.zeros((count, len(self.table)))
            table[:, : len(state.outputs)] = cases.values
            for dso, sent in self.told.items():
                away = (below[:, self._ports[dso]] - ports[dso])[:, list(sent.given)]
                slopes = np.reshape(sent.slopes, (len(sent.given), len(sent.rest)))
                table[:, self._told[dso]] = ports[dso][:, sent.drawn] + away @ slopes
            step = (factors * table[:, rows] - below[:, axes]) @ self._inverse.T
            step, passes = step * cases.solved[:, None], passes + 1
            if passes == _MOST_PASSES or abs(step).max(initial=0.0) < _SETTLED:
                break
            below = below + step
        port = np.zeros((count, len(self._above)))
        port[:, self.given] = given
        for i, (is_input, quantity, factor) in enumerate(self._above):
            if not is_input:
                port[:, i] = factor * cases.values[:, state.outputs[quantity]]
        beyond = (own.side * (port[:, [own.axis]] - own.stated) for own in self.port_limits)
        return Varied(cases, port, below + step, np.hstack([cases.excess, *beyond]))

    def ports_after(self, below: Vector, change: Vector) -> dict[str, Vector]:
        """By child, if the given axes above change by so much."""
        below = below + change @ self._changes[:, 1 : 1 + len(self.given)].T
        return {dso: below[:, own] for dso, own in self._ports.items()}

    def excess(self) -> Vector:
        """As `Varied` has it, at the present point."""
        beyond = [own.side * (self.port[own.axis, 0] - own.stated) for own in self.port_limits]
        return np.r_[self.state.excess, beyond]

    def limit(self, row: int) -> Limit:
        count = self.state.excess.size
        return self.state.limit(row) if row < count else self.port_limits[row - count].limit
