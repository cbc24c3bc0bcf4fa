"""A real Dask scheduler and its workers on loopback, each a process with a folder of its own."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
from commands import wait_for
from relay import Relay, free_port


class Cluster(ExitStack):
    """If it is `recorded`, every connection to or from the scheduler passes one of `relays`."""

    def __init__(self, folder, recorded=False):
        super().__init__()
        self.workers, self.relays, self._folder, self._recorded = {}, [], folder, recorded
        self.temporary = Path(tempfile.mkdtemp())
        self.callback(shutil.rmtree, self.temporary, ignore_errors=True)
        port = free_port()
        self.address = self._way_to(port)
        self.scheduler = self._start("scheduler", "dask_scheduler", "--host", f"127.0.0.1:{port}")
        self._await("scheduler", "Scheduler at")

    def add(self, *names):
        for name in names:
            port = free_port()
            self.workers[name] = self._start(
                *(name, "dask_worker", self.address, "--name", name, "--nthreads", "1"),
                *("--listen-address", f"tcp://127.0.0.1:{port}", "--no-nanny"),
                *("--contact-address", self._way_to(port)),
            )
        for name in names:
            self._await(name, "Registered to")

    def log(self, name):
        return (self._folder / name / "log").read_text()

    def agents(self, *names):
        """The processes that the fork servers of these workers, or of all, have started."""
        found = []
        for worker in (self.workers[name] for name in names or self.workers):
            with suppress(psutil.NoSuchProcess):
                servers = psutil.Process(worker.pid).children() if worker.poll() is None else ()
                found += [agent for server in servers for agent in server.children(recursive=True)]
        return found

    def _way_to(self, port):
        if not self._recorded:
            return f"tcp://127.0.0.1:{port}"
        self.relays.append(self.enter_context(Relay(port, records=True)))
        return f"tcp://{self.relays[-1].address}"

    def _start(self, name, module, *arguments):
        (folder := self._folder / name).mkdir(parents=True)
        quiet = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        with (folder / "log").open("w") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", f"distributed.cli.{module}", *quiet, *arguments],
                cwd=folder,
                stderr=log,
                env=os.environ | {"TMPDIR": str(self.temporary)},
            )
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def _await(self, name, words):
        try:
            wait_for(lambda: words in self.log(name))
        except BaseException:
            self.close()
            raise


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
