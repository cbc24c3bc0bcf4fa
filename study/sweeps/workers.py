"""Running points: on this machine's cores, or on a Dask cluster that shares no files with it."""

import hashlib
import logging
import os
import queue
import tempfile
import threading
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec

from ...market.errors import FlexrelayError, InputError, RunError, UnsupportedError, legible
from ...scenarios.format.locate import PUBLIC_FILE, locate
from ...scenarios.format.public import read_system
from ...scenarios.tables.writing import write_file
from ..api import run
from ..files.json_files import decode, encode
from ..launch.launcher import Launcher
from .measures import Measured, measure
from .points import Point

_CONNECT_S = 15
_DASK_LOGS = ("distributed", "distributed.client", "tornado.application")
_on_a_worker = threading.local()


def run_point(index: int, point: Point, launcher: Launcher) -> Measured:
    try:
        return measure(index, run(point.case, point.scheme, launcher=launcher, **point.options))
    except FlexrelayError as error:
        status = "unsupported" if isinstance(error, UnsupportedError) else "failed"
        return Measured(index, {"status": status, "note": legible(str(error))})


def on_local_cores(
    points: Mapping[int, Point], workers: int | None
) -> Generator[Measured, None, None]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = max(min(workers or cores or 1, len(points)), 1)
    with ExitStack() as stack:
        launchers = [stack.enter_context(Launcher()) for _ in range(count)]
        pool = stack.enter_context(ThreadPoolExecutor(count))
        idle: queue.SimpleQueue[Launcher] = queue.SimpleQueue()
        for launcher in launchers:
            idle.put(launcher)
            stack.callback(launcher.close)  # Ends its run before the pool waits for that.

        def work(index: int) -> Measured:
            launcher = idle.get()
            try:
                return run_point(index, points[index], launcher)
            finally:
                idle.put(launcher)

        # Nothing is queued, so that an interrupt has only the runs under way to end.
        waiting, running = iter(points), set()
        while running := running | {
            pool.submit(work, index) for index in islice(waiting, count - len(running))
        }:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)


def on_dask(
    points: Mapping[int, Point], address: str, tell: Callable[[str], object]
) -> Generator[Measured, None, None]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask; in a clone, run: pip install '.[dask]'") from None
    dask: Any = distributed
    with _without_dask_logs():
        try:
            client = dask.Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise RunError(f"no Dask scheduler answered at {address}: {error}") from None
        try:
            with client:
                if not client.nthreads():
                    tell("the cluster has no worker yet; waiting for one")
                yield from _gather(dask, client, points)
        except FlexrelayError:
            raise
        except Exception as error:
            raise RunError(f"the Dask cluster failed: {type(error).__name__}: {error}") from None


def _gather(dask: Any, client: Any, points: Mapping[int, Point]) -> Iterator[Measured]:
    parcels: dict[tuple[str, ...], Any] = {}
    futures = {}
    for index, point in points.items():
        if (needs := _needs(point)) not in parcels:
            # A task, unlike scattered data, is made again if the worker that held it is lost.
            parcels[needs] = client.submit(bytes, _pack(needs))
        futures[client.submit(run_shipped, index, encode(point), parcels[needs], pure=False)] = (
            index
        )
    for future in dask.as_completed(futures, loop=client.loop):
        try:
            yield msgspec.json.decode(future.result(), type=Measured)
        except dask.KilledWorker:
            yield Measured(futures[future], {"status": "failed", "note": "it killed its workers"})


@contextmanager
def _without_dask_logs() -> Iterator[None]:
    """The client logs a traceback for each failure that it goes on to raise."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _DASK_LOGS)}
    try:
        for logger in levels:
            logger.setLevel(logging.CRITICAL + 1)
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def run_shipped(index: int, job: bytes, parcel: bytes) -> bytes:
    """On a worker. Its server ends when the worker does."""
    point, files = decode(job, Point), msgspec.msgpack.decode(parcel)
    if not hasattr(_on_a_worker, "launcher"):
        _on_a_worker.launcher = Launcher()
    with tempfile.TemporaryDirectory(prefix="flexrelay-point-") as scratch:
        for name, data in files.items():
            (path := Path(scratch, name)).parent.mkdir(parents=True, exist_ok=True)
            write_file(path, data)

        def here(reference: str) -> str:
            return str(Path(scratch, _plugin_name(reference))) if ".py" in reference else reference

        strategy = {fsp: here(name) for fsp, name in point.options.get("strategy", {}).items()}
        moved = msgspec.structs.replace(
            point,
            case=str(Path(scratch, "case")),
            scheme=here(point.scheme),
            options=point.options | {"strategy": strategy},
        )
        return msgspec.json.encode(run_point(index, moved, _on_a_worker.launcher))


def fingerprint(points: Mapping[int, Point]) -> str:
    """Of the points and of every file that they read."""
    digest = hashlib.sha256(encode(points))
    for needs in dict.fromkeys(map(_needs, points.values())):
        digest.update(_pack(needs))
    return digest.hexdigest()


def _needs(point: Point) -> tuple[str, ...]:
    references = (point.scheme, *point.options.get("strategy", {}).values())
    return point.case, *sorted({r.rpartition(".py")[0] + ".py" for r in references if ".py" in r})


def _plugin_name(reference: str) -> str:
    folder = hashlib.sha256(os.fsencode(Path(reference).parent)).hexdigest()[:8]
    return legible(f"{folder}/{Path(reference).name}")


def _pack(needs: tuple[str, ...]) -> bytes:
    scenario, plugins = locate(needs[0]), needs[1:]
    tables = [
        path
        for name in read_system(scenario).agents
        for path in sorted((scenario / name).glob("*"))
    ]
    paths = {
        f"case/{p.relative_to(scenario).as_posix()}": p for p in (scenario / PUBLIC_FILE, *tables)
    }
    files = {}
    for name, path in (paths | {_plugin_name(plugin): Path(plugin) for plugin in plugins}).items():
        with suppress(OSError):  # The agent that needs it will say what is wrong.
            if path.is_file():
                files[legible(name)] = path.read_bytes()
    return msgspec.msgpack.encode(files)
