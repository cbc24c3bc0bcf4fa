import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from ...market.bids.clearing import Clearing
from ...market.clearing.period import Ports
from ...market.clearing.sketch import POINTS, Sketch, needs_sketch
from ...market.curves.as_bids import curve_as_bids, steps_as_bids
from ...market.curves.curve import lower_hull
from ...market.formulations.network import Period
from ...market.ports import Axes
from ...market.regions.region import Mix, Region, by_flow
from ...market.regions.survey import FlowSurvey, Survey, delivery_of
from ...market.system import ancestors
from ..equivalents import OnEquivalents
from ..messages import Disclosure, Glimpse, GridView, Message, SetPoint
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.upward import Upward
from ..scheme import Found
from ..steps.angles import settle_angles


class FlowRegion(Message, frozen=True):
    """Points that a DSO can deliver: MW, Mvar, cost, and how far its voltage may fall and rise, in
    per cent. Those of one part may be mixed."""

    parts: Region

    def discloses(self) -> Disclosure:
        lesson = "the least cost of some safe MW and Mvar; a slope within one bid shows its price"
        if any(point.fall_pct or point.rise_pct for part in self.parts for point in part):
            lesson += "; the room that the tap at its substation has left"
        lesson += "; each substation's part" * bool(self.parts[0][0].split)
        return {"curve points": sum(map(len, self.parts))}, lesson

    def glimpses(self, before: Message | None, options: Mapping[str, Any]) -> Iterable[Glimpse]:
        return ((-slope, b - a) for a, b, slope in lower_hull(by_flow(self.parts)).segments())

    def shows_of_grid(self) -> GridView:
        return GridView(range_ends=2)


class PqRegion(OnEquivalents):
    """Each DSO sends the MW and Mvar that it can deliver, with costs, and its parent picks a point.

    A region cannot describe energy links, so periods that have them clear one by one.
    """

    name = "pq-region"
    source = "flexrelay, after the literature on flexibility regions"
    accepts = ("max_points",)
    allowed = (("dso", FlowRegion, "tso"), ("tso", SetPoint, "dso"))

    async def dso_day(self, day: Day[Upward]) -> Found:
        await day.each(self._offer if day.first.system.is_joint else self._offer_flows)

    async def tso_day(self, day: Day[Downward]) -> Found:
        await day.each(_pick if day.first.system.is_joint else _pick_flows)

    def _check_bids(self, day: Day[Any], faces_down: bool) -> None:
        """Unlike a curve, a region of few points still holds indivisible bids."""

    async def _offer(self, dso: Upward) -> None:
        operator, children, bids = dso.operator, dso.children, dso.book.open_bids(1)
        above = ancestors(dso.name, dso.system.parents)
        prices_mvar = any(dso.system.agents[name].physics.voltages for name in above)
        if not (children or prices_mvar) and needs_sketch(dso.market()):
            return await self._offer_sketch(dso)
        period = Period(operator.own_grid(), bids, dso.book.links, dso.when)
        ports = children.own_ports() if children else Ports(dso.name, dso.interfaces)
        survey = Survey(
            replace(ports, is_joined=True),
            children.period_of(bids) if children else period,
            operator.above.joint,
            await _hear(children),
            prices_mvar,
        )
        if dso.system.is_coupled(dso.name):
            dso.count_on(survey.settle_angles())
        dso.send(dso.parent, FlowRegion(survey.region(self.options.max_points)))
        chosen = await dso.receive(dso.parent, SetPoint)
        clearing, prices = survey.clear(chosen.axes, chosen.axis_prices)
        dso.activate(clearing)
        operator.take_port(clearing.above)
        if children:
            _send_points(children, clearing, prices)

    async def _offer_sketch(self, dso: Upward) -> None:
        settle_angles(Day([dso]))
        sketch = Sketch(market := dso.market(), self.options.max_points or POINTS)
        own = (sketch.dispatches[point] for point in sketch.curve.points)
        points = tuple(delivery_of(market, dso.grid, dso.interfaces, each) for each in own)
        dso.send(dso.parent, FlowRegion((points,)))
        chosen = await dso.receive(dso.parent, SetPoint)
        dso.activate(sketch.clear_near(math.fsum(chosen.axes[: len(dso.interfaces)])))

    async def _offer_flows(self, dso: Upward) -> None:
        if children := dso.children:
            children.place(
                {
                    child: steps_as_bids(by_flow(region), children.bus_of(child), group=child)
                    if region[1:]
                    else curve_as_bids(lower_hull(by_flow(region)), children.bus_of(child))
                    for child, region in (await _hear(children)).items()
                }
            )
        base_cost = children.base_cost if children else 0.0
        survey = FlowSurvey(dso.market(), dso.grid, dso.interface, base_cost)
        dso.send(dso.parent, FlowRegion(survey.region(self.options.max_points)))
        chosen = await dso.receive(dso.parent, SetPoint)
        dso.activate(survey.clear(chosen.flow_mw, chosen.price))
        if children:
            children.send_flows()


async def _hear(parent: Downward | None) -> dict[str, Region]:
    heard = await parent.gather(FlowRegion) if parent else {}
    return {dso: sent.parts for dso, sent in sorted(heard.items())}


async def _pick(tso: Downward) -> None:
    regions, model = await _hear(tso), tso.model()
    mixes = {dso: Mix(model.program, model.below[dso], own) for dso, own in regions.items()}
    tso.activate(clearing := model.read(solution := model.solve(untied=True)))
    _send_points(tso, clearing, {dso: mix.prices(solution.duals) for dso, mix in mixes.items()})


def _send_points(parent: Downward, clearing: Clearing, prices: Mapping[str, Axes]) -> None:
    """With the voltage that the child will have, which is the announced one if that can be kept."""
    parent.plan(clearing.substation_flows_mw)
    parent.interface_prices = clearing.interface_prices
    for dso, port in parent.ports.items():
        port.joint = port.announced = axes = clearing.ports[dso]
        parent.send(dso, SetPoint(axes[0], prices[dso][0], axes[1:], axis_prices=prices[dso]))


async def _pick_flows(tso: Downward) -> None:
    regions, model = await _hear(tso), tso.model()
    for dso, region in regions.items():
        if region[1:]:
            model.below[dso].add_steps(by_flow(region))
        else:
            model.below[dso].add_curve(lower_hull(by_flow(region)))
        model.forecast(dso)
    tso.set_flows(model.clear())
