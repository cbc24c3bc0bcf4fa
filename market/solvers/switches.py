"""A program's choices between two sides, of which a relaxed solution may use both."""

from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from ..arrays import Indices, Vector
from ..bids.bid import NEGLIGIBLE_MW
from .model import Model

Side = Mapping[int, float]
"""The variables that may be above zero on it, with their upper bounds."""


class Switches:
    """Switch k has the sides 2k and 2k + 1. Those of a binary are its values 0 and 1."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.sides: list[Side] = []
        self._binaries: dict[int, int] = {}
        self.contested: set[int] = set()
        """The binaries, and the pairs of which some solution has used both sides."""
        self._members = np.zeros((2, 0), np.intp)
        self._listed = 0

    def add_binary(self, variable: int) -> None:
        self._binaries[switch := len(self.sides) // 2] = variable
        self.contested.add(switch)
        self.sides += {}, {variable: 1.0}

    def add_pair(self, first: Side, second: Side) -> None:
        self.sides += first, second

    def shut_opposites(self, used: Set[int]) -> None:
        """These variables stay above zero for good, so their switches need no search."""
        for side in [i for i, own in enumerate(self.sides) if not used.isdisjoint(own)]:
            if used.isdisjoint(opposite := self.sides[side ^ 1]):
                self.sides[side ^ 1] = dict.fromkeys(opposite, 0.0)
                for variable in opposite:
                    self._model.set_bounds(variable, 0.0, 0.0)

    def usage(self, values: Sequence[float]) -> Vector:
        """By side, and 0 if that is negligible."""
        if not self.sides:
            return np.zeros(0)
        if self._listed < len(self.sides):
            members = [(i, variable) for i, side in enumerate(self.sides) for variable in side]
            self._members, self._listed = np.array(members, np.intp).T, len(self.sides)
        sides, variables = self._members
        amounts = np.array(values)[variables]
        usage = np.bincount(sides, amounts * (amounts > NEGLIGIBLE_MW), self._listed).astype(float)
        offs = 2 * np.fromiter(self._binaries, np.intp)
        usage[offs] = (1 - usage[offs + 1]) * (usage[offs + 1] < 1 - NEGLIGIBLE_MW)
        return usage

    def used(self, values: Sequence[float]) -> Indices:
        return np.flatnonzero(self.usage(values))

    def undecided(self, values: Sequence[float]) -> list[int]:
        """The switches of which both sides are used."""
        found = np.flatnonzero(self.usage(values).reshape(-1, 2).all(axis=1)).tolist()
        self.contested.update(found)
        return found

    def both_ways(self, values: Sequence[float]) -> list[int]:
        """The same without the binaries."""
        has_pairs = 2 * len(self._binaries) < len(self.sides)
        return [k for k in self.undecided(values) if k not in self._binaries] if has_pairs else []

    def banning_lesser(self, values: Sequence[float]) -> AbstractContextManager[None]:
        """Of each pair that goes `both_ways`."""
        usage, broken = self.usage(values), self.both_ways(values)
        return self.banning([2 * k + int(usage[2 * k + 1] < usage[2 * k]) for k in broken])

    @contextmanager
    def banning(self, sides: Collection[int]) -> Iterator[None]:
        """At most one side of each switch."""
        shut = {variable: high for side in sides for variable, high in self.sides[side].items()}
        forced = {self._binaries[side // 2]: 1.0 for side in sides if not self.sides[side]}
        for variable in shut | forced:
            self._model.set_bounds(variable, *[forced.get(variable, 0.0)] * 2)
        try:
            yield
        finally:
            for variable, high in (shut | forced).items():
                self._model.set_bounds(variable, 0.0, high)
