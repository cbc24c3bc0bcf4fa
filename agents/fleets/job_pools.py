"""Pools of devices that must draw some energy in time, such as cars.

A pool first draws less, and each member gives up its share of that period's baseline. It then
draws more, and each takes back its share of all that was given up. That share is at most the
member's greatest in any period, which sets how fast the pool may catch up.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...market.errors import InputError
from .devices import DeviceDay, Job
from .grouping import groups_of
from .pool import Envelope

# Members differ in their start and their baseline's end, and less harmfully in their deadline.
_FEATURE_WEIGHTS = (1.0, 1.0, 0.3)
_MOST_TRIES = 12


def pool_jobs(
    plans: Sequence[Sequence[Job]], day: DeviceDay, most: int
) -> tuple[np.ndarray, list[Envelope]]:
    """Each device's baseline, and the pools: so many for every 24 hours."""
    length_h, baselines = day.count * day.hours, np.zeros((len(plans), day.count))
    if not (owned := [(i, *job) for i, jobs in enumerate(plans) for job in jobs if job.energy_kwh]):
        return baselines, []
    owners, start, end, energy, power = np.array(owned, float).T
    fits = (start >= 0) & (end <= length_h + 1e-9) & (energy > 0) & (power > 0) & np.isfinite(power)
    if not (fits & (energy <= (end - start) * power + 1e-9)).all():
        raise InputError(
            f"a Job must lie within the day's {length_h:g} h, and be long enough for its energy"
        )
    done, edges, owners = (
        start + energy / power,
        np.arange(day.count + 1) * day.hours,
        owners.astype(int),
    )

    def at_full_power(until: np.ndarray) -> np.ndarray:
        within_h = np.minimum(until[:, None], edges[1:]) - np.maximum(start[:, None], edges[:-1])
        return power[:, None] * np.where(within_h > 1e-12, within_h, 0.0) / day.hours

    baseline = at_full_power(done)
    room = (at_full_power(end) - baseline).clip(0)
    np.add.at(baselines, owners, baseline)
    # One that has no time to spare would keep its whole pool from catching up.
    able = np.flatnonzero(end - done > 1e-9)
    features = np.c_[start, done, end][able] * _FEATURE_WEIGHTS
    groups = [
        able[rows] for rows in groups_of(features, energy[able], most * math.ceil(length_h / 24))
    ]
    pools = (_envelope(owners[rows], baseline[rows], room[rows], day.hours) for rows in groups)
    return baselines, [pool for pool in pools if pool]


def _envelope(
    devices: np.ndarray, baseline: np.ndarray, room: np.ndarray, hours: float
) -> Envelope | None:
    total = baseline.sum(0)
    if not len(drawing := np.flatnonzero(total)):
        return None
    shares = baseline[:, drawing] / total[drawing]
    # Where few members draw, each has a large share. Leaving such periods out speeds the rest up.
    thinness = (shares / (baseline + room).max(1, keepdims=True).clip(1e-12)).max(0)
    best, chosen = 0.0, None
    for limit in np.unique(np.quantile(thinness, np.linspace(0, 1, _MOST_TRIES), method="lower")):
        periods, greatest = drawing[thinness <= limit], shares[:, thinness <= limit].max(1)
        less_kw, more_kw, after = np.zeros_like(total), np.zeros_like(total), periods[-1] + 1
        less_kw[periods] = total[periods]
        more_kw[after:] = (room[greatest > 0, after:] / greatest[greatest > 0, None]).min(0)
        if (worth := _delay(less_kw, more_kw)) > best:
            best, chosen = worth, (less_kw, more_kw)
    if not chosen:
        return None
    less_kw, more_kw = chosen

    def split(levels: np.ndarray) -> np.ndarray:
        change_kw, shifted = np.diff(levels, prepend=0.0) / hours, np.zeros_like(baseline)
        shifted[:, drawing] = shares * (change_kw * (less_kw > 0)).clip(-total, 0)[drawing]
        owed, back_kw = -shifted.sum(1), (change_kw * (more_kw > 0)).clip(0)
        return shifted + np.outer(owed, back_kw / back_kw.sum()) if back_kw.any() else 0 * shifted

    low_kwh = -hours * np.cumsum(less_kw)
    return Envelope(devices, less_kw, more_kw, low_kwh, np.zeros_like(total), split)


def _delay(less_kw: np.ndarray, more_kw: np.ndarray) -> float:
    """The most energy × time by which a pool can be late: its worth if prices fall evenly."""
    energy = min(less_kw.sum(), more_kw.sum())
    return float(
        np.minimum(np.minimum(less_kw.cumsum(), more_kw[::-1].cumsum()[::-1]), energy).sum()
    )
