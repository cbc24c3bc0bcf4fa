from ..messages import Activations, GridAndBids
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.upward import Upward
from ..scheme import DayScheme, Found
from ..steps.layers import clear_layer_2, disclose_grid


class Common(DayScheme):
    """DSOs send grids and bids; the TSO clears everything at once. The benchmark."""

    name = "common"
    source = "Ananduta (4); Lind (3.2) to (3.4)"
    accepts = ("entry_threshold", "procurement", "min_bid", "non_served_price")
    allowed = (("dso", GridAndBids, "tso"), ("tso", Activations, "dso"))
    several_interfaces = True

    async def dso_day(self, day: Day[Upward]) -> Found:
        await day.each(disclose_grid)

    async def tso_day(self, day: Day[Downward]) -> Found:
        for tso, clearing in zip(day, await clear_layer_2(day, "the common market"), strict=True):
            tso.interface_prices = clearing.interface_prices
