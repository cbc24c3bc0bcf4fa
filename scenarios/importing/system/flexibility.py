"""The assets and bids that a grid's devices become."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ....market.bids.bid import Bid, Direction
from ...tables.size_caps import MAX_MAGNITUDE
from ..controls import REACTIVE_SHARE, lacks_a_range
from ..costs import steps_around
from ..doubts import Doubt
from ..network import Device, Network, Offer, Series, Store
from .prices import Prices

HEADROOM = "-headroom"
# A range beyond this stands for no limit, and tells nothing of a grid's size.
PLAUSIBLE_MW = 1e5
_LEAST_MW = 1e-9


@dataclass
class Holdings:
    """Those of one FSP."""

    assets: list[dict[str, str | float]] = field(default_factory=list)
    profiles: dict[str, Series] = field(default_factory=dict)
    doubts: dict[str, Doubt] = field(default_factory=dict)
    """Of those `profiles` that may be wrong."""
    bids: list[tuple[Bid, int | None]] = field(default_factory=list)
    """Each with its period, if it does not stand in all."""
    schedule_cost: float = 0.0
    """Of a mean hour, for the devices whose costs the source gives."""
    cost_error: float = 0.0
    priced: int = 0
    """How many devices bid the source's costs."""
    made_up_ranges: list[str] = field(default_factory=list)
    made_up_charge: bool = False
    made_up_mvar: list[str] = field(default_factory=list)
    """The plants that are no assets, and whose made-up reactive range is their operator's."""
    asset_owners: dict[str, Device] = field(default_factory=dict)
    bid_owners: dict[str, Device] = field(default_factory=dict)
    """Both by name, the device that each came from."""

    def add_ladder(
        self,
        name: str,
        bus: str,
        direction: Direction,
        steps: Sequence[tuple[float, float]],
        period: int | None = None,
        least_mw: float = 0.0,
        owner: Device | None = None,
    ) -> None:
        """`least_mw` is for a ladder of one step."""
        steps = [(mw, price) for mw, price in steps if mw > _LEAST_MW]
        for i, (mw, price) in enumerate(steps, 1):
            label = f"{name}-{direction}{i if steps[1:] else ''}"
            self.bids.append((Bid(label, bus, direction, mw, price, least_mw), period))
            if owner:
                self.bid_owners[label] = owner


class Flexibility:
    """Sorts a network's devices into `holdings`, and the `fixed` ones of the operator's tables."""

    def __init__(
        self, network: Network, prices: Prices, reach_mw: float, weights_h: Series
    ) -> None:
        self._network, self._prices, self._weights_h = network, prices, weights_h
        self._reach_mw = reach_mw
        """More than any device could be asked for."""
        self._notes: defaultdict[str, list[str]] = defaultdict(list)
        self._hulls: list[str] = []
        self._overrun: list[str] = []
        self.holdings = Holdings()
        self.fixed: list[Device] = []

    def sort(self, curtail: bool, flexible_share: float) -> None:
        """Without `curtail`, a plant that has no range keeps its schedule."""
        for device in self._network.devices:
            if device.store:
                self._battery(device, device.store)
            elif device.offer:
                self._dispatchable(device, device.offer)
                self.fixed.append(device)
            elif curtail and device.kind in ("plant", "wind", "solar") and device.mw > 0:
                self._plant(device)
            else:
                self.fixed.append(device)
                if device.kind == "storage":
                    self._notes["storage with no energy or no power stays fixed"] += [device.name]
                elif device.kind == "load" and flexible_share and device.mw < 0:
                    self._demand(device, flexible_share)
        for text, names in self._notes.items():
            self._network.note(text, names)
        self._network.leave_out("costs that are not convex become their convex hull", self._hulls)
        self._network.leave_out(
            "storage whose power or charge cannot carry its saved schedule keeps that schedule, "
            "can only be turned down to a standstill, and its charge is not checked",
            self._overrun,
        )

    def _asset(self, device: Device, kind: str, **columns: str | float) -> None:
        self.holdings.asset_owners[device.name] = device
        self.holdings.assets.append(
            {"asset": device.name, "kind": kind, "bus": device.bus, **columns, **device.reactive}
        )

    def _ladder(
        self,
        device: Device,
        direction: Direction,
        steps: Sequence[tuple[float, float]],
        period: int | None,
        least_mw: float = 0.0,
    ) -> None:
        self.holdings.add_ladder(
            device.name, device.bus, direction, steps, period, least_mw, device
        )

    def _availability(self, device: Device) -> tuple[float, str]:
        """An asset's profile lies from 0 to 1, so a higher peak goes into its capacity."""
        if not device.profile:
            return abs(device.mw), ""
        factors = self._network.profiles[device.profile]
        peak = max(float(factors.max()), 1.0)
        if device.profile not in self.holdings.profiles:
            self.holdings.profiles[device.profile] = np.maximum(factors, 0) / peak
            if doubt := self._network.doubts.get(device.profile):
                self.holdings.doubts[device.profile] = doubt.mapped(lambda x: x.clip(0) / peak)
        return abs(device.mw) * peak, device.profile

    def _battery(self, device: Device, store: Store) -> None:
        prices = store.prices or [self._prices.draw(f"battery, {way}") for way in ("up", "down")]
        flat = np.ones(self._weights_h.size)
        mw = device.mw * self._network.profiles.get(device.profile, flat)
        if (charge := _charge_for(store, mw, self._weights_h)) is None:
            self._overrun.append(device.name)
            self.fixed.append(device)
            for period, own in enumerate(mw.tolist(), 1) if device.profile else [(None, device.mw)]:
                self._ladder(device, "up", [(-own, prices[0])], period)
                self._ladder(device, "down", [(own, prices[1])], period)
            return
        self.holdings.made_up_charge |= store.initial_mwh is None and not store.cyclic
        if peak_mw := float(mw[np.abs(mw).argmax()]):
            charge["schedule_mw"] = peak_mw
            if np.ptp(mw):
                charge["profile"] = name = f"schedule{len(self.holdings.profiles) + 1}"
                self.holdings.profiles[name] = mw / peak_mw
        self._asset(
            device,
            "battery",
            capacity_mw=store.discharge_mw,
            price=prices[0],
            down_price=prices[1],
            down_mw=store.charge_mw,
            energy_mwh=store.energy_mwh,
            **charge,
            efficiency=store.one_way_efficiency**2,
        )
        if device.mvar:
            self.fixed.append(replace(device, mw=0.0, profile=""))

    def _plant(self, device: Device) -> None:
        capacity_mw, profile = self._availability(device)
        if device.kind == "plant":
            columns = {
                "price": self._prices.draw("plant, up"),
                "down_price": self._prices.draw("plant, down"),
                "schedule_mw": capacity_mw,
            }
            if device.least_mw:
                # A generator scheduled below its minimum would stop, so the schedule bounds it.
                shares = self.holdings.profiles.get(profile, np.ones(1))
                lowest_mw = capacity_mw * float(shares[shares > 0].min(initial=1))
                columns["min_output_mw"] = max(min(device.least_mw, lowest_mw - 1e-8), 0.0)
            self._asset(device, "generator", capacity_mw=capacity_mw, **columns, profile=profile)
        else:
            price = -self._prices.draw("wind or solar, down")
            self._asset(device, device.kind, capacity_mw=capacity_mw, price=price, profile=profile)
        if lacks_a_range(device, self._network):
            self.holdings.assets[-1]["reactive_share"] = REACTIVE_SHARE
        # What the asset cannot hold stays at the bus: reactive power, and a standstill's draw.
        rest, profiles = replace(device, mw=0.0, profile=""), self._network.profiles
        doubt = self._network.doubts.get(profile)
        came_below = doubt and doubt.actual is not None and doubt.actual.min() < 0
        if profile and (profiles[profile].min() < 0 or came_below):
            rest.mw, rest.profile = device.mw, f"{profile}_below_zero"
            profiles[rest.profile] = np.minimum(profiles[profile], 0)
            if doubt:
                self._network.doubts[rest.profile] = doubt.mapped(lambda x: np.minimum(x, 0))
        self.fixed.append(rest)

    def add_headroom(self) -> None:
        """SimBench's profile of a power station is its schedule, and it can rise to its rating.
        Without that, the overloads of its transmission grid cannot be relieved."""
        profiles = self.holdings.profiles
        for plant in [own for own in self.holdings.assets if str(own["asset"]).startswith("gen")]:
            if plant["kind"] == "generator" and (profile := str(plant["profile"])):
                profiles[name := f"{profile}_headroom"] = 1 - profiles[profile]
                same = ("kind", "bus", "capacity_mw", "price", "down_price")
                kept = {key: plant[key] for key in same}
                more = {"asset": f"{plant['asset']}{HEADROOM}", "schedule_mw": 0.0, "profile": name}
                self.holdings.assets += [kept | more] * bool(profiles[name].any())
                owners = self.holdings.asset_owners
                owners[str(more["asset"])] = owners[str(plant["asset"])]

    def _demand(self, load: Device, share: float) -> None:
        peak_mw, profile = self._availability(load)
        price = self._prices.draw("demand response, up")
        self._asset(load, "demand", capacity_mw=share * peak_mw, price=price, profile=profile)

    def _dispatchable(self, device: Device, offer: Offer) -> None:
        offers, reach_mw = offer.by_period or (offer,), self._reach_of(device, offer)
        lows = np.array([max(own.min_mw, min(-reach_mw, own.max_mw)) for own in offers])
        highs = np.minimum([own.max_mw for own in offers], np.maximum(reach_mw, lows))
        if math.isinf(offer.max_mw - offer.min_mw):
            self.holdings.made_up_ranges.append(device.name)
        profiles = self._network.profiles
        planned = device.mw * profiles.get(device.profile, np.ones(len(offers)))
        schedule = np.clip(planned, lows, highs)
        if abs(schedule - planned)[moved := np.abs(schedule - planned).argmax()] > _LEAST_MW:
            self._notes["schedules outside their range are moved to its nearer end"].append(
                f"{device.name} ({planned[moved]:g} to {schedule[moved]:g} MW)"
            )
        varies = bool(device.profile or offers[1:])
        if device.profile or np.ptp(schedule):
            # Names with snapshots may be any text, and may differ too little to head columns.
            name = f"output{len(profiles) + 1}" if offer.by_period else f"{device.name}_output"
            if doubt := self._network.doubts.get(device.profile):
                doubt = doubt.mapped(lambda x: device.mw * x)
                actual = None if doubt.actual is None else doubt.actual + schedule - planned
                self._network.doubts[name] = replace(doubt, actual=actual)
            device.mw, device.profile, profiles[name] = 1.0, name, schedule
        else:
            device.mw = float(schedule[0])
        holdings, drawn = self.holdings, (0.0, 0.0)
        if offer.cost:
            holdings.priced += 1
        elif (highs > lows).any():
            drawn = self._prices.draw("supply, up"), self._prices.draw("supply, down")
        shares = (self._weights_h / self._weights_h.sum()).tolist() if varies else [1.0]
        ranges = list(zip(offers, lows.tolist(), highs.tolist(), strict=True))
        convex = True
        for i, mw in enumerate(schedule.tolist()):
            own, low, high = ranges[i % len(ranges)]
            up, down = [(high - mw, drawn[0])], [(mw - low, drawn[1])]
            if own.cost:
                steps = steps_around(own.cost, low, mw, high)
                up, down, convex = steps.up, steps.down, convex and steps.convex
                holdings.schedule_cost += steps.schedule_cost * shares[i]
                holdings.cost_error += steps.error * shares[i]
            when = i + 1 if varies else None
            self._ladder(device, "up", up, when, own.least_mw)
            self._ladder(device, "down", down, when)
        self._hulls += [] if convex else [device.name]

    def _reach_of(self, device: Device, offer: Offer) -> float:
        """A huge source and a huge sink can trade more than all the other devices could take."""
        if not offer.by_period or max(-offer.min_mw, offer.max_mw) < PLAUSIBLE_MW:
            return max(self._reach_mw, offer.least_mw)
        others = [d.offer for d in self._network.devices if d.offer and d is not device]
        ends = [-own.min_mw for own in others] if offer.max_mw >= PLAUSIBLE_MW else []
        ends += [own.max_mw for own in others] if -offer.min_mw >= PLAUSIBLE_MW else []
        traded_mw = sum(mw for mw in ends if mw >= PLAUSIBLE_MW)
        return min(max(self._reach_mw + traded_mw, offer.least_mw), MAX_MAGNITUDE)


def _charge_for(store: Store, mw: Series, hours: Series) -> dict[str, str | float] | None:
    """The columns that say how full a battery is, or None if it cannot keep this schedule."""
    if store.cyclic:
        return None if mw.any() else {"cyclic": "yes"}
    if store.is_fitted:
        return {"initial_mwh": store.initial_mwh or 0.0, "final_mwh": store.final_mwh}
    losses = np.where(mw > 0, 1 / store.one_way_efficiency, store.one_way_efficiency)
    gained_mwh = np.cumsum(np.r_[0.0, -mw * losses * hours])
    least_mwh, most_mwh = -float(gained_mwh.min()), store.energy_mwh - float(gained_mwh.max())
    initial_mwh, final_mwh = store.initial_mwh, store.final_mwh
    if initial_mwh is None:
        initial_mwh = final_mwh = min(max(store.energy_mwh / 2, least_mwh), most_mwh)
    if not (
        least_mwh - _LEAST_MW <= initial_mwh <= most_mwh + _LEAST_MW
        and -store.charge_mw <= mw.min() <= mw.max() <= store.discharge_mw
    ):
        return None
    return {
        "initial_mwh": initial_mwh,
        "final_mwh": max(min(final_mwh, initial_mwh - least_mwh), 0.0),
    }
