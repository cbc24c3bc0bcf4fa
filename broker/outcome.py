"""What the broker hands to the launcher when a run ends."""

import msgspec

from ..market.record import Record
from ..protocols.report import Report


class Communication(msgspec.Struct):
    """`messages` counts each market message once, and `bytes` their JSON bodies."""

    rounds: int = 0
    iterations: int = 0
    messages: int = 0
    bytes: int = 0
    operator_messages: int = 0
    operator_bytes: int = 0
    retransmissions: int = 0
    duplicates: int = 0


class Outcome(Record, frozen=True):
    failure: str
    """Why the run broke off, or nothing if every agent reported."""
    reports: dict[str, Report]
    communication: Communication
    processes: dict[str, int]
    isolation: dict[str, str]
    started_at: float
    """When the market opened, in seconds since the epoch."""
    market_s: float
    one_by_one: bool
    linked: bool
