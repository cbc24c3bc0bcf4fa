"""An imported agent's `origin.json`: which of its source's elements stand behind its tables.

No run reads it. It lets a result find its way back into a pandapower net or a PyPSA network.
"""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeVar

import msgspec

from ...market.errors import InputError
from ...market.record import Record

ORIGIN_FILE = "origin.json"
ADDED = "flexrelay"
"""The name of what a result adds to a net, for power that has no element there."""
Tool = Literal["pandapower", "PyPSA"]
Outline = dict[str, tuple[int, str]]
"""By table, how many elements it has, and a digest of them and their buses."""


class Counterpart(Record, frozen=True, omit_defaults=True):
    """An element in the source's own terms."""

    table: str
    index: str
    bus: str = ""
    end: str = ""
    """Of an element with several buses."""
    fixed: tuple[float, float] | None = None
    """The MW and Mvar that it injects, if it has no columns to which others could be written."""
    links: tuple[str, ...] = ()
    """Those through which a store charges and discharges."""


class Source(Record, frozen=True, omit_defaults=True):
    tool: Tool
    outline: Outline
    number: int = 0
    """Equal for the operators that one net became."""


class Part(Record, frozen=True, omit_defaults=True):
    """An element's share of a row of `buses.csv`, as an injection."""

    of: Counterpart
    bus: str
    is_load: bool = False
    mw: float = 0.0
    mvar: float = 0.0
    profile: str = ""
    reactive_profile: str = ""
    mvar_room: tuple[float, float] = (0.0, 0.0)
    """Its share of the bus's reactive range."""


class Positions(Record, frozen=True):
    """Those of a transformer's tap, each with the change in its ratio, which rises."""

    of: Counterpart
    positions: tuple[float, ...]
    changes: tuple[float, ...]


class Tap(Record, frozen=True):
    ratio: float
    """From which the changes count."""
    has_steps: bool
    transformers: tuple[Positions, ...]


class GridOrigin(Record, frozen=True, omit_defaults=True):
    """An operator's."""

    source: Source
    parts: tuple[Part, ...] = ()
    supplies: tuple[tuple[str, Counterpart], ...] = ()
    """The slacks, each after its bus."""
    taps: dict[str, Tap] = msgspec.field(default_factory=dict)
    """By FROM-TO."""
    links: tuple[tuple[str, str, Counterpart], ...] = ()
    """Those that became lines, each after its ends."""
    idle: tuple[Counterpart, ...] = ()
    """The storage that was left out."""
    profiles: dict[str, list[float]] = msgspec.field(default_factory=dict)
    actual: dict[str, list[float]] = msgspec.field(default_factory=dict)
    """Both have only those of the parts that the tables hold as a sum."""


class HoldingsOrigin(Record, frozen=True, omit_defaults=True):
    """An FSP's. By name, an asset's or a bid's bus and its element."""

    operator: str
    assets: dict[str, tuple[str, Counterpart]] = msgspec.field(default_factory=dict)
    bids: dict[str, tuple[str, Counterpart]] = msgspec.field(default_factory=dict)


@dataclass
class Dispatch:
    """One period's final state of one source. Powers are injections, in MW + j Mvar."""

    period: int
    powers: dict[Counterpart, complex] = field(default_factory=dict)
    voltages_pu: dict[Counterpart, float] = field(default_factory=dict)
    """At each element's bus, where the run has voltages."""
    taps: dict[Counterpart, float] = field(default_factory=dict)
    links_mw: dict[Counterpart, float] = field(default_factory=dict)
    elsewhere: dict[str, complex] = field(default_factory=dict)
    """By bus, what belongs to no element."""
    slacks: set[Counterpart] = field(default_factory=set)
    dispatched_slacks: set[Counterpart] = field(default_factory=set)
    """Those beside a TSO's first, whose MW a market has set."""
    held: dict[str, tuple[float, float]] = field(default_factory=dict)
    """By bus, the MW that DSOs outside the net inject, and the voltage that gives their Mvar."""
    unwritten: list[str] = field(default_factory=list)

    def add(self, element: Counterpart | None, bus: str, power: complex) -> None:
        if element:
            self.powers[element] = self.powers.get(element, 0) + power
        else:
            self.elsewhere[bus] = self.elsewhere.get(bus, 0) + power


def outline_of(tables: Mapping[str, Iterable[Iterable[str]]]) -> Outline:
    """Each row is an element's index and its buses."""
    rows = {name: sorted("\t".join(row) for row in own) for name, own in tables.items()}
    return {
        name: (len(own), hashlib.sha256("\n".join(own).encode(errors="replace")).hexdigest()[:16])
        for name, own in rows.items()
        if own
    }


def difference(found: Outline, wanted: Outline) -> str:
    """Nothing, if they are of the same net."""
    for table in {**wanted, **found}:
        own, other = found.get(table, (0, "")), wanted.get(table, (0, ""))
        if own[0] != other[0]:
            return f"its table {table} has {own[0]:,} rows, where the source had {other[0]:,}"
        if own != other:
            return f"its table {table} has other elements than the source, or at other buses"
    return ""


def tool_of(net: object) -> Tool | None:
    makers = {kind.__module__.partition(".")[0] for kind in type(net).__mro__}
    if "pandapower" in makers and hasattr(net, "bus"):
        return "pandapower"
    return "PyPSA" if "pypsa" in makers and hasattr(net, "export_to_netcdf") else None


_Origin = TypeVar("_Origin", GridOrigin, HoldingsOrigin)


def save_origin(folder: Path, origin: GridOrigin | HoldingsOrigin) -> None:
    (folder / ORIGIN_FILE).write_bytes(msgspec.json.encode(origin) + b"\n")


def read_origin(folder: Path, kind: type[_Origin]) -> _Origin | None:
    try:
        return msgspec.json.decode((folder / ORIGIN_FILE).read_bytes(), type=kind)
    except FileNotFoundError:
        return None
    except (OSError, UnicodeDecodeError, msgspec.DecodeError) as error:
        raise InputError(f"{folder / ORIGIN_FILE}: {error}; import the grid again") from None
