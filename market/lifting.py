"""The same system with no limits, or with no losses either, against which a cost is split."""

import math
from collections.abc import Collection, Sequence
from typing import Any, Literal

from msgspec.structs import asdict, replace

from .bids.bid import Measure
from .grids.grid import Bus, Grid, Line
from .system import Interface, System

Reference = Literal["unlimited", "lossless"]
"""A lossless system has no limits either, so that no market can tell it from a copper plate."""

_LEAST_ROOM_MW = 1e4
# An AC market that gains by burning power would otherwise steer its grid into collapse.
_WIDEST_PU = {True: (0.0, 2.0), False: (0.5, 1.5)}


class _Lifted(System, frozen=True, dict=True):
    stated: str = ""

    def listing(self) -> str:
        return self.stated

    def joined(self) -> System:
        if self.is_joint:
            return self
        plain = System(self.name, self.agents, self.interfaces, self.description, self.periods)
        return replace(plain.joined(), stated=self.stated)


def room_mw(step_mw: float | None) -> float:
    """What each interface gains either way. In whole steps, so that a ladder keeps its flows."""
    step_mw = step_mw or 1.0
    return step_mw * 10 ** max(math.ceil(math.log10(_LEAST_ROOM_MW / step_mw)), 0)


def lifted_system(system: System, reference: Reference | None, step_mw: float | None) -> System:
    """It keeps its fingerprint, as every party derives it from the same public file."""
    if reference is None:
        return system
    room, is_lossless = room_mw(step_mw), reference == "lossless"
    agents = {
        name: replace(
            own,
            security="none",
            grid_model="dc" if is_lossless else own.grid_model,
            max_unbalance=None,
        )
        for name, own in system.agents.items()
    }
    interfaces = tuple(
        replace(
            at,
            min_mw=at.min_mw - room,
            max_mw=at.max_mw + room,
            min_mvar=None,
            max_mvar=None,
            shared_voltage=at.shared_voltage and not is_lossless,
        )
        for at in system.interfaces
    )
    fields: dict[str, Any] = asdict(system) | {"agents": agents, "interfaces": interfaces}
    return _Lifted(**fields, stated=system.listing())


def lifted_grid(
    grid: Grid, reference: Reference, substations: Sequence[Interface], moving: Collection[Measure]
) -> Grid:
    """Taps and reactive ranges stay as they are, as they are means and not limits."""
    (low, high), held = _WIDEST_PU[grid.physics.linear], _regulated(grid, substations, moving)

    def widened(bus: Bus) -> Bus:
        if bus.name in held:
            return bus
        return replace(bus, v_min_pu=min(bus.v_min_pu, low), v_max_pu=max(bus.v_max_pu, high))

    buses, lines = tuple(map(widened, grid.buses)), tuple(map(Line.unlimited, grid.lines))
    grid = replace(grid, buses=buses, lines=lines, security="none", min_mvar=None, max_mvar=None)
    grid = replace(grid, feeder=grid.feeder and replace(grid.feeder, max_unbalance=None))
    if reference == "unlimited":
        return grid
    # A line with only a resistance would short a loop.
    lines = tuple(replace(line, x_pu=line.x_pu or abs(line.r_pu)) for line in lines)
    return replace(grid, lines=lines).with_active_power_alone()


def _regulated(
    grid: Grid, substations: Sequence[Interface], moving: Collection[Measure]
) -> set[str]:
    """The buses whose band is a regulator's target: behind a tap, or at a TSO's plant.

    Without those bands, a market would run a whole grid at 1.4 p.u. to save losses.
    """
    if grid.physics.linear:
        return set()
    roots = {at.dso_bus for at in substations}
    taps = (line for line in grid.lines if line.has_changer and "tap" in moving)
    plants = (bus for bus in grid.buses if bus.mvar_range and "mvar" in moving and not roots)
    behind = {line.from_bus if line.to_bus in roots else line.to_bus for line in taps}
    return behind | {bus.name for bus in plants}
