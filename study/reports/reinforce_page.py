"""The page of `flexrelay reinforce`."""

from collections.abc import Iterator, Sequence

from matplotlib.ticker import FuncFormatter

from ..reinforcing.appraisal import Appraisal, is_safe
from ..reinforcing.folder import BASE_FOLDER, Reinforcement
from ..reinforcing.outline import answer, caveats, of_the_base, table
from ..results.wording import lead_of, number, selection, shortened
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
        of_the_base(ranking),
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
    page.section("How to read it")
    for text in (*caveats(ranking), *(f"Warning: {warning}" for warning in done.warnings)):
        page.note(text)
    page.note(f'The folder "{BASE_FOLDER}" holds the run with nothing built.')
    if rows:
        page.section("Candidates")
    for row in rows:
        page.subsection(row.candidate)
        page.note(" ".join(_of_a_candidate(row, page.public)))
    if not page.public and any(row.why or row.binds_next for row in rows):
        page.private_read |= {x.operator for own in done._stored.candidates for x in own.circuits}


def _of_a_candidate(row: Appraisal, is_public: bool) -> Iterator[str]:
    cost = "" if row.cost is None else f", for {number(row.cost, 0)} €"
    yield f"It reinforces {row.lines}{cost}."
    if row.why and not is_public:
        yield f"It was tried because {row.why}."
    if row.binds_next and not is_public:
        yield f"Once it is built, the most valuable limit is that of {row.binds_next}."
    if row.note:
        yield f"{lead_of(row.status)}: {row.note}."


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
