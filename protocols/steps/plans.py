"""The exchange of tariffs and plans that finds a day's common optimum with no grid shared."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from ...market.bids.bid import Bid
from ...market.clearing.period import Ports
from ...market.curves.tariff import Question, Tariff, at_prices
from ...market.decomposition.answers import answer
from ...market.decomposition.parent_day import ParentDay, PlanPoint
from ...market.decomposition.plan_search import PlanSearch, Reply
from ...market.decomposition.plans import Planner
from ...market.errors import InputError
from ...market.formulations.network import Period
from ...market.record import Record
from ..conversation import OneOf, Repeat, Script
from ..messages import CostCurve, Disclosure, Glimpse, Message, Reach, SetPoint
from ..report import Findings
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.party import M
from ..roles.upward import Upward, children_of, from_parent

# Past `--max-iterations` the TSO asks on for so long, if it has no safe day yet.
_GRACE = 50


class Tariffs(Message, frozen=True):
    """A parent's questions: for each, a tariff on each axis."""

    questions: tuple[tuple[Tariff, ...], ...]
    most_points: int | None = None
    proven: bool = False
    """Whether the plans must be the best, even where that takes a MILP."""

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
    day: Day[Upward], periods: Sequence[Period], below_mw: float = 0.0, overstated: float = 0.0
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
        own = overstated if dso is day.first else 0.0
        dso.send(dso.parent, Reach(dso.flow_mw - width_mw, dso.flow_mw + width_mw, own))
    return width_mw


def planner_of(day: Day[Upward], periods: Sequence[Period], pooled: bool = True) -> Planner:
    interfaces = day.first.system.in_order.interfaces_of(day.first.name)
    return Planner(
        Ports(day.first.name, interfaces), periods, pooled, has_curves=bool(day.first.children)
    )


async def answer_with_plans(
    day: Day[Upward], periods: Sequence[Period], last: type[M], overstated: float = 0.0
) -> tuple[Planner, list[M]]:
    """Until the parent ends the exchange with a message of the type `last` for each period."""
    planner, linear = planner_of(day, periods), periods[0].grid.physics.linear
    base_cost = math.fsum(children.base_cost for children in children_of(day) or ())
    send_reach(day, periods, overstated=overstated)
    while isinstance((told := await from_parent(day, Tariffs, last))[0], Tariffs):
        replies = (_reply(planner, own, told[0], linear, base_cost) for own in questions_in(told))
        send_plans(day, list(replies), questions_in(told))
    return planner, told


def questions_in(told: Sequence[Tariffs]) -> list[Question]:
    return list(zip(*(message.questions for message in told), strict=True))


def send_plans(day: Day[Upward], replies: Sequence[Reply], asked: Sequence[Question]) -> None:
    def parts(reply: Reply, stepped: bool) -> list[PlanPart]:
        periods = zip(reply.points, reply.prices, strict=True)
        first, *others = (PlanPart(tuple(own), prices * stepped) for own, prices in periods)
        figures = (reply.number, reply.cost, reply.value, reply.least, reply.excess, reply.mixed)
        return [PlanPart(first.points, first.prices, *figures), *others]

    every = map(parts, replies, (bool(question[0][0].steps) for question in asked))
    for dso, own in zip(day, zip(*every, strict=True), strict=True):
        dso.send(dso.parent, Plans(own))


async def ask(
    day: Day[Downward],
    asked: Mapping[str, Sequence[Question]],
    most_points: int | None,
    proven: bool,
) -> dict[str, list[Reply]]:
    for dso, questions in asked.items():
        for period, own in zip(day, zip(*questions, strict=True), strict=True):
            period.send(dso, Tariffs(tuple(map(tuple, own)), most_points, proven))
    replies = {}
    for dso, questions in asked.items():
        parts = zip(*[(await period.receive(dso, Plans)).parts for period in day], strict=True)
        replies[dso] = list(map(_read, parts, questions))
    return replies


def carry_out(day: Day[Upward], planner: Planner, orders: Sequence[SetPoint]) -> None:
    day.map(Upward.activate, planner.clear(orders[0].plan or 0, [order.axes for order in orders]))
    day.first.operator.rounding += planner.rounding
    if orders[0].axis_prices:
        # With every flow and angle held, almost any nodal prices would fit.
        priced = answer(planner.model, at_prices([order.axis_prices for order in orders]))
        for dso, clearing in zip(day, priced.clearings, strict=True):
            dso.operator.nodal_prices[1] = clearing.nodal_prices


def _reply(planner: Planner, tariffs: Question, asked: Tariffs, linear: bool, base: float) -> Reply:
    """`base` is a cost that the planner's bids leave out."""
    found, plan = planner.plan(tariffs, asked.most_points, asked.proven)
    least = value = found.least + base
    if tariffs[0][0].steps:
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
    told: Sequence[Mapping[str, CostCurve | Reach]],
    title: str = "Layer 2",
    bids_of: Callable[[Downward], Mapping[int, Bid] | None] = lambda _: None,
) -> ParentDay:
    first, periods = day.first, [parent.period_of(bids_of(parent)) for parent in day]
    curves = [{d: s.curve for d, s in own.items() if isinstance(s, CostCurve)} for own in told]
    return ParentDay(first.system, first.name, title, periods, curves, list(map(reaches_in, told)))


async def search_plans(
    day: Day[Downward],
    central: ParentDay,
    gap: float,
    most_iterations: int,
    overstated: float = 0.0,
) -> tuple[PlanSearch, Findings]:
    """It ends with a safe day. Coarse curves may have `overstated` the cost by so much."""
    tso, found = day.first, Findings()
    search = PlanSearch(central, gap)
    most_points = 1 if search.alone else tso.options.max_points
    while not (search.converged or search.stalled):
        if found.iterations >= most_iterations + (0 if search.best else _GRACE):
            break
        asked = {dso: search.questions(dso) for dso in central.dsos}
        search.learn(await ask(day, asked, most_points, search.proven))
        note_bounds(found, tso, search.converged, search.lower - overstated, search.upper)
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


def _read(parts: Sequence[PlanPart], tariffs: Sequence[Sequence[Tariff]]) -> Reply:
    first = parts[0]
    prices = [
        p.prices or tuple(t.price for t in own) for p, own in zip(parts, tariffs, strict=True)
    ]
    points = [part.points for part in parts]
    figures = first.value, first.least, first.excess, first.mixed
    return Reply(first.number, first.cost or 0.0, points, prices, *figures)
