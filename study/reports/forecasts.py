"""What forecast errors did to a run: its unsafe draws, its deliveries, its margins and stages."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..results.calendar import Calendar
from ..results.forecast_totals import interval
from ..results.forecast_wording import limits_table, stages_table
from ..results.summary import PeriodResult, Summary
from ..results.wording import number, selection
from .bands import add_bands
from .drawing import BLUE, INK, LIMIT, ORANGE, SKY, panels
from .page import Chart, Page
from .run_data import RunData
from .seasons import ticks_of
from .timeline import finish_axes, finish_timeline, period_edges

_ROWS = 200
# Less would be printed as 0.
_LEAST = 5e-4
_UNITS = {"voltage": "p.u.", "angle": "°", "apparent": "MVA", "unbalance": "%"}
_UNITS |= dict.fromkeys(("reactive", "interface-reactive"), "Mvar")


def add_forecasts(page: Page, run: RunData, calendar: Calendar | None = None) -> None:
    """With a `calendar`, for a long run by its days. Of a part of a run, only the figures."""
    summary, is_whole = run.summary, run.periods is None
    margins = _margins(run) if is_whole else []
    if not (margins or run.has_actual or run.has_draws):
        return
    page.section("Forecast errors")
    if chart := _by_day(summary, calendar) if calendar else _by_period(run):
        page.chart(chart)
    if is_whole:
        _add_limits(page, summary)
    if not calendar:
        add_bands(page, run)
    if is_whole:
        _add_margins(page, margins)
        _add_undelivered(page, summary)
        _add_stages(page, summary)


def _by_period(run: RunData) -> Chart | None:
    periods = run.summary.periods
    if len(periods) < 2:
        return None
    edges, _ = period_edges(run)
    shares = _values(periods, "unsafe_share", "unsafe_low", "unsafe_high")
    imbalance, undelivered = _values(periods, "imbalance_mw", "undelivered_mw")
    amounts = {"imbalance left\n(MW)": imbalance, "not delivered\n(MW)": undelivered}
    if not (drawn := _draw(run.summary, edges, shares, amounts)):
        return None
    figure, caption = drawn
    finish_timeline(figure, run, edges)
    caption += " A positive imbalance is a shortage." * _shows(imbalance)
    if any(period.status == "unsafe" for period in periods):
        how = "in what happened" if run.has_actual else "on the forecast"
        caption += f" The shaded periods were unsafe {how}."
    return Chart("forecast-errors", figure, caption.strip())


def _by_day(summary: Summary, calendar: Calendar) -> Chart | None:
    shares, sums = [], []
    for day in calendar.days:
        keys = ("weight_h", "unsafe_share", "imbalance_mw", "undelivered_mw")
        hours, share, imbalance, undelivered = _values(day.periods, *keys)
        mean, draws = float(share.mean()), summary.settings.samples * len(share)
        shares.append((mean, *(interval(mean, draws) if mean >= 0 else (mean, mean))))
        sums.append((abs(imbalance) @ hours, undelivered @ hours))
    edges = np.arange(len(shares) + 1) - 0.5
    names = ["imbalance left\n(MWh)", "not delivered\n(MWh)"]
    amounts = dict(zip(names, np.transpose(sums), strict=True))
    if len(shares) < 2 or not (drawn := _draw(summary, edges, np.transpose(shares), amounts)):
        return None
    figure, caption = drawn
    finish_axes(figure, edges, "day")
    ticks = ticks_of(calendar.days)
    for axes in figure.axes:
        axes.set_xticks(list(ticks), list(ticks.values()), size=8)
    if any(map(_shows, amounts.values())):
        caption += " Each day counts at its weight, and its shortages and surpluses add up."
    return Chart("forecast-errors-by-day", figure, caption.strip())


def _values(periods: Sequence[PeriodResult], *keys: str) -> np.ndarray:
    """By key and period, with NaN for no value."""
    return np.array([[getattr(period, key) for key in keys] for period in periods], float).T


def _shows(values: np.ndarray) -> bool:
    return bool((abs(values) >= _LEAST).any())


def _draw(
    summary: Summary, edges: np.ndarray, shares: np.ndarray, amounts: dict[str, np.ndarray]
) -> tuple[Figure, str] | None:
    """`shares` are the unsafe ones, and the ends of their intervals. No panel holds only zeros."""
    amounts = {name: own for name, own in amounts.items() if _shows(own)}
    if not (count := (has_shares := bool((shares[0] > 0).any())) + len(amounts)):
        return None
    figure, all_axes = panels(count, columns=1, height_in=1.8)
    caption = ""
    if has_shares:
        axes, (share, low, high) = all_axes.pop(0), 100 * shares
        axes.stairs(high, edges, baseline=low, fill=True, color=SKY, label="95 % interval")
        axes.stairs(share, edges, baseline=None, color=INK, label="share")
        if risk := summary.options.get("risk"):
            axes.axhline(100 * risk, label="risk asked for", **LIMIT)
            caption = " The risk holds for each grid by itself."
        axes.set(ylabel="unsafe draws\n(%)", ylim=(0, None))
        draws = summary.settings.samples
        caption = f"The share of {draws:,} draws a period in which some grid is unsafe.{caption}"
    for axes, (name, own), colour in zip(all_axes, amounts.items(), (BLUE, ORANGE), strict=False):
        axes.stairs(own, edges, fill=True, color=colour)
        axes.set_ylabel(name)
        if name.startswith("imbalance"):
            caption += " The imbalance that nobody bought fell to the TSO's reference bus."
        else:
            caption += " What is not delivered was awarded, but lay beyond the assets' reach."
    return figure, caption


def _add_limits(page: Page, summary: Summary) -> None:
    if not (summary.samples and (limits := summary.samples.limits)):
        return
    page.printed("limits by draws", limits_table(summary, _ROWS))
    page.note(
        "How often the draws break each limit, with its interval at 95 %. A draw can break "
        "several, so the shares do not add up."
        + selection(_ROWS, len(limits), "limits, the most often broken")
    )


def _margins(run: RunData) -> list[tuple[str, ...]]:
    """Each limit with its widest margin, the widest for the limit's size first."""
    if not run.summary.options.get("risk"):
        return []
    found = [row for operator in run.named("tso", "dso") for row in _widest(run, operator)]
    return [row for _, row in sorted(found, reverse=True)]


def _widest(run: RunData, operator: str) -> Iterator[tuple[float, tuple[str, ...]]]:
    widest = None
    for rows in run.private_chunks(operator, "margins", ("kind", "element", "limit", "kept_to")):
        stated = pd.to_numeric(rows["limit"], errors="coerce")
        margin = rows["kept_to"] - stated
        rows = rows.assign(limit=stated, margin=margin.abs(), is_floor=margin > 0)
        both = rows if widest is None or widest.empty else pd.concat([widest, rows])
        both = both.sort_values("margin", ascending=False, kind="stable")
        widest = both.drop_duplicates(["kind", "element", "is_floor"])
    for row in () if widest is None else widest.to_dict("records"):
        figures = (number(row[key], 4) for key in ("limit", "kept_to"))
        cells = (operator, row["element"], *figures, _UNITS.get(row["kind"], "MW"))
        yield row["margin"] / max(abs(row["limit"]), _LEAST), (*cells, str(row["period"]))


def _add_margins(page: Page, rows: Sequence[tuple[str, ...]]) -> None:
    if rows:
        header = ("operator", "limit", "stated", "kept to", "unit", "in period")
        page.table("margins", header, rows[:_ROWS])
        page.note(
            "The widest margin that the first market kept to each limit, from the operators' "
            "private folders." + selection(_ROWS, len(rows), "limits, the widest for their size")
        )


def _add_undelivered(page: Page, summary: Summary) -> None:
    by_fsp = summary.outturn.undelivered if summary.outturn else {}
    fsps = sorted((fsp for fsp in by_fsp if by_fsp[fsp] >= _LEAST), key=lambda fsp: -by_fsp[fsp])
    if fsps:
        rows = ((fsp, number(by_fsp[fsp], 3)) for fsp in fsps[:_ROWS])
        page.table("deliveries", ("FSP", "awarded but not delivered MWh"), rows)
        page.note(selection(_ROWS, len(fsps), "FSPs, those that fell short the most"))


def _add_stages(page: Page, summary: Summary) -> None:
    if summary.stages:
        page.printed("stages", stages_table(summary))
        page.note(
            "The totals on this page are those of the markets. The stages that judge the draws and "
            "what was delivered are not in them."
        )
