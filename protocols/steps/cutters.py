"""A DSO's part in Benders decomposition. Each cutter tells its reach, answers proposals with cuts,
and carries out the last order."""

import math
from collections.abc import Mapping, Sequence
from operator import mul

from ...market.bids.clearing import Clearing
from ...market.clearing.period import Ports
from ...market.curves.curve import Point, above_tangents
from ...market.curves.tariff import Question, Tariff, at_prices
from ...market.decomposition.answers import answer
from ...market.decomposition.benders import CutSearch
from ...market.decomposition.joint_plans import JointPlanner, Part
from ...market.decomposition.parent_day import PlanPoint
from ...market.decomposition.tangents import CurveTangents, ModelTangents
from ...market.formulations.network import MANY_BUSES, Period
from ...market.ports import Axes
from ..messages import Reach, SetPoint
from ..roles.children import Children
from ..roles.day import Day
from ..roles.operator import is_linked
from ..roles.upward import Upward
from .cuts import Cut, Proposal, propose
from .nested_plans import Told, find_safe_day, open_day, pass_down, prices_in
from .plans import carry_out, planner_of, reaches_in, send_reach

_SAME_MW = 1e-9


class PeriodCutter:
    """For each proposal it makes its own to any children, until their cuts are exact there."""

    def __init__(self, dso: Upward, reaches: Mapping[str, Reach], tells_reach: bool) -> None:
        self._dso, self._children, self._reaches = dso, dso.children, reaches_in(reaches)
        self._cuts: dict[str, dict[float, Point]] = {child: {} for child in reaches}
        self._rebuild()
        reach = Reach(*self._tangents.reach())  # A DSO that has none fails here, with the cause.
        if tells_reach:
            dso.send(dso.parent, reach)

    async def cuts(self, orders: Sequence[Proposal]) -> list[Cut]:
        await self._settle(point := orders[0].axes)
        base_cost = self._children.base_cost if self._children else 0.0
        return [Cut.of(self._tangents.tangent(point), base_cost)]

    async def carry_out(self, orders: Sequence[SetPoint]) -> None:
        await self._settle(point := orders[0].axes, orders[0].price)
        self._dso.activate(self._clear_at(point, orders[0].price))
        if self._children:
            self._children.send_flows()

    def _clear_at(self, point: Axes, price: float | None) -> Clearing:
        if point[1:] and isinstance(self._tangents, ModelTangents):
            return self._tangents.clear_at(point)
        return self._dso.market().clear_at_flow(point[0], price)

    async def _settle(self, point: Axes, price: float | None = None) -> None:
        # A child's reach is exact, so what suits the DSO does not depend on the cuts.
        while self._children and self._tangents.tangent(point).feasible:
            asked = {
                child: mw
                for child, mw in self._children.flows_in(self._clear_at(point, price)).items()
                if not any(abs(mw - known) <= _SAME_MW for known in self._cuts[child])
            }
            for child, mw in asked.items():
                self._dso.send(child, Proposal(mw))
            surprised = False
            for child, mw in asked.items():
                cut, foreseen = await self._dso.receive(child, Cut), self._curves[child].cost(mw)
                if not self._cuts[child] or cut.cost - foreseen > 1e-9 * (1 + abs(foreseen)):
                    self._cuts[child][mw], surprised = (cut.cost, cut.slope), True
            if not surprised:
                return
            self._rebuild()

    def _rebuild(self) -> None:
        dso, cuts = self._dso, self._cuts.items()
        self._curves = {child: above_tangents(self._reaches[child], own) for child, own in cuts}
        if self._children:
            self._children.place_curves(self._curves)
        # On a large grid, the whole curve comes sooner than one LP at an end of the reach.
        grid = dso.grid
        by_curve = (
            self._children
            or dso.market().is_stepped
            or len(grid.buses) > MANY_BUSES
            or not grid.physics.linear
        )
        if by_curve and not dso.interfaces[1:]:
            self._tangents = CurveTangents(dso.market().curve())
        else:
            period = Period(grid, dso.book.open_bids(1))
            self._tangents = ModelTangents(Ports(dso.name, dso.interfaces), period)


class DayCutter:
    """Convex cuts prove no optimum at which a battery would gain by going both ways."""

    def __init__(self, day: Day[Upward]) -> None:
        periods = day.map(Upward.local_period)
        self._day, self._planner = day, planner_of(day, periods, pooled=False)
        send_reach(day, periods)

    async def cuts(self, orders: Sequence[Proposal]) -> list[Cut]:
        found, plan, reached = self._planner.plan(_aimed_at(orders), _most_points(orders))
        if not self._day.first.grid.physics.linear:  # Its duals alone could cut off the optimum.
            found = answer(self._planner.model, at_prices(found.prices))
        linked = is_linked(self._day)
        return _day_cuts(orders, found.prices, found.values, plan.cost, reached, linked)

    async def carry_out(self, orders: Sequence[SetPoint]) -> None:
        carry_out(self._day, self._planner, orders)


class NestedCutter:
    """Over a day it makes one proposal for each that it gets, once it has a safe day."""

    def __init__(self, day: Day[Upward], children: Day[Children], told: Told, gap: float) -> None:
        self._children, own = children, open_day(day, children, told)
        self._search, self._planner = CutSearch(own, gap), JointPlanner(own, pooled=False)

    async def cuts(self, orders: Sequence[Proposal]) -> list[Cut]:
        search = self._search
        search.aim_at(_aimed_at(orders), orders[0].miss_price or 0.0)
        await find_safe_day(self._children, search, lambda: propose(self._children, search))
        parts = [Part(dso, search.chosen, 1.0, 0.0, own) for dso, own in search.reached.items()]
        prices = search.prices_above()
        plan, reached = self._planner.plan(parts, search.best, prices, _most_points(orders))
        values = [search.least_at(prices), *[0.0] * (len(orders) - 1)]
        return _day_cuts(orders, prices, values, plan.cost, reached, linked=True)

    async def carry_out(self, orders: Sequence[SetPoint]) -> None:
        search = self._search
        search.least_at(prices_in(orders))
        pass_down(self._children, self._planner, orders, search.priced_as(), search.prices)


def _aimed_at(orders: Sequence[Proposal]) -> Question:
    return [[Tariff.around(x, order.miss_price or 0.0) for x in order.axes] for order in orders]


def _most_points(orders: Sequence[Proposal]) -> int | None:
    """A parent could hardly match one split of the flow, so it gets the range of those."""
    return None if orders[0].split else 1


def _day_cuts(
    orders: Sequence[Proposal],
    prices: Sequence[Axes],
    values: Sequence[float],
    plan_cost: float,
    reached: Sequence[Sequence[PlanPoint]],
    linked: bool,
) -> list[Cut]:
    """A linked day's costs go as one sum, as each period's would show its assets' use."""
    least = [
        value - math.fsum(map(mul, own, order.axes))
        for value, own, order in zip(values, prices, orders, strict=True)
    ]
    if linked:
        least = [math.fsum(least), *[0.0] * (len(least) - 1)]
    cuts = []
    for t, (price, *others) in enumerate(prices):
        own = tuple((*flows, cost + (0.0 if t else plan_cost)) for *flows, cost in reached[t])
        cuts.append(Cut(least[t], -price, tuple(-p for p in others), True, own, linked and t > 0))
    return cuts
