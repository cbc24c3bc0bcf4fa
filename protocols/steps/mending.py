"""What follows the gate: meters are read from the bottom up, and each operator at or above a change
clears its own bids again.

Where a DSO's angles or voltages follow the grid above, that moves them. The meters are then read
anew, and a DSO that has become unsafe clears again, until none has.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from ...market.bids.bid import NEGLIGIBLE_MW
from ...market.bids.book import Book
from ...market.bids.clearing import Clearing
from ...market.formulations.boundary import Equivalent, equivalent
from ...market.ports import Axes
from ..mailbox import side_by_side
from ..messages import NextReading, Statement
from ..roles.day import Day, days_of
from ..roles.downward import Downward
from ..roles.operator import Operator
from ..roles.upward import Upward
from .fallback import Told, balance, clear_near
from .joint_flow import solve_together
from .metering import find_true_split, seen_below

AnySide = Upward | Downward
# Linear grids must agree far more finely than others.
_MOST_READINGS, _MOST_JOINT_READINGS = 60, 8
_SAME = 1e-9


class Mending:
    """For the periods that clear together."""

    def __init__(
        self,
        sides: Sequence[AnySide],
        stand_by: Callable[[], list[Any]],
        aims_mw: Sequence[float],
        has_result: bool,
    ) -> None:
        """`stand_by` gives sides with all bids and none active. A DSO keeps near its `aims_mw`."""
        self.sides: list[Any] = list(sides)
        self._stand_by, self._aims_mw, self._has_result = stand_by, aims_mw, has_result
        self._told: Told = []
        self._ports: list[Axes] = [side.operator.above.joint for side in sides]
        """The voltages and angles at which a DSO clears, if it has been given any."""
        self._has_cleared = False

    async def play(self, must_clear: bool, is_protected: bool, subscribes: bool) -> None:
        """Unless a DSO `is_protected` by its scheme, it leaves an order that is unsafe as it is."""
        first, system = self.sides[0], self.sides[0].seat.system
        children = [dso for dso in system.children(first.name) if dso not in first.seat.lost]
        is_tied = system.is_joint or any(map(system.is_coupled, system.meshed_dsos))
        for left in range(_MOST_JOINT_READINGS if system.is_joint else _MOST_READINGS, -1, -1):
            self._told = await Day(self.sides).each(_hear, [children] * len(self.sides))
            if strays := must_clear or any(s.strayed for own in self._told for s in own.values()):
                self._clear(subscribes)
            for side, own in zip(self.sides, self._told, strict=True):
                if isinstance(side, Upward):
                    side.send(side.parent, _statement(side, own, strays))
            if not is_tied:
                return
            order = NextReading(strays and left > 0)
            if isinstance(first, Upward):
                order = await first.receive(first.parent, NextReading)
            for dso in children:
                first.send(dso, order)
            if not order.again:
                return
            must_clear = await self._read_ports() and (is_protected or self._has_cleared)

    async def _read_ports(self) -> bool:
        """Say whether a DSO is unsafe at other voltages or angles than it has cleared at."""
        sides, before = self.sides, self._ports
        if sides[0].system.is_joint:
            await side_by_side(solve_together(day, "delivery") for day in days_of(sides))
        else:
            await Day(sides).each(find_true_split)
        if isinstance(sides[0], Downward):
            for tso in sides:
                tso.uncovered_mw = 0.0
            return False
        self._ports = list(map(_true_port, sides, self._told))
        return any(
            dso.violations(dso.power_flow())
            for dso, then, now in zip(sides, before, self._ports, strict=True)
            if len(then) != len(now) or not np.allclose(then, now, rtol=0, atol=_SAME)
        )

    def _clear(self, subscribes: bool) -> None:
        planned = self.sides if self._has_result or self._has_cleared else [None] * len(self.sides)
        mailbox = self.sides[0].seat.mailbox
        mailbox.clock.hear(mailbox.late_bids_s, is_news=not self._has_cleared)
        mailbox.clock.answer()
        self.sides, self._has_cleared, by_period = self._stand_by(), True, {}
        each = zip(self.sides, planned, self._told, self._aims_mw, self._ports, strict=True)
        for side, before, told, aim_mw, port in each:
            side.operator.is_mended = True
            _take_port(side.operator, port)
            _take_meters(side, before, told)
            by_period[side.period] = before, told, aim_mw
        for day in days_of(self.sides):
            before, told, aims_mw = zip(*(by_period[side.period] for side in day), strict=True)
            if isinstance(day.first, Upward):
                day.map(_activate_below, before, clear_near(day, told, aims_mw))
            else:
                day.map(_activate_at_the_top, before, balance(day, told))
        for dso in self.sides if subscribes and isinstance(self.sides[0], Upward) else ():
            dso.interface_payment = _penalty(dso)


async def _hear(side: AnySide, children: Sequence[str]) -> dict[str, Statement]:
    return {dso: await side.receive(dso, Statement) for dso in children}


def _equivalent(dso: Upward, told: Mapping[str, Statement]) -> Equivalent | None:
    if dso.system.is_joint or not dso.interfaces[1:]:
        return None
    below = seen_below(dso, {k: sent.equivalent for k, sent in told.items() if sent.equivalent})
    return equivalent(dso.operator.bare_grid(), dso.interfaces, below)


def _true_port(dso: Upward, told: Mapping[str, Statement]) -> Axes:
    """Its `joint_axes`, or among linear grids the angles between its substations."""
    if not (seen := _equivalent(dso, told)):
        return dso.operator.above.joint
    inflows_mw = dso.operator.above.split_mw[1:]
    return tuple((np.array(seen.reactances) @ inflows_mw + seen.open_angles).tolist())


def _take_port(operator: Operator, axes: Axes) -> None:
    if axes and operator.system.is_joint:
        operator.take_port(axes)
    elif axes:
        buses = (at.dso_bus for at in operator.above.substations[1:])
        feeds = tuple(zip(buses, axes, strict=True))
        operator.scheduled_grid = replace(operator.scheduled_grid, feeds=feeds)
        operator.above.on_equivalent = True


def _statement(dso: Upward, told: Mapping[str, Statement], strayed: bool) -> Statement:
    owed: defaultdict[str, float] = defaultdict(float)
    for buyer, cost in (item for sent in told.values() for item in sent.owed.items()):
        owed[buyer] += cost
    for award in (award for fsp in dso.operator.bidders for award in dso.book.awards[fsp]):
        owed[(award.buyer or dso.system.tso) if award.layer == 2 else dso.name] += award.cost
    # What is left are orders that its losses made needless, which are paid all the same.
    rest = owed.pop(dso.name, 0.0) - dso.activation_cost
    owed[dso.parent] += rest
    owed_in_all = {buyer: cost for buyer, cost in sorted(owed.items()) if abs(cost) > 1e-9}
    return Statement(dso.drawn, strayed, dso.interface_payment, owed_in_all, _equivalent(dso, told))


def _facing_down(side: AnySide | None) -> Downward | None:
    return side.children if isinstance(side, Upward) else side


def _take_meters(side: AnySide, before: AnySide | None, told: Mapping[str, Statement]) -> None:
    """A child that has kept to its order counts on the voltages that came with it."""
    if not (parent := _facing_down(side)):
        return
    earlier = _facing_down(before)
    for dso, port in parent.ports.items():
        drawn, planned = told[dso].drawn, earlier.ports.get(dso) if earlier else None
        port.planned_mw = drawn[: len(port.substations)]
        if not side.system.is_joint:
            continue
        if planned and planned.joint:
            port.joint, port.announced = planned.joint, planned.announced or planned.joint
        port.take((*drawn, *port.joint[len(drawn) :]), side.operator.scheduled_grid.mvar_per_mw)
    parent.forwarded_cost = math.fsum(sent.owed.get(side.name, 0.0) for sent in told.values())
    parent.interface_payment = -math.fsum(sent.payment for sent in told.values())
    parent.interface_prices = earlier.interface_prices if earlier else {}


def _keep_prices(operator: Operator, before: Operator | None, layer: int, own: Clearing) -> None:
    """Those of the market stand, where there was one."""
    operator.nodal_prices = {layer: own.nodal_prices} if own.nodal_prices else {}
    if before:
        operator.nodal_prices |= before.nodal_prices
        operator.cleared_prices, operator.forwarding = before.cleared_prices, before.forwarding
        operator.notices = before.notices


def _activate_at_the_top(tso: Downward, before: Downward | None, clearing: Clearing) -> None:
    congestion = None
    if before and before.congestion is not None:
        first = _in_book(tso.book, before.book, before.congestion)
        congestion = Clearing(0.0, first, {})
    announced = {dso: port.announced for dso, port in tso.ports.items()}
    tso.activate(clearing, congestion)
    for dso, port in tso.ports.items():
        port.announced = announced[dso]
    _keep_prices(tso.operator, before and before.operator, 2, clearing)


def _activate_below(dso: Upward, before: Upward | None, clearing: Clearing) -> None:
    """What those above had bought stays theirs, as far as it still clears at the same price."""
    left, book = dict(clearing.activations), dso.book
    keys = {(e.fsp, e.bid.name, e.bid.price): k for k, e in enumerate(book.entries) if k in left}
    for fsp, awards in before.book.awards.items() if before else ():
        for award in (own for own in awards if own.layer == 2):
            key = keys.get((fsp, award.bid, award.price))
            if key is not None and (mw := min(award.amount, left[key])) > NEGLIGIBLE_MW:
                left[key] -= mw
                book.activate(2, {key: mw}, buyers={award.buyer: {key: mw}})
    book.activate(1, {key: mw for key, mw in left.items() if mw > NEGLIGIBLE_MW})
    dso.operator.non_served_mw = clearing.non_served_mw[dso.name]
    if dso.children:
        dso.children.plan(clearing.substation_flows_mw)
    _keep_prices(dso.operator, before and before.operator, 1, clearing)
    if before:
        dso.interface_payment, dso.interface_prices = (
            before.interface_payment,
            before.interface_prices,
        )


def _in_book(book: Book, other: Book, amounts: Mapping[int, float]) -> dict[int, float]:
    keys = {(entry.fsp, entry.bid.name): key for key, entry in enumerate(book.entries)}
    return {keys[other.entries[k].fsp, other.entries[k].bid.name]: x for k, x in amounts.items()}


def _penalty(dso: Upward) -> float:
    flows = zip(dso.interfaces, dso.drawn, strict=False)
    return math.fsum(
        rise * max(mw - level, 0.0) for at, mw in flows for level, rise in at.penalty_rises()
    )
