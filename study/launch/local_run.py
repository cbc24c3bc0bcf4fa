"""A stretch of a run on this machine: a broker and a process per agent."""

import shutil
import socket
from collections.abc import Callable, Iterable
from pathlib import Path

import zmq
from msgspec.structs import replace

from ...agents.grants import check_grants
from ...agents.task import TEMPORARY, AgentTask
from ...broker.journal import BROKER_LOG
from ...broker.keys import AgentKey, BrokerKey, make_keys, write_key
from ...broker.pieces import Stretch
from ..plans.plan import Plan
from .bundles import BUNDLE, write_bundle
from .endings import outcome_of, raise_for_ending
from .jobs import AGENT_LOG, BROKER, BrokerTask, Child, Job
from .launcher import ServerHandle


def launch(
    plan: Plan,
    stretch: Stretch,
    folder: Path,
    server: ServerHandle,
    on_tick: Callable[[], object] = lambda: None,
    run_folder: Path | None = None,
) -> None:
    """Its pieces are added to `folder`, which may be a part of a `run_folder`."""
    folder = folder.resolve()
    with server.turn() as scratch:
        hidden = (str((run_folder or folder).resolve()), str(scratch.parent))
        check_grants(plan.settings.grant, plan.system.agents, plan.scenario, hidden)
        broker_key, keys = make_keys(plan.system.agents)
        task = broker_task(plan, stretch, folder, scratch, _private_address(scratch), broker_key)
        job, agents = broker_job(plan, task, keys), []
        for key in (key for key in keys if key.name not in external_names(plan)):
            (out := folder / key.name).mkdir(mode=0o700, exist_ok=True)
            own = plan.agent_task(
                key.name, out, address=task.address, hidden=hidden, checked=stretch.first > 1
            )
            agents.append(agent_child(own, key, scratch))
        job = replace(job, children=(*job.children, *agents))
        deaths = server.execute(job, on_tick).deaths
        outcome = outcome_of(task, deaths)
    for child in (child for child in agents if not child.trusted):
        shutil.rmtree(folder / child.name / TEMPORARY, ignore_errors=True)
    logs = {child.name: Path(child.log_file) for child in job.children}
    raise_for_ending(plan, outcome, deaths, logs)


def broker_task(
    plan: Plan, stretch: Stretch, folder: Path, scratch: Path, address: str, key: BrokerKey
) -> BrokerTask:
    write_key(key_file := scratch / f"{BROKER}.key", key)
    return BrokerTask(
        *(str(plan.scenario), str(folder), str(key_file), address, plan.start, plan.settings),
        outcome_file=str(scratch / "outcome.json"),
        stretch=stretch,
        external=plan.external,
        address_file=str(scratch / "address"),
        opened_file=str(scratch / "opened"),
    )


def broker_job(plan: Plan, task: BrokerTask, keys: Iterable[AgentKey]) -> Job:
    """With no agent in it yet. The external ones get their bundles."""
    folder, bundles = Path(task.out), []
    for key in (key for key in keys if key.name in external_names(plan)):
        (folder / key.name).mkdir(mode=0o700, exist_ok=True)
        write_bundle(bundle := folder / key.name / BUNDLE, plan.scenario, key)
        bundles.append(str(bundle))
    broker = Child(BROKER, str(folder / BROKER_LOG), task, not plan.runs_plugin(None))
    opened = "" if plan.settings.deadline is None else task.opened_file
    return Job((broker,), plan.settings.timeout, plan.system, tuple(bundles), opened)


def external_names(plan: Plan) -> tuple[str, ...]:
    return plan.external.names if plan.external else ()


def agent_child(task: AgentTask, key: AgentKey, scratch: Path) -> Child:
    write_key(key_file := scratch / f"{key.name}.key", key)
    log = Path(task.out, AGENT_LOG)
    return Child(key.name, str(log), replace(task, key_file=str(key_file)), not task.plugins)


def _private_address(scratch: Path) -> str:
    if zmq.has("ipc") and hasattr(socket, "AF_UNIX"):
        return f"ipc://{scratch / 'socket'}"
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"tcp://127.0.0.1:{free.getsockname()[1]}"
