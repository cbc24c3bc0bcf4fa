"""How long each party of a market with a deadline waits for each other one.

It follows from what all may know: the tree of operators, and their links' stated latencies.
"""

import math
from collections.abc import Collection, Mapping

from ...market.system import System, ancestors
from ...protocols.clock import ROUNDING_S
from ..frames import Start
from ..links import Links

# Of the spare time: what the TSO keeps for its orders, where their way is not steady.
_RESERVE = 0.25


class Timetable:
    """Seconds from the start of the market. A scheme that `iterates` needs time after the first
    messages, so it waits for those only half as long as it could."""

    def __init__(
        self,
        system: System,
        start: Start,
        links: Links,
        bidders: Mapping[str, Collection[str]],
        iterates: bool = False,
        gives_orders: bool = True,
    ) -> None:
        assert start.deadline
        self.deadline_s, self._system, self._bidders = start.deadline, system, bidders
        self._compute_s = start.compute if isinstance(start.compute, float) else 0.0
        self._gives_orders = gives_orders
        self._reprices = start.options.get("bidding") == "reprice"
        pairs = [*system.parents.items(), *((f, op) for op, own in bidders.items() for f in own)]
        stated = {pair: links.stated(*pair) for pair in pairs if pair[1] in system.operators}
        self._latency_s = {pair: faults.latency / 1000 for pair, faults in stated.items()}
        self.in_reach, up_s, down_s = self._within_reach()
        is_steady = isinstance(start.compute, float) and all(x.is_steady for x in stated.values())
        spare_s = max(self.deadline_s - up_s - self._compute_s - down_s, 0.0)
        last_s = self.deadline_s - down_s - self._compute_s - _RESERVE * spare_s * (not is_steady)
        first_s = min((up_s + last_s) / 2, last_s) if iterates else last_s
        levels = 1 + max((len(ancestors(dso, system.parents)) for dso in self.in_reach), default=0)
        # Where a message's way is not steady, each level gets an equal part of the spare time.
        self._share_s = max(first_s - up_s, 0.0) / levels * (not is_steady)
        self._first, self._last = {system.tso: first_s}, {system.tso: last_s}
        for dso in (dso for dso in system.subtree(system.tso)[1:] if dso in self.in_reach):
            parent = system.parents[dso]
            leaves_s = self._first[parent] - self._latency_s[dso, parent] - self._share_s
            self._first[dso] = leaves_s - self._turn_s(dso)
            self._last[dso] = self._last[parent] + self._compute_s + self._latency_s[dso, parent]
        awards = (self._quickest_s(dso) + self._compute_s for dso in self.in_reach)
        self.stop_s = last_s - max(awards, default=0.0)
        """A search that ends by then also has its awards arrive in time."""

    def cutoff_s(self, sender: str, receiver: str, is_first: bool) -> float:
        """For a message of the market. An FSP waits for ever."""
        parents = self._system.parents
        if receiver not in self._system.operators:
            return math.inf
        if parents.get(receiver) == sender:
            return self.deadline_s
        if sender in parents:
            times = self._first if is_first else self._last
            return max(times[receiver], 0.0) if sender in self.in_reach else 0.0
        if receiver not in self._first:
            return self.deadline_s
        later_s = 0.0 if is_first else self._turn_s(receiver) - self._compute_s
        return max(self._first[receiver] + later_s, 0.0)

    def _within_reach(self) -> tuple[set[str], float, float]:
        """The DSOs that can be heard and answered in time, and how long the two ways take at most.

        Nobody waits for any other, and no DSO waits for an FSP that would make it late.
        """
        system, compute_s = self._system, self._compute_s
        ups, downs = {system.tso: 0.0}, {system.tso: 0.0}
        for dso in system.subtree(system.tso)[1:]:
            latency_s = self._latency_s[dso, parent := system.parents[dso]]
            ups[dso] = ups[parent] + latency_s + self._turn_s(dso)
            step_s = latency_s + compute_s * (parent != system.tso)
            downs[dso] = downs[parent] + step_s * self._gives_orders
        ways = [(ups[op] + self._quickest_s(op), downs[op], op) for op in system.parents]
        ways += [
            (ups[op] + latency_s, downs[op], op)
            for (sender, op), latency_s in self._latency_s.items()
            if sender not in system.parents
        ]
        reached, up_s, down_s = set[str](), 0.0, 0.0
        for own_up_s, own_down_s, name in sorted(ways, key=lambda way: (way[0] + way[1], way[2])):
            longest = max(up_s, own_up_s), max(down_s, own_down_s)
            if sum(longest) + compute_s <= self.deadline_s + ROUNDING_S:
                up_s, down_s = longest
                reached.update((name, *ancestors(name, system.parents)))
        return reached - {system.tso}, up_s, down_s

    def _quickest_s(self, operator: str) -> float:
        fsps = self._bidders.get(operator, ())
        return min((self._latency_s[fsp, operator] for fsp in fsps), default=0.0)

    def _turn_s(self, dso: str) -> float:
        """From its last first message to its own."""
        return self._compute_s + self._reprices * (2 * self._quickest_s(dso) + self._compute_s)
