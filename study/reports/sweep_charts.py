"""A sweep's lines, heat maps and convergence plots."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D

from ...market.errors import InputError
from ..results.wording import brief, counted, number, selection, shortened, standing
from ..sweeps.figures import Figure, is_cost, selected, series_names, title_of
from .convergence import BOUNDS, RESIDUALS, draw_history
from .drawing import INK, VERMILION, ignore_rounding, legend, logarithmic, panels, series_style
from .page import Chart

_PANELS, _SERIES, _TICKS, _MOST_WRITTEN_CELLS = 12, 20, 12, 64
_DOUBT = "unsafe or not converged"


def line_chart(table: pd.DataFrame, asked: Figure, factors: Collection[str] = ()) -> Chart | None:
    rows = _measured(table, asked, asked.y)
    across: Any = pd.to_numeric(rows[asked.x], errors="coerce")
    placed = rows[across > 0] if asked.log_x else rows
    if asked.log_y:
        placed = placed.assign(**{asked.y: placed[asked.y].where(placed[asked.y] > 0)})
    if placed[asked.y].isna().all():
        return None
    placed = placed.assign(_series=series_names(placed, asked))
    if not (continuous := pd.api.types.is_numeric_dtype(placed[asked.x].infer_objects())):
        placed = placed.assign(**{asked.x: placed[asked.x].astype(str)})
    names, facets = list(dict.fromkeys(placed["_series"])), _facets(placed, asked)
    figure, all_axes = panels(len(facets[:_PANELS]), height_in=3.0 if facets[1:] else 3.8)
    styles = {name: series_style(i) for i, name in enumerate(names[:_SERIES])}
    for axes, (title, part) in zip(all_axes, facets, strict=False):
        for name, style in styles.items():
            line = part[part["_series"] == name]
            # A spot with no sound run breaks the line, so that it claims nothing there.
            sound = line[asked.y].where(~line["_doubtful"])
            spots = sound.groupby(line[asked.x], sort=continuous)
            means = spots.mean()
            if asked.spread:
                band = axes.fill_between if continuous else axes.vlines
                band(means.index, spots.min(), spots.max(), color=style["color"], alpha=0.18)
            look: Any = style if continuous else style | {"linestyle": "none"}
            axes.plot(means.index, means.to_numpy(), **look)
            doubtful = line[line["_doubtful"] & line[asked.y].notna()]
            axes.plot(doubtful[asked.x], doubtful[asked.y], "x", color=style["color"], ms=7)
        axes.set(title=title, xlabel=_axis(asked.x, factors), ylabel=_axis(asked.y, factors))
        if not continuous and placed[asked.x].nunique() > 3:
            axes.tick_params("x", labelrotation=30)
        _scale(axes, asked)
    keys = [Line2D([], [], label=shortened(name, 48), **style) for name, style in styles.items()]
    keys = keys if asked.series else []
    if (placed["_doubtful"] & placed[asked.y].notna()).any():
        keys.append(Line2D([], [], label=_DOUBT, marker="x", linestyle="none", color=INK))
    legend(figure, keys)
    caption = _averaging(
        placed[placed[asked.y].notna()], ["_series", asked.x, asked.facet], "point"
    )
    caption += " A band spans the least to the greatest." * asked.spread
    if lost := int(rows[asked.y].isna().sum()):
        caption += (
            f" Left out: {counted(lost, 'run')} with no such figure, or unsafe at a lower cost."
        )
    if lost := int(rows[asked.y].count() - placed[asked.y].count()):
        caption += f" Left out: {counted(lost, 'run')} at zero or less on a logarithmic axis."
    caption += selection(_SERIES, len(names), "lines") + selection(_PANELS, len(facets), "panels")
    return Chart(asked.title, figure, caption.strip())


def heat_map(table: pd.DataFrame, asked: Figure, factors: Collection[str] = ()) -> Chart | None:
    rows = _measured(table, asked, asked.value)
    rows = rows[rows[asked.y].notna()]
    rows = rows.assign(_sound=rows[asked.value].where(~rows["_doubtful"]))
    if rows["_sound"].isna().all():
        return None
    xs, ys = (sorted(set(rows[column])) for column in (asked.x, asked.y))
    facets = _facets(rows, asked)

    def cells(values: Any, part: Any) -> np.ndarray:
        means = values.astype(float).groupby([part[asked.y], part[asked.x]]).mean().unstack()
        return means.reindex(index=ys, columns=xs).to_numpy()

    grids = [cells(part["_sound"], part) for _, part in facets[:_PANELS]]
    low, high = float(np.nanmin(grids)), float(np.nanmax(grids))
    # The solvers' rounding must not be stretched over the whole range of colours.
    scale = Normalize(low, max(high, low + 0.01))
    figure, all_axes = panels(len(grids), height_in=3.3)
    edges, mesh = (np.arange(len(xs) + 1) - 0.5, np.arange(len(ys) + 1) - 0.5), None
    for axes, grid, (title, part) in zip(all_axes, grids, facets, strict=False):
        mesh = axes.pcolormesh(
            *edges, grid, cmap="viridis", norm=scale, edgecolors="face", linewidth=0.3
        )
        gaps = np.argwhere(cells(part["_sound"].isna(), part) > 0)
        axes.plot(gaps[:, 1] + 0.3, gaps[:, 0] + 0.3, "X", mfc=VERMILION, mec="white", ms=7)
        if grid.size <= _MOST_WRITTEN_CELLS and len(xs) <= 8:
            _write_cells(axes, grid, scale)
        for axis, values in ((axes.xaxis, xs), (axes.yaxis, ys)):
            every = -(-len(values) // (_TICKS if axis is axes.yaxis else _TICKS * 3 // 4))
            axis.set_ticks(range(0, len(values), every), [_word(v) for v in values[::every]])
        axes.set(title=title, xlabel=_axis(asked.x, factors), ylabel=_axis(asked.y, factors))
        axes.grid(False)
    if mesh:
        figure.colorbar(mesh, ax=all_axes, label=title_of(asked.value), aspect=30)
    caption = _averaging(rows[rows["_sound"].notna()], [asked.x, asked.y, asked.facet], "cell")
    caption += " All panels share one scale." if facets[1:] else ""
    if rows["_sound"].isna().any():
        caption += " A cross marks a cell with runs that are unsafe, not converged or without "
        caption += "this figure; they are not in its colour."
    caption += selection(_PANELS, len(facets), "panels")
    return Chart(asked.title, figure, caption.strip())


def history_chart(table: pd.DataFrame, history: pd.DataFrame, asked: Figure) -> Chart | None:
    """A panel for each run, as the mean of several runs' bounds would bound nothing."""
    chosen: Any = selected(table, asked)
    iterated = [] if history.empty else history["point"][history["iteration"] > 1]
    if (chosen := chosen[chosen["point"].isin(iterated)]).empty:
        return None
    plots = []
    for run, name in zip(chosen.to_dict("records"), series_names(chosen, asked), strict=True):
        own: Any = history[history["point"] == run["point"]]
        periods = own["period"].value_counts(sort=False)
        own = own[own["period"] == periods.idxmax()].dropna(axis="columns", how="all")
        words = [_word(run[asked.facet or "case"]), name if asked.series else str(run["label"])]
        words += [f"period {periods.idxmax()}"] if len(periods) > 1 else []
        words += {standing(run["status"], run["converged"])} - {"safe"}
        plots.append((", ".join(shortened(word) for word in words), own))
    figure, all_axes = panels(len(plots[:_PANELS]), 3 if len(plots) == 3 else 2, 2.8)
    for axes, (title, own) in zip(all_axes, plots, strict=False):
        if keys := [key for key in BOUNDS if key in own] or [k for k in RESIDUALS if k in own]:
            draw_history(axes, own.to_dict("records"), keys)
        if asked.log_y and axes.dataLim.y0 > 0:
            logarithmic(axes, "y")
        axes.set_title(title)
    legend(figure)
    caption = "One run in each panel; of several periods, the one that took the most iterations."
    return Chart(asked.title, figure, caption + selection(_PANELS, len(plots), "runs"))


def _measured(table: pd.DataFrame, asked: Figure, column: str) -> Any:
    """With `_doubtful` where the figure is a cost that does not buy a safe, settled result."""
    rows: Any = selected(table, asked)
    try:
        values = rows[column].astype(float)
    except (TypeError, ValueError):
        raise InputError(f'figure "{asked.title}": "{column}" holds text, not numbers') from None
    unsafe = (rows["status"] == "unsafe") & is_cost(column)
    doubtful = unsafe | (rows["converged"].isin([False]) & is_cost(column))
    saving = unsafe & rows["inefficiency"].isna()
    return rows.assign(**{column: values.mask(saving)}, _doubtful=doubtful)


def _axis(column: str, factors: Collection[str]) -> str:
    return title_of(column) + (" (factor)" if column in factors else "")


def _facets(rows: Any, asked: Figure) -> list[tuple[str, Any]]:
    if not asked.facet:
        return [("", rows)]
    return [
        (
            shortened(value, 48)
            if isinstance(value, str)
            else f"{title_of(asked.facet)} {_word(value)}",
            part,
        )
        for value, part in rows.groupby(asked.facet, sort=False)
    ]


def _averaging(rows: Any, spot: list[str], what: str) -> str:
    sizes = rows[~rows["_doubtful"]].groupby(list(dict.fromkeys(filter(None, spot)))).size()
    if sizes.empty or sizes.max() == 1:
        return f"Each {what} is one run."
    bound = "" if sizes.min() == sizes.max() else "up to "
    return f"Each {what} is the mean of {bound}{sizes.max():,} runs."


def _scale(axes: Axes, asked: Figure) -> None:
    if asked.log_x:
        logarithmic(axes, "x")
    if asked.log_y:
        logarithmic(axes, "y")
    else:
        ignore_rounding(axes)


def _write_cells(axes: Axes, grid: np.ndarray, scale: Normalize) -> None:
    for (y, x), value in np.ndenumerate(grid):
        if not np.isnan(value):
            colour = INK if scale(value) > 0.6 else "white"
            text = number(value, 2 if abs(value) < 1000 else 0)
            axes.text(x, y, text, ha="center", va="center", size=7.5, color=colour)


def _word(value: object) -> str:
    return shortened(brief(value))
