"""Which messages a scheme allows, and in which order."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..market.system import Role
from .messages import Message

Turn = tuple[Role, type[Message], Role]
"""(sender's role, message type, receiver's role)"""


@dataclass(frozen=True, init=False)
class Repeat:
    """Turns that happen together any number of times, or not at all."""

    turns: tuple[Turn, ...]

    def __init__(self, *turns: Turn) -> None:
        object.__setattr__(self, "turns", turns)


@dataclass(frozen=True, init=False)
class OneOf:
    """Turns of which exactly one happens."""

    turns: tuple[Turn, ...]

    def __init__(self, *turns: Turn) -> None:
        object.__setattr__(self, "turns", turns)


Script = Sequence[Turn | Repeat | OneOf]

# A place in a script: the index of a step, and of the turn within it.
_Place = tuple[int, int]


def turns_of(script: Script) -> list[Turn]:
    return [turn for step in script for turn in _unpack(step)]


class Conversation:
    """How far two agents have come in the part of a script that concerns their two roles."""

    def __init__(self, script: Script, roles: set[Role]) -> None:
        self._steps = [
            (turns, type(step))
            for step in script
            if (turns := [turn for turn in _unpack(step) if {turn[0], turn[2]} == roles])
        ]
        self._places = frozenset(self._entering(0))
        self._moves: dict[tuple[frozenset[_Place], Turn], frozenset[_Place] | None] = {}

    def expected(self) -> list[Turn]:
        return [self._steps[step][0][turn] for step, turn in sorted(self._places)]

    def take(self, turn: Turn) -> bool:
        """Move on if `turn` may come next, and say whether it may."""
        if (move := (self._places, turn)) not in self._moves:
            matching = [(step, i) for step, i in self._places if self._steps[step][0][i] == turn]
            places = frozenset(place for step, i in matching for place in self._after(step, i))
            self._moves[move] = places if matching else None
        if (places := self._moves[move]) is not None:
            self._places = places
        return places is not None

    def _after(self, step: int, index: int) -> set[_Place]:
        turns, kind = self._steps[step]
        if index + 1 < len(turns) and kind is not OneOf:
            return {(step, index + 1)}
        return self._entering(step if kind is Repeat else step + 1)

    def _entering(self, step: int) -> set[_Place]:
        if step == len(self._steps):
            return set()
        turns, kind = self._steps[step]
        firsts = {(step, i) for i in range(len(turns) if kind is OneOf else 1)}
        return firsts | (self._entering(step + 1) if kind is Repeat else set())


def _unpack(step: Turn | Repeat | OneOf) -> tuple[Turn, ...]:
    return step.turns if isinstance(step, Repeat | OneOf) else (step,)
