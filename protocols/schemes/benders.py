import math
from collections.abc import Iterable, Mapping
from typing import Any

from ...market.clearing.decomposition import BendersMaster, CurveTangents
from ...market.clearing.substations import CoupledMarket
from ...market.errors import InputError
from ..conversation import Repeat
from ..messages import Disclosure, Glimpse, Message, Reach, SetPoint
from ..one_period import Dso, Scheme, Tso
from ..report import Findings
from ..steps.bidding import require_divisible


class Proposal(Message, frozen=True):
    """An interface flow whose cost the TSO wants to know."""

    flow_mw: float
    split: tuple[float, ...] = ()
    """With several substations, the flows and then the angles at all but the first."""

    def discloses(self) -> Disclosure:
        return {"flows": 1}, "the flow that the TSO wants"


class Cut(Message, frozen=True):
    """A DSO's least cost at the proposed flow, and its slope there."""

    cost: float
    slope: float
    split_slopes: tuple[float, ...] = ()
    feasible: bool = True
    """If not, `cost` is the distance to a proposal that is."""

    def discloses(self) -> Disclosure:
        return {"cuts": 1}, "the least cost and marginal price at each proposed flow"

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
    several_interfaces = True

    async def dso(self, dso: Dso) -> None:
        require_divisible(dso, self.name)
        if dso.grid.model == "ac":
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
        found = Findings()
        while not found.converged and found.iterations < self.options.max_iterations:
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
            met = upper - proposal.objective <= master.tolerance(self.options.gap, upper)
            found.note_iteration(met, lower_bound=proposal.objective, upper_bound=upper)
        if best is None:
            raise InputError("no proposal of benders suited every DSO; raise --max-iterations")
        # The best flows may be older than the last cuts, which the prices must reflect.
        tso.set_flows(best, priced_as=proposal)
        return found
