"""One run on this machine: a broker and a process per agent."""

import socket
import time
from collections.abc import Callable
from pathlib import Path

import msgspec
import zmq

from ..agents.task import AgentTask
from ..broker.journal import JOURNAL_FILE
from ..broker.keys import make_keys, write_key
from ..broker.outcome import Outcome
from ..market.errors import InputError, RunError
from .folders import claim, give_back
from .jobs import AGENT_LOG, BROKER, BROKER_LOG, BrokerTask, Child, Job
from .launcher import NurseryHandle
from .plan import Plan
from .result import Result, write_result

FAILURE_FILE = "failure.txt"
_LOG_LINES_SHOWN = 5


def run_locally(
    plan: Plan, folder: Path, nursery: NurseryHandle, on_tick: Callable[[], object] = lambda: None
) -> Result:
    launched_at = time.time()
    claim(folder, JOURNAL_FILE)
    try:
        outcome = _launch(plan, folder.resolve(), nursery, on_tick)
        summary = plan.summarise(outcome, launched_at)
    except InputError:
        give_back(folder)
        raise
    except RunError as error:
        (folder / FAILURE_FILE).write_text(f"{error}\n", encoding="utf-8")
        raise
    write_result(folder, plan.system, summary, outcome)
    return Result(folder)


def _launch(
    plan: Plan, folder: Path, nursery: NurseryHandle, on_tick: Callable[[], object]
) -> Outcome:
    with nursery.turn() as scratch:
        outcome_file = scratch / "outcome.json"
        job = _prepare(plan, folder, scratch, outcome_file)
        deaths = nursery.execute(job, on_tick).deaths
        outcome = None
        if outcome_file.exists() and BROKER not in deaths:
            outcome = msgspec.json.decode(outcome_file.read_bytes(), type=Outcome)
    logs = {child.name: Path(child.log_file) for child in job.children}
    causes = [f"{name} {death}{_last_lines(logs[name])}" for name, death in deaths.items()]
    for log in logs.values():
        if log.exists() and not log.stat().st_size:
            log.unlink()
    if outcome is None:
        raise RunError("\n".join(causes) or "an agent left before the market had ended")
    if outcome.failure:
        raise RunError("\n".join([*causes, outcome.failure]))
    return outcome


def _prepare(plan: Plan, folder: Path, scratch: Path, outcome_file: Path) -> Job:
    address = _private_address(scratch)
    scenario, timeout_s = str(plan.scenario), plan.timeout_s
    broker_key, agent_keys = make_keys(plan.system.agents)
    write_key(key_file := scratch / f"{BROKER}.key", broker_key)
    task = BrokerTask(
        scenario, str(folder), str(key_file), address, timeout_s, plan.start, str(outcome_file)
    )
    children = [Child(BROKER, str(folder / BROKER_LOG), task)]
    for key in agent_keys:
        (out := folder / key.name).mkdir(mode=0o700)
        write_key(key_file := scratch / f"{key.name}.key", key)
        task = AgentTask(key.name, scenario, str(out), str(key_file), address, timeout_s)
        children.append(Child(key.name, str(out / AGENT_LOG), task))
    return Job(tuple(children), timeout_s)


def _private_address(scratch: Path) -> str:
    if zmq.has("ipc") and hasattr(socket, "AF_UNIX"):
        return f"ipc://{scratch / 'socket'}"
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"tcp://127.0.0.1:{free.getsockname()[1]}"


def _last_lines(log: Path) -> str:
    lines = log.read_text(encoding="utf-8", errors="replace").splitlines() if log.exists() else []
    routine = ("listening on ", " joined")
    lines = [x for x in lines if not x.startswith(routine[0]) and not x.endswith(routine[1])]
    return "".join(f"\n  | {line}" for line in lines[-_LOG_LINES_SHOWN:])
