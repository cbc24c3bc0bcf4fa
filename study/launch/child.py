"""Where a process of a local run begins, whether it was forked or spawned."""

import ctypes
import os
import signal
import sys
import traceback
from pathlib import Path
from typing import NoReturn

from ...agents.process import replay_agent, run_agent
from ...market.errors import InputError, RunError, WriteError, writing
from ...market.system import System
from ...scenarios.tables.writing import write_file
from ..files.json_files import decode, encode
from .broker_process import host
from .jobs import BROKER_LOG, EXIT_CANNOT_WRITE, EXIT_LET_DOWN, BrokerTask, Task

_PR_SET_PDEATHSIG = 1


def live(task: Task, parent: int, system: System | None = None) -> NoReturn:
    status = 1
    try:
        _die_with(parent)
        # It has nothing to tidy, and with no handler of Python's no MILP is started twice.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        if isinstance(task, BrokerTask):
            _be_the_broker(task)
        elif task.inbox:
            replay_agent(task)
        else:
            run_agent(task, system=system)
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
    finally:
        try:
            sys.stdout.flush()
            sys.stderr.flush()
        except OSError:
            status = EXIT_CANNOT_WRITE
        finally:
            # A forked child must never return into its parent's code.
            os._exit(status)


def _be_the_broker(task: BrokerTask) -> None:
    def log(line: str) -> None:
        with writing(Path(task.out) / BROKER_LOG):
            print(line, flush=True)

    outcome = host(task, log)
    try:
        write_file(Path(task.outcome_file), encode(outcome))
    except WriteError as error:
        raise WriteError(f"{outcome.failure}\n{error}".strip()) from None


def _die_with(parent: int) -> None:
    """Have Linux end this process with its parent, even in the middle of a solve."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent:
            raise RunError("the launcher has ended")


if __name__ == "__main__":
    live(decode(sys.argv[1], Task), int(sys.argv[2]))
