"""The unit of clearing: one agent's periods of a day, which energy links may tie together."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import Any, Generic, TypeVar

from ...market.errors import InfeasibleError
from ...market.grids.violations import UnmendableError
from ..mailbox import Role, side_by_side
from ..report import Findings
from .party import Party

P = TypeVar("P", bound=Party, covariant=True)
A = TypeVar("A")


class Day(Generic[P]):
    """Where the periods clear one by one, it holds only the one whose turn it is."""

    def __init__(self, periods: Iterable[P]) -> None:
        self.periods = tuple(periods)
        self.first = self.periods[0]

    def __iter__(self) -> Iterator[P]:
        return iter(self.periods)

    def __len__(self) -> int:
        return len(self.periods)

    def map(self, step: Callable[..., A], *columns: Iterable[Any]) -> list[A]:
        """Call `step` with each period, and with that period's entry of each column."""
        results = []
        for party, *entries in zip(self, *columns, strict=True):
            with _naming(party):
                results.append(step(party, *entries))
        return results

    async def each(self, role: Callable[..., Role[A]], *columns: Iterable[Any]) -> list[A]:
        """The same for a step that waits for messages. Those of all periods travel together."""

        async def named(party: Party, *entries: Any) -> A:
            with _naming(party):
                return await role(party, *entries)

        return await side_by_side(named(*row) for row in zip(self, *columns, strict=True))

    async def in_parts(
        self, as_one: bool, role: Callable[..., Role[Findings | None]], *columns: Sequence[Any]
    ) -> list[Findings | None]:
        """Play a role for the whole day, or else for each period as a day of length one.

        What it finds stands with the first period.
        """
        if not as_one:
            return await self.each(lambda p, *row: role(Day([p]), *([x] for x in row)), *columns)
        found = await role(self, *columns)
        return [found, *(found and Findings(converged=found.converged) for _ in self.periods[1:])]


def days_of(parties: Iterable[P]) -> list[Day[P]]:
    """In order. Nothing carries over between representative days."""
    blocks = groupby(parties, key=lambda party: party.system.periods.block(party.period))
    return [Day(periods) for _, periods in blocks]


@contextmanager
def _naming(party: Party) -> Iterator[None]:
    try:
        yield
    except InfeasibleError as error:
        if str(error).startswith(party.when):
            raise
        broken = error.broken if isinstance(error, UnmendableError) else ()
        named = ((when or party.when, found) for when, found in broken)
        raise UnmendableError(f"{party.when}{error}", named) from None
