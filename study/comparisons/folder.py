"""A comparison's folder: one run per case and scheme, and the table that sets them side by side."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from ...market.errors import InputError, meant, one_of
from ...protocols.options import Options, respelled
from ..files.dataframes import frame_of, frame_of_records
from ..files.json_files import read_stored
from ..launch.before import befores_of
from ..launch.launcher import ServerHandle, server_of
from ..launch.references import split_of
from ..launch.running import Progress
from ..results.change_wording import CHANGE_COLUMNS, Figures, change_figures
from ..results.cost_split import CostSplit, split_frame, split_rows, stored_split
from ..results.display import Block, Line, as_html, as_text
from ..results.result import RESULT_FILE, Result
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
        self._new_splits: dict[int, CostSplit] = {}

    @cached_property
    def table(self) -> "DataFrame":
        """A row per run: status, cost, inefficiency (a fraction), extra cost, rounds and bytes."""
        return frame_of(Row, self._stored.runs).filter(table_columns(self._stored.runs))

    @cached_property
    def cost_split(self) -> "DataFrame":
        """Each run's `Result.cost_split`, with a row for `all` and one for each operator."""
        with server_of(None) as server:
            self._split_costs(server)
        rows = (
            {**_named(run), **own}
            for run, split in zip(self._stored.runs, self._splits, strict=True)
            for own in split_rows(split or CostSplit())
        )
        return split_frame(rows, "case", "scheme", "label")

    @cached_property
    def changes(self) -> "DataFrame":
        """Each run's unsafe hours and violations before and after its market, and what it curtails.

        The first use runs each case once with no market.
        """
        with server_of(None) as server:
            rows = [_named(row) | dict(own) for row, own in self._changes(server)]
        return frame_of_records(rows, ("case", "scheme", "label", *CHANGE_COLUMNS))

    @cached_property
    def energy(self) -> "DataFrame":
        """Each run's `Result.energy`."""
        return self._stacked(lambda own: own.energy.reset_index(), "kind", "up_mwh", "down_mwh")

    @cached_property
    def payments(self) -> "DataFrame":
        """Each run's `Result.payments`."""
        return self._stacked(lambda own: own.payments, "payer", "payee", "amount")

    @cached_property
    def binding_limits(self) -> "DataFrame":
        """Each run's `Result.binding_limits`."""
        return self._stacked(lambda own: own.binding_limits)

    def _stacked(self, table_of: Callable[[Result], "DataFrame"], *if_empty: str) -> "DataFrame":
        runs = ((row, table_of(result).to_dict("records")) for row, result in self._results())
        rows = [_named(row) | own for row, records in runs for own in records]
        return frame_of_records(rows, ("case", "scheme", "label", *if_empty))

    def _results(self) -> list[tuple[Row, Result]]:
        rows = (row for row in self._stored.runs if row.folder)
        return [
            (r, self._open(r)) for r in rows if (self.folder / str(r.folder) / RESULT_FILE).exists()
        ]

    def _changes(self, server: ServerHandle) -> list[tuple[Row, Figures]]:
        runs = self._results()
        found = befores_of([result for _, result in runs], server)
        befores = {k: own._summary for k, own in found.items() if isinstance(own, Result)}
        return [(row, change_figures(own._summary, befores.get(own.folder))) for row, own in runs]

    @property
    def _splits(self) -> list[CostSplit | None]:
        """For each row, as far as it is known without a run."""
        return [
            self._new_splits.get(i)
            or (stored_split(self.folder / row.folder) if row.folder else None)
            for i, row in enumerate(self._stored.runs)
        ]

    def _split_costs(self, server: ServerHandle, progress: Progress | None = None) -> None:
        rows = self._stored.runs
        for i, (row, known) in enumerate(zip(rows, self._splits, strict=True)):
            if known:
                continue
            if progress:
                progress(i, len(rows), f"{row.case}: {row.title} with no limits")
            if not row.folder:
                self._new_splits[i] = CostSplit(reason="the scheme gave no result")
            elif not (self.folder / row.folder / RESULT_FILE).exists():
                self._new_splits[i] = CostSplit(reason="the run's folder is gone")
            else:
                self._new_splits[i] = split_of(self._open(row), server)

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
        tables = side_by_side(rows, self._splits) if rows else ()
        return [Line(tally(standings), "title"), *tables]


def _named(row: Row) -> dict[str, Any]:
    return {"case": row.case, "scheme": row.scheme, "label": row.label}


def change(cost: float | None, base: float | None) -> float | None:
    if cost is None or base is None or abs(base) < _LEAST_BENCHMARK:
        return None
    return tidy((cost - base) / abs(base))


def inefficiency(status: str, cost: float | None, common: float | None) -> float | None:
    share = change(cost, common)
    return None if share and share < 0 and status != "safe" else share


def extra_cost(status: str, cost: float | None, common: float | None) -> float | None:
    if cost is None or common is None:
        return None
    extra = tidy(cost - common)
    return None if extra < -_LEAST_BENCHMARK and status != "safe" else extra
