"""More circuits beside a line, which an operator adds to its own grid for a study."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from msgspec.structs import replace

from ..market.errors import InputError, meant, unknown
from ..market.factors import Factor
from ..market.grids.grid import NEVER_LOST, Grid, Line
from ..market.grids.limits import line_names
from ..scenarios.format.grids import GridSeries

# Of the grid's least reactance: enough to share a flow between couplers, and too little to move it.
_OF_A_COUPLER = 1e-5


@dataclass(frozen=True)
class _Reinforced(GridSeries):
    """A further factor copies the table's line too, and not the row that now stands for several."""

    before: GridSeries | None = None
    added: Counter[int] = field(default_factory=Counter)


def with_circuits(grids: GridSeries, factor: Factor, operator: str) -> GridSeries:
    """Each is a copy of the line, with its ratings and its taps, and is lost by itself."""
    added = Counter[int]()
    if isinstance(grids, _Reinforced) and grids.before:
        grids, added = grids.before, grids.added
    try:
        at = find_line(grids, factor.line or "")
    except InputError as error:
        raise InputError(f"a factor on {operator}: {error}") from None
    added = added + Counter(dict.fromkeys(built_with(grids.base, at), round(factor.value)))
    if not added:
        return grids
    grid, lines, names = grids.base, list(grids.base.lines), list(grids.line_names)
    profiles, equipment = list(grids.limit_profiles), {line.equipment for line in lines}
    for i, count in sorted(added.items()):
        line = lines[i]
        if _is_coupler(line, grid) and grid.security == "n-1" and line.equipment != NEVER_LOST:
            least = min((abs(x.x_pu) for x in grid.lines if x.x_pu), default=1.0)
            lines[i] = line = replace(line, x_pu=_OF_A_COUPLER * least)
        if _is_coupler(line, grid) or not grid.physics.meshes:
            lines[i] = _as_one(line, 1 + count)
            continue
        is_winding = len(built_with(grid, i)) > 1
        of_equipment, of_line = (
            _new(line.equipment, equipment),
            _new("".join(names[i : i + 1]), names),
        )
        for _ in range(count):
            lost_as = NEVER_LOST if line.equipment == NEVER_LOST else ""
            lines.append(replace(line, equipment=next(of_equipment) if is_winding else lost_as))
            names += [names[i] and next(of_line)] if names else []
            profiles += profiles[i : i + 1]
    own = {f.name: getattr(grids, f.name) for f in dataclasses.fields(grids)}
    return dataclasses.replace(
        _Reinforced(**own, before=grids, added=added),
        base=replace(grid, lines=tuple(lines)),
        line_names=names,
        limit_profiles=profiles,
    )


def _is_coupler(line: Line, grid: Grid) -> bool:
    return not line.x_pu and (grid.physics.linear or not line.r_pu)


def _as_one(line: Line, count: int) -> Line:
    """The row that equals so many like circuits, where the model allows no loop of them."""
    return replace(
        line.with_ratings_times(count),
        x_pu=line.x_pu / count,
        r_pu=line.r_pu / count,
        b_pu=line.b_pu * count,
        g_pu=line.g_pu * count,
    )


def _new(name: str, taken: Iterable[str]) -> Iterator[str]:
    used = set(taken)
    numbered = (f"{name} (new {number})" for number in range(1, len(used) + 1000))
    return (own for own in numbered if own not in used)


def built_with(grid: Grid, at: int) -> tuple[int, ...]:
    """The rows that make one circuit with this one: all windings of its transformer, or itself.

    A second transformer may share the star point, as like ones have the same voltage there.
    """
    line = grid.lines[at]
    if line.equipment in ("", NEVER_LOST):
        return (at,)
    for bus in (bus for bus in grid.buses if bus.name in (line.from_bus, line.to_bus)):
        rows = {i: x for i, x in enumerate(grid.lines) if bus.name in (x.from_bus, x.to_bus)}
        is_bare = not (bus.load_mw or bus.generation_mw or bus.load_mvar)
        is_own = all(x.equipment == line.equipment for x in rows.values())
        if is_bare and is_own and len({frozenset(_ends(x)) for x in rows.values()}) > 2:
            return tuple(rows)
    return (at,)


def _ends(line: Line) -> tuple[str, str]:
    return line.from_bus, line.to_bus


def titles_of(grids: GridSeries) -> list[str]:
    """Each line's name, or else its ends, as its operator's results call it."""
    labels = [label.removeprefix("line ") for label in line_names(grids.base)]
    names = grids.line_names or [""] * len(labels)
    return [name or label for name, label in zip(names, labels, strict=True)]


def lines_called(grids: GridSeries, wanted: str) -> list[int]:
    """By its name, or as FROM-TO, which is the first of several circuits unless it has a number.

    Where buses have hyphens in their names, FROM-TO can fit several lines.
    """
    lines, places = grids.base.lines, defaultdict[str, list[int]](list)
    for i, label in enumerate(line_names(grids.base)):
        places[label.removeprefix("line ")].append(i)
    for i, line in enumerate(lines):
        places.setdefault(f"{line.to_bus}-{line.from_bus}", [i])
    places.update({name: [i] for i, name in enumerate(grids.line_names) if name})
    return places.get(wanted) or places.get(meant(wanted, places), [])


def find_line(grids: GridSeries, wanted: str) -> int:
    if not (found := lines_called(grids, wanted)):
        raise InputError(unknown("line", wanted, titles_of(grids)))
    if found[1:]:
        ends = " or ".join("from {} to {}".format(*_ends(grids.base.lines[i])) for i in found)
        raise InputError(f'"{wanted}" may be the line {ends}; give it a name in lines.csv')
    return found[0]
