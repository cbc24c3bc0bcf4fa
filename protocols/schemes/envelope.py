from ...market.forwarding.trimming import envelope
from ..equivalents import OnEquivalents
from ..roles.day import Day
from ..roles.upward import Upward
from ..scheme import Found, Layered
from ..steps.layers import forward_rest
from ..steps.pricing import clear_layer_1


class Envelope(OnEquivalents, Layered):
    """Each bid, in merit order, is forwarded with the most that is always safe."""

    name = "envelope"
    source = "flexrelay"

    async def dso_day(self, day: Day[Upward]) -> Found:
        await clear_layer_1(day)
        await forward_rest(day, envelope)
