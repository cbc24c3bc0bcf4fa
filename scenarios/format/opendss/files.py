"""Finding and decoding the files that an OpenDSS script names, as it would on Windows."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from ....market.formulations.opendss.commands import ScriptError

_ABSOLUTE = re.compile(r"/|[A-Za-z]:")
_PLAIN_ROWS = re.compile(r"(?:[-+.\deE]++(?:[, \t] *+[-+.\deE]++)*+ *+\r?(?:\n|\Z))++", re.ASCII)
_END_OF_FILE = "\x1a"


class Files:
    def __init__(self, folder: Path, confined: bool) -> None:
        self.home = self.here = Path(os.path.abspath(folder))
        self._top = self.home if confined else Path(self.home.anchor)
        self._is_confined = confined
        self.found: dict[Path, None] = {}
        self.folders = {self.home}
        """Those that a name has led through."""
        self.has_full_paths = False
        self.moved: dict[str, Path] = {}
        """By its full path on another machine, the file that stands for it."""

    def find(self, name: str, *endings: str) -> Path:
        for path in (path for end in ("", *endings) for path in self._meant(name + end)):
            if os.path.isfile(path):
                self.found[path] = None
                if str(path).casefold() != str(self._normal(name)).casefold() and _is_full(name):
                    self.moved[name] = path
                return path
        if not self._normal(name).is_relative_to(self._top):
            top = self._top.name
            raise ScriptError(
                f'"{name}" lies outside {top}/, which is all that {top} may read; copy it in'
            )
        raise ScriptError(f'there is no file "{name}"')

    def enter(self, name: str) -> None:
        """A folder that is not here was on its author's machine, and held the master."""
        self.here = next(filter(os.path.isdir, self._meant(name)), self.here)
        self.folders.add(self.here)

    def label(self, path: Path) -> str:
        if self._is_confined:
            return path.relative_to(self.home.parent).as_posix()
        is_near = path.is_relative_to(self.home.parent)
        return Path(os.path.relpath(path, self.home) if is_near else path).as_posix()

    def _meant(self, name: str) -> Iterator[Path]:
        """A full path may be that of another machine. Then its longest end that is here counts."""
        wanted, parts = self._normal(name), os.path.normpath(name.replace("\\", "/")).split(os.sep)
        self.has_full_paths |= _is_full(name)
        if path := self._in_any_case(wanted):
            self.folders.add(self._normal("../" * parts.count("..") * (not _is_full(name))))
            yield path
        starts = (self.here, *(self.here.parents if self._is_confined else [self.home]))
        for skipped in range(1, len(parts)) if _is_full(name) else ():
            ends = (start.joinpath(*parts[skipped:]) for start in starts)
            yield from filter(None, map(self._in_any_case, ends))

    def _normal(self, name: str) -> Path:
        return Path(os.path.normpath(self.here / name.replace("\\", "/")))

    def _in_any_case(self, wanted: Path) -> Path | None:
        if not wanted.is_relative_to(self._top):
            return None
        path = self._top
        for part in wanted.relative_to(self._top).parts:
            if not os.path.exists(path / part):
                alike = [own for own in _listed(path) if own.casefold() == part.casefold()]
                if alike[1:]:
                    raise ScriptError(f'"{part}" may be {" or ".join(alike)}')
                if not alike:
                    return None
                (part,) = alike
            path /= part
        return path


def _is_full(name: str) -> bool:
    return bool(_ABSOLUTE.match(name.replace("\\", "/")))


def _listed(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except (OSError, ValueError):
        return []


def _text_of(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ScriptError(f"cannot read {path.name}: {error.strerror}") from None
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    return text.rstrip(_END_OF_FILE)


def lines_of(path: Path) -> Iterator[tuple[int, str]]:
    """Without block comments, which the engine takes to be whole lines."""
    is_comment = False
    lines = re.split(r"\r+\n|[\r\n]", _text_of(path).replace("\xa0", " "))
    for number, line in enumerate(map(str.strip, lines), start=1):
        if is_comment := is_comment or line.startswith("/*"):
            is_comment = "*/" not in line
        elif line:
            yield number, line


def fault_in(path: Path, columns: Sequence[int], skipped: int, count: int | None) -> str:
    """Of a file of numbers, in the `count` rows after those skipped. The engine would name no row,
    and would take an empty cell, and some words, for 0."""
    text = _text_of(path)
    if re.search(r"\r[^\r\n]", text):
        return "ends its rows with carriage returns alone; save it with Windows or Unix line ends"
    rows = text.rstrip().split("\n")[skipped:]
    if not any(rows):
        return "has no values"
    if count and count > len(rows):
        return f"has {len(rows):,} rows of values and then empty ones; take those out"
    for number, row in enumerate(rows[: 1 if _PLAIN_ROWS.fullmatch(text) else count], 1 + skipped):
        cells = re.split(r"\s*,\s*|\s+", re.sub(r'"[^"]*"', _joined, row.strip()))
        for column in columns:
            cell = "".join(cells[column : column + 1])
            if not _is_number(cell):
                found = f'"{cell}" is no number' if cell else "it is empty"
                advice = "; OpenDSS needs commas between columns, and decimal points" * (";" in row)
                return f"row {number}, column {column + 1}: {found}{advice}"
    return ""


def _joined(quoted: re.Match[str]) -> str:
    return re.sub(r"[\s,]", "_", quoted[0].strip('" '))


def _is_number(cell: str) -> bool:
    try:
        return cell.isascii() and math.isfinite(float(cell))
    except ValueError:
        return False
