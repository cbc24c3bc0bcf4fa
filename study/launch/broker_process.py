"""The life of the broker's process."""

import math
import os
import sys
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

import msgspec

from ...agents.plugins import SCHEMES
from ...broker.exchange import Exchange
from ...broker.journal import JOURNAL_FILE, journal_line
from ...broker.keys import BrokerKey, read_key
from ...broker.outcome import Outcome
from ...broker.server import Server
from ...market.errors import InputError, WriteError
from ...protocols.catalogue import configure
from ...scenarios.format.public import read_system
from ...scenarios.tables.writing import append
from .jobs import BROKER, BrokerTask

_SPARE_FILES = 64


def host(task: BrokerTask, log: Callable[[str], object], wait_s: float = math.inf) -> Outcome:
    system = read_system(Path(task.scenario))
    settings = task.settings
    scheme = configure(
        SCHEMES.find(task.start.scheme, settings.plugins), task.start.options, system
    )
    _allow_connections(len(system.agents))
    key = read_key(Path(task.key_file), BrokerKey)
    with (
        # Unbuffered, so that the journal is whole up to the moment of any crash.
        open(Path(task.out) / JOURNAL_FILE, "ab", buffering=0) as journal,
        closing(Server(task.address, key, settings.timeout, log)) as server,
    ):
        exchange = Exchange(
            system,
            scheme,
            task.start,
            lambda entry: append(journal, journal_line(entry)),
            settings.links(),
            settings.require_isolation,
        )
        try:
            log(f"listening on {server.address}")
            server.serve(exchange, wait_s)
        except WriteError as error:
            exchange.fail("the broker failed", f": {error}")
            with suppress(WriteError):
                server.flush(exchange)
    outcome = exchange.outcome()
    return msgspec.structs.replace(outcome, processes={BROKER: os.getpid(), **outcome.processes})


def _allow_connections(count: int) -> None:
    """Each agent's connection is an open file, and the usual soft limit is 1,024."""
    if sys.platform == "win32":
        return
    import resource

    wanted, (soft, hard) = count + _SPARE_FILES, resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY and hard < wanted:
        raise InputError(
            f"{count:,} agents need {wanted:,} open files, and this user may have {hard:,}; "
            "raise the hard limit (`ulimit -Hn`, or nofile in limits.conf)"
        )
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
