"""An operator's part in a market with a deadline, under any scheme.

Schedules go up first. A child that is not heard in time becomes a load, and the scheme's role
begins again without it. A role that cannot end in time is given up. Then the meters are read from
the bottom up, and each operator at or above a change clears its own bids again.
"""

import math
from collections import defaultdict
from collections.abc import Awaitable, Callable, Container, Mapping, Sequence
from typing import Any, NamedTuple

from ...market.bids.bid import NEGLIGIBLE_MW
from ...market.bids.book import Book
from ...market.bids.clearing import Clearing
from ...market.errors import InfeasibleError
from ...market.formulations.boundary import equivalent
from ...market.ports import Axes
from ..clock import MissedError
from ..mailbox import side_by_side
from ..messages import Nomination, Silence, Statement
from ..report import Findings
from ..roles.day import Day, days_of
from ..roles.downward import Downward
from ..roles.operator import Operator
from ..roles.upward import Upward
from .bidding import open_book, tell_layer_1
from .fallback import balance, clear_near
from .joint_flow import solve_together
from .metering import seen_below
from .pricing import InterfacePrice

AnySide = Upward | Downward
# A role can begin again after these, as nothing that follows depends on what it would say anew.
_STANDS = {InterfacePrice.__name__, Silence.__name__}


class Terms(NamedTuple):
    """What the gate must know of a scheme."""

    trade: Callable[[Sequence[Any]], Awaitable[list[Findings]]]
    decides_voltages: bool
    begins_anew: bool
    """Whether the parent speaks first, and its children would answer any number of beginnings."""
    subscribes: bool
    """Whether a DSO owes penalties on its flow, however that came about."""


async def leave_out_lost(operator: Operator) -> None:
    """The broker stands in for them with a schedule."""
    lost = operator.seat.lost
    operator.leave_out({dso: (await operator.receive(dso, Nomination)).drawn for dso in lost})


class Gate:
    """For the periods that clear together, once their bids are in."""

    def __init__(self, sides: Sequence[AnySide], terms: Terms) -> None:
        first, self._sides, self._terms = sides[0], list(sides), terms
        self._mailbox = first.seat.mailbox
        self._late_bidders = set(self._mailbox.missed)
        self._before = [side.operator.twin() for side in sides]
        plain = Upward if isinstance(first, Upward) else Downward
        self._standby: list[Any] = [plain(_booked(own)) for own in self._before]
        """They keep out of the market, and have all bids that came by the deadline."""
        self._nominated: list[dict[str, Axes]] = []
        """By period: its own schedule, and its children's."""

    async def play(self) -> list[tuple[AnySide, Findings]]:
        if self._terms.decides_voltages:
            await side_by_side(solve_together(own, "announce") for own in days_of(self._standby))
        self._nominated = await Day(self._standby).each(_nominate)
        found = await self._trade()
        first, missed = self._sides[0], self._mailbox.missed
        partners = self._partners()
        if is_amiss := found is None or not missed.isdisjoint(partners):
            for name in partners:
                self._mailbox.fall_silent(name, first.period)
        if first.options.bidding == "reprice" and isinstance(first, Upward):
            Day(self._standby).map(tell_layer_1)
        told = await Day(self._standby).each(_hear_statements)
        if is_amiss := is_amiss or any(sent.strayed for own in told for sent in own.values()):
            found = self._mend(found, told)
        for side, own in zip(self._sides, told, strict=True):
            side.operator.is_mended = is_amiss
            if isinstance(side, Upward):
                side.send(side.parent, _statement(side, own, is_amiss))
        return list(zip(self._sides, found or (), strict=True))

    def _partners(self) -> list[str]:
        first = self._standby[0]
        return [*first.operator.below, *([first.parent] if isinstance(first, Upward) else [])]

    async def _trade(self) -> list[Findings] | None:
        """None if it has had to give up."""
        mailbox, left_out, kind = self._mailbox, set[str](), type(self._sides[0])
        mailbox.mark()
        try:
            while True:
                try:
                    return await self._terms.trade(self._sides)
                except MissedError as error:
                    if not (late := await self._late_children(error.sender)):
                        return None
                left_out |= late
                for dso in sorted(late):
                    mailbox.fall_silent(dso, self._sides[0].period)
                operators = [_booked(own, self._late_bidders) for own in self._before]
                for operator, nominated in zip(operators, self._nominated, strict=True):
                    operator.leave_out({dso: nominated[dso] for dso in sorted(left_out)})
                self._sides = list(map(kind, operators))
        except InfeasibleError as error:
            if not mailbox.missed:
                raise
            cause = str(error).partition("\n")[0]
            self._sides[0].seat.warnings.append(f"without what came late, {cause}")
            return None
        finally:
            mailbox.unmark()

    async def _late_children(self, sender: str) -> set[str]:
        """All whom the role must do without, if it can begin again."""
        mailbox, children = self._mailbox, self._sides[0].operator.below
        said = {kind for receiver, kind in mailbox.said if receiver != sender} - _STANDS
        is_anew = self._terms.begins_anew and not mailbox.has_heard(sender)
        if sender not in children or (said and not is_anew):
            return set()
        late = {sender}
        mailbox.rewind(forgets=is_anew)
        for dso in (dso for dso in children if dso != sender):
            try:
                for side in self._sides if is_anew else self._sides[:1]:
                    unread = await mailbox.wait_for(dso, side.period, ())
                    if is_anew:
                        unread.popleft()
            except MissedError:
                late.add(dso)
        return late

    def _mend(
        self, found: Sequence[Findings] | None, told: Sequence[Mapping[str, Statement]]
    ) -> list[Findings]:
        """From here on, the sides that stood by are the operator."""
        planned: Sequence[Any] = self._sides if found else [None] * len(told)
        self._sides, by_period = self._standby, {}
        for side, before, own, nominated in zip(
            self._sides, planned, told, self._nominated, strict=True
        ):
            _take_meters(side, before, own)
            by_period[side.period] = before, own, self._aim(side, before, nominated)
        for day in days_of(self._sides):
            before, own, flows_mw = zip(*(by_period[side.period] for side in day), strict=True)
            if isinstance(day.first, Upward):
                day.map(_activate_below, before, clear_near(day, own, flows_mw))
            else:
                day.map(_activate_at_the_top, before, balance(day, own))
        self._mailbox.clock.hear(0.0)
        self._mailbox.clock.answer()
        found = found or [Findings(fell_back=True) for _ in told]
        for side, own in zip(self._sides, found, strict=True):
            if self._terms.subscribes and isinstance(side, Upward):
                own.subscription_penalty = side.interface_payment = _penalty(side)
        return list(found)

    def _aim(self, side: AnySide, before: Upward | None, nominated: Mapping[str, Axes]) -> float:
        """The flow that a DSO was ordered, or else its schedule."""
        if not (count := len(side.operator.above.substations)):
            return 0.0
        if not before:
            return math.fsum(nominated[side.name][:count])
        if joint := before.operator.above.joint:
            side.operator.take_port(joint)
        return (
            math.fsum(joint[:count]) if joint and self._terms.decides_voltages else before.flow_mw
        )


def _booked(operator: Operator, left_out: Container[str] = ()) -> Operator:
    open_book(twin := operator.twin(), left_out)
    return twin


async def _nominate(side: AnySide) -> dict[str, Axes]:
    operator = side.operator
    drawn = {dso: (await side.receive(dso, Nomination)).drawn for dso in operator.below}
    for dso, port in () if side.system.is_joint else operator.below.items():
        port.planned_mw = drawn[dso][: len(port.substations)]
    if isinstance(side, Upward):
        above, at = operator.above, side.interfaces
        if at[1:] and not (side.system.is_joint or side.system.is_coupled(side.name)):
            operator.hang_at_one_angle()
        drawn[side.name] = above.joint[: 2 * len(at)] or side.drawn
        side.send(side.parent, Nomination(drawn[side.name]))
    return drawn


async def _hear_statements(side: AnySide) -> dict[str, Statement]:
    return {dso: await side.receive(dso, Statement) for dso in side.operator.below}


def _statement(dso: Upward, told: Mapping[str, Statement], strayed: bool) -> Statement:
    owed: defaultdict[str, float] = defaultdict(float)
    for buyer, cost in (item for sent in told.values() for item in sent.owed.items()):
        owed[buyer] += cost
    for award in (award for fsp in dso.operator.bidders for award in dso.book.awards[fsp]):
        owed[(award.buyer or dso.system.tso) if award.layer == 2 else dso.name] += award.cost
    # What is left are orders that its losses made needless, which are paid all the same.
    rest = owed.pop(dso.name, 0.0) - dso.activation_cost
    owed[dso.parent] += rest
    seen = None
    if dso.interfaces[1:] and not dso.system.is_joint:
        below = seen_below(dso, {k: sent.equivalent for k, sent in told.items() if sent.equivalent})
        seen = equivalent(dso.operator.bare_grid(), dso.interfaces, below)
    owed_in_all = {buyer: cost for buyer, cost in sorted(owed.items()) if abs(cost) > 1e-9}
    return Statement(dso.drawn, strayed, dso.interface_payment, owed_in_all, seen)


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
