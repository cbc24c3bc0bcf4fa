"""A port is where two operators meet. Its axes are the quantities that both must agree on."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from .system import Interface

# Both sides must agree within 1e-6 MW, and solvers differ by less than this.
ROUNDING_MW = 1e-7


class Axis(NamedTuple):
    kind: Literal["flow", "split", "mvar", "voltage", "angle"]
    """The MW through all substations, or at one its MW, its Mvar, its voltage in per cent, or its
    angle to the first in hundredths of a radian."""
    place: int = 0
    """The substation's."""


Axes = tuple[float, ...]
"""A value for each of a port's axes."""
ByDso = Mapping[str, Sequence[Axes]]
"""Then by period."""


def axes_of(substations: Sequence[Interface]) -> list[Axis]:
    """In the order in which messages give them. `PortAbove` and `PortBelow` have a variable for
    each."""
    others = range(1, len(substations))
    return [Axis("flow"), *(Axis("split", k) for k in others), *(Axis("angle", k) for k in others)]


def joint_axes(substations: Sequence[Interface]) -> list[Axis]:
    """Where the grids on both sides are solved together."""
    every = range(len(substations))
    return [
        *(Axis(kind, k) for kind in ("split", "mvar") for k in every),
        *(Axis("voltage", k) for k in every if substations[k].shared_voltage),
        *(Axis("angle", k) for k in every[1:]),
    ]


def axis_bounds(axis: Axis, substations: Sequence[Interface]) -> tuple[float, float]:
    at = substations[axis.place]
    stated = {"split": (at.min_mw, at.max_mw), "mvar": (at.min_mvar, at.max_mvar)}
    low, high = stated.get(axis.kind, (None, None))
    return -math.inf if low is None else low, math.inf if high is None else high
