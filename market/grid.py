"""An operator's grid and its scheduled injections."""

import math
from collections.abc import Mapping

from msgspec.structs import replace

from .record import Record
from .system import GridModel


class Bus(Record, frozen=True, omit_defaults=True):
    name: str
    load_mw: float = 0.0
    generation_mw: float = 0.0
    load_mvar: float = 0.0
    v_min_pu: float = 0.9
    v_max_pu: float = 1.1
    imbalance_mw: float = 0.0
    """The part of `load_mw` that arose after the day-ahead market."""
    zone: str = ""


class Line(Record, frozen=True, omit_defaults=True):
    from_bus: str
    to_bus: str
    x_pu: float
    r_pu: float = 0.0
    limit_mw: float | None = None
    limit_mvar: float | None = None


class Grid(Record, frozen=True):
    """Connected, and radial if the model is `lindistflow`."""

    buses: tuple[Bus, ...]
    lines: tuple[Line, ...]
    model: GridModel = "dc"
    base_mva: float = 100.0
    power_factor: float = 1.0

    @property
    def net_load_mw(self) -> float:
        return math.fsum(bus.load_mw - bus.generation_mw for bus in self.buses)

    @property
    def mvar_per_mw(self) -> float:
        """The reactive power that moves with an activation."""
        return math.tan(math.acos(self.power_factor))

    @property
    def is_radial(self) -> bool:
        return len(self.lines) == len(self.buses) - 1

    def after(self, injection_mw: Mapping[str, float], *, reactive: bool = True) -> "Grid":
        """The same grid with extra injections, by bus, made part of its schedule."""
        if not injection_mw:
            return self
        ratio = self.mvar_per_mw if reactive else 0.0
        buses = tuple(
            replace(bus, generation_mw=bus.generation_mw + mw, load_mvar=bus.load_mvar - ratio * mw)
            if (mw := injection_mw.get(bus.name))
            else bus
            for bus in self.buses
        )
        return replace(self, buses=buses)
