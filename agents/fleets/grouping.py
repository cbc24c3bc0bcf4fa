"""Sorting devices into a few groups of like ones."""

import numpy as np

# So that no pool's bids are one device's data, wherever there are enough of them.
LEAST_MEMBERS = 3
_REFINEMENTS = 10


def groups_of(features: np.ndarray, weights: np.ndarray, most: int) -> list[np.ndarray]:
    """The rows of each group. The one that varies most is halved in turn; then comes k-means."""
    if not len(features):
        return []
    groups = [np.arange(len(features))]

    def scatter(rows: np.ndarray) -> float:
        if len(rows) < 2 * LEAST_MEMBERS:
            return 0.0
        return float(weights[rows] @ ((features[rows] - features[rows].mean(0)) ** 2).sum(1))

    while len(groups) < most:
        scatters = [scatter(rows) for rows in groups]
        if max(scatters) <= 1e-12:
            break
        rows = groups.pop(int(np.argmax(scatters)))
        centred = features[rows] - features[rows].mean(0)
        along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
        cut = min(max(int((along < 0).sum()), LEAST_MEMBERS), len(rows) - LEAST_MEMBERS)
        groups += np.split(rows[np.argsort(along, kind="stable")], [cut])
    for _ in range(_REFINEMENTS if groups[1:] else 0):
        centres = np.array([features[rows].mean(0) for rows in groups])
        nearest = ((centres**2).sum(1) - 2 * features @ centres.T).argmin(1)
        if np.bincount(nearest, minlength=len(groups)).min() < LEAST_MEMBERS:
            break
        groups = [np.flatnonzero(nearest == k) for k in range(len(groups))]
    return sorted(groups, key=min)
