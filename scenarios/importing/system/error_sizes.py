"""The made-up errors of `--forecast-error`, and the room that any error needs in a network."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ....market.errors import InputError, one_of
from ..doubts import Doubt
from ..network import Device, Network
from .flexibility import PLAUSIBLE_MW

USUAL = {"wind": 0.1, "sun": 0.1, "load": 0.05, "other": 0.0}
_GROUPS = {"wind": "wind", "solar": "sun", "load": "load", "plant": "other"}
_ENTRY = re.compile(r"(?:(\w+)=)?([0-9]*\.?[0-9]+(?:e-?[0-9]+)?)(%?)")


def error_sizes(text: str) -> dict[str, float]:
    """By group, from a text such as `wind=0.2,load=3%`. A bare share is for wind, sun and load."""
    sizes, entries = dict(USUAL), re.split(r"[\s,;]+", re.sub(r"\s*([=%])\s*", r"\1", text).strip())
    for i, entry in enumerate(filter(None, entries)):
        # A bare number after the first may be the decimals of the one before.
        if not (found := _ENTRY.fullmatch(entry)) or (i and not found[1]):
            raise InputError(
                f'--forecast-error "{text}" is not understood; give a share such as 0.1, or '
                "shares such as wind=0.2,sun=0.1,load=0.03,other=0"
            )
        if (share := float(found[2]) / (100 if found[3] else 1)) > 1:
            raise InputError(f"--forecast-error {entry}: a share is up to 1; write 0.1 or 10%")
        name = found[1] and _GROUPS.get(found[1].lower(), found[1])
        groups = [one_of("--forecast-error's kind", name, USUAL)] if name else list(USUAL)[:3]
        sizes |= dict.fromkeys(groups, share)
    return sizes


def make_up_errors(network: Network, sizes: Mapping[str, float], size: int) -> None:
    """Only a profile can err, so what is constant gets one of `size` ones."""
    exact, idle = [], []
    slacks = [own.supply for own in network.references if own.supply.kind in ("wind", "solar")]
    for device in (*network.devices, *slacks):
        group = _GROUPS.get(device.kind, "")
        if not group or (device.offer and group in ("load", "other")):
            continue
        if not sizes[group]:
            exact += [device.name] * bool(group == "other" and device.mw > 0)
            continue
        if device.mw:
            device.profile = _erring(network, device.profile, group, sizes[group], size)
        elif device.offer and device.offer.max_mw > 0:
            idle.append(device.name)
        if device.mvar and group == "load":
            own = device.reactive_profile
            device.reactive_profile = _erring(network, own, group, sizes[group], size)
    network.note(
        "plants that the source calls neither wind nor solar get no forecast error, unless you "
        "give --forecast-error other=0.1",
        exact,
    )
    network.note("an error is a share of the schedule, and these have none", idle)


def _erring(network: Network, profile: str, group: str, sigma: float, size: int) -> str:
    name = profile or f"steady_{group}"
    forecast = network.profiles.setdefault(name, np.ones(size))
    known = network.doubts.get(name, Doubt())
    network.doubts[name] = replace(known, spreads={group: sigma * forecast})
    return name


def adopt_ratings(network: Network) -> None:
    """An asset's capacity bounds its errors, so it becomes the plant's rating, not its peak."""
    users = Counter(device.profile for device in network.devices)
    for device in network.devices:
        erring = device.profile in network.doubts and not (device.offer or device.store)
        if erring and 0 < device.mw < device.rating_mw < PLAUSIBLE_MW:
            _rescale(network, device, is_shared=users[device.profile] > 1)


def _rescale(network: Network, device: Device, is_shared: bool) -> None:
    old, share = device.profile, device.mw / device.rating_mw
    if is_shared or old.startswith("steady_"):
        device.profile = f"share{len(network.profiles) + 1}"
    network.profiles[device.profile] = share * network.profiles[old]
    network.doubts[device.profile] = network.doubts[old].mapped(lambda own: share * own)
    device.mw = device.rating_mw
