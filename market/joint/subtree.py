"""One operator's power flow with its children's responses, reduced to its own port.

The ports below are unknowns that both sides have equations for, so they can be eliminated. That is
one step of Newton's method on all grids together, by Schur's complement.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import cast

import numpy as np

from ..arrays import Vector
from ..bids.bid import DIRECTIONS, Bid, sign
from ..errors import InputError
from ..formulations.catalogue import formulation_of
from ..grids.grid import Grid
from ..grids.terminals import GridValue, Terminal, terminals_above, terminals_below
from ..ports import Axes
from ..solvers.strides import USUAL_STEPS
from ..system import System
from .response import Effects, Response

_DIGITS = 10
MOST_BENDS = 8


class Subtree:
    """A table has a column for the present value, one for each given axis, one for each of the
    operator's bids, and then those of its children's moves."""

    def __init__(self, grid: Grid, system: System, name: str, bids: Sequence[Bid] = ()) -> None:
        """`grid` is without the flows to the children."""
        above, self._name, self._bids = system.interfaces_of(name), name, bids
        root = above[0].dso_bus if above else grid.slack or grid.buses[0].name
        self.state = state = formulation_of(grid).state(grid, root)
        # What a TSO would draw is its imbalance.
        self._above = terminals_above(above, state.sources, grid.physics.voltages) or [
            Terminal(False, GridValue("active", root))
        ]
        below = {dso: terminals_below(system.interfaces_of(dso)) for dso in system.children(name)}
        self._below = [terminal for dso in sorted(below) for terminal in below[dso]]
        self._ports = dict(
            zip(sorted(below), _slices(len(below[d]) for d in sorted(below)), strict=True)
        )
        own = [Terminal(True, GridValue(bid.unit, bid.bus), sign(bid.direction)) for bid in bids]
        self.given = [i for i, terminal in enumerate(self._above) if terminal.is_input]
        self._fed = [*(self._above[i] for i in self.given), *own, *self._below]
        for is_input, quantity, _ in (*self._above, *own, *self._below):
            (state.input if is_input else state.output)(quantity)
        self._columns = np.array([state.inputs.get(t.quantity, 0) for t in self._fed], np.intp)
        self._factors = np.array([t.factor * t.is_input for t in self._fed])
        self.axes = np.array([state.rest(t.quantity) if t.is_input else 0.0 for t in self._above])
        """Of the port above. Only the given ones count."""
        self.dearest = max([1.0, *(abs(bid.price) for bid in bids)])
        self.ports: dict[str, Axes] = {}
        """The axes below, as this operator takes them to be."""

    def reduce(
        self,
        told: Mapping[str, Response],
        amounts: Vector | None = None,
        effects: Mapping[str, Sequence[Effects]] | None = None,
        margin: float | None = None,
    ) -> None:
        """Run the power flow. With a `margin`, the limits within it get rows."""
        state, effects = self.state, effects or {}
        self.ports = {dso: self.ports.get(dso) or told[dso].at for dso in self._ports}
        inner = np.array([value for own in self.ports.values() for value in own])
        fed = np.concatenate([self.axes[self.given], () if amounts is None else amounts, inner])
        count = len(state.inputs)
        target = np.bincount(self._columns, self._factors * fed, count)[:count].astype(float)
        if state.at is None:
            state.begin(self._name, self._starts(target))
        self.share = 1.0 if np.array_equal(cast(Vector, state.at), target) else state.toward(target)
        """Of the way to these inputs, as far as the power flow has a solution."""
        broken = state.worst()
        slopes = state.slopes([]) if margin is None else state.watch(state.near(margin) + broken)
        self._units = units = np.array([1.0] * len(state.outputs) + list(state.watched.values()))
        values = np.r_[state.values, state.excess[list(state.watched)]] + slopes @ (
            target - cast(Vector, state.at)
        )
        self.limits = list(range(len(state.outputs), values.size))
        self.bends: list[int] = []
        """Which rows of the table are limits, and which are bends."""
        if margin is not None:
            bends = state.bends(self.dearest / 2, self._usual_steps, 2 * MOST_BENDS)
            self.bends = list(range(values.size, values.size + len(bends)))
            slopes, units = np.vstack([slopes, bends]), np.r_[units, np.ones(len(bends))]
            values = np.r_[values, np.zeros(len(bends))]
        padded = slopes if state.inputs else np.zeros((values.size, 1))
        by_fed = padded[:, self._columns] * self._factors / units[:, None]

        own, counts = fed.size - inner.size, [len(effects.get(dso, ())) for dso in self._ports]
        self.moves = dict(zip(self._ports, _slices(counts, len(self._bids)), strict=True))
        """By child, the places of its moves among those of this operator."""
        sizes = (len(told[dso].rest) for dso in self._ports)
        self._told = dict(zip(self._ports, _slices(sizes, values.size), strict=True))
        count = max([values.size, *(rows.stop for rows in self._told.values())])
        table, by_inner = np.zeros((count, 1 + own + sum(counts))), np.zeros((count, inner.size))
        table[: values.size, : 1 + own] = np.column_stack([values / units, by_fed[:, :own]])
        by_inner[: values.size] = by_fed[:, own:]
        # Each equation says that an axis below is a factor × a row.
        equations = [
            (i, state.outputs[t.quantity], t.factor)
            for i, t in enumerate(self._below)
            if not t.is_input
        ]
        mismatches = [sent.mismatch for sent in told.values()]
        for dso, rows in self._told.items():
            sent, port, first = told[dso], self._ports[dso], 1 + len(self.given)
            given, at, drawn = np.array(sent.given, np.intp), np.array(sent.at), sent.drawn
            by_given = np.array(sent.slopes).reshape(given.size, rows.stop - rows.start).T
            away = inner[port][given] - at[given]
            mismatches += abs(away).tolist()
            table[rows, 0] = sent.rest + by_given @ away
            by_inner[rows, port.start + given] = by_given
            if moved := effects.get(dso):
                table[rows, first + self.moves[dso].start : first + self.moves[dso].stop] = (
                    np.transpose(moved)
                )
            equations += [
                (port.start + axis, row, 1.0) for row, axis in enumerate(drawn, rows.start)
            ]
            self.limits += range(rows.start + len(drawn), rows.stop - sent.bends)
            self.bends += range(rows.stop - sent.bends, rows.stop)
        self._eliminate(table, by_inner, inner, equations)
        self.mismatch = max([abs(self._changes[:, 0]).max(initial=0.0), *mismatches])
        self.solved = self.share == 1 and all(sent.solved for sent in told.values())

    def _eliminate(
        self,
        table: Vector,
        by_inner: Vector,
        inner: Vector,
        equations: list[tuple[int, int, float]],
    ) -> None:
        axes, rows = (np.array([own[i] for own in equations], np.intp) for i in (0, 1))
        factors = np.array([own[2] for own in equations])[:, None]
        matrix, right = np.eye(inner.size)[axes] - factors * by_inner[rows], factors * table[rows]
        right[:, 0] -= inner[axes]
        try:
            inverse = np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            raise InputError(
                f"two substations under {self._name} have no impedance between them"
            ) from None
        self._inner, self._changes = inner, inverse @ right
        self._through = rows, by_inner @ inverse * factors.T
        self.table = table + by_inner @ self._changes
        self.port = np.zeros((len(self._above), table.shape[1]))
        """The same for the axes above."""
        for i, (is_input, quantity, factor) in enumerate(self._above):
            if is_input:
                self.port[i, [0, 1 + self.given.index(i)]] = self.axes[i], 1.0
            else:
                self.port[i] = factor * self.table[self.state.outputs[quantity]]

    def response(self, rows: Vector | None = None, bends: int = 0) -> Response:
        """With these rows of excess, and last of them some bends. They have the table's columns."""
        rows = self.table[:0] if rows is None else rows
        by_given = np.vstack([np.delete(self.port, self.given, 0), rows])[
            :, 1 : 1 + len(self.given)
        ]
        at, rooms = self.port[:, 0].tolist(), (0.0 - rows[: len(rows) - bends, 0]).tolist()
        mismatch = float(f"{self.mismatch:.0e}")
        return Response(
            tuple(at),
            tuple(self.given),
            as_effects(by_given),
            tuple(rooms),
            bends,
            mismatch,
            self.solved,
        )

    def follow(self, axes: Sequence[float], moved: Vector | None = None) -> None:
        """To these axes above, with the bids and the children's moves changed by so much."""
        step = np.r_[1.0, (np.array(axes) - self.axes)[self.given], () if moved is None else moved]
        inner, self.axes = self._inner + self._changes @ step, np.array(axes)
        self.ports = {dso: tuple(inner[own].tolist()) for dso, own in self._ports.items()}

    def prices(
        self, on_port: Vector, on_table: Vector
    ) -> tuple[dict[str, float], dict[str, Effects]]:
        """From those of the axes and of the rows: the nodal prices, and each child's."""
        weights, (rows, through) = on_table.copy(), self._through
        for price, (is_input, quantity, factor) in zip(on_port, self._above, strict=True):
            if not is_input:
                weights[self.state.outputs[quantity]] += factor * price
        np.add.at(weights, rows, weights @ through)
        below = {dso: tuple(weights[rows].tolist()) for dso, rows in self._told.items()}
        self.state.weights = weights[: self._units.size] / self._units
        return self.state.nodal_prices(self.state.weights), below

    @cached_property
    def _usual_steps(self) -> Vector:
        steps = np.array([USUAL_STEPS.get(own.kind, 0.0) for own in self.state.inputs])
        ranges = np.zeros(steps.size)
        for bid in self._bids:
            ranges[self.state.inputs[GridValue(bid.unit, bid.bus)]] += bid.volume_mw
        return np.where(ranges > 0, ranges, steps)

    def _starts(self, target: Vector) -> Iterator[Vector]:
        corners = np.zeros((2, target.size))
        for bid in (bid for bid in self._bids if bid.unit == "mw"):
            column = self.state.inputs[GridValue("mw", bid.bus)]
            corners[DIRECTIONS.index(bid.direction), column] += sign(bid.direction) * bid.volume_mw
        yield target
        yield from (
            target + share * corner for share in (0.3, 1.0) for corner in corners if corner.any()
        )
        # What the children first say they draw may be far from what they will.
        is_below = np.zeros(target.size, bool)
        is_below[[self.state.inputs[t.quantity] for t in self._below if t.is_input]] = True
        yield from (np.where(is_below, share, 1.0) * target for share in (0.5, 0.0) if self._below)


def as_effects(columns: Vector) -> tuple[Effects, ...]:
    return tuple(map(tuple, (columns.T.round(_DIGITS) + 0.0).tolist()))


def lossless(grid: Grid, system: System, name: str) -> Response:
    """For a DSO whose power flow has no solution."""
    above = system.interfaces_of(name)
    draws = grid.net_load_mw, math.fsum(grid.reactive_loads_mvar().values())
    at = [mw / len(above) for mw in draws for _ in above]
    held = [100.0] * sum(own.shared_voltage for own in above) + [0.0] * len(above[1:])
    given = tuple(range(len(at), len(at) + len(held)))
    return Response((*at, *held), given, ((0.0,) * len(at),) * len(held), solved=False)


def _slices(sizes: Iterable[int], start: int = 0) -> list[slice]:
    return [slice(a, b) for a, b in pairwise(accumulate(sizes, initial=start))]
