"""After the market: the true flows of DSOs with several substations, found with no grid shared."""

import math

from ...market.grids.boundary import equivalent, true_flows
from ..conversation import Script
from ..messages import BoundaryEquivalent, TrueFlows
from ..roles.downward import Downward
from ..roles.upward import Upward

TRUE_SPLIT: Script = (("dso", BoundaryEquivalent, "tso"), ("tso", TrueFlows, "dso"))


async def learn_true_flows(dso: Upward) -> None:
    if dso.interfaces[1:]:
        dso.send(dso.tso, BoundaryEquivalent(equivalent(dso.grid, dso.interfaces)))
        dso.true_flows_mw = (await dso.receive(dso.tso, TrueFlows)).flows_mw


async def find_true_flows(tso: Downward) -> None:
    meshed = tso.system.meshed_dsos
    equivalents = {dso: (await tso.receive(dso, BoundaryEquivalent)).equivalent for dso in meshed}
    if equivalents:
        interfaces = {dso: tso.system.interfaces_of(dso) for dso in tso.dsos}
        totals_mw = {dso: math.fsum(flows_mw) for dso, flows_mw in tso.known_mw.items()}
        tso.true_flows_mw = true_flows(tso.grid, interfaces, totals_mw, equivalents)
    for dso, flows_mw in tso.true_flows_mw.items():
        tso.send(dso, TrueFlows(flows_mw))
