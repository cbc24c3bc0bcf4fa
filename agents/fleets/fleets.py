"""An FSP's fleets: drawing the devices, pooling them for a day, and stepping them through it."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import mesa
import numpy as np
from mesa.agent import AgentSet

from ...market.errors import InputError, UnsupportedError
from ...market.periods import Periods
from ...protocols.messages import Injection
from ...protocols.report import Rebound
from ...scenarios.format.fleets import FleetData
from ...scenarios.format.portfolio import Portfolio
from ...scenarios.format.profiles import factor
from .devices import BUILT_IN, Device, DeviceDay, Job, Storage
from .job_pools import pool_jobs
from .pool import Envelope, Pool
from .storage_pools import pool_storage
from .tables import record_day

# A pool of jobs bids one way in a period, and one of storage both.
_JOB_POOLS, _STORAGE_POOLS = 12, 8
_NOISE_KW = 1e-6


@dataclass(frozen=True)
class _Pooled:
    """One fleet at one bus, for any day with this profile."""

    day: DeviceDay
    baselines_kw: np.ndarray
    total_kw: list[float]
    envelopes: list[Envelope]


class Fleets:
    def __init__(
        self,
        model: mesa.Model,
        portfolio: Portfolio,
        own_kinds: Mapping[str, type[Device]],
        time: Periods,
        foresight: bool,
    ) -> None:
        self._profiles, self._time, self._foresight = portfolio.profiles, time, foresight
        self._data = sorted((f for f in portfolio.fleets if f.count), key=lambda fleet: fleet.name)
        self.parameters = list(dict.fromkeys(name for f in self._data for name in f.parameters))
        self._latest: dict[str, _Pooled] = {}
        self._days: dict[int, dict[str, tuple[_Pooled, list[Pool]]]] = {}
        self._devices: Mapping[str, Any] = {}
        if self._data:
            # Generators of their own, so that neither a strategy nor another fleet moves the draws.
            for fleet, rng in zip(self._data, model.rng.spawn(len(self._data)), strict=True):
                _create({**BUILT_IN, **own_kinds}[fleet.kind], model, fleet, rng)
            self._devices = model.agents.select(agent_type=Device).groupby("site").groups

    def begin(self, piece: range) -> None:
        count = self._time.count
        if self._data and (self._time.place(piece.start) or self._time.place(piece.stop)):
            raise UnsupportedError(
                f"fleets plan {count:,} periods at once, so a piece must hold them; "
                f"give --piece {count}"
            )
        self._days = {}
        for block in dict.fromkeys(map(self._time.block, piece if self._data else ())):
            periods, today = self._time.of_block(block), {}
            for fleet in self._data:
                pooled, known = (
                    self._pool(fleet, periods),
                    (periods, self._time.hours, self._foresight),
                )
                numbered = enumerate(pooled.envelopes, start=1)
                pools = [Pool(f"{fleet.name}#{k}", fleet, each, *known) for k, each in numbered]
                today[fleet.name] = pooled, pools
            self._days[block] = today

    def _pool(self, fleet: FleetData, periods: range) -> _Pooled:
        profile = np.array([factor(self._profiles, fleet.profile, period) for period in periods])
        day, pooled = self.device_day(periods[0], profile), self._latest.get(fleet.name)
        if not (pooled and pooled.day.is_like(day)):
            self._latest[fleet.name] = pooled = self._planned(fleet, day)
        return pooled

    def device_day(self, period: int, profile: np.ndarray) -> DeviceDay:
        changes = self._time.clock_changes(self._time.day_of(period))
        return DeviceDay(profile.size, self._time.hours, profile, changes)

    def under(self, fleet: FleetData, day: DeviceDay) -> tuple[np.ndarray, ...]:
        """For such a day: its baseline, and how many kW less and more it can draw."""
        pooled = self._planned(fleet, day)
        rooms = ((own.less_kw, own.more_kw) for own in pooled.envelopes)
        return np.array(pooled.total_kw), *sum(map(np.array, rooms), np.zeros((2, day.count)))

    def of(self, fleet: FleetData, period: int) -> tuple[float, list[Pool]]:
        """Its baseline in kW, and its pools."""
        pooled, pools = self._days[self._time.block(period)][fleet.name]
        return pooled.total_kw[self._time.place(period)], pools

    def _planned(self, fleet: FleetData, day: DeviceDay) -> _Pooled:
        plans = self._devices[fleet.name].map("plan", day)
        try:
            if all(isinstance(plan, Storage) for plan in plans):
                baselines_kw, envelopes = pool_storage(plans, day, fleet.pools or _STORAGE_POOLS)
            elif all(
                isinstance(p, list | tuple) and all(isinstance(j, Job) for j in p) for p in plans
            ):
                baselines_kw, envelopes = pool_jobs(plans, day, fleet.pools or _JOB_POOLS)
            else:
                raise InputError("`plan` must give a Storage for all devices, or a list of Jobs")
        except InputError as error:
            raise InputError(f"{fleet.place}, a {fleet.kind}: {error}") from None
        return _Pooled(day, baselines_kw, baselines_kw.sum(0).tolist(), envelopes)

    def _on(self, period: int) -> Iterator[tuple[FleetData, _Pooled, list[Pool]]]:
        for fleet in self._data:
            yield fleet, *self._days[self._time.block(period)][fleet.name]

    def pools(self, period: int) -> list[Pool]:
        return [pool for _, _, pools in self._on(period) for pool in pools]

    def places(self) -> dict[str, str]:
        """By the names of their schedules and bids."""
        places = {fleet.name: fleet.place for fleet in self._data}
        for today in self._days.values():
            for name, (_, pools) in today.items():
                places |= {f"{p.name}-{way}": places[name] for p in pools for way in ("up", "down")}
        return places

    def demand_mw(self, period: int) -> dict[str, float]:
        """The baselines, by zone."""
        by_zone: defaultdict[str, float] = defaultdict(float)
        for fleet, pooled, _ in self._on(period):
            by_zone[fleet.zone] += pooled.total_kw[self._time.place(period)] / 1000
        return dict(by_zone)

    def schedule(self, period: int) -> Iterator[tuple[str, Injection]]:
        """Each with its operator."""
        for fleet, pooled, pools in self._on(period):
            kw = pooled.total_kw[self._time.place(period)]
            kw += sum(pool.rebound_kw(period) for pool in pools)
            yield fleet.operator, Injection(fleet.name, fleet.bus, -kw / 1000 + 0.0, fleet.zone)

    def rebounds(self, period: int) -> Iterator[Rebound]:
        for pool in self.pools(period):
            if abs(kw := pool.rebound_kw(period)) > _NOISE_KW:
                way = "down" if kw > 0 else "up"
                yield Rebound(pool.operator, f"{pool.name}-rebound", way, abs(kw) / 1000)

    def deliver(
        self, period: int, net_mw: Callable[[str], float], records: mesa.DataCollector
    ) -> None:
        """Take each pool's award. After a day's last, the devices live through it."""
        for fleet, pooled, pools in self._on(period):
            for pool in pools:
                pool.deliver(period, net_mw(pool.name))
            if self._time.ends_block(period):
                drawn_kw = pooled.baselines_kw.copy()
                for pool in pools:
                    shifts_kw = pool.envelope.split(np.array(pool.levels_kwh))
                    np.add.at(drawn_kw, pool.envelope.devices, shifts_kw)
                devices, day = self._devices[fleet.name], pooled.day
                series = pooled.baselines_kw, drawn_kw, _live_through(devices, day, drawn_kw)
                periods = range(period - day.count + 1, period + 1)
                record_day(records, fleet, devices, periods, day.hours, series)


def _create(
    kind: type[Device], model: mesa.Model, fleet: FleetData, rng: np.random.Generator
) -> None:
    """Each parameter is uniform. A larger fleet begins with the same devices."""
    chances = rng.uniform(-1, 1, (fleet.count, len(fleet.parameters))).T
    drawn = {
        name: (mean + spread * own).tolist()
        for (name, (mean, spread)), own in zip(fleet.parameters.items(), chances, strict=True)
    }
    kind.create_agents(model, fleet.count, fleet, **drawn)


def _live_through(devices: AgentSet, day: DeviceDay, drawn_kw: np.ndarray) -> np.ndarray:
    """Each device's state as each period ends."""
    states = []

    def live(device: Device, own_kw: list[float]) -> None:
        device.drawn_kw = own_kw
        device.begin(day)
        for period, kw in enumerate(own_kw):
            device.step(period, kw)
            states.append(device.state)

    rows = iter(drawn_kw.tolist())
    devices.do(lambda device: live(device, next(rows)))
    return np.array(states, float).reshape(drawn_kw.shape)
