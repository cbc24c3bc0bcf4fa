"""The operator of the day-ahead market."""

from collections.abc import Sequence
from typing import ClassVar

import mesa

from ..broker.frames import Start
from ..market.clearing.day_ahead import Transfer, ZonalClearing
from ..protocols.report import PeriodReport
from ..protocols.roles.day import Day
from ..protocols.roles.party import Party, Seat
from ..protocols.scheme import DayScheme
from ..protocols.steps.day_ahead import run_day_ahead
from .base import MarketAgent


class MarketOperatorAgent(MarketAgent):
    tables: ClassVar = {
        "dispatch": ("fsp", "asset", "mw"),
        "zonal_prices": ("zone", "price"),
        "exchanges": ("from_zone", "to_zone", "mw"),
    }

    def __init__(
        self,
        model: mesa.Model,
        seat: Seat,
        scheme: DayScheme,
        start: Start,
        transfers: Sequence[Transfer],
    ) -> None:
        super().__init__(model, seat, scheme, start)
        self._transfers = transfers

    async def trade_day_ahead(self, time: Day[Party]) -> None:
        for period, clearing in (await run_day_ahead(time, self._transfers)).items():
            self._record(period, clearing)

    def _record(self, period: int, clearing: ZonalClearing) -> None:
        self.record("dispatch", period, ((*unit, mw) for unit, mw in clearing.output_mw.items()))
        self.record("zonal_prices", period, clearing.prices.items())
        exchanges = zip(self._transfers, clearing.transfers_mw, strict=True)
        self.record("exchanges", period, ((t.from_zone, t.to_zone, mw) for t, mw in exchanges))
        self.reports[period] = PeriodReport(day_ahead_cost=clearing.cost / self.time.hours)

    async def trade(self, periods: range) -> None:
        """It has no part in the flexibility markets."""
