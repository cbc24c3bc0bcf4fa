from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, ClassVar

from ...market.bids.clearing import Clearing
from ...market.clearing.model import OperatorModel
from ...market.clearing.period import Ports
from ...market.decomposition.admm import Consensus, penalised_day, penalised_flow, penalty_tariff
from ...market.decomposition.answers import answer
from ...market.errors import InputError
from ..clock import MissedError
from ..conversation import Repeat
from ..messages import Disclosure, Glimpse, Message, Reach, SetPoint
from ..report import Findings
from ..roles.day import Day
from ..roles.downward import Downward, layer_2_model
from ..roles.upward import Upward, from_parent
from ..scheme import DayScheme, Found
from ..steps.in_time import InTime
from ..steps.joint_admm import AGREEING, propose, wish
from ..steps.plans import parent_day, reaches_in, send_reach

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


class Admm(DayScheme):
    """The operators exchange flows and prices until they agree."""

    name = "admm"
    source = "Lind §2.3.1"
    accepts = ("penalty", "tolerance", "max_iterations")
    defaults: ClassVar = {"penalty": None}
    allowed = (
        ("dso", Reach, "tso"),
        Repeat(("tso", PricedProposal, "dso"), ("dso", FlowWish, "tso")),
        ("tso", SetPoint, "dso"),
    )

    joint_allowed = AGREEING

    async def dso_day(self, day: Day[Upward]) -> Found:
        if self.decides_voltages(day):
            return await day.in_parts(day.first.seat.linked, wish)
        if self._over_a_day(day):
            return await self._wish_for_a_day(day)
        return await day.each(self._wish_on_a_curve)

    async def _wish_on_a_curve(self, dso: Upward) -> None:
        """The DSO keeps it to itself."""
        curve, kinds = (market := dso.market()).curve(), (PricedProposal, SetPoint)
        dso.send(dso.parent, Reach(*curve.reach))
        while isinstance(told := await dso.receive(dso.parent, *kinds), PricedProposal):
            flow_mw = penalised_flow(curve, told.price, self._penalty(told), told.flow_mw)
            dso.send(dso.parent, FlowWish(flow_mw))
        dso.activate(market.clear_at_flow(told.flow_mw, told.price))

    async def _wish_for_a_day(self, day: Day[Upward]) -> None:
        first, periods, kinds = day.first, day.map(Upward.local_period), (PricedProposal, SetPoint)
        model = OperatorModel(Ports(first.name, first.interfaces), "Layer 1", periods)
        width_mw, clearings = send_reach(day, periods), list[Clearing]()
        while isinstance((told := await from_parent(day, *kinds))[0], PricedProposal):
            penalty = self._penalty(told[0])
            tariffs = [[penalty_tariff(p.price, penalty, p.flow_mw, width_mw)] for p in told]
            clearings = (found := answer(model, tariffs)).clearings
            for dso, clearing in zip(day, clearings, strict=True):
                dso.send(dso.parent, FlowWish(clearing.flow_mw, found.convex))
        day.map(Upward.activate, clearings)

    def _penalty(self, told: PricedProposal) -> float:
        return told.penalty or self.options.penalty or 0.0

    async def tso_day(self, day: Day[Downward]) -> Found:
        if self.decides_voltages(day):
            return await day.in_parts(day.first.seat.linked, propose)
        return await day.in_parts(self._over_a_day(day), self._propose)

    async def _propose(self, day: Day[Downward]) -> Findings:
        """No reach describes a day, so that ends at the DSOs' wishes and not at the proposal.

        It cannot prove a day infeasible, and only stops once its prices run away.
        """
        told = await day.each(lambda tso: tso.gather(Reach))
        central = parent_day(day, told) if self._over_a_day(day) else None
        model = central.model(as_one=central.linked) if central else layer_2_model(day, False)
        options, reaches, found = self.options, list(map(reaches_in, told)), Findings()
        dsos = {
            dso: Consensus([own[dso] for own in reaches], options.penalty)
            for dso in model.periods[0].below
        }
        for period, dso in product(model.periods, dsos):
            dsos[dso].add_square(period.program, period.below[dso])
        proposals: list[Clearing] = []
        with InTime(day.first, found, lambda: proposals or not central) as time:
            while True:
                time.go_on()
                proposals, wishes, convex = await self._exchange(day, model, dsos)
                settled = [
                    own.update([at.flows_mw[d] for at in proposals], wishes[d], options.tolerance)
                    for d, own in dsos.items()
                ]
                found.note_iteration(
                    all(settled) and convex and not model.program.integers,
                    primal_residual_mw=max((own.primal_mw for own in dsos.values()), default=0.0),
                    dual_residual=max((own.dual for own in dsos.values()), default=0.0),
                )
                runs_away = central and any(own.runs_away for own in dsos.values())
                if (
                    all(settled)
                    or runs_away
                    or found.iterations >= (options.max_iterations or 1000)
                ):
                    break
        if not central:
            # The proposal is within every DSO's reach, so it balances exactly and is safe for all.
            day.map(Downward.set_flows, model.clear())
            return found
        for _ in range(_LAST_STEPS):
            points = {dso: [[(mw, 0.0)] for mw in own.wishes_mw] for dso, own in dsos.items()}
            if clearings := central.balance(points)[1]:
                day.map(Downward.set_flows, clearings, proposals)
                return found
            raised = [own.insist() for own in dsos.values()]
            if not any(raised):
                break
            proposals, wishes, _ = await self._exchange(day, model, dsos)
            for dso, own in dsos.items():
                own.wishes_mw = wishes[dso]
            found.iterations += 1
        if found.out_of_time:
            raise MissedError
        raise InputError(
            "the TSO cannot balance the flows that admm ended with; see with --scheme exact "
            "whether the day can clear, and if so raise --max-iterations"
        )

    async def _exchange(
        self, day: Day[Downward], model: OperatorModel, dsos: Mapping[str, Consensus]
    ) -> tuple[list[Clearing], dict[str, list[float]], bool]:
        """The TSO's proposals, each DSO's wishes in return, and whether those are all convex."""
        proposals = penalised_day(model, dsos.values())
        for t, (tso, at) in enumerate(zip(day, proposals, strict=True)):
            for dso, own in dsos.items():
                told = None if own.penalty == self.options.penalty else own.penalty
                tso.send(dso, PricedProposal(at.flows_mw[dso], own.prices[t], told))
        said = [await tso.gather(FlowWish) for tso in day]
        convex = all(wish.convex for own in said for wish in own.values())
        return proposals, {dso: [own[dso].flow_mw for own in said] for dso in dsos}, convex

    def _over_a_day(self, day: Day[Any]) -> bool:
        return self.exchange(day.first.seat) == "day"
