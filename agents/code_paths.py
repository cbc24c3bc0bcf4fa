"""Where the code that an agent may import lies: installed libraries, and sources."""

import os
import site
import sys
import sysconfig
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]
OWN_FOLDERS = [
    str(PACKAGE / name)
    for name in ("agents", "broker", "market", "protocols", "scenarios", "study")
]
_CODE_FILES = (".py", ".pyc", ".so")
_CODE_FOLDERS = ("__pycache__", ".libs", ".dist-info")


@cache
def code_paths() -> tuple[list[str], list[str]]:
    """The libraries, which hold data of their own, and the sources, which may hold the user's.

    The same for every agent, so a process that forks them can work it out once.
    """
    libraries, sources, installed = [], [], []
    for folder in filter(None, sys.path):
        if _is_for_libraries(folder):
            libraries.append(folder)
            installed += [entry.path for entry in entries(folder)]
        else:
            installed += _installed_in(folder)
            libraries += _installed_in(folder)
            sources += [entry.path for entry in entries(folder) if _is_importable(entry)]
    for target in filter(None, map(_linked_to, installed)):
        libraries += _installed_in(os.path.dirname(target))
        sources.append(target)
    # Shared libraries, which the interpreter's own modules load when first used.
    libraries += [e.path for e in entries(os.path.join(sys.base_prefix, "lib")) if ".so" in e.name]
    libraries = list(dict.fromkeys(map(os.path.realpath, libraries)))
    return libraries, sources_among(sources, libraries)


def sources_among(paths: Iterable[str | Path], libraries: Collection[str]) -> list[str]:
    """The real paths of those that lie in no library."""
    within = tuple(library + os.sep for library in libraries)
    real = dict.fromkeys(os.path.realpath(path) for path in paths)
    return [path for path in real if not (path + os.sep).startswith(within)]


@cache
def own_code() -> list[str]:
    return [path for folder in OWN_FOLDERS for path in code_in(folder, ())]


def code_in(source: str, private: Collection[str]) -> Iterator[str]:
    """Each module of a source by itself, so that nothing beside it, now or later, goes with it."""
    if source in private:
        return
    name = os.path.basename(source)
    if name.endswith((*_CODE_FILES, *_CODE_FOLDERS)) or ".so." in name:
        if os.path.isfile(source) != name.endswith(_CODE_FOLDERS):
            yield source
        return
    for entry in entries(source):
        if not entry.is_dir() or entry.name.endswith(_CODE_FOLDERS):
            yield from code_in(entry.path, private)
        # A link to a folder above would lead round in a circle.
        elif entry.name.isidentifier() and not Path(source).is_relative_to(
            folder := os.path.realpath(entry)
        ):
            yield from code_in(folder, {*private, source})


def entries(folder: str) -> list[os.DirEntry[str]]:
    try:
        return list(os.scandir(folder))
    except OSError:
        return []


def _is_for_libraries(folder: str) -> bool:
    """Not any folder of the environment: pip checks editable packages out into its `src`."""
    path, standard = Path(folder), Path(sysconfig.get_path("stdlib"))
    homes = map(Path, (sys.prefix, sys.base_prefix, site.getuserbase()))
    is_site = path.name in ("site-packages", "dist-packages", "lib-dynload")
    return (
        path.is_relative_to(standard)
        or path.suffix in (".zip", ".egg")
        or (is_site and any(home in path.parents for home in homes))
    )


def _is_importable(entry: os.DirEntry[str]) -> bool:
    is_package = os.path.isfile(f"{entry.path}/__init__.py")
    return is_package or entry.name.endswith((*_CODE_FILES, *_CODE_FOLDERS))


@cache
def _installed_in(folder: str) -> list[str]:
    """The entries that an installer has recorded as its own."""
    names: set[str] = set()
    for entry in entries(folder):
        if entry.name.endswith(".dist-info"):
            with suppress(OSError):
                rows = Path(entry, "RECORD").read_text("utf-8", "replace").splitlines()
                names.update(row.partition(",")[0].partition("/")[0] for row in rows)
    return [entry.path for entry in entries(folder) if entry.name in names]


def _linked_to(path: str) -> str | None:
    """Where an installed entry really is, if it is a link or a folder of links."""
    if os.path.islink(path):
        return os.path.realpath(path)
    for entry in entries(path):
        if entry.is_symlink():
            folder = os.path.dirname(os.path.realpath(entry))
            if os.path.basename(folder) == os.path.basename(path):
                return folder
    return None
