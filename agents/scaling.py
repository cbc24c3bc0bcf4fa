"""A study's factors, which each agent applies to its own data."""

import dataclasses
import math
from collections.abc import Sequence

from msgspec.structs import replace

from ..market.errors import InputError
from ..market.factors import Factor, scaled
from ..market.system import System
from ..scenarios.format.assets import AssetData
from ..scenarios.format.grids import GridSeries
from ..scenarios.format.portfolio import Portfolio


def scaled_grids(
    grids: GridSeries, operator: str, system: System, factors: Sequence[Factor]
) -> GridSeries:
    by = math.prod(f.value for f in factors if f.on == "demand" and f.concerns(operator, system))
    if by == 1:
        return grids
    buses = tuple(bus.with_load_times(by, by) for bus in grids.base.buses)
    return dataclasses.replace(grids, base=replace(grids.base, buses=buses))


def scaled_portfolio(portfolio: Portfolio, system: System, factors: Sequence[Factor]) -> Portfolio:
    own = {
        operator: [f for f in factors if f.on != "demand" and f.concerns(operator, system)]
        for operator in portfolio.operators
    }
    bids = {
        period: [(operator, scaled(bid, own[operator])) for operator, bid in listed]
        for period, listed in portfolio.bids.items()
    }
    assets = list(portfolio.assets)
    for i, asset in enumerate(assets):
        for factor in (f for f in own[asset.operator] if f.kind in (None, asset.kind)):
            assets[i] = _scaled_asset(assets[i], factor)
    return dataclasses.replace(portfolio, bids=bids, assets=assets)


def _scaled_asset(asset: AssetData, factor: Factor) -> AssetData:
    """The asset itself changes, so that it can still deliver all that it bids."""
    up, down = (factor.value if factor.direction in (None, way) else 1.0 for way in ("up", "down"))
    if (
        factor.on == "minimum"
        or factor.above_mw
        or (factor.on, asset.kind) == ("volume", "generator")
    ):
        raise InputError(
            f'a factor on {factor.on} cannot apply to the {asset.kind} "{asset.asset}"; '
            "select other operators"
        )
    if factor.on == "price":
        return replace(asset, price=up * asset.price, down_price=down * asset.price_down)
    if asset.kind in ("wind", "solar"):
        return replace(
            asset, up_share=up * asset.up_share, down_share=min(down * asset.down_share, 1)
        )
    size = 1.0 if factor.direction else factor.value
    return replace(
        asset,
        capacity_mw=up * asset.capacity_mw,
        down_mw=down * asset.capacity_down_mw,
        energy_mwh=asset.energy_mwh and size * asset.energy_mwh,
        initial_mwh=asset.initial_mwh and size * asset.initial_mwh,
        final_mwh=size * asset.final_mwh,
    )
