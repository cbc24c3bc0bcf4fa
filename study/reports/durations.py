"""Duration curves of loading and voltage, from the operators' private folders."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from ...market.errors import InputError
from ..results.wording import counted, number, selection, shortened
from .drawing import BLUE, ORANGE, VERMILION, legend, panels
from .grids import is_drawn, loadings, voltage_excess
from .page import Chart, Page
from .run_data import RunData

_OPERATORS, _ROWS = 6, 200
_LOADING, _AFTER_OUTAGE = "most loaded line", "most loaded line after any outage"
_HIGHEST, _LOWEST = "highest voltage", "lowest voltage"
_LOOKS: dict[str, dict[str, Any]] = {
    _LOADING: {"color": BLUE},
    _AFTER_OUTAGE: {"color": ORANGE, "linestyle": "-."},
    _HIGHEST: {"color": BLUE},
    _LOWEST: {"color": ORANGE, "linestyle": "-."},
}
_LIMIT: dict[str, Any] = {"color": VERMILION, "linestyle": "--", "linewidth": 0.9}


@dataclass
class Extremes:
    """One grid's, in each period. A period with no figure has NaN."""

    operator: str
    series: dict[str, np.ndarray] = field(default_factory=dict)
    band_pu: tuple[float, float] = (-np.inf, np.inf)
    """The voltages that every bus allows."""
    unsafe: bool = False
    repaired: int = 0
    """The periods whose figures follow a Layer 3 repair that the verdict leaves out."""

    def peak(self, name: str) -> float | None:
        reduce = np.nanmin if name == _LOWEST else np.nanmax
        return float(reduce(self.series[name])) if name in self.series else None


def add_durations(page: Page, run: RunData) -> None:
    page.section("Duration curves")
    if not (grids := extremes_of(run)):
        why = "--public leaves unread" if page.public else "are absent or hold no limit"
        page.note(
            "No duration curve is drawn: loadings and voltages are in the operators' private "
            f"folders, which {why}."
        )
        return
    for chart in (loading_chart(run, grids), voltage_chart(run, grids)):
        if chart:
            page.chart(chart)
    shown = grids[:_ROWS]
    columns = {
        "operator": [grid.operator for grid in shown],
        "highest loading %": [number(grid.peak(_LOADING), 1) for grid in shown],
        "after any outage %": [number(grid.peak(_AFTER_OUTAGE), 1) for grid in shown],
        "lowest p.u.": [number(grid.peak(_LOWEST), 4) for grid in shown],
        "highest p.u.": [number(grid.peak(_HIGHEST), 4) for grid in shown],
    }
    page.columns("extremes", columns)
    page.note(selection(len(shown), len(grids), "operators"))
    for grid in [grid for grid in grids if grid.repaired][:_OPERATORS]:
        page.note(
            f"In {counted(grid.repaired, 'period')}, the curves of {grid.operator} show the grid "
            "after a Layer 3 repair that the verdict leaves out."
        )


def extremes_of(run: RunData) -> list[Extremes]:
    """The grids with violations first, then the most loaded."""
    grids = [_extremes(run, operator) for operator in run.named("tso", "dso")]
    grids.sort(key=lambda grid: (not grid.unsafe, -round(grid.peak(_LOADING) or 0, 4)))
    return [grid for grid in grids if grid.series]


def _extremes(run: RunData, operator: str) -> Extremes:
    grid, periods = Extremes(operator), run.summary.periods
    series = {name: np.full(len(periods), np.nan) for name in _LOOKS}
    excess, is_ac = np.full(len(periods), np.nan), operator in run.summary.ac_grids

    def read(table: str, *names: str) -> Iterator[tuple[np.ndarray, Any]]:
        for rows in run.private_chunks(operator, table, names):
            places = rows["period"].to_numpy() - 1
            if len(stray := places[(places < 0) | (places >= len(periods))]):
                file = run.folder / operator / f"{table}.csv"
                raise InputError(f"{file} has period {stray[0] + 1}, which the run has not")
            yield places, rows

    for places, rows in read("flows", "flow_mw", "limit_mw", "flow_mvar", "limit_mvar"):
        loading, over = loadings(rows, is_ac)
        np.fmax.at(series[_LOADING], places, 100 * loading)
        np.fmax.at(excess, places, over)
    for places, rows in read("outage_flows", "flow_mw", "limit_mw"):
        np.fmax.at(series[_AFTER_OUTAGE], places, 100 * loadings(rows, is_ac)[0])
    for places, rows in read("voltages", "v_pu", "v_min_pu", "v_max_pu"):
        np.fmax.at(series[_HIGHEST], places, rows["v_pu"].to_numpy())
        np.fmin.at(series[_LOWEST], places, rows["v_pu"].to_numpy())
        np.fmax.at(excess, places, voltage_excess(rows, is_ac))
        low, high = grid.band_pu
        grid.band_pu = np.fmax(low, rows["v_min_pu"].max()), np.fmin(high, rows["v_max_pu"].min())
    cleared = np.array([period.status != "infeasible" for period in periods])
    for name, values in series.items():
        if not np.isnan(values[cleared]).all():
            grid.series[name] = np.where(cleared, values, np.nan)
    own = run.violations[operator]
    stated = {violation.period for violation in own if is_drawn(violation)}
    grid.unsafe, grid.repaired = bool(own), sum(int(excess[p - 1] <= 1) for p in stated)
    return grid


def loading_chart(run: RunData, grids: list[Extremes]) -> Chart | None:
    caption = (
        "For how many hours the most loaded line is at or above each share of its limit (MW, Mvar "
        "or MVA, whichever is highest), after the market."
    )
    return _chart(run, grids, "loading", (_LOADING, _AFTER_OUTAGE), caption)


def voltage_chart(run: RunData, grids: list[Extremes]) -> Chart | None:
    caption = (
        "For how many hours the highest voltage of any bus is at or above each value, and the "
        "lowest at or below it, after the market. Some buses may have wider limits."
    )
    return _chart(run, grids, "voltage", (_HIGHEST, _LOWEST), caption)


def _chart(
    run: RunData, grids: list[Extremes], what: str, names: tuple[str, str], caption: str
) -> Chart | None:
    if not (grids := [grid for grid in grids if names[0] in grid.series]):
        return None
    shown = grids[:_OPERATORS]
    hours = np.array([period.weight_h for period in run.summary.periods])
    figure, all_axes = panels(len(shown), height_in=2.8)
    for axes, grid in zip(all_axes, shown, strict=True):
        for name in (name for name in names if name in grid.series):
            _draw(axes, name, grid.series[name], hours)
        if what == "loading":
            axes.axhline(100, label="limit", **_LIMIT)
            axes.set_ylim(bottom=0)
        else:
            for limit_pu in filter(np.isfinite, grid.band_pu):
                axes.axhline(limit_pu, label="tightest limits", **_LIMIT)
        axes.set(title=shortened(grid.operator), xlabel="hours", xlim=(0, hours.sum()))
        axes.set_ylabel("loading (%)" if what == "loading" else "voltage (p.u.)")
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    legend(figure)
    if any(np.isnan(grid.series[names[0]]).any() for grid in shown):
        caption += " A curve leaves out the hours with no power flow, such as infeasible ones."
    which = "grids, those with violations and then the most loaded"
    return Chart(f"{what}-duration", figure, caption + selection(len(shown), len(grids), which))


def _draw(axes: Axes, name: str, values: np.ndarray, hours: np.ndarray) -> None:
    """With every period. As it writes a file, matplotlib drops the points that change no pixel."""
    known = np.flatnonzero(~np.isnan(values))
    order = known[np.argsort(values[known] if name == _LOWEST else -values[known], kind="stable")]
    ends, levels = np.r_[0, np.cumsum(hours[order])], values[np.r_[order[0], order]]
    # A peak of a few hours lies on the axis itself.
    on_top: dict[str, Any] = {"clip_on": False, "zorder": 3}
    axes.plot(ends, levels, drawstyle="steps-pre", label=name, **on_top, **_LOOKS[name])
