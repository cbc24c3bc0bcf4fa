import math

from ..messages import CostCurve, SetPoint
from ..one_period import Dso, Scheme, Tso
from ..report import Findings
from ..steps.bidding import require_divisible


class Exact(Scheme):
    """Each DSO sends its exact cost curve. The common cost, with no grid shared."""

    name = "exact"
    source = "flexrelay"
    accepts = ("max_points",)
    allowed = (("dso", CostCurve, "tso"), ("tso", SetPoint, "dso"))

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
