"""Cost and hours unsafe by month and by day, of one run or of several side by side."""

import math
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from ..results.calendar import Calendar, Day, Span
from ..results.wording import selection, shortened
from .drawing import BLUE, GREY, INK, ORANGE, VERMILION, legend, panels, series_style
from .page import Chart

_TICKS, _RUNS, _MOST_MARKERS = 13, 12, 60
_NOT_SAFE = ", and its hours that are not safe"
_UNSAFE: dict[str, Any] = {"color": VERMILION, "label": "unsafe"}
_INFEASIBLE: dict[str, Any] = {"color": ORANGE, "label": "infeasible"}
_HATCHED: dict[str, Any] = {"hatch": "////", "edgecolor": "white", "linewidth": 0}


def months_chart(calendar: Calendar) -> Chart:
    months, places = calendar.months, np.arange(len(calendar.months))
    figure, (cost, *hours) = _panels(calendar.whole.status != "safe")
    costs, (unsafe, infeasible) = _costs(months), _hours(months)
    whole, none = infeasible == 0, np.isnan(costs)
    cost.bar(places[whole], costs[whole], color=BLUE)
    if (partly := ~whole & ~none).any():
        label = "cost without the infeasible hours"
        cost.bar(places[partly], costs[partly], color=BLUE, label=label, **_HATCHED)
    _mark_no_cost(cost, none)
    for axes in hours:
        if unsafe.any():
            axes.bar(places, unsafe, **_UNSAFE)
        if infeasible.any():
            axes.bar(places, infeasible, bottom=unsafe, **_INFEASIBLE, **_HATCHED)
    _label(figure, months, "hours")
    return Chart("months", figure, f"Each month's cost{_NOT_SAFE * len(hours)}.")


def days_chart(calendar: Calendar, worst: Day) -> Chart:
    days, edges = calendar.days, np.arange(len(calendar.days) + 1) - 0.5
    figure, (cost, *hours) = _panels(calendar.whole.status != "safe")
    unsafe, infeasible = _hours(days)
    if not infeasible.all():
        cost.stairs(np.where(infeasible, np.nan, _costs(days)), edges, fill=True, color=BLUE)
    _mark_no_cost(cost, infeasible > 0)
    for axes in hours:
        if unsafe.any():
            axes.stairs(unsafe, edges, fill=True, **_UNSAFE)
        if infeasible.any():
            axes.stairs(unsafe + infeasible, edges, baseline=unsafe, fill=True, **_INFEASIBLE)
    place = next(i for i, day in enumerate(days) if day is worst)
    above: Any = {"transform": cost.get_xaxis_transform(), "clip_on": False}
    cost.plot(place, 1.04, "v", color=INK, label="the day in detail", **above)
    _label(figure, days, "hours")
    caption = f"Each day's cost{_NOT_SAFE * len(hours)}"
    return Chart("days", figure, caption + ("." if calendar.months else ", at the day's weight."))


def runs_chart(runs: Sequence[tuple[str, Sequence[Span]]], unit: str) -> Chart:
    """Every run has the same months, or the same days. After an early end they are empty."""
    broken = any(span.status != "safe" for _, spans in runs for span in spans)
    figure, (cost, *hours) = _panels(broken, height_in=2.4)
    for i, (title, spans) in enumerate(runs[:_RUNS]):
        style: Any = series_style(i) | ({"marker": ""} if spans[_MOST_MARKERS:] else {})
        statuses = np.array([span.status for span in spans])
        costs = np.where(statuses == "infeasible", np.nan, _costs(spans))
        cost.plot(costs, label=shortened(title, 40), **style)
        ran = np.array([bool(span.periods) for span in spans])
        for axes in hours:
            axes.plot(np.where(ran, _hours(spans).sum(axis=0), np.nan), clip_on=False, **style)
        if len(unsafe := np.flatnonzero(statuses == "unsafe")):
            cross: Any = {"ms": 9 if style["marker"] else 4, "mew": 1.4, "zorder": 3}
            cost.plot(unsafe, costs[unsafe], "x", **cross, **_UNSAFE)
    cost.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    _label(figure, runs[0][1], "hours unsafe or infeasible")
    caption = (
        f"Cost by {unit}. An unsafe {unit}'s lower cost is no saving, and a {unit} with "
        "infeasible hours has no cost."
    )
    return Chart(f"{unit}s", figure, caption + selection(_RUNS, len(runs), "runs, the first"))


def _costs(spans: Sequence[Span]) -> np.ndarray:
    return np.array([span.cost for span in spans], float)


def _hours(spans: Sequence[Span]) -> np.ndarray:
    return np.array([[span.hours(status) for span in spans] for status in ("unsafe", "infeasible")])


def _panels(with_hours: bool, height_in: float = 1.9) -> tuple[Figure, list[Axes]]:
    return panels(1 + with_hours, columns=1, height_in=height_in if with_hours else 2.4)


def _mark_no_cost(axes: Axes, where: np.ndarray) -> None:
    """A gap alone would read as a cost of zero."""
    if where.any():
        bands = [(place - 0.5, 1) for place in np.flatnonzero(where)]
        look: Any = {"facecolor": "none", "edgecolor": "#bbbbbb", "hatch": "///", "linewidth": 0}
        look["label"] = "no cost, as it is infeasible"
        axes.broken_barh(bands, (0, 1), transform=axes.get_xaxis_transform(), zorder=0, **look)


def _label(figure: Figure, spans: Sequence[Span], hours_label: str) -> None:
    ticks = ticks_of(spans)
    for axes, name in zip(figure.axes, ("cost (€)", hours_label), strict=False):
        axes.set(ylabel=name, xlim=(-0.6, len(spans) - 0.4))
        axes.set_xticks(list(ticks), list(ticks.values()), size=8)
        axes.grid(False, axis="x")
        axes.yaxis.set_major_formatter(FuncFormatter(_amount))
    for hours in figure.axes[1:]:
        hours.set_ylim(0, 1.05 * hours.dataLim.y1)
    figure.align_ylabels()
    legend(figure)


def _amount(value: float, _: object) -> str:
    return f"{round(value, 9):z,.12g}".replace("-", "−")


def ticks_of(spans: Sequence[Span]) -> Mapping[int, str]:
    """Every name if they fit, or else where each month begins, or every so many."""
    names = {i: span.title if isinstance(span, Day) else span.name for i, span in enumerate(spans)}
    months = [span.month for span in spans if isinstance(span, Day) and span.month]
    starts = {next(own): month for month, own in groupby(range(len(months)), months.__getitem__)}
    if len(starts) > 3 and len(spans) > 20 * len(starts):
        names = starts
    room = min(_TICKS, 130 // (min(max(map(len, names.values())), 14) + 2))
    step = math.ceil(len(names) / room)
    return {place: shortened(name, 14) for place, name in list(names.items())[::step]}
