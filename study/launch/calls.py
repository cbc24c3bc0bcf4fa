"""What home and a worker's outpost say to each other. All of it passes through the scheduler."""

from ...agents.task import AgentTask
from ...market.record import Record
from ...market.system import System
from .jobs import Exit

OUT = "out"
"""In a parcel, the folder of the agents' own folders of the run."""
NEWS_S = 1.0
"""The longest that an outpost holds back its answer to `Ask`."""


class Open(Record, frozen=True, tag=True):
    tasks: tuple[AgentTask, ...]
    """Their plugins' files go by their names in a parcel. The outpost sets all other paths."""
    folders: dict[str, str]
    """Those of the placed agents, whose grants are as the user wrote them."""
    sizes: dict[str, int]
    """Of the tables that home has from before the run was cut short, by their names in a parcel."""
    system: System
    broker_public: str
    label: str
    timeout_s: float
    patience_s: float
    """The outpost ends its agents if no call comes for so long."""


class Store(Record, frozen=True, tag=True):
    """Add the files that come with it to those that came before."""


class Begin(Record, frozen=True, tag=True):
    address: str


class Ask(Record, frozen=True, tag=True):
    """For news, and for what the unplaced agents have written since."""


class Stop(Record, frozen=True, tag=True):
    """End the agents. What they wrote can still be asked for."""


Call = Open | Store | Begin | Ask | Stop


class Opened(Record, frozen=True, tag=True):
    public_keys: dict[str, str]
    outs: dict[str, str]
    """Where each placed agent's tables and log stay."""


class News(Record, frozen=True, tag=True):
    exits: tuple[Exit, ...] = ()
    search: str = ""
    """How far the TSO's search has come, if it is here and unplaced."""
    is_last: bool = False
    failure: str = ""
    """Why the outpost ended its agents unasked, if it did."""


class Refusal(Record, frozen=True, tag=True):
    cause: str
    is_bad_input: bool = False


Answer = Opened | News | Refusal
