"""The limits of a DSO that has cleared at announced angles, for a TSO whose market has moved them.

The TSO's own bids can move the angles back. It is asked to mend only what the angles have caused.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays import Vector
from ..ports import Axes, axis_bounds, joint_axes
from ..system import Interface
from .response import Response
from .subtree import Subtree

# Once one limit is broken, those within this margin get rows too. It is that of `State.near`.
_NEAR = 200.0
# Of the verdict's tolerance, and in MW or Mvar at a substation: so much counts as kept.
_KEPT_SHARE, _KEPT_MW = 0.5, 2e-5


class Mending:
    def __init__(self, substations: Sequence[Interface], announced: Axes) -> None:
        axes = joint_axes(substations)
        self._announced = np.array(announced)
        self._held = [i for i, axis in enumerate(axes) if axis.kind in ("voltage", "angle")]
        self._sides = [
            (i, way, end)
            for i, axis in enumerate(axes)
            for way, end in zip((-1.0, 1.0), axis_bounds(axis, substations), strict=True)
            if math.isfinite(end)
        ]
        self._allowed: tuple[Vector, Vector] | None = None
        """The excess at the announced angles, over the grid's limits and the substations'."""
        self._has_asked, self._watched = False, list[int]()

    def response(self, subtree: Subtree, told: Mapping[str, Response]) -> Response:
        """Of a subtree that is reduced. It has no rows until a limit is broken."""
        own, at_sides = self._allowed = self._allowed or self._excess_as_announced(subtree, told)
        state, sides = subtree.state, self._side_rows(subtree)[:, 0]
        is_broken = state.excess - own > _KEPT_SHARE * state.tolerance
        self._has_asked |= bool(is_broken.any() or (sides - at_sides > _KEPT_MW).any())
        if not self._has_asked:
            return subtree.response()
        state.watch(self._watched)
        subtree.reduce(told, margin=_NEAR)
        self._watched = watched = list(state.watched)
        units, state.watched = np.array(list(state.watched.values())), {}
        rows = np.vstack([subtree.table[subtree.limits[: units.size]], self._side_rows(subtree)])
        rows[:, 0] -= np.r_[own[watched] / units, at_sides]
        kept = np.r_[_KEPT_SHARE * state.tolerance[watched] / units, np.full(sides.size, _KEPT_MW)]
        rows[(rows[:, 0] > 0) & (rows[:, 0] <= kept), 0] = 0.0
        return subtree.response(rows)

    def _excess_as_announced(
        self, subtree: Subtree, told: Mapping[str, Response]
    ) -> tuple[Vector, Vector]:
        """A linear grid is given its substations' flows, so it first finds those of the angles."""
        held, axes = subtree.port[self._held], subtree.axes.copy()
        axes[subtree.given] += np.linalg.lstsq(
            held[:, 1:], self._announced[self._held] - held[:, 0]
        )[0]
        subtree.follow(axes.tolist())
        subtree.reduce(told)
        return subtree.state.excess.clip(min=0.0), self._side_rows(subtree)[:, 0].clip(min=0.0)

    def _side_rows(self, subtree: Subtree) -> Vector:
        first = np.eye(1, subtree.port.shape[1])[0]
        return np.array([way * (subtree.port[i] - end * first) for i, way, end in self._sides])
