from ...market.trimming import envelope
from ..layers import LayeredScheme, forward
from ..operators import Dso
from ..pricing import clear_layer_1


class Envelope(LayeredScheme):
    """Each bid, in merit order, is forwarded with the most that is always safe."""

    name = "envelope"
    source = "flexrelay"

    async def dso(self, dso: Dso) -> None:
        await clear_layer_1(dso)
        bids = dso.layer_2_bids()
        await forward(dso, bids, envelope(dso.power_flow(), bids))
