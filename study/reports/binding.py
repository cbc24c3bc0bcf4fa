"""Which limits matter, from the operators' private folders."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..results.binding import LIMITS_FILE, binding_limits, limit_in_words
from ..results.wording import counted, number, selection
from .page import Page
from .run_data import RunData

_ROWS = 50
_HEADING = "Which limits matter?"
Row = dict[str, Any]


def add_binding_limits(page: Page, runs: Sequence[tuple[str, RunData]]) -> None:
    """Each run comes with its title."""
    runs = [(title, run) for title, run in runs if run.summary.status != "infeasible"]
    if not runs:
        return
    if page.public:
        page.section(_HEADING)
        page.note(
            "Only each operator knows what its limits cost, so a public page leaves that out."
        )
        return
    tables = {title: rows for title, run in runs if (rows := _rows(page, run))}
    if not tables:
        return
    page.section(_HEADING)
    if runs[1:]:
        _add_comparison(page, tables)
    else:
        _add_run(page, *tables.values())
    if any(run.has_actual for _, run in runs):
        page.note("These are the first market's hours and values, on the forecast.")


def _rows(page: Page, run: RunData) -> list[Row]:
    named = run.named("tso", "dso")
    page.private_read.update(n for n in named if (run.folder / n / LIMITS_FILE).is_file())
    return binding_limits(run.folder, run.summary, periods=run.periods).to_dict("records")


def _add_run(page: Page, rows: list[Row]) -> None:
    page.lead(_lead(rows))
    shown = rows[:_ROWS]
    is_shared = any(_is_shared(row) for row in shown)
    columns = {
        "operator": [row["operator"] for row in shown],
        "limit": [_name(row) for row in shown],
        "at": [f"{row['limit']:.6g} {row['unit']}".replace("-", "−") for row in shown],
        "hours": [_hours(row["hours"]) for row in shown],
        "1 % more room saves €": [number(row["value_of_1_pct"]) for row in shown],
        "shadow value € per unit": [number(row["shadow_value"]) for row in shown],
        "shared value € per unit": [number(row["shared_value"]) for row in shown if is_shared],
        "hours with no price": [_hours(row["unpriced_hours"]) for row in shown],
    }
    page.columns("binding limits", columns)
    page.note(
        "The hours are those in which the limit is reached or broken. The shadow value is what "
        "one MW, MVA, Mvar, degree or p.u. more room would save over the run, at the rate of the "
        "first small step. A large step saves less, as other limits then bind."
        + " Where limits bind together, as parallel circuits do, one alone saves nothing. Each "
        "then has a shared value, which is its part of what they save together, and the saving "
        "for 1 % is of that."
        * is_shared
        + _caveats(shown)
        + selection(_ROWS, len(rows), "limits, the most valuable")
    )


def _add_comparison(page: Page, tables: dict[str, list[Row]]) -> None:
    by_limit: dict[tuple[str, str], dict[str, Row]] = {}
    for title, rows in tables.items():
        for row in rows:
            # Under some schemes the parent prices an interface, and under others the DSO.
            operator = row["operator"] * (row["kind"] != "interface")
            by_limit.setdefault((operator, _name(row)), {}).setdefault(title, row)
    ranked = sorted(by_limit.items(), key=lambda item: -max(map(_value, item[1].values())))
    title, rows = next(iter(tables.items()))
    page.lead(f"Under {title}, {_lead(rows, 'the')}")
    shown = ranked[:_ROWS]
    columns = {
        "operator": [operator for (operator, _), _ in shown],
        "limit": [name for (_, name), _ in shown],
        **{f"{title} €": [_cell(own.get(title)) for _, own in shown] for title in tables},
    }
    page.columns("binding limits", columns)
    page.note(
        "Each figure is what 1 % more room would save in that run, at the rate of the first small "
        "step. A blank means that the limit is not reached, and a star that it is reached or "
        "broken in hours for which the scheme gives no price. Under a layered scheme, the saving "
        "is that of the first market that the limit holds back."
        + selection(_ROWS, len(ranked), "limits, the most valuable")
    )


def _lead(rows: list[Row], the: str = "The") -> str:
    best, count = rows[0], counted(len(rows), "limit")
    if not _value(best) > 0:
        return f"{the} grids reach or break {count}, but none is known to have cost anything."
    together = ", if those that bind with it get as much" * _is_shared(best)
    return (
        f"{the} limit that matters most is {_name(best)}, in {best['operator']}. It binds for "
        f"{_hours(best['hours'])} h, and 1 % more room there would save about "
        f"{number(_value(best), 0 if _value(best) >= 100 else 2)} €{together}."
    )


def _caveats(rows: list[Row]) -> str:
    return (
        " The values leave out the hours with no price: the limit was broken then, or the scheme "
        "does not tell its operator what the limit has cost."
    ) * any(row["unpriced_hours"] for row in rows)


def _name(row: Row) -> str:
    return limit_in_words(row["kind"], row["element"], row["outage"], row["side"])


def _value(row: Row) -> float:
    return 0.0 if pd.isna(row["value_of_1_pct"]) else row["value_of_1_pct"]


def _is_shared(row: Row) -> bool:
    return bool(abs(row["shared_value"] - row["shadow_value"]) > 0.01 * row["shared_value"])


def _hours(hours: float) -> str:
    return f"{hours:,.6g}" if hours else ""


def _cell(row: Row | None) -> str:
    return number(row["value_of_1_pct"]) + "*" * bool(row["unpriced_hours"]) if row else ""
