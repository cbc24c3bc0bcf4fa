"""On a worker: a placed agent's own folder, and the folder that keeps its tables."""

import os
import time
from contextlib import suppress
from pathlib import Path

from ...agents.grants import OWNER_FILE
from ...agents.own_files import CARRIED_FILE
from ...market.errors import InputError
from ...market.system import System
from ...scenarios.format.locate import PUBLIC_FILE
from ...scenarios.format.public import read_system
from ...scenarios.tables.writing import write_file
from ..files.folders import RUNS, numbered, safe_name
from .jobs import AGENT_LOG


def own_folder(agent: str, given: str, system: System) -> Path:
    """`given` holds its tables, or is a scenario or bundle. No private file is opened here."""
    folder = Path(os.path.realpath(os.path.expanduser(given)))
    if os.path.isfile(folder / PUBLIC_FILE):
        if read_system(folder).fingerprint != system.fingerprint:
            raise InputError(f"{folder / PUBLIC_FILE}, given for {agent}, differs from the run's")
        folder = Path(os.path.realpath(folder / agent))
    if not os.path.isdir(folder):
        raise InputError(f"there is no folder {folder} for {agent}")
    return folder


def new_out(agent: str, folder: Path, label: str) -> Path:
    """Within its own folder, as that is the one place known to be fit for its data."""
    names = numbered(f"{time.strftime('%Y%m%d-%H%M%S')}-{safe_name(label)}")
    try:
        (folder / RUNS).mkdir(mode=0o700, exist_ok=True)
        while True:
            with suppress(FileExistsError):
                (out := folder / RUNS / next(names)).mkdir(mode=0o700)
                write_file(out / OWNER_FILE, f"{agent}\n")
                return out
    except OSError as error:
        raise InputError(
            f"cannot write to {folder / RUNS}, where {agent} keeps its tables: {error.strerror}"
        ) from None


def tidy_out(out: Path) -> None:
    """One with no table and no log goes."""
    with suppress(OSError):
        (out / CARRIED_FILE).unlink(missing_ok=True)
        if (log := out / AGENT_LOG).exists() and not log.stat().st_size:
            log.unlink()
        if os.listdir(out) == [OWNER_FILE]:
            (out / OWNER_FILE).unlink()
            out.rmdir()
            out.parent.rmdir()
