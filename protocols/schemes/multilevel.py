from msgspec.structs import replace

from ...market.bids.bid import active
from ...market.bids.book import bind_later_layers
from ...market.bids.clearing import Clearing
from ...market.bids.groups import whole_groups
from ...market.clearing.model import OperatorModel
from ...market.clearing.period import PeriodModel, Ports
from ...market.curves.tariff import Tariff
from ...market.formulations.catalogue import drawn_mw
from ...market.formulations.network import Period
from ...market.forwarding.trimming import Trim
from ...market.ports import axes_of
from ...market.solvers.ties import TIE_BREAK
from ..messages import Activations, ForwardedBids
from ..report import Findings
from ..roles.children import Children
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.operator import is_linked
from ..roles.upward import Upward
from ..scheme import DayScheme, Found
from ..steps.layer_2 import clear_layer_2
from ..steps.layers import forward, take_forwarded
from ..steps.metering import meeting_mvar


class Multilevel(DayScheme):
    """A local market against subscription penalties; the TSO may not undo it."""

    name = "multilevel"
    source = "Lind (3.5) to (3.7)"
    accepts = ("local_market", "counter_activation", "procurement", "min_bid", "non_served_price")
    allowed = (("dso", ForwardedBids, "tso"), ("tso", Activations, "dso"))
    protects, subscribes = False, True

    async def hear_children(self, children: Day[Children]) -> None:
        await children.each(take_forwarded)

    async def dso_day(self, day: Day[Upward]) -> Found:
        first, sees_grid = day.first, self.options.local_market == "opf"
        ports = Ports(first.name, first.interfaces, first.shares if sees_grid else None)

        def clear() -> list[Clearing]:
            periods = [_period(dso, sees_grid) for dso in day]
            model = OperatorModel(ports, "Layer 1", periods, is_linked(day), self._subscribe)
            solutions = model.solve(untied=True)
            for dso, period, solution in zip(day, model.periods, solutions, strict=True):
                dso.interface_payment = period.above.penalty(solution)
            return model.read(solutions)

        for dso, clearing in zip(day, meeting_mvar(day, clear), strict=True):
            dso.activate(clearing)
            dso.operator.non_served_mw = clearing.non_served_mw[dso.name]
        bind_later_layers([dso.book for dso in day], layer=1)
        await day.each(_forward_one_way)
        return [Findings(subscription_penalty=dso.interface_payment) for dso in day]

    async def tso_day(self, day: Day[Downward]) -> Found:
        await clear_layer_2(day)

    def _subscribe(self, _: int, model: PeriodModel) -> None:
        """Ties go to the schedule. With no forecast, all substations have one angle."""
        port = model.above
        port.subscribe()
        if self.options.non_served_price is not None:
            model.allow_non_served(self.options.non_served_price)
        tariffs = {
            "flow": Tariff.around(drawn_mw(model.period.grid, port.substations[0]), TIE_BREAK),
            "angle": Tariff.fixed(0.0),
        }
        port.charge(
            [tariffs.get(axis.kind, Tariff(0.0)) for axis in axes_of(port.substations)][
                : len(port.axes)
            ]
        )


def _period(dso: Upward, sees_grid: bool) -> Period:
    """Lind (3.5), or else (3.6), which knows of no limit in the grid."""
    grid, bids = dso.grid, dso.book.open_bids(1)
    if not sees_grid:
        lines = tuple(line.unlimited() for line in grid.lines)
        grid = replace(grid, lines=lines).with_active_power_alone()
        bids = whole_groups(bids, active(bids))
    return Period(grid, bids, dso.book.links, dso.when)


async def _forward_one_way(dso: Upward) -> None:
    entries, bids = dso.book.entries, dso.layer_2_bids()
    bought = {
        (e.fsp, e.bid.bus, e.bid.direction)
        for e in entries
        if e.activated_mw and e.bid.unit == "mw"
    }
    opposite = {"up": "down", "down": "up"}
    undoing = {
        key: Trim(0.0, "direction", "")
        for key, bid in bids.items()
        if (entries[key].fsp, bid.bus, opposite[bid.direction]) in bought
    }
    await forward(dso, bids, undoing)
