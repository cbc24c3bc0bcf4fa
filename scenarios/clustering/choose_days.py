"""Choosing the real days that stand for a year of profiles.

Bids have no part in the choice, and the days are not rescaled to the year's energy.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import ClusterError, kmeans2

from ...market.errors import InputError
from ..format.profiles import Profiles

_RESTARTS, _ITERATIONS = 30, 30


@dataclass(frozen=True)
class Representative:
    day: int
    """Counted from 1."""
    members: tuple[int, ...]
    """The days that it stands for, itself among them."""
    peak: bool = False
    own_name: str = ""
    """What the scenario calls the day, if it names its days."""

    @property
    def name(self) -> str:
        return self.own_name or f"day-{self.day}"

    @property
    def weight(self) -> int:
        return len(self.members)


@dataclass(frozen=True)
class ProfileError:
    """Clustered less original, as a share of the original's magnitude."""

    profile: str
    energy: float
    peak: float


def choose_days(
    profiles: Profiles, per_day: int, count: int, seed: int, peak_day: int | None = None
) -> list[Representative]:
    """`count` days in calendar order. A `peak_day` is one of them, and stands only for itself."""
    shapes = np.hstack([_scaled(values).reshape(-1, per_day) for values in profiles.values()])
    if count > len(shapes):
        raise InputError(f"--days {count} is more than the {len(shapes):,} that there are")
    kept = [Representative(peak_day, (peak_day,), peak=True)] if peak_day else []
    days = np.array([day for day in range(1, len(shapes) + 1) if day != peak_day], dtype=int)
    shapes, clusters = shapes[days - 1], count - len(kept)
    if clusters < 1:
        raise InputError("--keep-peak takes one of the days, so it needs --days 2 or more")
    if (distinct := len({shape.tobytes() for shape in shapes})) < clusters:
        raise InputError(
            f"the profiles have too few different days for --days {count}; "
            f"--days {distinct + len(kept)} already gives them exactly"
        )
    labels = _best_labels(shapes, clusters, seed)
    for label in range(clusters):
        members = days[labels == label]
        # Rounded, so that the earliest of equally near days wins on every machine.
        nearest = _distances(shapes[labels == label]).round(9).argmin()
        kept.append(Representative(int(members[nearest]), tuple(map(int, members))))
    return sorted(kept, key=lambda each: each.day)


def profile_errors(
    profiles: Profiles, per_day: int, chosen: Sequence[Representative]
) -> list[ProfileError]:
    errors, weights = [], np.array([each.weight for each in chosen])
    for name, values in profiles.items():
        year = np.array(values).reshape(-1, per_day)
        days = year[[each.day - 1 for each in chosen]]
        # By magnitude, as an imbalance may sum to nothing over a year.
        energy, peak = np.abs(year).sum(), np.abs(year).max()
        gained = weights @ days.sum(axis=1) - year.sum()
        shares = (gained / energy, np.abs(days).max() / peak - 1) if peak else (0, 0)
        errors.append(ProfileError(name, *map(float, shares)))
    return errors


def _scaled(values: Sequence[float]) -> NDArray[np.float64]:
    """From 0 to 1, so that no profile dominates by its unit."""
    series = np.array(values, dtype=float)
    # Adding zero makes -0.0 the same bytes as 0.0.
    return (series - series.min()) / (np.ptp(series) or 1.0) + 0.0


def _distances(shapes: NDArray[np.float64]) -> NDArray[np.float64]:
    """Squared, from their centre."""
    return np.square(shapes - shapes.mean(axis=0)).sum(axis=1)


def _best_labels(shapes: NDArray[np.float64], clusters: int, seed: int) -> NDArray[np.int32]:
    options = {"minit": "++", "missing": "raise", "seed": np.random.default_rng(seed)}
    attempts = []
    for _ in range(_RESTARTS):
        with suppress(ClusterError):
            attempts.append(kmeans2(shapes, clusters, _ITERATIONS, **options)[1])
    if not attempts:
        raise InputError(f"the days are too alike to form {clusters} groups; ask for fewer --days")
    return min(
        attempts,
        key=lambda labels: sum(_distances(shapes[labels == k]).sum() for k in range(clusters)),
    )
