from ...market.decomposition import PenalisedMarket, penalised_flow
from ..bidding import require_divisible
from ..conversation import Repeat
from ..messages import FlowWish, PricedProposal, Reach, SetPoint
from ..operators import Dso, Tso
from ..scheme import Scheme


class Admm(Scheme):
    """The operators exchange flows and prices until they agree."""

    name = "admm"
    source = "Lind §2.3.1"
    accepts = ("penalty", "tolerance", "max_iterations")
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
            wish_mw = penalised_flow(curve, order.price, self.options.penalty, order.flow_mw)
            dso.send(dso.tso, FlowWish(wish_mw))
            order = await dso.receive(dso.tso, PricedProposal, SetPoint)
        dso.activate(market.clear_at_flow(order.flow_mw, order.price))

    async def tso(self, tso: Tso) -> None:
        require_divisible(tso, self.name)
        penalty, market = self.options.penalty, tso.market()
        reaches = {dso: (r.low_mw, r.high_mw) for dso, r in (await tso.gather(Reach)).items()}
        for dso, reach in reaches.items():
            market.add_reach(dso, *reach)
        step = PenalisedMarket(market, reaches, penalty)
        wishes = {dso: sum(reach) / 2 for dso, reach in reaches.items()}
        prices = dict.fromkeys(tso.dsos, 0.0)
        while True:
            proposal = step.clear(wishes, prices)
            for dso in tso.dsos:
                tso.send(dso, PricedProposal(proposal.flows_mw[dso], prices[dso]))
            primal = dual = 0.0
            for dso, wish in (await tso.gather(FlowWish)).items():
                gap_mw = wish.flow_mw - proposal.flows_mw[dso]
                primal = max(primal, abs(gap_mw))
                dual = max(dual, penalty * abs(wish.flow_mw - wishes[dso]))
                prices[dso] += penalty * gap_mw
                wishes[dso] = wish.flow_mw
            agreed = max(primal, dual) <= self.options.tolerance
            tso.note_iteration(agreed, primal_residual_mw=primal, dual_residual=dual)
            if agreed or tso.iterations == self.options.max_iterations:
                break
        # The proposal is within every DSO's reach, so it balances exactly and is safe for all.
        tso.set_flows(proposal)
