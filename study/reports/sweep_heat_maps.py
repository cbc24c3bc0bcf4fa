"""A sweep's heat maps."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize

from ..results.wording import number, selection
from ..sweeps.figures import Figure, title_of
from .drawing import INK, VERMILION, panels
from .page import Chart
from .sweep_rows import MOST_PANELS, averaging, axis_title, facets_of, measured_rows, tick_word

_TICKS, _MOST_WRITTEN_CELLS = 12, 64
_CROSS = (
    " A cross marks a cell with runs that are unsafe, not converged or without this figure; they"
    " are not in its colour."
)


def heat_map(table: pd.DataFrame, asked: Figure, factors: Collection[str] = ()) -> Chart | None:
    if not asked.value:
        return _side_by_side(table, asked, factors)
    rows = _sound_rows(table, asked, asked.value)
    if rows["_sound"].isna().all():
        return None
    cells, facets = _Cells(rows, asked, factors), facets_of(rows, asked)
    scale = _scale([cells.means(part) for _, part in facets[:MOST_PANELS]])
    figure, all_axes = panels(len(facets[:MOST_PANELS]), height_in=3.3)
    meshes = []
    for axes, (title, part) in zip(all_axes, facets, strict=False):
        meshes.append(cells.draw(axes, part, scale, _TICKS))
        if (grid := cells.means(part)).size <= _MOST_WRITTEN_CELLS and grid.shape[1] <= 8:
            _write_cells(axes, grid, scale)
        axes.set_title(title)
    figure.colorbar(meshes[-1], ax=all_axes, label=title_of(asked.value), aspect=30)
    caption = _averaging(rows, asked) + " All panels share one scale." * bool(facets[1:])
    caption += _CROSS * bool(rows["_sound"].isna().any())
    return Chart(asked.title, figure, caption + selection(MOST_PANELS, len(facets), "panels"))


def _side_by_side(table: pd.DataFrame, asked: Figure, factors: Collection[str]) -> Chart | None:
    """A row of panels for each facet, and a column for each of the values."""
    by_value = {value: _sound_rows(table, asked, value) for value in asked.values}
    first, *_ = every = list(by_value.values())
    if all(rows["_sound"].isna().all() for rows in every):
        return None
    cells, count = _Cells(first, asked, factors), len(facets_of(first, asked))
    shown = min(count, max(MOST_PANELS // len(every), 1))
    figure, all_axes = panels(shown * len(every), len(every), height_in=2.4)
    for column, (value, rows) in enumerate(by_value.items()):
        own_axes = all_axes[column :: len(every)]
        for axes, (title, part) in zip(own_axes, facets_of(rows, asked), strict=False):
            mesh = cells.draw(axes, part, _scale([cells.means(part)]), _TICKS // 2)
            figure.colorbar(mesh, ax=axes, aspect=14)
            axes.set_title(f"{title}\n{title_of(value)}".strip(), size=8.5)
            if not np.isnan(mean := part["_sound"].mean()):
                box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85}
                middle: Any = {"ha": "center", "va": "center", "transform": axes.transAxes}
                axes.text(0.5, 0.5, number(mean, 2), color=INK, bbox=box, **middle)
    caption = _averaging(first, asked)
    caption += " Each panel has a scale of its own, and the mean of its runs in the middle."
    caption += _CROSS * any(rows["_sound"].isna().any() for rows in every)
    return Chart(asked.title, figure, caption + selection(shown, count, "rows of panels"))


class _Cells:
    """The same for all panels of a figure."""

    def __init__(self, rows: Any, asked: Figure, factors: Collection[str]) -> None:
        self._x, self._y, self._factors = asked.x, asked.y, factors
        self._xs, self._ys = (sorted(set(rows[column])) for column in (asked.x, asked.y))

    def means(self, part: Any, values: Any = None) -> np.ndarray:
        values = (part["_sound"] if values is None else values).astype(float)
        means = values.groupby([part[self._y], part[self._x]]).mean().unstack()
        return means.reindex(index=self._ys, columns=self._xs).to_numpy()

    def draw(self, axes: Axes, part: Any, scale: Normalize, ticks: int) -> QuadMesh:
        edges = (np.arange(len(values) + 1) - 0.5 for values in (self._xs, self._ys))
        look: Any = {"cmap": "viridis", "edgecolors": "face", "linewidth": 0.3}
        mesh = axes.pcolormesh(*edges, self.means(part), norm=scale, **look)
        gaps = np.argwhere(self.means(part, part["_sound"].isna()) > 0)
        axes.plot(gaps[:, 1] + 0.3, gaps[:, 0] + 0.3, "X", mfc=VERMILION, mec="white", ms=7)
        for axis, column, values, most in (
            (axes.xaxis, self._x, self._xs, ticks * 3 // 4),
            (axes.yaxis, self._y, self._ys, ticks),
        ):
            every = -(-len(values) // most)
            axis.set_ticks(range(0, len(values), every), [tick_word(v) for v in values[::every]])
            axis.set_label_text(axis_title(column, self._factors))
        axes.grid(False)
        return mesh


def _sound_rows(table: pd.DataFrame, asked: Figure, column: str) -> Any:
    rows = measured_rows(table, asked, column)
    rows = rows[rows[asked.y].notna()]
    return rows.assign(_sound=rows[column].where(~rows["_doubtful"]))


def _scale(grids: Sequence[np.ndarray]) -> Normalize:
    known = np.array(grids)[~np.isnan(grids)]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
    # The solvers' rounding must not be stretched over the whole range of colours.
    return Normalize(low, max(high, low + 0.01))


def _averaging(rows: Any, asked: Figure) -> str:
    return averaging(rows[rows["_sound"].notna()], [asked.x, asked.y, asked.facet], "cell")


def _write_cells(axes: Axes, grid: np.ndarray, scale: Normalize) -> None:
    for (y, x), value in np.ndenumerate(grid):
        if not np.isnan(value):
            colour = INK if scale(value) > 0.6 else "white"
            text = number(value, 2 if abs(value) < 1000 else 0)
            axes.text(x, y, text, ha="center", va="center", size=7.5, color=colour)
