"""All that an FSP holds: plain bids, assets, or both."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from ...market.bids.bid import Bid
from ...market.system import System
from ..tables.cells import quoted
from ..tables.faults import Faults
from ..tables.sheets import is_offered
from ..tables.table import Row
from .assets import ASSETS_FILE, AssetData, scan_assets
from .bids import scan_bids
from .profiles import Profiles, scan_profiles


@dataclass(frozen=True)
class Portfolio:
    bids: dict[int | None, list[tuple[str, Bid]]]
    """(operator, bid) by period. Those under None stand in every period."""
    assets: list[AssetData]
    profiles: Profiles
    places: dict[str, str]
    """The file and row of each bid and asset, by name."""

    @property
    def operators(self) -> list[str]:
        bidden = (operator for bids in self.bids.values() for operator, _ in bids)
        return sorted({*bidden, *(asset.operator for asset in self.assets)})


def read_portfolio(scenario: Path, system: System, fsp: str) -> Portfolio:
    faults = Faults()
    operators = dict.fromkeys(system.operators)
    bid_rows, asset_rows, profiles = scan_portfolio(scenario / fsp, system, operators, faults)
    faults.raise_any()
    portfolio = Portfolio({}, [AssetData(**row.cells) for row in asset_rows], profiles, {})
    for row in bid_rows:
        operator, period = row.cells.pop("operator"), row.cells.pop("period", None)
        bid = Bid(name=row.cells.pop("bid"), **row.cells)
        portfolio.bids.setdefault(period and int(period), []).append((operator, bid))
        portfolio.places.setdefault(bid.name, row.place)
    for row in asset_rows:
        portfolio.places.update(dict.fromkeys(_names_of(row), row.place))
    return portfolio


def scan_portfolio(
    folder: Path, system: System, operators: Collection[str], faults: Faults
) -> tuple[list[Row], list[Row], Profiles]:
    """The rows of the bids and of the assets, sound or not, and the profiles."""
    profiles, bids, assets = scan_profiles(folder, system.periods, faults), [], []
    if has_assets := is_offered(folder, ASSETS_FILE):
        assets = scan_assets(folder, operators, profiles, bool(system.market_operator), faults)
    if is_offered(folder, "bids.csv") or not has_assets:
        bids = scan_bids(folder, operators, system.periods, faults)
    taken = {name: row.place for row in assets for name in _names_of(row)}
    for row in bids:
        if place := taken.get(row.cells.get("bid", "")):
            faults.add(row.place, f"{quoted(row.cells['bid'])} is taken by the asset in {place}")
    return bids, assets, profiles


def _names_of(asset: Row) -> list[str]:
    name = asset.cells.get("asset")
    return [name, f"{name}-up", f"{name}-down"] if name else []
