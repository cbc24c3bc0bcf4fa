from ..bidding import require_divisible
from ..messages import CostCurve, SetPoint
from ..parties import Dso, Tso
from ..scheme import Scheme


class Exact(Scheme):
    """Each DSO sends its exact cost curve. The common cost, with no grid shared."""

    name = "exact"
    source = "flexrelay"
    allowed = (("dso", CostCurve, "tso"), ("tso", SetPoint, "dso"))

    async def dso(self, dso: Dso) -> None:
        require_divisible(dso, self.name)
        market = dso.market()
        dso.send(dso.tso, CostCurve(market.curve()))
        chosen = await dso.receive(dso.tso, SetPoint)
        dso.activate(market.clear_at_flow(chosen.flow_mw, chosen.price))

    async def tso(self, tso: Tso) -> None:
        require_divisible(tso, self.name)
        market = tso.market()
        for dso, message in (await tso.gather(CostCurve)).items():
            market.add_curve(dso, message.curve)
        tso.set_flows(market.clear())
