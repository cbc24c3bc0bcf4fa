"""A port is where two operators meet. Its axes are the quantities that both must agree on."""

import math
from collections.abc import Container, Mapping, Sequence
from typing import Literal, NamedTuple

from msgspec.structs import replace

from .bids.bid import Measure
from .grids.grid import Grid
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


class Quantity(NamedTuple):
    """Of one grid, in the units of an axis. As an input, power is injected at the bus. As an
    output, it is what a substation or a plant supplies there."""

    kind: Literal[Measure, "active", "voltage", "angle"]
    """`mw` comes with reactive power at the grid's power factor, and `active` without."""
    place: str
    other: str = ""
    """The bus from which an angle counts."""


class Terminal(NamedTuple):
    """How an axis meets a grid: factor × axis adds to an input, or axis = factor × an output."""

    is_input: bool
    quantity: Quantity
    factor: float = 1.0


def terminals_below(substations: Sequence[Interface]) -> list[Terminal]:
    """In the parent's grid, for each of the `joint_axes`."""

    def terminal(axis: Axis) -> Terminal:
        bus, first = substations[axis.place].parent_bus, substations[0].parent_bus
        if axis.kind in ("voltage", "angle"):
            return Terminal(False, Quantity(axis.kind, bus, first * (axis.kind == "angle")))
        return Terminal(True, Quantity("mvar" if axis.kind == "mvar" else "active", bus), -1.0)

    return list(map(terminal, joint_axes(substations)))


def terminals_above(
    substations: Sequence[Interface], sources: Container[str], has_voltages: bool
) -> list[Terminal]:
    """In the DSO's grid. A source takes a voltage and gives power, and any other substation does
    the reverse. A grid with no voltages draws its reactive power in equal parts."""

    def terminal(axis: Axis) -> Terminal:
        at, root = substations[axis.place], substations[0].dso_bus
        bus, is_source = at.dso_bus, at.dso_bus in sources
        if axis.kind in ("voltage", "angle"):
            return Terminal(is_source, Quantity(axis.kind, bus, root * (axis.kind == "angle")))
        if axis.kind == "split":
            return Terminal(not is_source, Quantity("active", bus))
        if has_voltages and (is_source or at.shared_voltage):
            return Terminal(not is_source, Quantity("mvar", bus))
        return Terminal(False, Quantity("mvar", root), (not has_voltages) / len(substations))

    return list(map(terminal, joint_axes(substations)))


def with_voltages(grid: Grid, substations: Sequence[Interface], axes: Axes) -> Grid:
    """A DSO's grid, held as the `joint_axes` above say."""
    known = [
        (kind, substations[k].dso_bus, x)
        for (kind, k), x in zip(joint_axes(substations), axes, strict=True)
    ]
    grid = grid.with_set_points({bus: x / 100 for kind, bus, x in known if kind == "voltage"})
    angles = tuple((bus, x) for kind, bus, x in known if kind == "angle")
    return replace(grid, feeds=angles) if grid.feeds else grid


def with_draws_at(grid: Grid, substations: Sequence[Interface], axes: Axes) -> Grid:
    """A parent's grid, with the loads that the `joint_axes` below put on it."""
    for at, mw, mvar in zip(substations, axes, axes[len(substations) :], strict=False):
        grid = grid.after({at.parent_bus: -mw}, reactive=False)
        grid = grid.with_reactive_loads({at.parent_bus: mvar})
    return grid
