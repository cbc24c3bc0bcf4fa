"""What every market party's Mesa agent does: play its part, one step per message that arrives."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from functools import cache
from typing import ClassVar

import mesa

from ..broker.frames import Start
from ..market.errors import RunError
from ..market.solvers.backends import MILP_LIMITS, MilpLimits
from ..protocols.mailbox import Wait
from ..protocols.report import PeriodReport, Report
from ..protocols.roles.day import Day
from ..protocols.roles.party import Party, Seat
from ..protocols.scheme import DayScheme
from ..scenarios.format.forecasts import Forecast
from ..scenarios.format.profiles import Profiles


class MarketAgent(mesa.Agent, ABC):
    tables: ClassVar[Mapping[str, tuple[str, ...]]]
    """The columns, after `period`, of the tables that it keeps to itself, by name."""

    def __init__(self, model: mesa.Model, seat: Seat, scheme: DayScheme, start: Start) -> None:
        super().__init__(model)
        self.name = seat.name
        self.scheme = scheme
        self.time = seat.system.periods
        self.records = mesa.DataCollector(
            tables={k: ["period", *v] for k, v in self.tables.items()}
        )
        self.warnings: tuple[str, ...] = ()
        """These go with its report, however a piece ends."""
        self.wait: Wait | None = None
        """What the agent needs before it can go on. None once its part is played."""
        self.seat, self.start = seat, start
        self._stamped: list[str] = []

    def start_over(self, seat: Seat, scheme: DayScheme, start: Start) -> None:
        """Before the first piece that it plays of a repeat."""
        self.seat, self.scheme, self.start = seat, scheme, start

    def begin(self, seat: Seat, start: Start) -> None:
        """A stage of a piece."""
        self.seat, self.start = seat, start
        while self._stamped:
            del self.records.tables[self._stamped.pop()]["time"]
        self.piece = start.periods(self.time)
        self.reports: dict[int, PeriodReport] = {}
        self._limits = MilpLimits(start.mip_gap, start.time_limit)
        self._part = self._play() if start.stage == "market" else self.play_later_stage()

    async def play_later_stage(self) -> None:
        raise RunError(f"{self.name} has no part in the stage {self.start.stage}")

    @property
    def has_later_stages(self) -> bool:
        return bool(self.start.samples or self.start.has_actual)

    def first_surprise(self, forecast: Forecast, profiles: Profiles) -> int:
        """As the market ends, for the broker alone."""
        periods = self.piece if self.start.stage == "market" and self.start.has_actual else ()
        return next((period for period in periods if forecast.is_wrong(profiles, period)), 0)

    def carried(self) -> dict[str, list[float]]:
        """What the next piece needs of this one."""
        return {}

    def take_over(self, carried: Mapping[str, list[float]]) -> None:
        """Go on from a piece that another process played."""

    @abstractmethod
    async def trade_day_ahead(self, time: Day[Party]) -> None: ...

    @abstractmethod
    async def trade(self, periods: range) -> None:
        """Clear these periods together, and fill their tables and reports."""

    def conclude(self) -> Report:
        if self.time.start:
            self._stamp_tables()
        return Report("finished", periods=self.reports, milp_stops=tuple(self._limits.stops))

    def _stamp_tables(self) -> None:
        """Each has a last column `time` until the next stage begins."""
        tables, stamp = self.records.tables, cache(self.time.stamp)
        self._stamped = [name for name, columns in tables.items() if "time" not in columns]
        for name in self._stamped:
            tables[name]["time"] = list(map(stamp, tables[name]["period"]))

    def abandon(self, cause: str) -> Report:
        """The agent waits for one that has ended."""
        return Report("abandoned", cause)

    def step(self) -> None:
        MILP_LIMITS.set(self._limits)
        try:
            self.wait = self._part.send(None)
        except StopIteration:
            self.wait = None

    def record(self, table: str, period: int, rows: Iterable[Iterable[object]]) -> None:
        if columns := list(zip(*rows, strict=True)):
            self.record_columns(table, period, *columns)

    def record_columns(self, table: str, period: int, *columns: Collection[object]) -> None:
        own = self.records.tables[table].values()
        for column, values in zip(own, ([period] * len(columns[0]), *columns), strict=True):
            column.extend(values)

    async def _play(self) -> None:
        if self.seat.system.market_operator:
            time = Day(Party(self.seat, period) for period in self.piece)
            await self.seat.mailbox.play(self.trade_day_ahead(time))
        for periods in self.time.stages(self.piece, self.start.one_by_one):
            await self.trade(periods)
