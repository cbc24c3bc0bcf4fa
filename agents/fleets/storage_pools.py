"""Pools of devices that store energy, such as houses and batteries.

Each member holds a fixed share of its pool's level. So the pool can do what its weakest member
can, for that member's share, and like members lose little by it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...market.errors import InputError
from .devices import DeviceDay, Storage
from .grouping import groups_of
from .pool import Envelope

_PARTS_OF_A_DAY = 4


class _Stores(NamedTuple):
    """By device, and the first four also by period."""

    less_kw: np.ndarray
    more_kw: np.ndarray
    behind_kwh: np.ndarray
    ahead_kwh: np.ndarray
    keeps: np.ndarray
    one_way: np.ndarray


def pool_storage(
    plans: Sequence[Storage], day: DeviceDay, most: int
) -> tuple[np.ndarray, list[Envelope]]:
    """Each device's baseline, and the pools."""
    series = np.empty((5, len(plans), day.count))
    try:
        for column, values in zip(series, zip(*plans, strict=True), strict=False):
            for row, value in zip(column, values, strict=True):
                row[:] = value
    except (TypeError, ValueError):
        raise InputError(f"a Storage needs one number or {day.count} for each limit") from None
    baseline, least, most_kw, behind, ahead = series
    keeps, efficiency = np.array([plan[5:] for plan in plans], float).T
    rooms = np.array([baseline - least, most_kw - baseline, behind, ahead])
    shares = np.array([keeps, efficiency])
    if not (
        np.isfinite(rooms).all() and rooms.min() > -1e-9 and ((shares > 0) & (shares <= 1)).all()
    ):
        raise InputError(
            "a Storage needs a baseline from least_kw to most_kw, finite energies of at least 0, "
            "and a keeps and an efficiency above 0 and at most 1"
        )
    if efficiency.min() < 1 and np.ptp(keeps):
        raise InputError("devices whose efficiency is below 1 must all have the same `keeps`")
    rooms = rooms.clip(0)
    stores = _Stores._make((*rooms, keeps, np.sqrt(efficiency)))
    parts = np.array_split(rooms, min(_PARTS_OF_A_DAY, day.count), axis=2)
    means = np.stack([part.mean(2).T for part in parts], axis=2)
    means = (means / means.mean((0, 2), keepdims=True).clip(1e-12)).reshape(len(plans), -1)
    sizes = means.mean(1)
    able = np.flatnonzero(rooms[:2].any((0, 2)) & rooms[2:].any((0, 2)))
    features = means[able] / sizes[able, None]
    groups = [able[rows] for rows in groups_of(features, sizes[able], most)]
    return baseline, [
        _envelope(rows, _Stores(*(own[rows] for own in stores)), sizes[rows], day.hours)
        for rows in groups
    ]


def _envelope(devices: np.ndarray, own: _Stores, sizes: np.ndarray, hours: float) -> Envelope:
    share, one_way = (sizes / sizes.sum())[:, None], own.one_way[:, None]
    keeps = float(share[:, 0] @ own.keeps) if np.ptp(own.keeps) else float(own.keeps[0])
    low, high = -(own.behind_kwh / share).min(0), (own.ahead_kwh / share).min(0)
    # By member: how far the pool's level may fall, and rise, in a period.
    fall, rise = hours * own.less_kw / one_way / share, hours * own.more_kw * one_way / share
    # A member that leaks faster than the pool must make up for it, out of half its room at most.
    leak = (keeps - own.keeps)[:, None]
    if leak.any():
        rate = 2 * np.abs(leak).clip(1e-15)
        high[:-1] = np.minimum(high[:-1], (np.where(leak > 0, rise, fall) / rate).min(0)[1:])
        low[:-1] = np.maximum(low[:-1], -(np.where(leak > 0, fall, rise) / rate).min(0)[1:])
        ends = leak * low[:-1], leak * high[:-1]
        rise[:, 1:] -= np.maximum(*ends)
        fall[:, 1:] += np.minimum(*ends)
    gain_in, gain_out = 1 / float((share / one_way).sum()), 1 / float((share * one_way).sum())

    def split(levels: np.ndarray) -> np.ndarray:
        change = share * (levels - own.keeps[:, None] * np.r_[0.0, levels[:-1]]) / hours
        return change * np.where(change > 0, 1 / one_way, one_way)

    less_kw, more_kw = fall.min(0) / hours / gain_out, rise.min(0) / hours / gain_in
    return Envelope(
        devices, less_kw.clip(0), more_kw.clip(0), low, high, split, keeps, gain_in, gain_out
    )
