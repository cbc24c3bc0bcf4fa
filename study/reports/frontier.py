"""What safety costs: runs by their cost, and by how often a grid is unsafe."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.lines import Line2D

from ..comparisons.row import Row
from ..results.wording import counted, label_of, selection, shortened, titled
from ..sweeps.figures import NO_MARGINS, Figure, in_words, is_cost, series_names, title_of
from ..sweeps.forecast_figures import FRONTIERS
from .drawing import ignore_rounding, legend, panels, series_style
from .page import Chart
from .sweep_rows import MOST_PANELS, averaging, axis_title, facets_of, measured_rows
from .tradeoffs import name_points

_LINES = 20
_UNSETTLED = " (not converged)"
_OF_SHARES = {
    "unsafe_periods": "Lower left is better. The share is of what happened, as actual.csv has it.",
    "unsafe_share": "Lower left is better. The share is of the draws of errors.csv in all periods.",
}
_IMBALANCE = " Only the runs with real time pay for the imbalance that the errors cause."
_NOT_DRAWN = "with real time, whose correction the draws do not judge"


class Spot(NamedTuple):
    x: float
    y: float
    name: str


Lines = dict[str, list[Spot]]
"""By name, each in the order in which it is joined."""


def sweep_frontier(table: pd.DataFrame, asked: Figure, factors: Collection[str]) -> Chart | None:
    every = measured_rows(table, asked, asked.y, with_savings=True)
    every[asked.x] = measured_rows(table, asked, asked.x, with_savings=True)[asked.x]
    rows = known = every.dropna(subset=[asked.y])
    if asked.x == "unsafe_share" and is_cost(asked.y) and "real_time_cost" in rows:
        rows = rows[rows["real_time_cost"].isna()]
    if rows.empty:
        return None
    rows = rows.assign(_series=series_names(rows, asked), _doubtful=False)
    facets = {
        title: {name: _spots(own, asked) for name, own in part.groupby("_series", sort=False)}
        for title, part in facets_of(rows, asked)
    }
    spot = ["_series", asked.value, asked.facet]
    caption = f"{_OF_SHARES.get(asked.x, '')} {averaging(rows, spot, 'point')}"
    if "real_time_cost" in rows and rows["real_time_cost"].isna().nunique() > 1:
        caption += _IMBALANCE * is_cost(asked.y)
    if lost := len(known) - len(rows):
        caption += f" Left out: {counted(lost, 'run')} {_NOT_DRAWN}."
    if lost := len(every) - len(known):
        caption += f" Left out: {counted(lost, 'run')} with no such figure."
    titles = axis_title(asked.x, factors), axis_title(asked.y, factors)
    return _chart(asked.title, facets, titles, caption)


def _spots(rows: Any, asked: Figure) -> list[Spot]:
    """From no margins, through a falling risk or any other falling number."""
    parts = list(rows.groupby(asked.value, sort=False)) if asked.value else [("", rows)]
    parts.sort(key=lambda part: -float("inf") if isinstance(part[0], str) else -part[0])
    return [
        Spot(
            own[asked.x].mean(),
            own[asked.y].mean(),
            in_words(asked.value, value) + _UNSETTLED * bool(own["converged"].isin([False]).any()),
        )
        for value, own in parts
    ]


def comparison_frontiers(rows: Sequence[Row]) -> Iterator[Chart]:
    """For the runs of one case, by each share in which they differ."""
    for key in FRONTIERS:
        known = [r for r in rows if r.total_cost is not None and getattr(r, key) is not None]
        shown = [r for r in known if key != "unsafe_share" or r.real_time_cost is None]
        if len({getattr(row, key) for row in shown}) < 2:
            continue
        by_risk = len({row.options.get("risk") for row in shown}) > 1
        lines: Lines = defaultdict(list)
        for row in sorted(shown, key=lambda row: -row.options.get("risk", 1)):
            risk = in_words("risk", row.options.get("risk", NO_MARGINS))
            name = (risk if by_risk else row.title) + _UNSETTLED * (row.converged is False)
            spot = Spot(100 * getattr(row, key), row.total_cost or 0.0, name)
            lines[_without_risk(row) if by_risk else row.title].append(spot)
        caption = _OF_SHARES[key]
        caption += _IMBALANCE * (len({row.real_time_cost is None for row in shown}) > 1)
        if lost := len(known) - len(shown):
            caption += f" Left out: {counted(lost, 'run')} {_NOT_DRAWN}."
        titles = title_of(key), title_of("total_cost")
        yield _chart(f"cost by {key}", {"": lines}, titles, caption)


def _without_risk(row: Row) -> str:
    risk = label_of({"risk": row.options.get("risk")})
    return titled(row.scheme, ", ".join(word for word in row.label.split(", ") if word != risk))


def _chart(name: str, facets: dict[str, Lines], titles: tuple[str, str], caption: str) -> Chart:
    shown = list(facets.items())[:MOST_PANELS]
    names = list(dict.fromkeys(line for _, lines in shown for line in lines))
    styles = {line: series_style(i) for i, line in enumerate(names[:_LINES])}
    figure, all_axes = panels(len(shown), height_in=3.0 if shown[1:] else 4.6)
    for axes, (title, lines) in zip(all_axes, shown, strict=True):
        # Hollow marks, as schemes often share a spot.
        for line in (line for line in lines if line in styles):
            x, y, _ = zip(*lines[line], strict=True)
            axes.plot(x, y, label=line, markersize=6, mfc="none", zorder=3, **styles[line])
        axes.set(title=title, xlabel=titles[0], ylabel=titles[1])
        axes.margins(0.12)
        if axes is not all_axes[0]:
            axes.sharex(all_axes[0])
            axes.sharey(all_axes[0])
    all_axes[0].autoscale()
    if len(shown) == 1:
        ignore_rounding(all_axes[0])
    if names[1:]:
        keys = (Line2D([], [], label=shortened(k, 48), mfc="none", **v) for k, v in styles.items())
        legend(figure, list(keys))
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    for axes, (_, lines) in zip(all_axes, shown, strict=True):
        name_points(axes, [spot for line in styles for spot in lines.get(line, ()) if spot.name])
    caption += selection(_LINES, len(names), "lines")
    caption += selection(MOST_PANELS, len(facets), "panels")
    return Chart(name, figure, caption.strip())
