"""An operator's grid in each period, from its tables and their profiles."""

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from msgspec.structs import replace

from ...market.grids.bus_hints import hint_at_a_bus
from ...market.grids.grid import Bus, Grid
from ..tables.cells import quoted
from ..tables.faults import Faults
from .forecasts import Forecast
from .profiles import Profiles, factor

CONSTANT = "\n"
"""In place of a profile's name: a factor of 1, even where another profile is the default."""
Parts = dict[str, tuple[float, str]]
"""By a column such as `z_load_mw`: its value, and the profile that multiplies it."""
# A bus's place, the bus, whether its load has parts, and the profiles in `profile_names`.
_Varying = tuple[int, Bus, bool, str, str, str, str]


@dataclass(frozen=True)
class BusList:
    """The names that lines, interfaces and bids may refer to."""

    file: str
    names: Collection[str]
    """Empty if the file cannot be read, and then no reference is judged."""
    has_phases: bool = False

    def lacks(self, bus: str) -> bool:
        return bool(self.names) and bus not in self.names

    def check(self, key: str, bus: str, place: str, faults: Faults, folder: str = "") -> None:
        if self.lacks(bus):
            hint = "" if faults.full else hint_at_a_bus(bus, self.names, self.has_phases)
            file = f"{folder}/{self.file}" if folder else self.file
            faults.add(place, f"{key} {quoted(bus)} is not in {file}{hint}")


@dataclass(frozen=True)
class GridSeries:
    """A grid through all periods."""

    base: Grid
    """As the table has it: before any profile, and with the imbalances not yet in the loads."""
    profile_names: Sequence[Sequence[str]]
    """For each bus, those of its load, its generation, its imbalance and its reactive load."""
    profiles: Profiles
    bus_file: str
    """Its name as found, for errors."""
    left_out: Sequence[str] = ()
    """What the grid's source has and its tables lack."""
    limit_profiles: Sequence[str] = ()
    """For each line, that of its ratings."""
    forecast: Forecast = field(default_factory=Forecast)
    line_names: Sequence[str] = ()
    """For each line, if any has one."""
    places: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """By bus, its `x` and `y`."""
    load_parts: Mapping[str, Parts] = field(default_factory=dict)
    """By bus, those of a measured load. They do not follow its profile, and `base` lacks them."""
    warnings: Sequence[str] = ()
    """For every run to repeat."""

    @cached_property
    def actual(self) -> "GridSeries":
        return dataclasses.replace(self, profiles=self.forecast.as_it_came(self.profiles))

    def loads_mw(self) -> Mapping[str, float]:
        """For a unit of each profile. The loads that follow none are under the empty name."""
        found: defaultdict[str, float] = defaultdict(float)
        for bus, (name, *_) in zip(self.base.buses, self.profile_names, strict=True):
            found[name] += bus.load_mw
        return found

    def lifted(self, base: Grid) -> "GridSeries":
        """With this base, which lacks the limits, and perhaps the losses too."""
        return dataclasses.replace(self, base=base)

    def at(self, period: int) -> Grid:
        if not self._used:
            return self.base
        by = {name: factor(self.profiles, name, period) for name in self._used - {CONSTANT}}
        by[CONSTANT] = 1.0
        buses = list(self.base.buses)
        for i, bus, has_parts, load, generation, imbalance, reactive in self._varying:
            imbalance_mw = by[imbalance] * bus.imbalance_mw
            buses[i] = replace(
                bus.with_load_times(by[load], by[reactive]) if has_parts else bus,
                load_mw=by[load] * bus.load_mw + imbalance_mw,
                generation_mw=by[generation] * bus.generation_mw,
                load_mvar=by[reactive] * bus.load_mvar,
                imbalance_mw=imbalance_mw,
            )
            for key, (value, name) in self.load_parts.get(bus.name, {}).items():
                # A measured load's base is 1, but for a study's factor on demand.
                scale = bus.load_mw if key.endswith("_mw") else bus.load_mvar
                buses[i] = replace(buses[i], **{key: scale * value * by[name]})
        lines = self.base.lines
        if any(self.limit_profiles):
            named = zip(lines, self.limit_profiles, strict=True)
            lines = tuple(x.with_ratings_times(by[name]) if name else x for x, name in named)
        return replace(self.base, buses=tuple(buses), lines=lines)

    @cached_property
    def _varying(self) -> list[_Varying]:
        varying = []
        for i, (bus, names) in enumerate(zip(self.base.buses, self.profile_names, strict=True)):
            if bus.imbalance_mw or any(names):
                has_parts = any((bus.z_load_mw, bus.z_load_mvar, bus.i_load_mw, bus.i_load_mvar))
                varying.append((i, bus, has_parts, *names[:3], names[3] or names[0]))
        return varying

    @cached_property
    def _used(self) -> set[str]:
        of_buses = {name for each in self._varying for name in each[3:]}
        of_parts = {name for own in self.load_parts.values() for _, name in own.values()}
        return of_buses | of_parts | set(filter(None, self.limit_profiles))
