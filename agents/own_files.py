"""An agent's own folder in a run, to which each piece adds its rows."""

import os
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path

import msgspec

from ..market.errors import RunError
from ..scenarios.tables.writing import append_columns, append_file

CARRIED_FILE = "carried.jsonl"
Carried = Mapping[str, list[float]]


class OwnFiles:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def add(self, tables: Mapping[str, Mapping[str, Sequence[object]]], carried: Carried) -> None:
        for name, columns in tables.items():
            if columns["period"]:
                append_columns(self._folder / f"{name}.csv", columns)
        if carried or (self._folder / CARRIED_FILE).exists():
            append_file(self._folder / CARRIED_FILE, msgspec.json.encode(carried) + b"\n")

    def sizes(self) -> dict[str, int]:
        files = (*self._folder.glob("*.csv"), *self._folder.glob(CARRIED_FILE))
        return {file.name: file.stat().st_size for file in sorted(files)}

    def cut_back(self, sizes: Mapping[str, int]) -> None:
        for name in self.sizes():
            if name in sizes:
                os.truncate(self._folder / name, sizes[name])
            else:
                (self._folder / name).unlink()

    def last_carried(self) -> Carried:
        if not (path := self._folder / CARRIED_FILE).exists():
            return {}
        with path.open("rb") as lines:
            try:
                return msgspec.json.decode(b"".join(deque(lines, 1)), type=dict[str, list[float]])
            except msgspec.DecodeError as error:
                raise RunError(f"cannot resume from {path}: {error}") from None
