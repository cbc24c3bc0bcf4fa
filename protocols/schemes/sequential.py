from ..roles.day import Day
from ..roles.upward import Upward
from ..scheme import Found, Layered
from ..steps.layers import forward_rest
from ..steps.pricing import clear_layer_1


class Sequential(Layered):
    """All that Layer 1 leaves goes to a TSO who cannot see the grid. May be unsafe."""

    name = "sequential"
    source = "Ananduta Def. 1"
    protects = False

    async def dso_day(self, day: Day[Upward]) -> Found:
        await clear_layer_1(day)
        await forward_rest(day)
