"""An OpenDSS script and the files that it names, as one list of commands that names none.

The engine runs each command as it is read, so a fault has its file and line.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ....market.errors import InputError
from ....market.formulations.opendss.commands import (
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
from ..locate import MASTER_FILE
from .bases import voltage_bases
from .files import Files, fault_in, lines_of
from .mistakes import missed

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

    def __init__(
        self,
        folder: Path,
        master: str = MASTER_FILE,
        confined: bool = True,
        ending: Iterable[tuple[str, str]] = (),
    ) -> None:
        """If it is `confined`, it may read only what is in the folder. The commands of `ending`
        follow the master's, each after the place that a fault of it has."""
        self.files = Files(folder, confined)
        self.commands: list[str] = []
        """Each load shape has only its peak there."""
        self.completion: list[str] = []
        """The last of the commands, which the script itself lacks."""
        self.notes: list[tuple[str, str]] = []
        self.mistakes: list[tuple[str, str]] = []
        """Like the `notes`, each has its place. A run warns of these too."""
        self.mode = "snapshot"
        """The last that it sets, in lower case and perhaps cut short."""
        self.unsettled = ""
        """The place of its last Solve, if that has not converged."""
        self._lasting: list[str] = []
        """The commands that outlast a Clear."""
        self._variables: dict[str, str] = {}
        self._open: list[Path] = []
        self._listed: set[str] = set()
        self._changed: dict[str, None] = {}
        """The load shapes that are in `commands`, and those that have changed since."""
        self._has_data = self._has_bases = self._has_own_base = False
        self.place = self.files.label(self.files.here / master)
        try:
            self.context: Any = new_context()
            self._read(path := self.files.find(master))
            for self.place, line in ending:
                command = screened(line, self.context)
                if command.is_for_the_reader or command.names_a_file or not line.isprintable():
                    raise ScriptError("it must be one command that names no file and no variable")
                self._take(command)
            self.place = self.files.label(path)
            self._finish()
        except ScriptError as error:
            raise InputError(f"{self.place}: {error}") from None

    def keep(self, text: str) -> None:
        """Run a command, and add it."""
        self._list_shapes()
        run(self.context, text)
        self.commands.append(text)

    def add(self, lines: Iterable[str]) -> None:
        """As if the master ended with them."""
        for line in lines:
            self._take(screened(line, self.context))
        self._list_shapes()

    def value(self, owner: str, name: str) -> str:
        if owner.count(".") == 1:
            return run(self.context, f"? {quoted(f'{owner}.{name}')}").strip("[]() ")
        # The engine's query takes a second dot for the end of the name.
        run(self.context, f"select {quoted(owner)}")
        return self.context.ActiveCircuit.ActiveDSSElement.Properties(name).Val.strip("[]() ")

    def _finish(self) -> None:
        if not self.context.NumCircuits:
            raise ScriptError("the script makes no circuit")
        self._list_shapes()
        for name, path in self.files.moved.items():
            self.notes.append((self.place, f'{self.files.label(path)} is read for "{name}"'))
        self._complete_bases()
        if self._has_data:
            self._check_copy()

    def _complete_bases(self) -> None:
        """The engine's own list has American voltages only, and fits a bus to the nearest."""
        if self._has_own_base and not self._has_bases:
            return
        if not self._has_bases:
            listed = " ".join(f"{kv:g}" for kv in voltage_bases(self.context))
            remark = f"it sets no VoltageBases, so they are taken from its ratings: {listed} kV"
            self.notes.append((self.place, remark))
            self.completion.append(f"set voltagebases=[{listed}]")
        run(self.context, "makebuslist")
        is_whole = all(bus.kVBase for bus in self.context.ActiveCircuit.Buses)
        if self.completion or not (is_whole or self._has_own_base):
            self.completion.append("calcvoltagebases")
        for text in self.completion:
            self.keep(text)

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
            raise ScriptError(f"{self.files.label(path)} redirects to itself")
        self._open.append(path)
        self.files.here, label = path.parent, self.files.label(path)
        for number, line in lines_of(path):
            self.place = f"{label} line {number}"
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
                self.mode = value.lower()
            elif name == "datapath":
                self.files.enter(value)
        if command.verb in ("set", "solve"):
            self._has_bases |= "voltagebases" in dict(command.pairs)
        self._has_own_base |= command.verb == "setkvbase"
        if command.verb == "solve" and not self.mode.startswith("s"):
            remark = "this Solve is no snapshot, so it is left out"
            if self.mode.startswith(("da", "y")):
                remark = "the scenario's own periods take the place of this Solve through time"
            self.notes.append((self.place, remark))
            if command.pairs:
                self.keep(f"set {written(command.pairs)}")
        elif command.verb in ("clear", "clearall"):
            run(self.context, command.text)
            self.commands = list(self._lasting)
            self._listed, self._changed, self.mode, self.unsettled = set(), {}, "snapshot", ""
            self._has_bases = self._has_own_base = False
        elif command.kind == "loadshape" or (command.kind and command.names_a_file):
            self._load(command)
        elif command.names_a_file:
            raise ScriptError(f"{command.verb} cannot take a file here; write the values out")
        elif command.text:
            self.keep(command.text)
            self._has_missed(command)
            if command.verb == "solve":
                self.unsettled = self.place * (not self.context.ActiveCircuit.Solution.Converged)

    def _has_missed(self, command: Command) -> bool:
        if cause := missed(command, self.context):
            self.mistakes.append((self.place, cause))
        return bool(cause)

    def _follow(self, command: Command) -> None:
        if command.verb == "var":
            self._variables |= {name.lower(): quoted(value) for name, value in command.pairs}
        elif not command.pairs:
            raise ScriptError(f"{command.verb} needs a name")
        elif command.verb == "cd":
            self.files.enter(command.pairs[0][1])
        elif command.verb in COORDINATES:
            try:
                path = self.files.find(command.pairs[0][1])
                run(self.context, f"{command.verb} {quoted(str(path))}")
            except ScriptError as error:
                self.notes.append((self.place, f"{error}; the buses then have no places"))
        else:
            here = self.files.here
            self._read(self.files.find(command.pairs[0][1], ".dss"))
            self.files.here = here if command.verb == "redirect" else self.files.here

    def _load(self, command: Command) -> None:
        """The engine reads the files, and then tells what it has found."""
        self._has_data = True
        pairs = [(name, self._located(name, value)) for name, value in command.pairs]
        points = self._stated_points(command)
        try:
            run(self.context, (command.with_pairs(pairs) if command.names_a_file else command).text)
        except ScriptError:
            self._check_rows(command, "")
            raise
        if self._has_missed(command):
            return
        owner = self.context.ActiveCircuit.ActiveDSSElement.Name
        self._check_rows(command, owner)
        self._check_points(command, owner, points)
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

    def _stated_points(self, command: Command) -> float:
        """A shape's `npts`, in this command or before it. It is 0 if there is none."""
        if "npts" not in _DATA.get(command.kind, ("npts",)) or command.kind not in SERIES:
            return 0
        stated = dict(command.pairs).get("npts", "")
        with suppress(ScriptError, ValueError):
            if not stated and command.verb not in ("new", "batchedit"):
                owner = command.target or self.context.ActiveCircuit.ActiveDSSElement.Name
                stated = self.value(owner, "npts")
            return float(stated)
        return 0

    def _check_points(self, command: Command, owner: str, stated: float) -> None:
        """The engine shortens a shape to its file, and fills a short list up with zeros."""
        if not stated:
            return
        lists = (x for name, x in command.pairs if name.endswith("mult") and not is_file(x))
        counts = [len(own.replace(",", " ").split()) for own in lists]
        if (kept := int(self.value(owner, "npts"))) < stated:
            effect = "so it begins again early"
        elif (kept := min(counts, default=kept)) < stated:
            effect = "so the rest are 0"
        else:
            return
        cause = f"{owner.lower()} has npts={stated:g}, but only {kept:,} values"
        self.mistakes.append((self.place, f"{cause}, {effect}"))

    def _check_rows(self, command: Command, owner: str) -> None:
        """Of its text files. `owner` is the object that has read them, if the engine could."""
        for name, value in command.pairs:
            if name in ("csvfile", "pqcsvfile"):
                is_even = "interval" in _DATA.get(command.kind, ("interval",))
                if is_even and owner:
                    is_even = bool(float(self.value(owner, "interval")))
                elif is_even:
                    is_even = bool(dict(command.pairs).get("interval", "1").strip("0."))
                count = 3 if command.kind == "spectrum" else 2 - is_even + (name == "pqcsvfile")
                file, columns, skipped = value, range(count), 0
            elif is_file(value) and (given := list(words(value)))[0][0].lower() == "file":
                options = {key[:1].lower(): own for key, own in given[1:]}
                column = int(options["c"]) if options.get("c", "").isdecimal() else 1
                file, columns = given[0][1], [column - 1]
                skipped = options.get("h", "n")[0] in "yYtT"
            else:
                continue
            is_counted = owner and command.kind in SERIES
            key = _DATA.get(command.kind, ("npts",))[0]
            rows = int(self.value(owner, key)) if is_counted else None
            path = self.files.find(file)
            if cause := fault_in(path, columns, skipped, rows):
                raise ScriptError(f"{self.files.label(path)} {cause}")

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
            has_reactive = shapes.Qmult.size > 1 if shapes.Npts > 1 else self.value(owner, "qmult")
            text += f" qmult=[{reactive}]" * bool(has_reactive)
            self.commands.append(text)
        self._listed |= self._changed.keys()
        self._changed = {}
        self.value(active, "like")

    def _located(self, name: str, value: str) -> str:
        if name in FILE_PROPERTIES:
            return str(self.files.find(value))
        if not is_file(value):
            return value
        (key, file), *rest = words(value)
        return f'{key}="{self.files.find(file)}" {written(rest)}'
