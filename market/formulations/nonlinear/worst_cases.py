"""The worst that someone who cannot see a lossy grid can do to each limit with a set of bids.

On a tree, a voltage is worst with all bids of one direction. A current need not be: it is highest
when the bids behind it export and all others pull the voltage down. So the search starts from those
two corners, and follows each limit's own slopes from there.

No slope shows what a regulator or a switched capacitor does as it steps. A grid that has any is
also tried with many uses, and the bids that take part in one that comes near a limit get less room.
"""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...arrays import Vector
from ...bids.bid import Bid, sign
from ...grids.headroom import Headroom
from .flow import PhasorFlow, Point

_BUSES_AT_ONCE = 128
_MOST_CLIMBS = 4
# A limit is searched if it would break with this multiple of the gain that its slopes promise.
_CAUTION = 2.0
# In precisions: what kept volumes may overstep, and the gain that is not worth a power flow.
_SLACK = 4.0
_SMALL_GAIN = 100.0
# So many uses are tried, or on a large grid fewer. Of those that fail, so many each cut the room.
_TRIES, _FEWEST_TRIES, _TRIED_UNKNOWNS, _CUTS, _CUT_TO = 200, 24, 500_000, 3, 0.85
# Of the way to the worst corner, with the controls held.
_FURTHER = 0.3


@dataclass(frozen=True)
class _Visit:
    mw: Vector
    """The activation at each bus that has a bid."""
    point: Point
    values: Vector


@dataclass(frozen=True)
class _Tangent:
    row: int
    offset: float
    slopes: Vector

    def at(self, mw: Vector) -> float:
        return self.offset + float(self.slopes @ mw)


class SearchedWorstCases:
    """`flow` must have a solution. A limit that it already breaks may get no worse."""

    def __init__(self, flow: PhasorFlow, bids: Collection[Bid], _: bool = True) -> None:
        """The interface's limits always count, as nobody above can know the losses."""
        point = flow.solution()
        assert point
        self._flow, self._limits = flow, flow.every_limit()
        self._place = {bus: i for i, bus in enumerate(dict.fromkeys(bid.bus for bid in bids))}
        self._buses = np.array([flow.index[bus] for bus in self._place], dtype=np.intp)
        self._bid_places = np.array([self._place[bid.bus] for bid in bids], dtype=np.intp)
        self._signs = np.array([sign(bid.direction) for bid in bids])
        self._base = _Visit(np.zeros(len(self._place)), point, self._limits.values(point.unknowns))
        self._bound = np.maximum(self._limits.bound, self._base.values)
        self._open(np.array([bid.volume_mw for bid in bids]))
        self._range_mw = self._high - self._low

        excess = self._base.values + self._gains(self._base) - self._bound
        # The interface is always among them, so that the list is never empty.
        rows = {*np.flatnonzero(self._limits.leading(excess) > 0).tolist(), excess.size - 1}
        self._tangents = [self._tangent(row, self._base) for row in sorted(rows)]
        full = self._base.values + self._limits.precision >= self._bound
        self._lasting = [tangent for tangent in self._tangents if full[tangent.row]]
        self._cuts: list[_Tangent] = []
        """For the steps of its controls. Each is as if a tangent of the limit that was broken."""

    def headroom(self, share: float) -> Headroom:
        tangents = [*self._lasting, *self._tangents, *self._cuts]
        room = np.array([max(self._bound[t.row] - t.offset, 0.0) for t in tangents])
        slopes = np.array([tangent.slopes for tangent in tangents])
        return Headroom(
            share * room,
            lambda buses: slopes[:, [self._place[bus] for bus in buses]].T,
            lambda i: self._limits.name(tangents[i].row),
        )

    def look_at(self, volumes_mw: Vector) -> bool:
        """It also renews the tangents."""
        self._open(volumes_mw)
        starts, suspicion = self._starts()
        known, safe = {tangent.row for tangent in self._tangents}, True
        excess, renewed = suspicion - self._bound, []
        # A row that a neighbour outdoes needs a look too, but only once all others hold.
        first = sorted(known.union(np.flatnonzero(self._limits.leading(excess) > 0).tolist()))
        others = np.setdiff1d(np.flatnonzero(excess > _SLACK * self._limits.precision), first)
        for rows in (first, others.tolist()):
            for row in rows if safe else ():
                visit, tangent = self._climb(row, starts[row], excess[row] > 0)
                slack = _SLACK * self._limits.precision[row]
                holds = self._most(tangent) <= self._bound[row] + slack
                safe &= holds
                if row in known or not holds:
                    # An older tangent that does not overstate the quantity here is still of use.
                    older = (t for t in self._tangents if t.row == row)
                    renewed += [t for t in older if t.at(visit.mw) < visit.values[row] - slack]
                    renewed.append(tangent)
        self._tangents = renewed
        return safe and self._steps_hold() and not self._collapsed

    def _steps_hold(self) -> bool:
        flow, base, limits = self._flow, self._base, self._limits
        if (steps := flow.steps_at(base.point)) is None or not (self._high > self._low).any():
            return True
        count = min(max(_TRIED_UNKNOWNS // base.point.unknowns.size, _FEWEST_TRIES), _TRIES)
        shares = np.random.default_rng(0).random((count, self._low.size))
        if 2**self._low.size <= 3 * count:
            corners = np.array(list(product((0.0, 1.0), repeat=self._low.size)))
            shares = np.r_[shares[: count // 2], corners]
        else:
            shares[::2] = shares[::2].round()
        visits = [self._visit(mw, base) for mw in self._low + shares * (self._high - self._low)]
        if all(flow.steps_at(visit.point) == steps for visit in self._visits.values()):
            return True
        # The uses in between are not tried, so each of these must also hold a little further on.
        slopes, failed = limits.responses(base.point, self._buses, flow.mva_per_mw), []
        rises, falls = np.maximum(slopes, 0.0), np.minimum(slopes, 0.0)
        for visit in visits:
            gains = (self._high - visit.mw) @ rises + (self._low - visit.mw) @ falls
            over = (visit.values + _FURTHER * gains - self._bound) / limits.tolerance
            if over[row := int(over.argmax())] > 0.5:
                failed.append((over[row], row, visit.mw))
        for _, row, mw in sorted(failed, key=lambda own: -own[0])[:_CUTS]:
            use = self._most(_Tangent(row, 0.0, mw))
            self._cuts.append(_Tangent(row, float(self._bound[row]) - _CUT_TO, mw / use))
        return not failed

    def overloads_mw(self) -> Vector:
        limits, (starts, suspicion) = self._limits, self._starts()
        overloads = np.zeros(len(self._flow.grid.lines))
        suspects = limits.is_thermal & (limits.leading(suspicion - limits.bound) > 0)
        for row in np.flatnonzero(suspects).tolist():
            excess = self._most(self._climb(row, starts[row], True)[1]) - limits.bound[row]
            if excess > limits.tolerance[row]:
                overloads[limits.subject[row]] = max(overloads[limits.subject[row]], excess)
        return overloads

    def _open(self, volumes_mw: Vector) -> None:
        self._low, self._high = (
            way * np.bincount(self._bid_places, volumes_mw * (self._signs == way), len(self._place))
            for way in (-1.0, 1.0)
        )
        self._visits: dict[bytes, _Visit] = {self._base.mw.tobytes(): self._base}
        self._collapsed = False

    def _starts(self) -> tuple[list[_Visit], Vector]:
        """For each row, the worse of the two corners, and a cautious guess at its worst value."""
        corners = [self._visit(mw, self._base) for mw in (self._low, self._high)]
        guesses = np.array([visit.values + _CAUTION * self._gains(visit) for visit in corners])
        worse = np.argmax([visit.values for visit in corners], axis=0)
        return [corners[i] for i in worse.tolist()], np.choose(worse, guesses)

    def _visit(self, mw: Vector, near: _Visit) -> _Visit:
        """Where the grid has no solution, a point on the way there."""
        if (key := (mw + 0.0).tobytes()) not in self._visits:
            mva = np.zeros(len(self._flow.index), complex)
            mva[self._buses] = self._flow.mva_per_mw * mw
            if point := self._flow.after(mva, near.point):
                self._visits[key] = _Visit(mw, point, self._limits.values(point.unknowns))
            else:
                self._collapsed = True
                self._visits[key] = near  # In case halving gets no further.
                self._visits[key] = self._visit((mw + near.mw) / 2, near)
        return self._visits[key]

    def _gains(self, visit: _Visit) -> Vector:
        """For each row, the most that its slopes promise within the volumes."""
        gains = np.zeros_like(visit.values)
        above, below = self._high - visit.mw, self._low - visit.mw
        free = np.flatnonzero(above > below)
        for first in range(0, free.size, _BUSES_AT_ONCE):
            part = free[first : first + _BUSES_AT_ONCE]
            slopes = self._limits.responses(visit.point, self._buses[part], self._flow.mva_per_mw)
            gains += np.maximum(slopes * above[part, None], slopes * below[part, None]).sum(axis=0)
        return gains

    def _climb(self, row: int, visit: _Visit, suspect: bool) -> tuple[_Visit, _Tangent]:
        """If the top is no corner, the quantity is concave there, and the tangent lies above it."""
        tangent = self._tangent(row, visit)
        for _ in range(_MOST_CLIMBS if suspect else 0):
            if self._most(tangent) - visit.values[row] <= _SMALL_GAIN * self._limits.precision[row]:
                break
            mw = np.where(tangent.slopes > 0, self._high, self._low)
            mw = np.where(tangent.slopes == 0, visit.mw, mw)
            ways = (self._visit(visit.mw + (mw - visit.mw) / n, visit) for n in (1, 2, 4))
            value = visit.values[row]
            if (higher := next((way for way in ways if way.values[row] > value), None)) is None:
                break
            visit, tangent = higher, self._tangent(row, higher)
        return visit, tangent

    def _tangent(self, row: int, visit: _Visit) -> _Tangent:
        slopes = self._limits.slopes(visit.point, np.array([row]))[0, self._buses]
        slopes = self._flow.per_activation(slopes)
        # A bid whose whole effect is lost in the precision must not be cut for this limit.
        slopes[abs(slopes) * self._range_mw * slopes.size < self._limits.precision[row]] = 0.0
        return _Tangent(row, float(visit.values[row] - slopes @ visit.mw), slopes)

    def _most(self, tangent: _Tangent) -> float:
        return tangent.at(np.where(tangent.slopes > 0, self._high, self._low))
