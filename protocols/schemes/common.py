from ..layers import clear_layer_2, disclose_grid
from ..messages import Activations, GridAndBids
from ..parties import Dso, Tso
from ..scheme import Scheme


class Common(Scheme):
    """DSOs send grids and bids; the TSO clears everything at once. The benchmark."""

    name = "common"
    source = "Ananduta (4)"
    accepts = ("entry_threshold",)
    allowed = (("dso", GridAndBids, "tso"), ("tso", Activations, "dso"))

    async def dso(self, dso: Dso) -> None:
        await disclose_grid(dso, dso.layer_2_bids())

    async def tso(self, tso: Tso) -> None:
        clearing = await clear_layer_2(tso, "the common market")
        tso.interface_prices = clearing.interface_prices
