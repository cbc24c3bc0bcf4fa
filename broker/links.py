"""Slow and lossy links between agents, and the retransmission that makes up for them.

Each message is sent until an acknowledgement comes back. A copy or an acknowledgement may be lost,
so the receiver can get a message late, out of order or twice.
"""

import random
from bisect import bisect_right
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from ..market.record import Record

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
    outage_share: float = 0.0
    """Of the time, in which it is down in both directions."""
    outage_length: float = 10.0
    """In seconds, on average."""
    down_from: float = 0.0
    down_until: float = 0.0
    """In seconds from the start of each market: an outage that is certain."""

    @property
    def is_steady(self) -> bool:
        """Whether every message takes just the latency."""
        has_outages = self.outage_share or self.down_until > self.down_from
        return not (self.jitter or self.loss or self.bandwidth or has_outages)


NETWORKS: dict[str, dict[str, float]] = {
    "fibre": {"latency": 2.0, "jitter": 2.0, "bandwidth": 5000.0},
    "mobile": {"latency": 75.0, "jitter": 75.0, "bandwidth": 750.0, "loss": 0.01},
    "narrowband": {"latency": 250.0, "jitter": 250.0, "bandwidth": 20.0, "loss": 0.05},
}
"""docs/models/time.md has their sources."""


class _Outages:
    """Times up and down follow each other, each drawn from an exponential distribution."""

    def __init__(self, faults: Faults, chance: random.Random) -> None:
        self._faults, self._chance = faults, chance
        self._changes = [0.0] * (1 + (chance.random() >= faults.outage_share))
        """The first is a failure."""

    def next_up(self, time_s: float) -> float:
        faults, changes = self._faults, self._changes
        while True:
            if faults.down_from <= time_s < faults.down_until:
                time_s = faults.down_until
            while faults.outage_share and changes[-1] <= time_s:
                times = 1.0 if len(changes) % 2 else 1 / faults.outage_share - 1
                mean_s = times * faults.outage_length
                changes.append(changes[-1] + self._chance.expovariate(1 / mean_s))
            if not (place := bisect_right(changes, time_s)) % 2:
                return time_s
            time_s = changes[place]


@dataclass
class _Link:
    faults: Faults
    chance: random.Random
    outages: _Outages
    free_at: float = 0.0


class Links:
    """`overrides` changes some of the faults of one agent's links, `A`, or of one link, `A:B`.

    An agent that is `absent` has no link to those above it.
    """

    def __init__(
        self,
        faults: Faults | None = None,
        overrides: Mapping[str, Mapping[str, float]] | None = None,
        seed: int | str = 0,
        absent: Collection[str] = (),
    ) -> None:
        self.retransmissions = 0
        self.duplicates = 0
        self.absent = absent
        self._faults = faults or Faults()
        self._overrides = overrides or {}
        self.are_perfect = self._faults == Faults() and not self._overrides
        self._seed = seed
        self._links: dict[tuple[str, str], _Link] = {}

    def afresh(self, first_period: int, stage: str = "market") -> "Links":
        """For one market, whose draws must not depend on where those before it ran."""
        seed = self._seed if first_period == 1 else f"{self._seed}/{first_period}"
        seed = seed if stage == "market" else f"{seed}/{stage}"
        return Links(self._faults, self._overrides, seed, self.absent)

    def stated(self, one: str, other: str) -> Faults:
        faults, (a, b) = self._faults, sorted((one, other))
        for key in (a, b, f"{a}:{b}", f"{b}:{a}") if self._overrides else ():
            faults = replace(faults, **self._overrides.get(key, {}))
        return faults

    def arrivals(self, sender: str, receiver: str, size: int, now_s: float) -> list[float]:
        """Of each copy of a message, in order. Its whole fate is drawn at once, so that timing
        cannot change the draws."""
        link, found = self._link(sender, receiver), list[float]()
        faults, chance = link.faults, link.chance
        on_wire_s = size * 8 / (faults.bandwidth * 1000) if faults.bandwidth else 0.0
        timeout_s = 2 * (faults.latency + faults.jitter) / 1000 + _PATIENCE_S
        link.free_at = sent_at = link.outages.next_up(max(now_s, link.free_at)) + on_wire_s
        while True:
            if chance.random() >= faults.loss:
                self.duplicates += bool(found)
                found.append(sent_at + (faults.latency + chance.random() * faults.jitter) / 1000)
                if chance.random() >= faults.loss:
                    return sorted(found)
            self.retransmissions += 1
            sent_at = link.outages.next_up(sent_at + timeout_s) + on_wire_s
            link.free_at += on_wire_s

    def _link(self, sender: str, receiver: str) -> _Link:
        if (sender, receiver) not in self._links:
            faults, ends = self.stated(sender, receiver), ":".join(sorted((sender, receiver)))
            outages = _Outages(faults, random.Random(f"{self._seed}:outages:{ends}"))
            chance = random.Random(f"{self._seed}:{sender}:{receiver}")
            self._links[sender, receiver] = _Link(faults, chance, outages)
        return self._links[sender, receiver]
