"""The ways a run can end without a cleared market."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from string import ascii_lowercase, digits
from typing import TypeVar, cast

T = TypeVar("T")

# Among more choices than this, difflib is slow, and only those a single slip away are weighed.
_MANY_CHOICES = 300
_LONGEST_WORD = 200
_ACCENTED = re.compile(r"[^\x00-\x3e\x40-\x7f]+")


class FlexrelayError(Exception):
    """Base of every error whose text is written for the user."""


class InputError(FlexrelayError):
    """The user's mistake: a scenario, an option or a path that cannot be used."""


class UnsupportedError(InputError):
    """The scenario is sound, but this scheme cannot take it."""


class InfeasibleError(FlexrelayError):
    """A market that has to clear cannot."""


class RunError(FlexrelayError):
    """An agent, the broker, a link or a solver failed."""


class WriteError(RunError):
    """A file could not be written in full."""


@contextmanager
def writing(path: object) -> Iterator[None]:
    """Name the file in an error: that of a full disk names none."""
    try:
        yield
    except OSError as error:
        raise WriteError(f"cannot write {path}: {error.strerror or error}") from None


def legible(text: str) -> str:
    """With `?` for each byte of a path that is not UTF-8, which no file or message can hold."""
    return text.encode(errors="replace").decode()


def meant(word: T, choices: Iterable[str]) -> T:
    """The one choice that the word is in any letter case. If there is none or several, the word."""
    if not isinstance(word, str):
        return word
    folded = word.casefold()
    fitting = {choice for choice in choices if choice.casefold() == folded}
    return cast(T, fitting.pop()) if len(fitting) == 1 else word


def one_of(what: str, word: T, choices: Collection[str]) -> T:
    """The choice that is meant, or an `InputError`."""
    if (choice := meant(word, choices)) not in list(choices):
        raise InputError(unknown(what, str(word), choices))
    return choice


def with_keys_meant(given: Mapping[str, T], choices: Collection[str]) -> dict[str, T]:
    """A second spelling of a key stays as it is, so that it is refused and replaces nothing."""
    spelled: dict[str, T] = {}
    for key, value in given.items():
        choice = key if key in choices else meant(key, choices)
        spelled[key if choice in given or choice in spelled else choice] = value
    return spelled


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A hint to append to an error about `word`, or nothing if no choice is close."""
    if len(word) > _LONGEST_WORD:
        return ""
    # Sorted, so that a set of names gives the same hint in every process.
    by_folded = {choice.casefold(): choice for choice in sorted(choices)}
    folded, lookalike = word.casefold(), word.replace("O", "0").replace("l", "1").casefold()
    for same in (folded, lookalike):
        if same in by_folded:
            return f' (did you mean "{by_folded[same]}"?)'
    if _ACCENTED.search(word):
        outline = _ACCENTED.sub("?", word)
        twins = [choice for choice in by_folded.values() if _ACCENTED.sub("?", choice) == outline]
        if len(twins) == 1:
            return f' (did you mean "{twins[0]}"? If the encodings differ, save the files as UTF-8)'
    near = by_folded.keys() & _slips(folded) if len(by_folded) > _MANY_CHOICES else by_folded
    close = get_close_matches(folded, near, n=1)
    return f' (did you mean "{by_folded[close[0]]}"?)' if close else ""


def _slips(word: str) -> Iterator[str]:
    """The word with one character dropped, swapped with the next, changed or added."""
    for i in range(len(word) + 1):
        head, tail = word[:i], word[i:]
        yield head + tail[1:]
        yield head + tail[1:2] + tail[:1] + tail[2:]
        for character in f"{ascii_lowercase}{digits}-_. ":
            yield head + character + tail[1:]
            yield head + character + tail


def unknown(what: str, word: str, choices: Iterable[str]) -> str:
    """The text for a word that is not among a few valid ones."""
    choices = list(choices)
    shown = ", ".join(choices[:30]) + (", ..." if len(choices) > 30 else "")
    return f'unknown {what} "{word}"{did_you_mean(word, choices)}; choose from {shown}'
