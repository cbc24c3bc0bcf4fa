"""An operator's own means: its tap changers and its reactive ranges.

They enter its markets as bids of its own that cost nothing, so the rule for ties moves them least.
A tap's bid changes 1 / ratio², which is the gain on the squared voltage.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

from msgspec.structs import replace

from ..bids.bid import DIRECTIONS, NEGLIGIBLE_MW, Amounts, Bid, Measure
from .grid import Bus, Grid, Line

# Of a step: nearer than this to a position, a tap is on it.
_ON_A_STEP = 1e-5


class Changer(NamedTuple):
    """All rows between two buses that have a range. Each row's ratio changes by the same amount."""

    lines: tuple[int, ...]
    ratio: float
    """The lowest of the rows'."""
    low: float
    high: float
    step: float | None

    def change(self, gain: float) -> float:
        """Of the ratio, for so much more gain."""
        change = (self.ratio**-2 + gain) ** -0.5 - self.ratio
        steps = change / self.step if self.step else 0.5
        return (
            round(steps) * (self.step or 0.0) if abs(steps - round(steps)) < _ON_A_STEP else change
        )

    def gains(self, end: float) -> tuple[float, ...]:
        """How far the gain moves, up to one end of the range: to each position, or to the end."""
        count = math.floor(abs(end - self.ratio) / self.step + _ON_A_STEP) if self.step else 1
        way = math.copysign(self.step, end - self.ratio) if self.step else end - self.ratio
        return tuple(
            abs((self.ratio + k * way) ** -2 - self.ratio**-2) for k in range(1, count + 1)
        )


@lru_cache(maxsize=8)
def changers(lines: tuple[Line, ...]) -> dict[str, Changer]:
    """By FROM-TO."""
    places: defaultdict[str, list[int]] = defaultdict(list)
    for i, line in enumerate(lines):
        if line.has_changer:
            places[f"{line.from_bus}-{line.to_bus}"].append(i)
    found = {}
    for name, own in places.items():
        rows = [lines[i] for i in own]
        ratio = min(row.ratio for row in rows)
        low = ratio + max((row.ratio_min or row.ratio) - row.ratio for row in rows)
        high = ratio + min((row.ratio_max or row.ratio) - row.ratio for row in rows)
        found[name] = Changer(tuple(own), ratio, low, high, rows[0].ratio_step)
    return found


def has_controls(grid: Grid) -> bool:
    return bool(changers(grid.lines)) or any(bus.mvar_range for bus in grid.buses)


def as_bids(grid: Grid, root: str, units: Collection[Measure]) -> tuple[Grid, list[Bid]]:
    """The bids of the controls in these units, and the grid from which they are measured."""
    bids, buses = [], list(grid.buses)
    for name, changer in changers(grid.lines).items() if "tap" in units else ():
        for way, end in zip(DIRECTIONS, (changer.low, changer.high), strict=True):
            if (gains := changer.gains(end)) and gains[-1] > NEGLIGIBLE_MW:
                steps = {"changer": name, "stops": gains} if changer.step else {}
                bids.append(Bid(f"{name}-{way}", name, way, gains[-1], 0.0, unit="tap", **steps))
    for i, bus in enumerate(buses):
        holds = bus.v_set_pu and bus.name != root and bus.name not in dict(grid.feeds)
        if not bus.mvar_range or (holds and "mvar" not in units and not grid.physics.linear):
            continue
        (low, high), rest = bus.mvar_range, resting_mvar(bus)
        own = {"v_set_pu": None} if holds else {}
        buses[i] = replace(
            bus, load_mvar=bus.load_mvar - rest, q_min_mvar=None, q_max_mvar=None, **own
        )
        for way, mvar in zip(DIRECTIONS, (high - rest, rest - low), strict=True):
            if mvar and "mvar" in units:
                bids.append(Bid(f"{bus.name}-mvar-{way}", bus.name, way, mvar, 0.0, unit="mvar"))
    lines = grid.lines if "tap" in units else _without_changers(grid.lines)
    return replace(grid, buses=tuple(buses), lines=lines), bids


def at_the_top(grid: Grid, units: Collection[Measure]) -> tuple[Grid, list[Bid]]:
    """`as_bids` for a grid that no other holds up.

    With reactive power alone its power flow would be close to singular, so each range keeps a
    voltage to hold.
    """
    usual = {
        bus.name: min(max(bus.v_set_pu or 1.0, bus.v_min_pu), bus.v_max_pu)
        for bus in grid.buses
        if bus.mvar_range
    }
    if "mvar" not in units and not any(bus.v_set_pu for bus in grid.buses):
        grid = grid.with_set_points(usual)
    free, bids = as_bids(grid, "", units)
    ranged = {bid.bus for bid in bids if bid.unit == "mvar"}
    starts = {bus: v_pu for bus, v_pu in usual.items() if bus in ranged}
    free = free.with_set_points(starts)
    lines = Counter(bus for line in grid.lines for bus in (line.from_bus, line.to_bus))
    slack = max(free.buses, key=lambda bus: (bool(bus.v_set_pu), lines[bus.name], bus.name))
    return replace(free, slack=slack.name, steered=tuple(sorted(starts))), bids


def resting_mvar(bus: Bus) -> float:
    """What a range injects while nothing moves it."""
    low, high = bus.mvar_range or (0.0, 0.0)
    return min(max(low, 0.0), high)


@lru_cache(maxsize=8)
def _without_changers(lines: tuple[Line, ...]) -> tuple[Line, ...]:
    fixed = dict.fromkeys(("ratio_min", "ratio_max", "ratio_step"))
    return tuple(replace(line, **fixed) if line.has_changer else line for line in lines)


def moved(grid: Grid, amounts: Amounts) -> Grid:
    """With these activations made part of its schedule."""
    grid = grid.after(amounts.get("mw", {}))
    grid = grid.with_reactive_loads({bus: -mvar for bus, mvar in amounts.get("mvar", {}).items()})
    if not any((gains := amounts.get("tap", {})).values()):
        return grid
    lines = list(grid.lines)
    for name, gain in gains.items():
        change = (changer := changers(grid.lines)[name]).change(gain)
        for i in changer.lines:
            lines[i] = replace(lines[i], ratio=round(lines[i].ratio + change, 12))
    return replace(grid, lines=tuple(lines))
