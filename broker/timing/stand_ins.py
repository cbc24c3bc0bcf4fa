"""What a receiver gets in place of a message that is too late, or from an agent that has died."""

from collections.abc import Iterator, Sequence

import msgspec
from msgspec.structs import replace

from ...market.system import System
from ...protocols.mailbox import Envelope, M, split
from ...protocols.messages import Awards, Bids, Message, Nomination, Silence
from ...protocols.steps.bidding import Layer1Awards
from ...protocols.steps.envelope_messages import Capacities, Envelopes, ReactiveOrders, Use
from ..journal import Fate

_encode = msgspec.json.Encoder().encode
_WITH_SCHEDULES = {kind.__name__: kind for kind in (Bids, Capacities)}


def as_received(
    envelope: Envelope, fate: Fate, time_s: float | None, came_s: float | None
) -> Envelope:
    """Late bids leave their schedules, as the plants run all the same."""
    is_bids = envelope.type == Bids.__name__
    late_s = (came_s or time_s or 0.0) if is_bids and fate else None
    envelope = replace(envelope, time_s=time_s, late_s=late_s)
    if fate != "missed":
        return envelope
    if not is_bids:
        return replace(envelope, type=Silence.__name__, body=b"{}")
    told = _messages_in(envelope, Bids)
    return _holding(envelope, [Bids((), schedule=own.schedule) for own in told])


def _messages_in(envelope: Envelope, kind: type[M]) -> list[M]:
    parts = split(envelope.periods, envelope.body)
    return [msgspec.json.decode(body, type=kind) for _, body in parts]


def _holding(envelope: Envelope, messages: Sequence[Message]) -> Envelope:
    return replace(envelope, body=_encode(messages if envelope.periods else messages[0]))


class WholeBids:
    """A receiver that has missed some bids cannot be told that they are repeated."""

    def __init__(self) -> None:
        self._last: dict[tuple[str, str], Bids] = {}

    def of(self, envelope: Envelope) -> Envelope:
        link, whole = (envelope.sender, envelope.receiver), list[Bids]()
        for message in _messages_in(envelope, Bids):
            self._last[link] = message.whole(self._last.get(link))
            whole.append(self._last[link])
        return _holding(envelope, whole)


class Schedules:
    """The last that each agent has sent for each time of day. Where it has sent none, that is 0."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._known: dict[tuple[str, str, int], Message] = {}

    def note(self, envelope: Envelope) -> None:
        periods, link = envelope.periods or (1,), (envelope.sender, envelope.receiver)
        if kind := _WITH_SCHEDULES.get(envelope.type):
            known = [Bids((), schedule=own.schedule) for own in _messages_in(envelope, kind)]
        elif envelope.type == Nomination.__name__:
            known = _messages_in(envelope, Nomination)
        else:
            return
        for period, message in zip(periods, known, strict=True):
            self._known[*link, self._place(period)] = message

    def of(self, name: str, receiver: str, period: int) -> Message:
        count = len(self._system.interfaces_of(name))
        nothing = Nomination((0.0,) * 2 * count) if count else Bids(())
        return self._known.get((name, receiver, self._place(period)), nothing)

    def _place(self, period: int) -> int:
        time = self._system.periods
        return round(time.clock_minutes(period) / time.minutes)

    def opening(self, name: str, receiver: str, periods: range) -> Envelope:
        """All that a lost agent says in a market. The numbers are still to be given."""
        listed = tuple(periods) if self._system.periods.all[1:] else ()
        messages = [self.of(name, receiver, period) for period in periods]
        envelope = Envelope(name, receiver, type(messages[0]).__name__, 0, 0, b"", listed)
        return _holding(envelope, messages)


def answers_of_the_lost(envelope: Envelope, reprices: bool) -> Iterator[Envelope]:
    """An operator buys nothing, and an FSP has no new prices."""
    answers: dict[str, list[Message]] = {
        Bids.__name__: [*[Layer1Awards(())] * reprices, Awards(())],
        Layer1Awards.__name__: [Silence()],
        Capacities.__name__: [Envelopes(), ReactiveOrders()],
        Envelopes.__name__: [Use()],
    }
    for answer in answers.get(envelope.type, ()):
        head = envelope.receiver, envelope.sender, type(answer).__name__, 0, 0
        yield _holding(
            Envelope(*head, b"", envelope.periods), [answer] * len(envelope.periods or (1,))
        )
