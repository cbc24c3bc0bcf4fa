from ..messages import Activations, GridAndBids
from ..roles.operator import Dso
from ..steps.layers import LayeredScheme, disclose_grid
from ..steps.pricing import clear_layer_1


class Idealized(LayeredScheme):
    """As sequential, but DSOs also send their grids, and Layer 2 respects them."""

    name = "idealized"
    source = "Ananduta Def. 2"
    allowed = (("dso", GridAndBids, "tso"), ("tso", Activations, "dso"))
    several_interfaces = True

    async def dso(self, dso: Dso) -> None:
        await clear_layer_1(dso)
        await disclose_grid(dso, dso.layer_2_bids())
