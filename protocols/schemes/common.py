from ..messages import Activations, GridAndBids
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.upward import Upward, children_of
from ..scheme import DayScheme, Found
from ..steps.grids import disclose_grid, gather_grids
from ..steps.layer_2 import clear_layer_2


class Common(DayScheme):
    """DSOs send grids and bids; the TSO clears everything at once. The benchmark."""

    name = "common"
    source = "Ananduta (4); Lind (3.2) to (3.4)"
    accepts = (
        "entry_threshold",
        "counter_activation",
        "procurement",
        "min_bid",
        "non_served_price",
    )
    allowed = (("dso", GridAndBids, "tso"), ("tso", Activations, "dso"))

    joint_allowed = allowed

    async def dso_day(self, day: Day[Upward]) -> Found:
        await day.each(disclose_grid, await day.each(gather_grids))
        for children in children_of(day) or ():
            prices = children.operator.nodal_prices[2]
            children.interface_prices = {dso: prices[children.bus_of(dso)] for dso in children.dsos}

    async def tso_day(self, day: Day[Downward]) -> Found:
        for tso, clearing in zip(day, await clear_layer_2(day, "the common market"), strict=True):
            tso.interface_prices = {dso: clearing.interface_prices[dso] for dso in tso.dsos}
