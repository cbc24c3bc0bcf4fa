"""Many cases of one grid, which differ in what its buses inject. Arrays have a row for each."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Indices, Vector
from ..grids.limits import Kind

Powers = NDArray[np.complex128]
KINDS: tuple[Kind, ...] = (
    *("active", "reactive", "apparent"),
    *("voltage", "angle", "interface-reactive", "interface", "unbalance"),
)
RATINGS = 3
"""So many of the first kinds are a line's ratings."""


class Changes(NamedTuple):
    mva: Powers
    """More injected, by bus."""
    parts: tuple[Powers, ...] = ()
    """Of that, if any: the parts of constant current, and of constant impedance."""
    ratings: Vector | None = None
    """By line, a factor on its ratings."""
    shapes: Vector | None = None
    """By shape of a feeder's script, more on its value."""


class Cases(NamedTuple):
    values: Vector
    excess: Vector
    """These two are as a `State` has them."""
    solved: NDArray[np.bool_]
    voltages_pu: Vector
    """By bus. It has no column if the model has no voltages."""
    flows_mw: Vector
    flows_mva: Vector
    """By line, and never negative."""


class LimitRows(NamedTuple):
    """What each of a `State`'s one-sided limits is."""

    kind: Indices
    """Its place in `KINDS`."""
    subject: Indices
    """The place of its line or bus."""
    side: Vector
    stated: Vector
    """The limit itself. A voltage's is squared."""
    after_outage: NDArray[np.bool_]
    phase: Indices | None = None
    """For a line's rating, if that holds on each phase by itself."""

    def factors(self, ratings: Vector) -> Vector:
        """On each limit, from those on the lines' ratings."""
        is_rating = self.kind < RATINGS
        return np.where(is_rating, ratings[:, self.subject * is_rating], 1.0)
