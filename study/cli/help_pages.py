"""`--help`, which fits one screen, and `--help-all`, which leaves nothing out."""

import inspect
import shutil
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from .first_screens import EXAMPLES, USUAL_COMMANDS, USUAL_OPTIONS, WELCOME
from .flags import schemes_in_words

HELP_ALL = "--help-all"
_NARROWEST, _WIDEST, _LONGEST_TERM = 60, 100, 22
_EXIT_STATUS = (
    "Exit status: 0 the run finished, safe or unsafe; 2 bad input or usage; 3 infeasible; "
    "4 an agent or link failed."
)


def command_help(command: Any, *, full: bool) -> str:
    """In a docstring or an option's help, the first paragraph or line is what `--help` shows."""
    shown = [p for p in command.params if not p.hidden and "--help" not in p.opts]
    arguments = [p for p in shown if p.param_type_name == "argument"]
    options = [p for p in shown if p.param_type_name == "option"]
    usage = [
        *(p.metavar if p.required else f"[{p.metavar}]" for p in arguments),
        *(f"{p.opts[0]} {p.metavar}" for p in options if p.required),
    ]
    about = inspect.cleandoc(command.help).split("\n\n")
    usual = USUAL_OPTIONS.get(command.name, "").split()
    chosen = [p for p in options if full or not usual or p.opts[0] in usual]
    panels: dict[str, list[Any]] = {"Options": []}
    for option in chosen:
        panels.setdefault((full and option.rich_help_panel) or "Options", []).append(option)
    panels["Options"][:0] = arguments
    sections = [
        _wrapped(" ".join(["Usage: flexrelay", command.name, *usage, "[OPTIONS]"]), hang=4),
        *map(_paragraph, about if full else about[:1]),
        "\n".join(_examples(command.name)),
    ]
    for title, own in panels.items():
        entries = [(_term(p), _meaning(p, full)) for p in own]
        sections.append("\n".join([*[f"{title}:"] * (title != "Options"), *_columns(entries)]))
    if not full and (about[1:] or usual or any(_lines(p)[1:] for p in shown)):
        hidden = len(options) - len(chosen)
        more = f"{hidden} more options, and all details" if hidden else "More details"
        sections.append(f"{more}: flexrelay {command.name} {HELP_ALL}")
    return "\n\n".join(filter(None, sections))


def main_help(commands: Mapping[str, Any], *, full: bool) -> str:
    def listed(names: Iterable[str]) -> str:
        return "\n".join(_columns([(n, commands[n].help.partition("\n")[0]) for n in names]))

    if not full:
        others = ", ".join(name for name in commands if name not in USUAL_COMMANDS)
        return (
            f"{WELCOME}\n{listed(USUAL_COMMANDS)}\n{_wrapped(f'Also: {others}', hang=6)}\n\n"
            f"One command: flexrelay COMMAND --help. All of them: flexrelay {HELP_ALL}"
        )
    panels: dict[str, list[str]] = {}
    for name, command in commands.items():
        panels.setdefault(command.rich_help_panel, []).append(name)
    options = [
        ("--version", "Show the version."),
        ("-h, --help", "One screen of help, here or after a command."),
        (HELP_ALL, "All of it: after a command, each option's default, unit and schemes."),
    ]
    sections = [f"{title}:\n{listed(names)}" for title, names in panels.items()]
    sections += ["\n".join(["Options:", *_columns(options)]), _wrapped(_EXIT_STATUS)]
    return "\n\n".join([WELCOME.rstrip(), *sections])


def _paragraph(text: str) -> str:
    if not text.startswith("* "):
        return _wrapped(text)
    return "\n".join(_wrapped(f"* {item}", hang=2) for item in text[2:].split("\n* "))


def _examples(name: str) -> Iterator[str]:
    """Never wrapped here, so that each can be copied whole."""
    if examples := EXAMPLES.get(name, ()):
        yield "Examples:" if examples[1:] else "Example:"
        yield from (f"  flexrelay {name} {example}" for example in examples)


def _term(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return parameter.metavar
    names = ", ".join(sorted(parameter.opts, key=len))
    return names if parameter.is_flag else f"{names} {parameter.metavar}"


def _lines(parameter: Any) -> Sequence[str]:
    """An old Typer loses an argument's help under a new Click."""
    return (parameter.help or "").split("\n")


def _meaning(parameter: Any, full: bool) -> str:
    lines = _lines(parameter)
    words = list(lines if full else lines[:1])
    if parameter.default not in (None, ()) and parameter.default is not False:
        default = parameter.default
        words.append(f"Default: {default:g}." if type(default) is float else f"Default: {default}.")
    if full:
        words.append(schemes_in_words(parameter.name, parameter.rich_help_panel))
    return " ".join(filter(None, words))


def _columns(entries: Sequence[tuple[str, str]]) -> Iterator[str]:
    lengths = [len(term) for term, _ in entries if len(term) <= _LONGEST_TERM]
    left = max(lengths, default=_LONGEST_TERM) + 4
    for term, meaning in entries:
        lead = f"  {term}  ".ljust(left)
        if len(lead) > left:
            yield lead.rstrip()
            lead = " " * left
        yield _wrapped(meaning, lead, hang=left) or lead.rstrip()


def _wrapped(text: str, lead: str = "", hang: int = 0) -> str:
    width = min(max(shutil.get_terminal_size().columns, _NARROWEST), _WIDEST)
    return textwrap.fill(
        text,
        width,
        initial_indent=lead,
        subsequent_indent=" " * hang,
        break_on_hyphens=False,
        break_long_words=False,
    )
