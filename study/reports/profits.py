"""What is paid against what it costs, and how that moves as the FSPs learn."""

import math
from typing import Any

from ..results.summary import Repeat, Summary
from ..results.wording import accounts_in_words, number, selection, shortened
from .drawing import INK, VERMILION, legend, panels, series_style, whole_numbers
from .page import Chart, Page

_ROWS, _LINES, _MOST_MARKERS = 200, 11, 30
_COLUMNS = {
    "revenue": "revenue €",
    "true_cost": "true cost €",
    "day_ahead_revenue": "day-ahead revenue €",
    "day_ahead_true_cost": "day-ahead true cost €",
    "profit": "profit €",
    "markup": "mark-up %",
}


def add_profits(page: Page, summary: Summary) -> None:
    if not summary.is_strategic:
        return
    page.section("Profits")
    page.note(f"{accounts_in_words(summary)}.")
    profits = sorted(summary.profits.items(), key=lambda item: -abs(item[1].profit or 0.0))
    keys = summary.known_of_profits(_COLUMNS)
    rows = ((fsp, *(number(getattr(own, key)) for key in keys)) for fsp, own in profits[:_ROWS])
    page.table("profits", ("FSP", *(_COLUMNS[key] for key in keys)), rows)
    page.note(selection(_ROWS, len(profits), "FSPs, those with the largest profits"))
    if summary.repeats:
        page.chart(_chart(summary.repeats, [fsp for fsp, _ in profits]))


def _chart(rows: list[Repeat], fsps: list[str]) -> Chart:
    def of_accounts(key: str) -> list[float | None]:
        return [getattr(row.accounts, key) for row in rows]

    def by_fsp(key: str) -> dict[str, list[float | None]]:
        return {fsp: [getattr(row.profits[fsp], key) for row in rows] for fsp in fsps[:_LINES]}

    plots = {
        "redispatch (€)": {"paid": of_accounts("paid"), "true cost": of_accounts("true_cost")},
        "redispatched (MWh)": {"": of_accounts("redispatched_mwh")},
        "profit (€)": by_fsp("profit"),
        "mark-up (%)": by_fsp("markup"),
        "day-ahead price (€/MWh)": {"": of_accounts("day_ahead_price")},
        "true cost of both markets (€)": {"": of_accounts("whole_true_cost")},
    }
    plots = {k: v for k, v in plots.items() if any(y is not None for ys in v.values() for y in ys)}
    figure, all_axes = panels(len(plots), height_in=2.5)
    numbers, unsafe = [row.repeat for row in rows], [r.repeat for r in rows if r.status == "unsafe"]
    for axes, (title, lines) in zip(all_axes, plots.items(), strict=True):
        for name, values in lines.items():
            of_fsp = title in ("profit (€)", "mark-up (%)")
            style = series_style(fsps.index(name)) if of_fsp else _plain(name)
            style |= {"marker": "", "linewidth": 1.1} if rows[_MOST_MARKERS:] else {}
            values = [math.nan if value is None else value for value in values]
            axes.plot(numbers, values, label=shortened(name) or None, **style)
        if unsafe:
            foot: Any = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot(unsafe, [0] * len(unsafe), "x", color=VERMILION, label="unsafe", **foot)
        axes.set(xlabel="repeat", ylabel=title)
        axes.update_datalim([(numbers[0], 0.0)])
        axes.autoscale_view()
        whole_numbers(axes.xaxis)
    legend(figure)
    caption = "Each repeat of the same scenario." + " Number 0 is the rehearsal." * (not numbers[0])
    return Chart("repeats", figure, caption + selection(_LINES, len(fsps), "FSPs"))


def _plain(name: str) -> dict[str, Any]:
    if name == "true cost":
        return {"color": "grey", "linestyle": "--", "marker": "s"}
    return {"color": INK, "marker": "o"} | ({} if name else {"linestyle": ":", "marker": "."})
