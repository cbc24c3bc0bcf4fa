import math
from typing import ClassVar

from ..messages import CostCurve, Reach, SetPoint
from ..one_period import Dso, Scheme, Tso
from ..report import Findings
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.operator import is_linked
from ..roles.upward import Upward
from ..scheme import Found
from ..steps.bidding import require_divisible
from ..steps.plans import (
    PLANNING,
    answer_with_plans,
    by_period,
    carry_out,
    central_day,
    for_the_day,
    search_plans,
)


class Exact(Scheme):
    """Each DSO sends its cost curve, or plans for a day. The common cost, with no grid shared."""

    name = "exact"
    source = "flexrelay"
    accepts = ("max_points", "gap", "max_iterations")
    defaults: ClassVar = {"max_iterations": None}
    allowed = (*PLANNING, ("tso", SetPoint, "dso"))
    honours_links = several_interfaces = True

    async def dso(self, dso: Dso) -> None:
        require_divisible(dso, self.name)
        market, most = dso.market(), self.options.max_points
        sent = CostCurve(*market.coarse_curve(most)) if most else CostCurve(market.curve())
        dso.send(dso.tso, sent)
        chosen = await dso.receive(dso.tso, SetPoint)
        dso.activate(market.clear_at_flow(chosen.flow_mw, chosen.price))

    async def tso(self, tso: Tso) -> Findings | None:
        require_divisible(tso, self.name)
        market = tso.market()
        curves = await tso.gather(CostCurve)
        for dso, message in curves.items():
            market.add_curve(dso, message.curve)
        tso.set_flows(market.clear())
        if self.options.max_points:
            # Cost <= coarse cost <= coarse cost at the common flows <= common + overstatements.
            return Findings(extra_cost_bound=math.fsum(m.overstatement for m in curves.values()))

    async def dso_day(self, day: Day[Upward]) -> Found:
        """No curve can describe energy links or several substations, so such a DSO sends plans."""
        if not (is_linked(day) or day.first.interfaces[1:]):
            return await super().dso_day(day)
        day.map(require_divisible, [self.name] * len(day))
        planner, chosen = await answer_with_plans(day, day.map(Upward.local_period), SetPoint)
        carry_out(day, planner, chosen)

    async def tso_day(self, day: Day[Downward]) -> Found:
        if not (day.first.seat.linked or day.first.system.meshed_dsos):
            return await super().tso_day(day)
        day.map(require_divisible, [self.name] * len(day))
        told = await day.each(lambda tso: tso.gather(CostCurve, Reach))
        central = central_day(day, told)
        sent = (message for own in told for message in own.values())
        coarse = math.fsum(m.overstatement for m in sent if isinstance(m, CostCurve))
        if not central.dsos:
            day.map(Downward.set_flows, central.clear())
            return for_the_day(Findings(extra_cost_bound=self.options.max_points and coarse), day)
        gap, most = self.options.gap or 1e-3, self.options.max_iterations or 100
        search, found = await search_plans(day, central, gap, most, coarse)
        plans, prices = [search.chosen] * len(day), by_period(search.prices, day)
        day.map(Downward.set_flows, search.clearings, search.priced_as(), plans, prices)
        if not found.converged:
            found.defaults = {"max_iterations": most}
        found.extra_cost_bound = max(search.upper - search.lower, 0.0) + coarse
        return for_the_day(found, day)
