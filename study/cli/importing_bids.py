"""`flexrelay import --bids`."""

import json as json_text
import os
import re
from collections.abc import Sequence
from pathlib import Path

from ...market.bids.groups import KINDS
from ...market.errors import InputError, one_of
from ...market.periods import MINUTES_A_DAY
from ...scenarios.importing.bids.conversion import import_bids
from ...scenarios.importing.bids.folder import BIDS_FILE, misfits, write_bids
from ...scenarios.importing.bids.offers import minute_of, stamp
from ...scenarios.importing.bids.places import Site
from ...scenarios.importing.bids.xml_tree import is_xml
from ...scenarios.tables.cells import bus_name, tidy
from ...scenarios.tables.timestamps import parse_stamp
from ..files.folders import all_or_nothing
from ..results.wording import counted
from .terminal import complain, print_json, say


def import_bid_files(
    files: Sequence[str],
    out: Path,
    operator: str | None,
    buses: Sequence[str],
    places: Path | None,
    start: str | None,
    minutes: int | None,
    date_order: str | None,
    json: bool,
) -> None:
    if not files:
        raise InputError("--bids needs a FILE: ReserveBid XML, or a list from regelleistung.net")
    if minutes is not None and not 1 <= minutes <= MINUTES_A_DAY:
        raise InputError(f"--minutes must be from 1 to {MINUTES_A_DAY}, not {minutes}")
    order = date_order and one_of("--date-order", date_order, ("dmy", "mdy"))
    site, paths = _site(operator, buses, places), [Path(file).expanduser() for file in files]
    imported = import_bids(paths, site, places, _start(start, order), minutes, order)
    unused = []
    if order and start is None and all(map(is_xml, paths)):
        unused.append("--date-order changes nothing, as it is for --start and for lists of bids")
    with all_or_nothing(out, BIDS_FILE):
        write_bids(imported, out)
        warnings = [*imported.warnings, *unused, *misfits(imported, out)]
    entries, calendar = imported.entries, imported.calendar
    groups = {(entry.offer.group, entry.period) for entry in entries}
    kinds = [group[0] for group, _ in groups if group]
    counts = {
        "up": sum(entry.offer.direction == "up" for entry in entries),
        "down": sum(entry.offer.direction == "down" for entry in entries),
        "indivisible": sum(entry.offer.min_mw == entry.offer.volume_mw for entry in entries),
        "conditional": sum(bool(entry.available_if or entry.unavailable_if) for entry in entries),
    }
    blocks = len({entry.offer.block for entry in entries} - {""})
    agent = Path(os.path.abspath(out)).name
    if json:
        summary = {"folder": str(out), "agent": agent, "files": list(files), "bids": len(entries)}
        summary |= counts | {"groups": {kind: kinds.count(kind) for kind in KINDS}}
        summary |= {"blocks": blocks}
        summary |= {"start": stamp(calendar.start), "periods": calendar.count}
        print_json(summary | {"minutes": calendar.minutes, "warnings": warnings})
        return
    for warning in warnings:
        complain(f"warning: {warning}")
    facts = [f"{count:,} {what}" for what, count in counts.items() if count]
    facts += [counted(kinds.count(kind), f"{kind} group") for kind in KINDS if kind in kinds]
    facts += [counted(blocks, "block")] * bool(blocks)
    say(f"Wrote {out / BIDS_FILE}: {counted(len(entries), 'bid')} ({', '.join(facts)})")
    say(f"Period 1 starts at {stamp(calendar.start)}. The scenario.toml needs:\n")
    key = agent if re.fullmatch(r"[\w-]+", agent, re.ASCII) else json_text.dumps(agent)
    say(f'agents.{key}.role = "fsp"\n')
    say(f"[periods]\ncount = {calendar.count}\nminutes = {calendar.minutes}")


def _site(operator: str | None, buses: Sequence[str], places: Path | None) -> Site | None:
    if buses[1:]:
        raise InputError("--bids takes one --bus; --places TABLE can give each resource its own")
    if places and operator is None and not buses:
        return None
    site = Site(tidy(operator or ""), bus_name(tidy(buses[0])) if buses else "")
    if not all(site):
        raise InputError(
            "the files do not say where a bid is: give both --operator and --bus, or --places "
            "with a table of resource, operator and bus"
        )
    return site


def _start(text: str | None, order: str | None) -> int | None:
    try:
        return None if text is None else minute_of(parse_stamp(text, order))
    except ValueError as error:
        raise InputError(f"--start {error}") from None
