from ..messages import Activations, GridAndBids
from ..roles.operator import Dso, Tso
from ..scheme import Scheme
from ..steps.layers import clear_layer_2, disclose_grid


class Common(Scheme):
    """DSOs send grids and bids; the TSO clears everything at once. The benchmark."""

    name = "common"
    source = "Ananduta (4); Lind (3.2) to (3.4)"
    accepts = ("entry_threshold", "procurement", "min_bid", "non_served_price")
    allowed = (("dso", GridAndBids, "tso"), ("tso", Activations, "dso"))
    honours_links = several_interfaces = True

    async def dso(self, dso: Dso) -> None:
        await disclose_grid(dso, dso.layer_2_bids())

    async def tso(self, tso: Tso) -> None:
        clearing = await clear_layer_2(tso, "the common market")
        tso.interface_prices = clearing.interface_prices
