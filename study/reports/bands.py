"""Loadings and voltages in the draws, on the forecast and as they came, from private folders."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes

from ..results.wording import selection, shortened
from .drawing import BLUE, INK, LIMIT, SKY, legend, panels
from .grids import loadings
from .page import Chart, Page
from .run_data import RunData
from .timeline import finish_axes, period_edges

_PANELS, _SIDE_BY_SIDE, _MOST_MARKED = 6, 10, 200
_LOADING, _VOLTAGE = "loading (%)", "voltage (p.u.)"
# In each one's unit: what counts as no difference, and as being at the limit.
_SAME = {_LOADING: 0.01, _VOLTAGE: 1e-4}
_FIGURES = ["low", "high", "forecast", "happened"]


@dataclass(frozen=True)
class Band:
    """One line's or bus's by period; or with only one period, a grid's by line or bus."""

    title: str
    quantity: str
    rows: Any
    """The `_FIGURES`, the limits `floor` and `ceiling`, `name`, and `excess` over a limit."""

    @property
    def reached(self) -> int:
        return int((self.rows["excess"] > -_SAME[self.quantity]).sum())

    @property
    def peak(self) -> float:
        return float(self.rows["excess"].max()) / _SAME[self.quantity]


def add_bands(page: Page, run: RunData) -> None:
    if chart := bands_chart(run):
        page.chart(chart)
    elif page.public and (run.has_draws or run.has_actual):
        page.note(
            "No band is drawn: loadings and voltages are in the operators' private folders, which "
            "--public leaves unread."
        )


def bands_chart(run: RunData) -> Chart | None:
    if not (run.has_draws or run.has_actual):
        return None
    by_period = len(run.summary.periods) > 1
    every = [band for name in run.named("tso", "dso") for band in _bands(run, name, by_period)]
    every.sort(key=lambda band: (-band.reached, -band.peak))
    # The worst loading and the worst voltage, and then the others that reach a limit.
    worst = list({band.quantity: band for band in reversed(every)}.values())
    others = [band for band in every if band.reached and all(band is not own for own in worst)]
    if not (shown := sorted([*worst, *others][:_PANELS], key=lambda band: band.quantity)):
        return None
    figure, all_axes = panels(len(shown), *((1, 2.1) if by_period else (2, 3.2)))
    edges, _ = period_edges(run)
    for axes, band in zip(all_axes, shown, strict=True):
        if by_period:
            _draw(axes, band, band.rows.set_index("period").reindex(edges[1:] - 0.5), edges)
        else:
            names = [shortened(name, 24) for name in band.rows["name"]]
            _draw(axes, band, band.rows, np.arange(len(names) + 1) - 0.5)
            axes.set_xticks(range(len(names)), names, rotation=30, ha="right")
    if by_period:
        finish_axes(figure, edges, "period", legends=False)
    legend(figure)
    return Chart("bands", figure, _caption(run, by_period, len(shown), len(worst) + len(others)))


def _caption(run: RunData, by_period: bool, shown: int, count: int) -> str:
    caption = (
        "The line and the bus that come nearest to their limits, and any others that reach them."
        if by_period
        else "The lines and buses that come nearest to their limits."
    )
    caption += " A loading is of the intact grid, in MW or MVA."
    if run.has_draws:
        caption += " A band spans from 5 to 95 % of the first market's draws."
    if run.has_real_time:
        caption += " What happened is after the correction in real time."
    if run.summary.scheme == "three-layer" and "unsafe" in {
        period.planned_status or period.status for period in run.summary.periods
    }:
        caption += " The forecast may include a Layer 3 repair that the verdict leaves out."
    return caption + selection(shown, count, "panels, those most often at a limit")


def _bands(run: RunData, operator: str, by_period: bool) -> Iterator[Band]:
    """Only of what errors move."""
    for quantity, table in ((_LOADING, _lines(run, operator)), (_VOLTAGE, _buses(run, operator))):
        if table is None:
            continue
        rows = cast(Any, run.cleared(table))
        figures = rows.reindex(columns=_FIGURES)
        low, high = figures.min(axis=1), figures.max(axis=1)
        rows = rows.assign(**figures, excess=np.fmax(high - rows["ceiling"], rows["floor"] - low))
        moved = rows["name"][high - low > _SAME[quantity]]
        rows = rows[rows["name"].isin(moved) & rows["excess"].notna()]
        if not by_period and len(rows):
            yield Band(shortened(operator), quantity, rows.nlargest(_SIDE_BY_SIDE, "excess"))
        elif by_period:
            peaks = rows.groupby("name")["excess"].max()
            kept = peaks.index[(peaks > -_SAME[quantity]) | (peaks == peaks.max())]
            for name, own in rows[rows["name"].isin(kept)].groupby("name", sort=False):
                what = f"{'line' if quantity == _LOADING else 'bus'} {shortened(name, 40)}"
                yield Band(f"{shortened(operator)}: {what}", quantity, own)


def _states(run: RunData, operator: str, table: str) -> dict[str, Any]:
    names = {"forecast": f"planned_{table}", "happened": table}
    names = names if run.has_actual else {"forecast": table}
    return {k: own for k, v in names.items() if (own := run.private(operator, v)) is not None}


def _lines(run: RunData, operator: str) -> Any:
    def named(rows: Any) -> Any:
        """Parallel lines are told apart by their order."""
        name = rows["from_bus"] + "-" + rows["to_bus"]
        place = rows.groupby(["period", "from_bus", "to_bus"]).cumcount()
        circuit = " (circuit " + (place + 1).astype(str) + ")"
        name = name.where(place == 0, name + circuit)
        return rows.assign(
            name=name.mask(rows["name"] != "", rows["name"]) if "name" in rows else name
        )

    parts = []
    for state, flows in _states(run, operator, "flows").items():
        # The bands have only the lines with such a rating.
        flows = flows.drop(columns="limit_mvar")
        if len(flows := flows[flows.filter(like="limit_").min(axis=1) > 0]):
            flows = named(flows).assign(**{state: 100 * loadings(flows, False)[0]})
            parts.append(flows[["period", "name", state]])
    if parts and (bands := run.private(operator, "loading_bands")) is not None and len(bands):
        bands = named(bands).rename(columns={"low_pct": "low", "high_pct": "high"})
        parts.append(bands[["period", "name", "low", "high"]])
    return _joined(parts).assign(floor=np.nan, ceiling=100.0) if parts else None


def _buses(run: RunData, operator: str) -> Any:
    names = {"bus": "name", "v_min_pu": "floor", "v_max_pu": "ceiling"}
    names |= {"low_pu": "low", "high_pu": "high"}
    parts = [
        own.rename(columns=names | {"v_pu": state})
        for state, own in _states(run, operator, run.every_voltage(operator)).items()
    ]
    parts[1:] = (own.drop(columns=["floor", "ceiling"]) for own in parts[1:])
    if parts and (bands := run.private(operator, "voltage_bands")) is not None:
        parts.append(bands.rename(columns=names))
    return _joined(parts) if parts else None


def _joined(parts: list[Any]) -> Any:
    first, *others = parts
    for other in others:
        first = first.merge(other, "left", ["period", "name"])
    return first


def _draw(axes: Axes, band: Band, rows: Any, edges: np.ndarray) -> None:
    low, high, forecast, happened = (rows[key].to_numpy(float) for key in _FIGURES)
    if not np.isnan(high).all():
        look = {"fill": True, "color": SKY, "alpha": 0.45, "linewidth": 0}
        axes.stairs(high, edges, baseline=low, label="90 % of the draws", **look)
    axes.stairs(forecast, edges, baseline=None, color=BLUE, linewidth=1.3, label="forecast")
    if not np.isnan(happened).all():
        size = 3.2 if len(happened) <= _MOST_MARKED else 1.4
        axes.plot(edges[1:] - 0.5, happened, "o", color=INK, ms=size, label="what happened")
    # A limit on the far side would only flatten the band.
    figures = rows[_FIGURES]
    room = {
        "ceiling": (rows["ceiling"] - figures.max(axis=1)).min(),
        "floor": (figures.min(axis=1) - rows["floor"]).min(),
    }
    nearest = np.nanmin(list(room.values()))
    for side in (side for side, own in room.items() if own <= max(nearest, _SAME[band.quantity])):
        axes.stairs(rows[side].to_numpy(float), edges, baseline=None, label="limit", **LIMIT)
    axes.use_sticky_edges = False
    axes.set(title=band.title, ylabel=band.quantity)
