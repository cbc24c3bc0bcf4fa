"""A user's OpenDSS script on its way into a DSO's folder."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import dropwhile
from pathlib import Path

from ....market.errors import InputError
from ....market.formulations.opendss.commands import ScriptError, quoted
from ...format.locate import MASTER_FILE
from ...format.opendss.files import lines_of
from ...format.opendss.script import Script
from ...tables.size_caps import MAX_FILE_BYTES
from ..doubts import Doubt, Values

SCRIPT_FOLDER = "script"
_HEADING = f"! Made by flexrelay import. The files in {SCRIPT_FOLDER}/ are copies, with no change."
_FIRST_WORDS = ("clear", "clearall", "new", "redirect", "compile", "set", "var", "cd")


@dataclass
class Changes:
    """What the DSO's master has after the user's."""

    lines: list[str] = field(default_factory=list)
    profiles: dict[str, Values] = field(default_factory=dict)
    """The values of the shapes that the lines add."""

    def add(self, other: "Changes") -> None:
        self.lines += other.lines
        self.profiles |= other.profiles


class Circuit:
    def __init__(self, master: Path, commands: Sequence[str] = ()) -> None:
        """The user's `commands` follow the master's."""
        if not os.path.isfile(master):
            raise InputError(f"{master}: there is no such file")
        self.master, self._commands = master, commands
        self.script = self.opened()
        self.changes = Changes()
        self.forecasts: dict[str, Values] = {}
        self.doubts: dict[str, Doubt] = {}
        """Both are of the shapes that err."""
        self.buses = self.branches = 0
        self.most_mw = 0.0
        """The greatest flow at the source, before any market."""

    def opened(self) -> Script:
        """Afresh, and without the `changes`."""
        ending = ((f'--dss-command "{own}"', own) for own in self._commands)
        return Script(self.master.parent, self.master.name, confined=False, ending=ending)

    @property
    def outside(self) -> list[str]:
        """The files that it names beyond its master's folder."""
        files = self.script.files
        return [files.label(own) for own in files.found if not own.is_relative_to(files.home)]

    def save(self, folder: Path) -> None:
        """The files keep their places to each other, so that no name in them must change."""
        files = self.script.files
        top = Path(os.path.commonpath([*files.folders, *(own.parent for own in files.found)]))
        for own in (*files.folders, *(own.parent for own in files.found)):
            (folder / SCRIPT_FOLDER / own.relative_to(top)).mkdir(parents=True, exist_ok=True)
        for own in files.found:
            shutil.copyfile(own, folder / SCRIPT_FOLDER / own.relative_to(top))
        first = (SCRIPT_FOLDER / next(iter(files.found)).relative_to(top)).as_posix()
        name = quoted(first) if '"' in first else f'"{first}"'
        given = ["! From --dss-command:", *self._commands, ""] if self._commands else []
        lines = (_HEADING, f"Redirect {name}", *given, *self.changes.lines)
        (folder / MASTER_FILE).write_text("\n".join(lines) + "\n", encoding="utf-8")
        if files.has_full_paths:
            self._check_copy(folder)

    def _check_copy(self, folder: Path) -> None:
        """There a full path stands for the file with its longest end."""
        own = self.opened().commands
        own = own[: len(own) - len(self.script.completion)]
        if Script(folder).commands[: len(own)] != own:
            raise InputError(
                f"{self.master.name}: its copy reads other files than it does; "
                "name each by its path from the master's folder"
            )


def is_script(source: str) -> bool:
    """A text file is one if its first command is among those that scripts begin with."""
    path = Path(source)
    if path.suffix.lower() == ".dss":
        return True
    if path.suffix.lower() not in (".txt", "") or not os.path.isfile(path):
        return False
    try:
        lines = lines_of(path) if path.stat().st_size <= MAX_FILE_BYTES else ()
        first = next((line for _, line in lines if not line.startswith(("!", "//"))), "?")
    except ScriptError:
        return False
    return first.replace("!", " ").split()[0].lower() in _FIRST_WORDS


def changes_in(folder: Path) -> list[str]:
    """What a DSO's master has after the user's own. Nothing, if no import has made it."""
    masters = (own for own in folder.iterdir() if own.name.lower() == MASTER_FILE)
    first, *lines = (line for _, line in lines_of(next(masters)))
    own = dropwhile(lambda line: not line.lower().startswith("redirect"), lines)
    return list(own)[1:] if first == _HEADING else []
