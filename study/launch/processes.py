"""The fork server's handle on each process of a run."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

from ...market.system import System
from ..files.json_files import encode
from .jobs import Child


class Process:
    """`status` is as `subprocess` gives it."""

    pid: int

    def __init__(self, child: Child) -> None:
        self.name, self.log_file, self._trusted = child.name, child.log_file, child.trusted
        self.status: int | None = None
        self.stopped_at: float | None = None
        self.is_given_up = False

    def poll(self) -> None:
        pid, code = os.waitpid(self.pid, os.WNOHANG | os.WUNTRACED | os.WCONTINUED)
        if pid and (os.WIFSTOPPED(code) or os.WIFCONTINUED(code)):
            self.stopped_at = time.monotonic() if os.WIFSTOPPED(code) else None
        elif pid:
            self.status = os.waitstatus_to_exitcode(code)
            self._end_its_programs()

    def end(self) -> None:
        if self.status is None:
            with suppress(ProcessLookupError, ChildProcessError):
                os.kill(self.pid, signal.SIGKILL)
                os.waitpid(self.pid, 0)
            self._end_its_programs()

    def give_up(self) -> None:
        """End one that has stayed stopped, while its job goes on."""
        self.end()
        self.status, self.is_given_up = -signal.SIGKILL, True

    def _end_its_programs(self) -> None:
        if not self._trusted and os.name == "posix":
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)


class Forked(Process):
    def __init__(self, child: Child, system: System, events: int) -> None:
        from .child import live, settle_in

        super().__init__(child)
        parent = os.getpid()
        with open(child.log_file, "ab") as log:
            # Python would swallow the exit that SIGTERM raises, within a library's fork hook.
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
            try:
                self.pid = os.fork()
                if self.pid:
                    return
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
            finally:
                signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            os.dup2(log.fileno(), 1)
            os.dup2(log.fileno(), 2)
            os.close(events)
            settle_in(parent)
            live(child, system)


class Spawned(Process):
    """One that has played its part and forgotten it waits in `idle`, for the same party's next."""

    def __init__(self, child: Child, idle: "dict[str, subprocess.Popen[bytes]]") -> None:
        super().__init__(child)
        self._idle, self._is_free = idle, False
        waiting = idle.pop(child.name, None) if child.trusted else None
        self._popen = waiting if waiting and waiting.poll() is None else _spawn(child.log_file)
        self.pid = self._popen.pid
        assert self._popen.stdin
        open(child.log_file, "ab").close()
        # An order can be more than a pipe holds, and a new process reads it only after its imports.
        threading.Thread(target=self._order, args=(encode(child),), daemon=True).start()

    def _order(self, order: bytes) -> None:
        assert self._popen.stdin and self._popen.stdout
        with suppress(OSError, ValueError):
            self._popen.stdin.write(order + b"\n")
            self._popen.stdin.flush()
            self._is_free = bool(self._popen.stdout.read(1))

    def poll(self) -> None:
        if self._is_free:
            self.status, self._idle[self.name] = 0, self._popen
        elif os.name == "posix":
            super().poll()
            self._popen.returncode = self.status
        else:
            self.status = self._popen.poll()

    def end(self) -> None:
        if self.status is None:
            dismiss(self._popen)
            self._end_its_programs()


def _spawn(log_file: str) -> "subprocess.Popen[bytes]":
    command = [sys.executable, "-P", "-m", f"{__package__}.spawned", str(os.getpid())]
    with open(log_file, "ab") as log:
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log)


def dismiss(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    process.wait()
