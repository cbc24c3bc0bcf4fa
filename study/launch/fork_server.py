"""The process that starts, watches and ends a run's processes on one machine.

It is a fresh interpreter that imports the heavy libraries once, and then forks. It opens no
scenario, no result and no ZeroMQ context, so a child inherits only code and the public data.
Where forking is not safe, it spawns.
"""

import gc
import importlib
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import msgspec

from ..files.json_files import decode, encode
from .jobs import (
    CANNOT_WRITE,
    EXIT_CANNOT_WRITE,
    EXIT_LET_DOWN,
    GRACE_S,
    Child,
    Ended,
    Exit,
    Job,
    Lease,
    Tick,
)
from .processes import Forked, Process, Spawned, dismiss

_TICK_S = 0.1
_POLL_S = 0.002


def _supervise(job: Job, start: Callable[[Child], Process], events: int) -> Ended:
    processes: list[Process] = []
    try:
        job.system.index()
        for count, child in enumerate(job.children, start=1):
            processes.append(start(child))
            if not count % 20:
                _tell(events, Tick())
        running, deadline, next_tick, began = processes, float("inf"), 0.0, time.monotonic()
        leader, lease = None if job.is_part else processes[0], _LeaseWatch(job.lease)
        while running and (now := time.monotonic()) < deadline and lease.holds(now):
            if now >= next_tick:
                _tell(events, Tick())
                next_tick = now + _TICK_S
            # Seldom enough to take no processor time from a large or long run, yet to add little.
            time.sleep(max(_POLL_S * (1 + len(running) // 20), min((now - began) / 50, _TICK_S)))
            for process in running:
                process.poll()
                stalled = process.stopped_at and now > process.stopped_at + 1.2 * job.timeout_s
                # An agent that leaves in good order was released by a broker that is still busy.
                led = process.status is not None and process is leader
                if not (led or process.status or stalled):
                    continue
                if process is leader or not _outlasts_deaths(job):
                    deadline = min(deadline, now + GRACE_S)
                elif process.status is None:
                    process.give_up()
            for process in running if job.is_part else ():
                if process.status is not None:
                    _tell(events, Exit(process.name, process.status, _death(process)))
            running = [process for process in running if process.status is None]
        return Ended({p.name: death for p in processes if (death := _death(p))})
    finally:
        for process in processes:
            process.end()
        for bundle in job.bundles:
            shutil.rmtree(bundle, ignore_errors=True)


def _outlasts_deaths(job: Job) -> bool:
    return job.is_part or os.path.exists(job.outlasts_deaths_with)


class _LeaseWatch:
    """It times the touches itself, so that setting the system's clock ends no job."""

    def __init__(self, lease: Lease | None) -> None:
        self._lease, self._stamp, self._touched_at = lease, -1, 0.0

    def holds(self, now: float) -> bool:
        if not self._lease:
            return True
        try:
            stamp = os.stat(self._lease.file).st_mtime_ns
        except FileNotFoundError:
            return False
        if stamp != self._stamp:
            self._stamp, self._touched_at = stamp, now
        return self._lease.seconds is None or now < self._touched_at + self._lease.seconds


def _death(process: Process) -> str:
    if process.status is None or process.is_given_up:
        return "was stopped by a signal" if process.stopped_at else ""
    if process.status < 0:
        return f"was killed by signal {-process.status} ({signal.strsignal(-process.status)})"
    if process.status == EXIT_CANNOT_WRITE:
        return f"{CANNOT_WRITE} its output or its log, {process.log_file}"
    return "" if process.status in (0, EXIT_LET_DOWN) else f"ended with status {process.status}"


def _tell(events: int, event: Tick | Exit | Ended) -> None:
    data = encode(event) + b"\n"
    while data:
        data = data[os.write(events, data) :]


def _preload() -> None:
    importlib.import_module(f"{__package__}.child").load_agents()
    for module in ("networkx", "scipy.sparse.linalg", "encodings.utf_8_sig"):
        importlib.import_module(module)
    importlib.import_module("...protocols.catalogue", __package__).built_in()
    code = importlib.import_module("...agents.code_paths", __package__)
    code.code_paths()
    code.own_code()
    # Keeps the collector from writing to these pages, which the children can then go on sharing.
    gc.freeze()


def _leave(*_: object) -> None:
    """The launcher signals and closes the pipe. The second must not cut the tidying short."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.exit()


def main(start_method: str, scratch: str) -> None:
    # Events go to a private copy of standard output, so that no stray print can garble them.
    events = os.dup(1)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    idle: dict[str, subprocess.Popen[bytes]] = {}
    try:
        if start_method == "fork":
            _preload()
        signal.signal(signal.SIGTERM, _leave)
        for line in sys.stdin.buffer:
            job = decode(line, Job)
            for name in idle.keys() - {child.name for child in job.children}:
                dismiss(idle.pop(name))
            start = partial(Spawned, idle=idle)
            if start_method == "fork":
                start = partial(Forked, system=job.system, events=events)
            _tell(events, _supervise(job, start, events))
        _leave()
    except (BrokenPipeError, SystemExit, msgspec.DecodeError):
        pass  # The launcher has ended, or has asked for the end.
    finally:
        for process in idle.values():
            dismiss(process)
        shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
