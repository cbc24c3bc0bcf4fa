"""The ways a run can end without a cleared market."""

from collections.abc import Iterable
from difflib import get_close_matches


class FlexrelayError(Exception):
    """Base of every error whose text is written for the user."""


class InputError(FlexrelayError):
    """The user's mistake: a scenario, an option or a path that cannot be used."""


class UnsupportedError(InputError):
    """The scenario is sound, but this scheme cannot clear its kind of bids."""


class InfeasibleError(FlexrelayError):
    """A market that has to clear cannot."""


class RunError(FlexrelayError):
    """An agent, the broker, a link or a solver failed."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A hint to append to an error about `word`, or nothing if no choice is close."""
    by_folded = {choice.casefold(): choice for choice in choices}
    lookalike = word.replace("O", "0").replace("l", "1").casefold()
    close = (
        [lookalike]
        if lookalike in by_folded
        else get_close_matches(word.casefold(), by_folded, n=1)
    )
    return f' (did you mean "{by_folded[close[0]]}"?)' if close else ""


def unknown(what: str, word: str, choices: Iterable[str]) -> str:
    """The text for a word that is not among a few valid ones."""
    choices = list(choices)
    shown = ", ".join(choices[:30]) + (", ..." if len(choices) > 30 else "")
    return f'unknown {what} "{word}"{did_you_mean(word, choices)}; choose from {shown}'
