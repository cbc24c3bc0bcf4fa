"""A list that may grow with the horizon, and so is kept in a temporary file."""

import heapq
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from types import GenericAlias
from typing import Any, TypeVar

import msgspec

from ...market.errors import writing

T = TypeVar("T")

_IN_MEMORY_BYTES = 2**20
# Reading in order holds this many rows of every batch at once.
_CHUNK = 8


class Rows(Sequence[T]):
    """Added in batches, and read in that order, or by `key` if there is one."""

    def __init__(self, kind: type[T], key: Callable[[T], Any] | None = None) -> None:
        self._decode = msgspec.msgpack.Decoder(GenericAlias(list, kind)).decode
        self._key = key
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._batches: list[tuple[int, int]] = []
        self._count = self._end = 0

    def extend(self, batch: Iterable[T]) -> None:
        if not (rows := sorted(batch, key=self._key) if self._key else list(batch)):
            return
        chunks = (msgspec.msgpack.encode(rows[i : i + _CHUNK]) for i in range(0, len(rows), _CHUNK))
        content = b"".join(len(chunk).to_bytes(4) + chunk for chunk in chunks)
        with writing(f"a temporary file in {tempfile.gettempdir()}"):
            self._file.seek(self._end)
            self._file.write(content)
            self._file.flush()
        self._batches.append((self._end, self._end + len(content)))
        self._count, self._end = self._count + len(rows), self._end + len(content)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[T]:
        batches = (self._read(*ends) for ends in self._batches)
        return heapq.merge(*batches, key=self._key) if self._key else chain.from_iterable(batches)

    def __getitem__(self, index: Any) -> Any:
        """It reads from the start, so only the first rows are quick."""
        places = range(self._count)[index]
        if isinstance(places, int):
            return next(islice(self, places, None))
        return list(islice(self, places.start, places.stop, places.step))

    def _read(self, at: int, end: int) -> Iterator[T]:
        while at < end:
            self._file.seek(at)
            chunk = self._file.read(int.from_bytes(self._file.read(4)))
            at += 4 + len(chunk)
            yield from self._decode(chunk)
