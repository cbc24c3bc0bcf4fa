from contextlib import suppress

from ...market.errors import InfeasibleError
from ..roles.operator import Dso
from ..steps.layers import LayeredScheme, forward
from ..steps.pricing import clear_layer_1


class ThreeLayer(LayeredScheme):
    """As sequential; then each DSO mends its grid at a fixed flow, if it can."""

    name = "three-layer"
    source = "Ananduta (6)"
    several_interfaces = True

    async def dso(self, dso: Dso) -> None:
        await clear_layer_1(dso)
        await forward(dso, dso.layer_2_bids())
        with suppress(InfeasibleError):
            dso.activate(dso.market(layer=3).clear_at_flow(dso.flow_mw), layer=3)
