"""What the interactive map knows of one run, in the form that map.js reads."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, cast

import networkx as nx
import numpy as np

from ..results.result import ACTIVATIONS_FILE
from ..results.wording import selection
from .grids import PHASES, GridStates, Mark, RunGrids, State
from .layout import east_scale, in_degrees
from .tables import read_rows

MOST_CELLS = 400_000
"""Of buses times periods on one map. 200,000 add about 5 MB to the page."""
_MOST_GRIDS, _MOST_MARKS = 100, 5000
_OPTIONAL = {"bus": "", "asset": "", "mvar": 0.0, "stage": "market"}
_DECIMALS = {"loading": 3, "v_pu": 4, "v_min_pu": 4, "v_max_pu": 4, "band": 0, "bad_voltage": 0}
_DECIMALS |= dict.fromkeys(PHASES.values(), 4)


class MapData:
    """The worst grids of a run, and the periods around the worst, as many as fit on a page."""

    def __init__(self, found: RunGrids) -> None:
        self._found = found
        worst, count = found.grids[0], len(found.periods)
        width = min(count, max(1, MOST_CELLS // len(worst.buses)))
        self._opening = _opening_row(worst)
        first = min(max(self._opening - width // 2, 0), count - width)
        self._rows = slice(first, first + width)
        self._periods = {period: i for i, period in enumerate(found.periods[self._rows])}
        tso = [grid for grid in found.grids[_MOST_GRIDS:] if grid.operator not in found.parents]
        grids = [*found.grids[:_MOST_GRIDS], *tso]
        sizes = np.cumsum([width * len(grid.buses) for grid in grids])
        self._grids = grids[: max(1, int((sizes <= MOST_CELLS).sum()))]
        self.cells = int(sizes[len(self._grids) - 1])

    def content(self) -> dict[str, Any]:
        found, worst = self._found, self._grids[0]
        activations = self._activations()
        together = _sharing_coordinates(self._grids)
        views = [_view("all together", together, self._grids)] if together else []
        views += [_view(x.operator, [x], self._grids) for x in self._in_order()]
        marks = [(grid, mark) for grid in self._grids for mark in grid.marks]
        drawn = {grid.operator for grid in found.grids}
        marks += [
            (None, Mark(violation, side, None))
            for operator in found.run.named("tso", "dso")
            if operator not in drawn
            for side, violation in found.stated(operator)
        ]
        marks = [(grid, mark) for grid, mark in marks if mark.violation.period in self._periods]
        marks.sort(key=lambda pair: pair[1].side == "before")
        left_out = (
            selection(len(self._grids), len(found.grids), "grids, the worst")
            + selection(len(self._periods), len(found.periods), "periods, around the worst")
            + selection(_MOST_MARKS, len(marks), "rings")
        )
        return {
            "periods": [found.run.summary.label(period) for period in self._periods],
            "uncleared": found.uncleared[self._rows].tolist(),
            "grids": [self._grid(grid, activations[grid.operator]) for grid in self._grids],
            "views": views,
            "marks": [self._mark(grid, mark) for grid, mark in marks[:_MOST_MARKS]],
            "opening": {
                "view": "all together" if worst in together else worst.operator,
                "period": self._opening - self._rows.start,
                "measure": "voltage" if _is_of_voltage(worst) else "loading",
            },
            "remark": found.run.as_it_came + left_out,
        }

    @cached_property
    def _has_before(self) -> bool:
        """Whether it is known, and is not the same as after."""
        pairs = ((x.before[key], x.after[key]) for x in self._grids for key in ("flow_mw", "v_pu"))
        return any((np.isfinite(old) & ~np.isclose(old, new, 0, 1e-6)).any() for old, new in pairs)

    def _in_order(self) -> list[GridStates]:
        """That of the scenario, so that a chooser stays the same from run to run."""
        order = {name: i for i, name in enumerate(self._found.run.named("tso", "dso"))}
        return sorted(self._grids, key=lambda grid: order[grid.operator])

    def _grid(self, grid: GridStates, activations: list[Any]) -> dict[str, Any]:
        substations = grid.substations
        sides = {"after": grid.after} | ({"before": grid.before} if self._has_before else {})
        for side, state in sides.items():
            flows = np.array([getattr(own, f"{side}_mw") for own in substations]).T
            sides[side] = state | ({"substation_mw": flows} if substations else {})
        return {
            "operator": grid.operator,
            "buses": grid.buses,
            "points": grid.layout.points.round(7).tolist(),
            "lines": grid.lines,
            "links": grid.links,
            "substations": [
                {"bus": own.bus, "other": own.other, "angle": round(angle, 3)}
                | {"down": self._found.parents.get(own.other) == grid.operator}
                for own, angle in zip(substations, grid.directions, strict=True)
            ],
            **{side: self._state(state) for side, state in sides.items()},
            "prices": self._state({str(k): prices for k, prices in grid.prices.items()}, 2),
            "activations": activations,
        }

    def _state(self, state: State, decimals: int | None = None) -> dict[str, list[Any]]:
        """Without what is never known, and with one row for what is the same in all periods."""
        found = {}
        for key, values in state.items():
            if np.isfinite(own := values[self._rows]).any():
                own = _rounded(own, _DECIMALS.get(key, decimals))
                is_same = np.array_equal(own[1:], own[:-1], equal_nan=True)
                found[key] = (own[:1] if is_same else own).tolist()
        return found

    def _activations(self) -> dict[str, list[list[Any]]]:
        """By operator and period: the bus, the asset or bid, and its MW and Mvar upward."""
        grids = {grid.operator: grid for grid in self._grids}
        sums: dict[tuple[Any, ...], np.ndarray] = defaultdict(lambda: np.zeros(2))
        path = self._found.run.folder / ACTIVATIONS_FILE
        columns = ("bid", "operator", "layer", "direction", "mw")
        table = read_rows(path, columns, tuple(_OPTIONAL), self._found.run.periods)
        table = table.assign(**{key: x for key, x in _OPTIONAL.items() if key not in table})
        for row in cast(Iterable[Any], table.itertuples()):
            bus = grid.bus_at(row.bus) if (grid := grids.get(row.operator)) else None
            if bus is not None and row.period in self._periods:
                name = row.asset or row.bid
                name += f", at {row.bus}" * (row.bus != grids[row.operator].buses[bus])
                name += ", in real time" * (row.stage != "market") + ", rebound" * (row.layer == 0)
                sign = 1 if row.direction == "up" else -1
                key = row.operator, self._periods[row.period], bus, name
                sums[key] += sign * row.mw, 0.0 if math.isnan(row.mvar) else sign * row.mvar
        found: dict[str, list[list[Any]]] = {name: [[] for _ in self._periods] for name in grids}
        rounded = _rounded(np.array([*sums.values()])).tolist()
        for (operator, row, *what), figures in zip(sums, rounded, strict=True):
            if any(figures):
                found[operator][row].append([*what, *figures])
        return found

    def _mark(self, grid: GridStates | None, mark: Mark) -> dict[str, Any]:
        found = mark.violation
        text = f"{found.operator}: {found.describe('stays' if mark.side == 'unmendable' else 'is')}"
        if mark.is_repaired:
            text += " without a Layer 3 repair, which is drawn but which the verdict leaves out"
        return {
            "grid": grid and self._grids.index(grid),
            "period": self._periods[found.period],
            "place": mark.place,
            "side": mark.side,
            "text": f"{text.removesuffix('.')}.",
        }


def _opening_row(grid: GridStates) -> int:
    """Of a safe grid, the period in which the market had the highest loading to deal with."""
    loading = grid.before["loading"]
    if grid.broken or np.isnan(loading).all():
        return grid.worst_row
    return int(np.nan_to_num(loading, nan=-1).max(axis=1).argmax())


def _is_of_voltage(grid: GridStates) -> bool:
    return bool(grid.broken) and grid.broken[0].kind == "voltage"


def _rounded(values: np.ndarray, decimals: int | None = None) -> np.ndarray:
    """Unless decimals are given: to four digits, but to at least 0.1 and at most 0.000001."""
    if decimals is not None:
        return values.round(decimals) + 0.0
    with np.errstate(divide="ignore"):
        scale = 10.0 ** np.clip(3 - np.floor(np.log10(np.abs(values))), 1, 6)
    return np.round(values * scale) / scale + 0.0


def _view(name: str, shown: Sequence[GridStates], grids: list[GridStates]) -> dict[str, Any]:
    is_map = shown[0].layout.is_map
    return {
        "name": name,
        "grids": [grids.index(grid) for grid in shown],
        "east": east_scale(_points(shown)) if is_map else None,
        "guessed": sum(grid.layout.guessed for grid in shown),
    }


def _points(grids: Iterable[GridStates]) -> np.ndarray:
    return np.concatenate([grid.layout.points for grid in grids])


def _sharing_coordinates(grids: Sequence[GridStates]) -> list[GridStates]:
    """The largest group of several whose coordinates seem to be of one system.

    Two grids are taken to share theirs if they meet at their substation. So are all that lie far
    from the origin, in degrees or else in metres, as no sketch does, unless one covers another.
    """
    maps = {grid.operator: grid for grid in grids if grid.layout.is_map}
    graph, frames = nx.Graph(), set()
    stations = {
        (name, own.element): grid.layout.points[own.bus]
        for name, grid in maps.items()
        for own in grid.substations
    }
    for name, grid in maps.items():
        points = grid.layout.points
        size, frame = np.ptp(points, axis=0).max(), (*points.min(axis=0), *points.max(axis=0))
        if np.abs(points[:, 1]).min() > 2 * size and frame not in frames:
            graph.add_edge(name, in_degrees(points))
        frames.add(frame)
        for own in grid.substations:
            there = stations.get((own.other, own.element))
            if there is not None and np.abs(there - points[own.bus]).max() <= 0.06 * size:
                graph.add_edge(name, own.other)
    groups = ([x for x in grids if x.operator in own] for own in nx.connected_components(graph))
    return max((group for group in groups if len(group) > 1), key=len, default=[])
