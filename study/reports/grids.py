"""The operators' grids, coloured by loading. The flows come from their private folders."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from pandas import DataFrame

from ...market.formulations.ac.bounds import RATING_TOLERANCE, VOLTAGE_TOLERANCE_PU
from ...market.grids.limits import SAFETY_TOLERANCE, Violation
from ..results.wording import counted, number, selection, shortened
from .drawing import BLUE, GREY, INK, PINK, SKY, VERMILION, legend, panels
from .layout import place_buses
from .outages import with_loading
from .page import Chart
from .run_data import RunData

_DSOS = 5
_DRAWN = ("active", "reactive", "apparent", "voltage")
_MOST_NAMED_BUSES, _MOST_MARKS = 40, 1000
_LOOKS: dict[str, dict[str, Any]] = {
    "no limit": {"color": GREY, "linewidth": 1.0, "linestyle": ":"},
    "under 50 %": {"color": "#b9d9ee", "linewidth": 1.6},
    "50 to 80 %": {"color": SKY, "linewidth": 2.2},
    "80 to 100 %": {"color": BLUE, "linewidth": 2.8},
    "at its limit": {"color": INK, "linewidth": 3.4},
    "overloaded": {"color": VERMILION, "linewidth": 4.0},
}
_OVERLOAD: dict[str, Any] = {"marker": "X", "markersize": 7, "mfc": VERMILION, "mec": INK}
_VOLTAGE: dict[str, Any] = {"marker": "D", "markersize": 6, "mfc": PINK, "mec": INK, "ls": "none"}


@dataclass(frozen=True)
class Line:
    ends: tuple[str, str]
    loading: float
    """The flow over its limit in MW, Mvar or MVA, whichever is highest. NaN with no limit."""
    excess: float
    """In tolerances of the verdict."""

    @property
    def band(self) -> str:
        if math.isnan(self.excess):
            return "no limit"
        if self.excess >= -1:
            return "overloaded" if self.excess > 1 else "at its limit"
        if self.loading < 0.8:
            return "under 50 %" if self.loading < 0.5 else "50 to 80 %"
        return "80 to 100 %"


@dataclass(frozen=True)
class State:
    operator: str
    period: int
    lines: list[Line]
    bad_voltages: list[str]
    root: str | None
    """Its first bus, if that is known."""
    counts: bool
    """False if the result leaves out a Layer 3 repair that these flows include."""
    outage: Any
    """Under N-1, the period's most loaded row of `outage_flows`."""

    @property
    def peak(self) -> float:
        return max((x.loading for x in self.lines if not math.isnan(x.loading)), default=-1.0)


def grids_chart(run: RunData) -> Chart | None:
    broken = {violation.operator for violation in run.summary.violations}
    tso = [state for name in run.named("tso") if (state := _state(run, name))]
    dsos = [state for name in run.dsos if (state := _state(run, name))]
    dsos.sort(key=lambda state: (state.operator not in broken, -round(state.peak, 4)))
    if not (states := [*tso, *dsos[:_DSOS]]):
        return None
    wide = len(states) <= 3 and any(len(state.lines) > _MOST_NAMED_BUSES for state in states)
    figure, all_axes = panels(len(states), 1 if wide else 2, 2.6 if wide else 3.0)
    for axes, state in zip(all_axes, states, strict=True):
        _draw(axes, state)
        axes.set_title(_title(state, run))
    keys = [
        Line2D([], [], label=band, **look, **(_OVERLOAD if band == "overloaded" else {}))
        for band, look in _LOOKS.items()
    ]
    if any(state.bad_voltages for state in states):
        keys.append(Line2D([], [], label="voltage broken", **_VOLTAGE))
    legend(figure, keys)
    caption = (
        "Each line's flow after the market, as a share of its limit in the grid's model (MW, Mvar "
        "or MVA, whichever is highest). From the operators' private folders; not a map."
    )
    caption += run.as_it_came
    if any(state.outage for state in states):
        caption += " The colours are those of the intact grid."
    if run.several_periods:
        caption += (
            " Each grid is in the period of its worst violation, or else its highest loading."
        )
    which = "DSOs, those with violations and then the most loaded"
    return Chart("grids", figure, caption + selection(len(dsos[:_DSOS]), len(dsos), which))


def _state(run: RunData, operator: str) -> State | None:
    flows = run.private(operator, "flows")
    if flows is None or (flows := run.cleared(flows)).empty:
        return None
    is_ac = operator in run.summary.ac_grids
    loading, excess = loadings(flows, is_ac)
    periods = flows["period"].to_numpy()
    own = run.violations[operator]
    period = own[0].period if own else int(periods[np.nan_to_num(loading, nan=-1).argmax()])
    now = np.flatnonzero(periods == period)
    ends = flows[["from_bus", "to_bus"]].to_numpy()
    lines = [Line((ends[i, 0], ends[i, 1]), float(loading[i]), float(excess[i])) for i in now]
    if not lines:
        return None
    voltages = _bad_voltages(run, operator, period, is_ac) if own else []
    # A repair mends every limit, so flows that break none are not those of a broken grid.
    stated = any(v.period == period and is_drawn(v) for v in own)
    drawn = bool(voltages) or any(line.band == "overloaded" for line in lines)
    outage = None
    if (table := run.private(operator, "outage_flows")) is not None:
        table = with_loading(table.loc[table["period"] == period])
        outage = next(iter(table.itertuples()), None)
        drawn = drawn or bool((loadings(table, is_ac)[1] > 1).any())
    root = _first_bus(run, operator)
    return State(operator, period, lines, voltages, root, drawn or not stated, outage)


def is_drawn(violation: Violation) -> bool:
    """Whether the tables of flows, outages and voltages show it."""
    return violation.kind in _DRAWN


def loadings(flows: DataFrame, is_ac: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each row's `loading` and `excess`, as a `Line` has them."""
    units = [unit for unit in ("mw", "mvar", "mva") if f"limit_{unit}" in flows]
    size = np.abs(_numbers(flows, *(f"flow_{unit}" for unit in units)))
    limit = _numbers(flows, *(f"limit_{unit}" for unit in units))
    tolerance = np.maximum(is_ac * RATING_TOLERANCE * limit, SAFETY_TOLERANCE)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmax.reduce(size / limit), np.fmax.reduce((size - limit) / tolerance)


def voltage_excess(voltages: DataFrame, is_ac: bool) -> np.ndarray:
    """In tolerances of the verdict."""
    v_pu, low, high = _numbers(voltages, "v_pu", "v_min_pu", "v_max_pu")
    return np.fmax(low - v_pu, v_pu - high) / (VOLTAGE_TOLERANCE_PU if is_ac else SAFETY_TOLERANCE)


def _first_bus(run: RunData, operator: str) -> str | None:
    table = run.private(operator, "voltages")
    return None if table is None or table.empty else table["bus"].iloc[0]


def _numbers(table: DataFrame, *columns: str) -> np.ndarray:
    return np.array([table[column].to_numpy(dtype=float) for column in columns])


def _bad_voltages(run: RunData, operator: str, period: int, is_ac: bool) -> list[str]:
    if (table := run.private(operator, "voltages")) is None:
        return []
    return list(table["bus"][(table["period"] == period) & (voltage_excess(table, is_ac) > 1)])


def _title(state: State, run: RunData) -> str:
    title = shortened(state.operator) + f", {run.summary.label(state.period)}" * run.several_periods
    if state.peak < 0:
        return f"{title}: no line has a limit"
    title += f": highest loading {number(100 * state.peak, 1)} %"
    if overloads := sum(line.band == "overloaded" for line in state.lines):
        title += f"\n{counted(overloads, 'line')} overloaded"
    if worst := state.outage:
        title += f"\nwith {shortened(worst.outage)} out,\n{shortened(worst.line)} is at "
        title += f"{number(100 * worst.loading, 1)} %"
    if not state.counts:
        title += "\nafter a Layer 3 repair that the verdict leaves out"
    return title


def _draw(axes: Axes, state: State) -> None:
    places = place_buses([line.ends for line in state.lines], state.root)
    for band, look in _LOOKS.items():
        # As one path with gaps, a line takes a fifth of the bytes that a path of its own does.
        ends = (x.ends for x in state.lines if x.band == band)
        if path := [at for a, b in ends for at in (places[a], places[b], (np.nan, np.nan))]:
            axes.plot(*np.transpose(path), solid_capstyle="butt", **look)
    few = len(places) <= _MOST_NAMED_BUSES
    if len(places) <= _MOST_MARKS:
        axes.plot(*np.transpose([*places.values()]), "o", color=INK, markersize=3 if few else 1.8)
    overloads = sorted((x for x in state.lines if x.band == "overloaded"), key=lambda x: -x.loading)
    middles = [np.mean([places[bus] for bus in line.ends], axis=0) for line in overloads]
    if overloads:
        axes.plot(*np.transpose(_thinned(middles)), linestyle="none", **_OVERLOAD)
        worst = overloads[0]
        label = f"{shortened('-'.join(worst.ends))}: {number(100 * worst.loading, 1)} %"
        box = {"facecolor": "white", "edgecolor": VERMILION, "pad": 2}
        tie = {"arrowstyle": "-", "color": VERMILION}
        at: Any = {"textcoords": "offset points", "ha": "center", "size": 8}
        axes.annotate(label, tuple(middles[0]), (0, -24), bbox=box, arrowprops=tie, **at)
    if bad := [places[bus] for bus in state.bad_voltages if bus in places]:
        axes.plot(*np.transpose(_thinned(bad)), **_VOLTAGE)
    if few:
        for bus, place in places.items():
            axes.annotate(shortened(bus, 10), place, (2, 4), textcoords="offset points", size=6.5)
    axes.margins(0.05, 0.14)
    axes.set_axis_off()


def _thinned(marks: list[Any]) -> list[Any]:
    """Thousands would cover each other, and only swell the page."""
    return marks[:: math.ceil(len(marks) / _MOST_MARKS)]
