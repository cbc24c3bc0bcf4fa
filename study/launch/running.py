"""A whole run from this machine: piece after piece, or with its pieces or its agents spread."""

import sys
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from ...agents.search_news import search_news
from ...broker.journal import JOURNAL_FILE
from ...broker.pieces import Stretch
from ...market.errors import InputError
from ..plans.plan import Plan
from ..plans.spread import Spread
from ..results.cost_split import PLAYED_ELSEWHERE, CostSplit, store_split
from ..results.parts import absorb
from ..results.result import RESULT_FILE, Result
from ..results.resuming import PARTS
from ..results.writer import Writer, recording
from .bundles import ADDRESS_FILE, BUNDLE
from .launcher import ServerHandle
from .local_run import external_names, launch
from .workers import Workers

Progress = Callable[[int, int, str], object]
Invite = Callable[[str, Path, str], object]
"""Is told an external agent's name, its bundle and the broker's address."""


def carry_out(
    plan: Plan,
    folder: Path,
    server: ServerHandle,
    progress: Progress | None = None,
    over: Workers | Spread | None = None,
    invite: Invite = lambda *_: None,
) -> Result:
    """`progress` is told the days or periods done, of how many, and what goes on."""
    workers, spread = (None, over) if isinstance(over, Spread) else (over, None)
    if workers and plan.external:
        raise InputError(
            "--external needs one broker for the whole run, so it takes no workers"
            + " for days; add --spread agents" * bool(workers.scheduler)
        )
    is_placed = bool(spread and spread.places)
    if is_placed and (folder / JOURNAL_FILE).exists() and not (folder / RESULT_FILE).exists():
        raise InputError(
            f"{folder} holds an unfinished run. One with --place cannot resume, as this machine "
            "can check neither a placed agent's data nor its tables; pick a new --out"
        )
    resumable = not (plan.external or is_placed)
    with recording(folder, plan, time.time(), resumable) as writer:
        verdict, periods, resumed = writer.verdict, plan.system.periods, writer.verdict.periods_done
        awaited = list(external_names(plan))

        def tick(news: str = "") -> None:
            writer.catch_up()
            while awaited and (address := folder / awaited[0] / BUNDLE / ADDRESS_FILE).exists():
                invite(awaited.pop(0), address.parent.resolve(), address.read_text("utf-8").strip())
            if progress and (count := plan.settings.repeat) > 1:
                progress(min(len(verdict.earlier) + verdict.is_over, count), count, "repeats done")
            elif progress:
                progress(
                    *periods.progress(verdict.periods_done)[:2], news or _doing(writer, resumed)
                )

        if not verdict.is_over:
            # With workers this is one piece, which shows how the others are cut.
            stretch = Stretch(verdict.periods_done + 1, verdict.messages, workers is not None)
            if spread:
                # Imported here so that no local run waits for asyncio.
                from .spread_run import launch_spread

                launch_spread(plan, spread, stretch, folder, server, tick)
            else:
                launch(plan, stretch, folder, server, tick)
            tick()
        if workers and verdict.first and not verdict.is_over:
            firsts, first = [], verdict.periods_done + 1
            while piece := periods.piece(first, verdict.first.layout.span):
                firsts.append(first)
                first = piece.stop
            with closing(workers.play(plan, firsts, folder / PARTS, server, tick)) as parts:
                for part in parts:
                    absorb(part, folder, verdict.messages)
                    tick()
        if not resumable:
            store_split(folder, CostSplit(reason=PLAYED_ELSEWHERE))
        return writer.finish()


def print_invitation(name: str, bundle: Path, address: str) -> None:
    print(
        f"{name} can now connect to {address}, with the bundle {bundle}",
        file=sys.stderr,
        flush=True,
    )


def _doing(writer: Writer, resumed: int) -> str:
    system = writer.plan.system
    search = search_news(writer.folder / system.tso)
    if writer.verdict.periods_done:
        before, _, unit = system.periods.progress(resumed)
        return (
            f"{unit} done"
            + f", resumed after {before:,}" * bool(resumed)
            + f"; {search}" * bool(search)
        )
    size = (writer.folder / JOURNAL_FILE).stat().st_size
    starting = f"starting {len(system.agents)} agents"
    if external := writer.plan.external:
        starting = f"waiting for {', '.join(external.names)}"
    return f"clearing; {search or f'{size / 1000:,.0f} kB exchanged'}" if size else starting
