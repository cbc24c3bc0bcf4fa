"""A run of several periods, one period after another."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...market.periods import Periods
from ..results.wording import selection, shortened
from .drawing import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    VERMILION,
    ignore_rounding,
    panels,
    series_style,
    whole_numbers,
)
from .page import Chart
from .run_data import RunData

_DSOS = 5
_MOST_NAMED_DAYS = 12
_MOST_TICKS, _TICK_MINUTES = 10, (5, 15, 30, 60, 120, 180, 360, 720, 1440)


def timeline_chart(run: RunData) -> Chart | None:
    periods = run.summary.periods
    if len(periods) < 2 or all(period.total_cost is None for period in periods):
        return None
    first = periods[0].period
    edges, cleared = period_edges(run)
    dsos = run.dsos[:_DSOS]
    flows: defaultdict[str, np.ndarray] = defaultdict(cleared.copy)
    prices = {dso: np.full(len(periods), np.nan) for dso in dsos}
    places = Counter((at.dso, at.period) for at in run.summary.interfaces)
    for at in sorted(
        (at for at in run.summary.interfaces if at.dso in prices), key=lambda at: dsos.index(at.dso)
    ):
        name = (
            f"{at.dso} at {at.dso_bus or at.tso_bus}" if places[at.dso, at.period] > 1 else at.dso
        )
        flows[name][at.period - first] += at.flow_mw
        prices[at.dso][at.period - first] = np.nan if at.price is None else at.price
    by_dso: dict[str, Mapping[str, np.ndarray]] = (
        {"interface flow,\nto the DSO (MW)": flows} if dsos else {}
    )
    if any(np.nan_to_num(values).any() for values in prices.values()):
        by_dso["interface price\n(€/MWh)"] = prices
    if charges := _charges(run):
        by_dso["batteries' charge\n(MWh)"] = {
            fsp: cleared + charges[fsp] for fsp in [*charges][:_DSOS]
        }
    figure, all_axes = panels(2 + len(by_dso), columns=1, height_in=1.7)
    cost, volume, *others = all_axes
    rates = [(p.total_cost or 0.0) / p.weight_h for p in periods]
    cost.stairs(cleared + rates, edges, baseline=None, color=INK)
    cost.set_ylabel("cost (€/h)")
    for direction, sign, colour in (("up", 1, BLUE), ("down", -1, ORANGE)):
        mw, late_mw = np.zeros((2, len(periods)))
        for row in (row for row in run.activations if row.direction == direction):
            (mw if row.stage == "market" else late_mw)[row.period - first] += sign * row.mw
        volume.stairs(cleared + mw, edges, fill=True, color=colour, label=direction)
        if late_mw.any():
            look = {"fill": True, "color": colour, "alpha": 0.45, "linewidth": 0}
            label = f"{direction} in real time"
            volume.stairs(cleared + mw + late_mw, edges, baseline=mw, label=label, **look)
    volume.set_ylabel("activated (MW)")
    for axes, (name, series) in zip(others, by_dso.items(), strict=True):
        for i, (dso, values) in enumerate(series.items()):
            style = series_style(i)
            del style["marker"]
            axes.stairs(values, edges, baseline=None, linewidth=1.4, label=shortened(dso), **style)
        axes.set_ylabel(name)
    finish_timeline(figure, run, edges)
    caption = "Each period's own rates, before the weights of representative days."
    if run.has_actual:
        caption += " The cost is of both markets." * run.has_real_time
        caption += " The interfaces are as planned on the forecast." * bool(dsos)
    if charges:
        caption += " The charge is that of all an FSP's batteries at the end of each period."
        caption += selection(_DSOS, len(charges), "FSPs, those that store the most")
    return Chart("periods", figure, caption + selection(len(dsos), len(run.dsos), run.dso_order))


def period_edges(run: RunData) -> tuple[np.ndarray, np.ndarray]:
    """Also a value for each period: 0 if it has cleared, and else NaN."""
    periods = run.summary.periods
    edges = np.arange(len(periods) + 1) + periods[0].period - 0.5
    return edges, np.array([np.nan if p.total_cost is None else 0.0 for p in periods])


def finish_timeline(figure: Figure, run: RunData, edges: np.ndarray) -> None:
    for axes in figure.axes:
        _mark_periods(axes, run, named=axes is figure.axes[0])
    finish_axes(figure, edges, "period")
    if clock := run.summary.clock:
        _show_clock(figure, clock, range(round(edges[0] + 0.5), round(edges[-1] + 0.5)))


def _show_clock(figure: Figure, clock: Periods, periods: range) -> None:
    """Each tick is where a period begins."""
    times = {period: clock.time(period) for period in periods}
    is_one_day = len({time.date() for time in times.values()}) == 1
    for minutes in _TICK_MINUTES:
        ticks = [p for p, own in times.items() if (60 * own.hour + own.minute) % minutes == 0]
        if len(ticks) <= _MOST_TICKS:
            break
    else:
        ticks = []
    if len(ticks) < 2:
        ticks = list(periods[:: math.ceil(len(periods) / _MOST_TICKS)])
    labels = [times[p].strftime("%H:%M" if is_one_day else "%H:%M\n%d %b") for p in ticks]
    for axes in figure.axes:
        axes.set_xticks([period - 0.5 for period in ticks], labels)
    first = times[periods[0]]
    title = f"time on {first:%Y-%m-%d}" if is_one_day else f"time from {first:%Y-%m-%d} on"
    figure.axes[-1].set_xlabel(title + (f" ({clock.zone})" if clock.zone else ""))


def finish_axes(figure: Figure, edges: np.ndarray, unit: str, legends: bool = True) -> None:
    """Of panels under each other."""
    for axes in figure.axes:
        ignore_rounding(axes)
        axes.set_xlim(edges[0], edges[-1])
        whole_numbers(axes.xaxis)
        if legends and axes.get_legend_handles_labels()[0]:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    figure.axes[-1].set_xlabel(unit)
    figure.align_ylabels()


def _charges(run: RunData) -> dict[str, np.ndarray]:
    """By FSP, the largest first."""
    charges = {}
    for fsp in run.named("fsp"):
        # The first release's table does not tell batteries from other assets.
        if (table := run.private(fsp, "assets")) is None or "kind" not in table:
            continue
        if len(rows := table[table["kind"] == "battery"]):
            if (delivered := run.private(fsp, "deliveries")) is not None:
                rows = delivered[delivered["asset"].isin(list(set(rows["asset"])))]
            periods, mwh = (
                np.array(rows[column], float) for column in ("period", "energy_left_mwh")
            )
            places = periods.astype(int) - run.summary.periods[0].period
            charges[fsp] = np.bincount(places, mwh, len(run.summary.periods))
    return dict(sorted(charges.items(), key=lambda item: -item[1].max()))


def _mark_periods(axes: Axes, run: RunData, named: bool) -> None:
    periods, labelled = run.summary.periods, set()
    for status, group in groupby(periods, lambda period: period.status):
        if status != "safe":
            numbers = [period.period for period in group]
            span = (numbers[0] - 0.5, numbers[-1] + 0.5)
            colour = VERMILION if status == "unsafe" else GREY
            label = status if named and status not in labelled else None
            axes.axvspan(*span, color=colour, alpha=0.16, linewidth=0, zorder=0, label=label)
            labelled.add(status)
    days = [(day, next(group).period) for day, group in groupby(periods, lambda p: p.day) if day]
    for day, first in days if len(days) <= _MOST_NAMED_DAYS else ():
        axes.axvline(first - 0.5, color=GREY, linewidth=0.8)
        if named:
            name = shortened(day, 100 // len(days))
            axes.text(first - 0.5, 1.04, name, size=8, transform=axes.get_xaxis_transform())
