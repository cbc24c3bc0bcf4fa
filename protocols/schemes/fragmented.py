from ..messages import Layer1Result
from ..roles.operator import Dso, Tso
from ..steps.layers import LayeredScheme
from ..steps.pricing import clear_layer_1, set_interface_prices


class Fragmented(LayeredScheme):
    """Each operator buys only from its own grid: Layer 1, then Layer 2."""

    name = "fragmented"
    source = "Ananduta Def. 4"
    accepts = ("pricing", "price", "price_range", "band", "entry_threshold")
    lets_the_tso_lead = True
    allowed = (("dso", Layer1Result, "tso"),)
    several_interfaces = True

    async def dso(self, dso: Dso) -> None:
        await clear_layer_1(dso)
        shares = dso.shares if dso.interfaces[1:] else ()
        dso.send(dso.tso, Layer1Result(dso.flow_mw, dso.interface_payment, shares))

    async def tso(self, tso: Tso) -> None:
        await set_interface_prices(tso)
        market = tso.market()
        for dso, result in (await tso.gather(Layer1Result)).items():
            market.add_offers(dso, result.flow_mw, (), result.shares)
            tso.interface_payment -= result.payment
        tso.activate(market.clear())
