"""Duration curves of loading and voltage, from the operators' private folders."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from ...market.errors import InputError
from ..results.wording import counted, number, selection, shortened
from .drawing import BLUE, LIMIT, ORANGE, legend, panels, series_style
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
_OUTAGE_CAPTION = " After an outage, emergency limits hold, and lines in no loop may be left out."
_GAP_CAPTION = " A curve leaves out the hours with no power flow, such as infeasible ones."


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
        page.note(why_none(page))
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


def why_none(page: Page) -> str:
    why = "--public leaves unread" if page.public else "are absent or hold no limit"
    return (
        "No duration curve is drawn: loadings and voltages are in the operators' private "
        f"folders, which {why}."
    )


def extremes_of(run: RunData, operators: Sequence[str] | None = None) -> list[Extremes]:
    """The grids with violations first, then the most loaded."""
    names = run.named("tso", "dso") if operators is None else operators
    grids = [_extremes(run, operator) for operator in names]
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
        loading, over = loadings(rows, is_ac)
        np.fmax.at(series[_AFTER_OUTAGE], places, 100 * loading)
        np.fmax.at(excess, places, over)
    for places, rows in read(run.every_voltage(operator), "v_pu", "v_min_pu", "v_max_pu"):
        np.fmax.at(series[_HIGHEST], places, rows["v_pu"].to_numpy())
        np.fmin.at(series[_LOWEST], places, rows["v_pu"].to_numpy())
        np.fmax.at(excess, places, voltage_excess(rows, is_ac))
        low, high = grid.band_pu
        grid.band_pu = np.fmax(low, rows["v_min_pu"].max()), np.fmin(high, rows["v_max_pu"].min())
    grid.series = {name: values for name, values in series.items() if not np.isnan(values).all()}
    limits = run.breaches.limits[operator]
    stated = run.breaches.periods(limit for limit in limits if is_drawn(limit.largest))
    grid.unsafe, grid.repaired = bool(limits), int((excess[stated] <= 1).sum())
    return grid


def loading_chart(run: RunData, grids: list[Extremes]) -> Chart | None:
    caption = (
        "For how many hours the most loaded line is at or above each share of its limit (MW, Mvar "
        "or MVA, whichever is highest), after the market."
    )
    if any(_AFTER_OUTAGE in grid.series for grid in grids):
        caption += _OUTAGE_CAPTION
    return _chart(run, grids, "loading", (_LOADING, _AFTER_OUTAGE), caption)


def voltage_chart(run: RunData, grids: list[Extremes]) -> Chart | None:
    caption = (
        "For how many hours the highest voltage of any bus is at or above each value, and the "
        "lowest at or below it, after the market. The limits are the tightest of any bus."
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
            _draw(axes, name, grid.series[name], hours, label=name, **_LOOKS[name])
        _frame(axes, shortened(grid.operator), names[0], grid, hours.sum())
    legend(figure)
    if any(np.isnan(grid.series[names[0]]).any() for grid in shown):
        caption += _GAP_CAPTION
    caption += run.as_it_came
    which = "grids, those with violations and then the most loaded"
    return Chart(f"{what}-duration", figure, caption + selection(len(shown), len(grids), which))


def runs_durations_chart(runs: Sequence[tuple[str, list[Extremes]]], hours: np.ndarray) -> Chart:
    """A panel for each grid and quantity, with a curve for each run. `hours` is by period."""
    shown = {
        (grid.operator, name): grid
        for _, grids in runs
        for grid in grids
        for name in _LOOKS
        if name in grid.series
    }
    figure, all_axes = panels(len(shown), height_in=2.8)
    gaps = False
    for axes, ((operator, name), first) in zip(all_axes, shown.items(), strict=True):
        for i, (title, grids) in enumerate(runs):
            style: Any = series_style(i) | {"marker": "", "label": shortened(title, 40)}
            for grid in (x for x in grids if x.operator == operator and name in x.series):
                _draw(axes, name, values := grid.series[name], hours, **style)
                gaps |= bool(np.isnan(values).any()) or len(values) < len(hours)
        _frame(axes, f"{shortened(operator)}: {name}", name, first, hours.sum(), one_side=True)
    legend(figure)
    caption = (
        "For how many hours each is at or above a value after the market, and the lowest voltage "
        "at or below it. Runs that agree cover each other."
    )
    caption += _OUTAGE_CAPTION * any(name == _AFTER_OUTAGE for _, name in shown)
    return Chart("durations", figure, caption + _GAP_CAPTION * gaps)


def _frame(
    axes: Axes, title: str, name: str, grid: Extremes, hours: float, one_side: bool = False
) -> None:
    if name in (_LOADING, _AFTER_OUTAGE):
        axes.axhline(100, label="limit", **LIMIT)
        axes.set(ylabel="loading (%)", ylim=(0, None))
    else:
        limits_pu = [grid.band_pu[name == _HIGHEST]] if one_side else grid.band_pu
        for limit_pu in filter(np.isfinite, limits_pu):
            axes.axhline(limit_pu, label="limit", **LIMIT)
        axes.set_ylabel("voltage (p.u.)")
    # Without a margin, a peak of a few hours would lie on the axis itself.
    axes.set(title=title, xlabel="hours", xlim=(-0.015 * hours, hours))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))


def _draw(axes: Axes, name: str, values: np.ndarray, hours: np.ndarray, **look: Any) -> None:
    """With every period. As it writes a file, matplotlib drops the points that change no pixel."""
    known = np.flatnonzero(~np.isnan(values))
    order = known[np.argsort(values[known] if name == _LOWEST else -values[known], kind="stable")]
    ends, levels = np.r_[0, np.cumsum(hours[order])], values[np.r_[order[0], order]]
    axes.plot(ends, levels, drawstyle="steps-pre", **look)
