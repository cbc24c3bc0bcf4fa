"""A DSO's part in Benders decomposition: it tells its reach, answers proposals with cuts, and
carries out the last order."""

import math
from collections.abc import Mapping, Sequence
from operator import mul

from ...market.bids.clearing import Clearing
from ...market.clearing.local import traced_reach
from ...market.clearing.model import one_period
from ...market.clearing.period import PeriodModel, Ports
from ...market.curves.curve import Curve, Point, above_tangents
from ...market.curves.tariff import Question, Tariff, at_prices
from ...market.decomposition.answers import answer
from ...market.decomposition.benders import CutSearch
from ...market.decomposition.joint_plans import add_points
from ...market.decomposition.plans import Plan, plan_of
from ...market.decomposition.tangents import solve_at, tangent_of
from ...market.formulations.network import MANY_BUSES, Period
from ...market.ports import Axes
from ..messages import Reach, SetPoint
from ..roles.children import Children
from ..roles.day import Day
from ..roles.operator import is_linked
from ..roles.upward import Upward, from_parent
from .cuts import Cut, Proposal, propose
from .nested_plans import find_safe_day, open_day, pass_down, prices_in
from .plans import carry_out, planner_of, reaches_in, send_reach

_SAME_MW = 1e-9


async def cut_period(dso: Upward, tells_reach: bool) -> None:
    """For each order it makes its own proposals to any children, until their cuts are exact."""
    children = dso.children
    reaches = reaches_in(await children.gather(Reach) if children else {})
    cuts: dict[str, dict[float, Point]] = {child: {} for child in reaches}
    source = _source(dso, reaches, cuts)
    # A DSO that has no reach fails here, with the cause.
    reach = source.reach if isinstance(source, Curve) else traced_reach(source)
    if tells_reach:
        dso.send(dso.parent, Reach(*reach))
    while True:
        order = await dso.receive(dso.parent, Proposal, SetPoint)
        # A child's reach is exact, so what suits the DSO does not depend on the cuts.
        while children and tangent_of(source, order.axes).feasible:
            flows_mw = children.flows_in(_clear_at(dso, source, order))
            if not await _learn_more(dso, flows_mw, reaches, cuts):
                break
            source = _source(dso, reaches, cuts)
        if isinstance(order, SetPoint):
            break
        own, base_cost = tangent_of(source, order.axes), children.base_cost if children else 0.0
        cost = own.cost + base_cost * own.feasible
        dso.send(dso.parent, Cut(cost, own.slope, own.split_slopes, own.feasible))
    dso.activate(_clear_at(dso, source, order))
    dso.operator.is_held_unpriced = bool(order.split)
    if children:
        children.send_flows()


def _source(
    dso: Upward, reaches: Mapping[str, Point], cuts: Mapping[str, dict[float, Point]]
) -> Curve | PeriodModel:
    """Of its tangents, with what its children's cuts have shown of their costs."""
    if dso.children:
        dso.children.place_curves({c: above_tangents(reaches[c], own) for c, own in cuts.items()})
    # On a large grid, the whole curve comes sooner than one LP at an end of the reach.
    grid, is_large = dso.grid, len(dso.grid.buses) > MANY_BUSES
    by_curve = dso.children or dso.market().is_stepped or is_large or not grid.physics.linear
    if by_curve and (grid.feeds or not dso.interfaces[1:]):
        return dso.market().curve()
    period = Period(grid, dso.book.open_bids(1))
    return one_period(Ports(dso.name, dso.interfaces), "Layer 1", period)


def _clear_at(dso: Upward, source: Curve | PeriodModel, order: Proposal | SetPoint) -> Clearing:
    if order.split and isinstance(source, PeriodModel):
        return source.read(solve_at(source, order.axes, untied=True))
    price = order.price if isinstance(order, SetPoint) else None
    return dso.market().clear_at_flow(order.flow_mw, price)


async def _learn_more(
    dso: Upward,
    flows_mw: Mapping[str, float],
    reaches: Mapping[str, Point],
    cuts: Mapping[str, dict[float, Point]],
) -> bool:
    """Add the children's cuts at these flows, and say whether any is a surprise."""
    asked = {
        child: mw
        for child, mw in flows_mw.items()
        if not any(abs(mw - known) <= _SAME_MW for known in cuts[child])
    }
    for child, mw in asked.items():
        dso.send(child, Proposal(mw))
    surprised = False
    for child, mw in asked.items():
        cut, foreseen = (
            await dso.receive(child, Cut),
            above_tangents(reaches[child], cuts[child]).cost(mw),
        )
        if not cuts[child] or cut.cost - foreseen > 1e-9 * (1 + abs(foreseen)):
            cuts[child][mw], surprised = (cut.cost, cut.slope), True
    return surprised


async def cut_day(day: Day[Upward]) -> None:
    """Convex cuts prove no optimum at which a battery would gain by going both ways."""
    periods = day.map(Upward.local_period)
    planner = planner_of(day, periods, pooled=False)
    send_reach(day, periods)
    while isinstance((orders := await from_parent(day, Proposal, SetPoint))[0], Proposal):
        found, plan = planner.plan(_aimed_at(orders), _most_points(orders))
        if not day.first.grid.physics.linear:  # Its duals alone could cut off the optimum.
            found = answer(planner.model, at_prices(found.prices))
        _send_cuts(day, orders, found.prices, found.values, plan, is_linked(day))
    carry_out(day, planner, orders)


async def relay_cuts(day: Day[Upward], children: Day[Children], gap: float) -> None:
    """Over a day it makes one proposal for each that it gets, once it has a safe day."""
    own = open_day(day, children, await children.each(lambda side: side.gather(Reach)))
    search, plans = CutSearch(own, gap), list[Plan]()
    while isinstance((orders := await from_parent(day, Proposal, SetPoint))[0], Proposal):
        search.aim_at(_aimed_at(orders), orders[0].miss_price or 0.0)
        await find_safe_day(children, search, lambda: propose(children, search))
        below = [(dso, Plan(search.chosen, 0.0, at), 1.0) for dso, at in search.reached.items()]
        plan = plan_of(plans, False, own.periods, search.best, below)
        add_points(own, plan, prices := search.bound.prices_above(), _most_points(orders))
        values = [search.bound.least_at(prices), *[0.0] * (len(orders) - 1)]
        _send_cuts(day, orders, prices, values, plan, linked=True)
    search.bound.least_at(prices_in(orders))
    pass_down(children, own, plans, orders, search.priced_as(), search.bound.prices())


def _aimed_at(orders: Sequence[Proposal]) -> Question:
    return [[Tariff.around(x, order.miss_price or 0.0) for x in order.axes] for order in orders]


def _most_points(orders: Sequence[Proposal]) -> int | None:
    """A parent could hardly match one split of the flow, so it gets the range of those."""
    return None if orders[0].split else 1


def _send_cuts(
    day: Day[Upward],
    orders: Sequence[Proposal],
    prices: Sequence[Axes],
    values: Sequence[float],
    plan: Plan,
    linked: bool,
) -> None:
    """A linked day's costs go as one sum, as each period's would show its assets' use."""
    least = [
        value - math.fsum(map(mul, own, order.axes))
        for value, own, order in zip(values, prices, orders, strict=True)
    ]
    if linked:
        least = [math.fsum(least), *[0.0] * (len(least) - 1)]
    for t, (dso, (price, *others)) in enumerate(zip(day, prices, strict=True)):
        own = tuple((*flows, cost + (0.0 if t else plan.cost)) for *flows, cost in plan.points[t])
        slopes = tuple(-p for p in others)
        dso.send(dso.parent, Cut(least[t], -price, slopes, True, own, linked and t > 0))
