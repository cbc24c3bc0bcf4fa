"""Where a process of a local run begins, whether it was forked or spawned."""

import ctypes
import importlib
import io
import os
import signal
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

from ...broker.journal import BROKER_LOG
from ...market.errors import InputError, RunError, WriteError, writing
from ...market.system import System
from ...scenarios.tables.writing import write_file
from ..files.json_files import encode
from .broker_process import host
from .jobs import EXIT_CANNOT_WRITE, EXIT_LET_DOWN, BrokerTask, Child, Task

_PR_SET_PDEATHSIG = 1


class _PandasWhenUsed(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if sys.modules.get("pandas") is self:
            raise AttributeError(name)
        return getattr(importlib.import_module("pandas"), name)


def load_agents() -> Any:
    """Mesa imports pandas, and that pyarrow: slow, large, threaded, and of use only to plugins."""
    if "pandas" not in sys.modules and "mesa" not in sys.modules:
        sys.modules["pandas"] = _PandasWhenUsed("pandas")
        try:
            importlib.import_module("mesa")
        except AttributeError:
            pass  # This Mesa uses pandas as it loads, so it must have it.
        finally:
            del sys.modules["pandas"]
    return importlib.import_module("...agents.process", __package__)


def settle_in(parent: int) -> None:
    """Have Linux end this process with its parent, even in the middle of a solve."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent:
            os._exit(EXIT_LET_DOWN)
    # It has nothing to tidy, and with no handler of Python's no MILP is started twice.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")


def live(child: Child, system: System | None = None) -> NoReturn:
    status = 1
    try:
        if not child.trusted and os.name == "posix":
            # So that the programs which a plugin starts can be ended with it.
            os.setpgid(0, 0)
        with suppress(OSError):
            os.chdir(child.working_folder)
        status = play(child.task, system)
    finally:
        # A forked child must never return into its parent's code.
        os._exit(status)


def play(task: Task, system: System | None = None, last_run: bool = True) -> int:
    """The exit status."""
    status = 1
    try:
        try:
            if isinstance(task, BrokerTask):
                _be_the_broker(task)
            elif task.inbox:
                load_agents().replay_agent(task)
            else:
                load_agents().run_agent(task, system=system, last_run=last_run)
            status = 0
        except WriteError as error:
            status = EXIT_CANNOT_WRITE
            print(error, file=sys.stderr)
        except RunError:
            status = EXIT_LET_DOWN
        except InputError as error:
            print(error, file=sys.stderr)
        except BaseException:
            traceback.print_exc()
        sys.stdout.flush()
        sys.stderr.flush()
    except OSError:
        return EXIT_CANNOT_WRITE
    return status


def _be_the_broker(task: BrokerTask) -> None:
    def log(line: str) -> None:
        with writing(Path(task.out) / BROKER_LOG):
            print(line, flush=True)

    outcome = host(task, log)
    try:
        write_file(Path(task.outcome_file), encode(outcome))
    except WriteError as error:
        raise WriteError(f"{outcome.failure}\n{error}".strip()) from None
