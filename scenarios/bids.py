"""An FSP's private file, `bids.csv`."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from ..market.bids import Bid
from ..market.errors import unknown
from ..market.system import System
from .cells import bus_name, quoted, tidy
from .faults import Faults
from .tables import Column, Row, scan_table

BID_COLUMNS = (
    Column("bid", "text", required=True),
    Column("operator", "text", required=True),
    Column("bus", "bus", required=True),
    Column("direction", "text", required=True),
    Column("volume_mw", "non-negative", required=True),
    Column("price", "number", required=True, aliases=("price €/MWh", "price EUR/MWh")),
    Column("min_mw", "non-negative"),
)


@dataclass(frozen=True)
class BidFile:
    by_operator: dict[str, list[Bid]]
    places: dict[str, str]
    """The file and row of each bid, by name."""


def read_bids(scenario: Path, system: System, fsp: str) -> BidFile:
    faults = Faults()
    rows = scan_bids(scenario / fsp, dict.fromkeys(system.operators), faults)
    faults.raise_any()
    by_operator: dict[str, list[Bid]] = {}
    places: dict[str, str] = {}
    for row in rows:
        operator = row.cells.pop("operator")
        bid = Bid(name=row.cells.pop("bid"), **row.cells)
        places[bid.name] = row.place
        by_operator.setdefault(operator, []).append(bid)
    return BidFile(dict(sorted(by_operator.items())), places)


def scan_bids(folder: Path, operators: Collection[str], faults: Faults) -> list[Row]:
    """Every row, sound or not. Only the operator can tell whether a bid's bus exists."""
    rows = scan_table(folder, "bids.csv", BID_COLUMNS, faults).rows
    places: dict[str, str] = {}
    spellings: dict[str, str] = {}
    for row in rows:
        cells = row.cells
        if "bid" in cells and (first := places.setdefault(cells["bid"], row.place)) != row.place:
            faults.add(row.place, f"bid {quoted(cells['bid'])} is already in {first}")
        if (operator := cells.get("operator")) and operator not in operators:
            spellings = spellings or {tidy(name): name for name in operators}
            if meant := spellings.get(operator) or spellings.get(bus_name(operator)):
                cells["operator"] = meant
            elif faults.full:
                faults.add(row.place, f"unknown operator {quoted(operator)}")
            else:
                faults.add(row.place, unknown("operator", operator, operators))
        if direction := cells.get("direction"):
            cells["direction"] = direction.lower()
            if cells["direction"] not in ("up", "down"):
                faults.add(row.place, unknown("direction", direction, ("up", "down")))
        if "volume_mw" in cells and cells.get("min_mw", 0) > cells["volume_mw"]:
            faults.add(
                row.place, f"min_mw {cells['min_mw']:g} is above volume_mw {cells['volume_mw']:g}"
            )
    return rows
