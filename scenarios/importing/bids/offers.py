"""Bids as their files give them, before they have a bus and a period."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FOLDERS = re.compile(r".*[/\\]")
_MINUTE = timedelta(minutes=1)

CANCELLED = "left out as cancelled"


class Link(NamedTuple):
    bid: str
    if_activated: bool


class Origin(NamedTuple):
    """Who offers a bid, to which market, and where. What a file does not say is empty."""

    owner: str = ""
    process: str = ""
    auction: str = ""
    zone: str = ""


class Offer(NamedTuple):
    name: str
    place: str
    """The file and line, for an error."""
    resources: tuple[str, ...]
    """The names under which it may be placed, the most exact first."""
    start: int
    """This and all other times are minutes since 1970, in UTC."""
    end: int
    direction: str
    volume_mw: float
    price: float
    min_mw: float = 0.0
    group: tuple[str, str] | None = None
    """Its kind and name."""
    available_if: tuple[Link, ...] | None = None
    """With no link in it, the bid is never available."""
    unavailable_if: tuple[Link, ...] = ()
    left_out: str = ""
    """Why it cannot clear."""
    origin: Origin = Origin()
    technical_link: str = ""
    """What the bids of one unit share from period to period."""
    longest_minutes: int = 0
    """How long its unit can stay activated. With 0 there is no limit."""
    resting_minutes: int = 0
    step: int = 0
    """Its resolution: for so many minutes at a time it has one quantity. With 0 it has none."""
    block_start: int | None = None
    """That of its series, if the series clears as a whole."""
    block: str = ""
    """Its block's name in one period."""
    remarks: tuple[str, ...] = ()
    """What is dropped or half read of it. They are told if it is written."""


@dataclass(frozen=True)
class Listing:
    """One file's offers, and the time that it covers."""

    offers: list[Offer]
    start: int
    end: int
    minutes: int
    """The longest period that fits them all."""


class Warnings:
    """Each remark once, with the bids that it concerns."""

    def __init__(self) -> None:
        self.general: list[str] = []
        self._bids: defaultdict[str, dict[str, str]] = defaultdict(dict)
        """By remark, each bid's name by its place."""

    def add(self, remark: str, offer: Offer) -> None:
        self._bids[remark][offer.place] = offer.name

    def lines(self) -> list[str]:
        counted = [
            f"{remark} ({len(places):,} {'bids, first' if len(places) > 1 else 'bid,'} at "
            f"{next(iter(places))})"
            for remark, places in self._bids.items()
        ]
        return [*dict.fromkeys(self.general), *counted]

    def in_full(self) -> list[str]:
        """With every bid's name, and with its place if the name recurs."""
        lines = list(dict.fromkeys(self.general))
        for remark, bids in self._bids.items():
            counts = Counter(bids.values())
            names = (
                name if counts[name] == 1 else f"{name} ({_FOLDERS.sub('', place)})"
                for place, name in bids.items()
            )
            count = f"{len(bids):,} bid{'s' * (len(bids) > 1)}"
            lines.append(f"{remark} ({count}): {', '.join(names)}")
        return lines


def minute_of(moment: datetime) -> int:
    """A time with no offset is in UTC."""
    minute, rest = divmod(moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH, _MINUTE)
    if rest:
        raise ValueError("is not a whole minute")
    return minute


def stamp(minute: int) -> str:
    return f"{_EPOCH + minute * _MINUTE:%Y-%m-%dT%H:%MZ}"
