"""What the launcher and its fork server say to each other, as lines of JSON."""

import os
from typing import Literal

import msgspec

from ...agents.task import AgentTask
from ...broker.frames import Start
from ...broker.pieces import Stretch
from ...market.record import Record
from ...market.system import System
from ..plans.external import External
from ..plans.settings import Settings

StartMethod = Literal["fork", "spawn"]

BROKER = "broker"
AGENT_LOG = "log.txt"
# A child's exit status when the run broke off for a reason that lies with another process.
EXIT_LET_DOWN = 104
# On a full disk the status is all that a child can leave behind.
EXIT_CANNOT_WRITE = 105
CANNOT_WRITE = "could not write"
# How long the others get to leave by themselves, once one process has ended.
GRACE_S = 1.5


class BrokerTask(Record, frozen=True, tag=True):
    scenario: str
    out: str
    key_file: str
    address: str
    start: Start
    settings: Settings
    outcome_file: str = ""
    stretch: Stretch = Stretch()
    external: External | None = None
    address_file: str = ""
    """Gets the address once the broker listens there, with the port that it chose."""
    opened_file: str = ""
    """Is made as the market opens."""


Task = BrokerTask | AgentTask


def _working_folder() -> str:
    try:
        return os.getcwd()
    except OSError:
        return ""


class Child(Record, frozen=True):
    name: str
    log_file: str
    task: Task
    trusted: bool = False
    """Whether it runs only flexrelay's code, which starts no program and can leave nothing."""
    working_folder: str = msgspec.field(default_factory=_working_folder)
    """The user's, for a plugin's paths. The fork server may have been started in another."""


class Lease(Record, frozen=True):
    """A job ends once this file is gone, or has not been touched for so many seconds."""

    file: str
    seconds: float | None = None


class Job(Record, frozen=True):
    """The processes of one run. It is over when the first in the list ends, or any fails."""

    children: tuple[Child, ...]
    timeout_s: float
    system: System
    """The public file, read once for all: a thousand agents would each take long over it."""
    bundles: tuple[str, ...] = ()
    """Those of external agents, which go when it ends, even if the launcher is killed."""
    outlasts_deaths_with: str = ""
    """A file. Once it exists, the job goes on past the death of any process but the first."""
    is_part: bool = False
    """Whether the broker is elsewhere. The job then tells of each exit, and none ends it."""
    lease: Lease | None = None


class Tick(Record, frozen=True, tag=True):
    """The job goes on. A tick that cannot be written tells the fork server that it is orphaned."""


class Exit(Record, frozen=True, tag=True):
    name: str
    status: int
    death: str
    """How it ended, unless it left in good order or was let down by another."""


class Ended(Record, frozen=True, tag=True):
    deaths: dict[str, str]
    """How each process that did not leave in good order ended, by name."""
