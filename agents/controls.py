"""What an operator notes of its controls: where they stand, and its grid had they not moved."""

from collections.abc import Iterator
from typing import NamedTuple

from msgspec.structs import replace

from ..market.bids.bid import sign
from ..market.formulations.catalogue import flow_of
from ..market.formulations.formulation import Flow
from ..market.grids.controls import as_bids, changers, resting_mvar
from ..market.grids.grid import Grid, with_draws
from ..protocols.roles.operator import Side
from ..protocols.roles.upward import Upward


class Settings(NamedTuple):
    ratios: dict[str, float]
    """By tap changer."""
    mvar: dict[str, float]
    """By bus."""

    @property
    def whole_mvar(self) -> float:
        return sum(map(abs, self.mvar.values()), 0.0)

    def rows(self) -> Iterator[tuple[str, str, float]]:
        for kind, values in (("ratio", self.ratios), ("mvar", self.mvar)):
            yield from ((kind, at, value) for at, value in values.items())


class Controls:
    """Every changer and range of the tables, whether it may move or not."""

    def __init__(self, base: Grid) -> None:
        has_voltages = base.physics.voltages
        self._changers = changers(base.lines) if has_voltages else {}
        self._ranges = {bus.name: bus for bus in base.buses if has_voltages and bus.mvar_range}

    def settings(self, side: Side, flow: Flow, up_to_layer: int = 3) -> Settings:
        """`flow` is the power flow after that layer."""
        moved = _own_mvar(side, up_to_layer) if self._ranges else {}
        held = dict(flow.plants_mvar)
        for name in held.keys() & flow.grid.steered:
            held[name] += resting_mvar(self._ranges[name]) + moved.get(name, 0.0)
        return Settings(
            {name: flow.grid.lines[own.lines[0]].ratio for name, own in self._changers.items()},
            {
                name: held.get(name, resting_mvar(bus) + moved.get(name, 0.0)) + 0.0
                for name, bus in self._ranges.items()
            },
        )

    def scheduled_voltages_pu(self, dso: Upward) -> list[float]:
        """By bus, with no bid and no control moved. Any DSO below draws what it does in the end.

        Empty if nothing could move the voltages but active bids, or there is no solution.
        """
        if not (
            self._changers or self._ranges or any(e.bid.unit == "mvar" for e in dso.book.entries)
        ):
            return []
        operator, at = dso.operator, dso.interfaces[0]
        grid = operator.scheduled_grid
        # A range that has become bids has lost its set point, and takes it back.
        buses = tuple(
            replace(
                bus,
                load_mvar=bus.load_mvar + resting_mvar(own),
                **{key: getattr(own, key) for key in ("v_set_pu", "q_min_mvar", "q_max_mvar")},
            )
            if (own := self._ranges.get(bus.name)) and not bus.mvar_range
            else bus
            for bus in grid.buses
        )
        grid, _ = as_bids(replace(grid, buses=buses), at.dso_bus, ("mw",))
        below = {child: port.known_mw for child, port in operator.below.items()}
        grid = with_draws(grid.with_reactive_loads(operator.fixed_mvar), dso.system, below)
        return flow.voltages_pu if (flow := flow_of(grid, at)).solved else []


def _own_mvar(side: Side, up_to_layer: int) -> dict[str, float]:
    """By bus: all but the FSPs'. Its own awards cannot tell, as Layer 3 takes them back."""
    book = side.book
    mvar = dict(book.amounts(up_to_layer).get("mvar", {}))
    buses = {(e.fsp, e.bid.name): e.bid.bus for e in book.entries if e.bid.unit == "mvar"}
    for fsp in side.operator.bidders:
        for award in (a for a in book.awards.get(fsp, ()) if a.mvar and a.layer <= up_to_layer):
            mvar[buses[fsp, award.bid]] -= sign(award.direction) * award.mvar
    return {bus: round(own, 12) for bus, own in mvar.items()}
