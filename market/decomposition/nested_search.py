"""How a DSO answers its parent's questions from its children's plans: nested Dantzig and Wolfe.

For a tariff it takes one step of the TSO's own search, with that tariff on its interfaces, and
answers with the best day so far. For a price it asks its children at the prices that follow from
it, and answers with its best mix of their plans. Every step adds to one stock of plans and cuts,
so no level waits for the one below to converge.
"""

import math
from collections.abc import Mapping, Sequence

from ..arrays import Indices
from ..bids.clearing import Clearing
from ..caps import MAX_MAGNITUDE
from ..curves.tariff import at_prices
from ..ports import Axes, ByDso
from .joint_plans import add_points
from .mix import PlanKey
from .parent_day import ParentDay
from .plan_search import PlanSearch, Replies
from .plans import Plan, Query, Reply, plan_of
from .switch_book import OWN, Sides, SwitchBook


class NestedSearch(PlanSearch):
    def __init__(self, day: ParentDay, gap: float) -> None:
        super().__init__(day, gap)
        self.own_plans: list[Plan] = []
        self._switches = SwitchBook()
        self._excess = 0.0

    def aim_at(self, query: Query) -> bool:
        """Bounds hold under one tariff only, where plans and cuts hold under all. Say whether its
        own bans leave it any day."""
        self._take(query)
        self._base, self.stalled = 0.0, False
        self.lower, self.upper, self.best = -math.inf, math.inf, []
        self.try_day(self.chosen)
        return self._remix()

    def prices_below(self, query: Query) -> tuple[dict[str, Query], float] | None:
        """What to ask each child, to answer at these prices, and its own part of that bound."""
        self._take(query)
        if not (at := self.mixture(self._banned)):
            return None
        bans = {dso: self._banned.get(dso, frozenset()) for dso in self.day.dsos}
        return {dso: Query(at_prices(at.prices[dso]), bans[dso]) for dso in bans}, at.own_part

    def learn(self, replies: Replies, every: Replies | None = None) -> None:
        super().learn(replies, every)
        self._excess = math.fsum(max(reply.excess for reply in own) for own in replies.values())

    def best_reply(self, most_points: int | None) -> Reply:
        """Under the tariff that it aims at."""
        prices, value = self._at.prices_above, None if self.day.tariffs[0][0].steps else self.lower
        plan = self._best_plan()
        add_points(self.day, plan, prices, most_points)
        least = max(self.lower, -MAX_MAGNITUDE)
        return Reply(plan.number, plan.cost, plan.news(), prices, value, least, self._excess)

    def mixed_reply(self, query: Query, least: float, most_points: int | None) -> Reply:
        """The children's answers have shown that no day under its bans costs less than `least`."""
        self._take(query)
        day, own = self.day, [tuple(tariff.price for tariff in each) for each in query.tariffs]
        if (at := self.mix.solve(math.inf, self._banned)) and at.is_complete:
            mixed = len(at.shares) > len(day.dsos) or any(
                self.mix.plans[k].mixed for k in at.shares
            )
            mixed = mixed or not day.is_simple or bool(day.periods[0].planned_keys)
            plan = self._plan(at.shares, at.clearings, at.own_sides, mixed)
        else:
            plan = self._best_plan()
        add_points(day, plan, own, most_points)
        least = max(least, -MAX_MAGNITUDE) if query.banned else self._bound.solve()
        return Reply(
            plan.number, plan.cost, plan.news(), own, least, least, self._excess, plan.mixed
        )

    def new_sides(self) -> dict[int, tuple[int, ...]]:
        switches = self.mix.model.program.switches

        def sides_of(number: int) -> Sides:
            plan = self.own_plans[number]
            below = ((d, s) for d, own, _ in plan.shares for s in self.mix.sides[d, own.number])
            return (*plan.contested_sides(switches), *below)

        known = len(switches.contested) + len(self.mix.switches)
        return self._switches.news(len(self.own_plans), known, sides_of)

    def priced_at(self, prices: Sequence[Axes]) -> tuple[list[Clearing], ByDso]:
        """For the nodal prices that go with these above, and for each child's own."""
        if self.alone:
            self.day.tariffs = at_prices(prices)
            return self.priced_as(), self.prices
        self._bound.least_at(prices)
        return self.priced_as(), self._bound.prices()

    def _take(self, query: Query) -> None:
        self.day.tariffs, self._banned = query.tariffs, self._switches.meant(query.banned)

    def _best_plan(self) -> Plan:
        return self._plan(dict.fromkeys(self.chosen.items(), 1.0), self.best, self._best_sides)

    def _plan(
        self,
        shares: Mapping[PlanKey, float],
        found: list[Clearing],
        sides: Indices,
        mixed: bool = False,
    ) -> Plan:
        below = [(key[0], self.mix.plans[key], round(shares[key], 12)) for key in sorted(shares)]
        banned = self._banned.get(OWN, ())
        return plan_of(self.own_plans, True, self.day.periods, found, below, mixed, sides, banned)
