"""An FSP's private file, `bids.csv`."""

from dataclasses import dataclass
from pathlib import Path

from ..market.bids import Bid
from ..market.errors import unknown
from ..market.system import System
from .faults import Faults
from .tables import Column, read_table

BID_COLUMNS = (
    Column("bid", "text", required=True),
    Column("operator", "text", required=True),
    Column("bus", "text", required=True),
    Column("direction", "text", required=True),
    Column("volume_mw", "non-negative", required=True),
    Column("price", "number", required=True),
    Column("min_mw", "non-negative"),
)


@dataclass(frozen=True)
class BidFile:
    by_operator: dict[str, list[Bid]]
    places: dict[str, str]
    """The file and row of each bid, by name."""


def read_bids(scenario: Path, system: System, fsp: str) -> BidFile:
    faults, operators = Faults(), set(system.operators)
    by_operator: dict[str, list[Bid]] = {}
    places: dict[str, str] = {}
    for row in read_table(scenario / fsp, "bids.csv", BID_COLUMNS, faults):
        operator = row.cells.pop("operator")
        row.cells["direction"] = row.cells["direction"].lower()
        bid = Bid(name=row.cells.pop("bid"), **row.cells)
        if (first := places.setdefault(bid.name, row.place)) != row.place:
            faults.add(row.place, f'bid "{bid.name}" is already in {first}')
        if operator not in operators:
            faults.add(row.place, unknown("operator", operator, system.operators))
        if bid.direction not in ("up", "down"):
            faults.add(row.place, unknown("direction", bid.direction, ("up", "down")))
        if bid.min_mw > bid.volume_mw:
            faults.add(row.place, f"min_mw {bid.min_mw:g} is above volume_mw {bid.volume_mw:g}")
        by_operator.setdefault(operator, []).append(bid)
    faults.raise_any()
    return BidFile(dict(sorted(by_operator.items())), places)
