"""The exchange of plans for a DSO in the middle: it asks its children as its parent asks it."""

import math
from collections.abc import Awaitable, Callable, Mapping, Sequence

from ...market.bids.clearing import Clearing
from ...market.curves.tariff import Question
from ...market.decomposition.benders import CutSearch
from ...market.decomposition.joint_plans import clear_plan
from ...market.decomposition.nested_search import NestedSearch
from ...market.decomposition.parent_day import ParentDay
from ...market.decomposition.plan_search import Reply
from ...market.decomposition.plans import Plan
from ...market.errors import InputError
from ...market.ports import ByDso
from ..messages import CostCurve, Reach, SetPoint
from ..roles.children import Children
from ..roles.day import Day
from ..roles.downward import set_flows
from ..roles.upward import Upward, from_parent
from .plans import Tariffs, ask, overstatement, parent_day, questions_in, send_plans, send_reach

Told = Sequence[Mapping[str, CostCurve | Reach]]
"""By period, then by child."""

# In so many steps a DSO must find its first safe day.
_MOST_STEPS = 150


def open_day(day: Day[Upward], children: Day[Children], told: Told) -> ParentDay:
    """Send the reach, and make the DSO's own market with what its children have told."""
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
    send_reach(day, day.map(Upward.local_period), below_mw, overstatement(told))
    return parent_day(children, told, "Layer 1")


async def relay_plans(day: Day[Upward], children: Day[Children], told: Told, gap: float) -> None:
    """From its children's first messages to their set points."""
    search = NestedSearch(open_day(day, children, told), gap)
    while isinstance((asked := await from_parent(day, Tariffs, SetPoint))[0], Tariffs):
        search.proven |= asked[0].proven
        questions = questions_in(asked)
        send_plans(day, await _answer(children, search, questions, asked[0].most_points), questions)
    pass_down(children, search.day, search.own_plans, asked, *search.priced_at(prices_in(asked)))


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
    clearings = clear_plan(own, plan, [order.axes for order in orders])
    set_flows(children, clearings, priced_as, {dso: p.number for dso, p, _ in plan.shares}, prices)


async def _answer(
    children: Day[Children], search: NestedSearch, questions: Sequence[Question], most: int | None
) -> list[Reply]:
    """The first question, and any with steps, gets a plan that can be carried out."""
    firm = [i for i, own in enumerate(questions) if not i or own[0][0].steps]
    others = [i for i in range(len(questions)) if i not in firm]
    if is_first := not search.best:
        search.aim_at(questions[0])
        await find_safe_day(children, search, lambda: _step(children, search))
    replies: dict[int, Reply] = {}
    for i in firm:
        riding = [search.prices_below(questions[k]) for k in others if i == firm[-1]]
        if riding or i or not is_first:
            search.aim_at(questions[i])
            await _step(children, search, riding, with_prices=not others, most=most)
        replies[i] = search.best_reply(most)
    replies |= {i: search.mixed_reply(questions[i], most) for i in others}
    return [replies[i] for i in range(len(questions))]


async def find_safe_day(
    children: Day[Children], search: NestedSearch | CutSearch, step: Callable[[], Awaitable[None]]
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
    riding: Sequence[Mapping[str, Question]] = (),
    with_prices: bool = True,
    most: int | None = None,
) -> None:
    """The `riding` questions travel with those of the search."""
    own = {dso: search.questions(dso, with_prices) for dso in search.day.dsos}
    asked = {dso: [*own[dso], *(more[dso] for more in riding)] for dso in own}
    most = 1 if search.alone and most == 1 else children.first.options.max_points
    replies = await ask(children, asked, most, search.proven)
    search.note({dso: replies[dso][len(own[dso]) :] for dso in own})
    search.learn({dso: replies[dso][: len(own[dso])] for dso in own})
