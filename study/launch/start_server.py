"""Starting a fork server. This module is light, so a command can do that before its own imports."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress

# Agents are many and their matrices small; and a process that forks must have no threads.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# A socket's path may hold about 100 bytes, of which the scratch folder's own parts take 50.
_LONGEST_TEMP_PATH = 50
START_METHODS = ("fork", "spawn") if hasattr(os, "fork") else ("spawn",)


class ForkServer:
    """The process, and a folder that only this user can enter."""

    def __init__(self, method: str) -> None:
        usual = tempfile.gettempdir()
        # ZeroMQ takes an address in UTF-8 only.
        fits = os.name != "posix" or (
            usual.isprintable() and len(usual.encode()) <= _LONGEST_TEMP_PATH
        )
        self.scratch = tempfile.mkdtemp(prefix="flexrelay-", dir=usual if fits else "/tmp")
        # -P keeps the user's folder, and any `agents.py` or `mesa.py` in it, off the import path.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.fork_server", method, self.scratch],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **_ONE_THREAD},
            # Ctrl-C then reaches the launcher alone, which ends the rest in order.
            start_new_session=True,
        )

    def close(self) -> None:
        """End the fork server and all that it started."""
        process = self.process
        assert process.stdin and process.stdout
        if os.name == "posix":
            process.terminate()
        with suppress(OSError):
            process.stdin.close()
        process.stdout.close()
        try:
            process.wait(timeout=10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
        shutil.rmtree(self.scratch, ignore_errors=True)


spare: dict[str, ForkServer] = {}
"""By start method: one that was started early, for the first launcher to take."""


def usual_start_method() -> str:
    # On macOS the system's own libraries start threads, after which a fork may crash.
    usual = "spawn" if sys.platform == "darwin" else START_METHODS[0]
    return os.environ.get("FLEXRELAY_START_METHOD") or usual
