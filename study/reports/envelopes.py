"""Operating envelopes: what the connections wanted, what they were given, and what they used."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from pandas import DataFrame

from ..results.wording import number, selection, shortened
from .drawing import BLUE, GREY, INK, SKY, panels
from .page import Chart, Page
from .run_data import RunData
from .timeline import finish_timeline, period_edges

_DSOS, _ROWS = 3, 200
_FIGURES = {
    "schedule_mw": "schedule",
    "used_mw": "used",
    "export_mw": "export limit",
    "wanted_export_mw": "export wanted",
    "import_mw": "import limit",
    "wanted_import_mw": "import wanted",
}


def add_envelopes(page: Page, run: RunData) -> None:
    if not (tables := _tables(run)):
        return
    page.section("Operating envelopes")
    if chart := envelopes_chart(run):
        page.chart(chart)
    _add_table(page, run, tables)


def _tables(run: RunData) -> dict[str, DataFrame]:
    found = {dso: run.private(dso, "envelopes") for dso in run.dsos}
    cleared = {dso: run.cleared(own) for dso, own in found.items() if own is not None}
    return {dso: own for dso, own in cleared.items() if len(own)}


def _unit(table: DataFrame) -> tuple[str, float]:
    """With how many of it make a MW. A house's few kW would round to nothing."""
    return ("kW", 1e3) if np.abs(table[list(_FIGURES)].to_numpy()).max() < 1 else ("MW", 1.0)


def envelopes_chart(run: RunData) -> Chart | None:
    if len(run.summary.periods) < 2 or not (tables := _tables(run)):
        return None
    shown = list(tables)[:_DSOS]
    figure, all_axes = panels(len(shown), columns=1, height_in=2.4)
    for axes, dso in zip(all_axes, shown, strict=True):
        _draw(axes, run, tables[dso])
        axes.set_title(shortened(dso))
    finish_timeline(figure, run, period_edges(run)[0])
    caption = (
        "The sums over each DSO's connections, with export above 0 and import below. Each "
        "connection keeps to its own envelope, so a sum can have room while one of them has none."
    )
    which = selection(len(shown), len(tables), run.dso_order)
    return Chart("envelopes", figure, caption + run.as_planned + which)


def _draw(axes: Axes, run: RunData, table: DataFrame) -> None:
    (edges, cleared), (unit, per_mw) = period_edges(run), _unit(table)
    places = table["period"].to_numpy() - run.summary.periods[0].period

    def total(column: str) -> np.ndarray:
        return cleared + per_mw * np.bincount(places, table[column].to_numpy(), len(cleared))

    for label, kind, colour in (("wanted", "wanted_", "#dddddd"), ("envelopes", "", SKY)):
        high, low = total(f"{kind}export_mw"), -total(f"{kind}import_mw")
        axes.stairs(high, edges, baseline=low, fill=True, color=colour, label=label)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.stairs(total("schedule_mw"), edges, baseline=None, color=INK, ls="--", label="schedule")
    axes.stairs(total("used_mw"), edges, baseline=None, color=BLUE, linewidth=1.8, label="used")
    axes.use_sticky_edges = False
    axes.set_ylabel(f"injection ({unit})")


def _add_table(page: Page, run: RunData, tables: dict[str, DataFrame]) -> None:
    every = pd.concat(own.assign(dso=dso) for dso, own in tables.items())
    withheld_mw = sum(
        every[f"wanted_{way}_mw"] - every[f"{way}_mw"] for way in ("export", "import")
    )
    every = every.assign(withheld_mw=withheld_mw)
    periods, places = np.unique(every["period"], return_inverse=True)
    period = int(periods[np.bincount(places, every["withheld_mw"]).argmax()])
    rows = every.loc[every["period"] == period].sort_values(
        "withheld_mw", ascending=False, kind="stable"
    )
    (unit, per_mw), shown = _unit(every), rows.head(_ROWS).to_dict("records")
    page.table(
        "envelopes",
        ("DSO", "owner", "bus", *(f"{name} {unit}" for name in _FIGURES.values()), "held back by"),
        (
            (
                *(row["dso"], row["owner"], row["bus"]),
                *(number(per_mw * row[column], 3) for column in _FIGURES),
                "; ".join(dict.fromkeys(filter(None, (row["export_limit"], row["import_limit"])))),
            )
            for row in shown
        ),
    )
    when = f" P{run.summary.label(period)[1:]}, in which the envelopes withhold the most."
    page.note(
        "The schedule and the use are injections. An import limit below 0 is a duty to export, "
        "and likewise the other way round."
        + when * run.several_periods
        + run.as_planned
        + selection(len(shown), len(rows), "connections, those that are held back the most")
    )
