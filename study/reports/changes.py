"""What the market changed: the limits before and after, the energy that it moved, and the money."""

from collections import Counter
from collections.abc import Iterator, Sequence

from ..results.change_wording import state_in_words
from ..results.summary import PLANTS, Summary
from ..results.totals import NO_BALANCE
from ..results.wording import hours, listed, number, selection
from .breaches import Breaches
from .page import Badge, Cell, Page
from .run_data import RunData

_ROWS = 200
Runs = Sequence[tuple[str, RunData]]


def add_changes(page: Page, runs: Runs) -> None:
    """Each run comes with its title."""
    page.section("What did the market change?")
    _add_limits(page, runs)
    if cleared := [(title, run.summary) for title, run in runs if run.summary.operators]:
        _add_energy(page, cleared, alone=not runs[1:])
        _add_payments(page, cleared, alone=not runs[1:])


def _add_limits(page: Page, runs: Runs) -> None:
    befores = {run.before.folder: run.before for _, run in runs if run.before}
    before = next(iter(befores.values())) if len(befores) == 1 else None
    if before:
        after = f" After it, {state_in_words(runs[0][1].summary)}." if not runs[1:] else ""
        page.lead(f"Before the market, {state_in_words(before.summary)}.{after}")
    elif not befores:
        page.note(f"The grids before the market are not shown: {runs[0][1].why_no_before}.")
    states = [("no market", before)] if before else []
    for title, run in runs:
        states += [(f"before {title}", run.before)] if run.before and not before else []
        states.append((title if runs[1:] else "after the market", run))
    if any(run.summary.violations for _, run in states):
        page.columns("before and after", _limit_columns(states))
    if before and not runs[1:]:
        _add_each_limit(page, before, runs[0][1])
    if before and before.violations[before.named("tso")[0]]:
        for warning in (own for own in before.summary.warnings if own.startswith(NO_BALANCE)):
            page.note(f"W{warning[1:]}. Its own broken limits depend on that choice.")


def _limit_columns(states: Runs) -> dict[str, Sequence[Cell]]:
    summaries = [run.summary for _, run in states]
    limits = [[x.largest for own in run.breaches.limits.values() for x in own] for _, run in states]
    kinds = [Counter(found.kind for found in own) for own in limits]

    def known(cells: Sequence[str]) -> list[str]:
        return [x * (own.status != "infeasible") for x, own in zip(cells, summaries, strict=True)]

    return {
        "": [title for title, _ in states],
        "verdict": [Badge(own.status) for own in summaries],
        "hours unsafe": known([hours(own.unsafe_hours) for own in summaries]),
        "violations": known([f"{len(own.violations):,}" for own in summaries]),
        "limits broken": known([f"{len(own):,}" for own in limits]),
        "of which": [
            listed([f"{n:,} {kind}" for kind, n in own.most_common()] or [""]) for own in kinds
        ],
    }


def _add_each_limit(page: Page, before: RunData, after: RunData) -> None:
    old, new = (dict(_by_limit(run.breaches)) for run in (before, after))
    keys = sorted(old | new, key=lambda key: (-new.get(key, (0,))[0], -old.get(key, (0,))[0]))
    if not old:
        return
    rows = []
    for key in keys[:_ROWS]:
        cells: list[tuple[float | None, float | None]]
        cells = [own.get(key, (0.0, None)) for own in (old, new)]
        if after.summary.status == "infeasible":
            cells[1] = (None, None)
        places = 6 if any(excess and excess < 1e-3 for _, excess in cells) else 4
        shown = [("" if h is None else hours(h), number(excess, places)) for h, excess in cells]
        rows.append((*key[:2], shown[0][0], shown[1][0], shown[0][1], shown[1][1], key[2]))
    header = ("operator", "limit", "hours broken before", "hours broken after")
    header += ("largest excess before", "largest excess after", "unit")
    page.columns("each limit", dict(zip(header, zip(*rows, strict=True), strict=True)))
    page.note(selection(_ROWS, len(keys), "limits, those broken the longest"))


def _by_limit(breaches: Breaches) -> Iterator[tuple[tuple[str, ...], tuple[float, float]]]:
    for limit in (limit for own in breaches.limits.values() for limit in own):
        found = limit.largest
        name = found.element + " after an outage" * bool(found.outage)
        yield (found.operator, name, found.unit), (breaches.hours([limit]), found.excess)


def _add_energy(page: Page, runs: Sequence[tuple[str, Summary]], alone: bool) -> None:
    if not (kinds := sorted({kind for _, own in runs for kind in own.energy})):
        return
    page.subsection("Energy by kind of asset")
    if alone and (curtailed := runs[0][1].curtailed_mwh):
        page.lead(
            f"Curtailed: {listed([f'{number(x, 3)} MWh of {k}' for k, x in curtailed.items()])}."
        )
    columns: dict[str, Sequence[Cell]] = {} if alone else {"scheme": [title for title, _ in runs]}
    for kind, way in ((kind, way) for kind in kinds for way in ("down", "up")):
        mwh = [getattr(own.energy.get(kind), f"{way}_mwh", 0.0) for _, own in runs]
        word = "curtailed" if way == "down" and kind in PLANTS else way
        columns |= {f"{kind} {word}, MWh": [number(x, 3) for x in mwh]} if any(mwh) else {}
    page.columns("energy", columns)
    page.note("What one layer or market buys and another undoes is not counted.")


def _add_payments(page: Page, runs: Sequence[tuple[str, Summary]], alone: bool) -> None:
    amounts = [{(x.payer, x.payee): x.amount for x in own.payments} for _, own in runs]
    pairs = list(dict.fromkeys(pair for own in amounts for pair in own))
    if not pairs:
        return
    pairs.sort(key=lambda pair: -max(own.get(pair, 0.0) for own in amounts))
    page.subsection("Who pays whom")
    page.table(
        "payments",
        ("payer", "payee", *(("€",) if alone else (f"{title}, €" for title, _ in runs))),
        ((*pair, *(number(own.get(pair)) for own in amounts)) for pair in pairs[:_ROWS]),
    )
    page.note(
        "Each sum is what is left of all that the two owe each other. An FSP pays where it saves "
        "fuel by going down." + selection(_ROWS, len(pairs), "pairs, those with the largest sums")
    )
