"""A study's factors, which each agent applies to its own data."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from itertools import compress

from msgspec.structs import replace

from ..market.bids.bid import Bid
from ..market.errors import InputError, unknown
from ..market.factors import GRID_SETTINGS, OF_GRIDS, Factor, scaled
from ..market.grids.controls import changers
from ..market.grids.grid import Bus, Line
from ..market.system import System
from ..scenarios.format.assets import AssetData
from ..scenarios.format.fleets import FleetData, too_many
from ..scenarios.format.grids import GridSeries
from ..scenarios.format.opendss.feeders import FeederSeries
from ..scenarios.format.portfolio import BidsByPeriod, Portfolio
from .feeder_factors import is_for_the_script, scaled_feeder
from .reinforcing import with_circuits

# Of a step, so that a position may be typed with fewer digits than it has.
_NEAR_A_POSITION = 0.01


def scaled_grids(
    grids: GridSeries, operator: str, system: System, factors: Sequence[Factor]
) -> GridSeries:
    own = [f for f in factors if f.concerns(operator, system)]
    if isinstance(grids, FeederSeries):
        grids = scaled_feeder(grids, list(filter(is_for_the_script, own)), operator)
        own = [f for f in own if not is_for_the_script(f)]
    for factor in (f for f in own if f.on == "circuits"):
        grids = with_circuits(grids, factor, operator)
    base = grids.base
    names = list(grids.line_names or [""] * len(base.lines))
    if (by := math.prod(f.value for f in own if f.on == "demand")) != 1:
        base = replace(base, buses=tuple(bus.with_load_times(by, by) for bus in base.buses))
    for factor in (f for f in own if f.on == "limit"):
        base = replace(base, lines=_scaled_lines(base.lines, names, factor, operator))
    for factor in (f for f in own if f.on == "ratio"):
        if factor.line in names:
            factor = replace(factor, line=_name(base.lines[names.index(factor.line)]))
        base = replace(base, lines=_with_ratio(base.lines, factor, operator))
    if voltages := {f.on: f.value for f in own if f.on in GRID_SETTINGS and f.on != "ratio"}:
        root = system.interfaces_of(operator)[0].dso_bus
        buses = (_with_voltages(bus, bus.name == root, voltages, operator) for bus in base.buses)
        base = replace(base, buses=tuple(buses))
    return grids if base is grids.base else dataclasses.replace(grids, base=base)


def _scaled_lines(
    lines: Sequence[Line], names: Sequence[str], factor: Factor, operator: str
) -> tuple[Line, ...]:
    named = list(zip(lines, names, strict=True))
    chosen = [
        factor.line == name
        if factor.line in names
        else factor.line in (None, _name(line), f"{line.to_bus}-{line.from_bus}")
        for line, name in named
    ]
    if factor.line is not None and not any(x.is_rated for x in compress(lines, chosen)):
        rated = dict.fromkeys(name or _name(x) for x, name in named if x != x.unlimited())
        raise InputError(f"a factor on {operator}: {unknown('limited line', factor.line, rated)}")
    scaled = zip(lines, chosen, strict=True)
    return tuple(x.with_ratings_times(factor.value) if is_chosen else x for x, is_chosen in scaled)


def _with_ratio(lines: tuple[Line, ...], factor: Factor, operator: str) -> tuple[Line, ...]:
    """A changer stays within its range and on its positions. Its rows move by the same amount."""
    place, taps, changed = f"a factor on {operator}", changers(lines), list(lines)
    if factor.line is not None and factor.line not in taps:
        if factor.line not in (names := dict.fromkeys(map(_name, lines))):
            raise InputError(f"{place}: {unknown('line', factor.line, names)}")
        return tuple(
            replace(x, ratio=factor.value) if _name(x) == factor.line else x for x in lines
        )
    for name, tap in (item for item in taps.items() if factor.line in (None, item[0])):
        change, slack = factor.value - tap.ratio, _NEAR_A_POSITION * (tap.step or 1e-6)
        if not tap.low - slack <= factor.value <= tap.high + slack:
            span = f"from {tap.low:g} to {tap.high:g}"
            raise InputError(f"{place}: the tap {name} goes {span}, not to {factor.value:g}")
        if tap.step and abs((whole := round(change / tap.step) * tap.step) - change) > slack:
            raise InputError(
                f"{place}: the tap {name} has no position at {factor.value:g}; it moves from "
                f"{tap.ratio:g} in steps of {tap.step:g}, and {tap.ratio + whole:g} is nearest"
            )
        change = round(change / tap.step) * tap.step if tap.step else change
        for i in tap.lines:
            changed[i] = replace(lines[i], ratio=round(lines[i].ratio + change, 12))
    return tuple(changed)


def _with_voltages(bus: Bus, is_root: bool, values: Mapping[str, float], operator: str) -> Bus:
    bus = replace(bus, **{key: v for key, v in values.items() if (key == "v_set_pu") == is_root})
    if bus.v_min_pu > bus.v_max_pu:
        raise InputError(
            f'a factor on {operator}: at bus "{bus.name}", v_min_pu {bus.v_min_pu:g} is then '
            f"above v_max_pu {bus.v_max_pu:g}"
        )
    return bus


def idle_ratios(grids: GridSeries, factors: Sequence[Factor]) -> tuple[int, ...]:
    """The places of those that set every tap changer, and find none here."""
    places = (i for i, factor in enumerate(factors) if factor.on == "ratio" and not factor.line)
    return () if changers(grids.base.lines) else tuple(places)


def _name(line: Line) -> str:
    return f"{line.from_bus}-{line.to_bus}"


def idle_factors(
    portfolio: Portfolio, system: System, factors: Sequence[Factor]
) -> tuple[int, ...]:
    """The places of those that select a kind of asset, and find none here."""
    return tuple(
        place
        for place, factor in enumerate(factors)
        if factor.kind
        and not any(
            asset.kind == factor.kind and factor.concerns(asset.operator, system)
            for asset in portfolio.assets
        )
    )


def scaled_portfolio(portfolio: Portfolio, system: System, factors: Sequence[Factor]) -> Portfolio:
    own = {
        operator: [f for f in factors if f.on not in OF_GRIDS and f.concerns(operator, system)]
        for operator in portfolio.operators
    }
    if not any(own.values()):
        return portfolio
    assets = list(portfolio.assets)
    for i, asset in enumerate(assets):
        for factor in (f for f in own[asset.operator] if f.kind in (None, asset.kind)):
            assets[i] = _scaled_asset(assets[i], factor)
    fleets = [reduce(_scaled_fleet, own[fleet.operator], fleet) for fleet in portfolio.fleets]
    if cause := too_many(sum(fleet.count for fleet in fleets), system.periods):
        raise InputError(f"with a factor on volume, {cause}")
    bids = _ScaledBids(portfolio.bids, own)
    return dataclasses.replace(portfolio, bids=bids, assets=assets, fleets=fleets)


class _ScaledBids(BidsByPeriod):
    """A period's bids are scaled when they are asked for, as a year's are not in memory."""

    def __init__(self, bids: BidsByPeriod, factors: Mapping[str, Sequence[Factor]]) -> None:
        self._bids, self._factors = bids, factors
        self._standing = self._scaled(None) if None in bids else []

    def __getitem__(self, period: int | None) -> Sequence[tuple[str, Bid]]:
        return self._standing if period is None and self._standing else self._scaled(period)

    def __iter__(self) -> Iterator[int | None]:
        return iter(self._bids)

    def __len__(self) -> int:
        return len(self._bids)

    def _scaled(self, period: int | None) -> list[tuple[str, Bid]]:
        return [(name, scaled(bid, self._factors[name])) for name, bid in self._bids[period]]


def _scaled_fleet(fleet: FleetData, factor: Factor) -> FleetData:
    """Its volume is its number of devices."""
    if factor.kind:
        return fleet
    if factor.on == "minimum" or factor.above_mw or (factor.on == "volume" and factor.direction):
        raise InputError(
            f'this factor on {factor.on} cannot apply to the fleet "{fleet.fleet}"; '
            "select other operators"
        )
    if factor.on in ("volume", "capacity"):
        return replace(fleet, count=round(factor.value * fleet.count))
    up, down = (factor.value if factor.direction in (None, way) else 1.0 for way in ("up", "down"))
    return replace(fleet, price=up * fleet.price, down_price=down * fleet.down_price)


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
    by = factor.value if factor.takes_mvar else 1.0
    key = "mvar_price" if factor.on == "price" else "capacity_mvar"
    asset = replace(asset, **{key: by * getattr(asset, key)})
    if factor.on == "price":
        return replace(asset, price=up * asset.price, down_price=down * asset.price_down)
    if factor.on == "capacity" and asset.kind in ("wind", "solar", "generator"):
        sizes = ("capacity_mw", "schedule_mw", "min_output_mw", "startup_cost")
        return replace(asset, **{key: factor.value * getattr(asset, key) for key in sizes})
    if asset.kind in ("wind", "solar"):
        shares = {"up_share": up * asset.up_share, "down_share": min(down * asset.down_share, 1)}
        return replace(asset, reactive_share=by * asset.reactive_share, **shares)
    size = 1.0 if factor.direction else factor.value
    return replace(
        asset,
        capacity_mw=up * asset.capacity_mw,
        down_mw=down * asset.capacity_down_mw,
        energy_mwh=asset.energy_mwh and size * asset.energy_mwh,
        initial_mwh=asset.initial_mwh and size * asset.initial_mwh,
        final_mwh=size * asset.final_mwh,
        schedule_mw=size * asset.schedule_mw,
    )
