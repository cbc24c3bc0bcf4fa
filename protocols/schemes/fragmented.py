from ...market.curves.curve import Point
from ..messages import Disclosure, Message
from ..roles.children import Children
from ..roles.day import Day
from ..roles.downward import Downward, layer_2_model
from ..roles.operator import is_linked
from ..roles.upward import Upward
from ..scheme import Found, Layered
from ..steps.limits import close_market
from ..steps.metering import mvar_by_flow
from ..steps.pricing import clear_layer_1, set_interface_prices


class Layer1Result(Message, frozen=True):
    """Where Layer 1 left the interface flow, and what the DSO owes for moving it."""

    flow_mw: float
    payment: float
    shares: tuple[float, ...] = ()
    """Of the flow, as forecast, if there are several substations."""
    scheduled_mw: float | None = None
    """For a DSO above."""
    mvar_by_flow: tuple[Point, ...] = ()
    """For a DSO above, where grids are solved together: the reactive power at that flow."""

    def discloses(self) -> Disclosure:
        lesson = "the interface flow" + " and its reactive power" * bool(self.mvar_by_flow)
        return {"flows": 1 + len(self.mvar_by_flow)}, lesson


class Fragmented(Layered):
    """Each operator buys only from its own grid: Layer 1, then Layer 2."""

    name = "fragmented"
    source = "Ananduta Def. 4"
    accepts = ("pricing", "price", "price_range", "band", "entry_threshold", "counter_activation")
    lets_the_tso_lead = True
    allowed = (("dso", Layer1Result, "tso"),)

    async def hear_children(self, children: Day[Children]) -> None:
        for own in children:
            for child, result in (await own.gather(Layer1Result)).items():
                own.ports[child].shares = result.shares
                own.plan({child: (result.flow_mw,)})
                own.tell_flow(child, result.flow_mw, result.mvar_by_flow)
                own.note_layer_1(child, result.payment, result.scheduled_mw)

    async def dso_day(self, day: Day[Upward]) -> Found:
        await clear_layer_1(day)
        for dso in day:
            if dso.system.meshed_dsos:
                close_market(dso)
            shares = dso.shares if dso.interfaces[1:] else ()
            scheduled_mw = dso.scheduled_mw if dso.under_dso else None
            figures = dso.interface_payment, shares, scheduled_mw, mvar_by_flow(dso, {})
            dso.send(dso.parent, Layer1Result(dso.flow_mw, *figures))

    async def tso_day(self, day: Day[Downward]) -> Found:
        await set_interface_prices(day)
        model = layer_2_model(day, is_linked(day))
        for tso, period in zip(day, model.periods, strict=True):
            for dso, result in (await tso.gather(Layer1Result)).items():
                period.add_offers(dso, result.flow_mw, shares=result.shares)
                tso.interface_payment -= result.payment
        day.map(Downward.activate, model.clear())
