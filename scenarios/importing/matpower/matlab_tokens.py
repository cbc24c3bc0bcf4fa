"""The words of a MATLAB file, without its comments."""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

Kind = Literal["number", "name", "string", "sign", "row", "break", "finish"]

_WORD = re.compile(
    r"""(?P<number>(?:[0-9]+(?:\.(?![*/^]|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?)
    |(?P<name>[A-Za-z][A-Za-z0-9_]*(?:\.[A-Za-z][A-Za-z0-9_]*)*)
    |(?P<string>'(?:[^']|'')*+'|"(?:[^"]|"")*+")
    |(?P<sign>\.\.\.|\.[*/^]|[=~<>]=|.)""",
    re.VERBOSE,
)
_SPACE = re.compile(r"\s*")
_PLAIN_ROW = re.compile(r"([-+0-9.eE \t]++);?\s*(?:%.*)?")


class Token(NamedTuple):
    kind: Kind
    text: str
    line: int
    space_before: bool = False
    space_after: bool = False
    numbers: tuple[float, ...] = ()


def tokens(text: str) -> Iterator[Token]:
    number, commented, brackets, continued = 0, 0, 0, False
    for number, line in enumerate(text.split("\n"), start=1):
        bare = line.strip()
        if bare == "%{" or commented:
            commented += (bare == "%{") - (bare == "%}")
            continue
        if bare.startswith(("%", "#")):
            continue
        if brackets > 0 and not continued and (numbers := _plain_row(bare)):
            yield Token("row", bare, number, numbers=numbers)
            continue
        continued = False
        for token in _words(line, number):
            if token.text == "...":
                continued = True
                break
            brackets += (token.text == "[") - (token.text == "]")
            yield token
        if not continued:
            yield Token("break", "\n", number)
    yield Token("finish", "", number)


def _plain_row(line: str) -> tuple[float, ...]:
    """Nearly every line of a case is only numbers, and is read ten times faster whole."""
    match = _PLAIN_ROW.fullmatch(line)
    try:
        return tuple(map(float, match[1].split())) if match else ()
    except ValueError:
        return ()


def _words(line: str, number: int) -> Iterator[Token]:
    end, after_value = 0, False
    while space := _SPACE.match(line, end):
        start = space.end()
        match = _WORD.match(line, start)
        if not match or line[start] in "%#":
            return
        spaced = start > end or start == 0
        kind: Kind = next(k for k in ("number", "name", "string", "sign") if match[k])
        text = match[0]
        if line[start] == "'" and after_value and not spaced:
            kind, text = "sign", "'"
        end = start + len(text)
        after_value = kind != "sign" or text in (")", "]", "}", "'")
        yield Token(kind, text, number, spaced, line[end : end + 1].isspace())
