"""The TSO's choice among the DSOs' plans: Dantzig and Wolfe's decomposition, with two questions.

The TSO mixes each DSO's plans. Its prices for that mix ask for the plans that improve it most,
and their values bound the common cost from below. A mix may not be possible, as a battery could go
both ways in it. So the TSO also quotes each DSO a tariff: its own cost of moving that DSO's flow
away from the mix. The best plans under those are possible, and the TSO can balance them together.

Under `ac` a plan is a local optimum, and the lower bound is only as sure as that.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..bids.bid import NEGLIGIBLE_MW
from ..bids.clearing import Clearing
from ..curves.curve import Curve
from ..curves.tariff import Question, Tariff
from ..errors import FlexrelayError
from ..ports import Axes
from .mix import Mix, Mixture
from .parent_day import LowerBound, ParentDay
from .plans import Query, Reply
from .switch_book import Bans

# The prices that are asked lie this far from the mix's toward those of the best bound.
_BLENDS = (0.0, 0.5, 0.8)
# Of a tariff, to either side of the mix, unless it must be exact.
_TARIFF_POINTS = 8
_PATIENCE = 4
# Branching begins once prices could gain no more than this share of the gap that is left.
_PRICED = 0.25
Replies = Mapping[str, Sequence[Reply]]


class PlanSearch:
    """Costs are per hour, summed over the periods."""

    def __init__(self, day: ParentDay, gap: float) -> None:
        self.day, self._gap = day, gap
        self.alone = len(day.dsos) == 1 and day.is_simple and not day.coupled
        """Then the tariff is the TSO's whole cost, and the first plan is the best."""
        self.lower, self.upper, self.best = -math.inf, math.inf, list[Clearing]()
        self.chosen: Mapping[str, int] = {}
        self.prices: Mapping[str, Sequence[Axes]] = {}
        """Those of the best bound."""
        self.converged = self.stalled = self.proven = self._is_sure = False
        self.is_hopeless = False
        """Whether every branch has been shown to have no day."""
        self.mix, self._bound = Mix(day), LowerBound(day)
        self._banned: Bans = {}
        self._best_sides = np.zeros(0, np.intp)
        self._miss_factor, self._idle, self._unmoved, self._base = 1.0, 0, 0, 0.0
        self._remix()

    @property
    def miss_price(self) -> float:
        return self._miss_factor * self.day.miss_price

    @property
    def near(self) -> float:
        """How near the bounds must come."""
        costs = self.lower, min(self.upper, self._at.cost)
        return self.day.tolerance(self._gap, costs, self.prices)

    @property
    def needs_branches(self) -> bool:
        """Whether the bounds stay apart mostly because the mix cannot be carried out."""
        if self.converged or self._at.missed or not self._at.conflicts():
            return False
        is_priced = self._at.cost - self.lower <= _PRICED * min(
            self.upper - self._at.cost, abs(self._at.cost)
        )
        return self.stalled or self._unmoved >= _PATIENCE or (is_priced and self._is_sure)

    def mixture(self, banned: Bans) -> Mixture | None:
        return self.mix.solve(self.miss_price, banned)

    def _remix(self) -> bool:
        if at := self.mixture(self._banned):
            self._at = at
        return bool(at)

    def questions(self, with_prices: bool = True) -> dict[str, list[Query]]:
        return {dso: self._questions(dso, with_prices) for dso in self.day.dsos}

    def best_move(self, dso: str) -> Query:
        """From the best day, against what the parent would pay while the others stay."""
        tariffs = [self._tariffs(dso, t, at, True) for t, at in enumerate(self.best)]
        return Query(tariffs, self._banned.get(dso, frozenset()))

    def _questions(self, dso: str, with_prices: bool) -> list[Query]:
        asked: list[Question] = []
        if self.mix.plans or dso not in self.day.coupled:
            asked.append([self._tariffs(dso, t, at) for t, at in enumerate(self._at.clearings)])
        for blend in () if self.alone or not with_prices else _BLENDS if self.prices else (0.0,):
            pairs = zip(self._at.prices[dso], (self.prices or self._at.prices)[dso], strict=True)
            asked.append(
                [
                    [Tariff(a + blend * (b - a)) for a, b in zip(*pair, strict=True)]
                    for pair in pairs
                ]
            )
        moves = [self.best_move(dso)] if self._polishes else []
        return [*moves, *(Query(own, self._banned.get(dso, frozenset())) for own in asked)]

    def learn(self, replies: Replies, every: Replies | None = None) -> None:
        """Those to its own questions. `every` also has those that came along."""
        day, polished, before, lower_before = self.day, self._polishes, self.upper, self.lower
        self.note(every or replies)
        if any(reply.void for own in replies.values() for reply in own):
            return
        if self.alone:
            ((dso, (reply,)),) = replies.items()
            self.lower, self.prices = max(self.lower, reply.least + self._base), {dso: reply.prices}
            self._base = 0.0
        else:
            self.lower, self.prices = self._bound.solve(), self._bound.prices()
        self._remix()
        newest = {dso: replies[dso][polished].number for dso in day.dsos}
        for dso in day.dsos if polished else ():
            self.try_day({**self.chosen, dso: replies[dso][0].number})
        heaviest = newest | {d: i for d, i in self._at.shares if not self.mix.plans[d, i].mixed}
        for numbers in [newest, *[heaviest] * (heaviest != newest)]:
            self.try_day(numbers)

        near, at = self.near, self._at
        self.converged = self.upper - self.lower <= near
        # No plan could improve the mix, so what is left is no fault of the prices.
        exhausted = at.cost - self.lower <= near / (20 if self.best else 1000)
        self._idle = self._idle + 1 if exhausted and before - near / 10 <= self.upper else 0
        if at.missed and exhausted and self._miss_factor == 1:
            self._miss_factor, self._idle = 1e3, 0
            self._remix()
        # A DSO's MILPs are worth their time only once its rounding is what keeps the bounds apart.
        excess = math.fsum(max(reply.excess for reply in replies[dso]) for dso in day.dsos)
        excess *= excess > near / 100
        if not self.proven and excess and (self._idle or self._at.cost - self.lower <= 4 * excess):
            self.proven, self._idle = True, 0
        self._is_sure = self.proven or not excess
        at_once = (self._at.missed or self.alone) and not day.nested
        self.stalled = self._idle >= (1 if at_once else _PATIENCE)
        if day.nested:
            # What keeps the bounds apart may lie further down, where this mix cannot show it.
            moved = self.upper < before - near / 10 or self.lower > lower_before + near / 10
            self._unmoved = 0 if moved else self._unmoved + 1
            self.proven |= bool(excess) and self._unmoved >= _PATIENCE
            self.stalled |= bool(self.best) and self._unmoved >= 4 * _PATIENCE

    def note(self, replies: Replies) -> None:
        """Add their plans and cuts to the stock."""
        for dso in self.day.dsos:
            for reply in replies[dso]:
                self.mix.add(dso, reply)
                if reply.value is not None and reply.is_general:
                    self._bound.add_cut(dso, range(len(reply.points)), reply.prices, reply.value)

    @property
    def _polishes(self) -> bool:
        """Once prices can do no more, each DSO is asked for its best move from the best day."""
        return bool(self.best and self.proven and not self.alone)

    def why_not(self) -> FlexrelayError:
        """If it has stalled with no safe day."""
        if self.is_hopeless:
            return self.day.why_no_choice()
        return self.day.why_not(self.alone or self._at.missed, *self._at.worst_miss)

    def priced_as(self) -> list[Clearing]:
        """With the flows held, the TSO's prices would know nothing of the DSOs' bids."""
        if self.alone:
            return self.day.at_prices(self.prices, self.best)
        return self._bound.clearings()

    def try_day(self, numbers: Mapping[str, int]) -> None:
        """Keep these plans, if they make the best day so far."""
        plans = {dso: self.mix.plans[dso, number] for dso, number in numbers.items()}
        if len(plans) < len(self.day.dsos) or any(plan.mixed for plan in plans.values()):
            return
        points = {dso: plan.points for dso, plan in plans.items()}
        theirs = math.fsum(plan.cost for plan in plans.values())
        # To settle ties among whole choices takes long, and most days are no better anyway.
        if (
            self.best
            and not self.day.is_simple
            and self.day.balance(points, False)[0] + theirs >= self.upper
        ):
            return
        cost, clearings, sides = self.day.balance_with_sides(points, untied=True)
        cost += theirs
        if cost < self.upper:
            self.upper, self.best, self.chosen, self._best_sides = cost, clearings, numbers, sides

    def _tariffs(self, dso: str, t: int, at: Clearing, sole: bool = False) -> list[Tariff]:
        now_mw, miss = at.flows_mw[dso], self.miss_price
        if dso in self.day.coupled:
            axes = zip(at.at(dso), self._at.prices[dso][t], strict=True)
            return [Tariff.around(flow, miss, price) for flow, price in axes]
        reaches = self.day.reaches[t]
        widths = {name: max(high - low, NEGLIGIBLE_MW) for name, (low, high) in reaches.items()}
        # If each DSO gets only its share of every step, the TSO can take all their moves at once.
        share = 1.0 if sole else widths[dso] / math.fsum(widths.values())
        curve = self.day.residual(t, at, dso, share, None if self.alone or sole else _TARIFF_POINTS)
        self._base += curve.points[0][1]
        return [_tariff(curve, now_mw, share, miss), *(Tariff(0.0) for _ in at.splits[dso])]


def _tariff(curve: Curve, now_mw: float, share: float, miss_price: float) -> Tariff:
    slopes = (min(max(slope, -miss_price), miss_price) for *_, slope in curve.segments())
    prices = [*slopes, miss_price]
    flows = (now_mw + share * (flow_mw - now_mw) for flow_mw, _ in curve.points)
    return Tariff(-miss_price, tuple(zip(flows, prices, strict=True)))
