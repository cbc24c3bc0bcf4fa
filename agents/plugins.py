"""A user's own schemes, strategies and devices, from a Python file or an entry point.

A plugin's source is a file's absolute path or a module's name. An agent loads only the sources
that its own user gave it, never one that the broker names.
"""

import hashlib
import importlib
import importlib.metadata
import importlib.util
import inspect
import os
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Generic, TypeVar

from ..market.errors import InputError, meant, unknown
from ..protocols.catalogue import built_in, named_classes
from ..protocols.scheme import DayScheme
from . import strategies
from .strategies import Strategy

if TYPE_CHECKING:
    from .fleets.devices import Device

DEVICES = "flexrelay.devices"
"""The group of their entry points."""

T = TypeVar("T", DayScheme, Strategy)
N = TypeVar("N")


@dataclass(frozen=True)
class Catalogue(Generic[T]):
    what: str
    base: type[T]
    group: str
    """Of entry points."""
    built_in: Callable[[], Mapping[str, type[T]]]

    def installed(self) -> dict[str, str]:
        return installed_in(self.group)

    def spelled(self, reference: N) -> N:
        """A name in its own letter case. Anything else stays as it is."""
        if not isinstance(reference, str) or reference in self.built_in():
            return reference
        return meant(reference, [*self.built_in(), *self.installed()])

    def resolve(self, reference: str | Path) -> tuple[type[T], str | None]:
        """The class and its source, from a name, `FILE.py` or `FILE.py:NAME`."""
        if not isinstance(reference, str | Path):
            raise InputError(f"a {self.what} is a name or a .py file's path, not {reference!r}")
        reference = str(reference)
        file, dot_py, name = reference.rpartition(".py")
        if dot_py and name[:1] in ("", ":"):
            source = str(Path(file + dot_py).expanduser().resolve())
            return self._pick(source, name[1:]), source
        if (reference := self.spelled(reference)) in self.built_in():
            return self.built_in()[reference], None
        if reference not in (installed := self.installed()):
            if "," in reference:
                raise InputError(f'"{reference}" is a list; repeat --{self.what} for each name')
            choices = unknown(self.what, reference, [*self.built_in(), *installed])
            raise InputError(f"{choices}, or give a .py file")
        return self._pick(installed[reference], reference), installed[reference]

    def find(self, name: str, sources: Iterable[str]) -> type[T]:
        """A class by its name, among the built-in ones and those in `sources`."""
        if name in self.built_in():
            return self.built_in()[name]
        for source in sources:
            if found := named_classes(load(source), self.base).get(name):
                return found
        raise InputError(f'the {self.what} "{name}" is not known here; give its file with --plugin')

    def _pick(self, source: str, name: str) -> type[T]:
        found = named_classes(load(source), self.base)
        if not found:
            raise InputError(f"{source} defines no subclass of {self.what.title()} with a `name`")
        if not name and len(found) > 1:
            raise InputError(f"{source} defines {', '.join(found)}; pick one with FILE.py:NAME")
        name = meant(name, found) or next(iter(found))
        if name not in found:
            raise InputError(f"{source}: {unknown(self.what, name, found)}")
        if name in self.built_in():
            raise InputError(f'{source}: "{name}" is a built-in {self.what}; pick another name')
        missing: list[str] = sorted(getattr(found[name], "__abstractmethods__", ()))
        if issubclass(kind := found[name], DayScheme):
            missing += [] if hasattr(kind, "allowed") else ["allowed"]
            roles = [role for role in ("dso", "tso", "dso_day", "tso_day") if hasattr(kind, role)]
            plain = [r for r in roles if not inspect.iscoroutinefunction(getattr(kind, r))]
            missing += [f"`async` before `def {role}`" for role in plain]
        if missing:
            raise InputError(f"{source}: {found[name].__name__} lacks {' and '.join(missing)}")
        return found[name]


SCHEMES = Catalogue("scheme", DayScheme, "flexrelay.schemes", built_in)
STRATEGIES = Catalogue(
    "strategy", Strategy, "flexrelay.strategies", lambda: named_classes(strategies, Strategy)
)


def resolve_devices(references: object) -> dict[str, str]:
    """The source of each kind of device in these files, or of these entry points, by its name."""
    listed = [references] if isinstance(references, str | Path) else references
    if not (isinstance(listed, list | tuple) and all(isinstance(r, str | Path) for r in listed)):
        raise InputError(f"--device takes .py files, not {references!r}")
    sources, installed = [], installed_in(DEVICES) if listed else {}
    for reference in map(str, listed):
        if not (reference.endswith(".py") or reference in installed):
            raise InputError(f'--device takes a .py file or an installed kind, not "{reference}"')
        sources.append(installed.get(reference) or str(Path(reference).expanduser().resolve()))
    found = {name: source for source, name, _ in _devices(sources)} if sources else {}
    for source in (source for source in sources if source not in found.values()):
        raise InputError(f"{source} defines no subclass of Device with a `name`")
    return found


def device_parameters(references: Sequence[str] | None) -> dict[str, Mapping[str, float | None]]:
    """By kind: for a command that reads a fleets.csv, and runs no device."""
    kinds = devices_in(resolve_devices(references).values()) if references else {}
    return {name: kind.parameters for name, kind in kinds.items()}


def devices_in(sources: Iterable[str]) -> dict[str, "type[Device]"]:
    return {name: kind for _, name, kind in _devices(sources)}


def _devices(sources: Iterable[str]) -> "Iterator[tuple[str, str, type[Device]]]":
    """Each kind, once it is checked, after its source and its name."""
    # Imported here so that no command waits for Mesa without need.
    from .fleets.devices import BUILT_IN, Device, parameter_fault

    names = set(BUILT_IN)
    for source in dict.fromkeys(sources):
        for name, kind in named_classes(load(source), Device).items():
            if name in names:
                raise InputError(f'{source}: there is already a kind of device named "{name}"')
            if missing := [m for m in ("plan", "step") if getattr(kind, m) is getattr(Device, m)]:
                raise InputError(f"{source}: {kind.__name__} lacks {' and '.join(missing)}")
            if cause := parameter_fault(kind):
                raise InputError(f"{source}: {cause}")
            names.add(name)
            yield source, name, kind


def installed_in(group: str) -> dict[str, str]:
    """The module of each entry point, by name."""
    return {e.name: e.module for e in importlib.metadata.entry_points(group=group)}


def load(source: str) -> ModuleType:
    """A file is read anew if it has changed, so that a notebook sees each edit."""
    try:
        if not source.endswith(".py"):
            return importlib.import_module(source)
        code = Path(source).read_bytes()
        name = "flexrelay_plugin_" + hashlib.sha256(os.fsencode(source) + code).hexdigest()[:16]
        if name not in sys.modules:
            sys.modules[name] = module = ModuleType(name)
            module.__file__ = source
            try:
                exec(compile(code, source, "exec"), vars(module))
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]
    except (Exception, SystemExit) as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == source
        ]
        place = f"{source} line {lines[-1]}" if lines else source
        raise InputError(f"{place}: {type(error).__name__}: {error}") from None


def code_of(source: str) -> Iterator[Path]:
    """What a confined process needs to load a source, found without running any of it."""
    if source.endswith(".py"):
        yield Path(source)
    elif spec := importlib.util.find_spec(source.partition(".")[0]):
        yield from map(Path, spec.submodule_search_locations or [str(spec.origin)])
