"""A stretch of a run on this machine: a broker and a process per agent."""

import shutil
import socket
from collections.abc import Callable
from pathlib import Path

import zmq

from ...agents.grants import check_grants
from ...agents.task import TEMPORARY
from ...broker.journal import BROKER_LOG
from ...broker.keys import make_keys, write_key
from ...broker.outcome import Outcome
from ...broker.pieces import Stretch
from ...market.errors import RunError, WriteError
from ..files.folders import is_temporary
from ..files.json_files import decode
from ..plans.plan import Plan
from ..results.verdict import raise_for_faults
from .bundles import BUNDLE, write_bundle
from .jobs import AGENT_LOG, BROKER, CANNOT_WRITE, BrokerTask, Child, Job
from .launcher import ServerHandle

_LOG_LINES_SHOWN = 5
_OUTCOME_FILE = "outcome.json"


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
        outcome_file = scratch / _OUTCOME_FILE
        job = _prepare(plan, stretch, folder, (run_folder or folder).resolve(), scratch)
        deaths = server.execute(job, on_tick).deaths
        outcome = None
        if outcome_file.exists() and BROKER not in deaths:
            outcome = decode(outcome_file.read_bytes(), Outcome)
    logs = {child.name: Path(child.log_file) for child in job.children}
    causes = [f"{name} {death}{_last_lines(logs[name])}" for name, death in deaths.items()]
    for child in (child for child in job.children if not child.trusted):
        shutil.rmtree(folder / child.name / TEMPORARY, ignore_errors=True)
    for log in logs.values():
        if log.exists() and not log.stat().st_size:
            log.unlink()
    if outcome is None:
        raise RunError("\n".join(causes) or "an agent left before the market had ended")
    if outcome.failure:
        crashed = [name for name, report in outcome.reports.items() if report.ending == "crashed"]
        own = [logs[name] for name in crashed[:1] if name in logs]
        hints = [_traceback_hint(log) for log in own if log.exists()]
        raise RunError("\n".join([*causes, outcome.failure, *hints]))
    if any(death.startswith(CANNOT_WRITE) for death in deaths.values()):
        raise WriteError("\n".join(causes))
    raise_for_faults(outcome)


def _prepare(plan: Plan, stretch: Stretch, folder: Path, run_folder: Path, scratch: Path) -> Job:
    address = _private_address(scratch)
    broker_key, agent_keys = make_keys(plan.system.agents)
    write_key(key_file := scratch / f"{BROKER}.key", broker_key)
    paths = (str(plan.scenario), str(folder), str(key_file))
    outcome_file = str(scratch / _OUTCOME_FILE)
    task = BrokerTask(
        *paths, address, plan.start, plan.settings, outcome_file, stretch, plan.external
    )
    children = [Child(BROKER, str(folder / BROKER_LOG), task, not plan.runs_plugin(None))]
    hidden = (str(run_folder), str(scratch.parent))
    check_grants(plan.settings.grant, plan.system.agents, plan.scenario, hidden)
    for key in agent_keys:
        (out := folder / key.name).mkdir(mode=0o700, exist_ok=True)
        if plan.external and key.name in plan.external.names:
            write_bundle(out / BUNDLE, plan.scenario, key)
            continue
        write_key(key_file := scratch / f"{key.name}.key", key)
        task = plan.agent_task(
            key.name,
            out,
            key_file=str(key_file),
            address=address,
            hidden=hidden,
            checked=stretch.first > 1,
        )
        children.append(Child(key.name, str(out / AGENT_LOG), task, not task.plugins))
    bundles = (
        str(folder / name / BUNDLE) for name in (plan.external.names if plan.external else ())
    )
    return Job(tuple(children), plan.settings.timeout, plan.system, tuple(bundles))


def _private_address(scratch: Path) -> str:
    if zmq.has("ipc") and hasattr(socket, "AF_UNIX"):
        return f"ipc://{scratch / 'socket'}"
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"tcp://127.0.0.1:{free.getsockname()[1]}"


def _traceback_hint(log: Path) -> str:
    """A temporary log is gone by the time the error is read."""
    if is_temporary(log):
        return f"its traceback ends with:{_last_lines(log)}"
    return f"its traceback is in {log}"


def _last_lines(log: Path) -> str:
    lines = log.read_text(encoding="utf-8", errors="replace").splitlines() if log.exists() else []
    routine = ("listening on ", " joined")
    lines = [x for x in lines if not x.startswith(routine[0]) and not x.endswith(routine[1])]
    return "".join(f"\n  | {line}" for line in lines[-_LOG_LINES_SHOWN:])
