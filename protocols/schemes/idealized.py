from ..messages import Activations, GridAndBids
from ..roles.day import Day
from ..roles.upward import Upward
from ..scheme import Found, Layered
from ..steps.layers import disclose_grid
from ..steps.pricing import clear_layer_1


class Idealized(Layered):
    """As sequential, but DSOs also send their grids, and Layer 2 respects them."""

    name = "idealized"
    source = "Ananduta Def. 2"
    allowed = (("dso", GridAndBids, "tso"), ("tso", Activations, "dso"))
    several_interfaces = True

    async def dso_day(self, day: Day[Upward]) -> Found:
        await clear_layer_1(day)
        await day.each(disclose_grid)
