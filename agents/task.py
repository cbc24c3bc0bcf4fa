"""All that an agent's process is told when it starts."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from ..broker import frames
from ..market.record import Record
from ..scenarios.tables.writing import append_file

REPLAY_FILE = "sent.frames"
TEMPORARY = ".tmp"
"""A plugin's temporary folder, within its agent's own."""


class AgentTask(Record, frozen=True, tag=True, kw_only=True):
    """Paths and settings only: it passes through processes that must hold nothing private."""

    name: str
    scenario: str
    out: str
    key_file: str = ""
    address: str = ""
    timeout_s: float = 0.0
    wait_s: float | None = None
    plugins: tuple[str, ...] = ()
    """The files and modules in which a scheme or strategy may be found."""
    strategy: str = "cost"
    require_isolation: bool = False
    hidden: tuple[str, ...] = ()
    """Folders that hold other parties' data, in case they lie among the code."""
    grants: tuple[str, ...] = ()
    checked: bool = False
    """Whether another process of this agent has found no fault in its files."""
    inbox: str = ""
    """For a replay: the file of the frames that the agent once received."""

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(file for file in (self.key_file, self.inbox) if file)


def store_frames(path: Path, stored: Iterable[frames.FromAgent | frames.FromBroker]) -> None:
    """At the end of a replay's file, each after its length."""
    append_file(path, b"".join(len(own).to_bytes(8) + own for own in map(frames.encode, stored)))


def read_frames(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while length := file.read(8):
            yield file.read(int.from_bytes(length))
