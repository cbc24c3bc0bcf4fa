from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

from ...market.clearing.admm import Consensus, PenalisedMarket, penalised_flow, penalty_tariff
from ...market.clearing.central import CentralClearing, CentralMarket
from ...market.clearing.local_day import DayMarket
from ...market.errors import InputError
from ..conversation import Repeat
from ..messages import Disclosure, Glimpse, Message, Reach, SetPoint
from ..one_period import Dso, Scheme, Tso
from ..report import Findings
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.upward import Upward
from ..scheme import Found
from ..steps.bidding import require_divisible
from ..steps.plans import central_day, for_the_day, send_reach

# Steps in which only the penalty rises, until the TSO can balance what the DSOs wish.
_LAST_STEPS = 12


class PricedProposal(Message, frozen=True):
    """The interface flow that the TSO would like, and the price as it stands."""

    flow_mw: float
    price: float
    penalty: float | None = None
    """For this step, unless `--penalty` fixes it."""

    def discloses(self) -> Disclosure:
        lesson = "the flow that the TSO wants, and what flow is worth to it"
        return {"prices": 1, "flows": 1}, lesson


class FlowWish(Message, frozen=True):
    """The interface flow that a DSO would like in return."""

    flow_mw: float
    convex: bool = True
    """If not, a battery had to be kept to one way, and agreement proves no optimum."""

    def discloses(self) -> Disclosure:
        lesson = "a marginal price at each wished flow, from the penalty and the price"
        return {"flows": 1}, lesson

    def glimpses(self, before: Message | None, options: Mapping[str, Any]) -> Iterable[Glimpse]:
        if isinstance(before, PricedProposal):
            penalty = before.penalty or options.get("penalty", 0.0)
            yield before.price + penalty * (self.flow_mw - before.flow_mw), None


class Admm(Scheme):
    """The operators exchange flows and prices until they agree."""

    name = "admm"
    source = "Lind §2.3.1"
    accepts = ("penalty", "tolerance", "max_iterations")
    defaults: ClassVar = {"penalty": None}
    honours_links = True
    allowed = (
        ("dso", Reach, "tso"),
        Repeat(("tso", PricedProposal, "dso"), ("dso", FlowWish, "tso")),
        ("tso", SetPoint, "dso"),
    )

    async def dso(self, dso: Dso) -> None:
        require_divisible(dso, self.name)
        market = dso.market()
        curve = market.curve()  # It stays here.
        dso.send(dso.parent, Reach(*curve.reach))
        order = await dso.receive(dso.parent, PricedProposal, SetPoint)
        while isinstance(order, PricedProposal):
            penalty = order.penalty or self.options.penalty or 0.0
            dso.send(
                dso.parent, FlowWish(penalised_flow(curve, order.price, penalty, order.flow_mw))
            )
            order = await dso.receive(dso.parent, PricedProposal, SetPoint)
        dso.activate(market.clear_at_flow(order.flow_mw, order.price))

    async def tso(self, tso: Tso) -> Findings | None:
        require_divisible(tso, self.name)
        exchange = _Exchange([tso], [market := tso.market()], [await tso.gather(Reach)])
        found = await exchange.agree()
        # The proposal is within every DSO's reach, so it balances exactly and is safe for all.
        tso.set_flows(market.clear())
        return found

    async def dso_day(self, day: Day[Upward]) -> Found:
        if not day.first.seat.linked:
            return await super().dso_day(day)
        day.map(require_divisible, [self.name] * len(day))
        market = DayMarket(periods := day.map(Upward.local_period), day.first.interfaces)
        width_mw, clearings = send_reach(day, periods), []
        while True:
            orders = [await dso.receive(dso.parent, PricedProposal, SetPoint) for dso in day]
            if not (proposals := [order for order in orders if isinstance(order, PricedProposal)]):
                break
            penalty = proposals[0].penalty or self.options.penalty or 0.0
            answer = market.answer(
                [[penalty_tariff(p.price, penalty, p.flow_mw, width_mw)] for p in proposals]
            )
            for dso, clearing in zip(day, clearings := answer.clearings, strict=True):
                dso.send(dso.parent, FlowWish(clearing.flow_mw, answer.convex))
        day.map(Upward.activate, clearings)

    async def tso_day(self, day: Day[Downward]) -> Found:
        """No reach describes a day, so it ends at the DSOs' wishes and not at the proposal.

        It cannot prove a day infeasible, and only stops once its prices run away.
        """
        if not day.first.seat.linked:
            return await super().tso_day(day)
        day.map(require_divisible, [self.name] * len(day))
        central = central_day(day, reaches := await day.each(lambda tso: tso.gather(Reach)))
        markets, _ = central.markets(as_one=central.linked)
        exchange = _Exchange(day.periods, markets, reaches)
        found = await exchange.agree(may_run_away=True)
        for _ in range(_LAST_STEPS):
            wishes = {
                dso: [[(mw, 0.0)] for mw in own.wishes_mw] for dso, own in exchange.dsos.items()
            }
            if balanced := central.dispatch(wishes):
                day.map(Downward.set_flows, balanced.clearings, exchange.proposals)
                return for_the_day(found, day)
            if not await exchange.insist():
                break
            found.iterations += 1
        raise InputError(
            "the TSO cannot balance the flows that admm ended with; see with --scheme exact "
            "whether the day can clear, and if so raise --max-iterations"
        )


class _Exchange:
    """The TSO's part, in one period or over a day."""

    def __init__(
        self,
        periods: Sequence[Downward],
        markets: Sequence[CentralMarket],
        reaches: Sequence[Mapping[str, Reach]],
    ) -> None:
        self._periods, self._fixed = periods, periods[0].options.penalty
        spans = [{dso: (r.low_mw, r.high_mw) for dso, r in own.items()} for own in reaches]
        self.dsos = {
            dso: Consensus([own[dso] for own in spans], self._fixed) for dso in markets[0].flows
        }
        penalties = {dso: own.penalty for dso, own in self.dsos.items()}
        self._steps = [
            PenalisedMarket(market, {dso: own[dso] for dso in self.dsos}, penalties)
            for market, own in zip(markets, spans, strict=True)
        ]
        self._groups = [self._steps] if markets[0].program.is_day else [[s] for s in self._steps]
        self._program = markets[0].program
        self.proposals: list[CentralClearing] = []

    async def agree(self, may_run_away: bool = False) -> Findings:
        found, options = Findings(), self._periods[0].options
        agreed = False
        while not agreed and found.iterations < (options.max_iterations or 1000):
            wishes, convex = await self._propose()
            settled = [
                own.update(
                    [at.flows_mw[dso] for at in self.proposals], wishes[dso], options.tolerance
                )
                for dso, own in self.dsos.items()
            ]
            found.note_iteration(
                (agreed := all(settled)) and convex and not self._program.integers,
                primal_residual_mw=max((own.primal_mw for own in self.dsos.values()), default=0.0),
                dual_residual=max((own.dual for own in self.dsos.values()), default=0.0),
            )
            if may_run_away and any(own.runs_away for own in self.dsos.values()):
                break
        return found

    async def insist(self) -> bool:
        """A step at the same prices, in which to disagree costs ten times as much."""
        raised = [own.insist() for own in self.dsos.values()]
        if not any(raised):
            return False
        for dso, wishes_mw in (await self._propose())[0].items():
            self.dsos[dso].wishes_mw = wishes_mw
        return True

    async def _propose(self) -> tuple[dict[str, list[float]], bool]:
        dsos = self.dsos.items()
        for t, step in enumerate(self._steps):
            step.pose(
                {dso: own.wishes_mw[t] for dso, own in dsos},
                {dso: own.prices[t] for dso, own in dsos},
                {dso: own.penalty for dso, own in dsos},
            )
        self.proposals = [at for group in self._groups for at in PenalisedMarket.clear(group)]
        for t, (tso, at) in enumerate(zip(self._periods, self.proposals, strict=True)):
            for dso, own in dsos:
                told = None if own.penalty == self._fixed else own.penalty
                tso.send(dso, PricedProposal(at.flows_mw[dso], own.prices[t], told))
        said = [await tso.gather(FlowWish) for tso in self._periods]
        convex = all(wish.convex for own in said for wish in own.values())
        return {dso: [own[dso].flow_mw for own in said] for dso in self.dsos}, convex
