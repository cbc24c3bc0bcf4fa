"""A run with its broker on this machine, and its agents on the workers of a Dask cluster."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from ...agents.grants import check_grants
from ...agents.own_files import CARRIED_FILE
from ...broker.journal import BROKER_LOG
from ...broker.keys import make_keys
from ...broker.pieces import Stretch
from ...market.errors import InputError, RunError, writing
from ...scenarios.tables.writing import append_file, write_file
from ..plans.addresses import covering, host_of, is_every_network, is_loopback, own_host_towards
from ..plans.external import seconds_to_wait
from ..plans.parcels import CASE, files_of, plugin_name
from ..plans.plan import Plan
from ..plans.spread import Spread
from .calls import NEWS_S, OUT, Open
from .dask_cluster import connection_to, workers_in
from .endings import last_lines, outcome_of, raise_for_ending
from .jobs import AGENT_LOG, BROKER, GRACE_S, BrokerTask, Lease
from .launcher import ServerHandle
from .liaison import Liaison, LostError
from .local_run import broker_job, broker_task, external_names
from .postings import Posting, post

Tell = Callable[[str], object]

PLACED_FILE = "placed.txt"
"""In a placed agent's folder of the run. It says where the tables are."""
_LEAST_PATIENCE_S = 3.0
_LOOK_S = 0.02
_LOOK_FOR_WORKERS_S = 0.2


def launch_spread(
    plan: Plan, spread: Spread, stretch: Stretch, folder: Path, server: ServerHandle, tell: Tell
) -> None:
    """Its pieces are added to `folder`, and so are the tables of the agents that are not placed."""
    folder = folder.resolve()
    check_grants(plan.settings.grant, plan.system.agents, plan.scenario, [str(folder)])
    broker_key, keys = make_keys(plan.system.agents)
    with connection_to(spread.scheduler) as client, server.turn() as scratch:
        postings = _await_workers(client, plan, spread, tell)
        homes = _homes(postings, spread)
        shipping = _Shipping(plan, spread, stretch, folder, keys[0].broker_public)
        with _in_touch(client, postings, shipping, folder) as liaisons:
            public_keys, logs = _await_keys(liaisons, folder, tell)
            broker_key = replace(broker_key, agents=broker_key.agents | public_keys)
            address = spread.listen or covering(homes)
            task = broker_task(plan, stretch, folder, scratch, address, broker_key)
            (lease := scratch / "lease").touch()
            watch = _Watch(plan, task, liaisons, homes)

            def tick() -> None:
                if watch.is_hopeless():
                    lease.unlink(missing_ok=True)
                tell("")

            job = replace(broker_job(plan, task, keys), lease=Lease(str(lease)))
            try:
                deaths = server.execute(job, tick).deaths
            finally:
                # The broker goes first, or under a deadline it would clear on without the agents.
                lease.unlink(missing_ok=True)
            if outcome := outcome_of(task, deaths):
                until = time.monotonic() + GRACE_S
                for liaison in (liaison for liaison in liaisons if liaison.address):
                    liaison.join(max(until - time.monotonic(), 0.0))
    losses = [str(liaison.error) for liaison in liaisons if liaison.error]
    for liaison in liaisons:
        if liaison.error and not isinstance(liaison.error, LostError):
            raise liaison.error
        where = f"on the worker {liaison.posting.worker}"
        deaths |= {each.name: f"{each.death} {where}" for each in liaison.exits if each.death}
    if not (outcome or losses or deaths):
        losses = watch.causes
    raise_for_ending(plan, outcome, deaths, logs, losses)
    _account_for_lost_tables(plan, liaisons, folder)


def _await_workers(client: Any, plan: Plan, spread: Spread, tell: Tell) -> list[Posting]:
    """A worker that `--place` names may be a slip, so only `--wait` waits for that."""
    agents = [name for name in plan.system.agents if name not in external_names(plan)]
    until = time.monotonic() + (wait_s := seconds_to_wait(spread.wait_s))
    while True:
        is_late = time.monotonic() >= until
        if workers := workers_in(client):
            try:
                return post(plan.system, agents, spread.places, workers)
            except InputError:
                if is_late or spread.wait_s is None:
                    raise
        elif is_late:
            raise RunError(f"no worker joined the cluster at {spread.scheduler} in {wait_s:g} s")
        tell(f"waiting for {'the workers of --place' if workers else 'a worker'}")
        time.sleep(_LOOK_FOR_WORKERS_S)


def _homes(postings: Sequence[Posting], spread: Spread) -> list[str]:
    """This machine's address for each worker, unless `--listen` names one for all."""
    if spread.listen and not is_every_network(spread.listen):
        return [""] * len(postings)
    homes, scheduler = [], host_of(spread.scheduler)
    for worker in (posting.worker for posting in postings):
        # A worker on loopback shares the scheduler's machine, which need not be this one.
        host = scheduler if is_loopback(worker.host) else worker.host
        if not (home := own_host_towards(host) or own_host_towards(scheduler)):
            raise InputError(
                f"this machine has no route to the worker {worker}; give --listen HOST:PORT, "
                "with an address at which the workers reach it"
            )
        homes.append(home)
    return homes


class _Shipping:
    """What each worker is sent: never more than its own unplaced agents need."""

    def __init__(
        self, plan: Plan, spread: Spread, stretch: Stretch, folder: Path, broker_public: str
    ) -> None:
        self._plan, self._places, self._folder = plan, spread.places, folder
        self._broker_public, self._checked = broker_public, stretch.first > 1
        self._files = files_of(plan.scenario, plan.plugin_files)

    def orders(self, posting: Posting) -> Open:
        plan, tasks = self._plan, []
        patience_s = _patience_s(plan)
        more = {"hidden": (str(self._folder), str(plan.scenario)), "checked": self._checked}
        for name in posting.agents:
            task = plan.agent_task(name, Path(), wait_s=patience_s, **more)
            plugins = (plugin_name(p) if p in plan.plugin_files else p for p in task.plugins)
            grants = self._places[name].grants if name in self._places else task.grants
            tasks.append(replace(task, plugins=tuple(plugins), grants=grants))
        sizes = {name: path.stat().st_size for name, path in self._earlier(posting, "*.csv")}
        return Open(
            *(tuple(tasks), posting.folders, sizes, plan.system, self._broker_public),
            label=f"{plan.system.name}-{plan.scheme}",
            timeout_s=plan.settings.timeout,
            patience_s=patience_s + NEWS_S,
        )

    def files(self, posting: Posting) -> dict[str, Path]:
        folders = {CASE, *(f"{CASE}/{name}" for name in posting.unplaced)}
        if any(map(self._plan.runs_plugin, posting.agents)):
            folders |= {plugin_name(file).partition("/")[0] for file in self._plan.plugin_files}
        own = {n: path for n, path in self._files.items() if n.rpartition("/")[0] in folders}
        return own | dict(self._earlier(posting, CARRIED_FILE))

    def _earlier(self, posting: Posting, pattern: str) -> Iterator[tuple[str, Path]]:
        """What its agents wrote before the run was cut short."""
        for name in posting.unplaced:
            for path in (self._folder / name).glob(pattern):
                yield f"{OUT}/{name}/{path.name}", path


def _patience_s(plan: Plan) -> float:
    return max(plan.settings.timeout, _LEAST_PATIENCE_S)


@contextmanager
def _in_touch(
    client: Any, postings: Sequence[Posting], shipping: _Shipping, folder: Path
) -> Iterator[list[Liaison]]:
    """However the block ends, the agents end, and what they wrote comes home for resuming."""
    liaisons: list[Liaison] = []
    try:
        for posting in postings:
            for name in posting.agents:
                with writing(folder / name):
                    (folder / name).mkdir(mode=0o700, exist_ok=True)
            sent = shipping.orders(posting), shipping.files(posting)
            liaisons.append(Liaison(client, posting, *sent, folder))
        yield liaisons
    finally:
        for liaison in liaisons:
            liaison.stop()
        for liaison in liaisons:
            liaison.join()


def _await_keys(
    liaisons: Sequence[Liaison], folder: Path, tell: Tell
) -> tuple[dict[str, str], dict[str, Path | str]]:
    """The agents' public keys, and where each process has its log."""
    keys: dict[str, str] = {}
    logs: dict[str, Path | str] = {BROKER: folder / BROKER_LOG}
    for liaison in liaisons:
        while not (opened := liaison.opened):
            for error in filter(None, (each.error for each in liaisons)):
                raise error
            tell("reaching the workers")
            time.sleep(_LOOK_S)
        keys |= opened.public_keys
        logs |= {name: folder / name / AGENT_LOG for name in liaison.posting.unplaced}
        for name, out in opened.outs.items():
            where = f"on the worker {liaison.posting.worker}"
            logs[name] = f"{out}/{AGENT_LOG} {where}"
            write_file(folder / name / PLACED_FILE, f"{name} keeps its tables in {out} {where}\n")
    return keys, logs


class _Watch:
    """It starts the agents once the broker listens, and judges what befalls them."""

    def __init__(
        self, plan: Plan, task: BrokerTask, liaisons: Sequence[Liaison], homes: Sequence[str]
    ) -> None:
        self.causes: list[str] = []
        """Why an agent that did not die is not there for the market's opening."""
        self._plan, self._task, self._liaisons, self._homes = plan, task, liaisons, homes
        self._has_begun, self._until = False, math.inf

    def is_hopeless(self) -> bool:
        if not self._has_begun and (file := Path(self._task.address_file)).exists():
            self._has_begun, address = True, file.read_text("utf-8")
            for liaison, home in zip(self._liaisons, self._homes, strict=True):
                liaison.begin(f"tcp://{home}:{address.rpartition(':')[2]}" if home else address)
        grace_s = min(map(self._grace_s, self._liaisons))
        self._until = min(self._until, time.monotonic() + grace_s)
        return time.monotonic() >= self._until

    def _grace_s(self, liaison: Liaison) -> float:
        """How long the broker has left to end by itself, and to say why."""
        error, exits, settings = liaison.error, list(liaison.exits), self._plan.settings
        if error and not isinstance(error, LostError):
            return 0.0
        if not (error or exits):
            return math.inf
        has_died = error or any(each.death for each in exits)
        if Path(self._task.opened_file).exists():
            return GRACE_S if has_died and settings.deadline is None else math.inf
        if has_died:
            return GRACE_S
        worker = liaison.posting.worker
        if let_down := [each.name for each in exits if each.status]:
            self.causes = [
                f"{', '.join(let_down)} on the worker {worker} could not reach the broker at "
                f"{liaison.address}; give --listen HOST:PORT, with an address and a port of this "
                "machine that are open to the workers"
            ]
            return GRACE_S
        # The broker has sent it away: with all others if the input is bad, or else alone.
        log = last_lines(Path(self._task.out, BROKER_LOG))
        self.causes = [f"{exits[0].name} on the worker {worker} left before the market opened{log}"]
        return GRACE_S + 1.5 * settings.timeout


def _account_for_lost_tables(plan: Plan, liaisons: Sequence[Liaison], folder: Path) -> None:
    """After a market that the broker saw to its end."""
    for liaison in (each for each in liaisons if each.error and each.posting.unplaced):
        if plan.settings.deadline is None:
            raise RunError(f"{liaison.error}\nthe market had ended, but not all tables were home")
        for name in liaison.posting.unplaced:
            note = f"{liaison.error}\nthe tables of {name} may lack their last rows\n"
            append_file(folder / name / AGENT_LOG, note.encode(errors="replace"))
