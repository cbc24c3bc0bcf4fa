import math
from collections.abc import Iterable, Mapping, Sequence
from operator import mul
from typing import Any, ClassVar, cast

from ...market.clearing.benders import BendersMaster, CurveTangents, CutSearch, DayTangent
from ...market.clearing.local_day import Answer, Axes
from ...market.clearing.planning import Planner, Point
from ...market.clearing.substations import CoupledMarket
from ...market.curves.tariff import Tariff
from ...market.errors import InputError
from ...market.networks.grid_models import MANY_BUSES
from ..conversation import Repeat
from ..messages import Disclosure, Glimpse, Message, Reach, SetPoint
from ..one_period import Dso, Scheme, Tso
from ..report import Findings
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.operator import is_linked
from ..roles.upward import Upward
from ..scheme import Found
from ..steps.bidding import require_divisible
from ..steps.plans import by_period, carry_out, central_day, for_the_day, note_bounds, send_reach

_GAP = 1e-6
_NONE_SUITED = (
    "no proposal of benders suited every DSO; raise --max-iterations, or see with --scheme exact "
    "whether the market can clear at all"
)


class Proposal(Message, frozen=True):
    """An interface flow whose cost the TSO wants to know."""

    flow_mw: float
    split: tuple[float, ...] = ()
    """With several substations, the flows and then the angles at all but the first."""
    miss_price: float | None = None
    """Over a day, the DSO may miss the proposal at this price."""

    def discloses(self) -> Disclosure:
        return {"flows": 1}, "the flow that the TSO wants"


class Cut(Message, frozen=True):
    """A DSO's least cost at the proposed flow, and its slope there."""

    cost: float
    slope: float
    split_slopes: tuple[float, ...] = ()
    feasible: bool = True
    """If not, `cost` is the distance to a proposal that is."""
    reached: tuple[Point, ...] = ()
    """Over a day: the nearest flows that it would keep, each with a cost."""
    joined: bool = False
    """Whether energy links tie it to the period before, whose costs then include its own."""

    def discloses(self) -> Disclosure:
        counts = {"cuts": int(not self.joined), "flows": len(self.reached)}
        return counts, "the least cost and marginal price at each proposed flow"

    def glimpses(self, before: Message | None, options: Mapping[str, Any]) -> Iterable[Glimpse]:
        return [(-self.slope, None)] if self.feasible else ()


class Benders(Scheme):
    """The TSO proposes flows and DSOs answer with cuts, until the bounds meet."""

    name = "benders"
    source = "Lind app. B"
    accepts = ("gap", "max_iterations")
    allowed = (
        ("dso", Reach, "tso"),
        Repeat(("tso", Proposal, "dso"), ("dso", Cut, "tso")),
        ("tso", SetPoint, "dso"),
    )
    defaults: ClassVar = {"max_iterations": None}
    honours_links = several_interfaces = True

    async def dso(self, dso: Dso) -> None:
        require_divisible(dso, self.name)
        # On a large grid, the whole curve comes sooner than one LP at an end of the reach.
        is_large = len(dso.interfaces) == 1 and len(dso.grid.buses) > MANY_BUSES
        if dso.grid.model == "ac" or is_large:
            market = CurveTangents(dso.market().curve())
        else:
            market = CoupledMarket(dso.grid, dso.interfaces, dso.book.open_bids(1))
        dso.send(dso.tso, Reach(*market.reach()))
        while isinstance(order := await dso.receive(dso.tso, Proposal, SetPoint), Proposal):
            tangent = market.tangent((order.flow_mw, *order.split))
            slope, *split_slopes = tangent.slopes
            dso.send(dso.tso, Cut(tangent.value, slope, tuple(split_slopes), tangent.feasible))
        if order.split and isinstance(market, CoupledMarket):
            dso.activate(market.clear_at((order.flow_mw, *order.split)))
        else:
            dso.activate(dso.market().clear_at_flow(order.flow_mw, order.price))

    async def tso(self, tso: Tso) -> Findings | None:
        require_divisible(tso, self.name)
        market = tso.market()
        reaches = {dso: (r.low_mw, r.high_mw) for dso, r in (await tso.gather(Reach)).items()}
        master = BendersMaster(market, reaches)
        best, proposal, upper = None, master.clear(), math.inf
        found = _with_limit(tso)
        while not found.converged and found.iterations < found.defaults["max_iterations"]:
            for dso in tso.dsos:
                tso.send(dso, Proposal(proposal.flows_mw[dso], proposal.splits.get(dso, ())))
            cuts = await tso.gather(Cut)
            cost = proposal.own_cost + math.fsum(cut.cost for cut in cuts.values())
            if all(cut.feasible for cut in cuts.values()) and cost < upper:
                best, upper = proposal, cost
            for dso, cut in cuts.items():
                master.add_cut(
                    dso, proposal, cut.cost, (cut.slope, *cut.split_slopes), cut.feasible
                )
            proposal = master.clear()
            if best is None:
                found.note_iteration(False)  # With no safe proposal yet, there are no bounds.
                continue
            met = upper - proposal.objective <= master.tolerance(self.options.gap or _GAP, upper)
            found.note_iteration(met, lower_bound=proposal.objective, upper_bound=upper)
        if best is None:
            raise InputError(_NONE_SUITED)
        # The best flows may be older than the last cuts, which the prices must reflect.
        tso.set_flows(best, priced_as=proposal)
        return found

    async def dso_day(self, day: Day[Upward]) -> Found:
        if not (first := day.first).seat.linked:
            return await super().dso_day(day)
        day.map(require_divisible, [self.name] * len(day))
        periods, interfaces = (
            day.map(Upward.local_period),
            first.system.in_order.interfaces_of(first.name),
        )
        planner = Planner(periods, interfaces, pooled=False)
        send_reach(day, periods)
        while True:
            orders = [await dso.receive(dso.tso, Proposal, SetPoint) for dso in day]
            points = [(each.flow_mw, *each.split) for each in orders]
            if isinstance(order := orders[0], SetPoint):
                carry_out(day, planner, cast(list[SetPoint], orders))
                return
            tariffs = [[Tariff.around(x, order.miss_price or 0.0) for x in own] for own in points]
            # The TSO could hardly match one split of the flow, so it gets the range of those.
            answer, plan, reached = planner.plan(tariffs, None if interfaces[1:] else 1)
            if first.grid.model == "ac":  # Its duals alone could cut off the optimum.
                answer = planner.market.answer([list(map(Tariff, own)) for own in answer.prices])
            cuts = _cuts(points, answer, plan.cost, reached, is_linked(day))
            day.map(Upward.send, [first.tso] * len(day), cuts)

    async def tso_day(self, day: Day[Downward]) -> Found:
        if not day.first.seat.linked:
            return await super().tso_day(day)
        day.map(require_divisible, [self.name] * len(day))
        central = central_day(day, await day.each(lambda tso: tso.gather(Reach)))
        search, found = CutSearch(central, self.options.gap or _GAP), _with_limit(day.first)
        while not (search.converged or search.stalled):
            if found.iterations == found.defaults["max_iterations"]:
                break
            for dso, points in search.proposal.items():
                for tso, (flow_mw, *split) in zip(day, points, strict=True):
                    tso.send(dso, Proposal(flow_mw, tuple(split), search.miss_price))
            cuts = await day.each(lambda tso: tso.gather(Cut))
            search.learn({dso: [_tangent(own[dso]) for own in cuts] for dso in central.dsos})
            note_bounds(found, day.first, search.converged, search.lower, search.upper)
        if not search.best:
            raise search.why_not() if search.stalled else InputError(_NONE_SUITED)
        plans = [dict.fromkeys(central.dsos, search.chosen)] * len(day)
        day.map(
            Downward.set_flows,
            search.best.clearings,
            search.priced_as(),
            plans,
            by_period(search.prices, day),
        )
        return for_the_day(found, day)


def _with_limit(tso: Downward) -> Findings:
    """Over a day, each iteration takes longer than the one before."""
    most = tso.options.max_iterations or (200 if tso.seat.linked else 1000)
    return Findings(defaults={"max_iterations": most})


def _cuts(
    points: Sequence[Axes],
    answer: Answer,
    plan_cost: float,
    reached: Sequence[Sequence[Point]],
    linked: bool,
) -> list[Cut]:
    """A linked day's costs go as one sum, as each period's would show its assets' use."""
    least = [
        value - math.fsum(map(mul, prices, point))
        for value, prices, point in zip(answer.values, answer.prices, points, strict=True)
    ]
    if linked:
        least = [math.fsum(least), *[0.0] * (len(least) - 1)]
    cuts = []
    for t, (price, *others) in enumerate(answer.prices):
        own = tuple((*flows, cost + (0.0 if t else plan_cost)) for *flows, cost in reached[t])
        cuts.append(Cut(least[t], -price, tuple(-p for p in others), True, own, linked and t > 0))
    return cuts


def _tangent(cut: Cut) -> DayTangent:
    return DayTangent(cut.cost, (cut.slope, *cut.split_slopes), cut.reached, cut.joined)
