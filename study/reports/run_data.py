"""What a run's folder holds, as the figures need it."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Any, TypeVar

import msgspec
from pandas import DataFrame

from ...broker.journal import JournalEntry
from ...market.errors import InputError
from ...protocols.mailbox import split
from ...protocols.messages import Message
from ..files.dataframes import read_frame
from ..results.result import ACTIVATIONS_FILE, Result
from .page import Page

M = TypeVar("M", bound=Message)

_COLUMNS = {
    ACTIVATIONS_FILE: ("period", "bid", "fsp", "operator", "layer", "direction", "mw"),
    "flows.csv": ("period", "from_bus", "to_bus", "flow_mw", "limit_mw", "flow_mvar", "limit_mvar"),
    "voltages.csv": ("period", "bus", "v_pu", "v_min_pu", "v_max_pu"),
    "assets.csv": ("period", "asset", "energy_left_mwh"),
    "forwarding.csv": ("period", "fsp", "bid", "forwarded_mw", "rule", "limit"),
}


class RunData:
    def __init__(self, result: Result, page: Page) -> None:
        self.summary = result._summary
        self._folder = result.folder
        self._page = page
        self._entries = result._journal

    def named(self, *roles: str) -> list[str]:
        return [name for role in roles for name, own in self.summary.roles.items() if own == role]

    @cached_property
    def journal(self) -> list[JournalEntry]:
        return list(self._entries())

    @cached_property
    def activations(self) -> list[Any]:
        return list(self._read(ACTIVATIONS_FILE).itertuples())

    @cached_property
    def several_periods(self) -> bool:
        return any(entry.periods for entry in self.journal)

    @cached_property
    def period(self) -> int:
        """The one that figures of a single period show."""
        return self._focus[0]

    @property
    def when(self) -> str:
        """A caption's sentence about `period`."""
        return f" Period {self.period}, {self._focus[1]}." if self.several_periods else ""

    @property
    def period_title(self) -> str:
        """For a figure's own title, as a saved figure has no caption."""
        return f", period {self.period}" if self.several_periods else ""

    @cached_property
    def _focus(self) -> tuple[int, str]:
        if self.summary.violations:
            return self.summary.violations[0].period, "which has the largest violation"
        volumes: defaultdict[int, float] = defaultdict(float)
        for row in self.activations:
            volumes[int(row.period)] += row.mw
        if volumes:
            return max(volumes, key=volumes.__getitem__), "in which the most is activated"
        return 1, "the first"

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
        """The messages of this type in `period`."""
        for entry in self.journal:
            if entry.type != kind.__name__:
                continue
            if body := dict(split(entry.periods, bytes(entry.body))).get(self.period):
                try:
                    yield entry, msgspec.json.decode(body, type=kind)
                except msgspec.ValidationError:
                    continue  # A user's scheme may give a message of its own the same name.

    def private(self, agent: str, table: str) -> DataFrame | None:
        if self._page.public or not (self._folder / agent / f"{table}.csv").is_file():
            return None
        self._page.private_read.add(agent)
        return self._read(f"{agent}/{table}.csv")

    def _read(self, name: str) -> DataFrame:
        path = self._folder / name
        try:
            table = read_frame(path)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        except ValueError as error:
            raise InputError(f"{path}: {error}") from None
        if missing := [column for column in _COLUMNS[path.name] if column not in table]:
            raise InputError(f'{path} has no column "{missing[0]}"')
        return table
