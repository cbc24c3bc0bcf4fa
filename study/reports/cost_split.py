"""What congestion cost: the section that splits the cost of one run, or of several."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.ticker import FuncFormatter, MaxNLocator

from ..launch.references import why_no_split
from ..results.cost_split import (
    ALL,
    HALF_A_CENT,
    CostSplit,
    Parts,
    is_safe,
    obstacle,
    part_columns,
    paying,
    shared_notes,
)
from ..results.wording import listed, number, selection, shortened
from .drawing import BLUE, GREY, INK, ORANGE, VERMILION, legend, panels
from .page import Chart, Page
from .run_data import RunData

_ROWS, _BARS = 200, 24
_UNSAFE = ", unsafe"
# Of the longest bar.
_VISIBLE = 0.03
_STYLES: dict[str, dict[str, Any]] = {
    "balancing €": {"color": BLUE},
    "balancing and losses €": {"color": GREY},
    "losses €": {"color": ORANGE, "hatch": ".."},
    "congestion €": {"color": VERMILION, "hatch": "//"},
}
Titled = Sequence[tuple[str, Parts]]


def add_cost_split(page: Page, runs: Sequence[tuple[str, RunData]]) -> None:
    """Each run comes with its title. One that has no cost is left out."""
    cleared = [(title, run) for title, run in runs if run.summary.total_cost is not None]
    found = [(_marked(title, run), _split(run)) for title, run in cleared]
    if not found:
        return
    page.section("What did congestion cost?")
    known = [(title, split) for title, split in found if split]
    wholes = [(title, split.whole) for title, split in known if split.whole]
    if wholes:
        page.lead(_lead(wholes[0][1]) if len(found) == 1 else _lead_of_several(wholes))
        _add_figures(page, known, wholes, alone=len(found) == 1)
    if missing := [title for title, split in found if not split]:
        which = f" under {listed(missing)}" * bool(known)
        first = ", once without --public" * page.public
        page.note(
            f"For this figure{which}, the market must clear again with no limits, which takes "
            f"about as long as the run did. Use flexrelay report --cost-split{first}."
        )
    page.note(" ".join(shared_notes([(title, split or CostSplit()) for title, split in found])))


def _marked(title: str, run: RunData) -> str:
    return title + _UNSAFE * (not is_safe(run.result._summary))


def _split(run: RunData) -> CostSplit | None:
    if split := run.split:
        return split
    reason = obstacle(run.result._summary) if run.public else why_no_split(run.result)
    return CostSplit(reason=reason) if reason else None


def _lead(whole: Parts) -> str:
    total, free = number(whole.total), number(whole.uncongested)
    if abs(whole.congestion) < HALF_A_CENT:
        lead = f"Congestion cost nothing: with no limits the market would cost the same {total} €"
    else:
        verb = "Congestion cost" if whole.congestion > 0 else "The limits saved this scheme"
        lead = (
            f"{verb} {number(abs(whole.congestion))} €. The market cost {total} €, and with no "
            f"limits it would cost {free} €"
        )
    if not whole.losses:
        return f"{lead}{', for balancing' * bool(whole.balancing)}."
    balancing, losses = number(whole.balancing), number(whole.losses)
    return f"{lead}: {balancing} € for balancing and {losses} € for losses."


def _lead_of_several(wholes: Titled) -> str:
    """An unsafe run is cheap only because it bought too little."""
    wholes = [own for own in wholes if not own[0].endswith(_UNSAFE)] or wholes
    (cheapest, low), *_, (dearest, high) = sorted([*wholes] * 2, key=lambda own: own[1].congestion)
    if high.congestion - low.congestion < HALF_A_CENT:
        lead = f"Congestion cost {number(low.congestion)} € under {listed([t for t, _ in wholes])}."
    else:
        lead = (
            f"Congestion cost from {number(low.congestion)} € under {cheapest} to "
            f"{number(high.congestion)} € under {dearest}."
        )
    return lead


def _add_figures(
    page: Page, known: Sequence[tuple[str, CostSplit]], wholes: Titled, alone: bool
) -> None:
    payers = [(title, name, parts) for title, split in known for name, parts in paying(split)]
    if alone:
        bars = [(name, parts) for _, name, parts in payers]
        rows = [*bars[:_ROWS], *[(ALL, wholes[0][1])] * (len(bars) != 1)]
        if chart := _chart(bars, "operators"):
            page.chart(chart)
        _add_table(page, "cost split", {"paid by": [name for name, _ in rows]}, rows)
    else:
        if chart := _chart(wholes, "runs"):
            page.chart(chart)
        _add_table(page, "cost split", {"scheme": [title for title, _ in wholes]}, wholes)
        page.note(
            "Each scheme is measured against itself with no limits. So what it would waste even "
            "then counts as balancing, and only the totals rank the schemes."
        )
        if shown := payers[:_ROWS]:
            names = {"scheme": [row[0] for row in shown], "paid by": [row[1] for row in shown]}
            _add_table(page, "cost split by operator", names, [row[1:] for row in shown])
    if payers:
        page.note(
            "An operator's figures are what it pays for bids and at its interfaces under the "
            "scheme's rules, whoever owns the limit. One that pays nothing is left out."
            + selection(_ROWS, len(payers), "rows")
        )


def _add_table(page: Page, name: str, names: Mapping[str, Sequence[str]], rows: Titled) -> None:
    columns = part_columns(parts for _, parts in rows)
    page.columns(name, {**names, **{key: list(map(number, own)) for key, own in columns.items()}})


def _chart(rows: Titled, which: str) -> Chart | None:
    """None for one visible bar, for equal bars, and for bars of one part."""
    shown = rows[:_BARS]
    columns = part_columns(parts for _, parts in shown)
    totals = columns.pop("total €")
    columns = {k: own for k, own in columns.items() if any(abs(x or 0) > HALF_A_CENT for x in own)}
    sizes = [sum(abs(x or 0.0) for x in own) for own in zip(*columns.values(), strict=True)]
    if sum(size > _VISIBLE * max(sizes) for size in sizes) < 2:
        return None
    if len(columns) < 2 or len({number(parts.congestion, 0) for _, parts in shown}) < 2:
        return None
    figure, (axes,) = panels(1, height_in=0.9 + 0.3 * len(shown))
    places = range(len(shown))
    ends = {is_cost: [0.0] * len(shown) for is_cost in (True, False)}
    for title, own in columns.items():
        widths = [x or 0.0 for x in own]
        starts = [ends[width >= 0][i] for i, width in enumerate(widths)]
        label = title.removesuffix(" €")
        axes.barh(places, widths, 0.65, starts, label=label, edgecolor="white", **_STYLES[title])
        for i, width in enumerate(widths):
            ends[width >= 0][i] += width
    if any(ends[False]):
        axes.plot([x or 0.0 for x in totals], places, "D", color=INK, label="total")
        axes.axvline(0, color=INK, linewidth=0.8)
    axes.set_yticks(places, [shortened(name, 36) for name, _ in shown])
    axes.set(xlabel="cost (€)", ylim=(len(shown) - 0.5, -0.5))
    axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:z,.10g}".replace("-", "−")))
    axes.grid(visible=False, axis="y")
    legend(figure)
    caption = "The parts of the cost." + " A part left of zero is earned." * any(ends[False])
    return Chart("cost split", figure, caption + selection(_BARS, len(rows), which))
