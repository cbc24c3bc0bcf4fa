"""All that an FSP holds: plain bids, assets and fleets."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from ...market.bids.bid import Bid
from ...market.system import System
from ..tables.cells import quoted
from ..tables.faults import Faults, IrregularError
from ..tables.sheets import is_offered, long_file
from ..tables.table import Row
from .assets import ASSETS_FILE, AssetData, scan_assets
from .bid_dependencies import as_ties
from .bid_spans import Spans, take_spans
from .bids import scan_bids
from .fleets import FLEETS_FILE, FleetData, Parameters, fleet_of, scan_fleets
from .forecasts import Bounds, Forecast, scan_forecast
from .left_out import scan_left_out
from .profiles import Profiles, scan_profiles

if TYPE_CHECKING:
    from .long_bids import LongBids

BidsByPeriod = Mapping[int | None, Sequence[tuple[str, Bid]]]


_SHARE = Bounds(1.0, "an asset's share of its capacity is from 0 to 1")
_BOUNDS = dict.fromkeys(("demand", "wind", "solar", "generator"), _SHARE) | {
    "heat_pump": Bounds(1.0, "a heat pump's share of its duty is from 0 to 1")
}


@dataclass(frozen=True)
class Portfolio:
    bids: BidsByPeriod
    """(operator, bid) by period. Those under None stand in every period."""
    assets: list[AssetData]
    profiles: Profiles
    operators: list[str]
    places: Callable[[], dict[str, str]] = field(compare=False)
    """The file and row of each asset and bid, by name. A long file is read through for it."""
    conditional: bool = False
    """Whether some bid depends on those of other periods."""
    fleets: Sequence[FleetData] = ()
    left_out: Sequence[str] = ()
    """What the source of its bids has, and its tables lack."""
    spans: Spans = field(default_factory=Spans)
    forecast: Forecast = field(default_factory=Forecast)

    def listed(self, period: int) -> tuple[tuple[str, Bid], ...]:
        return (*self.bids.get(None, ()), *self.bids.get(period, ()))


def read_portfolio(
    scenario: Path,
    system: System,
    fsp: str,
    checked: bool = False,
    kinds: Mapping[str, Parameters] | None = None,
) -> Portfolio:
    """`checked` says that these very files have passed the whole check, which saves time.

    `kinds` are the user's kinds of device.
    """
    faults, named = Faults(), dict.fromkeys(system.operators)
    bids, asset_rows, profiles = scan_portfolio(scenario / fsp, system, named, faults, checked)
    fleet_rows = scan_fleets(scenario / fsp, system, named, profiles, kinds or {}, faults)
    left_out = scan_left_out(scenario / fsp, faults)
    rows = [*asset_rows, *fleet_rows]
    forecast = scan_own_forecast(scenario / fsp, system, rows, profiles, faults, checked)
    faults.raise_any()
    fleets = [fleet_of(row) for row in fleet_rows]
    assets = [AssetData(**row.cells) for row in asset_rows]
    operators, places = {each.operator for each in (*assets, *fleets)}, _asset_places(asset_rows)
    if not isinstance(bids, list):
        named = sorted(operators | bids.operators)
        known = bids, assets, profiles, named, lambda: bids.places() | places
        return Portfolio(*known, False, fleets, left_out, forecast=forecast)
    by_period: dict[int | None, list[tuple[str, Bid]]] = {}
    as_ties(bids)
    spans = take_spans(bids, system.periods)
    for row in bids:
        operator, period = row.cells.pop("operator"), row.cells.pop("period", None)
        bid = Bid(name=row.cells.pop("bid"), **row.cells)
        by_period.setdefault(period and int(period), []).append((operator, bid))
        places.setdefault(bid.name, row.place)
        operators.add(operator)
    conditional = bool(spans.blocks or spans.limits) or any("needs" in row.cells for row in bids)
    named = sorted(operators)
    known = by_period, assets, profiles, named, lambda: places
    return Portfolio(*known, conditional, fleets, left_out, spans, forecast)


def scan_own_forecast(
    folder: Path,
    system: System,
    rows: Sequence[Row],
    profiles: Profiles,
    faults: Faults,
    checked: bool = False,
) -> Forecast:
    """`rows` are those of its assets and its fleets."""
    uses = ((row.cells.get("profile", ""), _BOUNDS.get(row.cells.get("kind", ""))) for row in rows)
    return scan_forecast(folder, profiles, system.periods, uses, faults, checked)


def scan_portfolio(
    folder: Path, system: System, operators: Collection[str], faults: Faults, checked: bool = False
) -> tuple["list[Row] | LongBids", list[Row], Profiles]:
    """The rows of the bids and of the assets, sound or not, and the profiles.

    The bids of a long file that has no fault stay on disk.
    """
    profiles, bids, assets = scan_profiles(folder, system.periods, faults, checked), [], []
    if has_assets := is_offered(folder, ASSETS_FILE):
        assets = scan_assets(folder, operators, profiles, bool(system.market_operator), faults)
    taken = _asset_places(assets)
    if path := long_file(folder, "bids.csv"):
        # Imported here so that no command waits for NumPy over small tables.
        from .long_bids import LongBids

        with suppress(IrregularError):
            return LongBids(path, operators, taken, system.periods.all, checked), assets, profiles
    if is_offered(folder, "bids.csv") or not (has_assets or is_offered(folder, FLEETS_FILE)):
        bids = scan_bids(folder, operators, system.periods, faults, profiles)
    for row in bids:
        if place := taken.get(row.cells.get("bid", "")):
            faults.add(row.place, f"{quoted(row.cells['bid'])} is taken by the asset in {place}")
    return bids, assets, profiles


def _asset_places(assets: Sequence[Row]) -> dict[str, str]:
    """By the names of the assets and of their bids."""
    named = ((name, row.place) for row in assets if (name := row.cells.get("asset")))
    return {
        name + end: place
        for name, place in named
        for end in ("", "-up", "-down", "-mvar-up", "-mvar-down")
    }
