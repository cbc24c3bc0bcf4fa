"""Layer 1, and how its change in interface flow is priced."""

from ..market.bids import midpoint_price
from ..market.local import LocalClearing
from .conversation import Script
from .messages import CostCurve, InterfacePrice
from .options import Options
from .parties import Dso, Tso


def pricing_script(options: Options) -> Script:
    if options.pricing == "optimal":
        return (("dso", CostCurve, "tso"), ("tso", InterfacePrice, "dso"))
    return ()


async def clear_layer_1(dso: Dso) -> None:
    """The DSO buys for its own grid, and owes the TSO price × change in interface flow."""
    scheduled_mw, pricing = dso.flow_mw, dso.options.pricing
    clearing: LocalClearing
    if pricing == "no-change":
        clearing = dso.market().clear_at_flow(scheduled_mw)
    else:
        terms = await _terms(dso)
        clearing = dso.market().clear_at_price(terms.price, terms.tie_flow_mw)
        dso.interface_prices[dso.name] = terms.price
        dso.interface_payment = terms.price * (clearing.flow_mw - scheduled_mw)
    dso.activate(clearing)


async def _terms(dso: Dso) -> InterfacePrice:
    match dso.options.pricing:
        case "optimal":
            dso.send(dso.tso, CostCurve(dso.market(bids=dso.book.open_bids()).curve()))
            return await dso.receive(dso.tso, InterfacePrice)
        case "midpoint":
            return InterfacePrice(midpoint_price(dso.book.open_bids(1).values()), dso.flow_mw)
        case "fixed":
            return InterfacePrice(dso.options.price[dso.name], dso.flow_mw)
        case _:
            return InterfacePrice(0.0, dso.flow_mw)


async def set_interface_prices(tso: Tso) -> None:
    """The TSO's part in Layer 1, for the pricings in which it has one."""
    if tso.options.pricing != "optimal":
        return
    market = tso.market("the common market that sets the optimal price")
    for dso, message in (await tso.gather(CostCurve)).items():
        market.add_curve(dso, message.curve)
    common = market.clear(relaxed=True)
    for dso in tso.dsos:
        tso.send(dso, InterfacePrice(common.interface_prices[dso], common.flows_mw[dso]))
