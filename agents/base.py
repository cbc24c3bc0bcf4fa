"""What every Mesa agent does: play its part in a scheme, one step per batch of messages."""

from abc import ABC, abstractmethod
from collections.abc import Coroutine, Iterable, Mapping
from typing import Any, ClassVar

import mesa

from ..market.system import System
from ..protocols.mailbox import Wait
from ..protocols.options import Options
from ..protocols.parties import Dso, Fsp, Tso
from ..protocols.report import Report
from ..protocols.scheme import Scheme


class MarketAgent(mesa.Agent, ABC):
    """Reads its own files when it is made, and no others afterwards."""

    tables: ClassVar[Mapping[str, tuple[str, ...]]]
    """The columns of the tables that it keeps to itself, by name."""
    party: Tso | Dso | Fsp

    def __init__(self, model: mesa.Model, name: str, system: System) -> None:
        super().__init__(model)
        self.name = name
        self.system = system
        self.records = mesa.DataCollector(tables={k: list(v) for k, v in self.tables.items()})
        self.wait: Wait | None = None
        """What the agent needs before it can go on. None once its part is played."""
        self._part: Coroutine[Any, None, None] | None = None

    @abstractmethod
    def make_party(self, options: Options) -> Tso | Dso | Fsp: ...

    @abstractmethod
    def conclude(self) -> Report:
        """After the market: fill the private tables and report."""

    def abandon(self, cause: str) -> Report:
        """The agent waits for one that has ended."""
        return Report("abandoned", cause)

    def enter(self, scheme: Scheme) -> None:
        self.party = self.make_party(scheme.options)
        self._part = scheme.play(self.party)

    def step(self) -> None:
        assert self._part is not None
        try:
            self.wait = self._part.send(None)
        except StopIteration:
            self.wait = None
            return
        if not isinstance(self.wait, Wait):
            raise TypeError("a scheme may await only `receive` and `gather`")

    def record(self, table: str, rows: Iterable[Iterable[object]]) -> None:
        for row in rows:
            self.records.add_table_row(table, dict(zip(self.tables[table], row, strict=True)))
