"""What might be built, and a user's table of that."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ...agents.reinforcing import built_with, find_line, lines_called, titles_of
from ...market.errors import InputError, did_you_mean, one_of
from ...market.record import Record
from ...scenarios.format.grids import GridSeries
from ...scenarios.tables.cells import quoted
from ...scenarios.tables.faults import Faults
from ...scenarios.tables.table import Column, Row, scan_table
from ...scenarios.tables.writing import write_file
from ..results.wording import listed

Grids = Mapping[str, GridSeries]
"""By operator."""

_MOST_ROWS, _MOST_CIRCUITS = 10_000, 10
_COLUMNS = (
    Column("line", "bus", required=True, or_else=("from_bus",)),
    *(Column(name, "bus") for name in ("from_bus", "to_bus", "operator", "candidate")),
    Column("circuits", "non-negative"),
    Column("cost", "non-negative", aliases=("investment", "cost_eur", "cost (€)")),
)


class Circuit(Record, frozen=True):
    """So many more, beside a line."""

    operator: str
    line: str
    count: int = 1

    @property
    def factor(self) -> dict[str, Any]:
        return {"on": "circuits", "value": self.count, "operator": self.operator, "line": self.line}


class Candidate(Record, frozen=True):
    name: str
    circuits: tuple[Circuit, ...]
    cost: float | None = None
    """The investment in €, if the user has given it."""
    why: str = ""
    """How it was chosen, if not by the user."""


def in_words(circuits: Sequence[Circuit], with_operators: bool) -> list[str]:
    return [
        f"{own.operator}: " * with_operators + own.line + f" (+{own.count})" * (own.count > 1)
        for own in circuits
    ]


def has_several(grids: Grids) -> bool:
    """Whether a line's title may leave its operator open."""
    return sum(bool(own.base.lines) for own in grids.values()) > 1


def read_candidates(given: Any, grids: Grids) -> list[Candidate]:
    """From a file, or from a data frame or what makes one. Rows that share a name are one."""
    faults, groups = Faults(in_scenario=False), dict[str | int, list[tuple[Row, Circuit]]]()
    for row in _rows(given, faults):
        try:
            if row.sound:
                key = row.cells.get("candidate", "").casefold() or row.number
                groups.setdefault(key, []).append((row, _circuit(row.cells, grids)))
        except InputError as error:
            faults.add(row.place, str(error))
    found: dict[str, tuple[Row, Candidate]] = {}
    for group in filter(None, groups.values()):
        first, candidate = group[0][0], _candidate(group, grids, faults)
        if (other := found.setdefault(candidate.name, (first, candidate))[0]) is not first:
            cause = f"{quoted(candidate.name)} is already in row {other.number}"
            faults.add(first.place, f"{cause}; tell them apart in a column `candidate`")
    faults.raise_any()
    return [candidate for _, candidate in found.values()]


def _rows(given: Any, faults: Faults) -> list[Row]:
    if isinstance(given, str | Path):
        return _rows_of_file(Path(given).expanduser().absolute(), faults)
    import pandas as pd

    is_names = isinstance(given, list | tuple) and all(isinstance(own, str) for own in given)
    try:
        frame = pd.DataFrame({"line": given} if is_names else given)
    except (TypeError, ValueError) as error:
        raise InputError(f"candidates must be a file or a data frame: {error}") from None
    text = frame.to_csv(index=any(name in {c.name for c in _COLUMNS} for name in frame.index.names))
    with TemporaryDirectory(prefix="flexrelay-candidates-") as scratch:
        (folder := Path(scratch, "candidates")).mkdir()
        write_file(folder / "frame.csv", text.encode(errors="replace"))
        return _rows_of_file(folder / "frame.csv", faults)


def _rows_of_file(path: Path, faults: Faults) -> list[Row]:
    if not path.name:
        raise InputError(f"{path} is a folder; the candidates are a CSV or xlsx file")
    table = scan_table(path.parent, path.name, _COLUMNS, faults, _MOST_ROWS, any_sheet=True)
    if table.readable and not table.rows:
        faults.add(f"{path.parent.name}/{table.file}", "there is no candidate below the header")
    return table.rows


def _circuit(cells: Mapping[str, Any], grids: Grids) -> Circuit:
    ends = [cells[key] for key in ("from_bus", "to_bus") if key in cells]
    if len(ends) != (0 if "line" in cells else 2):
        raise InputError("give either a line, or both from_bus and to_bus")
    if (count := cells.get("circuits", 1)) not in range(1, _MOST_CIRCUITS + 1):
        raise InputError(f"circuits is how many to add, from 1 to {_MOST_CIRCUITS}, not {count:g}")
    wanted = cells.get("line") or "-".join(ends)
    operators = [one_of("operator", cells["operator"], grids)] if "operator" in cells else grids
    # Results speak of "line 3-4".
    if not any(lines_called(grids[name], wanted) for name in operators):
        wanted = wanted.removeprefix("line ")
    owners = [name for name in operators if lines_called(grids[name], wanted)]
    if not owners:
        hint = did_you_mean(wanted, (x for name in operators for x in titles_of(grids[name])))
        whose = cells.get("operator")
        cause = f"{whose} has no line" if whose else "no operator has a line"
        raise InputError(f"{cause} {quoted(wanted)}{hint or '; give its name, or FROM-TO'}")
    if owners[1:]:
        raise InputError(f"{listed(owners)} each have a line {quoted(wanted)}; give its operator")
    own = grids[owners[0]]
    return Circuit(owners[0], titles_of(own)[find_line(own, wanted)], int(count))


def _candidate(group: Sequence[tuple[Row, Circuit]], grids: Grids, faults: Faults) -> Candidate:
    seen: dict[tuple[str, tuple[int, ...]], Row] = {}
    costs = [row.cells["cost"] for row, _ in group if "cost" in row.cells]
    for row, circuit in group:
        own = grids[circuit.operator]
        key = circuit.operator, built_with(own.base, find_line(own, circuit.line))
        if (other := seen.setdefault(key, row)) is not row:
            cause = f"row {other.number} already adds this circuit to the candidate"
            faults.add(row.place, f"{cause}; for several, use the column `circuits`")
        if costs and "cost" not in row.cells:
            cause = "it has no cost, but another row of its candidate has, and they are summed"
            faults.add(row.place, f"{cause}; give 0 if that one includes it")
    circuits = tuple(circuit for _, circuit in group)
    name = group[0][0].cells.get("candidate") or in_words(circuits, has_several(grids))[0]
    return Candidate(name, circuits, sum(costs) if costs else None)
