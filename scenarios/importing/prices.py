"""One bidding zone's day-ahead prices, as a series in even steps."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

from ...market.errors import InputError, unknown
from ..tables.cells import Unusable
from ..tables.time_column import StampError, in_zone, parse_column
from ..tables.timestamps import instants_of
from .price_files import PriceFile, Quote, read_price_file

_HOUR = timedelta(hours=1)
_MINUTES = re.compile(r"[0-9]:([0-5][0-9])")
# ENTSO-E's name of each zone, and SMARD's.
_ZONES = (
    "DE-LU, Deutschland/Luxemburg, Germany/Luxembourg",
    "DE-AT-LU, Deutschland/Österreich/Luxemburg, Germany/Austria/Luxembourg",
    *("AT, Österreich, Austria", "BE, Belgien, Belgium", "CH, Schweiz, Switzerland"),
    *("CZ, Tschechien, Czech Republic", "DK1, Dänemark 1, Denmark 1", "DK2, Dänemark 2, Denmark 2"),
    *("FR, Frankreich, France", "HU, Ungarn, Hungary", "IT-North, Italien (Nord), Northern Italy"),
    *("NL, Niederlande, Netherlands", "NO2, Norwegen 2, Norway 2", "PL, Polen, Poland"),
    *("SE4, Schweden 4, Sweden 4", "SI, Slowenien, Slovenia"),
)


@dataclass(frozen=True)
class Prices:
    file: str
    zone: str
    timezone: ZoneInfo
    step: timedelta
    by_start: dict[datetime, float]
    """In €/MWh, by times in UTC that rise. A time with no price is absent."""

    def shown(self, time: datetime) -> str:
        return time.astimezone(self.timezone).isoformat(" ", "minutes")

    @property
    def first(self) -> datetime:
        return next(iter(self.by_start))

    @property
    def end(self) -> datetime:
        return next(reversed(self.by_start)) + self.step

    @property
    def warnings(self) -> list[str]:
        if not (gaps := [(a, b) for a, b in pairwise(self.by_start) if b - a > self.step]):
            return []
        first = f"from {self.shown(gaps[0][0] + self.step)} until {self.shown(gaps[0][1])}"
        more = f", and in {len(gaps) - 1:,} more gaps" if gaps[1:] else ""
        return [f"{self.file} has no price {first}{more}"]

    def mean(self, start: datetime, length: timedelta) -> float:
        at, end, parts = start - (start - self.first) % self.step, start + length, []
        while at < end:
            if at not in self.by_start:
                raise InputError(
                    f"{self.file} has no price for {self.shown(at)}; its prices run from "
                    f"{self.shown(self.first)} until {self.shown(self.end)}"
                )
            parts.append(self.by_start[at] * ((min(at + self.step, end) - max(at, start)) / length))
            at += self.step
        return math.fsum(parts)


def read_zone_prices(path: Path, zone: str | None, sequence: int) -> Prices:
    file, label = read_price_file(path), path.name
    if not (priced := [quote for quote in file.quotes if quote.price != ""]):
        raise InputError(f"{label}: it holds no price")
    zone = _chosen(zone, dict.fromkeys(quote.zone for quote in priced), label)
    if sequence not in (found := sorted({q.sequence for q in priced if q.zone == zone})):
        others = " and ".join(map(str, found))
        raise InputError(f"{label}: it has no price of sequence {sequence}, only of {others}")
    quotes = [quote for quote in file.quotes if (quote.zone, quote.sequence) == (zone, sequence)]
    timezone = ZoneInfo(file.timezone)
    rows = _with_times(quotes, file.date_order, timezone, label)
    starts = sorted({start for _, start in rows})
    shortest = min((b - a for a, b in pairwise(starts)), default=_HOUR)
    if shortest > _HOUR:
        raise InputError(f"{label}: its rows are over an hour apart; export hours or quarter-hours")
    spans = [(q, start, _length(q, start) or shortest) for q, start in rows if q.price != ""]
    step = timedelta(seconds=math.gcd(*{length.seconds for *_, length in spans}))
    return Prices(label, zone, timezone, step, dict(sorted(_in_steps(spans, step, file, label))))


def _chosen(wanted: str | None, zones: Collection[str], label: str) -> str:
    """`zones` are those that have a price."""
    if wanted is None:
        if len(zones) > 1:
            raise InputError(f"{label}: it has several zones, so name one of {', '.join(zones)}")
        return next(iter(zones))
    names = [set(map(_plain, own.split(", "))) for own in _ZONES]
    alike = next((own for own in names if _plain(wanted) in own), {_plain(wanted)})
    if found := [zone for zone in zones if _plain(zone) in alike]:
        return found[0]
    if not any(zones):
        raise InputError(f"{label}: it does not say which zone it is of, so name none")
    raise InputError(f"{label}: among those with prices, {unknown('zone', wanted, zones)}")


def _plain(zone: object) -> str:
    return re.sub(r"[\W_]", "", str(zone).rpartition("|")[2].casefold())


def _with_times(
    quotes: Sequence[Quote], order: str | None, zone: ZoneInfo, label: str
) -> list[tuple[Quote, datetime]]:
    try:
        advice = "use the file as it was exported"
        stamps = parse_column([quote.start for quote in quotes], order, advice)
        # ENTSO-E's older export has empty rows for the hour that the clocks skip.
        kept = [i for i, at in enumerate(stamps) if quotes[i].price != "" or instants_of(at, zone)]
        quotes = [quotes[i] for i in kept]
        return list(zip(quotes, in_zone([stamps[i] for i in kept], zone), strict=True))
    except StampError as error:
        raise InputError(f"{label} row {quotes[error.at].row}: {error}") from None


def _length(quote: Quote, start: datetime) -> timedelta | None:
    """By the minutes alone, as the clocks may change between its start and its end."""
    found = _MINUTES.search(quote.end)
    return timedelta(minutes=(int(found[1]) - start.minute) % 60 or 60) if found else None


def _in_steps(
    spans: Sequence[tuple[Quote, datetime, timedelta]], step: timedelta, file: PriceFile, label: str
) -> Iterator[tuple[datetime, float]]:
    """Where hours give way to quarter-hours, an hour's price stands for each of its quarters."""
    first: dict[datetime, tuple[float, int]] = {}
    for quote, start, length in spans:
        try:
            if isinstance(quote.price, Unusable):
                raise ValueError(quote.price.cause)
            price = file.notation.number(quote.price)
        except ValueError as error:
            raise InputError(f"{label} row {quote.row}: the price {error}") from None
        for time in (start + i * step for i in range(length // step)):
            other, row = first.setdefault(time, (price, quote.row))
            if other != price:
                raise InputError(
                    f"{label} row {quote.row}: row {row} has another price for its time"
                )
    return ((time, price) for time, (price, _) in first.items())
