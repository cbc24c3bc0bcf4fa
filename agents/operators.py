"""The TSO and the DSO. After the market, each checks its own grid."""

import math
from itertools import zip_longest
from typing import ClassVar

import mesa
from msgspec.structs import astuple, replace

from ..market.ac import AcCheck, compare_with_ac, solve_ac
from ..market.grid import Bus, Grid
from ..market.powerflow import PowerFlow
from ..market.system import System
from ..protocols.parties import Dso, Tso
from ..protocols.report import Forwarding, Repair, Report
from ..protocols.scheme import Scheme
from .base import MarketAgent

PERIOD = 1


class OperatorAgent(MarketAgent):
    tables: ClassVar = {
        "flows": ("period", "from_bus", "to_bus", "flow_mw", "limit_mw", "flow_mvar", "limit_mvar"),
        "voltages": ("period", "bus", "v_pu", "v_min_pu", "v_max_pu"),
        "ac_flows": ("period", "from_bus", "to_bus", "linear_mw", "ac_mw", "ac_mvar", "limit_mw"),
        "ac_voltages": ("period", "bus", "linear_v_pu", "ac_v_pu"),
        "nodal_prices": ("period", "layer", "bus", "price"),
        "forwarding": ("period", *Forwarding.__struct_fields__),
    }

    def __init__(
        self,
        model: mesa.Model,
        name: str,
        system: System,
        scheme: Scheme,
        grid: Grid,
        ac_check: bool,
    ) -> None:
        role = Tso if name == system.tso else Dso
        super().__init__(model, role(name, system, scheme.options, grid), scheme)
        self.grid = grid
        self._ac_check = ac_check

    def conclude(self) -> Report:
        party = self.party
        assert isinstance(party, Tso | Dso)
        flow = party.power_flow()
        self._record_state(flow)
        self.record("forwarding", ((PERIOD, *astuple(row)) for row in party.forwarding))
        for layer, prices in party.nodal_prices.items():
            self.record("nodal_prices", ((PERIOD, layer, *item) for item in prices.items()))
        awards = [award for awards in party.book.awards.values() for award in awards]
        report = Report(
            "finished",
            violations=tuple(flow.violations(self.name)),
            interface_payment=party.interface_payment,
            interface_prices=party.interface_prices,
        )
        if isinstance(party, Tso):
            return replace(
                report,
                activation_cost=math.fsum([party.forwarded_cost, *(a.cost for a in awards)]),
                flows_mw=party.flows_mw,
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
            flows_mw={self.name: party.flow_mw},
            warnings=self._unseen_limits(),
            repair=repair,
            ac=self._check_ac(party, flow) if self._ac_check else None,
            exposure=tuple(party.exposure),
        )

    def _unseen_limits(self) -> tuple[str, ...]:
        grid, usual = self.grid, Bus("")
        stated = any(line.limit_mvar is not None for line in grid.lines) or any(
            (bus.v_min_pu, bus.v_max_pu) != (usual.v_min_pu, usual.v_max_pu) for bus in grid.buses
        )
        warning = (
            f'{self.name} has voltage or reactive limits, which grid_model "dc" does not check'
        )
        return (warning,) if stated and grid.model == "dc" else ()

    def _record_state(self, flow: PowerFlow) -> None:
        state, count = flow.state.tolist(), len(self.grid.lines)
        with_voltages = self.grid.model == "lindistflow"
        for i, line in enumerate(self.grid.lines):
            reactive = (state[count + i], line.limit_mvar) if with_voltages else (None, None)
            active = (line.from_bus, line.to_bus, state[i], line.limit_mw)
            self.record("flows", [(PERIOD, *active, *reactive)])
        for bus, v_pu in zip(self.grid.buses, flow.voltages_pu, strict=False):
            self.record("voltages", [(PERIOD, bus.name, v_pu, bus.v_min_pu, bus.v_max_pu)])

    def _check_ac(self, dso: Dso, linear: PowerFlow) -> AcCheck:
        ac = solve_ac(linear.grid, dso.interface.dso_bus)
        if ac:
            for i, line in enumerate(self.grid.lines):
                flows = (linear.state[i], ac.flow_mw[i], ac.flow_mvar[i])
                self.record(
                    "ac_flows", [(PERIOD, line.from_bus, line.to_bus, *flows, line.limit_mw)]
                )
            voltages = zip_longest(self.grid.buses, linear.voltages_pu, ac.v_pu)
            self.record("ac_voltages", ((PERIOD, bus.name, *v_pu) for bus, *v_pu in voltages))
        return compare_with_ac(self.name, linear, ac)
