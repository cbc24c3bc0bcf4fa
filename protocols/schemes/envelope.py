from ...market.forwarding.trimming import envelope
from ..roles.operator import Dso
from ..steps.layers import LayeredScheme, forward
from ..steps.pricing import clear_layer_1


class Envelope(LayeredScheme):
    """Each bid, in merit order, is forwarded with the most that is always safe."""

    name = "envelope"
    source = "flexrelay"

    async def dso(self, dso: Dso) -> None:
        await clear_layer_1(dso)
        bids = dso.layer_2_bids()
        await forward(dso, bids, envelope(dso.power_flow(), bids))
