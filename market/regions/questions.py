"""The prices of MW and Mvar at which a DSO looks for the next point of its region.

Each point is the cheapest on a polygon of prices. A corner of those polygons is a face of the
points' hull, and the best dispatch at its prices lies farthest below that face.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import numpy as np

from .region import Delivery

Prices = tuple[float, float]
# Times the usual price: the highest that are tried.
HIGHEST = 10.0, 3.0
# A parent seldom pays more for a Mvar than this share of the usual price of a MW.
_MVAR_WORTH = 0.1
# Of the range of costs: a face that may be too dear by less is left alone.
_CLOSE = 1e-5


class Questions:
    def __init__(self, usual_price: float, prices_mvar: bool = True) -> None:
        self._usual = usual_price
        self._highest = mw, mvar = HIGHEST[0] * usual_price, HIGHEST[1] * usual_price * prices_mvar
        self._box = [(-mw, -mvar), (mw, -mvar), (mw, mvar), (-mw, mvar)]
        self._asked: list[Prices] = []
        self._answers: list[tuple[Prices, Delivery]] = []
        self._polygons: dict[Delivery, list[Prices]] = {}

    def __iter__(self) -> Iterator[Prices]:
        """The first has no prices. The caller `note`s each answer, if there is one."""
        mw, mvar = self._highest
        every = dict.fromkeys(product((0.0, mw, -mw), (0.0, mvar, -mvar)))
        first = sorted(every, key=lambda prices: abs(prices[1]))
        while prices := first.pop(0) if first else self._next():
            self._asked.append(prices)
            yield prices

    def note(self, prices: Prices, point: Delivery) -> None:
        self._answers.append((prices, point))
        if point in self._polygons:
            return
        own = self._box
        for other, polygon in self._polygons.items():
            self._polygons[other] = _where_cheaper(polygon, other, point)
            own = _where_cheaper(own, point, other)
        self._polygons[point] = own

    def _next(self) -> Prices | None:
        """That of the face whose middle may be most too dear, if a parent might choose it."""
        if not self._answers:
            return None
        points = np.array([point[:3] for point in self._polygons])
        corners = np.array([corner for own in self._polygons.values() for corner in own])
        totals = points[:, 2] + corners @ points[:, :2].T
        least = totals.min(axis=1, keepdims=True)
        on_face = totals <= least + 1e-9 * (1 + abs(least))
        middles = on_face @ points / on_face.sum(axis=1, keepdims=True)
        prices = np.array([own for own, _ in self._answers])
        answers = np.array([point[:3] for _, point in self._answers])
        bounds = answers[:, 2] + ((answers[:, :2] - middles[:, None, :2]) * prices).sum(axis=2)
        unusual = 1 + abs(corners) @ [1.0, 1 / _MVAR_WORTH] / self._usual
        gaps = (middles[:, 2] - bounds.max(axis=1)) / unusual**2
        is_new = abs(corners[:, None] - self._asked).max(axis=2).min(axis=1) > 1e-6 * self._usual
        best = int(np.argmax(gaps := gaps * is_new))
        is_worth_it = gaps[best] > _CLOSE * np.ptp(points[:, 2]) + 1e-7
        return (corners.item(best, 0), corners.item(best, 1)) if is_worth_it else None


def _where_cheaper(polygon: Sequence[Prices], point: Delivery, other: Delivery) -> list[Prices]:
    mw, mvar, cost = (a - b for a, b in zip(point[:3], other[:3], strict=True))
    corners = [(own, cost + mw * own[0] + mvar * own[1]) for own in polygon]
    kept = []
    for (a, at_a), (b, at_b) in pairwise([*corners, *corners[:1]]):
        if at_a <= 0:
            kept.append(a)
        if at_a * at_b < 0:
            share = at_a / (at_a - at_b)
            kept.append((a[0] + share * (b[0] - a[0]), a[1] + share * (b[1] - a[1])))
    return kept
