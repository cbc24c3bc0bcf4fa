"""What travels between an agent and the broker: envelopes, and the frames that run the session."""

from itertools import dropwhile
from typing import Any, Literal

import msgspec
from msgspec.structs import asdict

from ..market.factors import Factor
from ..market.lifting import Reference
from ..market.periods import Periods
from ..market.record import Record
from ..protocols.clock import Compute
from ..protocols.mailbox import Envelope, Wait
from ..protocols.report import Ending, Report, Stage

MAX_MESSAGE_BYTES = 64 * 2**20
# Above the limit on a body, so that one just past it is refused with a reason.
MAX_FRAME_BYTES = 2 * MAX_MESSAGE_BYTES
OWN_PROGRAM = "flexrelay"

Isolation = Literal["landlock", "none"]


class Hello(Record, frozen=True, tag_field="frame"):
    """An agent has read its files. With a `refusal`, it cannot take part."""

    scenario: str
    """The fingerprint of its scenario.toml."""
    program: str
    """The name of the program that plays it."""
    pid: int = 0
    isolation: Isolation = "none"
    refusal: Report | None = None
    partners: tuple[str, ...] = ()
    """Those to whom an FSP bids."""
    linked: bool = False
    """Whether an FSP's bids have energy links or conditions."""
    adaptive: bool = False
    """Whether an FSP's bids depend on its earlier awards."""
    remembers: bool = False
    """Whether they may depend on anything earlier, such as its random draws."""
    committed: bool = False
    """Whether its plants' start-ups tie the periods of the day-ahead market together."""
    rehearses: bool = False
    """Whether an FSP wants the run rehearsed first, to learn its local prices."""
    grants: tuple[str, ...] = ()
    """What it may touch beyond its confinement, each as KIND=WHAT."""
    clock: str | None = None
    """flexrelay's own agents give a digest of their scenario's clock. Others leave it out."""
    plays_stages: bool = False
    """Whether it knows the stages after the market, and the messages of `risk`."""
    has_errors: bool = False
    has_actual: bool = False
    """Whether it has stated its forecast's errors, and what really happened."""
    keeps_time: bool = False
    """Whether it keeps its own simulated time and, as an operator, can meet a deadline."""


class Waiting(Record, frozen=True, tag_field="frame"):
    """From an agent that has been idle for a while, after `frames_seen` frames from the broker."""

    wait: Wait
    frames_seen: int


class Done(Record, frozen=True, tag_field="frame"):
    """An agent's part in a piece has ended."""

    report: Report


class Start(Record, frozen=True, tag_field="frame"):
    """Opens a piece of the run, once every agent is done with the one before."""

    scheme: str
    options: dict[str, Any]
    seed: int = 0
    ac_check: bool = False
    mip_gap: float = 0.0
    time_limit: float = 600.0
    factors: tuple[Factor, ...] = ()
    one_by_one: bool = False
    """Whether each period clears before the FSPs bid for the next."""
    linked: bool = False
    """Whether FSPs declare energy links, so that each day clears as one."""
    bidders: tuple[str, ...] = ()
    """The FSPs that bid to the receiver."""
    first: int = 1
    """The piece's first period."""
    span: int = 0
    """How many periods a piece has at most. 0 is all."""
    repeat: int = 1
    """Which playing of the scenario this is. 0 is a rehearsal, in which all bid their cost."""
    repeats: int = 1
    timeout: float = 10.0
    """The seconds for which the broker waits for a connection that has dropped."""
    stage: Stage = "market"
    """Any other goes on with the piece whose market has just cleared."""
    last: int = 0
    """The stage's last period, unless that is the piece's."""
    samples: int = 0
    has_errors: bool = False
    has_actual: bool = False
    """Whether any agent has said so."""
    metering: tuple[str, ...] = ()
    """Those of the `bidders` that play the stages."""
    void_repairs: tuple[int, ...] = ()
    """The periods in which the market's Layer 3 does not count."""
    last_resort: bool = False
    """In real time, at the second attempt: the TSO may leave an imbalance uncovered."""
    late_layers: int = 0
    """At delivery: how many layers of the period's real-time market count. 0 is none."""
    compute: Compute | None = None
    """Under the simulated clock: the seconds that each answer of an operator takes."""
    deadline: float | None = None
    """In seconds from the start of each market."""
    stop_by: float | None = None
    """For the TSO under a deadline: when a search should have ended."""
    lost: tuple[str, ...] = ()
    """The receiver's children that have died. A piece in which one dies starts again."""
    reference: Reference | None = None
    """Whether every party lifts its limits, or also drops its losses, for the split of a cost."""

    def periods(self, time: Periods) -> range:
        return range(self.first, self.last + 1) if self.last else time.piece(self.first, self.span)


class Gone(Record, frozen=True, tag_field="frame"):
    """An agent ended early, after sending the receiver this many messages."""

    name: str
    sent: int


class Overdue(Record, frozen=True, tag_field="frame"):
    """Under the real clock: whatever follows so many messages from an agent will come too late."""

    name: str
    sent: int
    time_s: float
    periods: tuple[int, ...] = ()
    """One of the market's, in a scenario of several."""


class Release(Record, frozen=True, tag_field="frame"):
    """The run is over for the receiver; with a `failure`, it ended badly."""

    failure: str = ""
    ending: Ending = "finished"
    culprit: str = ""
    """The agent whose ending, if it is not `finished`, the run takes."""


class WireEnvelope(Record, frozen=True, tag_field="frame", tag="Envelope"):
    """A market message on its way from one agent to another."""

    sender: str
    receiver: str
    type: str
    round: int
    """The length of the longest chain of operator-to-operator messages that led to this one."""
    number: int
    """Counts from 0 in each piece, from this sender to this receiver."""
    body: msgspec.Raw
    """A message of this `type`. In a scenario of several periods, a list of them."""
    periods: tuple[int, ...] = ()
    """The period of each message in that list."""
    time_s: float | msgspec.UnsetType = msgspec.UNSET
    """Only with an agent that `keeps_time`: when it leaves, or from the broker when it arrives."""
    late_s: float | msgspec.UnsetType = msgspec.UNSET
    """From the broker: these bids are too late for the market, and really arrive then."""


FromAgent = Hello | Envelope | Waiting | Done
FromBroker = Start | Envelope | Gone | Overdue | Release

# Most runs need none of these, so they travel only if they are set.
_RARE = dict(dropwhile(lambda own: own[0] != "stage", asdict(Start("", {})).items()))

_encode = msgspec.json.Encoder().encode
_from_agent = msgspec.json.Decoder(Hello | WireEnvelope | Waiting | Done).decode
_from_broker = msgspec.json.Decoder(Start | WireEnvelope | Gone | Overdue | Release).decode


def encode(frame: FromAgent | FromBroker) -> bytes:
    if isinstance(frame, Start):
        said = ((k, x) for k, x in asdict(frame).items() if k not in _RARE or x != _RARE[k])
        return _encode({"frame": Start.__name__, **dict(said)})
    if not isinstance(frame, Envelope):
        return _encode(frame)
    head = frame.sender, frame.receiver, frame.type, frame.round, frame.number
    timing = (msgspec.UNSET if own is None else own for own in (frame.time_s, frame.late_s))
    return _encode(WireEnvelope(*head, msgspec.Raw(frame.body), frame.periods, *timing))


def decode_from_agent(data: bytes) -> FromAgent:
    return _opened(_from_agent(data))


def decode_from_broker(data: bytes) -> FromBroker:
    return _opened(_from_broker(data))


def _opened(frame: Any) -> Any:
    if not isinstance(frame, WireEnvelope):
        return frame
    head = frame.sender, frame.receiver, frame.type, frame.round, frame.number
    timing = (None if own is msgspec.UNSET else own for own in (frame.time_s, frame.late_s))
    return Envelope(*head, bytes(frame.body), frame.periods, *timing)
