"""The life of an agent's process: read its files, join the broker, play, report, leave."""

import math
import os
from contextlib import closing
from pathlib import Path

from ..broker import frames
from ..broker.client import Client
from ..broker.keys import AgentKey, read_key
from ..market.errors import RunError
from ..protocols.catalogue import find_scheme
from ..protocols.report import Report
from ..scenarios.public import read_system
from .model import AgentModel, report_of
from .task import AgentTask

# An agent idle for this long tells the broker what it waits for, in case the run stalls.
_IDLE_S = 0.2


def run_agent(task: AgentTask) -> Report | None:
    """The agent's report, if it came to make one. Raises `RunError` if the run broke off."""
    scenario = Path(task.scenario)
    key = read_key(Path(task.key_file), AgentKey)
    system = read_system(scenario)
    model, refusal = None, None
    try:
        model = AgentModel(task.name, system, scenario, Path(task.out))
    except Exception as error:
        refusal = report_of(error)
    wait_s = math.inf if task.wait_s is None else task.wait_s
    with closing(Client(task.address, key, task.timeout_s, wait_s)) as client:
        scenario_id = frames.fingerprint(system)
        client.send(
            frames.Hello(frames.PROTOCOL_VERSION, scenario_id, os.getpid(), "none", refusal)
        )
        return _take_part(client, model) or refusal


def _take_part(client: Client, model: AgentModel | None) -> Report | None:
    report = None
    frames_seen = announced = 0
    while True:
        frame = client.receive(_IDLE_S if announced < frames_seen else 1.0)
        if isinstance(frame, frames.Release):
            if frame.failure:
                raise RunError(frame.failure)
            return report
        if model is None or isinstance(frame, frames.Probe):
            continue
        if frame is None:
            if announced < frames_seen and model.running and model.agent.wait:
                client.send(frames.Waiting(model.agent.wait, frames_seen))
            announced = frames_seen
            continue
        frames_seen += 1
        if isinstance(frame, frames.Start):
            model.start(find_scheme(frame.scheme), frame)
        else:
            model.handle(frame)
        for outgoing in model.outgoing:
            client.send(outgoing)
            if isinstance(outgoing, frames.Done):
                report = outgoing.report
        model.outgoing.clear()
