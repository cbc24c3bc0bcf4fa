"""A sweep's lines and convergence plots."""

from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from ..results.wording import counted, selection, shortened, standing_of
from ..sweeps.figures import Figure, is_cost, note_on_means, selected, series_names
from ..sweeps.seeds import UNSAFE_RUNS
from .convergence import BOUNDS, RESIDUALS, draw_history
from .drawing import INK, ignore_rounding, legend, logarithmic, panels, series_style
from .page import Chart
from .sweep_rows import MOST_PANELS, averaging, axis_title, facets_of, measured_rows, tick_word

_SERIES, _TICKS = 20, 10
_DOUBT = "unsafe or not converged"
_SOME, _NONE = "some runs are not safe", "no run is safe, so no cost"
_GAPS: dict[str, dict[str, Any]] = {
    _SOME: {"marker": "o", "ms": 11, "mfc": "none", "ls": "none"},
    _NONE: {"marker": "x", "ms": 5, "ls": "none", "clip_on": False, "zorder": 3},
}


def line_chart(table: pd.DataFrame, asked: Figure, factors: Collection[str] = ()) -> Chart | None:
    rows = measured_rows(table, asked, asked.y)
    across: Any = pd.to_numeric(rows[asked.x], errors="coerce")
    placed = rows[across > 0] if asked.log_x else rows
    if asked.log_y:
        placed = placed.assign(**{asked.y: placed[asked.y].where(placed[asked.y] > 0)})
    if placed[asked.y].isna().all():
        return None
    placed = placed.assign(_series=series_names(placed, asked))
    if not (continuous := pd.api.types.is_numeric_dtype(placed[asked.x].infer_objects())):
        placed = placed.assign(**{asked.x: placed[asked.x].astype(str)})
    names, facets = list(dict.fromkeys(placed["_series"])), facets_of(placed, asked)
    figure, all_axes = panels(len(facets[:MOST_PANELS]), height_in=3.0 if facets[1:] else 3.8)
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
            if not asked.over:
                doubtful = line[line["_doubtful"] & line[asked.y].notna()]
                axes.plot(doubtful[asked.x], doubtful[asked.y], "x", color=style["color"], ms=7)
            elif is_cost(asked.y):
                _mark_gaps(axes, spots, style, names.index(name) - (len(styles) - 1) / 2)
        axes.set(
            title=title, xlabel=axis_title(asked.x, factors), ylabel=axis_title(asked.y, factors)
        )
        if not continuous and placed[asked.x].nunique() > 3:
            axes.tick_params("x", labelrotation=30)
        _scale(axes, asked)
        if asked.over and continuous:
            _show_every_spot(axes, sorted(set(part[asked.x])), asked.log_x)
    if asked.over:
        _align(all_axes, asked)
    keys = [Line2D([], [], label=shortened(name, 48), **style) for name, style in styles.items()]
    keys = keys if asked.series else []
    if asked.over:
        marks = {x.get_label() for axes in all_axes for x in axes.lines}
        keys += [Line2D([], [], label=k, color=INK, **v) for k, v in _GAPS.items() if k in marks]
    elif (placed["_doubtful"] & placed[asked.y].notna()).any():
        keys.append(Line2D([], [], label=_DOUBT, marker="x", linestyle="none", color=INK))
    legend(figure, keys)
    caption = averaging(placed[placed[asked.y].notna()], ["_series", asked.x, asked.facet], "point")
    caption = note_on_means(placed, asked) if asked.over else caption
    caption += " A band spans the least to the greatest." * asked.spread
    if not (asked.over and is_cost(asked.y)) and (lost := int(rows[asked.y].isna().sum())):
        caption += (
            f" Left out: {counted(lost, 'run')} with no such figure, or unsafe at a lower cost."
        )
    if lost := int(rows[asked.y].count() - placed[asked.y].count()):
        caption += f" Left out: {counted(lost, 'run')} at zero or less on a logarithmic axis."
    caption += selection(_SERIES, len(names), "lines") + selection(
        MOST_PANELS, len(facets), "panels"
    )
    return Chart(asked.title, figure, caption.strip())


def _mark_gaps(axes: Axes, spots: Any, style: dict[str, Any], place: float) -> None:
    """Where a mean is of only some of its runs, and on the axis where it is of none."""
    means, counts = spots.mean(), spots.count()
    if len(some := means[(counts > 0) & (counts < spots.size())]):
        axes.plot(some.index, some.to_numpy(), label=_SOME, color=style["color"], **_GAPS[_SOME])
    if len(none := means.index[counts == 0]):
        shift = ScaledTranslation(0.06 * place, 0, axes.figure.dpi_scale_trans)
        look = {"transform": axes.get_xaxis_transform() + shift, "color": style["color"]}
        axes.plot(none, [0] * len(none), label=_NONE, **look, **_GAPS[_NONE])


def _show_every_spot(axes: Axes, spots: Sequence[float], is_log: bool) -> None:
    """Also one that has no mean."""
    low, high = spots[0], spots[-1]
    if low < high:
        ratio, margin = (high / low) ** 0.06 if is_log else 1.0, 0.06 * (high - low) * (not is_log)
        axes.set_xlim(low / ratio - margin, high * ratio + margin)
    if is_log and len(spots) <= _TICKS:
        axes.set_xticks(spots)
        axes.set_xticks([], minor=True)


def _align(all_axes: Sequence[Axes], asked: Figure) -> None:
    """All panels get one scale."""
    lows, highs = zip(
        *(axes.get_ylim() for axes in all_axes if axes.dataLim.height >= 0), strict=True
    )
    for axes in all_axes:
        axes.set_ylim((-4, 104) if asked.y == UNSAFE_RUNS else (min(lows), max(highs)))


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
        words = [tick_word(run[asked.facet or "case"]), name if asked.series else str(run["label"])]
        words += [f"period {periods.idxmax()}"] if len(periods) > 1 else []
        words += {standing_of(run)} - {"safe"}
        plots.append((", ".join(shortened(word) for word in words), own))
    figure, all_axes = panels(len(plots[:MOST_PANELS]), 3 if len(plots) == 3 else 2, 2.8)
    for axes, (title, own) in zip(all_axes, plots, strict=False):
        if keys := [key for key in BOUNDS if key in own] or [k for k in RESIDUALS if k in own]:
            draw_history(axes, own.to_dict("records"), keys)
        if asked.log_y and axes.dataLim.y0 > 0:
            logarithmic(axes, "y")
        axes.set_title(title)
    legend(figure)
    caption = "One run in each panel; of several periods, the one that took the most iterations."
    caption += " Bounds begin with the first proposal that suits every DSO." * (
        "upper_bound" in history
    )
    return Chart(asked.title, figure, caption + selection(MOST_PANELS, len(plots), "runs"))


def _scale(axes: Axes, asked: Figure) -> None:
    if asked.log_x:
        logarithmic(axes, "x")
    if asked.log_y:
        logarithmic(axes, "y")
    else:
        ignore_rounding(axes)
