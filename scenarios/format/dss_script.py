"""An OpenDSS script and the files that it names, as one list of commands that names none.

The engine runs each command as it is read, so a fault has its file and line.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...market.errors import InputError
from ...market.formulations.opendss.commands import (
    COORDINATES,
    FILE_PROPERTIES,
    SERIES,
    Command,
    ScriptError,
    is_file,
    new_context,
    quoted,
    run,
    screened,
    words,
    written,
)
from .locate import MASTER_FILE

# What a file gives to an object of each class.
_DATA = {
    "tshape": ("npts", "interval", "hour", "temp"),
    "priceshape": ("npts", "interval", "hour", "price"),
    "xycurve": ("npts", "xarray", "yarray"),
    "growthshape": ("npts", "year", "mult"),
    "spectrum": ("numharm", "harmonic", "%mag", "angle"),
}
_SAME = 1e-5
_VARIABLE = re.compile(r"@\w+")


class Script:
    """Raises `InputError` at the first fault, as the commands after it count on it."""

    def __init__(self, folder: Path) -> None:
        self._top = self._here = Path(os.path.abspath(folder))
        self.commands: list[str] = []
        """Each load shape has only its peak there."""
        self.notes: list[tuple[str, str]] = []
        self._lasting: list[str] = []
        """The commands that outlast a Clear."""
        self._variables: dict[str, str] = {}
        self._open: list[Path] = []
        self._listed: set[str] = set()
        self._changed: dict[str, None] = {}
        """The load shapes that are in `commands`, and those that have changed since."""
        self._has_data = False
        self._is_snapshot, self.place = True, f"{folder.name}/{MASTER_FILE}"
        try:
            self.context: Any = new_context()
            self._read(master := self._find(MASTER_FILE))
            self.place = self._label(master)
            self._finish()
        except ScriptError as error:
            raise InputError(f"{self.place}: {error}") from None

    def keep(self, text: str) -> None:
        """Run a command, and add it."""
        self._list_shapes()
        run(self.context, text)
        self.commands.append(text)

    def value(self, owner: str, name: str) -> str:
        return run(self.context, f"? {quoted(f'{owner}.{name}')}").strip("[]() ")

    def _finish(self) -> None:
        if not self.context.NumCircuits:
            raise ScriptError("the script makes no circuit")
        self._list_shapes()
        if not any(bus.kVBase for bus in self.context.ActiveCircuit.Buses):
            self.keep("calcvoltagebases")
        if self._has_data:
            self._check_copy()

    def _check_copy(self) -> None:
        """Some values are in `commands` as the engine has told them."""
        copy = new_context()
        for text in self.commands:
            run(copy, text)
        kva = []
        for context in (self.context, copy):
            run(context, "_solvedirect")
            kva.append(complex(*context.ActiveCircuit.TotalPower))
        if abs(kva[0] - kva[1]) > _SAME * (1 + abs(kva[0])):
            raise ScriptError(
                "the values in its files do not carry over; write them into the script"
            )

    def _read(self, path: Path) -> None:
        if path in self._open:
            raise ScriptError(f"{self._label(path)} redirects to itself")
        self._open.append(path)
        self._here = path.parent
        for number, line in _lines(path):
            self.place = f"{self._label(path)} line {number}"
            line = _VARIABLE.sub(lambda own: self._variables.get(own[0].lower(), own[0]), line)
            self._take(screened(line, self.context))
        self._open.pop()

    def _take(self, command: Command) -> None:
        if command.is_for_the_reader:
            self._follow(command)
            return
        if command.verb == "set" and (hertz := dict(command.pairs).get("defaultbasefrequency")):
            self._lasting = [f"set defaultbasefrequency={quoted(hertz)}"]
        for name, value in command.idle:
            if name == "mode":
                self._is_snapshot = value.lower().startswith("s")
            elif name == "datapath":
                self._enter(value)
        if command.verb == "solve" and not self._is_snapshot:
            self.notes.append((self.place, "this Solve is no snapshot, so it is left out"))
            if command.pairs:
                self.keep(f"set {written(command.pairs)}")
        elif command.verb in ("clear", "clearall"):
            run(self.context, command.text)
            self.commands = list(self._lasting)
            self._listed, self._changed, self._is_snapshot = set(), {}, True
        elif command.kind == "loadshape" or (command.kind and command.names_a_file):
            self._load(command)
        elif command.names_a_file:
            raise ScriptError(f"{command.verb} cannot take a file here; write the values out")
        elif command.text:
            self.keep(command.text)

    def _follow(self, command: Command) -> None:
        if command.verb == "var":
            self._variables |= {name.lower(): quoted(value) for name, value in command.pairs}
        elif not command.pairs:
            raise ScriptError(f"{command.verb} needs a name")
        elif command.verb == "cd":
            self._enter(command.pairs[0][1])
        elif command.verb in COORDINATES:
            try:
                run(self.context, f"{command.verb} {quoted(str(self._find(command.pairs[0][1])))}")
            except ScriptError as error:
                self.notes.append((self.place, f"{error}; the buses then have no places"))
        else:
            here = self._here
            self._read(self._find(command.pairs[0][1], ".dss"))
            self._here = here if command.verb == "redirect" else self._here

    def _enter(self, name: str) -> None:
        """A folder that is not here was on its author's machine, and held the master."""
        found = self._in_any_case(name)
        self._here = found if found and found.is_dir() else self._here

    def _load(self, command: Command) -> None:
        """The engine reads the files, and then tells what it has found."""
        self._has_data = True
        pairs = [(name, self._located(name, value)) for name, value in command.pairs]
        run(self.context, command.with_pairs(pairs).text if command.names_a_file else command.text)
        owner = self.context.ActiveCircuit.ActiveDSSElement.Name
        if command.kind == "loadshape":
            every = (f"loadshape.{name}" for name in self.context.ActiveCircuit.LoadShapes.AllNames)
            self._changed |= dict.fromkeys(
                every if command.verb == "batchedit" else [owner.lower()]
            )
            return
        kept = []
        for name, value in command.pairs:
            if not (name in FILE_PROPERTIES or is_file(value)):
                kept.append((name, value))
            elif not name:
                raise ScriptError("a value from a file needs the name of its property")
            else:
                names = (
                    _DATA[command.kind]
                    if name in FILE_PROPERTIES and command.kind in SERIES
                    else [name]
                )
                kept += [(own, x) for own in names if (x := self.value(owner, own))]
        self._list_shapes()
        self.commands.append(command.with_pairs(kept).text)

    def _list_shapes(self) -> None:
        """A load takes its size from the peak of a shape that is in kW."""
        if not self._changed:
            return
        shapes, active = (
            self.context.ActiveCircuit.LoadShapes,
            self.context.ActiveCircuit.ActiveDSSElement.Name,
        )
        for owner in self._changed:
            verb = "edit" if owner in (*self._listed, "loadshape.default") else "new"
            peak, reactive, actual = (
                self.value(owner, own) for own in ("pmax", "qmax", "useactual")
            )
            shapes.Name = owner.partition(".")[2]
            text = f"{verb} {quoted(owner)} npts=1 interval=1 mult=[{peak}] useactual={actual}"
            text += f" qmult=[{reactive}]" * bool(self.value(owner, "qmult"))
            self.commands.append(text)
        self._listed |= self._changed.keys()
        self._changed = {}
        self.value(active, "like")

    def _located(self, name: str, value: str) -> str:
        if name in FILE_PROPERTIES:
            return str(self._find(value))
        if not is_file(value):
            return value
        (key, file), *rest = words(value)
        return f'{key}="{self._find(file)}" {written(rest)}'

    def _find(self, name: str, *endings: str) -> Path:
        for path in filter(None, (self._in_any_case(name + end) for end in ("", *endings))):
            if os.path.isfile(path):
                return path
        if not self._normal(name).is_relative_to(self._top):
            top = self._top.name
            raise ScriptError(
                f'"{name}" lies outside {top}/, which is all that {top} may read; copy it in'
            )
        raise ScriptError(f'there is no file "{name}"')

    def _normal(self, name: str) -> Path:
        return Path(os.path.normpath(self._here / name.replace("\\", "/")))

    def _in_any_case(self, name: str) -> Path | None:
        """Within the operator's folder."""
        if not (wanted := self._normal(name)).is_relative_to(self._top):
            return None
        path = self._top
        for part in wanted.relative_to(self._top).parts:
            if not os.path.exists(path / part):
                listed = sorted(os.listdir(path)) if os.path.isdir(path) else ()
                alike = [own for own in listed if own.casefold() == part.casefold()]
                if alike[1:]:
                    raise ScriptError(f'"{name}" may be {" or ".join(alike)}')
                if not alike:
                    return None
                (part,) = alike
            path /= part
        return path

    def _label(self, path: Path) -> str:
        return path.relative_to(self._top.parent).as_posix()


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """Without block comments, which the engine takes to be whole lines."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ScriptError(f"cannot read {path.name}: {error.strerror}") from None
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    is_comment = False
    for number, line in enumerate(re.split(r"\r\n?|\n", text), start=1):
        if is_comment := is_comment or line.startswith("/*"):
            is_comment = "*/" not in line
        elif line.strip():
            yield number, line.strip()
