"""The user's end of local runs: it owns a nursery, and hands it jobs."""

import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self, get_args

import msgspec

from ..market.errors import InputError, RunError, unknown
from .jobs import Ended, Job, StartMethod, Tick

# Agents are many and their matrices small; and a process that forks must have no threads.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# A socket's path may hold about 100 bytes, of which the scratch folder's own parts take 50.
_LONGEST_TEMP_PATH = 50


class NurseryHandle:
    """Starts the nursery when it is first needed, and again if it had to be ended."""

    def __init__(self, start_method: StartMethod | None) -> None:
        methods = get_args(StartMethod) if hasattr(os, "fork") else ("spawn",)
        self._method = start_method or os.environ.get("FLEXRELAY_START_METHOD") or methods[0]
        if self._method not in methods:
            raise InputError(unknown("start method", self._method, methods))
        self._nursery: subprocess.Popen[bytes] | None = None
        self._scratch = ""
        self._lock = threading.Lock()

    def close(self) -> None:
        """End the nursery and all that it started."""
        nursery, self._nursery = self._nursery, None
        if nursery is None:
            return
        assert nursery.stdin and nursery.stdout
        if os.name == "posix":
            nursery.terminate()
        with suppress(OSError):
            nursery.stdin.close()
        nursery.stdout.close()
        try:
            nursery.wait(timeout=10)
        except subprocess.TimeoutExpired:
            nursery.kill()
            nursery.wait()
        shutil.rmtree(self._scratch, ignore_errors=True)

    @contextmanager
    def turn(self) -> Iterator[Path]:
        """The nursery, for one job, with a folder that only this user can enter."""
        with self._lock:
            if self._nursery is None:
                self._start()
            folder = tempfile.mkdtemp(dir=self._scratch)
            try:
                yield Path(folder)
            except BaseException:
                self.close()
                raise
            finally:
                shutil.rmtree(folder, ignore_errors=True)

    def execute(self, job: Job, on_tick: Callable[[], object]) -> Ended:
        nursery = self._nursery
        assert nursery and nursery.stdin and nursery.stdout
        with suppress(BrokenPipeError):
            nursery.stdin.write(msgspec.json.encode(job) + b"\n")
            nursery.stdin.flush()
        for line in nursery.stdout:
            event = msgspec.json.decode(line, type=Tick | Ended)
            if isinstance(event, Ended):
                return event
            on_tick()
        raise RunError(f"the process that starts the agents ended with status {nursery.wait()}")

    def _start(self) -> None:
        too_long = os.name == "posix" and len(tempfile.gettempdir().encode()) > _LONGEST_TEMP_PATH
        self._scratch = tempfile.mkdtemp(prefix="flexrelay-", dir="/tmp" if too_long else None)
        # -P keeps the user's folder, and any `agents.py` or `mesa.py` in it, off the import path.
        command = [sys.executable, "-P", "-m", f"{__package__}.nursery"]
        self._nursery = subprocess.Popen(
            [*command, self._method, self._scratch],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **_ONE_THREAD},
            # Ctrl-C then reaches the launcher alone, which ends the rest in order.
            start_new_session=True,
        )


class Launcher:
    """Keeps the libraries imported from one run to the next.

    `run` and `compare` each make their own unless they are given one:

        with Launcher() as launcher:
            results = [run(case, "exact", launcher=launcher) for case in cases]

    Agents are forked where the system can, and spawned elsewhere. `start_method`, or the
    environment variable FLEXRELAY_START_METHOD, overrides that.
    """

    def __init__(self, start_method: StartMethod | None = None) -> None:
        self._handle = NurseryHandle(start_method)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._handle.close()


@contextmanager
def nursery_of(launcher: Launcher | None) -> Iterator[NurseryHandle]:
    """The given launcher's nursery, or one that lasts for the block."""
    if launcher:
        yield launcher._handle
    else:
        with Launcher() as own:
            yield own._handle
