"""Schemes that exist to be measured."""

import time

from flexrelay.protocols.schemes.admm import FlowWish
from flexrelay.protocols.schemes.benders import Proposal
from flexrelay.protocols.schemes.exact import Exact
from flexrelay.study.extend import Dso, Repeat, Tso

TRIPS = 3000


class PingPong(Exact):
    """Round trips through the broker. The TSO's log gets the seconds for one."""

    name = "ping-pong"
    allowed = (Repeat(("tso", Proposal, "dso"), ("dso", FlowWish, "tso")), *Exact.allowed)

    async def tso(self, tso: Tso) -> None:
        started = time.perf_counter()
        for _ in range(TRIPS):
            tso.send(tso.dsos[0], Proposal(1.0))
            await tso.receive(tso.dsos[0], FlowWish)
        print((time.perf_counter() - started) / TRIPS)
        await super().tso(tso)

    async def dso(self, dso: Dso) -> None:
        for _ in range(TRIPS):
            dso.send(dso.tso, FlowWish((await dso.receive(dso.tso, Proposal)).flow_mw))
        await super().dso(dso)


class Pause(Exact):
    """The TSO holds still, so that the others idle while their memory is read."""

    name = "pause"

    async def tso(self, tso: Tso) -> None:
        time.sleep(6)
        await super().tso(tso)


class Timed(Exact):
    """`exact`, with each operator's processor time in its log."""

    name = "timed"

    async def tso(self, tso: Tso) -> None:
        started = time.thread_time()
        await super().tso(tso)
        print(time.thread_time() - started)

    async def dso(self, dso: Dso) -> None:
        started = time.thread_time()
        await super().dso(dso)
        print(time.thread_time() - started)
