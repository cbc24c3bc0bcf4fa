from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

from ...market.clearing.decomposition import AdaptingPenalty, PenalisedMarket, penalised_flow
from ..conversation import Repeat
from ..messages import Disclosure, Glimpse, Message, Reach, SetPoint
from ..one_period import Dso, Scheme, Tso
from ..report import Findings
from ..steps.bidding import require_divisible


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
    allowed = (
        ("dso", Reach, "tso"),
        Repeat(("tso", PricedProposal, "dso"), ("dso", FlowWish, "tso")),
        ("tso", SetPoint, "dso"),
    )

    async def dso(self, dso: Dso) -> None:
        require_divisible(dso, self.name)
        market = dso.market()
        curve = market.curve()  # It stays here.
        dso.send(dso.tso, Reach(*curve.reach))
        order = await dso.receive(dso.tso, PricedProposal, SetPoint)
        while isinstance(order, PricedProposal):
            penalty = order.penalty or self.options.penalty or 0.0
            dso.send(dso.tso, FlowWish(penalised_flow(curve, order.price, penalty, order.flow_mw)))
            order = await dso.receive(dso.tso, PricedProposal, SetPoint)
        dso.activate(market.clear_at_flow(order.flow_mw, order.price))

    async def tso(self, tso: Tso) -> Findings | None:
        require_divisible(tso, self.name)
        fixed, tolerance, market = self.options.penalty, self.options.tolerance, tso.market()
        reaches = {dso: (r.low_mw, r.high_mw) for dso, r in (await tso.gather(Reach)).items()}
        adapting = {dso: AdaptingPenalty(high - low) for dso, (low, high) in reaches.items()}
        penalties = {dso: fixed or penalty.value for dso, penalty in adapting.items()}
        step = PenalisedMarket(market, reaches, penalties)
        wishes = {dso: sum(reach) / 2 for dso, reach in reaches.items()}
        prices = dict.fromkeys(tso.dsos, 0.0)
        found = Findings()
        while not found.converged and found.iterations < self.options.max_iterations:
            flows_mw = step.clear(wishes, prices, penalties).flows_mw
            for dso in tso.dsos:
                told = None if fixed else penalties[dso]
                tso.send(dso, PricedProposal(flows_mw[dso], prices[dso], told))
            primal, dual, agreed = 0.0, 0.0, True
            for dso, wish in (await tso.gather(FlowWish)).items():
                gap_mw, move_mw = wish.flow_mw - flows_mw[dso], abs(wish.flow_mw - wishes[dso])
                primal, dual = max(primal, abs(gap_mw)), max(dual, penalties[dso] * move_mw)
                prices[dso] += penalties[dso] * gap_mw
                wishes[dso] = wish.flow_mw
                # A small feeder's whole reach could lie within a tolerance in MW.
                unit_mw = min(max(reaches[dso][1] - reaches[dso][0], 1e-4), 1.0)
                settled = max(abs(gap_mw) / unit_mw, penalties[dso] * move_mw) <= tolerance
                if not (fixed or settled):
                    penalties[dso] = adapting[dso].adapt(abs(gap_mw), move_mw)
                agreed &= settled
            found.note_iteration(agreed, primal_residual_mw=primal, dual_residual=dual)
        # The proposal is within every DSO's reach, so it balances exactly and is safe for all.
        tso.set_flows(market.clear())
        return found
