"""Runs the product's agents and exchange in one process, delivering frames in a seeded order."""

import json
import random
from collections import deque
from dataclasses import dataclass
from pathlib import Path

import msgspec

from flexrelay.agents.model import AgentModel, read_holdings
from flexrelay.agents.plugins import SCHEMES
from flexrelay.agents.strategies import AtCost
from flexrelay.broker import frames
from flexrelay.broker.exchange import Exchange
from flexrelay.broker.journal import with_whole_bids
from flexrelay.protocols.catalogue import configure, options_in_force
from flexrelay.scenarios.format.locate import locate
from flexrelay.scenarios.format.public import read_system
from flexrelay.study.files.json_files import encode
from flexrelay.study.plans.plan import Plan
from flexrelay.study.plans.settings import parse_settings
from flexrelay.study.results.summary import Summary
from flexrelay.study.results.verdict import Verdict, raise_for_faults


@dataclass
class Played:
    summary: Summary
    ledgers: list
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
        return [(operator, award) for _, _, operator, award in self.awards_by_period()]

    def awards_by_period(self):
        """(period, FSP, operator, award)"""
        return [row for ledger in self.ledgers for row in ledger.awards()]

    def bodies(self, kind, sender=None):
        return [
            json.loads(bytes(entry.body))
            for entry in self.journal
            if entry.type == kind and sender in (None, entry.sender)
        ]

    def table(self, agent, name):
        return self.agents[agent].records.get_table_dataframe(name)


def play(
    case,
    scheme,
    order=0,
    strategy=AtCost,
    settings=None,
    program="flexrelay",
    timeless=(),
    dies=None,
    **options,
):
    """The broker keeps the time of the `timeless`. `dies` is a name, and a count of frames."""
    folder = locate(case)
    system = read_system(folder)
    kind = SCHEMES.resolve(scheme)[0] if isinstance(scheme, str | Path) else scheme
    configured = configure(kind, options, system)
    plan = Plan(
        folder,
        system,
        kind.name,
        options_in_force(configured),
        parse_settings(settings or {}, system, None),
    )
    journal, pieces, models = [], [], {}
    links = plan.settings.links() if plan.settings.clock == "simulated" else None
    kept = [0]

    def keep(piece):
        pieces.append(piece)
        kept[0] = len(journal)

    def forget():
        del journal[kept[0] :]

    exchange = Exchange(system, configured, plan.start, journal.append, keep, links, forget=forget)
    by_fsp = strategy if isinstance(strategy, dict) else dict.fromkeys(system.agents, strategy)
    holdings = {
        name: read_holdings(
            name, system, folder, by_fsp.get(name, AtCost), plugins=plan.settings.plugins
        )
        for name in system.agents
    }

    # Each connection keeps its order, as a socket does; across connections, any order may occur.
    hello = frames.Hello(system.fingerprint, program, 0, "landlock")
    queues = {(name, "up"): deque([own.declared_in(hello)]) for name, own in holdings.items()}
    for name in timeless:
        queues[name, "up"][0] = msgspec.structs.replace(queues[name, "up"][0], keeps_time=False)
    queues |= {(name, "down"): deque() for name in holdings}
    rng = random.Random(order)
    dying, frames_left = dies or (None, 0)
    while not exchange.over:
        name, way = rng.choice([link for link, queue in queues.items() if queue])
        frame = queues[name, way].popleft()
        if name == dying and exchange.started and (frames_left := frames_left - 1) < 0:
            exchange.lose(name, "is out of reach")
        elif way == "up":
            exchange.handle(name, frames.decode_from_agent(frames.encode(frame)))
        else:
            if name not in models:
                models[name] = AgentModel(holdings[name], kind, frame, None)
            else:
                models[name].handle(frame)
            queues[name, "up"] += models[name].outgoing
            models[name].outgoing.clear()
        for receiver, outgoing in exchange.outgoing:
            queues[receiver, "down"].append(outgoing)
        exchange.outgoing.clear()

    raise_for_faults(exchange.outcome())
    verdict = Verdict(plan, 0.0)
    ledgers = [
        own for piece in pieces if (own := verdict.add(piece)) and piece.repeat == pieces[-1].repeat
    ]
    summary = msgspec.json.decode(encode(verdict.summary(), enc_hook=list), type=Summary)
    agents = {name: model.agent for name, model in models.items()}
    return Played(summary, ledgers, list(with_whole_bids(journal)), pieces[0].reports, agents)
