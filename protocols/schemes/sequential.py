from ..roles.operator import Dso
from ..steps.layers import LayeredScheme, forward
from ..steps.pricing import clear_layer_1


class Sequential(LayeredScheme):
    """All that Layer 1 leaves goes to a TSO who cannot see the grid. May be unsafe."""

    name = "sequential"
    source = "Ananduta Def. 1"
    several_interfaces = True

    async def dso(self, dso: Dso) -> None:
        await clear_layer_1(dso)
        await forward(dso, dso.layer_2_bids())
