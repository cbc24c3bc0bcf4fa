"""What a run's folder holds, as the figures need it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec.structs import replace
from pandas import DataFrame

from ...broker.journal import JournalEntry
from ...market.grids.limits import Violation
from ...protocols.mailbox import split
from ...protocols.messages import Message
from ...protocols.report import GivenEnvelope
from ..results.calendar import Span
from ..results.cost_split import CostSplit
from ..results.journal_pieces import concerns, narrowed
from ..results.result import ACTIVATIONS_FILE, Result
from ..results.summary import Summary
from .breaches import Breaches
from .page import Page
from .tables import chunks, read_rows

M = TypeVar("M", bound=Message)

_COLUMNS = {
    "activations": ("bid", "fsp", "operator", "layer", "direction", "mw"),
    "flows": ("from_bus", "to_bus", "flow_mw", "limit_mw", "flow_mvar", "limit_mvar"),
    "voltages": ("bus", "v_pu", "v_min_pu", "v_max_pu"),
    "scheduled_voltages": ("bus", "v_pu"),
    "controls": ("kind", "at", "value"),
    "outage_flows": ("line", "outage", "flow_mw", "limit_mw"),
    "skipped_outages": ("line",),
    "assets": ("energy_left_mwh",),
    "deliveries": ("asset", "energy_left_mwh"),
    "loading_bands": ("from_bus", "to_bus", "low_pct", "high_pct"),
    "voltage_bands": ("bus", "low_pu", "high_pu"),
    "envelopes": GivenEnvelope._fields,
    "forwarding": ("fsp", "bid", "forwarded_mw", "rule", "limit"),
}
_COLUMNS["phase_voltages"] = _COLUMNS["voltages"]
_COLUMNS |= {f"planned_{x}": _COLUMNS[x] for x in ("flows", "voltages", "phase_voltages")}
_OPTIONAL = ("flow_mva", "limit_mva", "fullest_phase", "kind", "mvar", "stage", "asset", "name")


class RunData:
    def __init__(self, result: Result, page: Page, periods: range | None = None) -> None:
        """With `periods`, the rows and messages of all others are left out."""
        self.summary = result._summary if periods is None else _part(result._summary, periods)
        self.folder = result.folder
        self.periods = periods
        self.public = page.public
        self._page = page
        self.result = result
        self._entries = result._journal
        self._tables: dict[Path, DataFrame] = {}

    @cached_property
    def before(self) -> "RunData | None":
        """The same periods with no market. Its tables and `summary` are those of any run.

        An infeasible run has its grids and their `places` only there.
        """
        found = self._before
        return RunData(found, self._page, self.periods) if isinstance(found, Result) else None

    @property
    def why_no_before(self) -> str:
        return self._before if isinstance(self._before, str) else ""

    def during(self, periods: range) -> "RunData":
        return RunData(self.result, self._page, periods)

    @property
    def _before(self) -> Result | str:
        return self._page.befores.get(self.folder, "")

    @property
    def split(self) -> CostSplit | None:
        return self._page.splits.get(self.folder) or self.result._split

    def named(self, *roles: str) -> list[str]:
        return [name for role in roles for name, own in self.summary.roles.items() if own == role]

    @cached_property
    def journal(self) -> list[JournalEntry]:
        """Of the first market."""
        entries = (entry for entry in self._entries() if entry.stage == "market")
        if (periods := self.periods) is None:
            return list(entries)
        return [narrowed(entry, periods) for entry in entries if concerns(entry, periods)]

    @cached_property
    def activations(self) -> list[Any]:
        """Of both markets, each with its `stage`."""
        table = self._read(self.folder / ACTIVATIONS_FILE)
        return list((table if "stage" in table else table.assign(stage="market")).itertuples())

    @cached_property
    def has_actual(self) -> bool:
        return any(period.planned_status for period in self.summary.periods)

    @cached_property
    def has_draws(self) -> bool:
        return any(period.unsafe_share is not None for period in self.summary.periods)

    @property
    def has_real_time(self) -> bool:
        return self.has_actual and bool(self.summary.options.get("real_time"))

    @property
    def as_it_came(self) -> str:
        """A caption's sentence about the tables of a grid's state."""
        late = ", after the correction in real time" * self.has_real_time
        return f" This is what happened{late}, and not the forecast." * self.has_actual

    @property
    def as_planned(self) -> str:
        """The same about what comes from the journal."""
        market = "first market" if self.has_real_time else "market"
        return f" These are the {market}'s figures, on the forecast." * self.has_actual

    @cached_property
    def violations(self) -> defaultdict[str, list[Violation]]:
        """By operator, the largest first."""
        found = defaultdict(list)
        for violation in self.summary.violations:
            found[violation.operator].append(violation)
        return found

    @cached_property
    def breaches(self) -> Breaches:
        return Breaches(self.summary)

    @cached_property
    def infeasible(self) -> list[int]:
        return [period.period for period in self.summary.periods if period.total_cost is None]

    @cached_property
    def several_periods(self) -> bool:
        if self.summary.periods:
            return self.periods is not None or len(self.summary.periods) > 1
        return any(entry.periods for entry in self.journal)

    @cached_property
    def period(self) -> int:
        """The one that figures of a single period show."""
        return self._focus[0]

    @property
    def when(self) -> str:
        """A caption's sentences about the market of `period`."""
        which = f" P{self.summary.label(self.period)[1:]}, {self._focus[1]}."
        return which * self.several_periods + self.as_planned

    @property
    def period_title(self) -> str:
        """For a figure's own title, as a saved figure has no caption."""
        return f", {self.summary.label(self.period)}" if self.several_periods else ""

    @cached_property
    def _focus(self) -> tuple[int, str]:
        if self.summary.violations:
            return self.summary.violations[0].period, "which has the largest violation"
        volumes: defaultdict[int, float] = defaultdict(float)
        for row in self.activations:
            volumes[int(row.period)] += row.mw
        for row in () if any(volumes.values()) else self.activations:
            volumes[int(row.period)] += getattr(row, "mvar", 0.0)
        if volumes:
            return max(volumes, key=volumes.__getitem__), "in which the most is activated"
        return self.periods[0] if self.periods else 1, "the first"

    @cached_property
    def dsos(self) -> list[str]:
        """Those with the worst violations first, then those with the most activated."""
        excess: defaultdict[str, float] = defaultdict(float)
        volume: defaultdict[str, float] = defaultdict(float)
        for violation in self.summary.violations:
            excess[violation.operator] = max(excess[violation.operator], violation.excess)
        for row in self.activations:
            volume[row.operator] += row.mw
        return sorted(self.named("dso"), key=lambda dso: (-excess[dso], -volume[dso]))

    @property
    def dso_order(self) -> str:
        worst = "the worst violations, then " if self.summary.violations else ""
        return f"DSOs, those with {worst}the most activated"

    def said(self, kind: type[M]) -> Iterator[tuple[JournalEntry, M]]:
        """The messages of this type in `period`, but for those that never arrived."""
        for entry in self.journal:
            if entry.type != kind.__name__ or entry.fate == "missed":
                continue
            if body := dict(split(entry.periods, bytes(entry.body))).get(self.period):
                try:
                    yield entry, msgspec.json.decode(body, type=kind)
                except msgspec.ValidationError:
                    continue  # A user's scheme may give a message of its own the same name.

    def private(self, agent: str, table: str) -> DataFrame | None:
        path = self._private_path(agent, table)
        return self._read(path) if path else None

    def every_voltage(self, operator: str) -> str:
        """The name of the table that has them. In three phases, `voltages` has one for each bus."""
        return "phase_voltages" if self._private_path(operator, "phase_voltages") else "voltages"

    def private_chunks(self, agent: str, table: str, columns: Sequence[str]) -> Iterator[DataFrame]:
        """Without the infeasible periods, in which one operator may still have ended its part."""
        if path := self._private_path(agent, table):
            for rows in chunks(path, columns, _OPTIONAL, self.periods):
                yield self.cleared(rows)

    def cleared(self, rows: DataFrame) -> DataFrame:
        return rows.loc[~rows["period"].isin(self.infeasible)] if self.infeasible else rows

    def _private_path(self, agent: str, table: str) -> Path | None:
        path = self.folder / agent / f"{table}.csv"
        if self._page.public or not path.is_file():
            return None
        self._page.private_read.add(agent)
        return path

    def _read(self, path: Path) -> DataFrame:
        if path not in self._tables:
            self._tables[path] = read_rows(path, _COLUMNS[path.stem], _OPTIONAL, self.periods)
        return self._tables[path]


def _part(summary: Summary, periods: range) -> Summary:
    own = Span("", [period for period in summary.periods if period.period in periods])
    return replace(
        summary,
        status="infeasible" if own.cost is None else "unsafe" if own.hours("unsafe") else "safe",
        periods=own.periods,
        interfaces=[row for row in summary.interfaces if row.period in periods],
        violations=[row for row in summary.violations if row.period in periods],
        unmendable=[row for row in summary.unmendable if row.period in periods],
        history=[row for row in summary.history if row["period"] in periods],
    )
