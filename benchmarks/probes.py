"""Schemes that exist to be measured."""

import json
import time
from unittest import mock

from flexrelay.market.formulations.linear import lazy_network
from flexrelay.market.formulations.linear.full_network import FullNetwork
from flexrelay.market.solvers.backends import Solution
from flexrelay.market.solvers.program import Program
from flexrelay.protocols.roles.day import Day
from flexrelay.protocols.roles.downward import Downward
from flexrelay.protocols.roles.upward import Upward
from flexrelay.protocols.scheme import Found
from flexrelay.protocols.schemes.admm import FlowWish
from flexrelay.protocols.schemes.common import Common
from flexrelay.protocols.schemes.exact import Exact
from flexrelay.protocols.steps.cuts import Proposal
from flexrelay.study.extend import Repeat

TRIPS = 3000


class PingPong(Exact):
    """Round trips through the broker. The TSO's log gets the seconds for one."""

    name = "ping-pong"
    allowed = (Repeat(("tso", Proposal, "dso"), ("dso", FlowWish, "tso")), *Exact.allowed)

    async def tso_day(self, day: Day[Downward]) -> Found:
        tso, started = day.first, time.perf_counter()
        for _ in range(TRIPS):
            tso.send(tso.dsos[0], Proposal(1.0))
            await tso.receive(tso.dsos[0], FlowWish)
        print((time.perf_counter() - started) / TRIPS)
        return await super().tso_day(day)

    async def dso_day(self, day: Day[Upward]) -> Found:
        dso = day.first
        for _ in range(TRIPS):
            dso.send(dso.parent, FlowWish((await dso.receive(dso.parent, Proposal)).flow_mw))
        return await super().dso_day(day)


class Timed(Exact):
    """`exact`, with each operator's processor time in its log."""

    name, cascades, joint_allowed = "timed", True, Exact.joint_allowed

    async def tso_day(self, day: Day[Downward]) -> Found:
        started, found = time.thread_time(), await super().tso_day(day)
        print(time.thread_time() - started)
        return found

    async def dso_day(self, day: Day[Upward]) -> Found:
        started, found = time.thread_time(), await super().dso_day(day)
        print(time.thread_time() - started)
        return found


class Highs(Common):
    """`common` with every flow and limit in its LP, which SciPy's HiGHS solves and times."""

    name = "highs"

    async def tso_day(self, day: Day[Downward]) -> None:
        # Imported here, so that the other probes' processes stay as small as any run's.
        from scipy import optimize, sparse

        def solve(program: Program, **_: bool) -> Solution:
            model = program.export()
            rows, columns = model.constraint, model.variable
            places = [(i, j) for i, row in enumerate(rows) for j in row.var_index]
            values = [value for row in rows for value in row.coefficient]
            matrix = sparse.csr_array((values, tuple(zip(*places, strict=True))))
            assert all(row.lower_bound == row.upper_bound for row in rows)
            posed = {
                "c": [column.objective_coefficient for column in columns],
                "b_eq": [row.lower_bound for row in rows],
                "bounds": [(column.lower_bound, column.upper_bound) for column in columns],
            }
            started = time.perf_counter()
            solved = optimize.linprog(A_eq=matrix, **posed)
            seconds, hours = time.perf_counter() - started, day.first.system.periods.hours
            print(json.dumps({"seconds": seconds, "cost": hours * solved.fun}))
            return Solution(solved.fun, solved.x.tolist(), solved.eqlin.marginals.tolist())

        with (
            mock.patch.object(lazy_network, "LazyNetwork", FullNetwork),
            mock.patch.object(Program, "solve", solve),
        ):
            await super().tso_day(day)
