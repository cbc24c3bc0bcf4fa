"""Columns of `profiles.csv` such as `farm.load_mw`, which hold a bus's value itself.

Such a bus gets 1 MW with that column as its profile, so nothing else needs a second kind of series.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

from ...market.errors import did_you_mean, meant
from ..tables.cells import bus_name, quoted
from ..tables.faults import Faults
from ..tables.table import Row
from .grid_series import CONSTANT, Parts
from .profiles import PROFILES_FILE, Profiles

PROFILE_OF = {
    "load_mw": "load_profile",
    "generation_mw": "generation_profile",
    "imbalance_mw": "imbalance_profile",
    "load_mvar": "reactive_profile",
}
_WHOLE_OF = {f"{part}_{whole}": whole for part in "zi" for whole in ("load_mw", "load_mvar")}
_QUANTITIES = {name.replace("_", ""): name for name in (*PROFILE_OF, *_WHOLE_OF)}
_SPACING = re.compile(r"[\s_\-./()\[\]]")


def adopt_measured(
    buses: Mapping[str, Row], profiles: Profiles, named: Collection[str], label: str, faults: Faults
) -> dict[str, Parts]:
    """Puts the columns into the buses' rows, and returns by bus the parts of each measured load.

    A column that is `named` as a profile stays one. `label` is the file's.
    """
    columns = dict(_columns(buses, profiles, named, label, faults))
    parts: dict[str, Parts] = {}
    for (bus, quantity), column in columns.items():
        row, place = buses[bus], f"{label} column {quoted(column)}"
        for key in (key for key in (quantity, PROFILE_OF.get(quantity)) if key in row.cells):
            faults.add(place, f"{row.place} has a {key} for this bus too; leave that cell empty")
        if (whole := _WHOLE_OF.get(quantity)) and (bus, whole) not in columns:
            faults.add(place, f"it is a part of {whole}, so it needs a column {bus}.{whole} too")
    for (bus, quantity), column in columns.items():
        if quantity in _WHOLE_OF:
            continue
        cells = buses[bus].cells
        cells |= {quantity: 1.0, PROFILE_OF[quantity]: column}
        if quantity == "load_mw":
            # By default the Mvar follow the load's profile, which is no factor here.
            cells.setdefault("reactive_profile", CONSTANT)
        for part in (part for part, whole in _WHOLE_OF.items() if whole == quantity):
            if own := columns.get((bus, part)):
                parts.setdefault(bus, {})[part] = 1.0, own
            elif part in cells:
                parts.setdefault(bus, {})[part] = cells.pop(part), CONSTANT
    return parts


def _columns(
    buses: Mapping[str, Row], profiles: Profiles, named: Collection[str], label: str, faults: Faults
) -> Iterator[tuple[tuple[str, str], str]]:
    """Each with its bus and its quantity."""
    first: dict[tuple[str, str], str] = {}
    for column in profiles if buses else ():
        start, _, end = column.rpartition(".")
        bus, place = bus_name(start.strip()), f"{label} column {quoted(column)}"
        quantity = _QUANTITIES.get(_plain(end)) if bus else None
        if column in named:
            if quantity and bus in buses and quantity not in buses[bus].cells:
                faults.note(place, f"a row names it as a profile, so it is not {bus}'s {quantity}")
        elif not quantity:
            if {bus, bus_name(column)} & buses.keys() or any(
                q in _plain(column) for q in _QUANTITIES
            ):
                *others, last = (f"BUS.{name}" for name in PROFILE_OF)
                headers = f"{', '.join(others)} or {last}"
                faults.warn(place, f"nothing uses it; a bus's own values are headed {headers}")
        elif (bus := bus if bus in buses else meant(bus, buses)) not in buses:
            hint = "" if faults.full else did_you_mean(bus, buses)
            faults.add(place, f"there is no bus {quoted(bus)}{hint}")
        elif first.setdefault((bus, quantity), column) != column:
            faults.add(place, f"column {quoted(first[bus, quantity])} is for the same bus")
        else:
            yield (bus, quantity), column


def _plain(text: str) -> str:
    return _SPACING.sub("", text).casefold()


def note_idle_profiles(buses: Sequence[Row], faults: Faults) -> None:
    """Whoever leaves the value empty has most likely put MW into the profile."""
    for quantity, key in PROFILE_OF.items():
        scaled = {quantity, *(part for part, whole in _WHOLE_OF.items() if whole == quantity)}
        if key == "load_profile":
            scaled |= {"load_mvar", *_WHOLE_OF}
        if idle := [r for r in buses if r.sound and key in r.cells and scaled.isdisjoint(r.cells)]:
            more = f", as in {len(idle) - 1:,} more of the rows" if idle[1:] else ""
            used = {r.cells.get(key) for r in buses if not scaled.isdisjoint(r.cells)}
            tell = faults.note if {r.cells[key] for r in idle} <= used else faults.warn
            tell(
                idle[0].place,
                f"{key} multiplies {quantity}, which is empty and so 0{more}; give it a value, or "
                f"head a column of {PROFILES_FILE} {idle[0].cells['bus']}.{quantity} instead",
            )
