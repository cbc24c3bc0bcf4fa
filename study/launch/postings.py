"""Which worker of a Dask cluster starts which agents."""

import heapq
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from ...market.errors import InputError, did_you_mean
from ...market.system import System
from ..plans.spread import Place

_WORKERS_SHOWN = 30


@dataclass(frozen=True)
class Worker:
    address: str
    name: str
    host: str
    threads: int

    def __str__(self) -> str:
        return self.address if self.name == self.address else f"{self.name} ({self.address})"


@dataclass
class Posting:
    worker: Worker
    unplaced: list[str] = field(default_factory=list)
    folders: dict[str, str] = field(default_factory=dict)
    """Those of its placed agents, on the worker."""

    @property
    def agents(self) -> list[str]:
        return [*self.folders, *self.unplaced]


def post(
    system: System, agents: Iterable[str], places: Mapping[str, Place], workers: Sequence[Worker]
) -> list[Posting]:
    postings = {worker: Posting(worker) for worker in workers}
    for name, place in places.items():
        worker, folder = _split(name, place.where, workers)
        postings[worker].folders[name] = folder
    # A machine with a placed agent is that party's, and should not be sent the others' data.
    hosts = {worker.host for worker, posting in postings.items() if posting.folders}
    free = (
        [worker for worker in workers if worker.host not in hosts]
        or [worker for worker in workers if not postings[worker].folders]
        or workers
    )
    loads = [(len(postings[w].folders) / w.threads, i) for i, w in enumerate(free)]
    heapq.heapify(loads)
    # Role by role, so that no worker gets all the operators, who do most of the computing.
    for name in sorted(agents, key=lambda name: system.agents[name].role, reverse=True):
        if name not in places:
            load, i = loads[0]
            postings[free[i]].unplaced.append(name)
            heapq.heapreplace(loads, (load + 1 / free[i].threads, i))
    return [posting for posting in postings.values() if posting.agents]


def _split(agent: str, where: str, workers: Sequence[Worker]) -> tuple[Worker, str]:
    """By the longest name, address or host that it begins with."""
    known: dict[str, Worker] = {}
    for worker in reversed(workers):
        known[f"[{worker.host}]" if ":" in worker.host else worker.host] = worker
    known |= {worker.address.partition("://")[2]: worker for worker in workers}
    known |= {text: worker for worker in workers for text in (worker.address, worker.name)}
    if where in known:
        raise InputError(f"--place {agent}={where} names no folder; add :FOLDER")
    for text in sorted(known, key=len, reverse=True):
        folder = where.removeprefix(f"{text}:")
        # A host with a port that no worker has must not pass for a host and a folder.
        if folder != where and not re.match(r"\d+:", folder):
            return known[text], folder
    word, shown = where.rpartition(":")[0], ", ".join(map(str, workers[:_WORKERS_SHOWN]))
    raise InputError(
        f'--place {agent}={where}: unknown worker "{word}"{did_you_mean(word, known)}; choose a '
        f"name, address or host from {shown}{', ...' * (len(workers) > _WORKERS_SHOWN)}"
    )
