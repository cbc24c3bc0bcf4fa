from contextlib import suppress

from ...market.errors import InfeasibleError
from ..roles.day import Day
from ..roles.upward import Upward
from ..scheme import Found, Layered
from ..steps.layers import forward_rest
from ..steps.pricing import clear_layer_1


class ThreeLayer(Layered):
    """As sequential; then each DSO mends its grid at a fixed flow, if it can."""

    name = "three-layer"
    source = "Ananduta (6)"
    several_interfaces = True

    async def dso_day(self, day: Day[Upward]) -> Found:
        await clear_layer_1(day)
        await forward_rest(day)
        for dso in day:
            with suppress(InfeasibleError):
                dso.activate(dso.market(layer=3).clear_at_flow(dso.flow_mw), layer=3)
