"""Copying files that may still grow to another machine, in parts of a bounded size."""

from collections.abc import Mapping
from pathlib import Path

from ...market.errors import writing
from ...scenarios.tables.writing import append_file

PART_BYTES = 2**20


class Tails:
    """It remembers how much of each file it has given."""

    def __init__(self, given: Mapping[str, int] | None = None) -> None:
        self._given = dict(given or {})

    def take(self, files: Mapping[str, Path], growing: bool = False) -> dict[str, bytes]:
        """The next part, by the files' names. It is empty once all is given."""
        part, room = {}, PART_BYTES
        for name, path in files.items():
            if room <= 0:
                break
            if name in self._given and path.stat().st_size <= self._given[name]:
                continue
            with path.open("rb") as file:
                file.seek(start := self._given.get(name, 0))
                content = file.read(PART_BYTES)
            if growing:
                # If this machine is lost, the copy should not end in half a row.
                whole = content[: content.rfind(b"\n") + 1]
                if not (content := whole or content * (len(content) == PART_BYTES)):
                    continue
            part[name], self._given[name] = content, start + len(content)
            room -= len(content)
        return part


def add_part(part: Mapping[str, bytes], folder: Path) -> None:
    for name, content in part.items():
        with writing(path := folder / name):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        append_file(path, content)
