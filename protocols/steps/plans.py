"""The exchange of tariffs and plans that finds a day's common optimum with no grid shared."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import copy_context
from functools import cache
from itertools import pairwise, zip_longest
from typing import Any

import msgspec
from msgspec.structs import replace

from ...market.bids.bid import Bid
from ...market.bids.clearing import Clearing
from ...market.clearing.period import Ports
from ...market.curves.tariff import Tariff, at_prices
from ...market.decomposition.answers import answer
from ...market.decomposition.branching import Branching
from ...market.decomposition.parent_day import ParentDay, PlanPoint
from ...market.decomposition.plan_search import PlanSearch
from ...market.decomposition.plans import Planner, Query, Reply
from ...market.errors import InfeasibleError, InputError
from ...market.formulations.network import Period
from ...market.record import Record
from ...market.solvers.backends import MILP_LIMITS, MilpLimits
from ..conversation import OneOf, Repeat, Script
from ..mailbox import Role
from ..messages import CostCurve, Disclosure, Glimpse, Message, Reach, SetPoint
from ..report import Findings
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.party import M
from ..roles.upward import Upward, children_of, from_parent
from .curves import CostCurves
from .in_time import InTime

# Past `--max-iterations` the TSO asks on for so long, if it has no safe day yet.
_GRACE = 50


class Tariffs(Message, frozen=True):
    """A parent's questions: for each, a tariff on each axis."""

    questions: tuple[tuple[Tariff, ...], ...]
    most_points: int | None = None
    proven: bool = False
    """Whether the plans must be the best, even where that takes a MILP."""
    banned: tuple[tuple[int, ...], ...] = ()
    """In the first period, if there are any: for each question, the sides that it rules out."""
    apart: bool = False
    """Whether each period has an exchange of its own."""

    def discloses(self) -> Disclosure:
        count = sum(max(len(t.steps), 1) for question in self.questions for t in question)
        return {"prices": count}, "its parent's prices, and its cost of the flows within the reach"


class PlanPart(Record, frozen=True, omit_defaults=True):
    """A period's part of a plan. The figures for the whole day come with the first period's."""

    points: tuple[PlanPoint, ...]
    prices: tuple[float, ...] = ()
    """The marginal ones, where a tariff has steps."""
    number: int = 0
    cost: float | None = None
    value: float | None = None
    least: float = 0.0
    excess: float = 0.0
    mixed: bool = False
    void: bool = False
    sides: dict[int, tuple[int, ...]] = msgspec.field(default_factory=dict)


class Plans(Message, frozen=True):
    """A DSO's best plan for each question."""

    parts: tuple[PlanPart, ...]

    def discloses(self) -> Disclosure:
        counts = {
            "curve points": sum(len(part.points) for part in self.parts),
            "plans": sum(part.cost is not None for part in self.parts),
            "prices": sum(len(part.prices) for part in self.parts),
        }
        return counts, (
            "each plan's cost, and safe flows under it with their cost; the flows' moves "
            "between plans show what the linked assets can do together"
            + "; which plans cannot be mixed"
            * any(part.sides for part in self.parts)
        )

    def glimpses(self, before: Message | None, options: Mapping[str, Any]) -> Iterable[Glimpse]:
        for part in self.parts:
            yield from ((price, None) for price in part.prices[:1])
            for a, b in pairwise(sorted(part.points)):
                if b[0] > a[0]:
                    yield (a[-1] - b[-1]) / (b[0] - a[0]), b[0] - a[0]


PLANNING: Script = (
    OneOf(("dso", CostCurve, "tso"), ("dso", Reach, "tso")),
    Repeat(("tso", Tariffs, "dso"), ("dso", Plans, "tso")),
)


def send_reach(
    day: Day[Upward],
    periods: Sequence[Period],
    below_mw: float = 0.0,
    overstated: float = 0.0,
    separable: bool = False,
) -> float:
    """Around the schedule, by a power of two that no use of the bids could exceed. Returns that.

    Children that send plans can move by `below_mw`, and coarse curves have `overstated` the cost.
    """
    volume_mw = max(math.fsum(bid.volume_mw for bid in p.bids.values()) for p in periods)
    if any(bid.unit != "mw" for period in periods for bid in period.bids.values()):
        # Controls change the losses, and any load that follows the voltage.
        volume_mw += 0.2 * max(
            math.fsum(abs(b.load_mw) + abs(b.generation_mw) for b in p.grid.buses) for p in periods
        )
    width_mw = 2.0 ** math.ceil(math.log2(max(1.3 * (volume_mw + below_mw), 1e-6)))
    for dso in day:
        own, mw = overstated if dso is day.first else 0.0, dso.flow_mw
        dso.send(dso.parent, Reach(mw - width_mw, mw + width_mw, own, separable))
    return width_mw


def planner_of(day: Day[Upward], periods: Sequence[Period], pooled: bool = True) -> Planner:
    interfaces = day.first.system.in_order.interfaces_of(day.first.name)
    return Planner(
        Ports(day.first.name, interfaces), periods, pooled, has_curves=bool(day.first.children)
    )


def are_separable(day: Day[Any], told: Sequence[Mapping[str, Message]] = ()) -> bool:
    """Whether nothing links these periods, and every child that sends plans can take them apart."""
    reaches = (sent for own in told for sent in own.values() if isinstance(sent, Reach))
    return len(day) > 1 and not day.first.seat.linked and all(sent.separable for sent in reaches)


async def in_parts_as_asked(
    day: Day[Upward], role: Callable[..., Role[None]], *columns: Sequence[Any]
) -> None:
    """The role gets its parent's first messages too, which say whether the periods go apart."""
    first = await from_parent(day, Tariffs, SetPoint)
    apart = isinstance(first[0], Tariffs) and first[0].apart
    await day.in_parts(not apart, role, first, *columns)


async def offer_plans(day: Day[Upward], periods: Sequence[Period], overstated: float) -> None:
    """A DSO's whole part, if it has no child that sends plans."""

    async def part(day: Day[Upward], first: Sequence[Any], periods: Sequence[Period]) -> None:
        carry_out(day, *await _answer_all(day, periods, first, SetPoint))

    send_reach(day, periods, overstated=overstated, separable=are_separable(day))
    await in_parts_as_asked(day, part, periods)


async def answer_with_plans(
    day: Day[Upward], periods: Sequence[Period], last: type[M]
) -> tuple[Planner, list[M]]:
    """Until the parent ends the exchange with a message of the type `last` for each period."""
    send_reach(day, periods)
    return await _answer_all(day, periods, await from_parent(day, Tariffs, last), last)


async def _answer_all(
    day: Day[Upward], periods: Sequence[Period], told: Sequence[Any], last: type[M]
) -> tuple[Planner, list[M]]:
    planner, linear = planner_of(day, periods), periods[0].grid.physics.linear
    base_cost = math.fsum(children.base_cost for children in children_of(day) or ())
    while isinstance(told[0], Tariffs):
        queries = queries_in(told)
        replies = [_reply(planner, own, told[0], linear, base_cost) for own in queries]
        send_plans(day, replies, queries, planner.new_sides())
        told = await from_parent(day, Tariffs, last)
    return planner, list(told)


def queries_in(told: Sequence[Tariffs]) -> list[Query]:
    questions = zip(*(message.questions for message in told), strict=True)
    bans = zip_longest(questions, told[0].banned, fillvalue=())
    return [Query(tariffs, frozenset(banned)) for tariffs, banned in bans]


def send_plans(
    day: Day[Upward],
    replies: Sequence[Reply],
    asked: Sequence[Query],
    sides: dict[int, tuple[int, ...]],
) -> None:
    def parts(reply: Reply, stepped: bool) -> list[PlanPart]:
        if reply.void:
            return [PlanPart((), void=True)] * len(day)
        periods = zip(reply.points, reply.prices, strict=True)
        first, *others = (PlanPart(tuple(own), prices * stepped) for own, prices in periods)
        figures = (reply.number, reply.cost, reply.value, reply.least, reply.excess, reply.mixed)
        return [PlanPart(first.points, first.prices, *figures), *others]

    every = list(map(parts, replies, (bool(query.tariffs[0][0].steps) for query in asked)))
    every[0][0] = replace(every[0][0], sides=sides)
    for dso, own in zip(day, zip(*every, strict=True), strict=True):
        dso.send(dso.parent, Plans(own))


async def ask(
    day: Day[Downward],
    asked: Mapping[str, Sequence[Query]],
    most_points: int | None,
    proven: bool,
    apart: bool,
) -> dict[str, list[Reply]]:
    asked, replies = {d: own for d, own in asked.items() if own}, {dso: [] for dso in asked}
    for dso, queries in asked.items():
        banned = tuple(tuple(sorted(query.banned)) for query in queries)
        for period, own in zip(day, zip(*(q.tariffs for q in queries), strict=True), strict=True):
            bans = banned * (any(banned) and period is day.first)
            period.send(dso, Tariffs(tuple(map(tuple, own)), most_points, proven, bans, apart))
    for dso, queries in asked.items():
        parts = zip(*[(await period.receive(dso, Plans)).parts for period in day], strict=True)
        replies[dso] = _points_first(list(map(_read, parts, queries)))
    return replies


def carry_out(day: Day[Upward], planner: Planner, orders: Sequence[SetPoint]) -> None:
    day.map(Upward.activate, planner.clear(orders[0].plan or 0, [order.axes for order in orders]))
    day.first.operator.rounding += planner.rounding
    if orders[0].axis_prices:
        # With every flow and angle held, almost any nodal prices would fit.
        priced = answer(planner.model, at_prices([order.axis_prices for order in orders]))
        for dso, clearing in zip(day, priced.clearings, strict=True):
            dso.operator.nodal_prices[1] = clearing.nodal_prices
            dso.operator.angle_prices = clearing.angle_prices
    else:
        _note_prices(day, planner, orders)


def _note_prices(day: Day[Upward], planner: Planner, orders: Sequence[SetPoint]) -> None:
    """The day is solved at these prices only if a limit's price turns out to need that."""
    told = [(order.price,) for order in orders if order.price is not None]

    def solve() -> list[Clearing]:
        MILP_LIMITS.set(dataclasses.replace(MILP_LIMITS.get(MilpLimits()), stops=[]))
        return answer(planner.model, at_prices(told)).clearings

    priced = cache(lambda: copy_context().run(solve))
    for t, dso in enumerate(day):
        dso.operator.held_flows.add(1)
        dso.operator.is_held_unpriced = bool(orders[t].split)
        if len(told) == len(day):
            dso.operator.flow_prices[1] = told[t][0]
            dso.operator.prices_at_tariffs = lambda t=t: priced()[t].nodal_prices


def _reply(planner: Planner, query: Query, asked: Tariffs, linear: bool, base: float) -> Reply:
    """`base` is a cost that the planner's bids leave out."""
    try:
        found, plan = planner.plan(query.tariffs, asked.most_points, asked.proven, query.banned)
    except InfeasibleError:
        if query.banned:
            return Reply(void=True)
        raise
    least = value = found.least + base
    if query.tariffs[0][0].steps:
        # With losses the duals belong to one operating point, and prove nothing of others.
        value = math.fsum(found.values) + base if linear else None
    return Reply(
        plan.number, plan.cost + base, plan.news(), found.prices, value, least, found.excess
    )


def reaches_in(told: Mapping[str, Message]) -> dict[str, tuple[float, float]]:
    return {dso: (s.low_mw, s.high_mw) for dso, s in told.items() if isinstance(s, Reach)}


def overstatement(told: Sequence[Mapping[str, Any]]) -> float:
    """The most by which the curves in these messages, or below their senders, overstate a cost."""
    return math.fsum(sent.overstatement for own in told for sent in own.values())


def parent_day(
    day: Day[Downward],
    told: Sequence[Mapping[str, Message]],
    title: str = "Layer 2",
    bids_of: Callable[[Downward], Mapping[int, Bid] | None] = lambda _: None,
) -> ParentDay:
    first, periods = day.first, [parent.period_of(bids_of(parent)) for parent in day]
    curves = [{d: s.curve for d, s in own.items() if isinstance(s, CostCurve)} for own in told]
    cases = [{d: s.cases for d, s in own.items() if isinstance(s, CostCurves)} for own in told]
    reaches = list(map(reaches_in, told))
    return ParentDay(first.system, first.name, title, periods, curves, reaches, cases)


async def search_plans(
    day: Day[Downward],
    central: ParentDay,
    gap: float,
    most_iterations: int,
    overstated: float = 0.0,
    patience: float = 0,
    apart: bool = False,
    spare: int = 0,
) -> tuple[PlanSearch, Findings]:
    """It ends with a safe day. Coarse curves may have `overstated` the cost by so much.

    With any `patience`, it branches where prices cannot close the gap. Under a deadline, it leaves
    time for a `spare` number of exchanges after it.
    """
    tso, found = day.first, Findings()
    asker = search = PlanSearch(central, gap)
    with InTime(tso, found, lambda: search.best) as time:
        while not (search.converged or search.stalled):
            if found.iterations >= most_iterations + (0 if search.best else _GRACE):
                break
            time.go_on(spare)
            most_points = 1 if search.alone and asker is search else tso.options.max_points
            asker.learn(await ask(day, asker.questions(), most_points, search.proven, apart))
            note_bounds(found, tso, search.converged, search.lower - overstated, search.upper)
            if patience and asker is search and search.needs_branches:
                asker, search.proven, search.stalled = Branching(search, patience), True, False
    if not search.best:
        if not search.stalled:
            raise InputError("no plans of the DSOs suited the TSO yet; raise --max-iterations")
        raise search.why_not()
    return search, found


def note_bounds(found: Findings, tso: Downward, met: bool, lower: float, upper: float) -> None:
    """From costs per hour to the result's €. With no safe day yet, there is no upper bound."""
    weight_h = tso.system.periods.weight_h(tso.period)
    bounds = {"lower_bound": min(lower, upper), "upper_bound": upper}
    found.note_iteration(met, **{k: weight_h * v for k, v in bounds.items() if math.isfinite(v)})


def _points_first(replies: list[Reply]) -> list[Reply]:
    """A plan's first reply gets all its new points, in whatever order its DSO has answered."""
    first: dict[int, int] = {}
    for i, reply in enumerate(replies):
        if not reply.void and (k := first.setdefault(reply.number, i)) != i:
            points = [(*a, *b) for a, b in zip(replies[k].points, reply.points, strict=True)]
            replies[k] = dataclasses.replace(replies[k], points=points)
            replies[i] = dataclasses.replace(reply, points=[()] * len(points))
    return replies


def _read(parts: Sequence[PlanPart], query: Query) -> Reply:
    first, pairs = parts[0], zip(parts, query.tariffs, strict=True)
    prices = [part.prices or tuple(t.price for t in own) for part, own in pairs]
    points = [part.points for part in parts]
    figures = first.value, first.least, first.excess, first.mixed, first.void, first.sides
    return Reply(first.number, first.cost or 0.0, points, prices, *figures, not query.banned)
