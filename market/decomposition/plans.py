"""A DSO's plans. A plan is a schedule of its linked assets, indivisible bids and stepped taps.

The TSO gets only a plan's cost and, for each period, some flows that are safe under it, each with
the cost of the other bids. Any mix of a period's flows is safe too.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Indices, Vector
from ..bids.bid import NEGLIGIBLE_MW, cost_of
from ..bids.clearing import Clearing
from ..clearing.model import OperatorModel
from ..clearing.period import PeriodModel, Ports
from ..curves.curve import usual_price
from ..curves.tariff import Question, Tariff
from ..errors import RunError
from ..formulations.network import Period
from ..ports import Axes
from ..solvers.switches import Switches
from .answers import Answer, answer
from .held_period import HeldPeriod
from .parent_day import PlanPoint
from .switch_book import OWN, SwitchBook

# A plan's flows are the best ones at prices this far, as a share of the dearest bid's, to either
# side of those that the plan answers.
_OFFSETS = (0.03, 0.12, 0.5, 10.0)
SAME = 1e-9


class Query(NamedTuple):
    """A parent's question."""

    tariffs: Question
    banned: frozenset[int] = frozenset()
    """The sides that the plan may not take, as the DSO's `SwitchBook` numbers them."""


@dataclass(frozen=True)
class Reply:
    """A DSO's answer to one question."""

    number: int = 0
    cost: float = 0.0
    points: Sequence[Sequence[PlanPoint]] = ()
    """By period: those that the plan did not have."""
    prices: Sequence[Axes] = ()
    value: float | None = None
    """The least cost + prices × flows, if that is known."""
    least: float = 0.0
    """No schedule's cost + tariffs is less."""
    excess: float = 0.0
    """The plan's is so much more, if it is not proven."""
    mixed: bool = False
    """Whether the plan mixes its children's, and so can never be carried out."""
    void: bool = False
    """Whether the bans leave no plan at all."""
    sides: Mapping[int, Sequence[int]] = field(default_factory=dict)
    """By any plan's number: those that it takes, and that were not yet told."""
    is_general: bool = True
    """Whether nothing was banned. If not, its bounds hold only under those bans."""


@dataclass(eq=False)
class Plan:
    number: int
    cost: float
    points: list[list[PlanPoint]]
    """By period."""
    mixed: bool = False
    """Whether it only shows what a mix of plans would cost, and cannot be carried out."""
    # Only the DSO itself knows the rest.
    schedule: Sequence[dict[int, float]] = ()
    shares: "Shares" = ()
    own_sides: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    """Those of its own program's switches that it uses."""
    told: Sequence[int] = ()
    """How many of each period's points its parent has."""

    def contested_sides(self, switches: Switches) -> list[tuple[str, int]]:
        is_contested = np.isin(self.own_sides // 2, list(switches.contested))
        return [(OWN, side) for side in self.own_sides[is_contested].tolist()]

    def news(self) -> list[list[PlanPoint]]:
        before, self.told = self.told or [0] * len(self.points), list(map(len, self.points))
        return [own[count:] for own, count in zip(self.points, before, strict=True)]


Shares = Sequence[tuple[str, Plan, float]]
"""Children with their plans, and each plan's share of that child's day."""


def plan_of(
    plans: list[Plan],
    pooled: bool,
    day: Sequence[Period],
    found: Sequence[Clearing],
    shares: Shares = (),
    mixed: bool = False,
    sides: Indices | None = None,
    banned: Collection[int] = (),
) -> Plan:
    """That of a day which was `found`. A new one joins the `plans`, but if they are `pooled`, a
    schedule that comes again is the same plan, with more points, unless that takes a side which
    is `banned`."""
    schedule = [
        {key: at.activations.get(key, 0.0) for key in period.planned_keys}
        for period, at in zip(day, found, strict=True)
    ]
    for plan in plans if pooled else ():
        is_same = (plan.mixed, plan.shares) == (mixed, shares) and _alike(plan.schedule, schedule)
        if is_same and not np.isin(plan.own_sides, list(banned)).any():
            return plan
    costs = [cost_of(period.bids, own) for period, own in zip(day, schedule, strict=True)]
    cost = math.fsum([*costs, *(share * below.cost for _, below, share in shares)])
    plans.append(Plan(len(plans), cost, [[] for _ in day], mixed, schedule, shares))
    if sides is not None:
        plans[-1].own_sides = sides
    return plans[-1]


class Planner:
    def __init__(self, ports: Ports, day: Sequence[Period], pooled: bool, has_curves: bool) -> None:
        """It `has_curves` if some of its bids are the pieces of its children's."""
        self._day, self._ports, self._pooled = day, ports, pooled
        self.model = OperatorModel(ports, "Layer 1", day)
        self._dearest = max([1.0, *(abs(bid.price) for p in day for bid in p.bids.values())])
        steps = ((bid.price, bid.volume_mw) for p in day for bid in p.bids.values())
        self._usual_price = usual_price(steps) if has_curves else self._dearest
        self._plans: list[Plan] = []
        self._switches = SwitchBook()
        self._clearings = defaultdict[tuple[Plan, int], list[Clearing]](list)
        """By plan and period, of the points that the day's market found."""
        self._dispatches = defaultdict[tuple[Plan, int], dict[float, Vector]](dict)
        """Then by flow, where the network has any."""
        self.rounding = 0.0
        """The most by which an answer may have overstated the least cost."""

    def plan(
        self,
        tariffs: Question,
        most_points: int | None,
        proven: bool = False,
        banned: Collection[int] = (),
    ) -> tuple[Answer, Plan]:
        """The best one under these tariffs."""
        with self.model.program.switches.banning(own := self._switches.meant(banned).get(OWN, ())):
            found = answer(self.model, tariffs, self._pooled and most_points == 1, proven)
        self.rounding = max(self.rounding, found.rounding)
        plan = plan_of(
            self._plans, self._pooled, self._day, found.clearings, sides=found.sides, banned=own
        )
        for t, at in enumerate(found.clearings):
            other_cost = at.cost - cost_of(self._day[t].bids, plan.schedule[t])
            if self._note(plan, t, at.above, other_cost, self.model.periods[t]):
                self._clearings[plan, t].append(at)
            if most_points != 1 and (
                at.above[1:] or len(self._day[t].bids) > len(plan.schedule[t])
            ):
                self._widen(plan, t, found.prices[t], most_points or math.inf)
        return found, plan

    def new_sides(self) -> dict[int, tuple[int, ...]]:
        switches, plans = self.model.program.switches, self._plans
        return self._switches.news(
            len(plans), len(switches.contested), lambda i: plans[i].contested_sides(switches)
        )

    def clear(self, number: int, flows: Sequence[Axes]) -> list[Clearing]:
        """Carry out a plan, at flows that its points span."""
        return [self._clear(self._plans[number], t, own) for t, own in enumerate(flows)]

    @cached_property
    def _periods(self) -> list[HeldPeriod]:
        return [HeldPeriod(self._ports, period) for period in self._day]

    def _note(self, plan: Plan, t: int, flows: Axes, cost: float, model: PeriodModel) -> bool:
        """With the cost of the bids that the plan does not hold. Say whether the point is new."""
        if any(math.dist(point[:-1], flows) <= SAME for point in plan.points[t]):
            return False
        plan.points[t].append((*flows, cost))
        if (dispatch := model.network.dispatch) is not None:
            self._dispatches[plan, t][flows[0]] = dispatch
        return True

    def _held(self, plan: Plan, t: int, near_mw: float) -> HeldPeriod:
        (held := self._periods[t]).hold(plan.schedule[t])
        held.model.network.start_near(self._dispatches[plan, t], near_mw)
        return held

    def _widen(self, plan: Plan, t: int, prices: Axes, most_points: float) -> None:
        held = self._held(plan, t, next(reversed(self._dispatches[plan, t]), 0.0))
        model = held.model
        for tariffs in prices_around(prices, self._usual_price):
            if len(plan.points[t]) >= most_points:
                return
            model.above.charge(tariffs)
            if found := model.program.solve(relaxed=True):
                self._note(plan, t, model.above.values(found), held.other_cost(found), model)

    def _clear(self, plan: Plan, t: int, flows: Axes) -> Clearing:
        # Only a fresh solve moves a linear grid's controls least.
        fresh = self._day[t].grid.physics.linear and self.model.periods[t].network.bids.controls
        for clearing in () if fresh else self._clearings[plan, t]:
            if math.dist(clearing.above, flows) <= SAME * (1 if flows[1:] else 200):
                return clearing
        model = (held := self._held(plan, t, flows[0])).model
        # The TSO's solver may overshoot the last point by its rounding.
        for miss_price in (math.inf, 1e4 * self._dearest):
            model.above.charge([Tariff.around(flow, miss_price) for flow in flows])
            if solution := model.program.solve(untied=True):
                return held.read(solution)
        raise RunError(f"{self._day[t].when}{self._ports.operator} cannot keep its own plan")


def prices_around(prices: Axes, dearest: float) -> Iterator[list[Tariff]]:
    # A miss's price says nothing of where the other bids lie.
    centre = [min(max(p, -2 * dearest), 2 * dearest) for p in prices]
    for axis in range(len(prices)):
        for offset in _OFFSETS[-1:] if axis else _OFFSETS:
            for moved in (-offset * dearest, offset * dearest):
                yield [Tariff(p + moved * (i == axis)) for i, p in enumerate(centre)]


def _alike(one: Sequence[dict[int, float]], other: Sequence[dict[int, float]]) -> bool:
    pairs = zip(one, other, strict=True)
    return all(abs(mw - b[key]) <= NEGLIGIBLE_MW / 10 for a, b in pairs for key, mw in a.items())
