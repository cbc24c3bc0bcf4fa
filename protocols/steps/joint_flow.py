"""The power flow of all grids together, in which each operator runs only its own.

Responses go up, and voltages come down, until both sides of every port agree. Before a market that
does not decide the voltages, that announces them. After any market, it gives the verdict, and the
TSO clears its own bids again if what is really drawn leaves it unbalanced or unsafe, or if its
angles break a limit of a DSO that counts on them. At delivery nobody acts any more.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from msgspec.structs import replace

from ...market.bids.bid import amounts_of
from ...market.errors import InfeasibleError
from ...market.formulations.state import State
from ...market.grids.controls import moved
from ...market.grids.grid import Grid
from ...market.grids.limits import JOINT_TOLERANCE, is_rounding
from ...market.grids.terminals import with_draws_at, with_voltages
from ...market.joint.moves import attach, release
from ...market.joint.response import Leeway
from ...market.joint.subtree import Subtree, lossless
from ...market.solvers.successive import Pace
from ...market.system import System, ancestors
from ..conversation import Repeat, Script
from ..messages import PortResponse, PortState
from ..roles.day import Day
from ..roles.downward import Downward, layer_2_model
from ..roles.operator import Side
from ..roles.upward import Upward
from .controls import reset_controls

JOINT_FLOW: Script = (Repeat(("dso", PortResponse, "tso"), ("tso", PortState, "dso")),)
Purpose = Literal["announce", "verdict", "check", "delivery"]
# In MW, Mvar, per cent and hundredths of a radian.
_AGREED = {"announce": 1e-3, "verdict": 1e-5, "check": 1e-5, "delivery": 1e-5}
_MOST_SWEEPS, _MOST_CLEARINGS, _MOST_RESETS = 60, 6, 3
# Times the dearest bid's price: below that of a miss at a port.
_LAST_RESORT = 100.0
# The same for a DSO's limit, on which the TSO's bids act only weakly. In MW, one that is broken.
_MENDING, _BROKEN = 1e3, 1e-5


def is_checked_together(system: System) -> bool:
    """Whether `--ac-check` needs messages of its own."""
    is_linear = (system.agents[dso].physics.linear for dso in system.parents)
    return (system.is_joint or system.is_cascade or bool(system.meshed_dsos)) and any(is_linear)


async def solve_together(
    day: Day[Upward] | Day[Downward], purpose: Purpose, resets: bool = False
) -> None:
    """With `resets`, a DSO that is unsafe at the true voltages sets its controls anew."""
    if isinstance(day.first, Upward):
        await day.each(lambda dso: _respond(dso, purpose, resets))
    else:
        await day.in_parts(day.first.seat.linked, lambda own: _lead(own, purpose))


def _subtree(side: Side, purpose: Purpose, grid: Grid | None = None) -> Subtree:
    operator = side.operator
    grid = grid or operator.grid_alone()
    if purpose == "check" and operator.above.substations:
        grid = replace(grid, model="ac") if grid.physics.linear else grid
        grid = grid.fed_at(operator.above.substations)
    subtree = Subtree(grid, side.system, side.name)
    if purpose != "check":
        subtree.ports = {dso: port.joint for dso, port in operator.below.items()}
        subtree.axes = np.array(operator.above.joint or subtree.axes)
    return subtree


def _reduced(subtree: Subtree, told: Mapping[str, PortResponse]) -> bool:
    """Say whether its power flow has a solution."""
    try:
        subtree.reduce({dso: sent.response for dso, sent in told.items()})
    except InfeasibleError:
        return False
    return True


async def _respond(dso: Upward, purpose: Purpose, resets: bool) -> None:
    operator, subtree = dso.operator, _subtree(dso, purpose)
    mending = dso.mending() if purpose == "verdict" else None
    while True:
        told = await dso.children.gather(PortResponse) if dso.children else {}
        solved = _reduced(subtree, told)
        if solved and mending:
            response = mending.response(subtree, {k: sent.response for k, sent in told.items()})
        else:
            grid = subtree.state.grid
            response = subtree.response() if solved else lossless(grid, dso.system, dso.name)
        may_reset = (
            solved and resets and bool(dso.book.resettable() and subtree.state.violations("", 1.0))
        )
        dso.send(
            dso.parent, PortResponse(response, may_reset or any(s.may_reset for s in told.values()))
        )
        order = await dso.receive(dso.parent, PortState)
        if order.axes and solved:
            subtree.follow(order.axes)
        elif order.axes:
            subtree.axes = np.array(order.axes)
        for child in told:
            dso.send(child, replace(order, axes=order.axes and subtree.ports[child]))
        if order.axes:
            continue
        if purpose == "check":
            grid = with_voltages(subtree.state.grid, operator.above.substations, response.at)
            operator.checked_grid = _with_ports(grid, subtree, dso.system)
            operator.checked_axes = response.at
        else:
            operator.take_port(response.at)
            operator.above.announced = operator.above.announced or response.at * (
                purpose == "announce"
            )
            operator.above.split_mw = response.at[: len(dso.interfaces) * (purpose != "announce")]
            _keep(dso, subtree, told, purpose)
        if not order.resets:
            return
        if may_reset:
            reset_controls(dso)
            subtree = _subtree(dso, purpose)


def _with_ports(grid: Grid, subtree: Subtree, system: System) -> Grid:
    for child, axes in subtree.ports.items():
        grid = with_draws_at(grid, system.interfaces_of(child), axes)
    return grid


def _keep(side: Side, subtree: Subtree, told: Mapping[str, PortResponse], purpose: Purpose) -> None:
    for dso, port in side.operator.below.items():
        count = len(port.substations)
        port.take(subtree.ports[dso], subtree.state.grid.mvar_per_mw)
        if purpose == "announce":
            port.announced, port.told_mw = port.joint, math.fsum(port.joint[:count])
        else:
            port.split_mw, port.metered_mw = (
                port.joint[:count],
                math.fsum(told[dso].response.at[:count]),
            )


async def _lead(day: Day[Downward], purpose: Purpose) -> None:
    subtrees, system = [_subtree(tso, purpose) for tso in day], day.first.system
    depth = max((len(ancestors(dso, system.parents)) for dso in system.parents), default=0)
    balancing, resets, agree = _Balancing(day), 0, False
    told: list[dict[str, PortResponse]] = []

    def tell(orders: Sequence[Mapping[str, PortState]]) -> None:
        for tso, own in zip(day, orders, strict=True):
            tso.operator.power_flow_rounds += 2 * depth
            for dso in tso.dsos:
                tso.send(dso, own[dso])

    for sweep in range(_MOST_SWEEPS):
        told = await day.each(lambda tso: tso.gather(PortResponse))
        solved = purpose != "announce" or sweep
        solved = solved and all(list(map(_reduced, subtrees, told)))
        agree = solved and all(s.solved and s.mismatch <= _AGREED[purpose] for s in subtrees)
        may_reset = (
            agree
            and resets < _MOST_RESETS
            and any(s.may_reset for own in told for s in own.values())
        )
        is_off = purpose == "verdict" and agree and any(map(_is_off, day, subtrees))
        if (
            (is_off or not solved)
            and purpose in ("announce", "verdict")
            and balancing.count < _MOST_CLEARINGS
        ):
            grids = balancing.clear(told, activates=purpose == "verdict")
            subtrees = [_subtree(tso, purpose, grid) for tso, grid in zip(day, grids, strict=True)]
            solved, agree = all(list(map(_reduced, subtrees, told))), False
        is_lost = (
            not solved
            or sweep == _MOST_SWEEPS - 1
            or (sweep > 8 and not all(s.solved for s in subtrees))
        )
        if not (agree or is_lost):
            for subtree in subtrees:
                subtree.follow([0.0])
            tell([{dso: PortState(axes) for dso, axes in own.ports.items()} for own in subtrees])
            continue
        goes_on = bool(agree and may_reset and sweep < _MOST_SWEEPS - 10)
        tell([dict.fromkeys(tso.dsos, PortState(resets=goes_on)) for tso in day])
        if not goes_on:
            break
        resets += 1
    for tso, subtree, own in zip(day, subtrees, told, strict=True):
        subtree.ports = {dso: subtree.ports.get(dso) or own[dso].response.at for dso in own}
        if purpose == "check":
            tso.operator.checked_grid = _with_ports(subtree.state.grid, subtree, system)
            tso.operator.is_check_solved = bool(agree)
        else:
            _keep(tso, subtree, own, purpose)
            tso.operator.is_solved = bool(agree) or purpose == "announce"
        if purpose == "delivery":
            tso.uncovered_mw = round(subtree.port.item(0, 0), 9) if agree else 0.0


def _is_off(tso: Downward, subtree: Subtree) -> bool:
    if abs(subtree.port[0, 0] - tso.uncovered_mw) > JOINT_TOLERANCE / 2:
        return True
    if (subtree.table[subtree.limits, 0] > _BROKEN).any():
        return True
    state = subtree.state
    found = state.violations(tso.name, 1.0) + tso.operator.beyond_ranges(state.plants_mvar())
    # Linear grids agree exactly, so a small excess there comes from a forecast of a split.
    is_exact = all(
        tso.system.agents[name].physics.linear for name in (tso.name, *tso.system.parents)
    )
    if is_exact and any(port.on_equivalent for port in tso.operator.below.values()):
        return bool(found)
    return not all(map(is_rounding, found))


class _Balancing:
    """The TSO's own market, with each DSO known by its response."""

    def __init__(self, day: Day[Downward]) -> None:
        self._day, self.count = day, 0
        self._states: list[State | None] = [None] * len(day)

    def clear(self, told: Sequence[Mapping[str, PortResponse]], activates: bool) -> list[Grid]:
        """Returns its grid with the result, which keeps the limits as well as it can."""
        day, self.count = self._day, self.count + 1
        before = [tso.book.activated() for tso in day]
        for tso, own in zip(day, before, strict=True):
            tso.book.release(own, layer=2)
        periods = [
            dataclasses.replace(t.period_of(), state=s)
            for t, s in zip(day, self._states, strict=True)
        ]
        model, uncovered = layer_2_model(day, True, periods=periods), []
        program = model.program
        for period, own in zip(model.periods, told, strict=True):
            price, network, last_resort = max(program.prices), period.network, _LAST_RESORT
            for dso, sent in sorted(own.items()):
                port = release(period, dso, sent.response, decides=False)
                misses = attach(program, port, Leeway(sent.response), (), 1e4 * price).misses
                for miss in misses[len(misses) - len(sent.response.rooms) :]:
                    program.set_cost(miss, _MENDING * price)
                    last_resort = 10 * _MENDING
            if (non_served := day.first.options.non_served_price) is not None:
                period.allow_non_served(non_served)
            uncovered.append(
                [program.variable(0.0, math.inf, last_resort * price) for _ in range(2)]
            )
            for variable, way in zip(uncovered[-1], (1.0, -1.0), strict=True):
                network.inject(network.grid.slack or network.grid.buses[0].name, variable, way)
        # A later clearing only takes up the last digits.
        pace = Pace(0.05 ** (self.count - 1), is_lenient=True)
        solution, grids = program.solve(pace, untied=True), []
        for t, (tso, period, (up, down)) in enumerate(
            zip(day, model.periods, uncovered, strict=True)
        ):
            clearing = solution and period.read(solution)
            self._states[t] = getattr(period.network, "state", None)
            if clearing:
                tso.operator.steer(clearing.held_pu)
            if activates and solution and clearing:
                tso.operator.non_served_mw = clearing.non_served_mw[tso.name]
                tso.uncovered_mw = round(solution.values[up] - solution.values[down], 9)
            amounts = clearing.activations if clearing else before[t]
            if activates:
                tso.book.activate(2, amounts, tso.congestion)
            grid = tso.operator.bare_grid()
            grids.append(grid if activates else moved(grid, amounts_of(periods[t].bids, amounts)))
        return grids
