"""A DSO's anonymous numbers for the yes-or-no choices on which its plans differ.

Plans that take opposite sides of one cannot be mixed. A parent that knows which those are can
branch: it bans one side, and then the other. It learns nothing else of a switch.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping

from ..errors import RunError

OWN = ""
Bans = Mapping[str, frozenset[int]]
"""The sides that may not be used: by DSO below, and under `OWN` those of one's own program."""
Sides = Iterable[tuple[str, int]]
"""Each with its owner, named as in `Bans`."""


class SwitchBook:
    """Number k has the sides 2k and 2k + 1. The DSO's children's switches are among its own."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[str, int], int] = {}
        self._seen: set[tuple[str, int]] = set()
        self._told: list[set[int]] = []
        self._known = 0

    def news(
        self, plans: int, known: int, sides_of: Callable[[int], Sides]
    ) -> dict[int, tuple[int, ...]]:
        """By plan, the sides that the parent has not been told. An old plan has more of those only
        if the count of switches that are `known` has grown."""
        first, count = len(self._told) * (known == self._known), len(self._numbers)
        self._known, used = known, {plan: [*sides_of(plan)] for plan in range(first, plans)}
        self._seen.update(*used.values())
        for owner, side in sorted(self._seen):
            if side % 2 and (owner, side - 1) in self._seen:
                self._numbers.setdefault((owner, side // 2), len(self._numbers))
        if len(self._numbers) > count:
            used = {plan: [*sides_of(plan)] for plan in range(first)} | used
        self._told += (set() for _ in range(len(self._told), plans))
        news, numbers = {}, self._numbers
        for plan, sides in used.items():
            own = {2 * numbers[key] + s % 2 for at, s in sides if (key := (at, s // 2)) in numbers}
            if new := own - self._told[plan]:
                news[plan] = tuple(sorted(new))
                self._told[plan] |= new
        return news

    def meant(self, banned: Collection[int]) -> Bans:
        """By the sides that its parent has banned."""
        keys, bans = list(self._numbers), defaultdict[str, set[int]](set)
        for side in banned:
            if not 0 <= side < 2 * len(keys) or side ^ 1 in banned:
                raise RunError(f"the side {side} is banned, but was never told, or so is its other")
            owner, switch = keys[side // 2]
            bans[owner].add(2 * switch + side % 2)
        return {owner: frozenset(sides) for owner, sides in bans.items()}
