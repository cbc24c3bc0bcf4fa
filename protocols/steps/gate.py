"""An operator's part in a market with a deadline, under any scheme.

Schedules go up first. A child that is not heard in time becomes a load, and the scheme's role
begins again without it. A role that cannot end in time is given up. What is then amiss is mended.
"""

import math
from collections.abc import Awaitable, Callable, Container, Iterator, Sequence
from typing import Any, NamedTuple

from msgspec.structs import replace

from ...market.errors import InfeasibleError
from ...market.ports import Axes
from ..clock import MissedError
from ..mailbox import side_by_side
from ..messages import Nomination, Silence
from ..report import Findings
from ..roles.day import Day, days_of
from ..roles.downward import Downward
from ..roles.operator import Operator
from ..roles.upward import Upward
from .bidding import open_book, tell_layer_1
from .joint_flow import solve_together
from .mending import AnySide, Mending
from .pricing import InterfacePrice

# A role can begin again after these, as nothing that follows depends on what it would say anew.
_STANDS = {InterfacePrice.__name__, Silence.__name__}


class Terms(NamedTuple):
    """What the gate must know of a scheme."""

    trade: Callable[[Sequence[Any]], Awaitable[list[Findings]]]
    decides_voltages: bool
    begins_anew: bool
    """Whether the parent speaks first, and its children would answer any number of beginnings."""
    protects: bool
    """Whether its orders are meant to keep each DSO's grid safe."""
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
        self._lacks_bids = bool(self._late_bidders or first.seat.lost)
        self._before = [side.operator.twin() for side in sides]
        plain = Upward if isinstance(first, Upward) else Downward
        self._idle: list[Any] = [plain(_booked(own)) for own in self._before]
        """They keep out of the market, and know the schedules."""
        self._nominated: list[dict[str, Axes]] = []
        """By period: its own schedule, and its children's."""

    async def play(self) -> list[tuple[AnySide, Findings]]:
        if self._terms.decides_voltages:
            await side_by_side(solve_together(own, "announce") for own in days_of(self._idle))
        self._nominated = await Day(self._idle).each(self._nominate)
        self._mailbox.send_now()
        found = await self._trade()
        first, has_result = self._idle[0], found is not None
        partners = [*first.operator.below, *([first.parent] if isinstance(first, Upward) else [])]
        if is_amiss := not (has_result and self._mailbox.missed.isdisjoint(partners)):
            for name in partners:
                self._mailbox.fall_silent(name, first.period)
        if first.options.bidding == "reprice" and isinstance(first, Upward):
            Day(self._idle).map(tell_layer_1)
        sides, aims_mw = self._sides if has_result else self._idle, list(self._aims_mw(has_result))
        mending = Mending(sides, self._stand_by, aims_mw, has_result)
        await mending.play(is_amiss, self._terms.protects, self._terms.subscribes)
        found = found or [Findings(fell_back=True) for _ in sides]
        for side, own in zip(mending.sides, found, strict=True):
            if self._terms.subscribes and isinstance(side, Upward):
                own.subscription_penalty = side.interface_payment
        return list(zip(mending.sides, found, strict=True))

    async def _nominate(self, side: AnySide) -> dict[str, Axes]:
        operator = side.operator
        told = {dso: await side.receive(dso, Nomination) for dso in operator.below}
        self._lacks_bids |= any(sent.lacks_bids for sent in told.values())
        drawn = {dso: sent.drawn for dso, sent in told.items()}
        for dso, port in () if side.system.is_joint else operator.below.items():
            port.planned_mw = drawn[dso][: len(port.substations)]
        if isinstance(side, Upward):
            above, at = operator.above, side.interfaces
            if at[1:] and not (side.system.is_joint or side.system.is_coupled(side.name)):
                operator.hang_at_one_angle()
            drawn[side.name] = above.joint[: 2 * len(at)] or side.drawn
            side.send(side.parent, Nomination(drawn[side.name], self._lacks_bids))
        return drawn

    async def _trade(self) -> list[Findings] | None:
        """None if it has had to give up."""
        mailbox, left_out, kind = self._mailbox, set[str](), type(self._sides[0])
        mailbox.mark()
        try:
            while True:
                try:
                    found = await self._terms.trade(self._sides)
                    return list(map(_without_claims, found)) if left_out else found
                except MissedError as error:
                    asked = {receiver for receiver, said in mailbox.said if said not in _STANDS}
                    if not (late := await self._late_children(error.sender)):
                        return None
                if unanswered := ", ".join(sorted(late & asked)):
                    first = self._sides[0]
                    cause = f"{first.name} had no safe result in time with {unanswered}"
                    first.seat.warnings.append(f"{cause}, and cleared with the others alone")
                left_out |= late
                for dso in sorted(late):
                    mailbox.fall_silent(dso, self._sides[0].period)
                operators = [_booked(own, self._late_bidders) for own in self._before]
                for operator, nominated in zip(operators, self._nominated, strict=True):
                    operator.leave_out({dso: nominated[dso] for dso in sorted(left_out)})
                self._sides = list(map(kind, operators))
        except InfeasibleError as error:
            if not (mailbox.missed or self._lacks_bids):
                raise
            cause = str(error).partition("\n")[0]
            self._sides[0].seat.warnings.append(
                f"without what came late, {cause}; it then cleared again with all bids that came "
                "by the deadline, and the verdict is of that"
            )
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

    def _stand_by(self) -> list[AnySide]:
        return [type(side)(_booked(side.operator)) for side in self._idle]

    def _aims_mw(self, has_result: bool) -> Iterator[float]:
        """The flows that a DSO was ordered, or else its schedule."""
        for side, nominated in zip(self._sides, self._nominated, strict=True):
            above, count = side.operator.above, len(side.operator.above.substations)
            if not (has_result and isinstance(side, Upward)):
                yield math.fsum(nominated.get(side.name, ())[:count])
            else:
                is_decided = above.joint and self._terms.decides_voltages
                yield math.fsum(above.joint[:count]) if is_decided else side.flow_mw


def _without_claims(found: Findings) -> Findings:
    """A search without some DSO bounds only another market's cost."""
    return replace(found, converged=False if found.converged is False else None, history=[])


def _booked(operator: Operator, left_out: Container[str] = ()) -> Operator:
    open_book(twin := operator.twin(), left_out)
    return twin
