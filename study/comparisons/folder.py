"""A comparison's folder: one run per case and scheme, and the table that sets them side by side."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from ...market.errors import InputError, meant, one_of
from ...protocols.options import Options, respelled
from ..files.dataframes import frame_of
from ..files.json_files import read_stored
from ..results.display import Block, Line, as_html, as_text
from ..results.result import Result
from ..results.summary import tidy
from ..results.wording import NOT_RUN, tally
from .outline import side_by_side
from .row import Row, table_columns

if TYPE_CHECKING:
    from pandas import DataFrame

COMPARISON_FORMAT = 1
COMPARISON_FILE = "comparison.json"
TABLE_FILE = "comparison.csv"
# A ratio to a benchmark that costs less than this, in €, says nothing.
_LEAST_BENCHMARK = 1e-6


class Stored(msgspec.Struct, frozen=True, omit_defaults=True):
    format: int
    runs: list[Row]
    missing: tuple[int, ...] = ()
    """The places in the finished table of the runs that have yet to end."""


class Comparison:
    """Finished runs side by side. `Comparison(folder)` opens one that was stored earlier."""

    _keep_alive: object = None

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).resolve()
        self._stored = read_stored(Path(folder) / COMPARISON_FILE, Stored, COMPARISON_FORMAT)
        self.missing = len(self._stored.missing)
        """How many runs have yet to end."""

    @cached_property
    def table(self) -> "DataFrame":
        """A row per run: status, cost, inefficiency (a fraction), rounds, messages and bytes."""
        return frame_of(Row, self._stored.runs).filter(table_columns(self._stored.runs))

    @cached_property
    def results(self) -> list[Result]:
        """Every run that took place, in the table's order."""
        return [self._open(row) for row in self._stored.runs if row.folder]

    def result(self, scheme: str, case: str | None = None, **options: Any) -> Result:
        """The one run with this scheme, case and options."""
        rows = [row for row in self._stored.runs if row.folder]
        scheme = one_of("scheme", scheme, dict.fromkeys(row.scheme for row in rows))
        case, options = meant(case, [row.case for row in rows]), respelled(options)
        usual = {name: getattr(Options(), name) for name in ("controls", "real_time")}
        if isinstance(absent := options.get("absent"), str | tuple):
            options["absent"] = [absent] if isinstance(absent, str) else list(absent)
        rows = [
            row
            for row in rows
            if row.scheme == scheme
            and case in (None, row.case)
            and all((usual | row.options).get(name) == value for name, value in options.items())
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

    def __repr__(self) -> str:
        return as_text(self._outline())

    def _repr_html_(self) -> str:
        return as_html(self._outline())

    def _outline(self) -> list[Block]:
        rows = self._stored.runs
        standings = [*(row.standing for row in rows), *[NOT_RUN] * self.missing]
        return [Line(tally(standings), "title"), *(side_by_side(rows) if rows else ())]


def change(cost: float | None, base: float | None) -> float | None:
    if cost is None or base is None or abs(base) < _LEAST_BENCHMARK:
        return None
    return tidy((cost - base) / abs(base))


def inefficiency(status: str, cost: float | None, common: float | None) -> float | None:
    share = change(cost, common)
    return None if share and share < 0 and status != "safe" else share
