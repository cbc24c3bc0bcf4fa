import math
from typing import ClassVar, cast

from ...market.clearing.benders import BendersMaster, CurveTangents, CutSearch
from ...market.clearing.substations import CoupledMarket
from ...market.curves.tariff import Tariff
from ...market.errors import InputError
from ...market.networks.grid_models import MANY_BUSES
from ..conversation import Repeat, Script
from ..messages import Reach, SetPoint
from ..one_period import Dso, Scheme, Tso
from ..report import Findings
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.operator import is_linked
from ..roles.upward import Upward, children_of
from ..scheme import Found
from ..steps.bidding import require_divisible
from ..steps.cuts import Cut, Proposal, day_cuts, propose_day
from ..steps.nested_cuts import relay_cuts, relay_day_cuts
from ..steps.plans import (
    by_period,
    carry_out,
    central_day,
    for_the_day,
    note_bounds,
    planner_of,
    send_reach,
)

_GAP = 1e-6
_NONE_SUITED = (
    "no proposal of benders suited every DSO; raise --max-iterations, or see with --scheme exact "
    "whether the market can clear at all"
)


class Benders(Scheme):
    """The TSO proposes flows and DSOs answer with cuts, until the bounds meet."""

    name = "benders"
    source = "Lind app. B"
    accepts = ("gap", "max_iterations", "cuts")
    allowed = (
        ("dso", Reach, "tso"),
        Repeat(("tso", Proposal, "dso"), ("dso", Cut, "tso")),
        ("tso", SetPoint, "dso"),
    )
    defaults: ClassVar = {"max_iterations": None}
    honours_links = several_interfaces = cascades = True

    @property
    def _single(self) -> bool:
        """Lind's Algorithm 1: no DSO tells its reach, and all their cuts are summed into one."""
        return self.options.cuts == "single"

    def between_operators(self) -> Script:
        return self.allowed[1:] if self._single else self.allowed

    def holds_the_day(self) -> bool:
        return super().holds_the_day() and not self._single

    async def dso(self, dso: Dso) -> None:
        require_divisible(dso, self.name)
        if dso.children:
            await relay_cuts(dso, dso.children)
            return
        # On a large grid, the whole curve comes sooner than one LP at an end of the reach.
        is_large = len(dso.interfaces) == 1 and len(dso.grid.buses) > MANY_BUSES
        if dso.grid.model == "ac" or is_large:
            market = CurveTangents(dso.market().curve())
        else:
            market = CoupledMarket(dso.grid, dso.interfaces, dso.book.open_bids(1))
        reach = Reach(*market.reach())  # A DSO that has none fails here, with the cause.
        if not self._single:
            dso.send(dso.parent, reach)
        while isinstance(order := await dso.receive(dso.parent, Proposal, SetPoint), Proposal):
            dso.send(dso.parent, Cut.of(market.tangent((order.flow_mw, *order.split))))
        if order.split and isinstance(market, CoupledMarket):
            dso.activate(market.clear_at((order.flow_mw, *order.split)))
        else:
            dso.activate(dso.market().clear_at_flow(order.flow_mw, order.price))

    async def tso(self, tso: Tso) -> Findings | None:
        require_divisible(tso, self.name)
        market = tso.market()
        reaches = {} if self._single else await tso.gather(Reach)
        master = BendersMaster(market, {dso: (r.low_mw, r.high_mw) for dso, r in reaches.items()})
        best, proposal, upper = None, master.clear(), math.inf
        found = _with_limit(tso)
        while not found.converged and found.iterations < found.defaults["max_iterations"]:
            for dso in tso.dsos:
                tso.send(dso, Proposal(proposal.flows_mw[dso], proposal.splits.get(dso, ())))
            cuts = await tso.gather(Cut)
            cost = proposal.own_cost + math.fsum(cut.cost for cut in cuts.values())
            if all(cut.feasible for cut in cuts.values()) and cost < upper:
                best, upper = proposal, cost
            for dsos in [list(cuts)] if self._single and cuts else [[dso] for dso in cuts]:
                master.add_cut(proposal, {dso: cuts[dso].tangent() for dso in dsos})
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
        if children := children_of(day):
            await relay_day_cuts(day, children, self.options.gap or _GAP)
            return
        planner = planner_of(day, periods := day.map(Upward.local_period), pooled=False)
        send_reach(day, periods)
        while True:
            orders = [await dso.receive(dso.parent, Proposal, SetPoint) for dso in day]
            points = [(each.flow_mw, *each.split) for each in orders]
            if isinstance(order := orders[0], SetPoint):
                carry_out(day, planner, cast(list[SetPoint], orders))
                return
            tariffs = [[Tariff.around(x, order.miss_price or 0.0) for x in own] for own in points]
            # The TSO could hardly match one split of the flow, so it gets the range of those.
            answer, plan, reached = planner.plan(tariffs, None if first.interfaces[1:] else 1)
            if first.grid.model == "ac":  # Its duals alone could cut off the optimum.
                answer = planner.market.answer([list(map(Tariff, own)) for own in answer.prices])
            cuts = day_cuts(
                points, answer.prices, answer.values, plan.cost, reached, is_linked(day)
            )
            day.map(Upward.send, [first.parent] * len(day), cuts)

    async def tso_day(self, day: Day[Downward]) -> Found:
        """Convex cuts prove no optimum at which a battery would gain by going both ways."""
        if not day.first.seat.linked:
            return await super().tso_day(day)
        day.map(require_divisible, [self.name] * len(day))
        central = central_day(day, await day.each(lambda tso: tso.gather(Reach)))
        search, found = CutSearch(central, self.options.gap or _GAP), _with_limit(day.first)
        while not (search.converged or search.stalled):
            if found.iterations == found.defaults["max_iterations"]:
                break
            await propose_day(day, search)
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
