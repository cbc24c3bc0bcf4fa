"""What really flows through each port, where a market could not know it.

Forwarded bids change a grid's losses. Markets take reactive power to move with the flow at the
power factor, which leaves out reactive losses. The split between substations depends on both grids.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import accumulate, product

from ...market.bids.bid import DIRECTIONS, Bid, active, amounts_of
from ...market.bids.clearing import Clearing
from ...market.clearing.model import OperatorModel
from ...market.curves.curve import Point
from ...market.formulations.boundary import Below, Equivalent, equivalent, true_flows
from ...market.formulations.catalogue import flow_of
from ...market.grids.controls import moved
from ...market.solvers.backends import Solution
from ...market.system import System, ancestors
from ..clock import MissedError
from ..conversation import Repeat, Script, Turn, turns_of
from ..messages import (
    Activations,
    BoundaryEquivalent,
    ForwardedBids,
    MeteredDraw,
    MeteredFlow,
    ScheduledDraw,
    TrueFlows,
)
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.operator import Side
from ..roles.upward import Upward, children_of

SCHEDULED: Script = (Repeat(("dso", ScheduledDraw, "tso")),)
METERED: Script = (Repeat(("dso", MeteredDraw, "tso")),)
TRUE_SPLIT: tuple[Turn, ...] = (("dso", BoundaryEquivalent, "tso"), ("tso", TrueFlows, "dso"))
# Times the dearest bid's price.
_LAST_RESORT = 1e3
_MOST_CLEARINGS, _SAME_MVAR = 20, 1e-6


def with_metering(script: Script) -> Script:
    """A scheme's script, with the meter's reading after each activation of forwarded bids."""
    if ("dso", ForwardedBids, "tso") not in turns_of(script):
        return script
    reading = Repeat(("dso", MeteredFlow, "tso"))
    activating = ("tso", Activations, "dso")
    return [each for step in script for each in (step, *[reading] * (step == activating))]


def pass_up_losses(dso: Upward) -> None:
    """A DSO covers no change in its children's."""
    if _has_losses(dso.name, dso.seat.system):
        dso.send(dso.parent, MeteredFlow(dso.flow_mw))


async def cover_losses(
    day: Day[Downward], model: OperatorModel, cleared: Sequence[Solution], forwarders: Sequence[str]
) -> list[Clearing] | None:
    """The TSO clears its own bids again at the metered flows. None if there are none."""
    if not (lossy := (await day.each(hear_losses, [forwarders] * len(day)))[0]):
        return None
    uncovered = []
    for tso, period, before in zip(day, model.periods, cleared, strict=True):
        own, *others = period.every_bid()
        for variable in (variable for bids in others for variable in bids.variables.values()):
            period.program.set_bounds(variable, before.values[variable], before.values[variable])
        price = _LAST_RESORT * max(map(abs, [1.0, *own.costs.values()]))
        flows_mw = {dso: math.fsum(tso.ports[dso].known_mw) for dso in lossy}
        uncovered.append([period.below[d].hold_at_meter(flows_mw[d], before, price) for d in lossy])
    solutions = model.solve(untied=True)
    for tso, variables, solution in zip(day, uncovered, solutions, strict=True):
        tso.uncovered_mw = math.fsum(solution.values[variable] for variable in variables)
    return model.read(solutions)


async def hear_losses(side: Side, forwarders: Iterable[str]) -> list[str]:
    """Returns those that have any. One whose order was late is metered once the gate has closed."""
    lossy = []
    for dso in (dso for dso in forwarders if _has_losses(dso, side.seat.system)):
        with suppress(MissedError):
            side.operator.below[dso].metered_mw = (await side.receive(dso, MeteredFlow)).flow_mw
            lossy.append(dso)
    return lossy


def _has_losses(dso: str, system: System) -> bool:
    """Where grids are solved together, their power flow meters all."""
    is_linear = (system.agents[name].physics.linear for name in system.subtree(dso))
    return not (system.is_joint or all(is_linear))


def mvar_by_flow(dso: Upward, bids: Mapping[int, Bid]) -> tuple[Point, ...]:
    """For a DSO above that watches its voltages: what this one would draw, now and with some
    shares of these bids in merit order."""
    if not (dso.system.is_joint and dso.under_dso):
        return ()
    grid, dispatches = dso.grid, [dict[int, float]()]
    for way, share in product(DIRECTIONS, (0.25, 0.5, 0.75, 1.0)):
        volumes = {k: b.volume_mw for k, b in active(bids).items() if b.direction == way}
        most_mw, totals = share * sum(volumes.values()), accumulate(volumes.values(), initial=0.0)
        each = zip(volumes.items(), totals, strict=False)
        dispatches += [
            {k: min(mw, most_mw - before) for (k, mw), before in each if before < most_mw}
        ] * bool(volumes)
    flows = (flow_of(moved(grid, amounts_of(bids, own)), dso.interfaces[0]) for own in dispatches)
    return tuple(sorted({round(f.drawn_mw, 9): f.drawn_mvar for f in flows if f.solved}.items()))


def meeting_mvar(day: Day[Upward], clear: Callable[[], list[Clearing]]) -> list[Clearing]:
    """Clear until the children's reactive power is that of the flows that are bought."""
    clearings, children = clear(), children_of(day)
    for _ in range(_MOST_CLEARINGS if children and day.first.system.is_joint else 0):
        each = zip(children or (), clearings, strict=True)
        if max([own.expect_mvar(at.activations) for own, at in each]) < _SAME_MVAR:
            break
        clearings = clear()
    return clearings


async def pass_up_draw(dso: Upward, kind: type[ScheduledDraw] | type[MeteredDraw]) -> None:
    """Active and reactive power, for the grids above that have voltages."""
    system, grid = dso.system, dso.operator.scheduled_grid
    above = (system.agents[name].physics for name in ancestors(dso.name, system.parents))
    needed_above = any(physics.voltages for physics in above)
    if needed_above or grid.physics.voltages:
        for child, port in sorted(dso.operator.below.items()):
            draw = await dso.receive(child, kind)
            port.told_mw = draw.flow_mw if port.told_mw is None else port.told_mw
            port.fixed_mvar = (draw.flow_mvar - grid.mvar_per_mw * draw.flow_mw,)
    if needed_above:
        flow = flow_of(dso.grid, dso.interfaces[0])
        dso.send(dso.parent, kind(flow.drawn_mw, flow.drawn_mvar))


async def read_meters(side: Upward | Downward) -> None:
    """After the market."""
    await find_true_split(side)
    if isinstance(side, Upward) and side.system.is_cascade:
        await pass_up_draw(side, MeteredDraw)


async def find_true_split(side: Upward | Downward) -> None:
    """With no grid shared: equivalents go up, and flows come down."""
    ports, above = side.operator.below, side.operator.above
    meshed = [dso for dso in side.system.meshed_dsos if dso in ports]
    seen = {dso: (await side.receive(dso, BoundaryEquivalent)).equivalent for dso in meshed}
    if not (seen or above.substations[1:]):
        return
    below, grid = seen_below(side, seen), side.operator.bare_grid()
    if isinstance(side, Upward):
        if above.substations[1:]:
            side.send(side.parent, BoundaryEquivalent(equivalent(grid, above.substations, below)))
            above.split_mw = (await side.receive(side.parent, TrueFlows)).flows_mw
        inflows = zip(above.substations, above.split_mw or [side.flow_mw], strict=True)
        grid = grid.after({at.dso_bus: mw for at, mw in inflows})
    for dso, own in true_flows(grid, below).items() if seen else ():
        ports[dso].split_mw = own
        side.send(dso, TrueFlows(own))


def seen_below(side: Side, equivalents: Mapping[str, Equivalent]) -> Below:
    ports = side.operator.below
    flows_mw = {dso: math.fsum(port.known_mw) for dso, port in ports.items()}
    return Below({dso: port.substations for dso, port in ports.items()}, flows_mw, equivalents)
