"""Taps and reactive power over time, and what they do to the voltage along each feeder."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from pandas import DataFrame

from ..results.outline import control_tables
from ..results.summary import Summary
from ..results.wording import number, selection, shortened
from .drawing import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    VERMILION,
    ignore_rounding,
    legend,
    panels,
    series_style,
    whole_numbers,
)
from .page import Chart, Page
from .run_data import RunData
from .timeline import finish_timeline, period_edges

_DSOS, _TAPS, _ROWS = 4, 5, 200
_MOST_MARKED_BUSES = 150
_NEAR_PU = 0.05
_OWNERS = {"operators' own": (GREEN, ""), "FSPs'": (ORANGE, "///")}


@dataclass(frozen=True)
class Feeder:
    dso: str
    period: int
    buses: DataFrame
    """By bus: `before_pu`, `v_pu` and the limits."""
    lines: list[tuple[str, str]]
    root: str
    strain_pu: float
    """How far the schedule is beyond a limit. Within all, it is negative."""


def add_control_totals(page: Page, summary: Summary) -> None:
    if not summary.controls:
        return
    page.section("Use of taps and reactive power")
    for name, table, total in control_tables(summary.controls, _ROWS, number):
        page.table(name, [title.replace("\n", " ") for title in table.header], table.rows)
        page.note(selection(len(table.rows), total, "rows, those with the most"))
    page.note(
        "A move is a change from one period to the next, by any number of steps. The first "
        "position is none. "
        * bool(summary.controls.taps)
        + "Mvarh count whether injected or absorbed." * bool(summary.controls.mvarh)
    )


def add_controls(page: Page, run: RunData) -> None:
    if charts := [chart for chart in (_timeline(run), _voltages(run)) if chart]:
        page.section("Taps, reactive power and voltages")
        for chart in charts:
            page.chart(chart)


def _timeline(run: RunData) -> Chart | None:
    if len(run.summary.periods) < 2:
        return None
    edges, cleared = period_edges(run)
    first = run.summary.periods[0].period
    taps: defaultdict[str, np.ndarray] = defaultdict(lambda: np.full(len(cleared), np.nan))
    # What is injected, and what is absorbed.
    own, bought = (np.zeros((2, len(cleared))) for _ in _OWNERS)
    for dso in (*run.named("tso"), *run.dsos):
        if (table := run.private(dso, "controls")) is None:
            continue
        if "name" in table:
            table = table.assign(at=table["name"].where(table["name"] != "", table["at"]))
        for period, kind, at, value in run.cleared(table)[["period", "kind", "at", "value"]].values:
            if kind == "ratio":
                taps[f"{shortened(dso, 14)}, {shortened(at, 20)}"][period - first] = value
            else:
                own[int(value < 0), period - first] += value
    for row in (row for row in run.activations if getattr(row, "mvar", 0)):
        is_down = row.direction == "down"
        bought[int(is_down), row.period - first] += -row.mvar if is_down else row.mvar
    has_mvar = bool(own.any() or bought.any())
    if not (taps or has_mvar):
        return None
    figure, all_axes = panels(bool(taps) + has_mvar, columns=1, height_in=1.9)
    busiest = sorted(taps, key=lambda name: -np.nansum(np.abs(np.diff(taps[name]))))[:_TAPS]
    for i, name in enumerate(busiest):
        style = {key: value for key, value in series_style(i).items() if key != "marker"}
        all_axes[0].stairs(taps[name], edges, baseline=None, linewidth=1.4, label=name, **style)
        all_axes[0].set_ylabel("tap ratio")
    caption = "A higher ratio lowers the voltage at the second of a tap's buses." * bool(taps)
    caption += selection(len(busiest), len(taps), "taps, those that move the most")
    if has_mvar:
        _stack(all_axes[-1], edges, [cleared + own, cleared + bought])
        caption += " Reactive power is that of all grids: injected above 0, and absorbed below."
    if run.public:
        caption += " Under --public, the operators' own controls are not drawn."
    finish_timeline(figure, run, edges)
    return Chart("controls", figure, caption.strip())


def _stack(axes: Axes, edges: np.ndarray, parts: list[np.ndarray]) -> None:
    base = np.zeros_like(parts[0])
    for (name, (colour, hatch)), part in zip(_OWNERS.items(), parts, strict=True):
        if not (part := np.nan_to_num(part)).any():
            continue
        for low, high, label in zip(base, base + part, (name, None), strict=True):
            look = {"facecolor": colour, "hatch": hatch, "edgecolor": "white", "linewidth": 0}
            axes.stairs(high, edges, baseline=low, fill=True, label=label, **look)
        base = base + part
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set_ylabel("reactive power\n(Mvar)")


def _voltages(run: RunData) -> Chart | None:
    every = [feeder for dso in run.dsos if (feeder := _feeder(run, dso))]
    if not (feeders := sorted(every, key=lambda feeder: -feeder.strain_pu)[:_DSOS]):
        return None
    figure, all_axes = panels(len(feeders))
    for axes, feeder in zip(all_axes, feeders, strict=True):
        _draw(axes, feeder)
        axes.set_title(
            shortened(feeder.dso) + f", {run.summary.label(feeder.period)}" * run.several_periods
        )
    legend(figure)
    caption = "Before is the schedule, with no bid and with the controls as the tables have them."
    if any(feeder.dso in run.summary.parents.values() for feeder in feeders):
        caption += " In both, the DSOs below draw what they do after the market."
    if run.summary.communication.power_flow_rounds:
        caption += " In both, each substation holds the voltage that it has in the end."
    if run.several_periods:
        caption += " Each grid is in the period in which the schedule strains a limit most."
    caption += run.as_planned
    which = "DSOs, those with the most strained voltages"
    return Chart("voltages", figure, caption + selection(len(feeders), len(every), which))


def _feeder(run: RunData, dso: str) -> Feeder | None:
    if (before := run.private(dso, "scheduled_voltages")) is None:
        return None
    after = run.private(dso, "planned_voltages" if run.has_actual else "voltages")
    flows = run.private(dso, "flows")
    root = next((at.dso_bus for at in run.summary.interfaces if at.dso == dso), None)
    if after is None or flows is None or root is None:
        return None
    both = run.cleared(after).merge(before.rename(columns={"v_pu": "before_pu"}))
    if (below := both.loc[both["bus"] != root]).empty:
        return None
    strain = np.fmax(below["v_min_pu"] - below["before_pu"], below["before_pu"] - below["v_max_pu"])
    period = int(below["period"].iloc[strain.argmax()])
    ends = flows.loc[flows["period"] == period, ["from_bus", "to_bus"]].to_numpy()
    buses = both.loc[both["period"] == period].set_index("bus")
    return Feeder(dso, period, buses, [(a, b) for a, b in ends], root, float(strain.max()))


def _draw(axes: Axes, feeder: Feeder) -> None:
    graph = nx.Graph(feeder.lines)
    depth = nx.single_source_shortest_path_length(graph, feeder.root)
    marker = "o" if len(depth) <= _MOST_MARKED_BUSES else ""
    looks = {
        "before_pu": {"label": "before", "color": GREY, "ls": "--", "lw": 1.1, "mfc": "white"},
        "v_pu": {"label": "after", "color": BLUE, "markersize": 3},
    }
    for column, look in looks.items():
        v_pu = feeder.buses[column].to_dict()
        lines = ([(depth[bus], v_pu[bus]) for bus in ends] for ends in graph.edges)
        _plot(axes, lines, marker=marker, **look)
    # A limit that is far away would flatten the voltages.
    low, high = axes.dataLim.intervaly + np.array([-_NEAR_PU, _NEAR_PU])
    limits = {
        (depth[bus], v_pu)
        for column in ("v_min_pu", "v_max_pu")
        for bus, v_pu in feeder.buses[column].to_dict().items()
        if bus != feeder.root and low < v_pu < high
    }
    dashes = ([(at - 0.35, v_pu), (at + 0.35, v_pu)] for at, v_pu in sorted(limits))
    _plot(axes, dashes, label="limit", color=VERMILION, linewidth=1.2, zorder=1.9)
    ignore_rounding(axes)
    whole_numbers(axes.xaxis)
    axes.set(xlabel="lines from the substation", ylabel="voltage (p.u.)")


def _plot(axes: Axes, lines: Iterable[Sequence[tuple[float, float]]], **look: Any) -> None:
    """As one path with gaps, which takes fewer bytes."""
    if points := [point for line in lines for point in (*line, (np.nan, np.nan))]:
        axes.plot(*np.transpose(points), **look)
