"""The TSO and the DSO. After the market, each checks its own grid."""

import math
from collections.abc import Collection, Iterator
from functools import partial
from itertools import zip_longest
from typing import Any, ClassVar

import mesa
from msgspec.structs import astuple, replace

from ..broker.frames import Start
from ..market.formulations.ac_check import AcCheck
from ..market.formulations.formulation import Flow
from ..market.grids.contingencies import skipped_lines, why_skipped
from ..market.grids.controls import has_controls
from ..market.grids.grid import Bus, Grid
from ..market.grids.limits import WITH_NAMES
from ..market.grids.names import LineNames
from ..market.grids.violations import UnmendableError
from ..market.risk.narrowing import Margin
from ..protocols.report import Findings, Forwarding, GivenEnvelope, PeriodReport, Repair, Report
from ..protocols.roles.day import Day
from ..protocols.roles.downward import Downward
from ..protocols.roles.operator import Operator
from ..protocols.roles.party import Party, Seat
from ..protocols.roles.upward import Upward
from ..protocols.scheme import DayScheme
from ..protocols.steps.day_ahead import declare_demand
from ..protocols.steps.limits import LimitPrice, limit_prices
from ..scenarios.format.grids import GridSeries
from .ac_figures import of_dso, of_tso
from .base import MarketAgent
from .controls import Controls
from .naming import WITH_A_NAME, NamedColumns, named_report
from .outturn.grid_errors import GridErrors
from .outturn.operator_stages import TABLES as STAGE_TABLES
from .outturn.operator_stages import OperatorStages
from .phases import Voltage, by_bus, by_phase, unbalances

_PLANNED = ("flows", "voltages", "phase_voltages", "unbalance", "controls")
_OF_THE_STATE = (*_PLANNED, "ac_flows", "ac_voltages", "outage_flows")


class OperatorAgent(MarketAgent):
    tables: ClassVar = {
        "flows": ("from_bus", "to_bus", "flow_mw", "limit_mw", "flow_mvar", "limit_mvar"),
        "voltages": ("bus", "v_pu", "v_min_pu", "v_max_pu"),
        "phase_voltages": Voltage._fields,
        "unbalance": ("bus", "unbalance_pct", "limit_pct"),
        "ac_flows": ("from_bus", "to_bus", "linear_mw", "ac_mw", "ac_mvar", "limit_mw"),
        "ac_voltages": ("bus", "linear_v_pu", "ac_v_pu"),
        "outage_flows": ("line", "outage", "flow_mw", "limit_mw"),
        "skipped_outages": ("line", "from_bus", "to_bus"),
        "places": ("bus", "x", "y"),
        "nodal_prices": ("layer", "bus", "price"),
        "forwarding": Forwarding.__struct_fields__,
        "envelopes": GivenEnvelope._fields,
        "controls": ("kind", "at", "value"),
        "scheduled_voltages": ("bus", "v_pu"),
        "margins": Margin._fields,
        "limits": LimitPrice._fields,
        **STAGE_TABLES,
    }

    def __init__(
        self, model: mesa.Model, seat: Seat, scheme: DayScheme, start: Start, grids: GridSeries
    ) -> None:
        super().__init__(model, seat, scheme, start)
        self._grids, self._names = grids, LineNames(self.name, grids.base, grids.line_names)
        self.warnings = tuple(self._warnings())
        self._rated = any(line.limit_mva is not None for line in grids.base.lines)
        base = grids.base
        self._controls = Controls(base)
        self._lines = None if any(grids.limit_profiles) else _line_columns(base)
        self._buses = list(
            zip(*((b.name, b.v_min_pu, b.v_max_pu) for b in base.buses), strict=True)
        )
        if self._rated:
            self.records.tables["flows"] |= {"flow_mva": [], "limit_mva": []}
        if base.physics.phases:
            self.records.tables["flows"]["fullest_phase"] = []
        self._named = NamedColumns(base, grids.line_names, self._names) if self._names else None
        for name in WITH_A_NAME if self._names else ():
            self.records.tables[name]["name"] = []
        for name in _PLANNED:
            self.records.tables[f"planned_{name}"] = {key: [] for key in self.records.tables[name]}
        self._errors = GridErrors(grids)

    def begin(self, seat: Seat, start: Start) -> None:
        super().begin(seat, start)
        seat.bus_table = f"{seat.name}/{self._grids.bus_file}"
        if start.stage == "market":
            self._stages = OperatorStages(self, self._grids, self._check)

    async def play_later_stage(self) -> None:
        await self._stages.play()

    def step(self) -> None:
        token = WITH_NAMES.set(self._names.violation)
        try:
            super().step()
        finally:
            WITH_NAMES.reset(token)

    def conclude(self) -> Report:
        surprise = self.first_surprise(self._grids.forecast, self._grids.profiles)
        report = replace(super().conclude(), first_surprise=surprise)
        if not self._names:
            return report
        periods = {period: named_report(own, self._names) for period, own in self.reports.items()}
        return replace(report, periods=periods)

    def record_columns(self, table: str, period: int, *columns: Collection[object]) -> None:
        """The tables of the grid's state hold what happened, and the others the first market."""
        stage, is_state = self.start.stage, table in _OF_THE_STATE
        if self._named:
            columns = tuple(self._named(table, list(self.records.tables[table])[1:], columns))
        if stage == "market" and is_state and self.start.has_actual:
            table = f"planned_{table}" * (table in _PLANNED)
        if table and stage != "real-time" and (is_state or stage != "delivery"):
            super().record_columns(table, period, *columns)

    async def trade_day_ahead(self, time: Day[Party]) -> None:
        await time.each(declare_demand, map(self._grids.at, self.piece))

    async def trade(self, periods: range) -> None:
        if 1 in periods:
            skipped = skipped_lines(self._grids.base).items()
            self.record("skipped_outages", 1, ((n, x.from_bus, x.to_bus) for n, x in skipped))
            self.record("places", 1, ((bus, *own) for bus, own in self._grids.places.items()))
        operators = [Operator(self.seat, p, self._grids.at(p)) for p in periods]
        for operator in operators:
            operator.own_errors = partial(self._errors.at, operator.period)
        try:
            ended = await self.scheme.operate(operators)
        except UnmendableError as error:
            known = {operator.when: operator.period for operator in operators}
            error.broken = [
                (when, replace(self._names.violation(found), period=known.get(when, periods[0])))
                for when, found in error.broken
            ]
            raise
        for side, findings in ended:
            flow = side.power_flow()
            self.reports[side.period] = report = self._check(side, findings, flow)
            self.record("limits", side.period, limit_prices(side, flow, report.violations))
            self.record("envelopes", side.period, side.operator.envelopes)
            self.record("margins", side.period, side.operator.margins)
            if self.has_later_stages:
                self._stages.cleared[side.period] = side, report

    def _warnings(self) -> Iterator[str]:
        """Of what the operator's source or tables have, and its model does not."""
        grid, usual = self._grids.base, Bus("")
        yield from (f"as {self.name} was imported, {text}" for text in self._grids.left_out)
        yield from (*self._grids.warnings, *self._grids.forecast.warnings)
        is_unsure = self.start.has_actual or (self.start.has_errors and self.has_later_stages)
        if self.name == self.seat.system.tso and is_unsure and _has_choice_of_slack(grid):
            yield (
                f"an imbalance that nobody buys falls to the bus {grid.buses[0].name} of "
                f"{self.name}, the first in its table; another bus may give another verdict"
            )
        if skipped := list(map(self._names.element, skipped_lines(grid))):
            yield f"in {self.name}, {why_skipped(skipped, shown=3)}"
        if not grid.physics.voltages and has_controls(grid):
            yield f'{self.name} has taps or reactive ranges, which grid_model "dc" does not move'
        if not grid.physics.voltages and self._hides_mvar(grid):
            yield f'{self.name} has reactive load, which "dc" leaves out of its ratings in MVA'
        if self.name == self.seat.system.tso or not grid.physics.linear:
            return
        stated = any(line.limit_mvar is not None for line in grid.lines) or any(
            (bus.v_min_pu, bus.v_max_pu) != (usual.v_min_pu, usual.v_max_pu) for bus in grid.buses
        )
        stated |= (grid.min_mvar, grid.max_mvar) != (None, None)
        if not grid.physics.voltages and stated:
            unseen = "voltage or reactive limits"
            yield f'{self.name} has {unseen}, which grid_model "dc" does not check'
        root = self.seat.system.interfaces_of(self.name)[0].dso_bus
        held = [bus.name for bus in grid.buses if bus.v_set_pu and bus.name != root]
        if grid.physics.voltages and held:
            yield f'{self.name} holds the voltage at bus {held[0]}, which only grid_model "ac" does'

    @staticmethod
    def _hides_mvar(grid: Grid) -> bool:
        rated = any(line.limit_mva is not None for line in grid.lines)
        return rated and any(bus.load_mvar for bus in grid.buses)

    def _check(
        self, party: Upward | Downward, findings: Findings, flow: Flow | None = None
    ) -> PeriodReport:
        flow, period = flow or party.power_flow(), party.period
        self._record_state(period, flow)
        self.record("forwarding", period, map(astuple, party.operator.forwarding))
        for layer, prices in party.operator.nodal_prices.items():
            names = self._buses[0]
            own = [prices[name] for name in names]
            self.record_columns("nodal_prices", period, [layer] * len(names), names, own)
        awards = [award for awards in party.book.awards.values() for award in awards]
        report = PeriodReport(findings=findings)
        if below := party if isinstance(party, Downward) else party.children:
            report = replace(
                report,
                interface_payment=below.interface_payment,
                interface_prices=below.interface_prices,
                planned_mw=below.planned_mw,
                substation_prices=below.substation_prices,
                metered_mw={
                    d: p.metered_mw for d, p in below.ports.items() if p.metered_mw is not None
                },
                uncovered_mw=below.uncovered_mw,
            )
        controls = self._controls.settings(party, flow)
        self.record("controls", period, controls.rows())
        ac = self._check_ac(party, flow)
        report = replace(report, taps=controls.ratios, own_mvar=controls.whole_mvar, ac=ac)
        if isinstance(party, Downward):
            return replace(
                report,
                power_flow_rounds=party.operator.power_flow_rounds,
                activation_cost=math.fsum([party.forwarded_cost, *(a.cost for a in awards)]),
                violations=tuple(party.operator.violations(flow)),
            )
        repair = None
        if scheduled_pu := self._controls.scheduled_voltages_pu(party):
            names = self._buses[0]
            if flow.grid.physics.phases:
                rows = by_bus(by_phase(party.operator.scheduled_grid, scheduled_pu))
                names, scheduled_pu = [own.bus for own in rows], [own.v_pu for own in rows]
            self.record_columns("scheduled_voltages", period, names, scheduled_pu)
        bidden = (a for fsp, own in party.book.awards.items() if fsp != self.name for a in own)
        if repairs := [award.cost for award in bidden if award.layer == 3]:
            mended = (before := party.power_flow(up_to_layer=2)).violations(self.name)
            then = self._controls.settings(party, before, up_to_layer=2)
            repair = Repair(math.fsum(repairs), tuple(mended), then.ratios, then.whole_mvar)
        return replace(
            report,
            activation_cost=party.activation_cost,
            interface_payment=report.interface_payment + party.interface_payment,
            interface_prices=report.interface_prices | party.interface_prices,
            flows_mw=tuple(party.operator.above.split_mw or [party.flow_mw]),
            violations=tuple(party.violations(flow)),
            repair=repair,
            rounding=party.operator.rounding if party.operator.rounding < math.inf else None,
        )

    def _record_state(self, period: int, flow: Flow) -> None:
        if flow_mw := flow.flow_mw:
            starts, ends, limits_mw, limits_mvar, limits_mva = self._lines or _line_columns(
                flow.grid
            )
            rating = (flow.flow_mva, limits_mva) if self._rated else ()
            flow_mvar = flow.flow_mvar or [None] * len(flow_mw)
            columns = (flow_mw, limits_mw, flow_mvar, limits_mvar, *rating)
            columns += (flow.fullest_phases,) * flow.grid.physics.phases
            self.record_columns("flows", period, starts, ends, *columns)
        if (voltages_pu := flow.voltages_pu) and flow.grid.physics.phases:
            phases = by_phase(flow.grid, voltages_pu)
            self.record_columns("phase_voltages", period, *zip(*phases, strict=True))
            self.record_columns("voltages", period, *zip(*by_bus(phases), strict=True))
            self.record("unbalance", period, unbalances(flow))
        elif voltages_pu:
            names, lowest, highest = self._buses
            self.record_columns("voltages", period, names, voltages_pu, lowest, highest)
        if worst := flow.worst_outages():
            rows = ((x.element, x.outage, mw, x.high) for x, mw in worst)
            self.record("outage_flows", period, rows)

    def _check_ac(self, side: Upward | Downward, flow: Flow) -> AcCheck | None:
        linear, period = flow if flow.grid.physics.linear else None, side.period
        if not side.operator.is_check_solved:
            return AcCheck(converged=False)
        if linear and not (self.start.ac_check and isinstance(side, Upward)):
            return None
        ac, check = of_dso(side, flow) if isinstance(side, Upward) else of_tso(side, flow)
        if ac.solved and self.start.ac_check:
            linear_mw, linear_pu = (linear.flow_mw, linear.voltages_pu) if linear else ([], [])
            flows = zip_longest(ac.grid.lines, linear_mw, ac.flow_mw, ac.flow_mvar)
            rows = ((line.from_bus, line.to_bus, *mw, line.most_mw) for line, *mw in flows)
            self.record("ac_flows", period, rows)
            voltages = zip_longest(ac.grid.buses, linear_pu, ac.voltages_pu)
            self.record("ac_voltages", period, ((bus.name, *v_pu) for bus, *v_pu in voltages))
        return check


def _has_choice_of_slack(grid: Grid) -> bool:
    return grid.physics.linear and any(line.most_mw is not None for line in grid.lines)


def _line_columns(grid: Grid) -> list[tuple[Any, ...]]:
    is_dc = not grid.physics.voltages
    limits = ((x.most_mw, None) if is_dc else (x.limit_mw, x.limit_mvar) for x in grid.lines)
    lines = zip(grid.lines, limits, strict=True)
    return list(zip(*((x.from_bus, x.to_bus, *own, x.limit_mva) for x, own in lines), strict=True))
