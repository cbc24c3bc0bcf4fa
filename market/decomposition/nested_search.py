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
from .joint_plans import add_points
from .parent_day import ParentDay
from .plan_search import PlanSearch, Reply
from .plans import Plan, plan_of


class NestedSearch(PlanSearch):
    def __init__(self, day: ParentDay, gap: float) -> None:
        super().__init__(day, gap)
        self.own_plans: list[Plan] = []
        self._excess = 0.0

    def aim_at(self, tariffs: Question) -> None:
        """Bounds hold under one tariff only, where plans and cuts hold under all."""
        self.day.tariffs, self._base, self.stalled = tariffs, 0.0, False
        self.lower, self.upper, self.best = -math.inf, math.inf, []
        self._mix.solve(self._miss_price)
        self._try(self.chosen)

    def prices_below(self, prices: Question) -> dict[str, Question]:
        """What to ask each child, to answer at these."""
        self.day.tariffs = prices
        self._mix.solve(self._miss_price)
        return {dso: at_prices(self._mix.prices[dso]) for dso in self.day.dsos}

    def learn(self, replies: Mapping[str, Sequence[Reply]]) -> None:
        super().learn(replies)
        self._excess = math.fsum(max(reply.excess for reply in own) for own in replies.values())

    def best_reply(self, most_points: int | None) -> Reply:
        """Under the tariff that it aims at."""
        prices, value = self._mix.prices_above, None if self.day.tariffs[0][0].steps else self.lower
        plan = self._plan(dict.fromkeys(self.chosen.items(), 1.0), self.best)
        add_points(self.day, plan, prices, most_points)
        return Reply(plan.number, plan.cost, plan.news(), prices, value, self.lower, self._excess)

    def mixed_reply(self, prices: Question, most_points: int | None) -> Reply:
        self.day.tariffs, day = prices, self.day
        own = [tuple(tariff.price for tariff in tariffs) for tariffs in prices]
        if self._mix.solve_without_misses():
            shares = {key: share for key, share in self._mix.shares.items() if share > 1e-9}
            mixed = len(shares) > len(day.dsos) or any(self._plans[key].mixed for key in shares)
            mixed = mixed or day.linked or bool(day.periods[0].planned_keys())
            plan = self._plan(shares, self._mix.clearings, mixed)
        else:
            plan = self._plan(dict.fromkeys(self.chosen.items(), 1.0), self.best)
        add_points(day, plan, own, most_points)
        least = self._bound.solve()
        return Reply(
            plan.number, plan.cost, plan.news(), own, least, least, self._excess, plan.mixed
        )

    def priced_at(self, prices: Sequence[Axes]) -> tuple[list[Clearing], ByDso]:
        """For the nodal prices that go with these above, and for each child's own."""
        if self.alone:
            self.day.tariffs = at_prices(prices)
            return self.priced_as(), self.prices
        self._bound.least_at(prices)
        return self.priced_as(), self._bound.prices()

    def _plan(
        self, shares: Mapping[tuple[str, int], float], found: list[Clearing], mixed: bool = False
    ) -> Plan:
        below = [(key[0], self._plans[key], round(shares[key], 12)) for key in sorted(shares)]
        return plan_of(self.own_plans, True, self.day.periods, found, below, mixed)
