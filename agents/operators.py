"""The TSO and the DSO. After the market, each checks its own grid."""

import math
from itertools import zip_longest
from typing import ClassVar

import mesa
from msgspec.structs import astuple, replace

from ..broker.frames import Start
from ..market.ac import AcCheck, compare_with_ac, solve_ac
from ..market.grid import Bus
from ..market.powerflow import PowerFlow
from ..protocols.day_ahead import declare_demand
from ..protocols.operators import Dso, Tso
from ..protocols.parties import Party, Seat
from ..protocols.report import Forwarding, PeriodReport, Repair, Report
from ..protocols.scheme import Scheme
from ..scenarios.grids import GridSeries
from .base import MarketAgent


class OperatorAgent(MarketAgent):
    tables: ClassVar = {
        "flows": ("from_bus", "to_bus", "flow_mw", "limit_mw", "flow_mvar", "limit_mvar"),
        "voltages": ("bus", "v_pu", "v_min_pu", "v_max_pu"),
        "ac_flows": ("from_bus", "to_bus", "linear_mw", "ac_mw", "ac_mvar", "limit_mw"),
        "ac_voltages": ("bus", "linear_v_pu", "ac_v_pu"),
        "nodal_prices": ("layer", "bus", "price"),
        "forwarding": Forwarding.__struct_fields__,
    }

    def __init__(
        self, model: mesa.Model, seat: Seat, scheme: Scheme, start: Start, grids: GridSeries
    ) -> None:
        super().__init__(model, seat, scheme, start)
        seat.bus_table = f"{seat.name}/{grids.bus_file}"
        self._grids = grids
        self._role = Tso if seat.name == seat.system.tso else Dso

    async def trade_day_ahead(self, period: int) -> None:
        await declare_demand(Party(self.seat, period), self._grids.at(period))

    async def trade(self, periods: range) -> None:
        parties = {p: self._role(self.seat, p, self._grids.at(p)) for p in periods}
        await self.scheme.play(parties)
        self.reports |= {period: self._check(party) for period, party in parties.items()}

    def conclude(self) -> Report:
        grid, usual = self._grids.base, Bus("")
        stated = any(line.limit_mvar is not None for line in grid.lines) or any(
            (bus.v_min_pu, bus.v_max_pu) != (usual.v_min_pu, usual.v_max_pu) for bus in grid.buses
        )
        if not (stated and grid.model == "dc" and self._role is Dso):
            return super().conclude()
        unseen = f'{self.name} has voltage or reactive limits, which grid_model "dc" does not check'
        return replace(super().conclude(), warnings=(unseen,))

    def _check(self, party: Tso | Dso) -> PeriodReport:
        flow, period = party.power_flow(), party.period
        self._record_state(period, flow)
        self.record("forwarding", period, map(astuple, party.forwarding))
        for layer, prices in party.nodal_prices.items():
            self.record("nodal_prices", period, ((layer, *item) for item in prices.items()))
        awards = [award for awards in party.book.awards.values() for award in awards]
        report = PeriodReport(
            violations=tuple(party.violations(flow)),
            interface_payment=party.interface_payment,
            interface_prices=party.interface_prices,
        )
        if isinstance(party, Tso):
            return replace(
                report,
                activation_cost=math.fsum([party.forwarded_cost, *(a.cost for a in awards)]),
                planned_mw=party.planned_mw,
                iterations=party.iterations,
                extra_cost_bound=party.extra_cost_bound,
                converged=party.converged,
                history=tuple(party.history),
            )
        repair = None
        if repairs := [award.cost for award in awards if award.layer == 3]:
            mended = party.power_flow(up_to_layer=2).violations(self.name)
            repair = Repair(math.fsum(repairs), tuple(mended))
        return replace(
            report,
            activation_cost=math.fsum(award.cost for award in awards if award.layer != 2),
            flows_mw=tuple(party.true_flows_mw or [party.flow_mw]),
            subscription_penalty=party.subscription_penalty,
            repair=repair,
            ac=self._check_ac(party, flow) if self.start.ac_check else None,
            exposure=tuple(party.exposure),
        )

    def _record_state(self, period: int, flow: PowerFlow) -> None:
        grid, state = flow.grid, flow.state.tolist()
        rows = [
            (x.from_bus, x.to_bus, mw, x.limit_mw) for x, mw in zip(grid.lines, state, strict=False)
        ]
        reactive = [(None, None)] * len(rows)
        if grid.model == "lindistflow":
            reactive = [
                (state[len(rows) + i], line.limit_mvar) for i, line in enumerate(grid.lines)
            ]
        self.record("flows", period, ((*a, *b) for a, b in zip(rows, reactive, strict=True)))
        voltages = zip(grid.buses, flow.voltages_pu, strict=False)
        self.record("voltages", period, ((b.name, v, b.v_min_pu, b.v_max_pu) for b, v in voltages))

    def _check_ac(self, dso: Dso, linear: PowerFlow) -> AcCheck:
        grid = linear.grid
        if ac := solve_ac(grid, dso.interfaces[0].dso_bus):
            flows = zip(grid.lines, linear.state, ac.flow_mw, ac.flow_mvar, strict=False)
            rows = ((line.from_bus, line.to_bus, *mw, line.limit_mw) for line, *mw in flows)
            self.record("ac_flows", dso.period, rows)
            voltages = zip_longest(grid.buses, linear.voltages_pu, ac.v_pu)
            self.record("ac_voltages", dso.period, ((bus.name, *v_pu) for bus, *v_pu in voltages))
        return compare_with_ac(self.name, linear, ac)
