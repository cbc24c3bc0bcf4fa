"""The page of `flexrelay reinforce`."""

from collections.abc import Sequence

from matplotlib.ticker import FuncFormatter

from ..reinforcing.appraisal import Appraisal, is_safe
from ..reinforcing.folder import BASE_FOLDER, Reinforcement
from ..reinforcing.outline import answer, remarks, table
from ..results.wording import number, selection, shortened
from .drawing import BLUE, INK, legend, panels
from .page import Badge, Chart, Page

_MOST_BARS = 25


def describe_reinforcement(page: Page, done: Reinforcement) -> None:
    ranking = done._ranking
    rows, tone = ranking.rows, "safe" if is_safe(ranking.base) else ranking.base["standing"]
    page.verdict(
        f"Reinforce or buy: {ranking.title}",
        "mixed" if any(row.makes_safe for row in rows) else tone,
        answer(ranking),
        [*remarks(ranking), *(f"Warning: {warning}" for warning in done.warnings)],
    )
    if rows:
        page.section("Ranking")
        saving = [row for row in rows if row.yearly_saving is not None]
        if saving[1:] or any(row.annuity for row in saving):
            page.chart(_savings_chart(saving))
        shown = table(ranking, number)
        header = [title.replace("\n", " ") for title in shown.header]
        cells = ([name, Badge(status), *figures] for name, status, *figures in shown.rows)
        page.table("ranking", header, cells)
        _add_candidates(page, done, rows)
    page.note(f"To draw the case with nothing built, report on its folder `{BASE_FOLDER}`.")


def _add_candidates(page: Page, done: Reinforcement, rows: Sequence[Appraisal]) -> None:
    columns = {
        "candidate": [row.candidate for row in rows],
        "lines": [row.lines for row in rows],
        "investment (€)": [number(row.cost, 0) for row in rows],
    }
    private = {
        "why it was tried": [row.why for row in rows],
        "most valuable limit once it is built": [row.binds_next for row in rows],
    }
    if not page.public and any(map(any, private.values())):
        columns |= private
        page.private_read |= {x.operator for own in done._stored.candidates for x in own.circuits}
    page.section("Candidates")
    page.columns("candidates", columns | {"note": [row.note for row in rows]})


def _savings_chart(rows: Sequence[Appraisal]) -> Chart:
    shown = rows[:_MOST_BARS]
    figure, (axes,) = panels(1, height_in=0.9 + 0.3 * len(shown))
    savings = [row.yearly_saving or 0.0 for row in shown]
    axes.barh(range(len(shown)), savings, height=0.6, color=BLUE, label="saving")
    caption = "What each candidate would save in a year, if it alone were built."
    if priced := {i: row.annuity for i, row in enumerate(shown) if row.annuity is not None}:
        axes.plot(list(priced.values()), list(priced), "D", color=INK, mec="white", label="annuity")
        caption += " It pays if its bar reaches beyond its annuity."
        legend(figure)
    axes.set_yticks(range(len(shown)), [shortened(row.candidate, 40) for row in shown])
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:z,.12g}"))
    axes.locator_params("x", nbins=6)
    axes.set_xlabel("€ a year")
    axes.grid(False, axis="y")
    axes.invert_yaxis()
    return Chart("savings", figure, caption + selection(len(shown), len(rows), "candidates"))
