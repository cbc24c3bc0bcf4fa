"""A grid with margins on its limits, which every market then keeps, and without them again."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from ..arrays import Vector
from ..formulations.cases import KINDS, RATINGS
from ..grids.feeder import PhaseMargin
from ..grids.grid import FlowMargin, Grid
from ..system import Interface
from .tree import Tree

_OF_LINES = ("limit_mw", "limit_mvar", "limit_mva", "emergency_limit_mw")
_OF_LINES += ("min_angle_deg", "max_angle_deg")
_OF_BUSES = ("v_min_pu", "v_max_pu")
_OF_FEEDERS = ("margins", "unbalance_margins")
# By kind: the field that holds its lower side, and its upper.
_FIELDS = {
    **{kind: (field, field) for kind, field in zip(KINDS, _OF_LINES[:RATINGS], strict=False)},
    "voltage": _OF_BUSES,
    "angle": _OF_LINES[-2:],
    "interface-reactive": ("min_mvar", "max_mvar"),
    "interface": ("min_mw", "max_mw"),
}


class Margin(NamedTuple):
    """For the operator's own table."""

    kind: str
    element: str
    limit: float
    kept_to: float


def narrowed(
    grid: Grid, tree: Tree, margins: Vector, above: list[Interface]
) -> tuple[Grid, list[Margin]]:
    """`margins` are on the tree's `excess`. Where a rating holds for several of those, it takes
    the margin of the one that is nearest to binding."""
    rows, firmness = tree.state.limit_rows(), tree.state.firmness()
    lines, buses, own, listed = list(grid.lines), list(grid.buses), dict[str, float](), []
    if not grid.physics.voltages:
        # A margin on the intact grid must not pass to the limit after an outage, nor the reverse.
        lines = (
            [replace(x, emergency_limit_mw=x.outage_limit_mw) for x in lines]
            if grid.security == "n-1"
            else lines
        )
    phases: list[PhaseMargin] = []
    unbalances: list[tuple[str, float]] = []
    for row in _leading(tree, margins):
        kind, i, side = KINDS[rows.kind[row]], rows.subject.item(row), rows.side.item(row)
        stated, field = rows.stated.item(row), _FIELDS.get(kind, ("", ""))[side > 0]
        value = stated - side * margins.item(row) / firmness.item(row)
        if kind == "voltage":
            stated, value = math.sqrt(stated), math.sqrt(max(value, 0.0))
            buses[i] = _in_order(replace(buses[i], **{field: value}), *_OF_BUSES)
        elif kind == "interface-reactive":
            own[field] = value
        elif kind == "unbalance":
            value = max(value, 0.0)
            unbalances.append((buses[i].name, value / 100))
        elif rows.phase is not None:
            stated, value = abs(stated), max(side * value, 0.0)
            phases.append(PhaseMargin(lines[i].equipment, rows.phase.item(row), value))
        else:
            if kind != "angle":
                stated, value = abs(stated), max(side * value, 0.0)
                field = "emergency_limit_mw" if rows.after_outage[row] else field
            lines[i] = _in_order(replace(lines[i], **{field: value}), *_OF_LINES[-2:])
        limit = tree.limit(row)
        listed.append(
            Margin(kind, limit.element + " after an outage" * bool(limit.outage), stated, value)
        )
    kept = list(above)
    for limit, margin in zip(tree.port_limits, margins[rows.side.size :].tolist(), strict=True):
        if margin:
            k, value = tree.port_axes[limit.axis].place, limit.stated - limit.side * margin
            fields = _FIELDS[limit.limit.kind]
            kept[k] = _in_order(replace(kept[k], **{fields[limit.side > 0]: value}), *fields)
            listed.append(Margin(limit.limit.kind, limit.limit.element, limit.stated, value))
    flows = tuple(
        FlowMargin(at.dso, at.dso_bus, (at.min_mw, at.max_mw), *_ends(now))
        for at, now in zip(above, kept, strict=True)
        if now != at
    )
    grid = replace(grid, buses=tuple(buses), lines=tuple(lines), flow_margins=flows, **own)
    if grid.feeder:
        feeder = replace(grid.feeder, margins=tuple(phases), unbalance_margins=tuple(unbalances))
        grid = replace(grid, feeder=feeder)
    return _in_order(grid, "min_mvar", "max_mvar"), listed


def with_limits_of(grid: Grid, other: Grid) -> Grid:
    """The other has the same buses and lines, in the same order."""

    def taken(own: tuple[Any, ...], others: tuple[Any, ...], keys: tuple[str, ...]) -> Any:
        pairs = zip(own, others, strict=True)
        return tuple(
            a if a is b else replace(a, **{k: getattr(b, k) for k in keys}) for a, b in pairs
        )

    return replace(
        grid,
        buses=taken(grid.buses, other.buses, _OF_BUSES),
        lines=taken(grid.lines, other.lines, _OF_LINES),
        min_mvar=other.min_mvar,
        max_mvar=other.max_mvar,
        flow_margins=(),
        feeder=grid.feeder
        and other.feeder
        and taken((grid.feeder,), (other.feeder,), _OF_FEEDERS)[0],
    )


def _leading(tree: Tree, margins: Vector) -> Iterator[int]:
    """One row for each stated limit that gets a margin."""
    rows = tree.state.limit_rows()
    margins, is_upper = margins[: rows.side.size], (rows.side > 0) | (rows.kind < RATINGS)
    keys = ((rows.subject * len(KINDS) + rows.kind) * 2 + is_upper) * 2 + rows.after_outage
    if rows.phase is not None:
        keys = keys * (rows.phase.max() + 1) + rows.phase
    order = np.argsort(-(tree.state.excess + margins), kind="stable")
    first = order[np.unique(keys[order], return_index=True)[1]]
    yield from first[margins[first] > 0].tolist()


def _ends(at: Interface) -> tuple[float, float, float | None, float | None]:
    return at.min_mw, at.max_mw, at.min_mvar, at.max_mvar


def _in_order(record: Any, low: str, high: str) -> Any:
    """Margins that cross leave the middle between them."""
    ends = getattr(record, low), getattr(record, high)
    if None in ends or ends[0] <= ends[1]:
        return record
    return replace(record, **dict.fromkeys((low, high), sum(ends) / 2))
