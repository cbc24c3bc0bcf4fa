"""The limits that a power flow has reached, and how each follows the injections and controls."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Vector
from ..grids.limits import Limit, reach
from ..grids.terminals import GridValue
from .cases import KINDS, RATINGS, Powers
from .catalogue import formulation_of
from .formulation import Flow


class Bound(NamedTuple):
    """One side of a limit, in the unit of its kind. A rating holds both ways, and has no `side`."""

    kind: str
    element: str
    outage: str
    side: str
    limit: float


def bound_of(limit: Limit, side: float) -> Bound:
    value, name = (limit.high, "upper") if side > 0 else (limit.low, "lower")
    if limit.kind in KINDS[:RATINGS]:
        value, name = abs(value), ""
    value = math.sqrt(value) if limit.kind == "voltage" else value
    return Bound(limit.kind, limit.element, limit.outage or "", name, float(value))


class Slopes(NamedTuple):
    """Of some quantities, with a row for each."""

    per_mva: Powers
    """By bus: per MW injected, and imaginary per Mvar."""
    per_input: Vector


class Reached:
    """Those within `share` of their size. One may come twice, as for both ends of a line."""

    def __init__(
        self,
        flow: Flow,
        share: float,
        inputs: Iterable[GridValue] = (),
        outputs: Iterable[GridValue] = (),
    ) -> None:
        grid = flow.grid.without_outages()
        self.state = state = formulation_of(grid).state(grid, flow.root)
        for quantity in inputs:
            state.input(quantity)
        for quantity in (*(GridValue("active", bus) for bus in state.sources), *outputs):
            state.output(quantity)
        is_solved = state.move(np.array([state.rest(own) for own in state.inputs]))
        rows, self._rows, self.bounds = state.limit_rows(), list[int](), list[Bound]()
        if is_solved:
            near = reach(rows.stated, rows.kind == KINDS.index("voltage"), share)
            self._rows = np.flatnonzero(abs(state.excess) <= near * state.firmness()).tolist()
            self.bounds = [bound_of(state.limit(row), rows.side[row]) for row in self._rows]
        self._outages: Sequence[Vector] = ()
        if after := flow.outages_reached(share):
            limits, sides, self._outages = zip(*after, strict=True)
            self.bounds += map(bound_of, limits, sides)

    def slopes(self) -> Slopes:
        """Of the state's outputs, and then of how far each of `bounds` is exceeded."""
        state = self.state
        per_input = state.slopes(self._rows)
        squared = [2 * own.limit if own.kind == "voltage" else 1.0 for own in self.bounds]
        units = state.firmness()[self._rows] * squared[: len(self._rows)]
        units = np.r_[np.ones(len(state.outputs)), units][:, None]
        return Slopes(
            np.vstack([state.per_mva / units, *self._outages]).astype(complex),
            np.pad(per_input / units, ((0, len(self._outages)), (0, 0))),
        )
