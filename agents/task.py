"""All that an agent's process is told when it starts."""

from ..market.record import Record


class AgentTask(Record, frozen=True, tag=True):
    """Paths and settings only: it passes through processes that must hold nothing private."""

    name: str
    scenario: str
    out: str
    key_file: str
    address: str
    timeout_s: float
    wait_s: float | None = None
