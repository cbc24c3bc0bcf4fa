"""Writing the FSP's folder, and comparing it with the scenario around it."""

import os
from collections.abc import Iterator
from pathlib import Path

from ....market.bids.groups import KINDS
from ....market.errors import InputError, unknown
from ...format.bid_dependencies import TIE_COLUMNS
from ...format.bid_spans import SPAN_COLUMNS
from ...format.bids import PLAIN_COLUMNS, operator_meant
from ...format.left_out import save_left_out
from ...format.locate import PUBLIC_FILE
from ...format.public import scan_system
from ...tables.faults import Faults
from ...tables.size_caps import MAX_FILE_BYTES
from ...tables.writing import write_table
from .conversion import ImportedBids
from .linking import Entry

BIDS_FILE = "bids.csv"
_HEADER = tuple(column.name for column in PLAIN_COLUMNS)
_TIES = tuple(column.name for column in TIE_COLUMNS)
_SPANS = tuple(column.name for column in SPAN_COLUMNS)


def write_bids(imported: ImportedBids, folder: Path) -> None:
    """The columns of groups, conditions, blocks and durations are written only if a bid has one."""
    entries = imported.entries
    save_left_out(folder, imported.left_out)
    tied = any(e.offer.group or e.available_if or e.unavailable_if for e in entries)
    spanning = any(e.offer.block or e.offer.technical_link for e in entries)
    rows = (
        (*_plain(entry), *(_ties(entry) if tied else ()), *(_spans(entry) if spanning else ()))
        for entry in entries
    )
    write_table(folder / BIDS_FILE, _HEADER + _TIES * tied + _SPANS * spanning, rows)
    if (folder / BIDS_FILE).stat().st_size > MAX_FILE_BYTES:
        raise InputError(
            f"{BIDS_FILE} would exceed the limit of {MAX_FILE_BYTES >> 20} MiB; import fewer days"
        )


def _plain(entry: Entry) -> tuple[object, ...]:
    offer = entry.offer
    amounts = (offer.volume_mw, offer.price, offer.min_mw or None)
    return offer.name, *entry.site, offer.direction, *amounts, entry.period


def _ties(entry: Entry) -> tuple[object, ...]:
    kind, name = entry.offer.group or ("", "")
    groups = (name if kind == column else None for column in KINDS)
    return *groups, entry.available_if, entry.unavailable_if


def _spans(entry: Entry) -> tuple[object, ...]:
    offer = entry.offer
    limits = offer.longest_minutes or None, offer.resting_minutes or None
    return offer.block, offer.technical_link, *limits


def misfits(imported: ImportedBids, folder: Path) -> Iterator[str]:
    """What must change in the scenario that holds `folder`, if one does."""
    folder, faults = Path(os.path.abspath(folder)), Faults()
    if not os.path.lexists(file := folder.parent / PUBLIC_FILE):
        return
    system = scan_system(folder.parent, faults)
    if not system.agents:
        yield f"{file} cannot be compared with the bids: {faults.lines[0]}"
        return
    periods, minutes = system.periods, imported.calendar.minutes
    if periods.minutes != minutes:
        divides = periods.minutes % 1 == 0 and minutes % periods.minutes == 0
        other = f", or import with --minutes {periods.minutes:g}" if divides else ""
        yield f"{file} has periods of {periods.minutes:g} minutes; set minutes = {minutes}{other}"
    if len(periods.all) < (last := imported.entries[-1].period):
        yield (
            f"{file} ends with period {len(periods.all)}, but the bids reach period {last}; "
            f"set count = {imported.calendar.count}"
        )
    if folder.name not in system.named("fsp"):
        yield f'{file} has no agent "{folder.name}" with role = "fsp"'
    operators = (*system.named("tso"), *system.named("dso"))
    for operator in dict.fromkeys(entry.site.operator for entry in imported.entries):
        if not operator_meant(operator, operators):
            yield f"{file}: {unknown('operator', operator, operators)}"
