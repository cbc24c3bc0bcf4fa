"""What an agent's process may touch: its own folder, the public file, the code and its output."""

import os
import site
import sys
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from ..market.errors import InputError
from ..scenarios.locate import BUNDLED, PUBLIC_FILE
from . import landlock
from .plugins import code_of
from .task import AgentTask

NO_LANDLOCK = "this system offers no Landlock (it needs Linux 5.13 or later, with Landlock enabled)"

_PACKAGE = Path(__file__).resolve().parents[1]
_FOLDERS = ("agents", "broker", "market", "protocols", "scenarios", "study")
_SYSTEM = (
    *("/lib", "/lib64", "/usr/lib", "/usr/lib64", "/usr/share/zoneinfo", "/dev/urandom"),
    *("/etc/ld.so.cache", "/etc/localtime"),
    # To look up the broker's host name.
    *("/etc/hosts", "/etc/host.conf", "/etc/resolv.conf", "/etc/nsswitch.conf", "/etc/gai.conf"),
)
_CODE_SUFFIXES = (".py", ".so", ".libs", ".dist-info")

Rule = tuple[Path, int]


def confine(task: AgentTask) -> str:
    """Confine this process for good, and return `landlock`; or return `none` if it cannot be."""
    switched_off = os.environ.get("FLEXRELAY_LANDLOCK") == "off"
    if switched_off or not landlock.version():
        if task.require_isolation:
            why = "FLEXRELAY_LANDLOCK is off" if switched_off else NO_LANDLOCK
            raise InputError(f"--require-isolation cannot be met: {why}")
        return "none"
    port = task.address.rpartition(":")[2] if task.address.startswith("tcp://") else ""
    landlock.restrict(_rules(task), int(port) if port.isdecimal() and int(port) < 2**16 else None)
    return "landlock"


def _rules(task: AgentTask) -> Iterator[Rule]:
    scenario, out = Path(task.scenario).resolve(), Path(task.out).resolve()
    private = {scenario, BUNDLED, _PACKAGE, *(Path(path).resolve() for path in task.hidden)}
    plugins = [path for source in task.plugins for path in code_of(source)]
    for path in (*_code(), *plugins, scenario / task.name):
        yield from _all_but(path.resolve(), private)
    for entry in _entries(scenario / task.name):
        # A table may be a link to one that several scenarios share.
        if entry.is_symlink() and entry.is_file():
            yield entry, landlock.READ_FILE
    for file in (scenario / PUBLIC_FILE, *task.inputs):
        yield Path(file), landlock.READ_FILE
    yield out, landlock.READ | landlock.WRITE
    yield Path(os.devnull), landlock.READ | landlock.WRITE


def _code() -> Iterator[Path]:
    yield from map(Path, _SYSTEM)
    yield from (_PACKAGE / folder for folder in _FOLDERS)
    homes = [Path(home) for home in (sys.prefix, sys.base_prefix, site.getuserbase())]
    # Shared libraries, which the interpreter's own modules load when first used.
    yield from (path for path in _entries(Path(sys.base_prefix, "lib")) if ".so" in path.name)
    for folder in (Path(entry) for entry in sys.path if entry):
        if any(home in folder.parents for home in homes):
            yield folder
            continue
        # A folder on PYTHONPATH may hold the user's data too, so only its modules count as code.
        for entry in _entries(folder):
            if entry.suffix in _CODE_SUFFIXES or os.path.isfile(entry / "__init__.py"):
                yield entry


def _all_but(path: Path, private: Collection[Path]) -> Iterable[Rule]:
    """Landlock cannot deny part of what it allows, so each branch around a private folder is named.

    The folders on the way stay listable, as imports need that. Names are all that it shows.
    """
    if path in private:
        return
    if not any(path in folder.parents for folder in private):
        yield path, landlock.READ
        return
    yield path, landlock.READ_DIR
    for entry in _entries(path):
        target = entry.resolve() if entry.is_symlink() else entry
        if target == entry or not any(
            target == folder or target in folder.parents or folder in target.parents
            for folder in private
        ):
            yield from _all_but(target, private)


def _entries(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except OSError:
        return []
