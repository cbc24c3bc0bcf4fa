"""The unit of clearing: one agent's periods of a day, which energy links may tie together."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import Any, Generic, NoReturn, Protocol, TypeVar

from ...market.errors import InfeasibleError
from ...market.networks.diagnosis import Suspects, fail_day
from ...market.solvers.program import Program, Solution
from ..mailbox import Role, side_by_side
from .party import Party

P = TypeVar("P", bound=Party, covariant=True)
A = TypeVar("A")


class Solvable(Protocol):
    program: Program

    @property
    def suspects(self) -> Suspects: ...

    def fail(self) -> NoReturn: ...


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

    def programs(self, linked: bool) -> list[Program]:
        """One for each period's market. Where energy links tie the periods, they are one model."""
        return Program.for_day(len(self)) if linked else [Program() for _ in self]

    def solve(self, markets: Sequence[Solvable]) -> list[Solution]:
        """Markets that were built on `programs`."""
        if not (program := markets[0].program).is_day:
            return self.map(lambda _, own: own.program.solve(untied=True) or own.fail(), markets)
        if solution := program.solve(untied=True):
            return [solution] * len(self)
        fail_day(program, [market.suspects for market in markets], [party.when for party in self])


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
        raise InfeasibleError(f"{party.when}{error}") from None
