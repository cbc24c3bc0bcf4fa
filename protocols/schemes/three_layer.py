from contextlib import suppress

from ...market.bids.book import bind_later_layers
from ...market.bids.links import linked_keys
from ...market.clearing.diagnosis import unexplained
from ...market.curves.tariff import Tariff
from ...market.errors import InfeasibleError
from ..roles.day import Day
from ..roles.operator import is_linked
from ..roles.upward import Upward
from ..scheme import Found, Layered
from ..steps.layers import forward_rest
from ..steps.pricing import clear_day, clear_layer_1


class ThreeLayer(Layered):
    """As sequential; then each DSO mends its grid at a fixed flow, if it can."""

    name = "three-layer"
    source = "Ananduta (6)"
    protects = False

    async def dso_day(self, day: Day[Upward]) -> Found:
        await clear_layer_1(day)
        await forward_rest(day)
        flows_mw, settings = [dso.flow_mw for dso in day], day.map(_release_own_controls)
        if is_linked(day):
            bind_later_layers([dso.book for dso in day], layer=2)
            with suppress(InfeasibleError), unexplained():
                clear_day(day, list(map(Tariff.fixed, flows_mw)), layer=3)
                return
        # Without the linked assets, each period that can be mended is.
        for dso, flow_mw, before in zip(day, flows_mw, settings, strict=True):
            linked = linked_keys(dso.book.links)
            bids = {key: bid for key, bid in dso.book.open_bids(3).items() if key not in linked}
            try:
                with unexplained():
                    dso.activate(dso.market(3, bids).clear_at_flow(flow_mw), layer=3)
            except InfeasibleError:
                dso.book.activate_more(3, before)


def _release_own_controls(dso: Upward) -> dict[int, float]:
    """Returns how they stood."""
    own = {k: x for k, x in dso.book.activated().items() if dso.book.entries[k].fsp == dso.name}
    dso.book.release(own, layer=3)
    return own
