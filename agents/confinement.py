"""What an agent's process may touch: its own folder, the public file, the code and its output."""

import mimetypes
import os
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..broker.frames import Isolation
from ..market.errors import InputError, writing
from ..scenarios.format.locate import BUNDLED, PUBLIC_FILE
from . import landlock
from .code_paths import OWN_FOLDERS, PACKAGE, code_in, code_paths, entries, own_code, sources_among
from .grants import granted, granted_rules
from .plugins import code_of
from .task import TEMPORARY, AgentTask

NO_LANDLOCK = "this system offers no Landlock (it needs Linux 5.13 or later, with Landlock enabled)"

_SYSTEM = (
    *("/lib", "/lib64", "/usr/lib", "/usr/lib64", "/usr/share/zoneinfo", "/dev/urandom"),
    *("/etc/ld.so.cache", "/etc/localtime"),
    # To look up the broker's host name.
    *("/etc/hosts", "/etc/host.conf", "/etc/resolv.conf", "/etc/nsswitch.conf", "/etc/gai.conf"),
)
# What libraries look at as they load. None of it is a party's data.
_FOR_PLUGINS = (
    *("/usr/share", "/usr/local/share", "/usr/local/lib", "/etc/fonts", "/etc/ssl/certs"),
    *("/etc/ssl/openssl.cnf", "/etc/pki/tls/certs", "/etc/pki/ca-trust", "/etc/timezone"),
    *("/etc/passwd", "/etc/group", "/etc/os-release", "/etc/lsb-release", "/etc/debian_version"),
    *("/etc/services", "/etc/protocols", "/etc/matplotlibrc", "/dev/random", "/dev/zero"),
    *("/proc/self", "/proc/cpuinfo", "/proc/meminfo", "/proc/stat", "/proc/version"),
    *("/sys/devices/system/cpu", "/sys/devices/system/node", "/sys/fs/cgroup"),
    *("/sys/kernel/mm/transparent_hugepage", *map(str, mimetypes.knownfiles)),
)
# Libraries would otherwise keep their files in the user's home, which all agents share.
_TEMPORARY_PLACES = (
    *("TMPDIR", "TEMP", "TMP", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"),
    *("MPLCONFIGDIR", "NUMBA_CACHE_DIR"),
)

# Plain strings, as pathlib would make this a quarter of an agent's work.
Rule = tuple[str, int]


@contextmanager
def confined(task: AgentTask) -> Iterator[Isolation]:
    """Confine this thread for good, if that can be done. Plugins have a folder for the block."""
    if not task.plugins:
        yield _confine(task)
        return
    with writing(folder := Path(task.out, TEMPORARY).absolute()):
        folder.mkdir(mode=0o700, exist_ok=True)
    os.environ.update(dict.fromkeys(_TEMPORARY_PLACES, str(folder)))
    tempfile.tempdir = str(folder)
    try:
        yield _confine(task)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _confine(task: AgentTask) -> Isolation:
    switched_off = os.environ.get("FLEXRELAY_LANDLOCK") == "off"
    if switched_off or not landlock.version():
        if task.require_isolation:
            why = "FLEXRELAY_LANDLOCK is off" if switched_off else NO_LANDLOCK
            raise InputError(f"--require-isolation cannot be met: {why}")
        return "none"
    port = task.address.rpartition(":")[2] if task.address.startswith("tcp://") else ""
    ports = [int(each) for each in (port, *granted(task.grants, "port")) if each.isdecimal()]
    landlock.restrict(_rules(task), ports)
    return "landlock"


def _rules(task: AgentTask) -> Iterator[Rule]:
    scenario = os.path.realpath(task.scenario)
    own = os.path.join(scenario, task.name)
    private = {scenario, str(BUNDLED), str(PACKAGE), *map(os.path.realpath, task.hidden)}
    above = {str(parent) for folder in private for parent in Path(folder).parents}
    libraries, sources = code_paths()
    system = (
        (*_SYSTEM, *_FOR_PLUGINS, *(os.path.join(sys.prefix, n) for n in ("share", "pyvenv.cfg")))
        if task.plugins
        else _SYSTEM
    )
    for path in (*libraries, *map(os.path.realpath, (*system, own))):
        yield from _all_but(path, private, above)
    plugins = sources_among((path for each in task.plugins for path in code_of(each)), libraries)
    for source in {*sources, *plugins} - private:
        yield source, landlock.READ_DIR
        yield from ((path, landlock.READ) for path in code_in(source, private))
    yield from ((folder, landlock.READ_DIR) for folder in OWN_FOLDERS)
    yield from ((path, landlock.READ) for path in own_code())
    for entry in entries(own):
        # A table may be a link to one that several scenarios share.
        if entry.is_symlink() and entry.is_file():
            yield entry.path, landlock.READ_FILE
    for file in (os.path.join(scenario, PUBLIC_FILE), *task.inputs):
        yield file, landlock.READ_FILE
    yield task.out, landlock.READ | landlock.WRITE
    yield os.devnull, landlock.READ | landlock.WRITE
    if task.plugins:
        yield os.path.join(task.out, TEMPORARY), landlock.MAKE_SPECIAL
    yield from granted_rules(task.grants)


def _all_but(path: str, private: Collection[str], above: Collection[str]) -> Iterator[Rule]:
    """Landlock cannot deny part of what it allows, so each branch around a private folder is named.

    The folders `above` the private ones stay listable, as imports need that. It shows only names.
    """
    if path in private:
        return
    if path not in above:
        yield path, landlock.READ
        return
    yield path, landlock.READ_DIR
    for entry in entries(path):
        if not entry.is_symlink():
            yield from _all_but(entry.path, private, above)
        elif (target := os.path.realpath(entry)) not in above and not any(
            Path(target).is_relative_to(folder) for folder in private
        ):
            yield target, landlock.READ
