"""Where a process of a local run begins, whether it was forked or spawned."""

import ctypes
import os
import signal
import sys
import traceback
from functools import partial
from pathlib import Path
from typing import NoReturn

import msgspec

from ..agents.process import replay_agent, run_agent
from ..market.errors import InputError, RunError
from ..market.system import System
from .hosting import host
from .jobs import EXIT_LET_DOWN, BrokerTask, Task

_PR_SET_PDEATHSIG = 1


def live(task: Task, parent: int, system: System | None = None) -> NoReturn:
    status = 1
    try:
        _die_with(parent)
        if isinstance(task, BrokerTask):
            outcome = host(task, partial(print, flush=True))
            Path(task.outcome_file).write_bytes(msgspec.json.encode(outcome))
        elif task.inbox:
            replay_agent(task)
        else:
            run_agent(task, system=system)
        status = 0
    except RunError:
        status = EXIT_LET_DOWN
    except InputError as error:
        print(error, file=sys.stderr)
    except BaseException:
        traceback.print_exc()
    finally:
        try:
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            # A forked child must never return into its parent's code.
            os._exit(status)


def _die_with(parent: int) -> None:
    """Have Linux end this process with its parent, even in the middle of a solve."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent:
            raise RunError("the launcher has ended")


if __name__ == "__main__":
    live(msgspec.json.decode(sys.argv[1], type=Task), int(sys.argv[2]))
