"""Resting times and maximum durations, as `bids.csv` takes them: one of each for a unit.

A unit is the bids that share a technical link.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence

from ....market.periods import Periods
from ...format.bid_spans import MOST_WAYS, first_with_too_many_ways
from .linking import Entry, stand_ins
from .offers import Offer, Warnings

_LONGEST = "a maximum duration (maximum_ConstraintDuration.duration)"
_RESTING = "a resting time (resting_ConstraintDuration.duration)"
_TECHNICAL = "a technical link (linkedBidsIdentification)"


def with_rests(entries: Sequence[Entry], minutes: int, warnings: Warnings) -> list[Entry]:
    units: defaultdict[tuple[str, str, str], list[Entry]] = defaultdict(list)
    for entry in entries:
        units[_unit_of(entry)].append(entry)
    namesakes, operators = Counter(key[0] for key in units), Counter(key[:2] for key in units)
    fields = {}
    for key, own in units.items():
        remarks = []
        longest, rest = _limits(own, minutes, remarks.append)
        name = key[0] if namesakes[key[0]] == 1 else "/".join(filter(None, key))
        if (longest or rest) and operators[key[:2]] > 1:
            remarks.append(f"{_TECHNICAL} spans operators, and binds only the bids to each")
        for offer in (entry.offer for entry in own):
            for remark in (*remarks, *_remarks(offer, bool(longest or rest))):
                warnings.add(remark, offer)
        is_named = longest or rest or any(entry.offer.technical_link for entry in own)
        fields[key] = (name, longest, rest) if is_named else None
    return [_with(entry, *own) if (own := fields[_unit_of(entry)]) else entry for entry in entries]


def _unit_of(entry: Entry) -> tuple[str, str, str]:
    """Without a technical link, only a bid's own periods are known to be of one unit."""
    offer = entry.offer
    return offer.technical_link or offer.name, offer.origin.owner, entry.site.operator.casefold()


def _with(entry: Entry, name: str, longest: int, rest: int) -> Entry:
    offer = entry.offer._replace(technical_link=name, longest_minutes=longest, resting_minutes=rest)
    return entry._replace(offer=offer)


def _limits(unit: Sequence[Entry], minutes: int, warn: Callable[[str], None]) -> tuple[int, int]:
    durations = {entry.offer.longest_minutes for entry in unit} - {0}
    rests = {entry.offer.resting_minutes for entry in unit} - {0}
    for limit, values in ((_LONGEST, durations), (_RESTING, rests)):
        if len(values) > 1:
            warn(f"{limit} differs among a unit's bids, and the strictest holds for all")
    if 0 < (longest := min(durations, default=0)) < minutes:
        warn(f"{_LONGEST} is shorter than a period, and is taken as one")
        longest = minutes
    by_period = defaultdict(list)
    for entry in unit if longest else ():
        by_period[entry.period].append(entry)
    counts = {period: len(stand_ins(own)) for period, own in by_period.items()}
    if first_with_too_many_ways(counts, longest // minutes, Periods(unit[-1].period)):
        warn(f"{_LONGEST} is not modelled, as its bids can fill it in over {MOST_WAYS:,} ways")
        longest = 0
    return longest, max(rests, default=0)


def _remarks(offer: Offer, is_limited: bool) -> Iterator[str]:
    if offer.technical_link and not is_limited:
        yield f"{_TECHNICAL} with no duration binds after direct activation, which is not modelled"
    for limit, minutes in ((_LONGEST, offer.longest_minutes), (_RESTING, offer.resting_minutes)):
        if minutes and not offer.technical_link:
            yield f"{limit} bars no other bid, as there is no technical link"
