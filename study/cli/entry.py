"""Where the command begins: the agents' libraries load in one process while ours load in this."""

import os
import sys

from ..incubation import START_METHODS, Nursery, spare, usual_start_method


def main() -> None:
    runs = sys.argv[1:2] in (["run"], ["compare"]) and not {"-h", "--help"} & set(sys.argv)
    if runs and (method := usual_start_method()) in START_METHODS:
        spare[method] = Nursery(method)
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        from .main import main as dispatch

        dispatch()
    finally:
        while spare:
            spare.popitem()[1].close()
