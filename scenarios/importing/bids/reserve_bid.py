"""ENTSO-E's ReserveBid_MarketDocument (IEC 62325-451-7), with the Nordic mFRR market's codes."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from ....market.errors import InputError
from ...tables.cells import quoted
from ...tables.faults import Faults
from . import unmodelled
from .offers import CANCELLED, Link, Listing, Offer, Origin, Warnings
from .xml_tree import Element, key, read_xml
from .xml_values import (
    minutes_in,
    read_code,
    read_interval,
    read_moment,
    read_number,
    read_quantity,
    read_resolution,
)

_ROOT = "ReserveBid_MarketDocument"
_VERSIONS = re.compile(r".*:reservebiddocument:7:[1-4]")
_GROUPS = {
    "exclusive": "exclusiveBidsIdentification",
    "multipart": "multipartBidIdentification",
    "inclusive": "inclusiveBidsIdentification",
}
_DIRECTIONS = {"A01": "up", "A02": "down", "A03": "up and down"}
_PROCESSES = {"A46": "RR", "A47": "mFRR", "A51": "aFRR"}
_YES_OR_NO = {"A01": True, "A02": False}
_UNITS_A_MW = {"MAW": 1, "MW": 1, "KWT": 1000, "KW": 1000}
_UNITS_A_MWH = {"MWH": 1, "KWH": 1000}
_STATUSES = dict.fromkeys(("A06", "A65", "A66"), "") | {
    "A07": "",
    "A10": "",
    "A09": CANCELLED,
    "A13": CANCELLED,
    "A11": "left out as unavailable (status A11)",
}
# Whether the link makes its bid available, and whether it holds if the other bid was activated or
# if it was not. None concerns only direct activation.
_LINKS: dict[str, tuple[bool, bool | None]] = {
    "A55": (False, True),
    "A56": (False, False),
    "A57": (False, None),
    "A58": (False, None),
    "A59": (False, True),
    "A60": (False, None),
    "A67": (True, True),
    "A68": (True, False),
    "A69": (True, True),
    "A70": (True, None),
    "A71": (True, None),
    "A72": (True, None),
}


@dataclass(frozen=True)
class Document:
    label: str
    name: str
    owner: str
    revision: float
    created: datetime
    listing: Listing


def read_document(path: Path, warnings: Warnings) -> Document:
    root = read_xml(path)
    if key(root.name) != key(_ROOT):
        raise root.fault(f"the document is {quoted(root.name)}, and only a {_ROOT} holds bids")
    if not _VERSIONS.fullmatch(root.namespace):
        warnings.general.append(
            f"{path.name}: the namespace {quoted(root.namespace)} is not that of versions 7.1 "
            "to 7.4; it is read as they are"
        )
    if (process := root.get("process.processType").upper()) == "A52":
        raise root.fault("these are FCR bids (process A52), which offer capacity and not energy")
    owner = root.get("subject_MarketParticipant.mRID") or root.get("sender_MarketParticipant.mRID")
    origin = Origin(owner, _PROCESSES.get(process, process))
    offers, faults = [], Faults(in_scenario=False)
    for series in root.all("Bid_TimeSeries"):
        try:
            offers += _offers(series, origin)
        except InputError as error:
            name = series.children.get("mrid", [series])[0].text
            faults.lines.append(f"{error}, in bid {quoted(name)}" if name else str(error))
    faults.raise_any()
    times = [time for offer in offers for time in (offer.start, offer.end)]
    minutes = math.gcd(*(time - times[0] for time in times))
    if interval := root.find("reserveBid_Period.timeInterval"):
        start, end = read_interval(interval)
        for i, offer in enumerate(offers):
            if offer.start < start or offer.end > end:
                remark = "kept, though outside the document's time interval"
                offers[i] = offer._replace(remarks=(*offer.remarks, remark))
        times += [start, end]
    if not times:
        raise root.fault(f"{_ROOT} has no Bid_TimeSeries")
    created, revision = root.find("createdDateTime"), root.find("revisionNumber")
    document = Document(
        path.name,
        root.get("mRID"),
        owner,
        read_number(revision) if revision else 1,
        read_moment(created) if created else datetime.min.replace(tzinfo=UTC),
        Listing(offers, min(times), max(times), minutes),
    )
    root.children.pop(key("Bid_TimeSeries"), None)
    warnings.general += (f"{path.name}: {remark}" for remark in unmodelled.of_document(root))
    return document


def _offers(series: Element, origin: Origin) -> list[Offer]:
    """One for each point."""
    remarks: list[str] = []
    status = _status(series)
    bid, offers = _bid(series, status, origin, remarks), []
    divisible = read_code(series.need("divisible"), _YES_OR_NO)
    per_mw = read_code(series.need("quantity_Measure_Unit.name"), _UNITS_A_MW)
    for point, start, end, step in _points(series, remarks):
        volume = read_quantity(point.need("quantity.quantity"))
        minimum = point.find("minimum_Quantity.quantity")
        least = read_quantity(minimum) if minimum else 0.0
        left_out = bid.left_out if volume else CANCELLED
        if least > volume and not left_out:
            raise point.fault(f"the minimum quantity {least:g} is above the quantity {volume:g}")
        if not divisible and 0 < least < volume:
            remarks.append("indivisible, so its minimum_Quantity is not used")
        price = _price(series, point, bool(left_out), remarks)
        offers.append(
            bid._replace(
                start=start,
                end=end,
                step=step,
                volume_mw=volume / per_mw,
                min_mw=(least if divisible else volume) / per_mw,
                price=price,
                left_out=left_out,
            )
        )
    is_block = (block := series.find("blockBid")) and read_code(block, _YES_OR_NO)
    block_start = min(offer.start for offer in offers) if is_block else None
    remarks += unmodelled.of_series(series, status.text.upper() if status else "")
    said = tuple(dict.fromkeys(remarks))
    return [offer._replace(remarks=said, block_start=block_start) for offer in offers]


def _bid(series: Element, status: Element | None, origin: Origin, remarks: list[str]) -> Offer:
    """What all points of a series share."""
    name = series.need("mRID").text
    direction = read_code(series.need("flowDirection.direction"), _DIRECTIONS)
    left_out = read_code(status, _STATUSES) if status else ""
    if series.get("businessType").upper() == "B75":
        left_out = "left out as a TSO's need (businessType B75), which is not an offer"
    elif series.get("standard_MarketProduct.marketProductType").upper() == "Z01":
        left_out = "left out as offered for period shift only (product Z01)"
    elif direction == "up and down":
        left_out = "left out as symmetric (direction A03), since a bid is either up or down"
    groups = [(kind, found) for kind, tag in _GROUPS.items() if (found := series.get(tag))]
    if groups[1:]:
        raise series.fault(f"a bid cannot be both {groups[0][0]} and {groups[1][0]}")
    nested = series.find("RegisteredResource")
    resource = nested.get("mRID") if nested else series.get("registeredResource.mRID")
    zone = series.get("connecting_Domain.mRID")
    resources = tuple(filter(None, (resource, zone)))
    available_if, unavailable_if = _links(series, status.text.upper() if status else "", remarks)
    return Offer(name, series.place, resources, 0, 0, direction, 0, 0)._replace(
        group=groups[0] if groups else None,
        available_if=available_if,
        unavailable_if=unavailable_if,
        left_out=left_out,
        origin=origin._replace(auction=series.get("auction.mRID"), zone=zone),
        technical_link=series.get("linkedBidsIdentification"),
        longest_minutes=_limit(series, "maximum_ConstraintDuration.duration", remarks),
        resting_minutes=_limit(series, "resting_ConstraintDuration.duration", remarks),
    )


def _limit(series: Element, name: str, remarks: list[str]) -> int:
    """In minutes, and 0 for none."""
    minutes = minutes_in(text) if (text := series.get(name)) else 0
    if minutes is None:
        remarks.append(f"{name} {quoted(text)} is not whole minutes, as PT15M is, and is not used")
    return minutes or 0


def _status(parent: Element) -> Element | None:
    status = parent.find("status")
    return status.need("value") if status and status.children else status


def _links(
    series: Element, status: str, remarks: list[str]
) -> tuple[tuple[Link, ...] | None, tuple[Link, ...]]:
    links: dict[bool, list[Link]] = {True: []} if status == "A66" else {}
    for linked in series.all("Linked_BidTimeSeries"):
        name, code = linked.need("mRID").text, _status(linked) or linked.need("status")
        enables, if_activated = read_code(code, _LINKS)
        if status in (("A06", "A65") if enables else ("A66",)):
            needed = "A66" if enables else "A65"
            raise code.fault(f"link {code.text} needs the bid's status {needed}, not {status}")
        terms = links.setdefault(enables, [])
        if if_activated is None:
            remarks.append(f"link {code.text} concerns direct activation, and so never holds")
        else:
            terms.append(Link(name, if_activated))
    return tuple(links[True]) if True in links else None, tuple(links.get(False, ()))


def _points(series: Element, remarks: list[str]) -> Iterator[tuple[Element, int, int, int]]:
    """Each with its start, its end and its resolution."""
    # Under curve type A03, a point lasts until the next.
    lasting = series.get("curveType").upper() == "A03"
    for period in series.all("Period") or [series.need("Period")]:
        start, end = read_interval(period.need("timeInterval"))
        step = read_resolution(period.need("resolution"))
        points: dict[int, Element] = {}
        for point in period.all("Point") or [period.need("Point")]:
            position = read_number(point.need("position"))
            if position % 1 or not 1 <= position <= (end - start) // step:
                raise point.fault(
                    f"position {position:g} does not fit a timeInterval of {end - start} minutes "
                    f"at a resolution of {step}"
                )
            if points.setdefault(start + (int(position) - 1) * step, point) is not point:
                raise point.fault(f"position {position:g} appears twice")
        starts = sorted(points)
        for first, following in zip(starts, [*starts[1:], end], strict=True):
            yield points[first], first, following if lasting else first + step, step
        if starts[0] > start or (not lasting and len(points) * step < end - start):
            remarks.append("a part of the timeInterval has no Point, and so no bid")


def _price(series: Element, point: Element, unused: bool, remarks: list[str]) -> float:
    """A positive down price is paid to the TSO, as in `bids.csv`."""
    amount, unit = point.find("energy_Price.amount"), series.find("energyPrice_Measure_Unit.name")
    other_unit = series.find("price_Measure_Unit.name")
    if unused:
        return read_number(amount) if amount else 0.0
    if (currency := series.get("currency_Unit.name")).upper() not in ("EUR", ""):
        raise series.fault(f"the currency is {quoted(currency)}; convert the prices to EUR")
    if not currency:
        remarks.append("no currency is given, and EUR is assumed")
    if not amount:
        amount, unit = point.find("price.amount"), other_unit or unit
        if not amount:
            raise point.fault("Point has no energy_Price.amount")
        if not unit or unit.text.upper() not in _UNITS_A_MWH:
            raise amount.fault(
                "there is no energy_Price.amount, and price.amount is a price for capacity unless "
                "its unit is MWH"
            )
        remarks.append("price.amount is read as the price of energy")
    elif other_unit and not unit and other_unit.text.upper() != "MWH":
        remarks.append(f"the energy price is read as per MWH, though {other_unit.name} differs")
    return read_number(amount, read_code(unit, _UNITS_A_MWH) if unit else 1)
