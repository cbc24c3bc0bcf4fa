"""An operator's tables through all periods, with each device's own profile."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from ....market.grids.grid import Grid
from ..conversion import grid_of
from ..doubts import Doubt, blended
from ..network import Device, Network, Series

_FLAT = "flat"


@dataclass
class Schedule:
    grid: Grid
    profile_names: dict[str, dict[str, str]] = field(default_factory=dict)
    """For a column such as `load_profile`, its entries by bus."""
    profiles: dict[str, Series] = field(default_factory=dict)
    limit_profiles: Sequence[str] = ()
    """For each line."""
    doubts: dict[str, Doubt] = field(default_factory=dict)
    """Of those `profiles` that may be wrong."""


def injection_mw(devices: Iterable[Device], profiles: Mapping[str, Series], size: int) -> Series:
    """Of all together, in each period."""
    weights = _by_profile((device.profile, device.mw) for device in devices)
    return _blend(weights.items(), profiles, size)


def schedule_of(network: Network, devices: Sequence[Device], size: int) -> Schedule:
    grid, columns = grid_of(network, devices), _Columns(network, size)
    rated = zip(network.branches, grid.lines, strict=True)
    limits = [columns.total([(b.limit_profile, x.is_rated)])[1] for b, x in rated]
    if not any(device.profile or device.reactive_profile for device in devices):
        return Schedule(grid, {}, columns.used, limits)
    at_bus: defaultdict[str, list[Device]] = defaultdict(list)
    for device in devices:
        at_bus[device.bus].append(device)
    buses, loads, reactives, generations = [], {}, {}, {}
    for bus in grid.buses:
        name, here = bus.name, at_bus[bus.name]
        load_mw, loads[name] = columns.total((d.profile, -d.mw) for d in here if d.counts_as_load)
        load_mvar, reactives[name] = columns.total((d.reactive_profile, -d.mvar) for d in here)
        generation_mw, generations[name] = columns.total(
            (d.profile, d.mw) for d in here if not d.counts_as_load
        )
        if loads[name] and load_mvar and not reactives[name]:
            reactives[name] = columns.flat()
        # The parts that depend on the voltage keep their shares of the new base values.
        shares = load_mw / (bus.load_mw or 1), load_mvar / (bus.load_mvar or 1)
        buses.append(
            replace(
                bus.with_load_times(*shares),
                load_mw=load_mw,
                load_mvar=load_mvar,
                generation_mw=generation_mw,
            )
        )
    names = {
        "load_profile": loads,
        "reactive_profile": reactives,
        "generation_profile": generations,
    }
    return Schedule(replace(grid, buses=tuple(buses)), names, columns.used, limits, columns.doubts)


def _blend(parts: Iterable[tuple[str, float]], profiles: Mapping[str, Series], size: int) -> Series:
    total = np.zeros(size)
    for name, weight in parts:
        total += weight * profiles[name] if name else weight
    return total


def _by_profile(parts: Iterable[tuple[str, float]]) -> dict[str, float]:
    weights: defaultdict[str, float] = defaultdict(float)
    for name, power in parts:
        weights[name] += power
    return {name: power for name, power in sorted(weights.items()) if power}


class _Columns:
    def __init__(self, network: Network, size: int) -> None:
        self._profiles, self._doubts, self._size = network.profiles, network.doubts, size
        self._mixes: dict[tuple[tuple[str, float], ...], str] = {}
        self.used: dict[str, Series] = {}
        self.doubts: dict[str, Doubt] = {}

    def flat(self) -> str:
        self.used[_FLAT] = np.ones(self._size)
        return _FLAT

    def total(self, parts: Iterable[tuple[str, float]]) -> tuple[float, str]:
        """A base value and a column, whose product is the sum of the parts."""
        weights = _by_profile(parts)
        if len(weights) <= 1:
            name, power = next(iter(weights.items()), ("", 0.0))
            if name:
                self.used[name] = self._profiles[name]
            if name in self._doubts:
                self.doubts[name] = self._doubts[name]
            return power, name
        base = sum(map(abs, weights.values()))
        shares = tuple((name, round(power / base, 14)) for name, power in weights.items())
        if shares not in self._mixes:
            mix = self._mixes[shares] = f"mix{len(self._mixes) + 1}"
            self.used[mix] = _blend(shares, self._profiles, self._size)
            if not self._doubts.keys().isdisjoint(weights):
                flat, none = np.ones(self._size), Doubt()
                self.doubts[mix] = blended(
                    [(w, self._profiles.get(n, flat), self._doubts.get(n, none)) for n, w in shares]
                )
        return base, self._mixes[shares]
