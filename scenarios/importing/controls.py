"""The controls that a grid with voltages takes from its source, and those that are made up."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .changers import shared, turned
from .network import Branch, Device, Network

POWER_FACTOR = 0.95
REACTIVE_SHARE = round(math.tan(math.acos(POWER_FACTOR)), 4)
# A limit beyond this stands for none.
_PLAUSIBLE_MVAR = 1e5


def adopt_controls(network: Network) -> None:
    """For a connected network. Until this, its tables would have no control."""
    network.has_controls = True
    _adopt_changers(network)
    _adopt_ranges(network)


def close_open_ranges(devices: Sequence[Device], reach_mvar: float) -> list[str]:
    """So that these plants' voltages are free, as in an optimal power flow. Returns their names."""
    reach_mvar, names = min(reach_mvar, _PLAUSIBLE_MVAR / 2), []
    for device in devices:
        low, high = device.mvar_limits or (-math.inf, math.inf)
        if max(-low, high) >= _PLAUSIBLE_MVAR:
            low = min(-reach_mvar, high) if low <= -_PLAUSIBLE_MVAR else low
            device.mvar_limits = low, max(reach_mvar, low) if high >= _PLAUSIBLE_MVAR else high
            names.append(device.name)
    return names


def lacks_a_range(device: Device, network: Network) -> bool:
    """At a bus whose voltage a plant holds, a made-up range would limit that plant."""
    return (
        network.has_controls
        and device.kind in ("plant", "wind", "solar")
        and not device.mvar_limits
        and not network.nodes[device.bus].v_set_pu
    )


def make_up_ranges(network: Network, devices: Sequence[Device]) -> list[str]:
    """For the plants among these, which are no assets. Returns their names."""
    names = []
    for device in (device for device in devices if lacks_a_range(device, network)):
        peak_mw = float(np.max(device.mw * network.profiles.get(device.profile, np.ones(1))))
        if peak_mw > 0:
            _widen(network, device, -REACTIVE_SHARE * peak_mw, REACTIVE_SHARE * peak_mw)
            names.append(device.name)
    return names


def supply_limits(network: Network, bus: str) -> tuple[float | None, float | None]:
    """On the Mvar that a DSO draws at this root. Two zeros are a case that gives none."""
    ends = [_ends(r.supply, network) for r in network.references if r.bus == bus]
    low, high = (sum(end) for end in zip(*ends, strict=True))
    if not network.has_controls or low == high == 0:
        return None, None
    return low if math.isfinite(low) else None, high if math.isfinite(high) else None


def _adopt_changers(network: Network) -> None:
    corridors: defaultdict[frozenset[str], list[int]] = defaultdict(list)
    for i, branch in enumerate(network.branches):
        if branch.changer:
            corridors[frozenset((branch.from_bus, branch.to_bus))].append(i)
    lost: defaultdict[tuple[str, bool], dict[str, None]] = defaultdict(dict)
    for rows in corridors.values():
        changer = shared([network.branches[i] for i in rows])
        for text, name, is_stored in changer.losses if changer else ():
            lost[text, is_stored][name] = None
        for i in rows:
            network.branches[i] = _movable(replace(network.branches[i], changer=changer))
    for (text, is_stored), names in lost.items():
        (network.leave_out if is_stored else network.note)(text, list(names))


def _movable(branch: Branch) -> Branch:
    if not ((changer := branch.changer) and changer.moves):
        return replace(branch, changer=None)
    branch = replace(branch, limit_mva=branch.limit_mva and branch.limit_mva * changer.rating_share)
    return turned(branch) if changer.is_turned else branch


def _adopt_ranges(network: Network) -> None:
    """A bus's range counts from the Mvar that its devices are scheduled to inject."""
    ends = [(device, *_ends(device, network)) for device in network.devices]
    holders = [(d.bus, math.isfinite(high - low)) for d, low, high in ends if d.holds_voltage]
    unlimited = {bus for bus, node in network.nodes.items() if node.v_set_pu}
    unlimited -= {bus for bus, _ in holders} | set(network.reference_buses)
    unlimited |= {bus for bus, is_limited in holders if not is_limited}
    unused, open_ended, outside = [], [], []
    for device, low, high in ends:
        if math.isinf(low) and math.isinf(high):
            device.mvar_limits = None
        elif device.bus in unlimited:
            unused.append(device.name)
        else:
            open_ended += [device.name] * math.isinf(high - low)
            low = low if math.isfinite(low) else min(device.mvar, high)
            high = high if math.isfinite(high) else max(device.mvar, low)
            outside += [device.name] * (not (device.holds_voltage or low <= device.mvar <= high))
            if device.holds_voltage or not low == high == device.mvar:
                _widen(network, device, low - device.mvar, high - device.mvar)
    network.leave_out(
        "reactive limits are left out where a plant with an open range holds the bus", unused
    )
    network.leave_out("a reactive range with an open end stops at the schedule", open_ended)
    network.note("reactive power outside its range is moved to the nearer end", outside)


def _ends(device: Device, network: Network) -> tuple[float, float]:
    low, high = device.mvar_limits or (-math.inf, math.inf)
    if not low <= high:
        if network.has_controls:
            name = f"{device.name} ({low:g} to {high:g} Mvar)"
            network.leave_out("reactive limits that are not a range are left out", [name])
        return -math.inf, math.inf
    return (
        low if abs(low) < _PLAUSIBLE_MVAR else -math.inf,
        high if abs(high) < _PLAUSIBLE_MVAR else math.inf,
    )


def _widen(network: Network, device: Device, low: float, high: float) -> None:
    device.mvar_room = device.mvar_room[0] + low, device.mvar_room[1] + high
    node = network.nodes[device.bus]
    so_far = node.mvar_range or (0.0, 0.0)
    node.mvar_range = so_far[0] + low, so_far[1] + high
