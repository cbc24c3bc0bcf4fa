from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from statistics import median
from typing import Any, ClassVar

from ...market.bids.bid import NEGLIGIBLE_MW
from ...market.bids.clearing import Clearing
from ...market.curves.as_bids import AsBids, curve_as_bids, steps_as_bids
from ...market.curves.curve import Curve, Point, lower_hull, sum_prices
from ...market.curves.floor import clearance, floor_of
from ...market.decomposition.ladder import REFINEMENT, ResidualSupply
from ...market.formulations.boundary import whole
from ..clock import MissedError
from ..conversation import Script, Turn
from ..equivalents import OnEquivalents
from ..messages import Disclosure, Glimpse, GridView, Message, SetPoint
from ..options import USUAL_STEP_MW
from ..report import Findings
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.operator import Side
from ..roles.upward import Upward
from ..scheme import Found
from ..steps.angles import settle_angles
from ..steps.in_time import InTime

_GAP = 1e-3
_FEW_STEPS = 3
# With no `step`: the most steps that a parent gets in a day, and what one ladder may always have.
# With indivisible bids, a step can take a MILP of its DSO and a binary of the parent.
_STEPS_IF_DIVISIBLE, _STEPS_IF_NOT = (96_000, 500), (1000, 200)
_TELLING_STEPS = 20


class StepCosts(Message, frozen=True):
    """A residual supply function: (interface flow, least cost) points."""

    points: tuple[Point, ...]
    divisible: bool = False
    """For a DSO above: whether any mix of two steps is possible too."""
    shares: tuple[float, ...] = ()
    """Of the flow, as forecast, if its substations hang at several buses."""

    def discloses(self) -> Disclosure:
        lesson = "the least cost of some safe flows; a step within one bid shows its price"
        return {"curve points": len(self.points)}, lesson

    def glimpses(self, before: Message | None, options: Mapping[str, Any]) -> Iterable[Glimpse]:
        return ((-slope, None) for _, _, slope in Curve(self.points).segments())

    def shows_of_grid(self) -> GridView:
        return GridView(range_ends=2)


class StepPrices(Message, frozen=True):
    """A dual residual supply function: (interface flow, dual price) points."""

    points: tuple[Point, ...]
    shares: tuple[float, ...] = ()

    def discloses(self) -> Disclosure:
        lesson = "the marginal price at some safe flows, which is often a bid's price"
        return {"curve points": len(self.points)}, lesson

    def glimpses(self, before: Message | None, options: Mapping[str, Any]) -> Iterable[Glimpse]:
        return ((-slope, None) for _, slope in self.points)

    def shows_of_grid(self) -> GridView:
        return GridView(range_ends=2)


Ladder = StepCosts | StepPrices


class Aggregation(OnEquivalents):
    """Each DSO prices a ladder of interface flows, and the TSO picks one of each.

    A ladder cannot describe energy links, so periods that have them clear one by one.
    """

    name = "aggregation"
    source = "Ananduta Alg. 2"
    accepts = ("step", "rsf", "refine", "gap")
    defaults: ClassVar = {"step": None}
    allowed = (("dso", StepCosts, "tso"), ("tso", SetPoint, "dso"))

    def between_operators(self) -> Script:
        ladder = StepPrices if self.options.rsf == "dual" else StepCosts
        exchange: list[Turn] = [("dso", ladder, "tso"), ("tso", SetPoint, "dso")]
        return exchange * (1 + self.options.refine)

    async def dso_day(self, day: Day[Upward]) -> Found:
        return await day.each(self._offer)

    async def tso_day(self, day: Day[Downward]) -> Found:
        return await day.each(self._pick)

    async def _offer(self, dso: Upward) -> Findings:
        below = await _hear_ladders(dso)
        bounded = _has_bound(dso)
        on_floors = _curve_on_floors(dso, below) if bounded else None
        _place(dso, below)
        settle_angles(Day([dso]))
        supply = self._supply(dso)
        dso.send(dso.parent, ladder := self._ladder(dso, supply))
        found = Findings()
        if supply.first_step_mw > (self.options.step or USUAL_STEP_MW):
            found.wider_step_mw = supply.first_step_mw
        if bounded:
            found.least_cost = clearance(on_floors or supply.curve, _floor(dso, dso.name, ladder))
        chosen_mw = (await dso.receive(dso.parent, SetPoint)).flow_mw
        # If a finer order is late, the last one stands.
        with suppress(MissedError):
            for _ in range(self.options.refine):  # Remark 3
                if children := dso.children:
                    for child, mw in children.flows_in(supply.clear_at_flow(chosen_mw)).items():
                        dso.send(child, SetPoint(mw))
                    _place(dso, await _hear_ladders(dso))
                supply.refine(chosen_mw, dso.market())
                dso.send(dso.parent, self._ladder(dso, supply))
                chosen_mw = (await dso.receive(dso.parent, SetPoint)).flow_mw
        dso.activate(supply.clear_at_flow(chosen_mw))
        low_mw, high_mw = supply.curve.reach
        finest_mw = supply.first_step_mw / REFINEMENT**self.options.refine
        if NEGLIGIBLE_MW < high_mw - low_mw < _FEW_STEPS * finest_mw:
            dso.seat.warnings.append(
                f"{dso.name} can move its flow by less than {_FEW_STEPS} steps of "
                f"{finest_mw:g} MW, so a smaller --step may cost far less"
            )
        if supply.undecided:
            dso.seat.warnings.append(f"{dso.name} could not prove every step's cost within --gap")
        if dso.children:
            dso.children.send_flows(priced=False)
        return found

    def _supply(self, dso: Upward) -> ResidualSupply:
        """With no `step`, a DSO fits its own to its reach, which its ladder shows anyway."""
        market, step_mw, most = dso.market(), self.options.step, None
        if step_mw is None:
            a_day, always = _STEPS_IF_DIVISIBLE if market.divisible else _STEPS_IF_NOT
            ladders = dso.system.periods.count * len(dso.system.children(dso.parent))
            step_mw, most = USUAL_STEP_MW, max(a_day // ladders, always)
        gap = self.options.gap or _GAP
        return ResidualSupply(market, dso.interface, step_mw, dso.flow_mw, gap, most)

    def _ladder(self, dso: Upward, supply: ResidualSupply) -> Ladder:
        shares = dso.shares if dso.system.is_coupled(dso.name) else ()
        if self.options.rsf == "dual":
            return StepPrices(supply.prices(), shares)
        base = dso.children.base_cost if dso.children else 0.0
        points = tuple((flow, cost + base) for flow, cost in supply.costs())
        return StepCosts(points, dso.under_dso and dso.market().divisible, shares)

    async def _pick(self, tso: Downward) -> Findings:
        found = Findings(iterations=1 + self.options.refine if self.options.refine else 0)
        clearings: list[Clearing] = []
        with InTime(tso, found, lambda: clearings):
            for exchange in range(1 + self.options.refine):
                ladders = await tso.gather(StepCosts, StepPrices)
                model = tso.model()
                for dso, ladder in ladders.items():
                    model.below[dso].add_steps(_costs(ladder))
                    model.forecast(dso, ladder.shares)
                clearings.append(clearing := model.clear())
                for dso, ladder in ladders.items():
                    flows = [flow for flow, _ in ladder.points]
                    gaps = [abs(flow - clearing.flows_mw[dso]) for flow in flows]
                    tso.send(dso, SetPoint(flows[gaps.index(min(gaps))]))
                # A finer ladder leaves out most flows, and so bounds nothing.
                if _has_bound(tso) and not exchange:
                    found.least_cost = _cost_on_floors(tso, ladders)
        found.iterations = min(found.iterations, len(clearings))
        tso.activate(clearings[-1])
        return found


def _has_bound(side: Side) -> bool:
    """Each period's would say nothing of the day, and one at announced voltages nothing of all."""
    return not (side.seat.one_by_one or side.system.is_joint)


def _costs(ladder: Ladder) -> Sequence[Point]:
    return sum_prices(ladder.points) if isinstance(ladder, StepPrices) else ladder.points


def _floor(operator: Side, dso: str, ladder: Ladder) -> Curve:
    """A DSO may reach a step beyond its ladder, and its children beyond theirs."""
    interface, system = whole(operator.system.interfaces_of(dso)), operator.system
    beyond_mw = (operator.options.step or _step_of(ladder)) * (2 * len(system.subtree(dso)) - 1)
    low_mw = max(ladder.points[0][0] - beyond_mw, interface.min_mw)
    return floor_of(_costs(ladder), low_mw, min(ladder.points[-1][0] + beyond_mw, interface.max_mw))


def _step_of(ladder: Ladder) -> float:
    """As the DSO and its parent both read it. If they misread it, the bound is looser or none."""
    gaps_mw = [b[0] - a[0] for a, b in pairwise(ladder.points)]
    return max(round(median(gaps_mw), 6) if gaps_mw[_TELLING_STEPS:] else 0.0, USUAL_STEP_MW)


def _cost_on_floors(tso: Downward, ladders: Mapping[str, Ladder]) -> float:
    model = tso.model()
    for dso, ladder in ladders.items():
        model.below[dso].add_curve(_floor(tso, dso, ladder))
    return model.solve(relaxed=True).objective + model.base_cost


def _curve_on_floors(dso: Upward, ladders: Mapping[str, Ladder]) -> Curve | None:
    if not (children := dso.children):
        return None
    children.place_curves({child: _floor(dso, child, own) for child, own in ladders.items()})
    market = dso.market()
    return (market.curve() if market.divisible else market.relaxed_curve()).raised_by(
        children.base_cost
    )


async def _hear_ladders(dso: Upward) -> Mapping[str, Ladder]:
    return await dso.children.gather(StepCosts, StepPrices) if dso.children else {}


def _place(dso: Upward, ladders: Mapping[str, Ladder]) -> None:
    """A DSO has its own ladder to meet, so it may pick a flow between its children's steps."""
    if children := dso.children:
        for child, ladder in ladders.items():
            children.ports[child].shares = ladder.shares
        children.place({k: _as_bids(k, children.bus_of(k), v) for k, v in ladders.items()})


def _as_bids(child: str, bus: str, ladder: Ladder) -> AsBids:
    if isinstance(ladder, StepPrices):
        return curve_as_bids(lower_hull(sum_prices(ladder.points)), bus)
    if ladder.divisible:
        return curve_as_bids(lower_hull(ladder.points), bus)
    return steps_as_bids(ladder.points, bus, group=child)
