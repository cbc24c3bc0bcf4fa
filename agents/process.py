"""The life of an agent's process: confine itself, read its files, join, play, report, leave."""

import gc
import math
import os
import warnings
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from ..broker import frames
from ..broker.client import Client
from ..broker.keys import AgentKey, read_key
from ..market.errors import RunError, legible
from ..market.system import System
from ..protocols.report import ON_ITERATION, Report
from ..scenarios.format.public import read_system
from .confinement import confined
from .model import AgentModel, Holdings, read_holdings, report_of, too_large
from .plugins import SCHEMES, STRATEGIES
from .search_news import SearchNews
from .strategies import split_percent
from .task import REPLAY_FILE, AgentTask, read_frames, store_frames

# An agent idle for this long tells the broker what it waits for, in case the run stalls.
_IDLE_S = 0.2
_UNSAFE_PERIODS_TOLD = 300


def run_agent(
    task: AgentTask,
    tell: Callable[[str], object] = lambda _: None,
    system: System | None = None,
    last_run: bool = True,
) -> tuple[Report | None, frames.Release]:
    """The agent's report, if it came to make one, and the broker's last word.

    Unless it is this process's `last_run`, all that it makes can be collected afterwards.
    Raises `RunError` if the broker is out of reach.
    """
    with confined(task) as isolation:
        if isolation == "none":
            tell(f"warning: isolation is none: {task.name} is not confined by Landlock")
        key = read_key(Path(task.key_file), AgentKey)
        system = system or read_system(Path(task.scenario))
        holdings, refusal = None, None
        try:
            holdings = _read(task, system)
        except Exception as error:
            refusal = report_of(error)
            tell(f"{refusal.error}\n{task.name} cannot take part, and waits to tell the broker so")
        hello = frames.Hello(
            system.fingerprint, frames.OWN_PROGRAM, os.getpid(), isolation, refusal
        )
        hello = replace(
            hello, grants=tuple(map(legible, task.grants)), clock=system.periods.clock_digest
        )
        wait_s = math.inf if task.wait_s is None else task.wait_s
        with closing(Client(task.address, key, task.timeout_s, wait_s, tell)) as client:
            client.send(holdings.declared_in(hello) if holdings else hello)
            # A piece's objects live until its end, so the usual search for garbage wastes time.
            if last_run:
                gc.freeze()
            gc.set_threshold(50_000)
            report, release = _take_part(client, task, holdings)
    return report or refusal, release


def replay_agent(task: AgentTask) -> None:
    """Play again with no broker, from the frames in the task's inbox, and store what is sent."""
    model, sent = None, Path(task.out) / REPLAY_FILE
    with confined(task):
        try:
            for frame in map(frames.decode_from_broker, read_frames(Path(task.inbox))):
                assert not isinstance(frame, frames.Release)
                if model:
                    model.handle(frame)
                else:
                    assert isinstance(frame, frames.Start)
                    model = _enter(task, _read(task, read_system(Path(task.scenario))), frame)
                store_frames(sent, model.outgoing)
                model.outgoing.clear()
        except Exception as error:
            store_frames(sent, [frames.Done(report_of(error))])


def _read(task: AgentTask, system: System) -> Holdings:
    name, percent = split_percent(task.strategy)
    strategy = STRATEGIES.find(name, task.plugins)
    return read_holdings(
        task.name, system, Path(task.scenario), strategy, percent, task.checked, task.plugins
    )


def _enter(
    task: AgentTask, holdings: Holdings, start: frames.Start, client: Client | None = None
) -> AgentModel:
    scheme, courier = SCHEMES.find(start.scheme, task.plugins), client.send if client else None
    return AgentModel(holdings, scheme, start, Path(task.out), courier)


def _take_part(
    client: Client, task: AgentTask, holdings: Holdings | None
) -> tuple[Report | None, frames.Release]:
    model, report, forgotten = None, None, _watch_for_forgotten_awaits()
    frames_seen = announced = 0
    ON_ITERATION.set((news := SearchNews(Path(task.out))).show)
    while True:
        frame = client.receive(_IDLE_S if announced < frames_seen else 1.0)
        if isinstance(frame, frames.Release):
            news.clear()
            return report, frame
        if holdings is None:
            continue
        if frame is None:
            if announced < frames_seen and model and model.running and model.agent.wait:
                client.send(frames.Waiting(model.agent.wait, frames_seen))
            announced = frames_seen
            continue
        frames_seen += 1
        if model:
            if isinstance(frame, frames.Start):
                gc.collect()
            model.handle(frame)
        elif report:
            continue
        elif isinstance(frame, frames.Start):
            try:
                model = _enter(task, holdings, frame, client)
            except Exception as error:
                client.send(frames.Done(report := report_of(error)))
                continue
        else:
            raise RunError("the broker sent a message before it opened the market")
        if forgotten and not (report and report.ending == "crashed"):
            model.outgoing, model.running = (
                [frames.Done(Report("crashed", legible(forgotten[0])))],
                False,
            )
        for outgoing in model.outgoing:
            if isinstance(outgoing, frames.Done):
                news.clear()
                if (size := len(frames.encode(outgoing))) > (most := frames.MAX_FRAME_BYTES):
                    outgoing = frames.Done(too_large(f"the report of {task.name}", size, most))
                report = _for_its_owner(report, outgoing.report)
            client.send(outgoing)
        model.outgoing.clear()


def _for_its_owner(so_far: Report | None, latest: Report) -> Report:
    """How the agent's part has gone: its first fault, or else its first unsafe periods."""
    if (
        so_far
        and so_far.ending == "infeasible"
        and latest.ending in ("finished", "abandoned", "infeasible")
    ):
        return so_far
    periods = (so_far.periods if so_far else {}) | latest.periods
    unsafe = [(period, own) for period, own in periods.items() if own.violations]
    return replace(latest, periods=dict(unsafe[:_UNSAFE_PERIODS_TOLD]))


def _watch_for_forgotten_awaits() -> list[str]:
    """A list that grows when a scheme skips a step so. Python alone would just warn, in a log."""
    forgotten: list[str] = []
    show = warnings.showwarning

    def note(message: Warning | str, kind: type[Warning], file: str, line: int, *rest: Any) -> None:
        if "was never awaited" in str(message):
            forgotten.append(f"{file} line {line}: {str(message).splitlines()[0]}; add `await`")
        show(message, kind, file, line, *rest)

    warnings.filterwarnings("always", "coroutine .* was never awaited")
    warnings.showwarning = note
    return forgotten
