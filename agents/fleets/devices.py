"""The devices of a fleet, each a Mesa agent. Power is what a device draws, in kW."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import mesa
import numpy as np

from ...market.errors import RunError
from ...scenarios.format.fleets import PARAMETERS, FleetData, Parameters
from .tables import DEVICE_COLUMNS

Series = float | Sequence[float] | np.ndarray
"""One value for all of a day's periods, or one for each."""

# In a state's own unit: what the solvers' rounding may leave.
_ROUNDING = 1e-6
_OWN_ATTRIBUTES = ("model", "unique_id", "pos", "site", "state", "drawn_kw", "period")


@dataclass(frozen=True)
class DeviceDay:
    count: int
    """Of its periods."""
    hours: float
    """The length of each."""
    profile: np.ndarray
    """The fleet's, in each period. Without one it is all 1."""
    clock_changes: tuple[tuple[float, float], ...] = ()
    """After how many of its hours the clocks change, and by how many."""

    def passed_h(self, clock_h: float) -> float:
        """The hours that have passed when the clocks have moved by so many since it began."""
        for after_h, shift_h in self.clock_changes:
            clock_h = max(clock_h - shift_h, after_h) if clock_h > after_h else clock_h
        return clock_h

    def is_like(self, other: "DeviceDay") -> bool:
        is_same_clock = self.clock_changes == other.clock_changes
        return is_same_clock and np.array_equal(self.profile, other.profile)


class Job(NamedTuple):
    """Energy that a device must draw between two hours of the day. Left alone it starts at once."""

    start_h: float
    end_h: float
    energy_kwh: float
    power_kw: float


class Storage(NamedTuple):
    """A device that can run ahead of its baseline, or behind it.

    Of the energy by which it is ahead, a share `keeps` is left after a period. It is level with
    its baseline as a day begins, and again as it ends.
    """

    baseline_kw: Series
    least_kw: Series
    most_kw: Series
    behind_kwh: Series
    """The most by which it may be behind, as each period ends."""
    ahead_kwh: Series
    keeps: float = 1.0
    efficiency: float = 1.0
    """Of drawing more and then less. It is lost half each way."""


class Device(mesa.Agent):
    """Each of its `parameters` is an attribute, drawn for it alone. Its data stays with its FSP."""

    name: ClassVar[str]
    """Its `kind` in fleets.csv."""
    parameters: ClassVar[Parameters] = {}

    def __init__(self, model: mesa.Model, fleet: FleetData, **drawn: float) -> None:
        super().__init__(model)
        self.fleet, self.site = fleet, fleet.name
        vars(self).update(drawn)
        self.state = 0.0
        """The one figure that matters to its owner, for the FSP's tables."""
        self.drawn_kw: list[float] = []
        """In each period of the latest day."""

    def plan(self, day: DeviceDay) -> Storage | Sequence[Job]:
        """What it can do in the day. This must depend on nothing but its parameters and `day`."""
        raise NotImplementedError

    def begin(self, day: DeviceDay) -> None:
        """Set `state` as a day begins."""
        self.state = 0.0

    def step(self, period: int, kw: float) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Draw this for a period, counted from 0 in the day, and update `state`."""
        raise NotImplementedError

    def require(self, holds: bool, period: int) -> None:
        """Fail the run if a limit of the device's own is broken."""
        if not holds:
            whose = f'a {self.name} of the fleet "{self.fleet.fleet}"'
            raise RunError(f"{whose} cannot deliver its award in period {period + 1} of its day")


class Car(Device):
    """It arrives and leaves at the same hours each day. `state` is the kWh that it still lacks."""

    name = "car"
    parameters = PARAMETERS[name]
    power_kw: float
    energy_kwh: float
    arrival_h: float
    departure_h: float

    def _stays(self, day: DeviceDay) -> list[tuple[float, float]]:
        stay_h, length_h = (self.departure_h - self.arrival_h) % 24, day.count * day.hours
        arrivals = (self.arrival_h % 24 + 24 * n for n in range(-1, math.ceil(length_h / 24) + 1))
        stays = ((day.passed_h(h), day.passed_h(h + stay_h)) for h in arrivals)
        # In the night that loses an hour, it still stays until it is charged.
        least_h = min(stay_h, self.energy_kwh / self.power_kw)
        return [(a, max(b, a + least_h)) for a, b in stays if b > 0 and a < length_h]

    def plan(self, day: DeviceDay) -> list[Job]:
        """Of a stay that the day's start or end cuts, only what would be charged within the day."""
        length_h, charging_h, jobs = day.count * day.hours, self.energy_kwh / self.power_kw, []
        for arrival, departure in self._stays(day):
            start = max(arrival, 0.0)
            if (within_h := min(arrival + charging_h, length_h) - start) > 0:
                energy_kwh = within_h * self.power_kw
                jobs.append(Job(start, min(departure, length_h), energy_kwh, self.power_kw))
        return jobs

    def begin(self, day: DeviceDay) -> None:
        self.state, self._hours = 0.0, day.hours
        self._arrivals, self._departures = {}, set()
        for arrival, departure in self._stays(day):
            charged_kwh = max(-arrival, 0.0) * self.power_kw
            self._arrivals[max(int(arrival // day.hours), 0)] = max(
                self.energy_kwh - charged_kwh, 0
            )
            self._departures.add(math.ceil(departure / day.hours) - 1)

    def step(self, period: int, kw: float) -> None:
        arriving = self._arrivals.get(period, 0.0)
        self.state = lacking = self.state + arriving - kw * self._hours
        if lacking < -_ROUNDING or (period in self._departures and lacking > arriving + _ROUNDING):
            self.require(False, period)


class HeatPump(Device):
    """It holds a house at its set temperature. `state` is by how many K the house is warmer."""

    name = "heat_pump"
    parameters = PARAMETERS[name]
    power_kw: float
    duty: float
    comfort_k: float
    inertia_h: float
    lift_k: float

    def _physics(self, day: DeviceDay) -> tuple[np.ndarray, float, float]:
        """The baseline, the share of the warmth that outlasts a period, and the K from 1 kW."""
        keeps = math.exp(-day.hours / self.inertia_h)
        return (
            self.power_kw * self.duty * day.profile,
            keeps,
            (1 - keeps) * self.lift_k / self.power_kw,
        )

    def plan(self, day: DeviceDay) -> Storage:
        baseline_kw, keeps, k_per_kw = self._physics(day)
        band_kwh = self.comfort_k / k_per_kw * day.hours
        return Storage(baseline_kw, 0.0, self.power_kw, band_kwh, band_kwh, keeps)

    def begin(self, day: DeviceDay) -> None:
        baseline_kw, self._keeps, self._k_per_kw = self._physics(day)
        self.state, self._baseline_kw = 0.0, baseline_kw.tolist()

    def step(self, period: int, kw: float) -> None:
        self.state = self._keeps * self.state + self._k_per_kw * (kw - self._baseline_kw[period])
        if abs(self.state) > self.comfort_k + _ROUNDING:
            self.require(False, period)


class HomeBattery(Device):
    """Left alone it rests. `state` is its charge in kWh."""

    name = "home_battery"
    parameters = PARAMETERS[name]
    power_kw: float
    energy_kwh: float
    charge: float
    reserve: float
    efficiency: float

    def plan(self, day: DeviceDay) -> Storage:
        rooms = (
            (self.charge - self.reserve) * self.energy_kwh,
            (1 - self.charge) * self.energy_kwh,
        )
        return Storage(0.0, -self.power_kw, self.power_kw, *rooms, efficiency=self.efficiency)

    def begin(self, day: DeviceDay) -> None:
        one_way = math.sqrt(self.efficiency)
        self._in_h, self._out_h = day.hours * one_way, day.hours / one_way
        self.state = self.charge * self.energy_kwh

    def step(self, period: int, kw: float) -> None:
        self.state = kwh = self.state + kw * (self._in_h if kw > 0 else self._out_h)
        if not self.reserve * self.energy_kwh - _ROUNDING <= kwh <= self.energy_kwh + _ROUNDING:
            self.require(False, period)


BUILT_IN: dict[str, type[Device]] = {kind.name: kind for kind in (Car, HeatPump, HomeBattery)}


def parameter_fault(kind: type[Device]) -> str:
    """Why a user's `parameters` cannot be columns and attributes, or nothing if they can."""
    taken = {*FleetData.__struct_fields__, *DEVICE_COLUMNS, *dir(Device), *_OWN_ATTRIBUTES}
    if not isinstance(kind.parameters, Mapping):
        return f"the parameters of {kind.name} must be a dictionary of defaults"
    for name, default in kind.parameters.items():
        if not str(name).isidentifier() or name in taken or name.endswith("_spread"):
            return f'{kind.name} cannot have a parameter named "{name}"; pick another name'
        if not (default is None or (isinstance(default, int | float) and 0 <= default < math.inf)):
            return f"the default of {name} must be None or a number of at least 0"
    return ""
