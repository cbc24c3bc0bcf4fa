"""A comparison's folder: one run per case and scheme, and the table that sets them side by side."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import msgspec

from ...market.errors import InputError, meant, one_of
from ...protocols.options import respelled
from ..files.dataframes import frame_of
from ..files.folders import TemporaryFolder
from ..files.json_files import read_stored
from ..results.result import Result
from ..results.summary import ONE_BY_ONE, Status, tidy
from ..results.wording import standing, titled

if TYPE_CHECKING:
    from pandas import DataFrame

COMPARISON_FORMAT = 1
COMPARISON_FILE = "comparison.json"
TABLE_FILE = "comparison.csv"
# A ratio to a benchmark that costs less than this, in €, says nothing.
_LEAST_BENCHMARK = 1e-6


class Row(msgspec.Struct, frozen=True, kw_only=True):
    case: str
    scheme: str
    label: str
    """The options that differ from the defaults."""
    status: Status | Literal["unsupported", "failed"]
    total_cost: float | None = None
    inefficiency: float | None = None
    """(cost − common) / |common|. None where it would show an unsafe result as a saving."""
    rounds: int | None = None
    messages: int | None = None
    bytes: int | None = None
    subscription_penalty: float | None = None
    non_served_mwh: float | None = None
    one_by_one: bool | None = None
    paid: float | None = None
    true_cost: float | None = None
    redispatched_mwh: float | None = None
    whole_true_cost: float | None = None
    hours: float | None = None
    """What the totals are for."""
    market_s: float | None = None
    prices_recovered: float | None = None
    """The share of the DSOs' bids whose price the TSO can read."""
    converged: bool | None = None
    note: str = ""
    options: dict[str, Any] = {}
    folder: str | None = None
    """The run's folder, within the comparison's."""

    @property
    def standing(self) -> str:
        return standing(self.status, self.converged)

    @property
    def full_note(self) -> str:
        """The note of an earlier version leaves the order of clearing to its own column."""
        lacking = self.one_by_one and "one by one" not in self.note
        return "; ".join(filter(None, [self.note, ONE_BY_ONE if lacking else ""]))

    @property
    def title(self) -> str:
        return titled(self.scheme, self.label)


class Stored(msgspec.Struct, frozen=True):
    format: int
    runs: list[Row]


class Comparison:
    """Finished runs side by side. `Comparison(folder)` opens one that was stored earlier."""

    _keep_alive: TemporaryFolder | None = None

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).resolve()
        self._stored = read_stored(Path(folder) / COMPARISON_FILE, Stored, COMPARISON_FORMAT)

    @cached_property
    def table(self) -> "DataFrame":
        """A row per run: status, cost, inefficiency (a fraction), rounds, messages and bytes."""
        return frame_of(Row, self._stored.runs).drop(columns=["options"])

    @cached_property
    def results(self) -> list[Result]:
        """Every run that took place, in the table's order."""
        return [self._open(row) for row in self._stored.runs if row.folder]

    def result(self, scheme: str, case: str | None = None, **options: Any) -> Result:
        """The one run with this scheme, case and options."""
        rows = [row for row in self._stored.runs if row.folder]
        scheme = one_of("scheme", scheme, dict.fromkeys(row.scheme for row in rows))
        case, options = meant(case, [row.case for row in rows]), respelled(options)
        rows = [
            row
            for row in rows
            if row.scheme == scheme
            and case in (None, row.case)
            and all(row.options.get(name) == value for name, value in options.items())
        ]
        if len(rows) != 1:
            raise InputError(
                f"{len(rows)} runs of {scheme} fit; name a case and options that fit one"
            )
        return self._open(rows[0])

    def to_dict(self) -> dict[str, Any]:
        """The content of `comparison.json`."""
        return msgspec.to_builtins(self._stored)

    def _open(self, row: Row) -> Result:
        result = Result(self.folder / str(row.folder))
        result._keep_alive = self._keep_alive
        return result

    def _shown(self) -> "DataFrame":
        idle = ["folder"] if any(self.table["note"]) else ["folder", "note"]
        return self.table.drop(columns=idle).dropna(axis="columns", how="all")

    def __repr__(self) -> str:
        return self._shown().to_string()

    def _repr_html_(self) -> str:
        return self._shown().to_html()


def money_columns(rows: Sequence[Row]) -> dict[str, list[float | None]]:
    """By title, if in some run the bids' cost is not what is paid, or not what is truly spent."""
    known = ([x for x in (r.total_cost, r.paid, r.true_cost) if x is not None] for r in rows)
    if not any(costs and max(costs) - min(costs) > 0.005 for costs in known):
        return {}
    keys = {"paid €": "paid", "true cost €": "true_cost", "with day ahead €": "whole_true_cost"}
    keys |= {"redispatched MWh": "redispatched_mwh"}
    columns = {title: [getattr(row, key) for row in rows] for title, key in keys.items()}
    return {title: own for title, own in columns.items() if any(x is not None for x in own)}


def change(cost: float | None, base: float | None) -> float | None:
    if cost is None or base is None or abs(base) < _LEAST_BENCHMARK:
        return None
    return tidy((cost - base) / abs(base))


def inefficiency(status: str, cost: float | None, common: float | None) -> float | None:
    share = change(cost, common)
    return None if share and share < 0 and status != "safe" else share
