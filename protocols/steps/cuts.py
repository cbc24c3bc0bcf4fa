"""The proposals and cuts of Benders decomposition."""

import math
from collections.abc import Iterable, Mapping, Sequence
from operator import mul
from typing import Any, Self

from ...market.clearing.benders import CutSearch, DayTangent
from ...market.clearing.local_day import Axes
from ...market.clearing.planning import Point
from ...market.clearing.substations import Tangent
from ..messages import Disclosure, Glimpse, Message
from ..roles.day import Day
from ..roles.downward import Downward


class Proposal(Message, frozen=True):
    """An interface flow whose cost the parent wants to know."""

    flow_mw: float
    split: tuple[float, ...] = ()
    """With several substations, the flows and then the angles at all but the first."""
    miss_price: float | None = None
    """Over a day, the DSO may miss the proposal at this price."""

    def discloses(self) -> Disclosure:
        return {"flows": 1}, "the flow that its parent wants"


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

    @classmethod
    def of(cls, tangent: Tangent, base_cost: float = 0.0) -> Self:
        (slope, *others), feasible = tangent.slopes, tangent.feasible
        return cls(tangent.value + base_cost * feasible, slope, tuple(others), feasible)

    def tangent(self) -> Tangent:
        return Tangent(self.feasible, self.cost, (self.slope, *self.split_slopes))

    def discloses(self) -> Disclosure:
        counts = {"cuts": int(not self.joined), "flows": len(self.reached)}
        return counts, "the least cost and marginal price at each proposed flow"

    def glimpses(self, before: Message | None, options: Mapping[str, Any]) -> Iterable[Glimpse]:
        return [(-self.slope, None)] if self.feasible else ()


async def propose_day(day: Day[Downward], search: CutSearch) -> None:
    """One iteration."""
    for dso, points in search.proposal.items():
        for parent, (flow_mw, *split) in zip(day, points, strict=True):
            parent.send(dso, Proposal(flow_mw, tuple(split), search.miss_price))
    cuts = await day.each(lambda parent: parent.gather(Cut))
    search.learn({dso: [_tangent(own[dso]) for own in cuts] for dso in search.proposal})


def day_cuts(
    points: Sequence[Axes],
    prices: Sequence[Axes],
    values: Sequence[float],
    plan_cost: float,
    reached: Sequence[Sequence[Point]],
    linked: bool,
) -> list[Cut]:
    """A linked day's costs go as one sum, as each period's would show its assets' use."""
    least = [
        value - math.fsum(map(mul, own, point))
        for value, own, point in zip(values, prices, points, strict=True)
    ]
    if linked:
        least = [math.fsum(least), *[0.0] * (len(least) - 1)]
    cuts = []
    for t, (price, *others) in enumerate(prices):
        own = tuple((*flows, cost + (0.0 if t else plan_cost)) for *flows, cost in reached[t])
        cuts.append(Cut(least[t], -price, tuple(-p for p in others), True, own, linked and t > 0))
    return cuts


def _tangent(cut: Cut) -> DayTangent:
    return DayTangent(cut.cost, (cut.slope, *cut.split_slopes), cut.reached, cut.joined)
