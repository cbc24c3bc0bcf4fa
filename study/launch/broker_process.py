"""The life of the broker's process."""

import math
import os
import sys
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from pathlib import Path

from msgspec.structs import replace

from ...agents.plugins import SCHEMES
from ...broker.exchange import Exchange
from ...broker.journal import EARLIER_FILE, JOURNAL_FILE, journal_line, set_aside
from ...broker.keys import BrokerKey, read_key
from ...broker.outcome import PIECES_FILE, Outcome, Piece
from ...broker.server import Server
from ...market.errors import InputError, WriteError
from ...protocols.catalogue import configure
from ...scenarios.format.public import read_system
from ...scenarios.tables.writing import append, append_file, write_file
from ..files.json_files import encode
from ..plans.external import External
from .bundles import ADDRESS_FILE, BUNDLE
from .jobs import BROKER, BrokerTask

_SPARE_FILES = 64


def host(
    task: BrokerTask,
    log: Callable[[str], object],
    wait_s: float = math.inf,
    on_piece: Callable[[], object] = lambda: None,
) -> Outcome:
    system = read_system(Path(task.scenario))
    settings = task.settings
    scheme = configure(
        SCHEMES.find(task.start.scheme, settings.plugins), task.start.options, system
    )
    _allow_connections(len(system.agents))
    key = read_key(Path(task.key_file), BrokerKey)
    # Unbuffered, so that the journal is whole up to the moment of any crash.
    with open(Path(task.out) / JOURNAL_FILE, "ab", buffering=0) as journal:
        kept = [journal.tell()]

        def forget() -> None:
            journal.truncate(kept[0])
            journal.seek(kept[0])

        def keep(piece: Piece) -> None:
            processes = {BROKER: os.getpid(), **piece.processes}
            piece = replace(piece, processes=processes, journal_bytes=journal.tell())
            append_file(Path(task.out) / PIECES_FILE, encode(piece) + b"\n")
            if piece.goes_again:
                with open(Path(task.out) / EARLIER_FILE, "ab", buffering=0) as earlier:
                    for line in set_aside(Path(task.out), piece.repeat):
                        append(earlier, line)
                journal.truncate(0)
                journal.seek(0)
            kept[0] = journal.tell()
            on_piece()

        exchange = Exchange(
            system,
            scheme,
            task.start,
            lambda entry: append(journal, journal_line(entry)),
            keep,
            settings.links(),
            settings.require_isolation,
            task.stretch,
            forget,
        )

        def note(line: str) -> None:
            # The last agent's joining is logged before any agent hears that the market is open.
            if task.opened_file and exchange.started and not os.path.exists(task.opened_file):
                write_file(Path(task.opened_file), "")
            log(line)

        with closing(Server(exchange, key, settings.timeout, note)) as server:
            try:
                try:
                    _listen(task, server, system.agents)
                except InputError as error:
                    return Outcome("", str(error), {})
                server.serve(task.external.wait_s if task.external else wait_s)
            except WriteError as error:
                with suppress(WriteError):
                    server.break_off("the broker failed", f": {error}")
            except KeyboardInterrupt:
                # Until the market opens, the agents wait for the broker to be started again.
                if exchange.started:
                    server.break_off("the broker was stopped")
                raise
    return exchange.outcome()


def _listen(task: BrokerTask, server: Server, agents: Iterable[str]) -> None:
    address = own = server.listen(task.address, agents)
    if external := task.external:
        if external.address != task.address:
            address = server.listen(external.address, external.names)
        _invite(external, address.removeprefix("tcp://"), Path(task.out))
    if task.address_file:
        write_file(Path(task.address_file), own)


def _invite(external: External, address: str, out: Path) -> None:
    for every, own in (("0.0.0.0:", "127.0.0.1:"), ("[::]:", "[::1]:")):
        address = own + address.removeprefix(every) if address.startswith(every) else address
    for name in external.names:
        write_file(out / name / BUNDLE / ADDRESS_FILE, f"{address}\n")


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
