"""How a DSO answers its parent's questions from its children's plans: nested Dantzig and Wolfe.

For a tariff it takes one step of the TSO's own search, with that tariff on its interfaces, and
answers with the best day so far. For a price it asks its children at the prices that follow from
it, and answers with its best mix of their plans. Every step adds to one stock of plans and cuts,
so no level waits for the one below to converge.
"""

import math
from collections.abc import Mapping, Sequence

from ..bids.clearing import Clearing
from ..curves.tariff import Question, at_prices
from ..ports import Axes, ByDso
from .joint_plans import JointPlanner, Part
from .parent_day import ParentDay
from .plan_search import PlanSearch, Reply


class NestedSearch(PlanSearch):
    def __init__(self, day: ParentDay, gap: float) -> None:
        super().__init__(day, gap)
        self.planner = JointPlanner(day)
        self._excess = 0.0

    def aim_at(self, tariffs: Question) -> None:
        """Bounds hold under one tariff only, where plans and cuts hold under all."""
        self._day.tariffs, self._base, self.stalled = tariffs, 0.0, False
        self.lower, self.upper, self.best = -math.inf, math.inf, []
        self._mix.solve(self._miss_price)
        self._try(self.chosen)

    def prices_below(self, prices: Question) -> dict[str, Question]:
        """What to ask each child, to answer at these."""
        self._day.tariffs = prices
        self._mix.solve(self._miss_price)
        return {dso: at_prices(self._mix.prices[dso]) for dso in self.dsos}

    @property
    def dsos(self) -> list[str]:
        return self._day.dsos

    def note(self, replies: Mapping[str, Sequence[Reply]]) -> None:
        """Those to `prices_below`, before it learns the others."""
        self._add(replies)

    def learn(self, replies: Mapping[str, Sequence[Reply]]) -> None:
        super().learn(replies)
        self._excess = math.fsum(max(reply.excess for reply in own) for own in replies.values())

    def best_reply(self, most_points: int | None) -> Reply:
        """Under the tariff that it aims at."""
        tariffs, shares = self._day.tariffs, dict.fromkeys(self.chosen.items(), 1.0)
        prices = self._mix.prices_above
        plan, points = self.planner.plan(self._parts(shares), self.best, prices, most_points)
        value = None if tariffs[0][0].steps else self.lower
        return Reply(plan.number, plan.cost, points, prices, value, self.lower, self._excess)

    def mixed_reply(self, prices: Question, most_points: int | None) -> Reply:
        self._day.tariffs, mix = prices, self._mix
        own = [tuple(tariff.price for tariff in tariffs) for tariffs in prices]
        if mix.solve_without_misses():
            shares, clearings = mix.shares, mix.clearings
            mixed = len(shares) > len(self.dsos) or bool(mix.mixed & shares.keys())
            mixed = mixed or self._day.linked or bool(self._day.linked_bids(0))
        else:
            shares, clearings, mixed = dict.fromkeys(self.chosen.items(), 1.0), self.best, False
        plan, points = self.planner.plan(self._parts(shares), clearings, own, most_points, mixed)
        value = self._bound.solve()
        return Reply(plan.number, plan.cost, points, own, value, value, self._excess, mixed)

    def priced_at(self, prices: Sequence[Axes]) -> tuple[list[Clearing], ByDso]:
        """For the nodal prices that go with these above, and for each child's own."""
        self._day.tariffs = at_prices(prices)
        if self.alone:
            return self.priced_as(), self.prices
        self._bound.solve()
        return self.priced_as(), self._bound.prices()

    def _parts(self, shares: Mapping[tuple[str, int], float]) -> list[Part]:
        return [
            Part(*key, round(shares[key], 12), self._costs[key], self._plans[key])
            for key in sorted(shares)
        ]
