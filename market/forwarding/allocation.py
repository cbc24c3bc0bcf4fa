"""Operating envelopes: how a DSO shares its grid's room among connections, knowing no price.

Each envelope begins as one safe point, as near to no injection as may be. It then grows both ways,
as bids from that point that a rule trims. So any use of the envelopes is as safe as forwarded bids.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ..arrays import Vector
from ..bids.bid import DIRECTIONS, NEGLIGIBLE_MW, Bid, Direction, sign
from ..formulations.formulation import Flow
from ..grids.headroom import Headroom
from ..solvers.program import Program
from .trimming import Trim, apply_rule

Clear = Callable[[Mapping[int, Bid]], Mapping[int, float]]
"""The cheapest activations of these bids that make the grid safe."""

# A use of a limit below this share of its largest is rounding.
_NOISE = 1e-10
# A duty is shared ever more finely: each pass has so many pieces on either side of the last result.
_PASSES, _PIECES = 3, 4
# Times the dearest price of a volume that is free to move.
_IF_TIED = 100.0
# Of the highest safe cap. The rest is shared out, as others would else get no room at all.
_HALVINGS, _CAP_SHARE = 8, 0.8


class Connection(NamedTuple):
    """One FSP at one bus, or a whole grid below. Each figure is an injection in MW."""

    owner: str
    bus: str
    schedule_mw: float
    lowest_mw: float
    highest_mw: float
    free_mw: tuple[float, float]
    """The part of that range that it can keep to, whatever other periods and bids need."""
    zero_mw: float = 0.0
    """From here its limits are measured."""
    customers: int = 1

    @property
    def resting_mw(self) -> float:
        return min(max(self.zero_mw, self.free_mw[0]), self.free_mw[1])

    def end_mw(self, direction: Direction) -> float:
        return self.highest_mw if direction == "up" else self.lowest_mw

    def weight(self, direction: Direction, allocation: str) -> float:
        """How fast its limit grows beside the others'."""
        if allocation != "pro-rata":
            return self.customers
        ends = self.end_mw(direction), self.resting_mw
        return max(abs(mw - self.zero_mw) for mw in ends) or self.highest_mw - self.lowest_mw or 1.0


def capped_points(
    connections: Sequence[Connection], allocation: str, is_safe: Callable[[list[float]], bool]
) -> list[float] | None:
    """For a grid that cannot take the schedules of those with tied bids: each is cut to one level.
    None if not even zero is safe."""
    away = [own.resting_mw - own.zero_mw for own in connections]
    each = zip(connections, away, strict=True)
    weights = [own.weight("up" if mw > 0 else "down", allocation) for own, mw in each]

    def at(level: float) -> list[float]:
        cut = np.clip(away, *(way * level * np.array(weights) for way in (-1, 1))).tolist()
        each = zip(connections, cut, strict=True)
        return [min(max(own.zero_mw + mw, own.lowest_mw), own.highest_mw) for own, mw in each]

    low, high = 0.0, max((abs(mw) / x for mw, x in zip(away, weights, strict=True)), default=0.0)
    if at(low) == at(high) or not is_safe(at(low)):
        return None
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if is_safe(at(middle)) else (low, middle)
    return at(_CAP_SHARE * low)


def safe_points(
    connections: Sequence[Connection], allocation: str, clear: Clear, first_key: int
) -> list[float]:
    """For a grid that is unsafe with all at rest. Under `most` they move as little as they can in
    all. Otherwise the squares of their moves count, so that those who help alike share the duty."""
    moves = list(product(connections, DIRECTIONS))
    weights = [own.weight(way, allocation) for own, way in moves]

    def solve(cuts: Sequence[Sequence[float]], top: float) -> list[float]:
        bids, owners = dict[int, Bid](), list[int]()
        for i, ((own, way), weight) in enumerate(zip(moves, weights, strict=True)):
            whole = sign(way) * (own.end_mw(way) - own.resting_mw)
            free = abs(own.free_mw[way == "up"] - own.resting_mw)
            edges = sorted({0.0, free, whole, *(mw for mw in cuts[i] if 0 < mw < whole)})
            for low, high in (pair for pair in pairwise(edges) if pair[1] - pair[0] > 1e-12):
                price = 0.01 + min((low + high) / 2 / weight / top, 2.0) if top else 1.0
                price *= sign(way) * (_IF_TIED if low >= free else 1.0)
                bids[first_key + len(bids)] = Bid(
                    f"{len(bids):07}", own.bus, way, high - low, price
                )
                owners.append(i)
        cleared = clear(bids)
        return np.bincount(owners, [cleared.get(key, 0.0) for key in bids], len(moves)).tolist()

    found = solve([()] * len(moves), 0.0)
    step = top = max((mw / weight for mw, weight in zip(found, weights, strict=True)), default=0.0)
    for _ in range(_PASSES if allocation != "most" and top and connections[1:] else 0):
        step /= _PIECES
        near = range(-_PIECES, _PIECES + 1)
        each = zip(found, weights, strict=True)
        found = solve([[mw + k * step * weight for k in near] for mw, weight in each], top)
    net = np.reshape(found, (-1, 2)) @ [sign(way) for way in DIRECTIONS]
    return [own.resting_mw + mw for own, mw in zip(connections, net.tolist(), strict=True)]


def growth(
    connections: Sequence[Connection], points: Sequence[float], allocation: str, first: int
) -> tuple[dict[int, Bid], Callable[[Flow, Mapping[int, Bid]], dict[int, Trim]]]:
    """What each would like beyond its point, and the rule that trims that.

    A connection's bids have the keys `first` + twice its place, upward, and the next, downward.
    """
    bids, starts, weights = dict[int, Bid](), dict[int, float](), dict[int, float]()
    for i, (own, mw) in enumerate(zip(connections, points, strict=True)):
        for key, way in enumerate(DIRECTIONS, first + 2 * i):
            if (volume_mw := sign(way) * (own.end_mw(way) - mw)) > NEGLIGIBLE_MW:
                bids[key] = Bid(str(key), own.bus, way, volume_mw, 0.0)
                starts[key], weights[key] = (
                    sign(way) * (mw - own.zero_mw),
                    own.weight(way, allocation),
                )

    def rule(limits: Headroom, wanted: Mapping[int, Bid]) -> dict[int, Trim]:
        if not wanted:
            return {}
        uses = np.array(list(limits.pushes(wanted.values())))
        uses[uses < _NOISE * uses.max(axis=0)] = 0.0
        volumes = np.array([bid.volume_mw for bid in wanted.values()])
        rows = np.flatnonzero(volumes @ uses > limits.room)
        uses, room = uses[:, rows], limits.room[rows]
        if allocation == "most":
            kept = _most(uses, room, volumes)
        else:
            own = (np.array([each[key] for key in wanted]) for each in (starts, weights))
            kept = _rising_together(uses, room, volumes, *own)
        slack = np.divide(room - kept @ uses, uses, out=np.full_like(uses, np.inf), where=uses > 0)
        return {
            key: Trim(float(mw), allocation, limits.name(int(rows[slack[i].argmin()])))
            for i, (key, mw) in enumerate(zip(wanted, kept, strict=True))
            if mw < volumes[i] - NEGLIGIBLE_MW
        }

    return bids, partial(apply_rule, rule, interface=True)


def _rising_together(
    uses: Vector, room: Vector, volumes: Vector, starts: Vector, weights: Vector
) -> Vector:
    """All limits are one level × their weights. The level rises, and each stops at its volume, or
    once a limit that it presses on is full."""
    kept, is_rising = volumes * ~uses.any(axis=1), np.asarray(uses.any(axis=1))

    def at(level: float) -> Vector:
        return np.where(is_rising, np.clip(level * weights - starts, 0.0, volumes), kept)

    while is_rising.any():
        levels = np.unique((np.array([starts, starts + volumes]) / weights)[:, is_rising])
        # Between two of these, each use is a straight line.
        low, high, watched = 0, levels.size, uses[is_rising].any(axis=0)
        while high - low > 1:
            middle = (low + high) // 2
            fits = (at(levels[middle]) @ uses <= room)[watched].all()
            low, high = (middle, high) if fits else (low, middle)
        if high == levels.size:
            return at(levels[low])
        before, after = at(levels[low]), at(levels[high])
        left, more = np.maximum(room - before @ uses, 0.0), (after - before) @ uses
        shares = np.divide(left, more, out=np.full_like(left, np.inf), where=more > 0)
        kept = before + (share := min(shares.min(), 1.0)) * (after - before)
        is_full = shares <= share * (1 + _NOISE)
        is_rising &= ~uses[:, is_full].any(axis=1) & is_full.any()
    return kept


def _most(uses: Vector, room: Vector, volumes: Vector) -> Vector:
    if not room.size:
        return volumes
    program, unit = Program(), float(volumes.max())
    variables = [program.variable(0.0, mw / unit, -1.0) for mw in volumes.tolist()]
    for use, most in zip(uses.T, room.tolist(), strict=True):
        scale = float(use.max())
        terms = ((variables[i], float(use[i]) / scale) for i in np.flatnonzero(use).tolist())
        program.row(terms, -math.inf, most / scale / unit)
    solution = program.solve()
    assert solution, "no use at all is always possible"
    return np.clip([unit * solution.values[own] for own in variables], 0.0, volumes)
