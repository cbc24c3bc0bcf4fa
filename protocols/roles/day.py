"""The unit of clearing: one agent's periods of a day, which energy links may tie together."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import Any, Generic, NoReturn, Protocol, TypeVar

from ...market.errors import InfeasibleError
from ...market.solvers.day_program import solve_together
from ...market.solvers.program import Program, Solution
from ..mailbox import Role, side_by_side
from .party import Party

P = TypeVar("P", bound=Party, covariant=True)
A = TypeVar("A")


class Solvable(Protocol):
    program: Program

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

    def solve(self, markets: Sequence[Solvable]) -> list[Solution]:
        """A market for each period, as one model wherever energy links tie them."""
        solutions = solve_together([market.program for market in markets])
        failed = [(p, m) for p, m, found in zip(self, markets, solutions, strict=True) if not found]
        # A period that cannot clear even alone is the better explanation.
        for party, market in failed:
            with _naming(party):
                if market.program.solve() is None:
                    market.fail()
        for party, _ in failed:
            with _naming(party):
                raise InfeasibleError(
                    f"{party.name} cannot clear this and the later periods of the day: each could "
                    "clear alone, but the assets' energy limits do not last for all"
                )
        return [solution for solution in solutions if solution]


def days_of(parties: Iterable[P]) -> list[Day[P]]:
    """In order. Nothing carries over between representative days."""
    blocks = groupby(parties, key=lambda party: party.system.periods.block(party.period))
    return [Day(periods) for _, periods in blocks]


@contextmanager
def _naming(party: Party) -> Iterator[None]:
    try:
        yield
    except InfeasibleError as error:
        when = f"in period {party.period}, "
        if len(party.system.periods.all) == 1 or str(error).startswith(when):
            raise
        raise InfeasibleError(f"{when}{error}") from None
