"""The exchange of plans for a DSO in the middle: it asks its children as its parent asks it."""

import math
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

from ...market.bids.clearing import Clearing
from ...market.curves.as_bids import curves_as_bids
from ...market.curves.curve import Curve
from ...market.decomposition.benders import CutSearch
from ...market.decomposition.joint_plans import clear_plan
from ...market.decomposition.nested_search import NestedSearch
from ...market.decomposition.parent_day import ParentDay
from ...market.decomposition.plans import Plan, Query, Reply
from ...market.errors import InputError
from ...market.ports import ByDso
from ..messages import CostCurve, Reach, SetPoint
from ..roles.children import Children
from ..roles.day import Day
from ..roles.downward import set_flows
from ..roles.upward import Upward, children_of, from_parent
from .curves import CostCurves
from .plans import (
    Tariffs,
    are_separable,
    ask,
    in_parts_as_asked,
    overstatement,
    parent_day,
    queries_in,
    send_plans,
    send_reach,
)

Told = Sequence[Mapping[str, CostCurve | Reach]]
"""By period, then by child."""

# In so many steps a DSO must find its first safe day.
_MOST_STEPS = 150


def open_day(day: Day[Upward], children: Day[Children], told: Told) -> ParentDay:
    """Send the reach, and make the DSO's own market with what its children have told."""
    _pass_up_reach(day, children, told, separable=False)
    return parent_day(children, told, "Layer 1")


def _pass_up_reach(day: Day[Upward], children: Day[Children], told: Told, separable: bool) -> None:
    below_mw = 0.0
    for side, own in zip(children, told, strict=True):
        widths_mw = []
        for child, sent in own.items():
            is_curve = isinstance(sent, CostCurve)
            low, high = sent.curve.reach if is_curve else (sent.low_mw, sent.high_mw)
            near_mw = sent.curve.cheapest_at(0.0)[0] if is_curve else (low + high) / 2
            side.ports[child].told_mw = near_mw
            widths_mw.append(max(high - near_mw, near_mw - low))
        below_mw = max(below_mw, math.fsum(widths_mw))
    send_reach(day, day.map(Upward.local_period), below_mw, overstatement(told), separable)


async def relay_plans(
    day: Day[Upward],
    children: Day[Children],
    heard: Sequence[Mapping[str, CostCurve | CostCurves | Reach]],
    gap: float,
) -> None:
    """From its children's first messages to their set points."""

    async def part(own: Day[Upward], asked: Sequence[Any], told: Told) -> None:
        below = cast(Day[Children], children_of(own))
        search = NestedSearch(parent_day(below, told, "Layer 1"), gap)
        while isinstance(asked[0], Tariffs):
            search.proven |= asked[0].proven
            queries = queries_in(asked)
            replies = await _answer(below, search, queries, asked[0])
            send_plans(own, replies, queries, search.new_sides())
            asked = await from_parent(own, Tariffs, SetPoint)
        pass_down(below, search.day, search.own_plans, asked, *search.priced_at(prices_in(asked)))

    told = children.map(_with_choices_as_bids, heard)
    _pass_up_reach(day, children, told, are_separable(day, told))
    await in_parts_as_asked(day, part, told)


def _with_choices_as_bids(
    side: Children, heard: Mapping[str, CostCurve | CostCurves | Reach]
) -> dict[str, CostCurve | Reach]:
    """A child's several curves enter the book, so that a plan holds the one that is picked. Its
    port then keeps the flow from which those bids are measured."""
    placed, told = {}, {}
    for child, sent in heard.items():
        if isinstance(sent, CostCurves):
            placed[child] = own = curves_as_bids(sent.curves, side.bus_of(child), group=child)
            sent = CostCurve(Curve(((own.flow_mw, own.cost),)), sent.overstatement)
        told[child] = sent
    side.place(placed)
    return told


def _own_part(side: Children, clearing: Clearing) -> Clearing:
    """With any such bids turned into flows again."""
    moved = side.flows_in(clearing)
    at_each = clearing.substation_flows_mw | {child: (mw,) for child, mw in moved.items()}
    own = side.without_curves(clearing)
    return replace(own, flows_mw=own.flows_mw | moved, substation_flows_mw=at_each)


def prices_in(orders: Sequence[SetPoint]) -> list[tuple[float, ...]]:
    return [order.axis_prices or (order.price or 0.0,) for order in orders]


def pass_down(
    children: Day[Children],
    own: ParentDay,
    plans: Sequence[Plan],
    orders: Sequence[SetPoint],
    priced_as: Sequence[Clearing],
    prices: ByDso,
) -> None:
    plan = plans[orders[0].plan or 0]
    clearings = children.map(_own_part, clear_plan(own, plan, [order.axes for order in orders]))
    set_flows(children, clearings, priced_as, {dso: p.number for dso, p, _ in plan.shares}, prices)


async def _answer(
    children: Day[Children], search: NestedSearch, queries: Sequence[Query], asked: Tariffs
) -> list[Reply]:
    """A question with steps gets a plan that can be carried out, and so does the very first.

    The others ride along to the children with the last of those.
    """
    replies, is_first = dict[int, Reply](), not search.chosen
    if is_first:
        search.aim_at(queries[0])
        await find_safe_day(children, search, lambda: _step(children, search, asked))
    firm = [i for i, own in enumerate(queries) if own.tariffs[0][0].steps or (is_first and not i)]
    others = [i for i in range(len(queries)) if i not in firm]
    below: dict[int, tuple[dict[str, Query], float]] = {}
    answers: list[dict[str, Reply]] = []
    for i in firm or [None]:
        if i == (firm or [None])[-1]:
            below = {k: own for k in others if (own := search.prices_below(queries[k]))}
        riding = [each for each, _ in below.values()]
        if i is None or not ((is_first and not i and not riding) or search.aim_at(queries[i])):
            answers = await _step(children, search, asked, riding, is_riding_only=True)
            continue
        if riding or i or not is_first:
            answers = await _step(children, search, asked, riding, with_prices=not others)
        replies[i] = search.best_reply(asked.most_points)
    for (i, (_, own_part)), own in zip(below.items(), answers, strict=True):
        if not any(reply.void for reply in own.values()):
            least = own_part + sum(-math.inf if r.value is None else r.value for r in own.values())
            replies[i] = search.mixed_reply(queries[i], least, asked.most_points)
    return [replies.get(i) or Reply(void=True) for i in range(len(queries))]


async def find_safe_day(
    children: Day[Children], search: NestedSearch | CutSearch, step: Callable[[], Awaitable[object]]
) -> None:
    for _ in range(_MOST_STEPS):
        await step()
        if search.best:
            return
        if search.stalled:
            raise search.why_not()
    raise InputError(
        f"no plans of its children suited {children.first.name} in {_MOST_STEPS} steps; see with "
        "--scheme common whether the day can clear"
    )


async def _step(
    children: Day[Children],
    search: NestedSearch,
    asked: Tariffs,
    riding: Sequence[Mapping[str, Query]] = (),
    with_prices: bool = True,
    is_riding_only: bool = False,
) -> list[dict[str, Reply]]:
    """The `riding` questions travel with those of the search. Returns their answers."""
    dsos = search.day.dsos
    own = {dso: [] for dso in dsos} if is_riding_only else search.questions(with_prices)
    every = {dso: [*own[dso], *(more[dso] for more in riding)] for dso in dsos}
    most = 1 if search.alone and asked.most_points == 1 else children.first.options.max_points
    replies = await ask(children, every, most, search.proven, asked.apart)
    if not is_riding_only:
        search.learn({dso: replies[dso][: len(own[dso])] for dso in dsos}, replies)
    else:
        search.note(replies)
    return [{dso: replies[dso][len(own[dso]) + i] for dso in dsos} for i in range(len(riding))]
