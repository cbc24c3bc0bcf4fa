"""Which outages N-1 checks: each piece of equipment, which is one line or several."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from .grid import NEVER_LOST, Grid, Line
from .limits import line_names

Lines = tuple[int, ...]


class Contingencies(NamedTuple):
    checked: tuple[tuple[Lines, Lines], ...]
    """For each piece of equipment, the lines that are taken out, and those that stay, unchecked,
    so that no bus loses its supply."""
    skipped: Lines
    """The lines whose loss would split the grid."""
    spurs: frozenset[int]
    """The lines that are in no loop."""


@lru_cache(maxsize=8)
def contingencies(lines: tuple[Line, ...]) -> Contingencies:
    # Imported here so that the launcher, which reads no grid, does not wait for it.
    import networkx as nx

    ends = [frozenset((line.from_bus, line.to_bus)) for line in lines]
    circuits, graph = Counter(ends), nx.Graph((line.from_bus, line.to_bus) for line in lines)
    bridges = set(map(frozenset, nx.bridges(graph)))
    spurs = frozenset(i for i, pair in enumerate(ends) if pair in bridges and circuits[pair] == 1)
    pieces: defaultdict[str | int, list[int]] = defaultdict(list)
    for i, line in enumerate(lines):
        if line.equipment != NEVER_LOST:
            pieces[line.equipment or i].append(i)
    checked, skipped = [], []
    for members in pieces.values():
        if spurs.issuperset(members):
            skipped += members
        elif members[1:]:
            opened, kept, splitting = _lost_together(lines, members)
            checked += [(opened, kept)] if opened else []
            skipped += splitting
        else:
            checked.append((tuple(members), ()))
    return Contingencies(tuple(checked), tuple(sorted(skipped)), spurs)


def _lost_together(lines: Sequence[Line], members: Sequence[int]) -> tuple[Lines, Lines, Lines]:
    """Those opened, those kept, and of these the ones that supply more than a star point."""
    import networkx as nx

    joined, neighbours = nx.utils.UnionFind(), defaultdict(set)
    for i, line in enumerate(lines):
        if i in members:
            neighbours[line.from_bus].add(line.to_bus)
            neighbours[line.to_bus].add(line.from_bus)
        else:
            joined.union(line.from_bus, line.to_bus)
    bare = {bus for bus, others in neighbours.items() if len(others) > 1} - set(joined)
    stars = frozenset(bare)

    def strongest_first(i: int) -> tuple[bool, float, str]:
        return lines[i].from_bus in stars, -(lines[i].most_mw or 0.0), repr(lines[i])

    opened, kept, splitting = [], [], []
    for i in sorted(members, key=strongest_first):
        ends = lines[i].from_bus, lines[i].to_bus
        if joined[ends[0]] == joined[ends[1]]:
            opened.append(i)
            continue
        joined.union(*ends)
        kept.append(i)
        if star := bare.intersection(ends):
            bare.remove(min(star))
        else:
            splitting.append(i)
    return tuple(opened), tuple(kept), tuple(splitting)


def skipped_lines(grid: Grid) -> dict[str, Line]:
    """By name, those whose loss an N-1 grid is not secured against."""
    if grid.security != "n-1":
        return {}
    names = line_names(grid)
    return {names[i]: grid.lines[i] for i in contingencies(grid.lines).skipped}


def why_skipped(names: Sequence[str], shown: int) -> str:
    lines = f"{len(names):,} lines" if names[1:] else "1 line"
    more = f" and {len(names) - shown:,} more" if names[shown:] else ""
    return f"N-1 skips {lines} whose loss would split the grid: {', '.join(names[:shown])}{more}"
