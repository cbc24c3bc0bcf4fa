"""Running totals, such as batteries' charges, each at its cheapest under given prices.

A chain's least cost is convex in its total, so it is a list of pieces in merit order. Each step
adds its own pieces. A lower bound then takes the cheapest for good, and an upper bound drops the
dearest. All chains take a step at once, as a solver's call for each would be far slower.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Indices, Vector

_ROUNDING = 1e-10


@dataclass(frozen=True)
class Chains:
    """Every total starts at 0, and each step adds weight × amount for some of the amounts."""

    members: Indices
    """By chain, step and place: an amount's number, or -1."""
    weights: Vector
    least: Vector
    most: Vector
    """These three are by amount."""
    low: Vector
    high: Vector
    """Of the totals, by chain and step."""

    def totals(self, amounts: Vector) -> Vector:
        return np.append(self.weights * amounts, 0.0)[self.members].sum(axis=2).cumsum(axis=1)

    def cheapest(self, costs: Vector) -> tuple[Vector, Vector] | None:
        """The amounts, and what a unit of each total is worth. None if a chain has no solution."""
        start = np.where(self.weights > 0, self.least, self.most)
        slopes = np.append(costs / self.weights, np.inf)
        left = np.append(abs(self.weights) * (self.most - self.least), 0.0)
        taken, floors = np.zeros_like(left), self.totals(start)
        count, steps = self.low.shape
        pieces, raised = np.zeros((count, 0), np.intp), np.zeros(count)
        worth = np.zeros((2, count, steps))
        for t in range(steps):
            pieces = np.hstack([pieces, self.members[:, t]])
            is_open = left[pieces] > 0
            order = np.argsort(np.where(is_open, slopes[pieces], np.inf), axis=1, kind="stable")
            pieces = np.take_along_axis(pieces, order[:, : is_open.sum(axis=1).max()], axis=1)
            lengths, floor = left[pieces], floors[:, t] + raised
            need, room = np.maximum(self.low[:, t] - floor, 0.0), self.high[:, t] - floor
            if (need > np.minimum(lengths.sum(axis=1), room) + _ROUNDING).any():
                return None
            before = lengths.cumsum(axis=1) - lengths
            forced = np.clip(need[:, None] - before, 0.0, lengths)
            kept = np.clip(room[:, None] - before, forced, lengths)
            taken[pieces] += forced
            left[pieces], raised = kept - forced, raised + need
            worth[0, :, t] = slopes[pieces].max(axis=1, where=forced > 0, initial=-np.inf)
            worth[1, :, t] = slopes[pieces].min(axis=1, where=kept < lengths, initial=np.inf)
        later = np.zeros(count)
        for t in reversed(range(steps)):
            worth[0, :, t] = later = np.clip(later, *worth[:, :, t])
        amounts = start + (taken + left * (slopes < 0))[:-1] / self.weights
        return np.clip(amounts, self.least, self.most), worth[0]
