"""Slow and lossy links between agents, and the retransmission that makes up for them.

Each message is sent until an acknowledgement comes back. A copy or an acknowledgement may be lost,
so the receiver can get a message late, out of order or twice.
"""

import heapq
import itertools
import math
import random
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from ..market.record import Record
from ..protocols.mailbox import Envelope

# Added to the longest round trip, to give the time after which a sender tries again.
_PATIENCE_S = 0.01


class Faults(Record, frozen=True):
    """What a link does in each direction."""

    latency: float = 0.0
    """In ms."""
    jitter: float = 0.0
    """In ms: each copy is delayed by up to this much more."""
    loss: float = 0.0
    bandwidth: float | None = None
    """In kbit/s."""


@dataclass
class _Link:
    faults: Faults
    chance: random.Random
    free_at: float = 0.0


class Links:
    """`overrides` changes some of the faults of one agent's links, `A`, or of one link, `A:B`."""

    def __init__(
        self,
        faults: Faults | None = None,
        overrides: Mapping[str, Mapping[str, float]] | None = None,
        seed: int | str = 0,
    ) -> None:
        self.retransmissions = 0
        self.duplicates = 0
        self._faults = faults or Faults()
        self._overrides = overrides or {}
        self.are_perfect = self._faults == Faults() and not self._overrides
        self._seed = seed
        self._links: dict[tuple[str, str], _Link] = {}
        self._flying: list[tuple[float, int, bool, Envelope]] = []
        self._order = itertools.count()

    def afresh(self, first_period: int) -> "Links":
        """For a piece, whose draws must not depend on where the pieces before it ran."""
        seed = self._seed if first_period == 1 else f"{self._seed}/{first_period}"
        return Links(self._faults, self._overrides, seed)

    @property
    def next_arrival(self) -> float:
        return self._flying[0][0] if self._flying else math.inf

    def send(self, envelope: Envelope, now: float) -> None:
        """Draw the message's whole fate at once, so that timing cannot change the draws."""
        link = self._link(envelope.sender, envelope.receiver)
        faults, chance = link.faults, link.chance
        on_wire_s = len(envelope.body) * 8 / (faults.bandwidth * 1000) if faults.bandwidth else 0.0
        timeout_s = 2 * (faults.latency + faults.jitter) / 1000 + _PATIENCE_S
        sent_at = max(now, link.free_at) + on_wire_s
        link.free_at, arrived = sent_at, False
        while True:
            if chance.random() >= faults.loss:
                delay_s = (faults.latency + chance.random() * faults.jitter) / 1000
                copy = (sent_at + delay_s, next(self._order), not arrived, envelope)
                heapq.heappush(self._flying, copy)
                self.duplicates += arrived
                arrived = True
                if chance.random() >= faults.loss:
                    return
            self.retransmissions += 1
            sent_at += timeout_s + on_wire_s
            link.free_at += on_wire_s

    def arrivals(self, now: float) -> Iterator[tuple[Envelope, bool]]:
        """Each copy that is due, and whether it is the first of its message."""
        while self._flying and self._flying[0][0] <= now:
            _, _, first, envelope = heapq.heappop(self._flying)
            yield envelope, first

    def _link(self, sender: str, receiver: str) -> _Link:
        if (sender, receiver) not in self._links:
            a, b = sorted((sender, receiver))
            faults = self._faults
            for key in (a, b, f"{a}:{b}", f"{b}:{a}"):
                faults = replace(faults, **self._overrides.get(key, {}))
            chance = random.Random(f"{self._seed}:{sender}:{receiver}")
            self._links[sender, receiver] = _Link(faults, chance)
        return self._links[sender, receiver]
