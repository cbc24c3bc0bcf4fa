"""Which of an operator's bids hang together over a day, so that a plan must move them as one."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from ..arrays import Indices
from ..bids.groups import KINDS
from ..formulations.network import Period


def bundles(day: Sequence[Period]) -> list[Indices]:
    """By period and bid, a number that those share which hang together."""
    leaders: dict[Hashable, Hashable] = {}

    def leader(name: Hashable) -> Hashable:
        while (above := leaders.setdefault(name, name)) != name:
            leaders[name], name = leaders[above], above
        return name

    for t, period in enumerate(day):
        for key, tie in _ties(t, period):
            leaders[leader((t, key))] = leader(tie)
    numbers: dict[Hashable, int] = {}
    return [
        np.array([numbers.setdefault(leader((t, k)), len(numbers)) for k in own.bids], np.intp)
        for t, own in enumerate(day)
    ]


def _ties(t: int, period: Period) -> Iterator[tuple[int, Hashable]]:
    for link in period.links:
        yield from ((key, ("link", link.name)) for key in link.weights)
    for key, bid in period.bids.items():
        for field in (*KINDS, "one_way", "changer"):
            if name := getattr(bid, field):
                yield key, (t, field, name)
        marks = (bid.mark, *(mark for clause in bid.needs for mark, _ in clause))
        yield from ((key, ("mark", mark)) for mark in marks if mark)
        # An inverter's range follows its output.
        yield from ((key, (t, other)) for other, _ in bid.backing)
