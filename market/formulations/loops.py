"""Flows that pass through a `dc` DSO's further substations, and through its children's.

The DSO's own stay unknowns of its rows, which its parent finds from the angles. Its children's
follow from the angles in its own grid, so it eliminates them.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Vector
from ..bids.bid import Bid, sign
from ..errors import InputError
from ..system import Interface
from .limit_rows import NOISE, LimitRow, OwnRow, Transfers, as_row
from .linear.powerflow import PowerFlow


class ChildRows(NamedTuple):
    """Over the keys that the child's offers have in its parent's book."""

    substations: Sequence[Interface]
    rows: Sequence[LimitRow]
    angles: Sequence[LimitRow]


class Loops:
    """A table has a column for the present value, one for each bid, and one for each of the DSO's
    further substations. `flow` has every DSO's whole flow at its first substation."""

    def __init__(
        self,
        flow: PowerFlow,
        bids: Mapping[int, Bid],
        substations: Sequence[Interface],
        below: Mapping[str, ChildRows],
    ) -> None:
        self._keys, self._below = list(bids), below
        self._substations, (first, *others) = substations, substations
        self._count = count = len(others)
        # Each transfer enters the grid at one bus and leaves it at another.
        pairs = [(at.dso_bus, first.dso_bus) for at in others]
        self._places: dict[str, slice] = {}
        for child, own in below.items():
            self._places[child] = slice(len(pairs), len(pairs) + len(own.angles))
            pairs += [(own.substations[0].parent_bus, at.parent_bus) for at in own.substations[1:]]
        lines = len(flow.grid.lines)
        changes = np.zeros((len(pairs), len(flow.limits)))
        self._per_mw, angles = np.zeros((len(pairs), len(flow.bus_index))), np.zeros(len(pairs))
        reactances = np.zeros((len(pairs),) * 2)
        for i, (enters, leaves) in enumerate(pairs):
            changes[i] = flow.response(enters) - flow.response(leaves)
        changes[abs(changes) < NOISE] = 0.0
        changes[:count, -1] = -1.0
        for i, pair in enumerate(pairs):
            weights, shift = flow.angle_between(*pair)
            self._per_mw[i], reactances[i] = (
                flow.per_injection(weights),
                changes[:, :lines] @ weights,
            )
            angles[i] = weights @ flow.flow_mw + shift
        # Only active power moves an angle, and a tap stands at no bus.
        buses = [flow.bus_index[bid.bus] if bid.unit == "mw" else 0 for bid in bids.values()]
        ways = [sign(bid.direction) * (bid.unit == "mw") for bid in bids.values()]
        by_bids = np.column_stack([angles, self._per_mw[:, buses] * ways])
        # Around each loop below, the angles across both grids add up to nothing.
        for child, own in below.items():
            for i, row in enumerate(own.angles, self._places[child].start):
                by_bids[i] += self._by_bids(row)
                reactances[i, self._places[child]] += row.splits
        self._reactances, table = reactances, np.hstack([by_bids, reactances[:, :count]])
        own_flows = np.eye(count, table.shape[1], table.shape[1] - count)
        self._flows = np.vstack([own_flows, -self._solved(table[count:])])
        self._angles = table[:count] + reactances[:count, count:] @ self._flows[count:]
        self.transfers = Transfers(changes.T, self._flows, *self._own_flows())

    @property
    def angles(self) -> list[LimitRow]:
        """Of each further substation to the first: the uses' sum less the room."""
        return list(map(self._as_row, self._angles))

    def child_rows(self) -> list[LimitRow]:
        found = []
        for child, own in self._below.items():
            flows = self._flows[self._places[child]]
            found += [
                self._as_row(np.r_[self._by_bids(row), [0.0] * self._count] + row.splits @ flows)
                if row.splits
                else row
                for row in own.rows
            ]
        return found

    def substation_rows(self) -> list[LimitRow]:
        """The limits of the further ones, for a parent that only passes rows on."""
        each = zip(np.eye(self._count), self._substations[1:], strict=True)
        return [
            LimitRow({}, way * bound, tuple((way * own + 0.0).tolist()))
            for own, at in each
            for way, bound in ((-1, at.min_mw), (1, at.max_mw))
        ]

    def flows_below(
        self, amounts: Mapping[int, float], own_mw: Sequence[float]
    ) -> dict[str, list[float]]:
        """By child, at its further substations. `own_mw` are those at the DSO's."""
        flows = self._flows @ np.r_[1.0, [amounts.get(key, 0.0) for key in self._keys], own_mw]
        return {child: flows[place].tolist() for child, place in self._places.items()}

    def prices(
        self,
        own: Sequence[tuple[OwnRow, float]],
        below: Mapping[str, Sequence[float]],
        angles: Sequence[float],
    ) -> tuple[Vector, dict[str, list[float]]]:
        """From the prices of its own rows, its children's and its angles: what the angles add to
        each bus's price, and the prices of each child's angles."""
        worth, changes = np.array(angles) @ self._reactances[: self._count], self.transfers.changes
        for row, price in own:
            for limit, factor in row.factors.items():
                worth += price * factor * changes[limit]
        for child, told in self._below.items():
            for row, price in zip(told.rows, below[child], strict=True):
                worth[self._places[child]] += price * np.array(row.splits or 0.0)
        prices = np.r_[angles, -self._solved(worth[self._count :], transposed=True)] + 0.0
        return prices @ self._per_mw, {k: prices[at].tolist() for k, at in self._places.items()}

    def _own_flows(self) -> tuple[Vector, Vector]:
        """All that the DSO knows of them: a table over the bids, and how far they may stray."""
        (first, *others), count = self._substations, self._count
        split = self._angles.shape[1] - count
        if all(at.parent_bus == first.parent_bus for at in others):
            return -self._solve(self._angles[:, split:], self._angles[:, :split]), np.zeros(count)
        low, high = np.array([(at.min_mw, at.max_mw) for at in others]).T
        return np.outer((low + high) / 2, np.eye(1, split)), (high - low) / 2

    def _solved(self, right: Vector, transposed: bool = False) -> Vector:
        matrix = self._reactances[self._count :, self._count :]
        return self._solve(matrix.T if transposed else matrix, right)

    @staticmethod
    def _solve(reactances: Vector, angles: Vector) -> Vector:
        try:
            return np.linalg.solve(reactances, angles).astype(float)
        except np.linalg.LinAlgError:
            raise InputError("two substations of a DSO have no reactance between them") from None

    def _by_bids(self, row: LimitRow) -> Vector:
        return np.array([-row.room, *(row.uses.get(key, 0.0) for key in self._keys)])

    def _as_row(self, table: Vector) -> LimitRow:
        return as_row(np.array(self._keys, int), table[1:], -float(table[0]))
