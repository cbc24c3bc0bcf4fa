"""A long `profiles.csv`, of which only a few days are in memory."""

from array import array
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..tables.faults import IrregularError
from ..tables.long_table import LongTable
from ..tables.table import Column, likeness_to
from .stamped_rows import SERIES_TIMES


class LongProfiles(Mapping[str, Sequence[float]]):
    def __init__(self, path: Path, period: Column, periods: range, checked: bool) -> None:
        self.table = LongTable(path, [period], periods, checked, "number")
        counts = self.table.rows_by_period()
        has_times = likeness_to(SERIES_TIMES)(["period", *self.table.names])
        if has_times or counts[0] or (counts[1:] != 1).any():
            raise IrregularError
        self.beyond_a_share: set[str] = set()
        """The profiles that leave 0 to 1. Not known of a file that was checked before."""
        for window in () if checked else self.table.windows():
            self.beyond_a_share.update(
                name for name, values in window.cells.items() if min(values) < 0 or max(values) > 1
            )
        self.window = self.table.cached(lambda window: window.cells)
        self._profiles = {name: _Profile(self, name, len(periods)) for name in self.table.names}

    def __getitem__(self, name: str) -> Sequence[float]:
        return self._profiles[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._profiles)

    def __len__(self) -> int:
        return len(self._profiles)

    def whole(self) -> Mapping[str, Sequence[float]]:
        """In memory, after one pass through the file."""
        profiles = {name: array("d") for name in self}
        with self.table.as_checked():
            for window in self.table.windows():
                for name, values in window.cells.items():
                    profiles[name].extend(values)
        return profiles


class _Profile(Sequence[float]):
    def __init__(self, profiles: LongProfiles, name: str, size: int) -> None:
        self._window, self._span = profiles.window, profiles.table.span
        self._name, self._size = name, size
        self._latest: dict[int, float] = {}

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: Any) -> Any:
        try:
            return self._latest[index]
        except (KeyError, TypeError):
            wanted = range(self._size)[index]
        if isinstance(wanted, range):
            return [self[i] for i in wanted]
        number = wanted // self._span
        self._latest = dict(enumerate(self._window(number)[self._name], number * self._span))
        return self._latest[wanted]
