"""Spreading a run's pieces over this machine's cores, or over a Dask cluster.

Each piece has a broker and agents of its own, and comes back as a folder.
"""

import hashlib
import os
import queue
import shutil
import tempfile
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from msgspec.structs import replace

from ...broker.pieces import Stretch
from ...market.errors import InputError, RunError, WriteError, writing
from ...market.lifting import Reference
from ...scenarios.format.public import read_system
from ..files.folders import TEMPORARY_PREFIX
from ..files.json_files import decode, encode
from ..plans.parcels import CASE, files_of, pack, plugin_name, unpack
from ..plans.plan import Plan
from ..plans.settings import Settings
from .dask_cluster import client_of, load_dask, workers_launcher
from .launcher import ServerHandle, server_of
from .local_run import launch

F = TypeVar("F")
Tell = Callable[[str], object]

_ATTEMPTS = 3
# For each worker, so many pieces may be under way or wait for their turn.
_AHEAD = 4
_MOST_WORKERS = 1024


@dataclass(frozen=True)
class Workers:
    count: int = 0
    scheduler: str = ""

    def play(
        self, plan: Plan, firsts: Sequence[int], parts: Path, server: ServerHandle, tell: Tell
    ) -> Generator[Path, None, None]:
        """The folders, under `parts`, of the pieces that start at these periods, in order."""
        if self.scheduler:
            return _on_dask(plan, firsts, parts, self.scheduler, tell)
        return _on_cores(plan, firsts, parts, server, min(self.count, len(firsts)))


def workers_of(count: object, scheduler: str | None) -> Workers | None:
    if scheduler and count is not None:
        raise InputError("--workers has no meaning with --scheduler, whose cluster has its own")
    if scheduler:
        load_dask()
        return Workers(scheduler=scheduler)
    if count is None or count == 1:
        return None
    if not (isinstance(count, int) and 1 <= count <= _MOST_WORKERS):
        raise InputError(f"--workers must be a whole number from 1 to {_MOST_WORKERS}, not {count}")
    return Workers(count)


def _play_piece(
    plan: Plan, first: int, parts: Path, server: ServerHandle, on_tick: Callable[[], object]
) -> Path:
    """A piece whose processes are lost starts again."""
    part, failure = parts / str(first), None
    for _ in range(_ATTEMPTS):
        on_tick()
        shutil.rmtree(part, ignore_errors=True)
        with writing(part):
            part.mkdir(mode=0o700, parents=True)
        try:
            launch(plan, Stretch(first, one_piece=True), part, server, on_tick, parts.parent)
        except WriteError:
            raise
        except RunError as error:
            failure = error
        else:
            return part
    raise RunError(f"the piece from period {first} failed {_ATTEMPTS} times: {failure}")


def _in_turn(
    submit: Callable[[int], F], firsts: Sequence[int], ahead: Callable[[], int]
) -> Iterator[tuple[int, F]]:
    waiting, submitted = deque(firsts), deque[tuple[int, F]]()
    while waiting or submitted:
        while waiting and len(submitted) < ahead():
            submitted.append((first := waiting.popleft(), submit(first)))
        yield submitted.popleft()


class _StoppedError(Exception):
    """The run has ended, and its workers must."""


def _on_cores(
    plan: Plan, firsts: Sequence[int], parts: Path, server: ServerHandle, count: int
) -> Generator[Path, None, None]:
    idle: queue.SimpleQueue[ServerHandle] = queue.SimpleQueue()
    stopped = threading.Event()

    def tick() -> None:
        if stopped.is_set():
            raise _StoppedError

    def work(first: int) -> Path:
        own = idle.get()
        try:
            return _play_piece(plan, first, parts, own, tick)
        finally:
            idle.put(own)

    with ExitStack() as stack:
        idle.put(server)
        for _ in range(1, count):
            idle.put(stack.enter_context(server_of(None)))
        pool = stack.enter_context(ThreadPoolExecutor(count))
        stack.callback(stopped.set)
        for _, future in _in_turn(lambda at: pool.submit(work, at), firsts, lambda: _AHEAD * count):
            yield future.result()


def _on_dask(
    plan: Plan, firsts: Sequence[int], parts: Path, address: str, tell: Tell
) -> Generator[Path, None, None]:
    packed = pack(files_of(plan.scenario, plan.plugin_files))
    moved = (plugin_name(p) if p in plan.plugin_files else p for p in plan.settings.plugins)
    asked = (
        plan.scheme,
        plan.options,
        replace(plan.settings, plugins=tuple(moved)),
        plan.reference,
    )
    job, name = encode(asked), hashlib.sha256(packed).hexdigest()
    with client_of(address, tell) as client:
        # A task, unlike scattered data, is made again if the worker that held it is lost.
        with warnings.catch_warnings(action="ignore"):  # Dask finds a year's tables large.
            parcel = client.submit(bytes, packed, pure=False)

        def submit(first: int) -> Any:
            return client.submit(
                play_shipped, job, first, name, parcel, pure=False, priority=-first
            )

        def ahead() -> int:
            return _AHEAD * max(sum(client.nthreads().values()), 1)

        for first, future in _in_turn(submit, firsts, ahead):
            try:
                unpack(future.result(), parts / str(first))
            except load_dask().KilledWorker:
                raise RunError(
                    f"every worker that took the piece from period {first} was lost"
                ) from None
            yield parts / str(first)


def play_shipped(job: bytes, first: int, name: str, parcel: bytes) -> bytes:
    """On a worker, in whose own folder the scenario stays for the next piece."""
    home = Path(load_dask().get_worker().local_directory, f"flexrelay-{name}")
    with tempfile.TemporaryDirectory(prefix=TEMPORARY_PREFIX, dir=home.parent) as scratch:
        if not home.exists():
            unpack(parcel, own := Path(scratch, "parcel"))
            with suppress(OSError):  # Another thread was quicker.
                os.rename(own, home)
        asked = tuple[str, dict[str, Any], Settings, Reference | None]
        scheme, options, settings, reference = decode(job, asked)
        plugins = tuple(str(home / p) if p.endswith(".py") else p for p in settings.plugins)
        known = (read_system(home / CASE), scheme, options, replace(settings, plugins=plugins))
        with server_of(workers_launcher()) as server:
            plan = Plan(home / CASE, *known, reference=reference)
            part = _play_piece(plan, first, Path(scratch, "parts"), server, lambda: None)
        files = (path for path in sorted(part.rglob("*")) if path.is_file())
        return pack({path.relative_to(part).as_posix(): path for path in files})
