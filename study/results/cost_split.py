"""A run's cost in three parts, from what the same market costs with no limits and no losses."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import msgspec

from ...market.errors import InputError, WriteError
from ..files.json_files import read_stored, write_stored
from .display import Block, Line, Table
from .summary import Summary, market_status, tidy
from .wording import figure, listed

if TYPE_CHECKING:
    from pandas import DataFrame

SPLIT_FILE, SPLIT_FORMAT = "cost_split.json", 1
ALL = "all"
PLAYED_ELSEWHERE = "some agent was played elsewhere, and its data may not be this machine's"
WHAT_CONGESTION_IS = "Congestion is the cost above that of the same market with no limits."
HALF_A_CENT = 0.005
_OPERATORS_SHOWN = 12


class Parts(msgspec.Struct, frozen=True):
    """In €. The first three sum to the total."""

    balancing: float | None
    losses: float | None
    """Both are None if they cannot be told apart."""
    congestion: float
    total: float

    @property
    def uncongested(self) -> float:
        return self.total - self.congestion


class CostSplit(msgspec.Struct, frozen=True):
    """The content of `cost_split.json`."""

    format: int = SPLIT_FORMAT
    whole: Parts | None = None
    operators: dict[str, Parts] = {}
    """What each pays for its bids and at its interfaces."""
    reason: str = ""
    """Why there is no split."""
    notes: list[str] = []
    """All that qualifies the figures."""

    @property
    def note(self) -> str:
        return "; ".join(filter(None, [self.reason, *self.notes]))


class Costs(NamedTuple):
    """Those of one run."""

    total: float
    operators: Mapping[str, float]

    @classmethod
    def of(cls, summary: Summary) -> "Costs":
        """Without premiums, as `total_cost` is."""
        own = summary.operators.items()
        paid = {name: cost.activation_cost + cost.interface_payment for name, cost in own}
        return cls(summary.total_cost or 0.0, paid)


def split_between(run: Costs, unlimited: Costs, lossless: Costs | None) -> CostSplit:
    def parts(total: float, free: float, plate: float | None) -> Parts:
        first = (None, None) if plate is None else (tidy(plate), tidy(free - plate))
        return Parts(*first, tidy(total - free), tidy(total))

    operators = {
        name: parts(cost, unlimited.operators[name], lossless and lossless.operators[name])
        for name, cost in run.operators.items()
    }
    whole = parts(run.total, unlimited.total, lossless and lossless.total)
    return CostSplit(SPLIT_FORMAT, whole, operators)


def is_safe(summary: Summary) -> bool:
    """By the verdict that its cost stands for."""
    late = summary.forecast_figures["real_time_cost"]
    return market_status(summary.status, summary.planned_status, late) == "safe"


def obstacle(summary: Summary) -> str:
    """Why this run's cost cannot be split, as far as its result tells."""
    if summary.total_cost is None:
        return "the run is infeasible, so it has no cost"
    if summary.programs:
        return PLAYED_ELSEWHERE
    if not summary.source_digest:
        return "an earlier version made this run, and its scenario cannot be checked; run it again"
    gave_up = any("no safe result in time" in text for text in summary.warnings)
    if summary.settings.deadline and (summary.late or gave_up or summary.converged is False):
        return (
            "the deadline changed the result, so what lateness cost would count as congestion; "
            "split the run with no deadline"
        )
    return ""


def stored_split(folder: Path) -> CostSplit | None:
    path = folder / SPLIT_FILE
    try:
        return read_stored(path, CostSplit, SPLIT_FORMAT) if path.exists() else None
    except InputError as error:
        return CostSplit(reason=f"{error}; remove that file, and ask again")


def store_split(folder: Path, split: CostSplit) -> None:
    """In a folder that is read-only, it lasts only as long as its result does."""
    with suppress(WriteError):
        write_stored(folder / SPLIT_FILE, split)


def split_rows(split: CostSplit) -> Iterator[dict[str, object]]:
    """The whole with its note, and then each operator."""
    for place, (name, parts) in enumerate([(ALL, split.whole), *split.operators.items()]):
        figures = {key: getattr(parts, key, None) for key in Parts.__struct_fields__}
        yield {"operator": name, **figures, "note": "" if place else split.note}


def split_frame(rows: Iterable[Mapping[str, object]], *keys: str) -> "DataFrame":
    import pandas as pd

    columns = pd.Index([*keys, "operator", *Parts.__struct_fields__, "note"])
    table = pd.DataFrame(list(rows), columns=columns)
    return table.astype(dict.fromkeys(Parts.__struct_fields__, float))


def part_columns(rows: Iterable[Parts | None]) -> dict[str, list[float | None]]:
    """By title. Losses are left out where there are none."""
    rows = list(rows)

    def column(key: str) -> list[float | None]:
        return [getattr(own, key, None) for own in rows]

    if any(own and own.losses is None for own in rows):
        columns = {"balancing and losses €": column("uncongested")}
    else:
        columns = {"balancing €": column("balancing")}
        columns |= {"losses €": column("losses")} if any(column("losses")) else {}
    return columns | {"congestion €": column("congestion"), "total €": column("total")}


def paying(split: CostSplit) -> list[tuple[str, Parts]]:
    """The operators that pay or earn anything, those most concerned by congestion first."""

    def largest(parts: Parts) -> float:
        return max(abs(x or 0.0) for x in msgspec.structs.astuple(parts))

    own = [(name, parts) for name, parts in split.operators.items() if largest(parts) > HALF_A_CENT]
    return sorted(own, key=lambda item: -abs(item[1].congestion))


def sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def shared_notes(splits: Sequence[tuple[str, CostSplit]]) -> Iterator[str]:
    """Each reason and note once, with the titles of its runs unless it concerns them all."""
    titles: defaultdict[str, list[str]] = defaultdict(list)
    for title, split in splits:
        for text in (f"the cost is not split: {split.reason}",) if split.reason else split.notes:
            titles[text].append(title)
    for text, own in titles.items():
        yield sentence(text if len(own) == len(splits) else f"under {listed(own)}, {text}")


def split_blocks(split: CostSplit | None) -> Iterator[Block]:
    """For the terminal and for a notebook."""
    if split is None:
        return
    yield Line()
    if split.whole:
        yield from _by_operator(split, split.whole)
    yield from (Line(text, "paragraph") for text in shared_notes([("", split)]))


def _by_operator(split: CostSplit, whole: Parts) -> Iterator[Block]:
    payers = paying(split)
    rows = [*payers[:_OPERATORS_SHOWN], *[(ALL, whole)] * (len(payers) != 1)]
    columns = part_columns(parts for _, parts in rows)
    cells = (map(figure, own) for own in columns.values())
    yield Table(("paid by", *columns), list(zip((name for name, _ in rows), *cells, strict=True)))
    if hidden := len(payers[_OPERATORS_SHOWN:]):
        yield Line(f"and {hidden:,} more in {SPLIT_FILE}")
    yield Line(WHAT_CONGESTION_IS)
