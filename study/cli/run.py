"""`flexrelay run`."""

from typing import Annotated, Any

import typer

from ...market.errors import InputError, RunError
from ..files.folders import destination
from ..launch.before import befores_of
from ..launch.launcher import ServerHandle, server_of
from ..launch.references import split_of
from ..launch.request import plan_run
from ..launch.running import carry_out, print_invitation
from ..results.change_wording import change_blocks
from ..results.display import Block, Line
from ..results.result import RESULT_FILE, Result
from ..results.resuming import can_resume
from .flags import (
    OTHER_PROGRAMS,
    RUN_FLAGS,
    SCHEME_OPTION,
    Case,
    Json,
    Out,
    Scheduler,
    SplitCost,
    with_flags,
)
from .run_summary import conclude
from .terminal import complain, progress


def _other(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=OTHER_PROGRAMS)


@with_flags(RUN_FLAGS)
def run(
    case: Case,
    schemes: Annotated[list[str], SCHEME_OPTION],
    out: Out = None,
    json: Json = False,
    cost_split: SplitCost = False,
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Clear so many days at once. Default: 1.")
    ] = None,
    scheduler: Scheduler = None,
    spread: Annotated[
        str | None,
        typer.Option(
            metavar="WHAT", help="What that cluster's workers take: days or agents.\nDefault: days."
        ),
    ] = None,
    place: Annotated[
        list[str] | None,
        typer.Option(
            metavar="AGENT=WORKER:FOLDER",
            help="Start this agent on the worker that has its data.\nRepeatable. Default: none.",
        ),
    ] = None,
    external: Annotated[
        list[str] | None,
        _other("NAME", "Wait for another program to play this agent. Repeatable. Default: none."),
    ] = None,
    listen: Annotated[
        str | None,
        _other(
            "HOST:PORT",
            "Where it connects, as do the agents of --spread agents. Default: a free port on "
            "loopback, and for those agents on the network that leads to the workers.",
        ),
    ] = None,
    wait: Annotated[
        float | None, _other("SECONDS", "How long it has to join, as have workers. Default: 600.")
    ] = None,
    **options: Any,
) -> None:
    """Clear one case under one scheme.

    A long run goes day by day, and the same command with the same `--out` resumes it.
    An option that the scheme has no use for is refused.
    """
    if schemes[1:]:
        raise InputError("run takes one --scheme; `flexrelay compare` takes several")
    plan, over = plan_run(
        case,
        schemes[0],
        options,
        workers=workers,
        scheduler=scheduler,
        spread=spread,
        place=place,
        external=external,
        listen=listen,
        wait=wait,
    )
    with destination(out, f"{plan.system.name}-{plan.scheme}") as folder:
        try:
            with server_of(None) as server, progress() as show:

                def tick(done: int, total: int, doing: str) -> None:
                    show(done, total if done else None, doing)

                result = carry_out(plan, folder, server, tick, over, print_invitation)
                split = split_of(result, server, tick, over) if cost_split else None
                answers = _answers(result, server) if cost_split and not json else []
        except (KeyboardInterrupt, RunError):
            if can_resume(folder):
                complain(f"What is done is kept. To resume, repeat the command with --out {folder}")
            elif cost_split and (folder / RESULT_FILE).exists():
                complain(f"The run is kept. For its split: flexrelay report {folder} --cost-split")
            raise
    conclude(result._summary, folder, json, split, not (split or result._split), answers)


def _answers(result: Result, server: ServerHandle) -> list[Block]:
    """What the market changed, and which limits matter."""
    # Imported here so that a plain run does not wait for pandas.
    from ..results.binding import binding_blocks

    before = befores_of([result], server)[result.folder]
    changes = change_blocks(result._summary, before if isinstance(before, str) else before._summary)
    limits = list(binding_blocks(result.folder, result._summary))
    return [*changes, *[Line()] * bool(limits), *limits]
