from ...market.forwarding.trimming import filter_bids
from ..equivalents import OnEquivalents
from ..roles.day import Day
from ..roles.upward import Upward
from ..scheme import Found, Layered
from ..steps.layers import forward_rest
from ..steps.pricing import clear_layer_1


class Filtering(OnEquivalents, Layered):
    """The DSO drops the last bids in merit order until the rest cannot do harm."""

    name = "filtering"
    source = "Ananduta Alg. 1"

    async def dso_day(self, day: Day[Upward]) -> Found:
        await clear_layer_1(day)
        await forward_rest(day, filter_bids)
