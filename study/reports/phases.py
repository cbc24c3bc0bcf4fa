"""What only three phases show: each one's voltage along a feeder, and a line's fullest."""

from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes

from ..results.wording import selection, shortened
from .drawing import GREY, INK, SKY, legend, panels, series_style, whole_numbers
from .grids import PHASES, GridStates, RunGrids
from .page import Chart

_DSOS, _LINES, _MOST_MARKED = 3, 8, 150
_NEAR_PU = 0.05
_LIMIT: dict[str, Any] = {"color": INK, "linestyle": ":", "linewidth": 1.2}


def phases_chart(found: RunGrids) -> Chart | None:
    run = found.run
    every = [x for x in found.grids if any(np.isfinite(x.last[k]).any() for k in PHASES.values())]
    if not (grids := every[:_DSOS]):
        return None
    figure, all_axes = panels(2 * len(grids))
    for grid, left, right in zip(grids, all_axes[::2], all_axes[1::2], strict=True):
        now = {key: own[grid.worst_row] for key, own in grid.last.items()}
        _draw_voltages(left, grid, now)
        _draw_loadings(right, grid, now)
        when = f", {run.summary.label(grid.periods[grid.worst_row])}" * run.several_periods
        before = "\nbefore a market that could not clear" * bool(found.uncleared[grid.worst_row])
        left.set_title(shortened(grid.operator) + when + before)
    legend(figure)
    caption = (
        "Each phase's voltage against ground, and the most loaded lines. A limit holds on each "
        "phase, so the fullest decides. A balanced model would see only the power of all phases "
        f"together.{run.as_it_came}"
    )
    if run.several_periods:
        caption += " The period is that of the worst violation, or else of the highest loading."
    return Chart("phases", figure, caption + selection(len(grids), len(every), "DSOs, the worst"))


def _draw_voltages(axes: Axes, grid: GridStates, now: dict[str, np.ndarray]) -> None:
    graph = nx.Graph(grid.links)
    root = next((own.bus for own in grid.substations if own.bus in graph), grid.links[0][0])
    steps = nx.single_source_shortest_path_length(graph, root)
    depth = np.array([steps.get(bus, np.nan) for bus in range(len(grid.buses))])
    ends = np.array(graph.edges)
    for i, (phase, key) in enumerate(PHASES.items()):
        # As one path with gaps, which takes fewer bytes.
        x, y = (np.c_[own[ends], np.full(len(ends), np.nan)].ravel() for own in (depth, now[key]))
        look: dict[str, Any] = series_style(i) | {"markersize": 3 * (len(depth) <= _MOST_MARKED)}
        axes.plot(x, y, label=f"phase {phase}", linewidth=1.1, **look)
    # A limit that is far away would flatten the voltages.
    low, high = axes.dataLim.intervaly + np.array([-_NEAR_PU, _NEAR_PU])
    for v_pu in (np.fmax.reduce(now["v_min_pu"]), np.fmin.reduce(now["v_max_pu"])):
        if low < v_pu < high:
            axes.axhline(v_pu, label="tightest limit", **_LIMIT)
    whole_numbers(axes.xaxis)
    axes.set(xlabel="lines from the substation", ylabel="voltage (p.u.)")


def _draw_loadings(axes: Axes, grid: GridStates, now: dict[str, np.ndarray]) -> None:
    rated = np.flatnonzero(np.isfinite(now["loading"]))
    lines = rated[np.argsort(-now["loading"][rated], kind="stable")][:_LINES][::-1]
    together = np.hypot(now["flow_mw"], now["flow_mvar"])[lines] / now["limit_mva"][lines]
    names = [f"{shortened(grid.lines[i], 20)}, phase {now['fullest_phase'][i]:.0f}" for i in lines]
    places = np.arange(lines.size)
    axes.barh(places, 100 * now["loading"][lines], 0.7, color=SKY, label="fullest phase")
    axes.barh(places, 100 * together, 0.25, color=GREY, label="all phases together")
    axes.axvline(100, **_LIMIT)
    axes.set_yticks(places, names)
    axes.set(xlabel="loading (%)")
