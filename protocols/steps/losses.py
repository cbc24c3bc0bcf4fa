"""Forwarded bids change an `ac` grid's losses, which the TSO learns only from its meter."""

import math
from collections.abc import Iterable

from ...market.clearing.central import CentralClearing, CentralMarket
from ...market.solvers.backends import Solution
from ..conversation import Repeat, Script, turns_of
from ..messages import Activations, ForwardedBids, MeteredFlow
from ..roles.operator import Dso, Tso


def with_metering(script: Script) -> Script:
    """A scheme's script, with the meter's reading after each activation of forwarded bids."""
    if ("dso", ForwardedBids, "tso") not in turns_of(script):
        return script
    reading = Repeat(("dso", MeteredFlow, "tso"))
    activating = ("tso", Activations, "dso")
    return [each for step in script for each in (step, *[reading] * (step == activating))]


def meter(dso: Dso) -> None:
    if dso.scheduled_grid.model == "ac":
        dso.send(dso.tso, MeteredFlow(dso.flow_mw))


async def cover_losses(
    tso: Tso, market: CentralMarket, cleared: Solution, forwarders: Iterable[str]
) -> CentralClearing | None:
    """The TSO clears its own bids again at the metered flows. None if there are none."""
    for dso in forwarders:
        if tso.system.agents[dso].grid_model == "ac":
            tso.metered_mw[dso] = (await tso.receive(dso, MeteredFlow)).flow_mw
    if not tso.metered_mw:
        return None
    uncovered = market.cover_losses(cleared, tso.metered_mw)
    solution = await tso.solve(market)
    tso.uncovered_mw = math.fsum(solution.values[variable] for variable in uncovered.values())
    return market.read(solution)
