"""How a DSO's flow splits between several substations: as forecast, and in truth.

Angles are in MW × p.u. on a base of 100 MVA. Only their differences to a DSO's first substation
matter, and the flow through that one is what the others leave over.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from ..arrays import Vector
from ..errors import InputError
from ..grids.grid import Bus, Grid
from ..record import Record
from ..system import Interface
from .linear.powerflow import PowerFlow


class Equivalent(Record, frozen=True):
    """A grid as seen from its substations: angle = `open_angles` + `reactances` × inflows."""

    flow_mw: float
    open_angles: tuple[float, ...]
    reactances: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Below:
    """The DSOs right under an operator, by name."""

    interfaces: Mapping[str, Sequence[Interface]]
    flows_mw: Mapping[str, float]
    equivalents: Mapping[str, Equivalent]
    """Of those with several substations."""

    def drawn_from(self, grid: Grid) -> Grid:
        """With each one's whole flow at its first substation."""
        drawn: defaultdict[str, float] = defaultdict(float)
        for dso, flow_mw in self.flows_mw.items():
            seen = self.equivalents.get(dso)
            drawn[self.interfaces[dso][0].parent_bus] -= seen.flow_mw if seen else flow_mw
        return grid.after(drawn)

    def seen_with(
        self, grid: Grid, own_pairs: Sequence[tuple[str, str]] = ()
    ) -> tuple[Vector, Vector, dict[str, slice]]:
        """The angles and reactances across `own_pairs`, and then around each loop through a DSO.
        The grid must balance."""
        pairs = [
            (other.parent_bus, self.interfaces[dso][0].parent_bus)
            for dso in self.equivalents
            for other in self.interfaces[dso][1:]
        ]
        angles, reactances = _seen_from(grid, [*own_pairs, *pairs])
        parts, start = {}, len(own_pairs)
        for dso, seen in self.equivalents.items():
            parts[dso] = part = slice(start, start := start + len(seen.open_angles))
            angles[part] -= seen.open_angles
            reactances[part, part] += seen.reactances
        return angles, reactances, parts


def equivalent(
    grid: Grid, interfaces: Sequence[Interface], below: Below | None = None
) -> Equivalent:
    """With the loops through the grids `below`, whose flows are not in `grid`."""
    (first, *others), below = interfaces, below or Below({}, {}, {})
    grid, own, loops = below.drawn_from(grid), slice(len(others)), slice(len(others), None)
    angles, reactances, _ = below.seen_with(grid, [(at.dso_bus, first.dso_bus) for at in others])
    if below.equivalents:
        # Kron's reduction: the flows around those loops follow from the others.
        through = _solve(reactances[loops, loops], reactances[loops, own]).T
        angles = angles[own] - through @ angles[loops]
        reactances = reactances[own, own] - through @ reactances[loops, own]
    rows = tuple(map(tuple, reactances.tolist()))
    return Equivalent(grid.net_load_mw, tuple(angles.tolist()), rows)


def impact_factors(grid: Grid, interfaces: Sequence[Interface]) -> tuple[float, ...]:
    """Each substation's share of the flow: as stated, or Lind's mean PTDF over the DSO's buses.

    The DSO cannot see the transmission grid, so it takes all substations to be at one angle.
    """
    if stated := tuple(interface.impact for interface in interfaces if interface.impact):
        return stated
    if len(interfaces) == 1:
        return (1.0,)
    # A phase shift drives a flow that is no share of the load.
    even = replace(
        grid,
        buses=tuple(Bus(bus.name, 1 / len(grid.buses)) for bus in grid.buses),
        lines=tuple(replace(line, shift_deg=0.0) for line in grid.lines),
    )
    seen = equivalent(even, interfaces)
    others = _solve(np.array(seen.reactances), -np.array(seen.open_angles)).tolist()
    return (1 - math.fsum(others), *others)


def pooled(interfaces: Sequence[Interface], shares: Sequence[float]) -> Interface:
    """One interface for the total flow, whose limits keep each forecast share within its own."""
    pairs = list(zip(interfaces, shares, strict=True))
    low, high = max(i.min_mw / s for i, s in pairs), min(i.max_mw / s for i, s in pairs)
    if low > high:
        raise InputError(f"no flow to {interfaces[0].dso} keeps each forecast share within limits")
    return replace(interfaces[0], min_mw=low, max_mw=high)


def whole(interfaces: Sequence[Interface]) -> Interface:
    """One interface for the total flow, whose limits hold for any split."""
    low, high = math.fsum(at.min_mw for at in interfaces), math.fsum(at.max_mw for at in interfaces)
    return replace(interfaces[0], min_mw=low, max_mw=high)


def inflows_at_feeds(grid: Grid, interfaces: Sequence[Interface]) -> list[float]:
    """At all substations but the first, with the angles that the grid's `feeds` give them."""
    seen, angles = equivalent(grid, interfaces), np.array([angle for _, angle in grid.feeds])
    return _solve(np.array(seen.reactances), angles - seen.open_angles).tolist()


def true_flows(grid: Grid, below: Below) -> dict[str, tuple[float, ...]]:
    """The flows of the DSOs with an equivalent, at which the angles on both sides meet."""
    angles, reactances, parts = below.seen_with(below.drawn_from(grid))
    inflows, seen = _solve(reactances, angles), below.equivalents
    return {
        dso: (seen[dso].flow_mw - float(inflows[part].sum()), *inflows[part].tolist())
        for dso, part in parts.items()
    }


def _seen_from(grid: Grid, pairs: Sequence[tuple[str, str]]) -> tuple[Vector, Vector]:
    """The angle across each pair of buses, and its change per MW sent across each pair."""
    flow, count = PowerFlow(grid.without_outages(), root=pairs[0][1]), len(grid.lines)
    transfers = np.array([(flow.response(a) - flow.response(b))[:count] for a, b in pairs])
    # Along any path that carries 1 MW from a to b, x × flow + shift adds up to their angle.
    weighted = transfers * [line.dc_x_pu * 100 / grid.base_mva for line in grid.lines]
    shifts = transfers @ np.radians([100 * line.shift_deg for line in grid.lines])
    return weighted @ flow.state[:count] + shifts, weighted @ transfers.T


def _solve(reactances: Vector, angles: Vector) -> Vector:
    try:
        return np.linalg.solve(reactances, angles).astype(float)
    except np.linalg.LinAlgError:
        raise InputError("two substations of a DSO have no reactance between them") from None
