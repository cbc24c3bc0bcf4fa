from ..roles.operator import Dso
from ..steps.layers import LayeredScheme, prequalify
from ..steps.pricing import clear_layer_1


class Prequalification(LayeredScheme):
    """Layer 1; the rest is trimmed pro rata until no activation can do harm."""

    name = "prequalification"
    source = "Papayiannis, local market"

    async def dso(self, dso: Dso) -> None:
        dso.note_exposure("scheduled")
        await clear_layer_1(dso)
        dso.note_exposure("after Layer 1")
        await prequalify(dso)
