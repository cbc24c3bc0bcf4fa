"""An operator after a piece's market: it judges the draws, clears again, and sees what happened."""

from collections.abc import Callable
from typing import Any, cast

from msgspec.structs import replace

from ...protocols.mailbox import side_by_side
from ...protocols.report import Findings, PeriodReport
from ...protocols.roles.day import Day, days_of
from ...protocols.roles.downward import Downward
from ...protocols.roles.operator import Operator
from ...protocols.roles.party import Party
from ...protocols.roles.upward import Upward
from ...protocols.steps.draws import judge_draws
from ...protocols.steps.joint_flow import Purpose, is_checked_together, solve_together
from ...protocols.steps.readings import late_grid, read_fsps, take_actual
from ...scenarios.format.grids import GridSeries
from ..base import MarketAgent

AnySide = Upward | Downward
TABLES = {
    "voltage_bands": ("bus", "low_pu", "median_pu", "high_pu"),
    "loading_bands": ("from_bus", "to_bus", "low_pct", "median_pct", "high_pct"),
}


class OperatorStages:
    """Of one piece."""

    def __init__(
        self,
        agent: MarketAgent,
        grids: GridSeries,
        check: Callable[[AnySide, Findings], PeriodReport],
    ) -> None:
        self._agent, self._grids, self._check = agent, grids, check
        self.cleared: dict[int, tuple[AnySide, PeriodReport]] = {}
        """By period, as the first market has left it."""
        self._late: dict[int, tuple[AnySide, PeriodReport]] = {}

    async def play(self) -> None:
        agent, start = self._agent, self._agent.start
        sides = []
        for period in agent.piece:
            side, report = (self._late if start.late_layers else self.cleared)[period]
            is_void = start.late_layers == 2 if start.late_layers else period in start.void_repairs
            if is_void and report.repair:
                side.book.forget_repairs()
            # What a market has left speaks on through this stage's mailbox.
            side.seat.mailbox, side.seat.metering = agent.seat.mailbox, start.metering
            sides.append(side)
        if start.stage == "samples":
            await agent.seat.mailbox.play(Day(sides).each(self._draw))
        elif start.stage == "real-time":
            await self._clear_again(sides[0].operator)
        else:
            await self._deliver(sides)

    async def _draw(self, side: AnySide) -> None:
        agent, period, grid = self._agent, side.period, self._grids.base
        tally = await judge_draws(side, agent.start.samples, agent.start.seed, len(agent.piece))
        voltages = zip(grid.buses, tally.voltages_pu.T.round(5).tolist(), strict=False)
        rows = ((x.name, *own) for x, own in voltages if "." in x.name or not grid.physics.phases)
        agent.record("voltage_bands", period, rows)
        loadings = zip(grid.lines, tally.loadings_pct.T.round(3).tolist(), strict=True)
        rows = ((x.from_bus, x.to_bus, *own) for x, own in loadings if x.most_mw)
        agent.record("loading_bands", period, rows)
        agent.reports[period] = PeriodReport(unsafe_draws=tally.unsafe, broken_limits=tally.broken)

    async def _clear_again(self, first: Operator) -> None:
        agent, actual = self._agent, self._grids.actual.at(period := first.period)
        readings = await agent.seat.mailbox.play(read_fsps(Party(agent.seat, period), actual))
        operator = Operator(agent.seat, period, late_grid(first, actual, readings))
        ((side, findings),) = await agent.scheme.operate([operator])
        agent.reports[period] = report = self._check(side, findings)
        self._late = {period: (side, report)}

    async def _deliver(self, sides: list[AnySide]) -> None:
        agent, system = self._agent, self._agent.seat.system

        async def take(side: AnySide) -> None:
            operator, is_late = side.operator, agent.start.late_layers
            actual = operator.stated_grid if is_late else self._grids.actual.at(side.period)
            take_actual(operator, actual, await read_fsps(side, actual))
            operator.power_flow_rounds = 0

        async def together(purpose: Purpose) -> None:
            await side_by_side(solve_together(cast(Any, day), purpose) for day in days_of(sides))

        await agent.seat.mailbox.play(Day(sides).each(take))
        await agent.seat.mailbox.play(together("delivery"))
        if agent.start.ac_check and is_checked_together(system):
            await agent.seat.mailbox.play(together("check"))
        for side in sides:
            side.operator.above.joint *= system.is_joint
            report = self._check(side, Findings())
            found = tuple(own for own in report.violations if own.kind != "balance")
            agent.reports[side.period] = replace(report, violations=found)
