"""What every Mesa agent does: play its part in a scheme, one step per batch of messages."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import ClassVar

import mesa

from ..protocols.mailbox import Wait
from ..protocols.parties import Dso, Fsp, Tso
from ..protocols.report import Report
from ..protocols.scheme import Scheme


class MarketAgent(mesa.Agent, ABC):
    tables: ClassVar[Mapping[str, tuple[str, ...]]]
    """The columns of the tables that it keeps to itself, by name."""

    def __init__(self, model: mesa.Model, party: Tso | Dso | Fsp, scheme: Scheme) -> None:
        super().__init__(model)
        self.name = party.name
        self.party = party
        self.records = mesa.DataCollector(tables={k: list(v) for k, v in self.tables.items()})
        self.wait: Wait | None = None
        """What the agent needs before it can go on. None once its part is played."""
        self._part = scheme.play(party)

    @abstractmethod
    def conclude(self) -> Report:
        """After the market: fill the private tables and report."""

    def abandon(self, cause: str) -> Report:
        """The agent waits for one that has ended."""
        return Report("abandoned", cause)

    def step(self) -> None:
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
