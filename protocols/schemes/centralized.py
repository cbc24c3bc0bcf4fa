from ..roles.operator import Dso
from ..steps.layers import LayeredScheme, prequalify


class Centralized(LayeredScheme):
    """No Layer 1; bids are trimmed pro rata. Overloads present beforehand may remain."""

    name = "centralized"
    source = "Papayiannis, centralised market"
    accepts = ("entry_threshold",)

    async def dso(self, dso: Dso) -> None:
        dso.note_exposure("scheduled")
        await prequalify(dso)
