"""A run's times in a report: who was late, and which chain of messages set the pace."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from ...protocols.clock import OFF_THE_CLOCK
from ...protocols.messages import Silence
from ..results.summary import Summary
from ..results.wording import brief, counted, listed, number
from .critical_path import Leg

_MESSAGES_NAMED = 6
_SPENT = {"waiting": "until that wait ended", "message": "on links", "computing": "in computing"}


def seconds(value: float) -> str:
    return f"{number(value, 3)} s"


def who_was_late(summary: Summary) -> str:
    """A sentence for the headline, with a space before it."""
    if not summary.late:
        return ""
    return f" Late for the deadline of {summary.settings.deadline:g} s: {listed(summary.late)}."


def time_facts(summary: Summary) -> Iterator[tuple[str, str]]:
    timing, settings = summary.timing, summary.settings
    if timing.simulated_s is not None:
        yield "simulated time", seconds(timing.simulated_s)
    if timing.slowest_market_s not in (None, timing.simulated_s):
        yield "slowest market", seconds(timing.slowest_market_s or 0.0)
    if settings.deadline:
        yield "deadline", f"{brief(settings.deadline)} s"
        yield "late agents", f"{len(summary.late):,}"
    if settings.absent:
        yield "absent", listed(settings.absent, 3)
    if settings.network:
        yield "links", settings.network


def pace_in_words(chain: Sequence[Leg]) -> str:
    if not chain:
        return "No award reached an FSP, so no chain of messages set the pace."
    last, messages = chain[-1].flight, [leg for leg in chain if leg.kind == "message"]
    end = f"The last award reached {last.receiver} after {seconds(last.arrived_s)}."
    if not last.arrived_s:
        return f"{end} No link and no computing took any time."
    steps = [_step(leg) for leg in messages]
    if steps[_MESSAGES_NAMED:]:
        steps[1:-1] = [counted(len(steps) - 2, "more message")]
    steps[:0] = [_step(leg) for leg in chain if leg.kind == "waiting"]
    spent = {kind: sum(leg.seconds for leg in chain if leg.kind == kind) for kind in _SPENT}
    parts = [f"{seconds(own)} {_SPENT[kind]}" for kind, own in spent.items() if own]
    return f"{end} The pace was set by {', then '.join(steps)}. That took {listed(parts)}."


def shares_of(chain: Sequence[Leg]) -> list[tuple[str, int, float]]:
    """Each link and party on the chain, with how often it is on it and for how long in all."""
    by_part = defaultdict[str, list[float]](list)
    for leg in (leg for leg in chain if leg.seconds):
        sender, receiver = leg.flight.sender, leg.flight.receiver
        part = {
            "message": f"the link from {sender} to {receiver}",
            "computing": f"{sender} computes",
            "waiting": f"until {receiver} stops waiting for {sender}",
        }
        by_part[part[leg.kind]].append(leg.seconds)
    shares = [(part, len(own), sum(own)) for part, own in by_part.items()]
    return sorted(shares, key=lambda share: -round(share[2], 9))


def _step(leg: Leg) -> str:
    own = leg.flight
    if leg.kind == "waiting":
        what = "word" if own.type == Silence.__name__ else f"the {own.type}"
        until = seconds(own.arrived_s)
        return f"{own.receiver} waiting in vain until {until} for {what} from {own.sender}"
    free = ", which no link delays" * (own.type in OFF_THE_CLOCK)
    return f"the {own.type} from {own.sender} to {own.receiver}{free}"
