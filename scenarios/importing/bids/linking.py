"""Groups and conditions, checked and settled period by period.

A link to an absent or cancelled bid counts as one to a bid that was never activated. Fingrid is
stricter, and voids the chain after a cancelled bid. A link may also name a group, which counts as
activated if any of its bids is.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ....market.bids.groups import KINDS, unmet_need
from ...tables.cells import quoted
from ...tables.faults import Faults
from .offers import CANCELLED, Link, Offer, Warnings
from .places import Site

_NEVER = "left out, as its conditions never let it clear"


class Entry(NamedTuple):
    """A row of `bids.csv`."""

    offer: Offer
    site: Site
    period: int
    available_if: str
    unavailable_if: str


class Linker:
    def __init__(
        self,
        periods: Mapping[int, Mapping[str, Offer]],
        sites: Mapping[tuple[str, ...], Site],
        warnings: Warnings,
    ) -> None:
        """`periods` holds the offers by name, with those that are left out."""
        self._periods, self._sites, self._warnings = periods, sites, warnings
        self._live = {o.name for each in periods.values() for o in each.values() if not o.left_out}
        self._groups = {period: _groups(each.values()) for period, each in periods.items()}
        self._live |= {
            name
            for groups in self._groups.values()
            for (_, name), members in groups.items()
            if not all(offer.left_out for offer in members)
        }
        self._kept: dict[int, dict[str, Entry]] = {}
        self._blocks: dict[str, bool] = {}
        """Whether each can clear. Its links concern its first period."""
        self._faults = Faults(in_scenario=False)

    def entries(self) -> list[Entry]:
        for period in sorted(self._periods):
            offers = self._periods[period].values()
            entries = (self._entry(offer, period) for offer in offers)
            kept = self._kept[period] = {entry.offer.name: entry for entry in entries if entry}
            for (kind, name), members in self._groups[period].items():
                self._check(kind, name, [kept[each.name] for each in members if each.name in kept])
                for offer in self._stranded(kind, members, kept):
                    del kept[offer.name]
                    remark = f"left out, as it needs a bid of its {kind} group that cannot clear"
                    self._warnings.add(remark, offer)
        self._faults.lines = list(dict.fromkeys(self._faults.lines))
        self._faults.raise_any()
        self._warn_of_spans()
        return [entry for kept in self._kept.values() for entry in kept.values()]

    def _entry(self, offer: Offer, period: int) -> Entry | None:
        if offer.left_out:
            self._warnings.add(offer.left_out, offer)
            return None
        if offer.block in self._blocks:
            entry = Entry(offer, self._sites[offer.resources], period, "", "")
            return entry if self._blocks[offer.block] else None
        entry = self._linked(offer, period)
        self._blocks |= {offer.block: bool(entry)} if offer.block else {}
        return entry

    def _linked(self, offer: Offer, period: int) -> Entry | None:
        site = self._sites[offer.resources]
        if offer.available_if is None and not offer.unavailable_if:
            return Entry(offer, site, period, "", "")
        enabling = [self._term(offer, link, period) for link in offer.available_if or ()]
        barring = [self._term(offer, link, period) for link in offer.unavailable_if]
        if True in barring or (offer.available_if is not None and not any(enabling)):
            self._warnings.add(_NEVER, offer)
            return None
        return Entry(offer, site, period, _joined(enabling), _joined(barring))

    def _term(self, offer: Offer, link: Link, period: int) -> str | bool:
        """The term's text, or whether it holds if that is already known."""
        lag = next((n for n in (1, 2) if self._named(link.bid, period - n)), 0)
        about = f"bid {quoted(offer.name)} is linked to {quoted(link.bid)}"
        named, kept = self._named(link.bid, period - lag), self._kept.get(period - lag, {})
        others = stand_ins([kept[each.name] for each in named if lag and each.name in kept])
        causes = [_unlinkable(other, self._sites[offer.resources]) for other in others]
        if not lag and link.bid in self._live:
            self._faults.add(offer.place, f"{about}, which is not in the two periods before it")
        elif not others:
            remark = "linked to a bid that is absent or left out, which counts as never activated"
            self._warnings.add(remark, offer)
        elif any(causes):
            self._faults.add(offer.place, f"{about}, {max(causes)}")
        elif others[1:] and not link.if_activated:
            cause = "a condition cannot ask that none of an exclusive group's bids was activated"
            self._faults.add(offer.place, f"{about}, but {cause}; link it to one of them")
        else:
            return " or ".join(_text(other, lag, link.if_activated) for other in others)
        return not link.if_activated

    def _named(self, name: str, period: int) -> list[Offer]:
        """The bid of that name, or else the bids of the group."""
        if offer := self._periods.get(period, {}).get(name):
            return [offer]
        groups = self._groups.get(period, {})
        return next((groups[kind, name] for kind in KINDS if (kind, name) in groups), [])

    def _check(self, kind: str, name: str, members: Sequence[Entry]) -> None:
        operators = [entry.site.operator.casefold() for entry in members]
        directions = [entry.offer.direction for entry in members]
        need = unmet_need(kind, operators, directions, [e.offer.price for e in members])
        if len({entry.offer.origin.owner for entry in members}) > 1:
            need = "one sender, so import each sender's files into an FSP of its own"
        if not need:
            return
        others = ", ".join(entry.offer.place for entry in members[1:10])
        cause = f"the {kind} group {quoted(name)} needs {need}; its other bids are at {others}"
        self._faults.add(members[0].offer.place, cause)

    def _stranded(
        self, kind: str, members: Sequence[Offer], kept: Mapping[str, Entry]
    ) -> Iterator[Offer]:
        """A cancelled bid has left its group, but an unavailable one holds the others back."""
        absent = [offer for offer in members if offer.name not in kept]
        blocking = [_cost(offer) for offer in absent if offer.left_out != CANCELLED]
        first = min(blocking, default=None)
        for offer in (offer for offer in members if absent and offer.name in kept):
            if first is None:
                self._warnings.add("kept, though a bid of its group is cancelled", offer)
            elif kind == "inclusive" or (kind == "multipart" and _cost(offer) > first):
                yield offer

    def _warn_of_spans(self) -> None:
        first: dict[tuple[str, str], set[str]] = {}
        offers = (entry.offer for kept in self._kept.values() for entry in kept.values())
        by_period = {offer.group for offer in offers if not offer.block}
        for kept in self._kept.values():
            for group, members in _groups(entry.offer for entry in kept.values()).items():
                names = {offer.name for offer in members}
                if first.setdefault(group, names) != names and group in by_period:
                    for offer in members:
                        remark = f"its {group[0]} group spans periods, but binds only within each"
                        self._warnings.add(remark, offer)


def stand_ins(entries: Sequence[Entry]) -> list[Entry]:
    """As few as can be, of which one is activated whenever any of `entries` is."""
    found = []
    groups: defaultdict[tuple[str, str], list[Entry]] = defaultdict(list)
    for entry in entries:
        groups[entry.offer.group or ("", "")].append(entry)
    for (kind, _), members in groups.items():
        if kind == "inclusive":
            found.append(max(members, key=lambda entry: entry.offer.volume_mw))
        elif kind == "multipart":
            found.append(min(members, key=lambda entry: _cost(entry.offer)))
        else:
            found += members
    return found


def _unlinkable(entry: Entry, site: Site) -> str:
    """Why a bid at `site` cannot have a condition on `entry`, or nothing if it can."""
    if entry.site.operator.casefold() != site.operator.casefold():
        return "which is placed at another operator"
    if {"or", "not"} & set(entry.offer.name.casefold().split()) or "@" in entry.offer.name:
        return 'but a linked name cannot hold "or", "not" or @'
    return ""


def _text(entry: Entry, lag: int, if_activated: bool) -> str:
    return f"{'' if if_activated else 'not '}{entry.offer.name}@-{lag}"


def _groups(offers: Iterable[Offer]) -> dict[tuple[str, str], list[Offer]]:
    groups = defaultdict(list)
    for offer in offers:
        if offer.group:
            groups[offer.group].append(offer)
    return groups


def _cost(offer: Offer) -> float:
    return offer.price if offer.direction == "up" else -offer.price


def _joined(terms: Sequence[str | bool]) -> str:
    """Nothing, if a term always holds."""
    texts = dict.fromkeys(each for each in terms if isinstance(each, str))
    return "" if True in terms else " or ".join(texts)
