"""Branch and price: how the TSO goes on where the best mix of plans cannot be carried out.

Two plans in that mix take opposite sides of a switch, so each side is banned in turn. Prices then
ask for the best plans within such a branch, and bound its cost. A mix with no conflict is ordered
as it stands. Each DSO is also asked for its best move from every new best day.
"""

import heapq
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count

from ..curves.tariff import Tariff, at_prices
from .mix import Mixture
from .plan_search import PlanSearch
from .plans import Query, Reply
from .switch_book import Bans

# Few switches make a tree that can be searched to its end, and questions that are quick to answer.
_QUESTIONS_BY_SWITCHES, _FEWEST, _MOST = 600, 2, 32
_SLOWER_WITH_LOSSES = 4
# A branch is split without asking while its mix costs less than this share of the way from its
# bound to the best day.
_SPLIT_SHARE = 0.5
_MOST_ASKINGS, _ASKINGS_TO_SPLIT = 12, 2


@dataclass(order=True)
class _Branch:
    bound: float
    number: int
    """Falling, so that of equal bounds the newest comes first."""
    banned: Bans = field(compare=False)
    askings: int = field(default=0, compare=False)
    ordered: float = field(default=math.inf, compare=False)
    """The cost of its last mix that was ordered."""


class Branching:
    """It takes over from a search whose prices can do no more, and keeps that one's bounds."""

    def __init__(self, search: PlanSearch, patience: float) -> None:
        """It stalls once so many iterations have hardly narrowed the gap."""
        self._search, self._patience = search, patience
        self._numbers = count(0, -1)
        self._open = [_Branch(search.lower, next(self._numbers), {})]
        self._floor = math.inf
        """The least bound of the branches that were closed."""
        self._asked: list[tuple[_Branch, Mixture]] = []
        self._orders: list[Mixture] = []
        self._polished, self._polishes = math.inf, False
        self._gaps: list[float] = []

    def questions(self) -> dict[str, list[Query]]:
        search = self._search
        self._asked, self._orders = [], []
        self._pick()
        if self._asked and not self._orders:
            self._dive(*self._asked[len(self._gaps) % len(self._asked)])
        self._polishes = search.upper < self._polished - search.near
        self._polished = search.upper if self._polishes else self._polished
        return {
            dso: [
                *([search.best_move(dso)] if self._polishes else []),
                *(self._order(dso, mixture) for mixture in self._orders),
                *(
                    Query(at_prices(at.prices[dso]), branch.banned.get(dso, frozenset()))
                    for branch, at in self._asked
                ),
            ]
            for dso in search.day.dsos
        }

    def learn(self, replies: Mapping[str, Sequence[Reply]]) -> None:
        search = self._search
        search.note(replies)
        rounds = [
            dict(zip(replies, own, strict=True)) for own in zip(*replies.values(), strict=True)
        ]
        for dso, reply in rounds.pop(0).items() if self._polishes else ():
            search.try_day({**search.chosen, dso: reply.number})
        for own in (rounds.pop(0) for _ in self._orders):
            search.try_day({dso: reply.number for dso, reply in own.items() if not reply.void})
        for (branch, at), own in zip(self._asked, rounds, strict=True):
            if not any(reply.void for reply in own.values()):
                values = (-math.inf if r.value is None else r.value for r in own.values())
                branch.bound = max(branch.bound, at.own_part + sum(values))
                heapq.heappush(self._open, branch)
        least = min([self._floor, search.upper, *(own.bound for own in self._open[:1])])
        search.lower = max(search.lower, least)
        self._gaps.append(gap := search.upper - search.lower)
        search.converged = gap <= search.near
        waited = len(self._gaps) > self._patience
        is_slow = waited and not gap < 0.95 * self._gaps[-1 - int(self._patience)]
        search.stalled = not self._open or (is_slow and bool(search.best))
        search.is_hopeless = not self._open and self._floor == math.inf

    @property
    def _cutoff(self) -> float:
        return self._search.upper - 0.99 * self._search.near

    @property
    def _width(self) -> int:
        """How many branches are asked of at once."""
        search = self._search
        switches = len(search.mix.switches) + len(search.mix.model.program.switches.contested)
        most = min(_QUESTIONS_BY_SWITCHES // max(switches, 1), _MOST)
        return max(most // (1 if search.day.is_linear_below else _SLOWER_WITH_LOSSES), _FEWEST)

    def _pick(self) -> None:
        """The branches with the lowest bounds, split as far as the plans in hand can tell."""
        width, splits = self._width, 0
        while self._open and len(self._asked) < width:
            branch = heapq.heappop(self._open)
            if branch.bound >= self._cutoff:
                self._floor = min(self._floor, branch.bound)
            elif at := self._search.mixture(branch.banned):
                conflicts = at.conflicts()
                if conflicts and splits < 4 * width and self._is_ripe(branch, at):
                    splits += 1
                    for banned in _halves(branch.banned, conflicts):
                        heapq.heappush(
                            self._open, _Branch(branch.bound, next(self._numbers), banned)
                        )
                else:
                    self._ask(branch, at, is_whole=not conflicts)

    def _is_ripe(self, branch: _Branch, at: Mixture) -> bool:
        """Whether prices could hardly rule it out."""
        room = min(self._cutoff - branch.bound, abs(branch.bound) + 1.0)
        if at.cost - branch.bound <= _SPLIT_SHARE * room or branch.askings >= _MOST_ASKINGS:
            return not at.missed
        return branch.askings >= _ASKINGS_TO_SPLIT and at.cost < self._cutoff and not at.missed

    def _ask(self, branch: _Branch, at: Mixture, is_whole: bool) -> None:
        near = self._search.near
        orders = is_whole and not at.missed and at.cost < min(self._cutoff, branch.ordered - near)
        is_solved = at.is_complete and at.cost - branch.bound <= near / 20
        if orders:
            branch.ordered = at.cost
            self._orders.append(at)
        elif is_solved and at.missed:
            return
        elif (is_solved and is_whole) or branch.askings > _MOST_ASKINGS:
            self._floor = min(self._floor, branch.bound)
            return
        branch.askings += 1
        self._asked.append((branch, at))

    def _dive(self, branch: _Branch, at: Mixture | None) -> None:
        """Among the plans in hand, along the sides that are used more."""
        banned = branch.banned
        while at and at.cost < self._cutoff and not at.missed:
            if not (conflicts := at.conflicts()):
                self._orders.append(at)
                return
            at = self._search.mixture(banned := _halves(banned, conflicts)[-1])

    def _order(self, dso: str, at: Mixture) -> Query:
        pairs = zip(at.axes(dso), at.prices[dso], strict=True)
        miss = self._search.miss_price
        tariffs = [
            [Tariff.around(x, miss, price) for x, price in zip(*pair, strict=True)]
            for pair in pairs
        ]
        return Query(tariffs, frozenset(side ^ 1 for owner, side in at.usage() if owner == dso))


def _halves(banned: Bans, conflicts: Mapping[tuple[str, int], tuple[float, float]]) -> list[Bans]:
    """By the switch that is in most doubt. The second keeps its side that is used more."""
    (owner, switch), (first, second) = max(conflicts.items(), key=lambda own: min(own[1]))
    sides = (2 * switch + (second > first), 2 * switch + (second <= first))
    return [{**banned, owner: banned.get(owner, frozenset()) | {side}} for side in sides]
