"""`flexrelay replay`."""

from typing import Annotated, Any

import typer

from ..launch.launcher import server_of
from ..launch.replay import replay as replay_agents
from ..plans.settings import EVERY_FSP, resolve_strategy
from ..results.result import Result
from .flags import Agents, Plugins, RunFolder
from .terminal import EXIT_FAILED, say


def replay(
    folder: RunFolder,
    agents: Agents = None,
    scenario: Annotated[
        str | None,
        typer.Option(
            metavar="CASE",
            help="The scenario or bundle, if it has moved.\nDefault: where the run found it.",
        ),
    ] = None,
    plugins: Plugins = None,
    strategy: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The strategy given to `flexrelay agent`.\nDefault: the run's own."
        ),
    ] = None,
) -> None:
    """Run agents again from their own folders and the journal, and check that they send the same.

    Each is confined, and is given only the messages that it received. A difference exits with 4.
    """
    sources = [str(path.resolve()) for path in plugins or ()]
    changed: dict[str, Any] = {}
    if strategy:
        name, source = resolve_strategy(strategy)
        changed["strategy"] = {EVERY_FSP: name}
        sources += filter(None, [source])
    summary = Result(folder)._summary
    changed["plugins"] = (*sources, *summary.settings.plugins)
    differs = False
    with server_of(None) as server:
        for done in replay_agents(folder, agents or (), server, scenario, **changed):
            differs |= bool(done.difference)
            same = f"same ({done.received:,} received, {done.sent:,} sent)"
            say(f"{done.agent}: {f'DIFFERS: {done.difference}' if done.difference else same}")
    for name, program in () if agents else summary.programs.items():
        say(f"{name}: not replayed, as {program} played it")
    if differs:
        raise typer.Exit(EXIT_FAILED)
