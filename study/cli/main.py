"""The command line's entry point, and how an error becomes an exit status."""

import io
import os
import sys
from contextlib import suppress
from importlib.metadata import version
from itertools import takewhile
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

from ...market.errors import FlexrelayError, InputError, WriteError, writing
from . import check, compare, creating, importing, listings, machines, run, sweep, trace
from .audit import audit
from .baseline import baseline
from .cluster import cluster
from .help_pages import HELP_ALL, command_help, main_help
from .prices import prices
from .protocol import protocol
from .reinforce import reinforce
from .replay import replay
from .report import report
from .terminal import EXIT_BAD_INPUT, EXIT_FAILED, EXIT_INTERRUPTED, complain


class _Command(TyperCommand):
    def page(self, *, full: bool) -> str:
        return command_help(self, full=full)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write(self.page(full=False))

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if HELP_ALL in takewhile(lambda argument: argument != "--", args):
            _leave_with(self.page(full=True))
        return super().parse_args(ctx, args)


class _Import(_Command):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        return super().parse_args(ctx, importing.with_feeder_values(args))


class _Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write(main_help(self.commands, full=False))

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if not args:
            _leave_with(main_help(self.commands, full=False), EXIT_BAD_INPUT)
        if args[0] == HELP_ALL:
            _leave_with(main_help(self.commands, full=True))
        return super().parse_args(ctx, args)


def _leave_with(text: str, status: int = 0) -> NoReturn:
    print(text)
    raise typer.Exit(status)


app = typer.Typer(
    cls=_Group,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_COMMANDS = {
    "Clear markets": (run.run, compare.compare, sweep.sweep, reinforce),
    "Scenarios and schemes": (listings.cases, listings.schemes),
    "Your own scenario": (
        creating.new,
        importing.import_,
        prices,
        creating.generate,
        cluster,
        check.check,
    ),
    "Study a run": (report, trace.trace, audit, replay, baseline),
    "Across machines and programs": (machines.keys, machines.broker, machines.agent, protocol),
}
for panel, commands in _COMMANDS.items():
    for command in commands:
        kind = _Import if command is importing.import_ else _Command
        app.command(command.__name__.rstrip("_"), cls=kind, rich_help_panel=panel)(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"flexrelay {version('flexrelay')}")
        raise typer.Exit


@app.callback()
def _root(
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper) and isinstance(sys.stdout.buffer, io.FileIO):
        # Under PYTHONUNBUFFERED a write that is cut short would pass in silence.
        buffered = io.BufferedWriter(io.FileIO(sys.stdout.fileno(), "w", closefd=False))
        sys.stdout = io.TextIOWrapper(buffered, sys.stdout.encoding, line_buffering=True)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        try:
            app(prog_name="flexrelay")
        finally:
            _flush_output()
    except FlexrelayError as error:
        complain(f"error: {error}")
        sys.exit(EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILED)
    except KeyboardInterrupt:
        sys.exit(EXIT_INTERRUPTED)
    except BrokenPipeError:
        _discard_output()
    except OSError as error:
        complain(f"error: {error.filename or 'the system'}: {error.strerror or error}")
        sys.exit(EXIT_FAILED)


def _flush_output() -> None:
    """What an earlier write could not deliver is still in the buffer, and fails again here."""
    try:
        with writing("standard output"), suppress(BrokenPipeError):
            sys.stdout.flush()
    except WriteError:
        _discard_output()
        raise


def _discard_output() -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
