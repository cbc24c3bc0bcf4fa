"""All that an agent's process is told when it starts."""

from ..market.record import Record

REPLAY_FILE = "sent.msgpack"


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
    inbox: str = ""
    """For a replay: the file of the frames that the agent once received."""

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(file for file in (self.key_file, self.inbox) if file)
