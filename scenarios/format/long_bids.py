"""A long `bids.csv` with a `period` column, of which only a few days are in memory.

A file with groups, conditions, blocks or reactive bids is left to the general reader.
"""

import operator as op
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain, compress
from pathlib import Path

from ...market.bids.bid import Bid
from ..tables.faults import IrregularError
from ..tables.long_table import LongTable, Window
from ..tables.row_index import NO_PERIOD
from ..tables.table import Row
from .bids import PLAIN_COLUMNS, operator_meant

Listed = Sequence[tuple[str, Bid]]


class LongBids(Mapping[int | None, Listed]):
    """(operator, bid) by period. Those under None stand in every period."""

    def __init__(
        self,
        path: Path,
        operators: Collection[str],
        taken: Collection[str],
        periods: range,
        checked: bool,
    ) -> None:
        """`taken` are the names that no bid may have."""
        self._table = LongTable(path, PLAIN_COLUMNS, periods, checked, listed="operator")
        self._periods, self._taken = periods, frozenset(taken)
        self._meant = {word: operator_meant(word, operators) for word in self._table.listed}
        self.operators = {name for name in self._meant.values() if name}
        if not all(self._meant.values()):
            raise IrregularError
        standing = self._sound(self._table.without_period())
        self._standing = list(zip(*_by_period(standing).get(NO_PERIOD, ()), strict=True))
        self._standing_rows = standing
        self._taken |= frozenset(standing.cells["bid"])
        self.sites = set(_sites(standing))
        """The operators' buses that bids name. Not known of a file that was checked before."""
        for window in () if checked else self._table.windows():
            self.sites.update(_sites(self._sound(window)))
        self._window = self._table.cached(lambda window: _by_period(self._sound(window)))

    def __getitem__(self, period: int | None) -> Listed:
        if period is None and self._standing:
            return self._standing
        if period is None or period not in self._periods:
            raise KeyError(period)
        operators, bids = self._window((period - 1) // self._table.span)[period]
        return list(zip(operators, bids, strict=True))

    def __iter__(self) -> Iterator[int | None]:
        return compress((None, *self._periods), self._counts)

    def __len__(self) -> int:
        return sum(map(bool, self._counts))

    @cached_property
    def _counts(self) -> list[int]:
        return self._table.rows_by_period().tolist()

    @property
    def count(self) -> int:
        return sum(self._counts)

    def places(self) -> dict[str, str]:
        """The file and first row of each bid, by name."""
        first: dict[str, int] = {}
        for window in self._windows():
            for name, number in zip(window.cells["bid"], window.numbers.tolist(), strict=True):
                if number < first.get(name, number + 1):
                    first[name] = number
        return {name: self._place(number) for name, number in first.items()}

    def rows_in(self, periods: Collection[int]) -> list[Row]:
        """With those that stand in every period."""
        return self._rows(lambda window: (not p or p in periods for p in window.periods.tolist()))

    def rows_at(self, sites: Collection[tuple[str, str]]) -> list[Row]:
        return self._rows(lambda window: map(sites.__contains__, _sites(window))) if sites else []

    def _rows(self, chosen: Callable[[Window], Iterable[bool]]) -> list[Row]:
        """As `scan_bids` gives them."""
        rows = []
        for window in self._windows():
            for i, number in compress(enumerate(window.numbers.tolist()), chosen(window)):
                cells = {name: own[i] for name, own in window.cells.items() if own[i] is not None}
                cells |= {"period": float(window.periods[i])} if window.periods[i] else {}
                rows.append(Row(self._place(number), number, cells))
        return sorted(rows, key=lambda row: row.number)

    def _windows(self) -> Iterator[Window]:
        with self._table.as_checked():
            yield from chain([self._standing_rows], map(self._sound, self._table.windows()))

    def _place(self, number: int) -> str:
        return f"{self._table.label} row {number}"

    def _sound(self, window: Window) -> Window:
        """With operators and directions in their own spelling, if `scan_bids` finds no fault."""
        cells = window.cells
        directions = {word: word.lower() for word in set(cells["direction"])}
        if not {*directions.values()} <= {"up", "down"} or not self._taken.isdisjoint(cells["bid"]):
            raise IrregularError
        if sum(len(set(cells["bid"][rows])) for _, rows in window.slices()) < len(window.periods):
            raise IrregularError
        minima = (mw or 0 for mw in cells.get("min_mw", ()))
        if any(map(op.gt, minima, cells["volume_mw"])):
            raise IrregularError
        cells["direction"] = list(map(directions.__getitem__, cells["direction"]))
        cells["operator"] = list(map(self._meant.__getitem__, cells["operator"]))
        return window


def _sites(window: Window) -> Iterator[tuple[str, str]]:
    return zip(window.cells["operator"], window.cells["bus"], strict=True)


def _by_period(window: Window) -> dict[int, tuple[list[str], list[Bid]]]:
    """Not yet in pairs, which would keep the garbage collector busy."""
    cells = window.cells
    columns = [cells[name] for name in ("bid", "bus", "direction", "volume_mw", "price")]
    if "min_mw" in cells:
        columns.append([0.0 if mw is None else mw for mw in cells["min_mw"]])
    bids = list(map(Bid, *columns))
    return {period: (cells["operator"][rows], bids[rows]) for period, rows in window.slices()}
