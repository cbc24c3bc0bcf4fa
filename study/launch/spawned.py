"""A spawned process, which plays the same party in run after run so as to import only once.

Landlock confines a thread, so each run has a thread of its own. A process that is to run a user's
code could be left with anything, or find it: such a process plays one run and no other.
"""

import functools
import gc
import os
import queue
import sys
import threading
import warnings
from typing import Any, BinaryIO, NoReturn

from ..files.json_files import decode
from .child import live, load_agents, play, settle_in
from .jobs import EXIT_LET_DOWN, BrokerTask, Child

_STACK_BYTES = 16 * 2**20
# Their caches tell where the code lies, and nothing of a run.
_OF_CODE_ONLY = ("flexrelay.agents.code_paths", "flexrelay.agents.confinement")


def main(parent: int) -> NoReturn:
    settle_in(parent)
    orders, answers = os.fdopen(os.dup(0), "rb"), os.dup(1)
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(2, 1)
    if not (line := orders.readline()):
        os._exit(0)
    child: Child = decode(line, Child)
    later: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    # On Linux a plugin's process must have no unconfined thread, and needs none to notice its end.
    if child.trusted or sys.platform != "linux":
        threading.Thread(target=_listen, args=(orders, later), daemon=True).start()
    if not child.trusted:
        os.close(answers)
        live(child)
    if not isinstance(child.task, BrokerTask):
        load_agents()
    gc.freeze()
    threading.stack_size(_STACK_BYTES)
    while True:
        if (status := _play_in_thread(child)) or not _forget():
            os._exit(status)
        _log_to(os.devnull)
        os.write(answers, b"\n")
        child = decode(later.get(), Child)
        _log_to(child.log_file)


def _listen(orders: BinaryIO, later: queue.SimpleQueue[bytes]) -> None:
    for line in orders:
        later.put(line)
    os._exit(EXIT_LET_DOWN)


def _log_to(path: str) -> None:
    with open(path, "ab") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)


def _play_in_thread(child: Child) -> int:
    statuses: list[int] = []
    thread = threading.Thread(target=lambda: statuses.append(play(child.task, last_run=False)))
    with warnings.catch_warnings():
        thread.start()
        thread.join()
    return statuses[0] if statuses else 1


def _forget() -> bool:
    """Empty every cache, and say whether the run's model is gone, with all that it held."""
    for name, module in list(sys.modules.items()):
        for value in vars(module).values() if name.startswith("flexrelay.") else ():
            if isinstance(value, functools._lru_cache_wrapper) and name not in _OF_CODE_ONLY:
                value.cache_clear()
    mesa: Any = sys.modules.get("mesa")
    # Mesa 3.3 counts agents by model in a table of its own, which keeps every model alive.
    getattr(mesa and mesa.Agent, "_ids", {}).clear()
    gc.collect()
    return not (mesa and any(isinstance(each, mesa.Model) for each in gc.get_objects()))


if __name__ == "__main__":
    main(int(sys.argv[1]))
