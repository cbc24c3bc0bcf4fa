"""A figure of each grid at its worst, for print and for readers without scripts."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..results.wording import counted, number, selection, shortened
from .drawing import GREEN, INK, PINK, VERMILION, legend, panels
from .grids import BANDS, OVERLOADED, GridStates, Mark, RunGrids
from .layout import east_scale
from .outages import with_loading
from .page import Chart

_DSOS = 5
_MOST_NAMED_BUSES, _MOST_MARKS, _MOST_SUBSTATIONS = 40, 1000, 8
_OVERLOAD: dict[str, Any] = {"marker": "X", "markersize": 7, "mfc": VERMILION, "mec": INK}
_VOLTAGE: dict[str, Any] = {"marker": "D", "markersize": 6, "mfc": PINK, "mec": INK, "ls": "none"}
_RING: dict[str, Any] = {"marker": "o", "ms": 15, "mfc": "none", "mec": VERMILION, "mew": 1.8}


def grids_chart(found: RunGrids) -> Chart | None:
    run = found.run
    tso = [grid for grid in found.grids if grid.operator not in found.parents]
    dsos = [grid for grid in found.grids if grid.operator in found.parents]
    if not (grids := [*tso, *dsos[:_DSOS]]):
        return None
    is_large = any(len(grid.lines) > _MOST_NAMED_BUSES for grid in grids)
    if maps := any(grid.layout.is_map for grid in grids):
        figure, all_axes = panels(len(grids), 2, 4.4)
    else:
        wide = len(grids) <= 3 and is_large
        figure, all_axes = panels(len(grids), 1 if wide else 2, 2.6 if wide else 3.0)
    outages = [_worst_outage(found, grid) for grid in grids]
    for axes, grid, outage in zip(all_axes, grids, outages, strict=True):
        _draw(axes, grid, bool(found.uncleared[grid.worst_row]))
        axes.set_title(_title(found, grid, outage))
    keys = [
        Line2D([], [], label=band, **look, **(_OVERLOAD if i == OVERLOADED else {}))
        for i, (band, look) in enumerate(BANDS.items())
    ]
    if any((grid.last["bad_voltage"][grid.worst_row] == 1).any() for grid in grids):
        keys.append(Line2D([], [], label="voltage broken", **_VOLTAGE))
    if any(_unmendable(grid) for grid in grids):
        keys.append(Line2D([], [], label="cannot be mended", ls="none", **_RING))
    legend(figure, keys)
    caption = (
        f"Each line's flow {'before' if found.uncleared.all() else 'after'} the market, as a share "
        "of its limit in the grid's model (MW, Mvar or MVA, whichever is highest). From the "
        f"operators' private folders{'' if maps else '; not a map'}.{run.as_it_came}"
    )
    if any(outages):
        caption += " The colours are those of the intact grid."
    if run.several_periods:
        caption += (
            " Each grid is in the period of its worst violation, or else its highest loading."
        )
    which = "DSOs, those with violations and then the most loaded"
    return Chart("grids", figure, caption + selection(len(dsos[:_DSOS]), len(dsos), which))


def _marks(grid: GridStates) -> list[Mark]:
    return [mark for mark in grid.marks if mark.violation.period == grid.periods[grid.worst_row]]


def _unmendable(grid: GridStates) -> list[tuple[str, int]]:
    return [mark.place for mark in _marks(grid) if mark.side == "unmendable" and mark.place]


def _worst_outage(found: RunGrids, grid: GridStates) -> Any:
    """Under N-1, the period's most loaded row of `outage_flows`."""
    table = found.run.private(grid.operator, "outage_flows")
    if table is None or found.uncleared[grid.worst_row]:
        return None
    table = with_loading(table.loc[table["period"] == grid.periods[grid.worst_row]])
    return next(iter(table.itertuples()), None)


def _title(found: RunGrids, grid: GridStates, outage: Any) -> str:
    run, row = found.run, grid.worst_row
    when = f", {run.summary.label(grid.periods[row])}" * run.several_periods
    title = shortened(grid.operator) + when
    if grid.peak < 0:
        title += ": no line has a limit"
    else:
        title += f": highest loading {number(100 * grid.peak, 1)} %"
    if overloads := int((grid.last["band"][row] == OVERLOADED).sum()):
        title += f"\n{counted(overloads, 'line')} overloaded"
    if outage:
        title += f"\nwith {shortened(outage.outage)} out,\n{shortened(outage.line)} is at "
        title += f"{number(100 * outage.loading, 1)} %"
    if found.uncleared[row]:
        title += "\nbefore a market that could not clear"
    if any(mark.is_repaired for mark in _marks(grid)):
        title += "\nafter a Layer 3 repair that the verdict leaves out"
    return title


def _draw(axes: Axes, grid: GridStates, is_before: bool) -> None:
    points, now = grid.layout.points, {key: x[grid.worst_row] for key, x in grid.last.items()}
    ends = points[np.array(grid.links)]
    for band, look in enumerate(BANDS.values()):
        # As one path with gaps, a line takes a fifth of the bytes that a path of its own does.
        if len(own := ends[now["band"] == band]):
            path = np.concatenate([own, np.full((len(own), 1, 2), np.nan)], axis=1)
            axes.plot(*path.reshape(-1, 2).T, solid_capstyle="butt", **look)
    few = len(points) <= _MOST_NAMED_BUSES
    if len(points) <= _MOST_MARKS:
        axes.plot(*points.T, "o", color=INK, markersize=3 if few else 1.8)
    middles = ends.mean(axis=1)
    if len(overloads := np.flatnonzero(now["band"] == OVERLOADED)):
        axes.plot(*_thinned(middles[overloads]).T, linestyle="none", **_OVERLOAD)
        worst = overloads[now["loading"][overloads].argmax()]
        label = f"{shortened(grid.lines[worst])}: {number(100 * now['loading'][worst], 1)} %"
        box = {"facecolor": "white", "edgecolor": VERMILION, "pad": 2}
        tie = {"arrowstyle": "-", "color": VERMILION}
        at: Any = {"textcoords": "offset points", "ha": "center", "size": 8}
        axes.annotate(label, tuple(middles[worst]), (0, -24), bbox=box, arrowprops=tie, **at)
    if len(bad := points[now["bad_voltage"] == 1]):
        axes.plot(*_thinned(bad).T, **_VOLTAGE)
    spots = {
        "line": middles,
        "bus": points,
        "substation": points[[x.bus for x in grid.substations]],
    }
    if rings := [spots[kind][i] for kind, i in _unmendable(grid)]:
        axes.plot(*_thinned(np.array(rings)).T, linestyle="none", **_RING)
    if few:
        for bus, place in zip(grid.buses, points, strict=True):
            axes.annotate(shortened(bus, 10), place, (2, 4), textcoords="offset points", size=6.5)
    if len(grid.substations) <= _MOST_SUBSTATIONS:
        _draw_substations(axes, grid, is_before)
    axes.margins(*((0.1, 0.22) if grid.substations else (0.05, 0.14)))
    if grid.layout.is_map:
        axes.set_aspect(1 / east_scale(points), adjustable="datalim")
    axes.set_axis_off()


def _draw_substations(axes: Axes, grid: GridStates, is_before: bool) -> None:
    for own, angle in zip(grid.substations, grid.directions, strict=True):
        if math.isnan(mw := (own.before_mw if is_before else own.after_mw)[grid.worst_row]):
            continue
        axes.annotate(
            f"{'from' if mw >= 0 else 'to'} {shortened(own.other, 14)}\n{number(abs(mw), 3)} MW",
            tuple(grid.layout.points[own.bus]),
            (42 * math.cos(angle), 30 * math.sin(angle)),
            textcoords="offset points",
            arrowprops={"arrowstyle": "-|>" if mw >= 0 else "<|-", "color": GREEN},
            ha="center",
            va="center",
            size=7,
        )


def _thinned(marks: np.ndarray) -> np.ndarray:
    """Thousands would cover each other, and only swell the page."""
    return marks[:: math.ceil(len(marks) / _MOST_MARKS)]
