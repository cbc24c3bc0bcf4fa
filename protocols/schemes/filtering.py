from ...market.forwarding.trimming import filter_bids
from ..roles.operator import Dso
from ..steps.layers import LayeredScheme, forward
from ..steps.pricing import clear_layer_1


class Filtering(LayeredScheme):
    """The DSO drops the last bids in merit order until the rest cannot do harm."""

    name = "filtering"
    source = "Ananduta Alg. 1"

    async def dso(self, dso: Dso) -> None:
        await clear_layer_1(dso)
        bids = dso.layer_2_bids()
        dropped = filter_bids(dso.power_flow(), bids)
        await forward(dso, bids, dropped)
