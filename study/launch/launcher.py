"""The user's end of local runs: it owns a fork server, and hands it jobs."""

import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from ...market.errors import RunError, one_of
from ..files.json_files import decode, encode
from .jobs import Ended, Exit, Job, StartMethod, Tick
from .start_server import START_METHODS, ForkServer, spare, usual_start_method


class ServerHandle:
    """Starts the fork server when it is first needed, and again if it had to be ended."""

    def __init__(self, start_method: StartMethod | None) -> None:
        self._method = one_of("start method", start_method or usual_start_method(), START_METHODS)
        self._server: ForkServer | None = None
        self._lock = threading.Lock()

    def close(self) -> None:
        server, self._server = self._server, None
        if server:
            server.close()

    @contextmanager
    def turn(self) -> Iterator[Path]:
        """The fork server, for one job, with a folder that only this user can enter."""
        with self._lock:
            self._server = self._server or spare.pop(self._method, None) or ForkServer(self._method)
            folder = tempfile.mkdtemp(dir=self._server.scratch)
            try:
                yield Path(folder)
            except BaseException:
                self.close()
                raise
            finally:
                shutil.rmtree(folder, ignore_errors=True)

    def execute(
        self,
        job: Job,
        on_tick: Callable[[], object],
        on_exit: Callable[[Exit], object] = lambda _: None,
    ) -> Ended:
        assert self._server
        process = self._server.process
        assert process.stdin and process.stdout
        with suppress(BrokenPipeError):
            process.stdin.write(encode(job) + b"\n")
            process.stdin.flush()
        for line in process.stdout:
            event = decode(line, Tick | Exit | Ended)
            if isinstance(event, Ended):
                return event
            if isinstance(event, Exit):
                on_exit(event)
            else:
                on_tick()
        raise RunError(f"the process that starts the agents ended with status {process.wait()}")


class Launcher:
    """Keeps the libraries imported from one run to the next.

    `run` and `compare` each make their own unless they are given one:

        with Launcher() as launcher:
            results = [run(case, "exact", launcher=launcher) for case in cases]

    Agents are spawned on macOS and Windows, and forked elsewhere. `start_method`, or the
    environment variable FLEXRELAY_START_METHOD, overrides that.
    """

    def __init__(self, start_method: StartMethod | None = None) -> None:
        self._handle = ServerHandle(start_method)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the process that holds the libraries. Leaving a `with` block does the same."""
        self._handle.close()


@contextmanager
def server_of(launcher: Launcher | None) -> Iterator[ServerHandle]:
    """The given launcher's server, or one that lasts for the block."""
    if launcher:
        yield launcher._handle
    else:
        with Launcher() as own:
            yield own._handle
