"""Reaching a Dask cluster, and a launcher on each of its workers."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ...market.errors import FlexrelayError, InputError, RunError
from .launcher import Launcher
from .postings import Worker

_CONNECT_S = 15
_CLOSE_S = 2
_DASK_LOGS = ("distributed", "distributed.client", "tornado.application")
_on_a_worker = threading.local()


def load_dask() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask; in a clone, run: pip install '.[dask]'") from None
    return distributed


@contextmanager
def connection_to(address: str) -> Iterator[Any]:
    dask = load_dask()
    with _without_dask_logs():
        try:
            client = dask.Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise RunError(f"no Dask scheduler answered at {address}: {error}") from None
        try:
            yield client
        finally:
            # A scheduler that is gone must neither hold the command up nor hide its error.
            with suppress(OSError):
                client.close(timeout=_CLOSE_S)


@contextmanager
def client_of(address: str, tell: Callable[[str], object]) -> Iterator[Any]:
    """For tasks, whose failures all become a `RunError`."""
    with connection_to(address) as client, _as_run_error(), client:
        if not client.nthreads():
            tell("the cluster has no worker yet; waiting for one")
        yield client


def workers_in(client: Any) -> list[Worker]:
    # `scheduler_info` lists only five workers in some releases, and hides a lost scheduler.
    with _as_run_error():
        known = client.sync(client.scheduler.identity, callback_timeout=_CONNECT_S)["workers"]
    workers = (
        Worker(address, str(own["name"]), own["host"], max(own["nthreads"], 1))
        for address, own in known.items()
        if not own.get("status", "").startswith("clos")
    )
    return sorted(workers, key=lambda worker: worker.name)


@contextmanager
def _as_run_error() -> Iterator[None]:
    try:
        yield
    except FlexrelayError:
        raise
    except Exception as error:
        raise RunError(f"the Dask cluster failed: {type(error).__name__}: {error}") from None


def workers_launcher() -> Launcher:
    """That of this thread of a worker. Its server ends when the worker does."""
    if not hasattr(_on_a_worker, "launcher"):
        _on_a_worker.launcher = Launcher()
    return _on_a_worker.launcher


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
