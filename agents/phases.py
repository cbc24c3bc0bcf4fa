"""The voltages of a grid in three phases, as rows of its operator's tables."""

from collections.abc import Sequence
from typing import NamedTuple

from ..market.formulations.formulation import Flow
from ..market.grids.grid import Grid


class Voltage(NamedTuple):
    """The limits are empty where none holds."""

    bus: str
    v_pu: float
    v_min_pu: float | None
    v_max_pu: float | None


def by_phase(grid: Grid, voltages_pu: Sequence[float]) -> list[Voltage]:
    sites = set(grid.feeder.sites if grid.feeder else ())
    return [
        Voltage(
            bus.name, v_pu, *((bus.v_min_pu, bus.v_max_pu) if bus.name in sites else (None, None))
        )
        for bus, v_pu in zip(grid.buses, voltages_pu, strict=True)
        if "." in bus.name
    ]


def by_bus(phases: Sequence[Voltage]) -> list[Voltage]:
    """Each has its phase with the least room, or with no limits the farthest from 1 p.u."""
    worst: dict[str, Voltage] = {}
    for phase in phases:
        bus = phase.bus.partition(".")[0]
        worst[bus] = max(worst.get(bus, phase), phase, key=_strain)
    return [phase._replace(bus=bus) for bus, phase in worst.items()]


def unbalances(flow: Flow) -> list[tuple[str, float, float | None]]:
    """Of each bus with three phases, and its limit, in per cent."""
    share = flow.grid.feeder and flow.grid.feeder.max_unbalance
    return [(bus, pct, share and 100 * share) for bus, pct in flow.unbalances_pct.items()]


def _strain(own: Voltage) -> tuple[bool, float]:
    if own.v_min_pu is None or own.v_max_pu is None:
        return False, abs(own.v_pu - 1)
    return True, max(own.v_min_pu - own.v_pu, own.v_pu - own.v_max_pu)
