"""What the broker hands to the launcher, as each piece ends and as the run does."""

import msgspec

from ..market.record import Record, always
from ..protocols.report import Report
from .frames import Start
from .pieces import Layout

PIECES_FILE = "pieces.jsonl"


class Communication(msgspec.Struct, omit_defaults=True):
    """`messages` counts each market message once, and `bytes` their JSON bodies."""

    rounds: int = always(0)
    iterations: int = always(0)
    messages: int = always(0)
    bytes: int = always(0)
    operator_messages: int = always(0)
    operator_bytes: int = always(0)
    retransmissions: int = always(0)
    duplicates: int = always(0)
    power_flow_rounds: int = 0
    """Those that solve all grids together, which are not among the market's."""


class Times(Record, frozen=True):
    """Of a stage's markets, which follow each other if periods clear one by one."""

    simulated_s: float = 0.0
    slowest_s: float = 0.0
    late: tuple[str, ...] = ()
    """The agents whose messages to an operator above did not come in time."""


class LaterStage(Record, frozen=True):
    start: Start
    reports: dict[str, Report]
    communication: Communication
    market_s: float
    times: Times = Times()


class Piece(Record, frozen=True):
    """A piece in which every agent's part has ended, well or not."""

    first: int
    layout: Layout
    reports: dict[str, Report]
    communication: Communication
    processes: dict[str, int]
    isolation: dict[str, str]
    started_at: float
    """When its market opened, in seconds since the epoch."""
    market_s: float
    journal_bytes: int = 0
    """The size of the journal at its end."""
    repeat: int = 1
    goes_again: bool = False
    """Whether it is the last piece of a repeat that another follows."""
    programs: dict[str, str] = msgspec.field(default_factory=dict)
    """By agent, those that are not flexrelay."""
    grants: dict[str, tuple[str, ...]] = msgspec.field(default_factory=dict)
    later: tuple[LaterStage, ...] = ()
    """All else in it is of its first market."""
    times: Times = Times()
    lost: dict[str, str] = msgspec.field(default_factory=dict)
    """By agent that took no part, as a deadline has carried the run past a death: the cause."""


class Outcome(Record, frozen=True):
    failure: str
    """Why the run broke off, if it did."""
    refusal: str
    """Why it cannot be hosted or cut into pieces as asked, if it cannot."""
    reports: dict[str, Report]
    """Those of a piece that gave no result."""
