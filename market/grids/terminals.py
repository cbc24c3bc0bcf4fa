"""Where the `joint_axes` of a port meet the grids on its two sides."""

from collections.abc import Container, Sequence
from typing import Literal, NamedTuple

from msgspec.structs import replace

from ..bids.bid import Measure
from ..ports import Axes, Axis, joint_axes
from ..system import Interface
from .grid import Grid


class GridValue(NamedTuple):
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
    quantity: GridValue
    factor: float = 1.0


def terminals_below(substations: Sequence[Interface]) -> list[Terminal]:
    """In the parent's grid, for each of the `joint_axes`."""

    def terminal(axis: Axis) -> Terminal:
        bus, first = substations[axis.place].parent_bus, substations[0].parent_bus
        if axis.kind in ("voltage", "angle"):
            return Terminal(False, GridValue(axis.kind, bus, first * (axis.kind == "angle")))
        return Terminal(True, GridValue("mvar" if axis.kind == "mvar" else "active", bus), -1.0)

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
            return Terminal(is_source, GridValue(axis.kind, bus, root * (axis.kind == "angle")))
        if axis.kind == "split":
            return Terminal(not is_source, GridValue("active", bus))
        if has_voltages and (is_source or at.shared_voltage):
            return Terminal(not is_source, GridValue("mvar", bus))
        return Terminal(False, GridValue("mvar", root), (not has_voltages) / len(substations))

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
