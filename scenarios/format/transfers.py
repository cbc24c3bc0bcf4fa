"""The market operator's private file `transfers.csv`: what may flow between bidding zones."""

from pathlib import Path

from ...market.clearing.day_ahead import Transfer
from ..tables.faults import Faults
from ..tables.table import Column, scan_table

TRANSFER_COLUMNS = (
    Column("from_zone", "bus", required=True),
    Column("to_zone", "bus", required=True),
    Column("limit_mw", "non-negative", required=True),
    Column("reverse_limit_mw", "non-negative"),
)


def read_transfers(scenario: Path, market_operator: str) -> list[Transfer]:
    faults = Faults()
    transfers = scan_transfers(scenario / market_operator, faults)
    faults.raise_any()
    return transfers


def scan_transfers(folder: Path, faults: Faults) -> list[Transfer]:
    transfers, borders = [], {}
    for row in (
        row
        for row in scan_table(folder, "transfers.csv", TRANSFER_COLUMNS, faults).rows
        if row.sound
    ):
        transfers.append(Transfer(**{"reverse_limit_mw": row.cells["limit_mw"], **row.cells}))
        border = frozenset((transfers[-1].from_zone, transfers[-1].to_zone))
        if len(border) == 1:
            faults.add(row.place, "from_zone and to_zone are the same")
        elif (first := borders.setdefault(border, row.number)) != row.number:
            faults.add(
                row.place, f"this border is already in row {first}; use reverse_limit_mw there"
            )
    return transfers
