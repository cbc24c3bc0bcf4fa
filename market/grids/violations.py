"""Which violations a short list shows. Their units differ, so the largest could hide a kind."""

from collections import Counter
from collections.abc import Iterable

from ..errors import InfeasibleError
from .limits import Violation


def of_every_kind(
    violations: Iterable[Violation], most: int
) -> tuple[list[Violation], Counter[str]]:
    """The first of each kind, then the second, and so on; and how many of each are left out.

    They keep their order. There are more than `most` only if there are more kinds than that.
    """
    counts: Counter[str] = Counter()
    ranked: list[tuple[int, int, Violation]] = []
    for place, violation in enumerate(violations):
        counts[kind := _kind_of(violation)] += 1
        if counts[kind] <= most:
            ranked.append((counts[kind], place, violation))
    chosen = sorted(ranked)[: max(most, len(counts))]
    shown = [violation for _, _, violation in sorted(chosen, key=lambda row: row[1])]
    return shown, counts - Counter(map(_kind_of, shown))


def worst_of_each_kind(violations: Iterable[Violation]) -> list[Violation]:
    return of_every_kind(violations, 1)[0]


def by_kind(counts: Counter[str]) -> str:
    return ", ".join(f"{count:,} {kind}" for kind, count in counts.most_common())


def _kind_of(violation: Violation) -> str:
    return violation.kind + " after an outage" * bool(violation.outage)


class UnmendableError(InfeasibleError):
    """It knows the limits that stay broken at best, each with the words that name its period."""

    def __init__(self, cause: str, broken: Iterable[tuple[str, Violation]] = ()) -> None:
        super().__init__(cause)
        self.broken = list(broken)
