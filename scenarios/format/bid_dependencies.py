"""The columns of `bids.csv` that bind bids to each other: groups, and conditions."""

import re
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import Any

from ...market.bids.bid import Clause
from ...market.bids.groups import KINDS, unmet_need
from ...market.periods import Periods
from ..tables.cells import quoted
from ..tables.faults import Faults
from ..tables.table import Column, Row

_CONDITIONS = ("available_if", "unavailable_if")
# A group's name is read as a bus's is, so that 7 and 7.0 are one.
TIE_COLUMNS = (*(Column(k, "bus") for k in KINDS), *(Column(name, "text") for name in _CONDITIONS))
_TERM = re.compile(r"(not\s+)?(.+?)\s*@\s*[-\N{MINUS SIGN}]\s*([12])(?:\s+or\s+(?=\S)|$)", re.I)

Term = tuple[str, int, bool]
"""A bid's name, how many periods before, and whether it was activated."""


def check_dependencies(
    rows: Sequence[Row], periods: Periods, faults: Faults, standing: Container[int] = ()
) -> None:
    """The rows with the numbers `standing` have no period in the file."""
    for row in rows:
        if (kinds := [kind for kind in KINDS if kind in row.cells])[1:]:
            faults.add(row.place, f"a bid can be in one group only, not {' and '.join(kinds)}")
    causes = ((_fault_of(kind, own), kind, own) for kind, own in _groups(rows))
    for cause, kind, own in (each for each in causes if each[0]):
        faults.add(place_of(own), f"the {kind} group {quoted(own[0].cells[kind])} {cause}")
    if conditional := [row for row in rows if not row.cells.keys().isdisjoint(_CONDITIONS)]:
        named = {(row.cells.get("bid"), row.cells.get("period")): row for row in rows}
        named |= {(name, "any"): row for (name, _), row in named.items()}
        for row in conditional:
            period = None if row.number in standing else row.cells.get("period")
            for cause in _condition_faults(row, period, named, periods):
                faults.add(row.place, cause)


def place_of(rows: Sequence[Row]) -> str:
    numbers = ", ".join(str(row.number) for row in rows[:10]) + ", ..." * bool(rows[10:])
    return f"{rows[0].place.rpartition(' row ')[0]} rows {numbers}"


def as_ties(rows: Sequence[Row]) -> None:
    """Make sound rows' cells the keywords of a bid. A mark is `NAME@-1` or `NAME@-2`."""
    for kind, own in list(_groups(rows)):
        way = 1 if own[0].cells["direction"] == "up" else -1
        for row in own if kind == "multipart" else ():
            # By price and not by rank, as a standing part may have other fellows in each period.
            row.cells["part"] = way * row.cells["price"]
    places = sorted({row.cells["part"] for row in rows if "part" in row.cells})
    rank = {place: i for i, place in enumerate(places)}
    for cells in (row.cells for row in rows):
        if "part" in cells:
            cells["part"] = rank[cells["part"]]
        if "available_if" in cells or "unavailable_if" in cells:
            one_of, none_of = (_terms(cells.pop(name, "")) or [] for name in _CONDITIONS)
            clauses = [one_of, *([(name, back, not was)] for name, back, was in none_of)]
            cells["needs"] = tuple(_clause(terms) for terms in clauses if terms)


def _clause(terms: Iterable[Term]) -> Clause:
    return tuple((f"{name}@-{back}", was) for name, back, was in terms)


def _groups(rows: Sequence[Row]) -> Iterator[tuple[str, list[Row]]]:
    """As they are in each period, with the bids that stand in all."""
    for kind in KINDS:
        named: defaultdict[str, defaultdict[Any, list[Row]]] = defaultdict(
            lambda: defaultdict(list)
        )
        for row in (row for row in rows if kind in row.cells and row.sound):
            named[row.cells[kind]][row.cells.get("period")].append(row)
        for by_period in named.values():
            standing = by_period.pop(None, [])
            if _fault_of(kind, standing):
                by_period.clear()
            for own in by_period.values() or [[]]:
                yield kind, sorted([*standing, *own], key=lambda row: row.number)


def _fault_of(kind: str, rows: Sequence[Row]) -> str:
    columns = [[row.cells.get(name) for row in rows] for name in ("operator", "direction", "price")]
    operators, _, prices = (list(dict.fromkeys(column)) for column in columns)
    if len({row.cells.get("unit") for row in rows}) > 1:
        return "has active and reactive bids; it needs one kind"
    match unmet_need(kind, *columns):
        case "one operator":
            first, other = operators[:2]
            return f"has bids to {first} and to {other}; it may span buses, not operators"
        case "one direction":
            return "has up and down bids; it needs one direction"
        case "distinct prices":
            return "has parts at the same price; their prices must differ, to give their order"
        case "one price":
            return f"has the prices {prices[0]:g} and {prices[1]:g}; it needs one price"
    return ""


def _terms(text: str) -> list[Term] | None:
    terms, start = [], 0
    while start < len(text):
        if not (found := _TERM.match(text, start)) or "@-" in found[2]:
            return None
        terms.append((found[2], int(found[3]), not found[1]))
        start = found.end()
    return terms


def _condition_faults(
    row: Row, period: float | None, named: dict[Any, Row], periods: Periods
) -> Iterator[str]:
    for column in _CONDITIONS:
        if (terms := _terms(text := row.cells.get(column, ""))) is None:
            example = '"NAME@-1", "not NAME@-2", or several joined by "or"'
            yield f"{column} {quoted(text)} is not understood; write {example}"
        for name, back, _ in terms or ():
            other = named.get((name, None)) or named.get((name, period - back if period else "any"))
            if period and periods.place(int(period)) < back:
                start = "the first of its day" if periods.days else "the first"
                yield f"{column} looks at a period before {start}"
            elif not other:
                when = f" in period {period - back:g}" if period else ""
                yield f"{column} names {quoted(name)}, and there is no such bid{when}"
            elif (operator := other.cells.get("operator")) != row.cells.get("operator"):
                yield f"{column} names {quoted(name)}, a bid to another operator, {operator}"
