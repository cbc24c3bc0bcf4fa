"""Cost and hours unsafe by month and by day, of one run or of several side by side."""

import math
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from ..results.calendar import Calendar, Day, Span
from ..results.wording import selection, shortened
from .drawing import BLUE, INK, ORANGE, VERMILION, legend, panels, series_style
from .page import Chart

_TICKS, _RUNS, _MOST_MARKERS = 13, 12, 60
_UNSAFE: dict[str, Any] = {"color": VERMILION, "label": "unsafe"}
_INFEASIBLE: dict[str, Any] = {"color": ORANGE, "label": "infeasible"}
_HATCHED: dict[str, Any] = {"hatch": "////", "edgecolor": "white", "linewidth": 0}


def months_chart(calendar: Calendar) -> Chart:
    months, places = calendar.months, np.arange(len(calendar.months))
    figure, (cost, hours) = panels(2, columns=1, height_in=1.9)
    costs = _costs(months)
    whole = np.array([month.status != "infeasible" for month in months])
    cost.bar(places[whole], costs[whole], color=BLUE)
    if not whole.all():
        label = "cost without the infeasible hours"
        cost.bar(places[~whole], costs[~whole], color=BLUE, label=label, **_HATCHED)
    unsafe, infeasible = _hours(months)
    hours.bar(places, unsafe, **_UNSAFE)
    if infeasible.any():
        hours.bar(places, infeasible, bottom=unsafe, **_INFEASIBLE, **_HATCHED)
    _label(cost, hours, months, "hours")
    legend(figure)
    return Chart("months", figure, "Each month's cost, and the hours in which a limit is broken.")


def days_chart(calendar: Calendar, worst: Day) -> Chart:
    days, edges = calendar.days, np.arange(len(calendar.days) + 1) - 0.5
    figure, (cost, hours) = panels(2, columns=1, height_in=1.9)
    cost.stairs(np.nan_to_num(_costs(days)), edges, fill=True, color=BLUE)
    unsafe, infeasible = _hours(days)
    hours.stairs(unsafe, edges, fill=True, **_UNSAFE)
    if infeasible.any():
        hours.stairs(unsafe + infeasible, edges, baseline=unsafe, fill=True, **_INFEASIBLE)
        marked = np.flatnonzero(infeasible)
        _mark_above(cost, marked, "X", mec=INK, mew=0.5, ms=6, **_INFEASIBLE)
    place = next(i for i, day in enumerate(days) if day is worst)
    _mark_above(cost, [place], "v", color=INK, label="the day in detail")
    _label(cost, hours, days, "hours")
    legend(figure)
    caption = "Each day's cost, and the hours in which a limit is broken"
    return Chart("days", figure, caption + ("." if calendar.months else ", at the day's weight."))


def runs_chart(runs: Sequence[tuple[str, Sequence[Span]]], unit: str) -> Chart:
    """Every run has the same months, or the same days."""
    figure, (cost, hours) = panels(2, columns=1, height_in=2.4)
    for i, (title, spans) in enumerate(runs[:_RUNS]):
        style: Any = series_style(i) | ({"marker": ""} if spans[_MOST_MARKERS:] else {})
        statuses = np.array([span.status for span in spans])
        costs = np.where(statuses == "infeasible", np.nan, _costs(spans))
        cost.plot(costs, label=shortened(title, 40), **style)
        hours.plot(np.sum(_hours(spans), axis=0), clip_on=False, **style)
        if len(unsafe := np.flatnonzero(statuses == "unsafe")):
            cross: Any = {"ms": 9 if style["marker"] else 4, "mew": 1.4, "zorder": 3}
            cost.plot(unsafe, costs[unsafe], "x", **cross, **_UNSAFE)
    _label(cost, hours, runs[0][1], "hours unsafe or infeasible")
    legend(figure)
    caption = (
        f"Cost by {unit}. An unsafe {unit}'s lower cost is no saving, and a {unit} with "
        "infeasible hours has no cost."
    )
    return Chart(f"{unit}s", figure, caption + selection(_RUNS, len(runs), "runs, the first"))


def _costs(spans: Sequence[Span]) -> np.ndarray:
    return np.array([span.cost for span in spans], float)


def _hours(spans: Sequence[Span]) -> np.ndarray:
    return np.array([[span.hours(status) for span in spans] for status in ("unsafe", "infeasible")])


def _mark_above(axes: Axes, places: Any, marker: str, **look: Any) -> None:
    at = (places, np.full(len(places), 1.04))
    axes.plot(*at, marker, transform=axes.get_xaxis_transform(), clip_on=False, **look)


def _label(cost: Axes, hours: Axes, spans: Sequence[Span], hours_label: str) -> None:
    ticks = _ticks(spans)
    for axes, name in ((cost, "cost (€)"), (hours, hours_label)):
        axes.set(ylabel=name, xlim=(-0.6, len(spans) - 0.4))
        axes.set_xticks(list(ticks), list(ticks.values()), size=8)
        axes.grid(False, axis="x")
        axes.yaxis.set_major_formatter(FuncFormatter(_amount))
    hours.set_ylim(0, max(hours.get_ylim()[1], 1))
    cost.figure.align_ylabels()


def _amount(value: float, _: object) -> str:
    return f"{round(value, 9):z,.12g}".replace("-", "−")


def _ticks(spans: Sequence[Span]) -> Mapping[int, str]:
    """Every name if they fit, or else where each month begins, or every so many."""
    names = {i: span.title if isinstance(span, Day) else span.name for i, span in enumerate(spans)}
    months = [span.month for span in spans if isinstance(span, Day) and span.month]
    starts = {next(own): month for month, own in groupby(range(len(months)), months.__getitem__)}
    if len(starts) > 3 and len(spans) > 20 * len(starts):
        names = starts
    room = min(_TICKS, 130 // (min(max(map(len, names.values())), 14) + 2))
    step = math.ceil(len(names) / room)
    return {place: shortened(name, 14) for place, name in list(names.items())[::step]}
