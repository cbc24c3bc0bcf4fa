"""The simulated time of agents that keep none themselves.

Such an agent has waited for each message to it that the script puts before the one that it sends,
up to the round that it names. So its time does not depend on what else has reached it by chance.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from ...market.system import System
from ...protocols.clock import OFF_THE_CLOCK, Compute, is_of_the_market
from ...protocols.conversation import Script, turns_of
from ...protocols.mailbox import Envelope
from ...protocols.messages import NO_ROUND


class _Heard(NamedTuple):
    sender: str
    type: str
    round: int
    time_s: float
    real_s: float


class Outsiders:
    """In one market."""

    def __init__(self, system: System, script: Script, compute: Compute) -> None:
        self._operators, self._parents, self._compute = system.operators, system.parents, compute
        self._follows = set(_orders(script))
        self._unread = defaultdict[str, list[_Heard]](list)
        self._now_s = defaultdict[str, float](float)
        self._answered: set[str] = set()
        """Those with no news since their last answer."""
        self._busy_from: dict[str, float] = {}

    def note(self, envelope: Envelope, time_s: float, real_s: float) -> None:
        self._unread[envelope.receiver].append(
            _Heard(envelope.sender, envelope.type, envelope.round, time_s, real_s)
        )

    def time_of(self, envelope: Envelope, real_s: float, opened_s: float) -> float:
        """When it leaves."""
        name, kind, is_operator = envelope.sender, envelope.type, envelope.sender in self._operators
        adds_round = is_operator and envelope.receiver in self._operators
        read_round = envelope.round - (adds_round and kind not in NO_ROUND)
        unread, self._unread[name] = self._unread[name], []
        for heard in unread:
            if heard.round > read_round or not self._comes_before(heard, envelope):
                self._unread[name].append(heard)
                continue
            self._now_s[name] = max(self._now_s[name], heard.time_s)
            self._busy_from[name] = max(self._busy_from.get(name, opened_s), heard.real_s)
            self._answered -= {name} if heard.type not in OFF_THE_CLOCK else set()
        if is_operator and self._compute == "measured":
            self._now_s[name] += real_s - self._busy_from.get(name, opened_s)
            self._busy_from[name] = real_s
        elif is_operator and is_of_the_market(kind) and name not in self._answered:
            self._now_s[name] += float(self._compute)
            self._answered.add(name)
        return self._now_s[name]

    def _comes_before(self, heard: _Heard, sent: Envelope) -> bool:
        """An FSP deals with each operator by itself. An operator speaks to its FSPs last, and
        acts on its parent's word at once."""
        follows = (heard.type, sent.type) in self._follows
        if sent.sender not in self._operators:
            return follows and heard.sender == sent.receiver
        if heard.sender in self._operators and heard.type not in OFF_THE_CLOCK:
            is_parent = heard.sender == self._parents.get(sent.sender)
            return follows or is_parent or sent.receiver not in self._operators
        return follows


def _orders(script: Script) -> Iterator[tuple[str, str]]:
    """The pairs of types of which the first can come before the second.

    In a cascade, a DSO hears its children's message of some type before it sends its own.
    """
    earlier: set[str] = set()
    for step in script:
        own = {kind.__name__ for _, kind, _ in turns_of([step])}
        earlier |= own
        yield from product(earlier, own)
