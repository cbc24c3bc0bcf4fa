import math

from ...market.decomposition import BendersMaster
from ..bidding import require_divisible
from ..conversation import Repeat
from ..messages import Cut, Proposal, Reach, SetPoint
from ..parties import Dso, Tso
from ..scheme import Scheme

GAP = 1e-6


class Benders(Scheme):
    """The TSO proposes flows and DSOs answer with cuts, until the bounds meet."""

    name = "benders"
    source = "Lind app. B"
    accepts = ("max_iterations",)
    allowed = (
        ("dso", Reach, "tso"),
        Repeat(("tso", Proposal, "dso"), ("dso", Cut, "tso")),
        ("tso", SetPoint, "dso"),
    )

    async def dso(self, dso: Dso) -> None:
        require_divisible(dso, self.name)
        market = dso.market()
        dso.send(dso.tso, Reach(*market.reach()))
        while isinstance(order := await dso.receive(dso.tso, Proposal, SetPoint), Proposal):
            clearing = market.clear_at_flow(order.flow_mw)
            dso.send(dso.tso, Cut(clearing.cost, clearing.flow_dual))
        dso.activate(market.clear_at_flow(order.flow_mw, order.price))

    async def tso(self, tso: Tso) -> None:
        require_divisible(tso, self.name)
        market = tso.market()
        for dso, reach in (await tso.gather(Reach)).items():
            market.add_reach(dso, reach.low_mw, reach.high_mw)
        master = BendersMaster(market)
        best = proposal = master.clear()
        upper = math.inf
        while not tso.converged and tso.iterations < self.options.max_iterations:
            for dso in tso.dsos:
                tso.send(dso, Proposal(proposal.flows_mw[dso]))
            cuts = await tso.gather(Cut)
            if (cost := proposal.own_cost + sum(cut.cost for cut in cuts.values())) < upper:
                best, upper = proposal, cost
            for dso, cut in cuts.items():
                master.add_cut(dso, proposal.flows_mw[dso], cut.cost, cut.slope)
            proposal = master.clear()
            met = upper - proposal.objective <= max(GAP * abs(upper), 1e-7)
            tso.note_iteration(met, lower_bound=proposal.objective, upper_bound=upper)
        # The best flows may be older than the last cuts, which the prices must reflect.
        tso.set_flows(best, priced_as=proposal)
