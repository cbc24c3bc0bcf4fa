"""What one cell holds: a name or a number, as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from .size_caps import MAX_MAGNITUDE


@dataclass(frozen=True)
class Unusable:
    """A workbook's cell that is neither text nor a number."""

    cause: str
    moment: str = ""
    """A date or a time in ISO form, for the columns that take one."""


Cell = str | float | Unusable

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u202a\u202c\xad"))
_SPACES = dict.fromkeys(map(ord, "\xa0\u2007\u2009\u202f"), " ")
_TIDY = _INVISIBLE | _SPACES
_SIGNS = str.maketrans("\u2212\u2013\u2019", "--'")
_WHOLE = re.compile(r"(-?[0-9]+)[.,]0+")
_THOUSAND = re.compile(r"-?[1-9][0-9]{0,2}[.,]000")
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_OTHER = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_PLAIN = {
    mark: re.compile(rf"[+-]?([0-9]+([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][+-]?[0-9]+)?")
    for mark in _OTHER
}
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9][0-9]{{0,2}}([{other} '])[0-9]{{3}}(\1[0-9]{{3}})*([{mark}][0-9]*)?"
    )
    for mark, other in _OTHER.items()
}


def tidy(text: str) -> str:
    """One spelling for texts that look the same."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_TIDY))
    return text.strip()


def bus_name(text: str) -> str:
    """`7.0` is bus `7`. Other names stay as written: `1.10` is not `1.1`, nor `007` `7`.

    `1.000` stays too, as it may be bus 1 or bus 1000.
    """
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole and not _THOUSAND.fullmatch(text) else text


def quoted(text: str) -> str:
    shown = text.replace("\n", " ")
    return f'"{shown}"' if len(shown) <= 80 else f'"{shown[:77]}..."'


def is_number(cell: Cell) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, float)
    return any(_value(cell.translate(_SIGNS), mark) is not None for mark in _OTHER)


class Notation:
    """How one file writes its numbers, judged from all of them."""

    def __init__(self, cells: Iterable[Cell], separator: str, checked: bool = False) -> None:
        """Of a file that is `checked`, some cells will do, if one of them shows the mark."""
        examples: dict[str, str] = {}
        counts = dict.fromkeys(_OTHER, 0)
        self._groups = checked
        for cell in cells:
            if not isinstance(cell, str) or not ("." in cell or "," in cell):
                continue
            text = cell if cell.isascii() else cell.translate(_SIGNS)
            if _EITHER.fullmatch(text):
                continue
            for mark in _OTHER:
                if _value(text, mark) is not None:
                    examples.setdefault(mark, cell)
                    counts[mark] += 1
                    self._groups |= _OTHER[mark] in text
                    break
        if examples:
            self.mark = max(counts, key=counts.__getitem__)
            self.evidence = examples[self.mark]
        else:
            # Spreadsheets separate by semicolons where the comma is the decimal mark.
            self.mark, self.evidence = {",": ".", ";": ","}.get(separator), ""

    def number(self, cell: str | float) -> float:
        value = self._parse(cell) if isinstance(cell, str) else cell
        if not abs(value) <= MAX_MAGNITUDE:
            raise ValueError(f"{str(cell)[:80]} is beyond the limit of ±{MAX_MAGNITUDE:g}")
        return value

    def _parse(self, cell: str) -> float:
        text, mark = cell if cell.isascii() else cell.translate(_SIGNS), self.mark or "."
        either = _EITHER.fullmatch(text)
        if either and either[1] != self.mark and not self._groups:
            raise ValueError(
                f'"{cell}" is ambiguous, as its {_MARK_NAMES[either[1]]} may mark decimals or '
                f"thousands; write {text.replace(either[1], '')} or "
                f"{text.replace(either[1], self.mark or either[1])}0"
            )
        if (value := _value(text, mark)) is not None:
            return value
        if _value(text, _OTHER[mark]) is not None:
            raise ValueError(
                f"{quoted(cell)} and {quoted(self.evidence)} in the same file have different "
                "decimal marks; use the point or the comma throughout"
            )
        raise ValueError(f"{quoted(cell)} is not a number")


def _value(text: str, mark: str) -> float | None:
    if _PLAIN[mark].fullmatch(text):
        return float(text.replace(mark, "."))
    if grouped := _GROUPED[mark].fullmatch(text):
        return float(text.replace(grouped[1], "").replace(mark, "."))
    return None
