"""Runs the product's agents and exchange in one process, delivering frames in a seeded order."""

import json
import random
from collections import deque
from dataclasses import dataclass

from flexrelay.agents.model import AgentModel
from flexrelay.broker import frames
from flexrelay.broker.exchange import Exchange
from flexrelay.protocols.catalogue import configure, find_scheme, options_in_force
from flexrelay.scenarios.locate import locate
from flexrelay.scenarios.public import read_system
from flexrelay.study.summary import Summary, counted, summarise


@dataclass
class Played:
    summary: Summary
    journal: list
    reports: dict
    agents: dict

    @property
    def status(self):
        return self.summary.status

    @property
    def cost(self):
        return self.summary.total_cost

    def awards(self):
        """(operator, award) for every activation that the result counts."""
        return [
            (operator, award)
            for report in counted(self.reports)[0].values()
            for operator, awards in report.awards.items()
            for award in awards
        ]

    def bodies(self, kind, sender=None):
        return [
            json.loads(bytes(entry.body))
            for entry in self.journal
            if entry.type == kind and sender in (None, entry.sender)
        ]

    def table(self, agent, name):
        return self.agents[agent].records.get_table_dataframe(name)


def play(case, scheme, order=0, **options):
    folder = locate(case)
    system = read_system(folder)
    kind = find_scheme(scheme) if isinstance(scheme, str) else scheme
    configured = configure(kind, options, system)
    start = frames.Start(kind.name, options_in_force(configured))
    journal = []
    exchange = Exchange(system, configured.script(), start, journal.append)
    models = {name: AgentModel(name, system, folder, None) for name in system.agents}

    # Each connection keeps its order, as a socket does; across connections, any order may occur.
    hello = frames.Hello(frames.PROTOCOL_VERSION, frames.fingerprint(system), 0, "none")
    queues = {(name, "up"): deque([hello]) for name in models}
    queues |= {(name, "down"): deque() for name in models}
    rng = random.Random(order)
    while not exchange.over:
        name, way = rng.choice([link for link, queue in queues.items() if queue])
        frame = queues[name, way].popleft()
        if way == "up":
            exchange.handle(name, frames.decode_from_agent(frames.encode(frame)))
        elif isinstance(frame, frames.Start):
            models[name].start(kind, frame)
        else:
            models[name].handle(frame)
        queues[name, "up"] += models[name].outgoing
        models[name].outgoing.clear()
        for receiver, outgoing in exchange.outgoing:
            queues[receiver, "down"].append(outgoing)
        exchange.outgoing.clear()

    outcome = exchange.outcome()
    summary = summarise(system, str(case), kind.name, start.options, outcome, outcome.started_at)
    agents = {name: model.agent for name, model in models.items()}
    return Played(summary, journal, outcome.reports, agents)
