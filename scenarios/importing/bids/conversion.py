"""From files of bids to the rows of `bids.csv`."""

import math
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ....market.errors import InputError
from ....market.periods import MINUTES_A_DAY
from ...tables.cells import quoted
from ...tables.faults import Faults
from ...tables.size_caps import MAX_PERIODS, MAX_ROWS
from .blocks import start_of_block, with_blocks
from .linking import Entry, Linker
from .offers import Listing, Offer, Warnings, stamp
from .places import Site, read_places, sites_of
from .regelleistung import read_lists
from .reserve_bid import read_document
from .resting import with_rests
from .updates import latest_offers
from .xml_tree import is_xml


@dataclass(frozen=True)
class Calendar:
    start: int
    minutes: int
    count: int


@dataclass(frozen=True)
class ImportedBids:
    entries: list[Entry]
    calendar: Calendar
    warnings: list[str]
    left_out: list[str]
    """The same, with every bid's name."""


def import_bids(
    files: Sequence[Path],
    site: Site | None,
    places: Path | None = None,
    start: int | None = None,
    minutes: int | None = None,
    date_order: str | None = None,
) -> ImportedBids:
    """`site` takes the bids that the table `places` does not name."""
    for path in (*files, *filter(None, [places])):
        if not os.path.isfile(path):
            cause = "this is not a file" if os.path.exists(path) else "there is no such file"
            raise InputError(f"{path}: {cause}")
    placed, warnings = read_places(places) if places else {}, Warnings()
    documents = [read_document(path, warnings) for path in files if is_xml(path)]
    lists = read_lists([path for path in files if not is_xml(path)], date_order, warnings)
    offers = latest_offers(documents, warnings) + [o for each in lists for o in each.offers]
    if not offers:
        raise InputError("\n".join([f"{files[0]}: there is no Bid_TimeSeries", *warnings.lines()]))
    calendar = _calendar([*(document.listing for document in documents), *lists], start, minutes)
    periods = _by_period(with_blocks(offers, calendar.minutes, warnings), calendar, warnings)
    live = (offer for each in periods.values() for offer in each.values() if not offer.left_out)
    entries = Linker(periods, sites_of(live, placed, site, warnings), warnings).entries()
    if not entries:
        raise InputError("\n".join(["no bid is left to write:", *warnings.lines()]))
    entries = with_rests(entries, calendar.minutes, warnings)
    for entry in entries:
        for remark in entry.offer.remarks:
            warnings.add(remark, entry.offer)
    warnings.general += _mixtures(entries)
    return ImportedBids(entries, calendar, warnings.lines(), warnings.in_full())


def _mixtures(entries: Sequence[Entry]) -> Iterator[str]:
    """What the files keep apart, and one FSP's bids do not."""
    found = {(entry.offer.origin, entry.site) for entry in entries}
    for field, remark in (
        ("process", "bids of several processes are put into one merit order"),
        ("auction", "bids to several auctions (auction.mRID) are put into one merit order"),
        ("owner", "the bids of several market participants become one FSP's"),
    ):
        if (names := sorted({getattr(origin, field) for origin, _ in found} - {""}))[1:]:
            yield f"{remark}: {', '.join(names)}"
    zones = defaultdict(set)
    for origin, site in found:
        zones[site].add(origin.zone)
    for site in sorted(zones):
        if (names := sorted(zones[site] - {""}))[1:]:
            where = f"bus {site.bus} of {site.operator}"
            yield f"bids of several zones (connecting_Domain) are at {where}: {', '.join(names)}"


def _calendar(listings: Sequence[Listing], start: int | None, minutes: int | None) -> Calendar:
    firsts = [listing.offers[0].start for listing in listings if listing.offers]
    steps = [*(listing.minutes for listing in listings), *(first - firsts[0] for first in firsts)]
    minutes = minutes or math.gcd(*steps, MINUTES_A_DAY)
    if start is None:
        start = min(listing.start for listing in listings)
        # A document's interval need not begin where a period does.
        start -= (start - firsts[0]) % minutes
    end = max(listing.end for listing in listings)
    if end <= start:
        raise InputError(f"--start is {stamp(start)}, but the bids end at {stamp(end)}")
    if (count := math.ceil((end - start) / minutes)) > MAX_PERIODS:
        raise InputError(
            f"from {stamp(start)} to {stamp(end)} there are {count:,} periods of {minutes} "
            f"minutes; the limit is {MAX_PERIODS:,}"
        )
    return Calendar(start, minutes, count)


def _by_period(
    offers: Sequence[Offer], calendar: Calendar, warnings: Warnings
) -> dict[int, dict[str, Offer]]:
    start, minutes = calendar.start, calendar.minutes
    if sum(max(offer.end - max(offer.start, start), 0) for offer in offers) > MAX_ROWS * minutes:
        raise InputError(f"the bids would take more than the limit of {MAX_ROWS:,} rows")
    periods: defaultdict[int, dict[str, Offer]] = defaultdict(dict)
    faults = Faults(in_scenario=False)
    for offer in offers:
        (first, early), (last, late) = (
            divmod(t - start, minutes) for t in (offer.start, offer.end)
        )
        if early or late:
            raise InputError(
                f"{offer.place}: the bid runs from {stamp(offer.start)} to {stamp(offer.end)}, "
                f"which does not fit periods of {minutes} minutes from {stamp(start)}; change "
                "--minutes or --start"
            )
        if first < 0:
            warnings.add("left out before --start", offer)
        if last - first > 1 and not (offer.left_out or offer.block_start or offer.step):
            warnings.add("longer than a period, so it may clear in each on its own", offer)
        for period in range(max(first, 0) + 1, last + 1):
            own, since = offer, start_of_block(offer, start + (period - 1) * minutes)
            if since is not None:
                own = offer._replace(block=f"{offer.name}@{max((since - start) // minutes, 0) + 1}")
            if (twin := periods[period].setdefault(offer.name, own)) is not own:
                cause = f"bid {quoted(offer.name)} is already at {twin.place}, for the same time"
                faults.add(offer.place, cause)
                break
    faults.raise_any()
    return periods
