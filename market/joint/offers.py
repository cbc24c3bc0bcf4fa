"""A DSO's offers for one step, and its children's, each with its effects."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from ..arrays import Vector
from .child import Child
from .response import Leeway, Move, Step
from .subtree import as_effects

Offers = Mapping[tuple[str, int], int]
"""A DSO's ids for its own keys, under an empty name, and for each child's ids."""


class Offered:
    """For the periods that clear as one."""

    def __init__(self, day: Sequence[Child], offers: Sequence[Offers]) -> None:
        self._day, self._offers = day, offers

    def plan(self) -> None:
        """Once each period has looked at its grid."""
        self._ids = list[list[int]]()
        for child, ids in zip(self._day, self._offers, strict=True):
            own = (("", key) for key in child.own.period.bids)
            below = ((dso, m.offer or 0) for dso, sent in child.told.items() for m in sent.moves)
            self._ids.append([ids[place] for place in (*own, *below)])

    def added_to(self, leeway: Leeway, t: int) -> Leeway:
        child = self._day[t]
        ranges = (own.tolist() for own in (child.now, child.low, child.high))
        moves = map(Move, as_effects(child.effects), self._ids[t], *ranges)
        return replace(leeway, moves=tuple(sorted(moves, key=lambda move: move.offer or 0)))

    def amounts(self, steps: Sequence[Step]) -> list[Vector]:
        """Of each period's columns."""
        pairs = zip(steps, self._ids, strict=True)
        return [np.array(step.amounts)[np.argsort(np.argsort(ids))] for step, ids in pairs]
