"""A comparison's folder: one run per case and scheme, and the table that sets them side by side."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import msgspec

from ..market.errors import InputError, RunError, UnsupportedError, unknown
from ..protocols.options import CHOICES, Options
from ..scenarios.writing import write_table
from .dataframes import frame_of
from .folders import TemporaryFolder, claim, give_back, numbered, safe_name
from .launcher import NurseryHandle
from .lineup import BENCHMARK, Variant, benchmark_of
from .local_run import run_locally
from .plan import Plan, make_plan
from .result import Result
from .settings import Settings
from .stored import read_stored, write_stored
from .summary import Status, tidy

if TYPE_CHECKING:
    from pandas import DataFrame

COMPARISON_FORMAT = 1
COMPARISON_FILE = "comparison.json"
TABLE_FILE = "comparison.csv"
# A ratio to a benchmark that costs less than this, in €, says nothing.
_LEAST_BENCHMARK = 1e-6
_UNLABELLED = ("price", "link", "timeout", "require_isolation", "ac_check", "factors")


class Row(msgspec.Struct, frozen=True, kw_only=True):
    case: str
    scheme: str
    label: str
    """The options that differ from the defaults."""
    status: Status | Literal["unsupported"]
    total_cost: float | None = None
    inefficiency: float | None = None
    """(cost − common) / |common|. None where it would show an unsafe result as a saving."""
    rounds: int | None = None
    messages: int | None = None
    bytes: int | None = None
    subscription_penalty: float | None = None
    non_served_mwh: float | None = None
    one_by_one: bool | None = None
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
        if scheme not in (schemes := dict.fromkeys(row.scheme for row in rows)):
            raise InputError(unknown("scheme", scheme, schemes))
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
        return (
            self.table.drop(columns=["folder"])
            .dropna(axis="columns", how="all")
            .drop(columns=["note"])
        )

    def __repr__(self) -> str:
        return self._shown().to_string()

    def _repr_html_(self) -> str:
        return self._shown().to_html()


def run_comparison(
    cases: Sequence[str | Path],
    variants: Sequence[Variant],
    folder: Path,
    nursery: NurseryHandle,
    progress: Callable[[int, int, str], object] | None,
) -> Comparison:
    if not cases:
        raise InputError("a comparison needs at least one case")
    plans = [[_plan(case, variant) for variant in variants] for case in cases]
    claim(folder, TABLE_FILE)
    rows: list[Row] = []
    names: set[str] = set()
    for case_plans in plans:
        first = next(plan for plan in case_plans if isinstance(plan, Plan))
        case = next(name for name in numbered(first.system.name) if name not in names)
        names.add(case)
        costs: list[float | None] = []
        for variant, plan in zip(variants, case_plans, strict=True):
            if progress:
                doing = f"{case}: {variant.scheme} {label_of(variant.options)}"
                progress(len(rows), len(cases) * len(variants), doing.strip())
            try:
                row = _run(case, variant, plan, folder, nursery)
            except InputError as error:
                if not rows:
                    give_back(folder)
                raise InputError(f"in {case}:\n{error}" if cases[1:] else str(error)) from None
            except RunError as error:
                raise RunError(f"{variant.scheme} on {case}: {error}") from None
            costs.append(row.total_cost if row.status == "safe" else None)
            share = inefficiency(
                row.status, row.total_cost, costs[variants.index(benchmark_of(variant))]
            )
            rows.append(msgspec.structs.replace(row, inefficiency=share))
    header = [name for name in Row.__struct_fields__ if name != "options"]
    write_table(folder / TABLE_FILE, header, ([getattr(row, n) for n in header] for row in rows))
    write_stored(folder / COMPARISON_FILE, Stored(COMPARISON_FORMAT, rows))
    return Comparison(folder)


def label_of(options: dict[str, Any]) -> str:
    """The options that differ from their defaults, briefly."""
    defaults = msgspec.to_builtins(Options()) | msgspec.to_builtins(Settings())
    words = []
    for name, value in options.items():
        value = tuple(value) if isinstance(value, list) else value
        if name not in _UNLABELLED and (value != defaults.get(name) or name == "step"):
            values = value.values() if isinstance(value, dict) else value
            text = (
                " ".join(map(_brief, values)) if isinstance(value, dict | tuple) else _brief(value)
            )
            words.append(text if name in CHOICES else f"{name.replace('_', '-')} {text}")
    return ", ".join(words)


def _brief(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _plan(case: str | Path, variant: Variant) -> Plan | UnsupportedError:
    try:
        return make_plan(case, variant.scheme, variant.options)
    except UnsupportedError as error:
        if variant.scheme == BENCHMARK:
            raise
        return error


def _run(
    case: str, variant: Variant, plan: Plan | UnsupportedError, root: Path, nursery: NurseryHandle
) -> Row:
    scheme, options = variant.scheme, variant.options
    if isinstance(plan, Plan):
        settings = msgspec.to_builtins(plan.settings)
        scheme, options = (
            plan.scheme,
            plan.options | {k: settings[k] for k in options if k in settings},
        )
    known = {"case": case, "scheme": scheme, "label": label_of(options), "options": options}
    if not isinstance(plan, Plan):
        return Row(**known, status="unsupported", note=str(plan))
    stem = safe_name(f"{plan.scheme} {known['label']}")
    folder = next(f for name in numbered(stem) if not (f := root / safe_name(case) / name).exists())
    try:
        result = run_locally(plan, folder, nursery)
    except UnsupportedError as error:
        folder.rmdir()
        return Row(**known, status="unsupported", note=str(error))
    summary = result._summary
    return Row(
        **known,
        status=summary.status,
        total_cost=summary.total_cost,
        rounds=summary.communication.rounds,
        messages=summary.communication.messages,
        bytes=summary.communication.bytes,
        subscription_penalty=sum(c.subscription_penalty for c in summary.operators.values())
        or None,
        non_served_mwh=summary.non_served and summary.non_served.mwh,
        hours=sum(period.weight_h for period in summary.periods) or None,
        one_by_one=summary.one_by_one,
        market_s=summary.timing.market_s,
        prices_recovered=result._audit.price_share,
        converged=summary.converged,
        note=summary.note,
        folder=folder.relative_to(root).as_posix(),
    )


def inefficiency(status: str, cost: float | None, common: float | None) -> float | None:
    if cost is None or common is None or abs(common) < _LEAST_BENCHMARK:
        return None
    share = tidy((cost - common) / abs(common))
    return None if share < 0 and status != "safe" else share
