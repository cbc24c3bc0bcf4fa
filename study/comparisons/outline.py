"""A comparison in lines and tables, for the terminal and for a notebook."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from ..results.cost_split import WHAT_CONGESTION_IS, CostSplit, part_columns, shared_notes
from ..results.display import Block, Line, Notes, Standing, Table
from ..results.wording import figure, label_of, lead_of, titled
from .lateness import shared_links
from .row import (
    Row,
    control_columns,
    forecast_columns,
    forecast_notes,
    money_columns,
    time_columns,
    time_notes,
)

_CASES_PER_TABLE = 4
_GRAVITY = ("failed", "infeasible", "unsupported", "unsafe", "safe")


def side_by_side(rows: Sequence[Row], splits: Sequence[CostSplit | None] = ()) -> Iterator[Block]:
    several = len({row.case for row in rows}) > 1
    yield from _cases(rows) if several else _one_case(rows)
    yield from _cost_splits(rows, splits, several)
    words = int(any(row.planned_status for row in rows))
    yield from _further(rows, several, forecast_columns(rows, figure), forecast_notes(rows), words)
    yield from _further(rows, several, time_columns(rows, figure), time_notes(rows))
    if not several:
        yield from _further(rows, several, _effort(rows), ())
    yield _notes(rows, with_case=several)


def _one_case(rows: Sequence[Row]) -> Iterator[Block]:
    span = f", totals for {rows[0].hours:,g} h" if rows[0].hours not in (None, 1) else ""
    yield from (Line(f"{rows[0].case}{span}", "title"), Line())
    costs = {"cost €": [figure(row.total_cost) for row in rows]}
    costs["ineff. %"] = [_percent(row.inefficiency) for row in rows]
    if any(row.extra_cost is not None for row in rows):
        costs["extra €"] = [figure(row.extra_cost) for row in rows]
    names = [row.title for row in rows], [Standing(row.standing) for row in rows]
    lines = list(zip(*names, *costs.values(), strict=True))
    yield from (Table(("scheme", "verdict", *costs), lines, words=2), Line())
    yield Line("Inefficiency is the cost above common's. An unsafe result shows no saving.")
    benchmarks = [row for row in rows if row.untimed] or rows
    if sum(row.scheme == "common" and row.inefficiency == 0 for row in benchmarks) > 1:
        yield Line("Each row is measured against the common market with the same rules.")
    for more in filter(None, (money_columns(rows), control_columns(rows))):
        yield Line()
        lines = zip(
            [row.title for row in rows], *(map(figure, own) for own in more.values()), strict=True
        )
        yield Table(("scheme", *more), list(lines))
    if penalised := [row for row in rows if row.subscription_penalty]:
        yield Line()
        lines = [(r.title, figure(r.subscription_penalty)) for r in penalised]
        yield Table(("paid by DSOs to the TSO", "subscription penalties €"), lines)


def _effort(rows: Sequence[Row]) -> dict[str, list[str]]:
    is_joint = any(row.power_flow_rounds for row in rows)
    keys = {"rounds": "rounds"} | ({"power_flow_rounds": "power-flow\nrounds"} if is_joint else {})
    keys |= {"messages": "messages", "bytes": "bytes"}
    return {title: [figure(getattr(row, key), 0) for row in rows] for key, title in keys.items()}


def _cost_splits(
    rows: Sequence[Row], splits: Sequence[CostSplit | None], with_case: bool
) -> Iterator[Block]:
    known = [(row, split) for row, split in zip(rows, splits, strict=False) if split]
    parted = [(row, split.whole) for row, split in known if split.whole]
    columns = part_columns(parts for _, parts in parted) if parted else {}
    figures = {title: list(map(figure, own)) for title, own in columns.items()}
    titled_splits = [(f"{row.case}: " * with_case + row.title, split) for row, split in known]
    remarks = [*[WHAT_CONGESTION_IS] * bool(parted), *shared_notes(titled_splits)]
    yield from _further([row for row, _ in parted], with_case, figures, remarks)


def _further(
    rows: Sequence[Row],
    with_case: bool,
    columns: Mapping[str, Sequence[str]],
    remarks: Iterable[str],
    words: int = 0,
) -> Iterator[Block]:
    """A table of more figures, if there are any. So many of its first columns hold `words`."""
    if columns:
        names = {"case": [row.case for row in rows]} if with_case else {}
        names["scheme"] = [row.title for row in rows]
        lines = list(zip(*names.values(), *columns.values(), strict=True))
        yield from (Line(), Table((*names, *columns), lines, words=len(names) + words))
    if notes := " ".join(remarks):
        yield from (Line(), Line(notes, "paragraph"))


def _cases(rows: Sequence[Row]) -> Iterator[Block]:
    cells: defaultdict[str, defaultdict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    timed = [row.options for row in rows if not row.untimed]
    left_out = ("step", "samples", *(shared_links(timed) if len(timed) < len(rows) else ()))
    for row in rows:
        # Runs that differ only in their step share a line, which shows their range.
        label = label_of({k: v for k, v in row.options.items() if k not in left_out})
        label = row.label if row.untimed else label
        cells[titled(row.scheme, label or row.options.get("pricing", ""))][row.case].append(row)
    cases = list(dict.fromkeys(row.case for row in rows))
    yield Line("Inefficiency in %: the cost above the common market's", "title")
    for first in range(0, len(cases), _CASES_PER_TABLE):
        shown = cases[first : first + _CASES_PER_TABLE]
        lines = [(title, *(_cell(by_case[c]) for c in shown)) for title, by_case in cells.items()]
        yield Line()
        yield Table(("scheme", *shown), lines)
    if any(row.extra_cost for row in rows):
        yield from (Line(), Line("The same in €", "title"))
        for first in range(0, len(cases), _CASES_PER_TABLE):
            shown = cases[first : first + _CASES_PER_TABLE]
            lines = [(title, *(_euros(own[c]) for c in shown)) for title, own in cells.items()]
            yield from (Line(), Table(("scheme", *shown), lines))
    if steps := sorted({row.options["step"] for row in rows if "step" in row.options}):
        yield Line()
        yield Line(f"aggregation is over steps of {', '.join(f'{step:g}' for step in steps)} MW.")


def _cell(rows: Sequence[Row]) -> str:
    safe = [row for row in rows if row.market_standing == "safe"]
    if not safe:
        return Standing(rows[0].market_standing if rows else "-")
    if rows[0].is_plain_common:
        return f"{figure(safe[0].total_cost)} €"
    shares = [row.inefficiency for row in safe if row.inefficiency is not None]
    if len(rows) == 1 or not shares:
        return _percent(safe[0].inefficiency)
    return f"{_percent(min(shares))} to {_percent(max(shares))}"


def _euros(rows: Sequence[Row]) -> str:
    safe = (row.extra_cost for row in rows if row.market_standing == "safe")
    extra = [own for own in safe if own is not None]
    ends = dict.fromkeys(map(figure, (min(extra, default=None), max(extra, default=None))))
    return " to ".join(ends)


def _notes(rows: Sequence[Row], with_case: bool) -> Notes:
    """The gravest first, as a notebook may leave out the last."""
    titles: defaultdict[tuple[str, str, str], list[str]] = defaultdict(list)
    for row in sorted(rows, key=lambda row: _GRAVITY.index(row.status)):
        if row.full_note:
            label = row.label or row.options.get("pricing", "") if with_case else row.label
            titles[row.case, row.standing, row.full_note].append(titled(row.scheme, label))
    notes = []
    for (case, status, note), names in titles.items():
        where = f" on {case}" if with_case else ""
        lead = Line(f"{lead_of(status)}{where}: {', '.join(names)}", "paragraph")
        notes.append([Line(), lead, Line(note, "paragraph", indent=2)])
    return Notes(notes, '.table["note"]')


def _percent(share: float | None) -> str:
    return figure(None if share is None else 100 * share)
