"""An FSP's bids as they stand in each period, with all that ties them to other periods."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from msgspec.structs import replace

from ..market.bids.bid import NEGLIGIBLE_MW, Bid, Clause
from ..market.bids.book import Award, Rejection
from ..market.bids.groups import holds, whole_groups
from ..market.periods import Periods
from ..scenarios.format.portfolio import Portfolio
from .blocks import Block, Blocks, mark_of, period_of
from .commitments import Commitments
from .durations import Durations

_CARRIED = "activated "
_LONGEST_LAG = 2
Listed = Sequence[tuple[str, Bid]]
"""Bids, each with its operator."""


class Conditions:
    """With `foresight` the markets keep the conditions, and else the FSP does, from its awards."""

    def __init__(self, portfolio: Portfolio, time: Periods, foresight: bool) -> None:
        self._portfolio, self._time, self._foresight = portfolio, time, foresight
        self.blocks = Blocks(portfolio, time, foresight)
        self.commitments = Commitments(self.blocks)
        self._durations = Durations(portfolio, time, self.blocks)
        self._reach = max(self._durations.reach, _LONGEST_LAG)
        self._activated: set[str] = set()
        self._stated: dict[int, list[tuple[str, Bid]]] = {}
        self._needs: dict[str, tuple[Clause, ...]] = {}
        """By mark, of the periods that are stated."""
        self._named: set[str] = set()
        """The marks in those."""
        self.unsold: dict[str, str] = {}
        """The blocks that periods which clear one by one could not take, with the reason."""

    def begin(self, piece: range) -> None:
        self.blocks.begin(piece)
        self.commitments.forget_before(self._time.block(piece[0]))
        self._durations.begin()
        self._stated.clear()
        self._needs.clear()
        self._named.clear()
        self.unsold.clear()

    def bids(self, period: int) -> Iterator[tuple[str, Bid]]:
        """Each with its operator."""
        if not self._portfolio.conditional:
            yield from self._portfolio.listed(period)
            return
        last = self._time.day_of(period)[-1]
        last = last if self._foresight else min(period + self._reach, last)
        for later in () if last in self._stated and self._foresight else range(period, last + 1):
            self._listed(later)
        listed, blocks = self._listed(period), self.blocks.by_bid(period)
        bids = {i: bid for i, (_, bid) in enumerate(listed)}
        if not self._foresight:
            closed = {block for block in self.blocks.at(period) if not self._opens(block, period)}
            available = {
                i: bid
                for i, bid in bids.items()
                if holds(bid.needs, self._activated)
                and blocks.get(bid.name) not in closed
                and self.commitments.admits(bid, period)
            }
            bids = {i: replace(bid, needs=()) for i, bid in whole_groups(bids, available).items()}
        for i, bid in bids.items():
            # A mark also keeps it out of a repair, which may not count in the end.
            commits = not self._foresight and bid.name in blocks and self._time.count > 1
            named = (mark := mark_of(bid.name, period)) in self._named or commits
            yield listed[i][0], replace(bid, mark=mark) if named else bid

    def stranded(self, listed: Listed, offered: Listed, period: int) -> set[str]:
        """The bids of units and blocks whose group has lost a member to a strategy. Conditions
        name one member for all, which is right only while the group is whole."""
        if not self._portfolio.conditional:
            return set()
        every = {bid.name: bid for _, bid in listed if bid.volume_mw > NEGLIGIBLE_MW}
        left = [bid.name for _, bid in offered if bid.volume_mw > NEGLIGIBLE_MW]
        kept, blocks = whole_groups(every, {n: every[n] for n in left}), self.blocks.by_bid(period)
        cut = (bid for name, bid in every.items() if name not in kept)
        return {bid.name for bid in cut if bid.name in blocks or self._durations.of(bid, period)}

    def learn(self, period: int, bids: Iterable[Bid], awards: Sequence[Award]) -> None:
        awarded = {award.bid for award in awards if award.amount}
        self._activated.update(bid.mark for bid in bids if bid.mark and bid.name in awarded)
        if not self._foresight:
            self._activated.update(self.commitments.learn(period, awards))

    def broken(self, bids: Iterable[Bid], awarded_mw: Mapping[str, float]) -> Iterator[Bid]:
        awarded = (bid for bid in bids if bid.needs and awarded_mw.get(bid.name))
        return (bid for bid in awarded if not holds(bid.needs, self._activated))

    def available(self, rejected: Iterable[Rejection], period: int) -> list[Rejection]:
        """A bid whose condition did not hold was not rejected, nor was the rest of its block."""
        blocks = self.blocks.by_bid(period)

        def was_there(name: str) -> bool:
            rows = blocks[name].marks if name in blocks else [mark_of(name, period)]
            return all(holds(self._needs.get(row, ()), self._activated) for row in rows)

        return [each for each in rejected if was_there(each.bid)]

    def carried(self, last: int) -> dict[str, list[float]]:
        self._activated = {mark for mark in self._activated if period_of(mark) > last - self._reach}
        marks = {_CARRIED + mark: [] for mark in sorted(self._activated)}
        return marks | self.commitments.carried()

    def take_over(self, carried: Mapping[str, list[float]]) -> None:
        self._activated = {k.removeprefix(_CARRIED) for k in carried if k.startswith(_CARRIED)}
        self.commitments.take_over(carried)

    def _opens(self, block: Block, period: int) -> bool:
        """Whether it begins now, and all its rows' conditions will hold whatever clears later."""
        if period != block.start:
            return False
        if block.exclusive and block.rows[period][1:]:
            self.unsold[block.name] = "it is exclusive and has several rows in its first period"
            return False
        for later in block.rows:
            self._listed(later)
        activated, is_sure = self._activated.union(block.marks), True
        for clause in (clause for row in block.marks for clause in self._needs.get(row, ())):
            known = tuple((m, was) for m, was in clause if m in activated or period_of(m) < period)
            if not holds([known], activated):
                if known == clause:
                    return False
                is_sure = False
        if not is_sure:
            self.unsold[block.name] = (
                "a later row depends on bids that clear after its first period"
            )
        return is_sure

    def _listed(self, period: int) -> list[tuple[str, Bid]]:
        if period not in self._stated:
            listed = self._portfolio.listed(period)
            self._stated[period] = own = [(o, self._tied(bid, period)) for o, bid in listed]
            self._needs |= {mark_of(bid.name, period): bid.needs for _, bid in own if bid.needs}
            self._named.update(mark for _, bid in own for clause in bid.needs for mark, _ in clause)
        return self._stated[period]

    def _tied(self, bid: Bid, period: int) -> Bid:
        """Nothing of the day before counts as activated, so no bid has such a mark."""

        def dated(mark: str) -> str:
            name, _, back = mark.rpartition("@")
            earlier = period + int(back)
            same_day = self._time.block(earlier) == self._time.block(period)
            return mark_of(name, earlier if same_day else 0)

        needs = tuple(tuple((dated(mark), was) for mark, was in clause) for clause in bid.needs)
        needs += tuple(self._durations.needs(bid, period))
        return self.blocks.tied(replace(bid, needs=needs) if needs else bid, period)
