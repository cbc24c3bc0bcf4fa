"""Where the command begins: the agents' libraries load in one process while ours load in this."""

import os
import signal
import sys
import threading
import time

from ..launch.start_server import START_METHODS, ForkServer, spare, usual_start_method

_REPEAT_S = 2.0


def _interrupt(*_: object) -> None:
    """A second Ctrl-C at once would cut short the ending of processes that the first began."""
    until = time.monotonic() + _REPEAT_S
    signal.signal(signal.SIGINT, lambda *_: time.monotonic() > until and _interrupt())
    raise KeyboardInterrupt


def main() -> None:
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt)
    asks_for_help = {"-h", "--help", "--help-all"} & set(sys.argv)
    runs = sys.argv[1:2] in (["run"], ["compare"]) and not asks_for_help
    if runs and (method := usual_start_method()) in START_METHODS:
        spare[method] = ForkServer(method)
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    status = None
    try:
        from .main import main as dispatch

        dispatch()
    except SystemExit as stop:
        status = stop.code
    finally:
        while spare:
            spare.popitem()[1].close()
    _leave(status)


def _leave(status: str | int | None) -> None:
    """Python would wait for every thread that a plugin has left running."""
    if not any(not t.daemon and t is not threading.current_thread() for t in threading.enumerate()):
        sys.exit(status)
    try:
        if isinstance(status, str):
            print(status, file=sys.stderr)
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(1 if isinstance(status, str) else status or 0)
