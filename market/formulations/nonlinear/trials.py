"""Dispatches of a lossy grid's bids, each with what a power flow finds."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Vector
from ...bids.bid import Bid, sign
from ...grids.limits import Limit
from .flow import FINEST_MW, NEAR, PhasorFlow, Phasors, Point

# From here each power flow takes so long that a `coarse` curve gets fewer points.
_MANY_BUSES, _COARSEST = 2000, 4.0
# The same for any curve of a power flow that `is_slow`.
_SLOW_BUSES, _SLOW_COARSEST = 800, 16.0
_RECENT = 100


@dataclass(eq=False, slots=True)
class Trial:
    mw: Vector
    """By bid."""
    cost: float
    flow_mw: float
    flow_slopes: Vector
    """For a MW of each bid."""
    unknowns: Phasors
    excess: Vector
    """Over each limit."""
    worst: float
    """The greatest excess, in precisions."""
    near: list[int] | None = None
    prices: dict[int, float] = field(default_factory=dict)
    """Of the limits that bind, as the search that found it had them."""
    is_foreseen: bool = False
    """Whether it follows from the slopes at another, with no power flow of its own."""

    @property
    def safe(self) -> bool:
        return self.worst <= 1

    def worth(self, price: float) -> float:
        return self.cost + price * self.flow_mw


Request = tuple[Vector, Trial]
"""A dispatch to try, and a trial that is like it."""


class Trials:
    def __init__(
        self, flow: PhasorFlow, interface: Limit, bids: Collection[Bid], coarse: bool
    ) -> None:
        self._whole, self._flow = flow, flow.sampler(bid.bus for bid in bids)
        self._limits = self._flow.limits
        self._buses = np.array([self._flow.index[bid.bus] for bid in bids], dtype=np.intp)
        self.signs = np.array([sign(bid.direction) for bid in bids])
        self.volumes_mw = np.array([bid.volume_mw for bid in bids], float)
        self.costs = self.signs * np.array([bid.price for bid in bids])
        self.dearest = float(abs(self.costs).max(initial=1.0))
        self.size_mw = float(self.volumes_mw.max(initial=FINEST_MW))
        self._bound, self.precision = self._limits.bound.copy(), self._limits.precision.copy()
        self._bound[-2:], self.precision[-2:] = (interface.high, -interface.low), FINEST_MW
        self._margin = NEAR * self._limits.tolerance
        self._margin[-2:] = self.size_mw / 100
        many, most = (_SLOW_BUSES, _SLOW_COARSEST) if flow.is_slow else (_MANY_BUSES, _COARSEST)
        self.coarseness = min(max((coarse or flow.is_slow) * len(flow.index) / many, 1.0), most)
        """A factor on the searches' tolerances."""
        self.is_frugal = flow.is_slow and self.coarseness > 1
        """Whether a search leaves out the power flows whose results it can nearly foresee."""
        self.has_jumps = flow.has_jumps
        if flow.straight_pu < np.inf:
            # Along a bent limit the curve has no straight piece, and each point takes many steps.
            self.coarseness = max(self.coarseness, _COARSEST)
        self._tangents: list[tuple[Phasors, Point, dict[int, Vector]]] = []

    def first(self, dispatches: Sequence[Vector]) -> list[Trial | None]:
        idle = self._flow.cold_start()
        return (
            [None] * len(dispatches)
            if idle is None
            else self._run(dispatches, [idle] * len(dispatches))
        )

    def run(self, requests: Sequence[Request]) -> list[Trial | None]:
        """None where the grid has no solution."""
        return self._run([mw for mw, _ in requests], [like.unknowns for _, like in requests])

    def near(self, trial: Trial) -> list[int]:
        """The limits that are broken or nearly so, each standing for its like."""
        if trial.near is None:
            near = self._limits.leading(trial.excess) > -self._margin
            trial.near = near.nonzero()[0].tolist()
        return trial.near or []

    def slopes(self, trial: Trial, rows: Sequence[int], within_pu: float) -> Vector:
        """Of these limits for a MW of each bid, at some voltages that are this near the trial's."""
        voltages = self._flow.voltages_in(trial.unknowns)
        within_pu = min(within_pu, self._whole.straight_pu)
        recent = -_RECENT if self._whole.straight_pu < np.inf else 0
        alike = (own for own in self._tangents[recent:] if abs(own[0] - voltages).max() < within_pu)
        if not (found := next(alike, None)):
            point = self._flow.point_at(trial.unknowns, self.injections_mva(trial.mw))
            self._tangents.append(found := (voltages, point, {}))
        _, point, known = found
        last = self._bound.size - 1
        known[last - 1], known[last] = trial.flow_slopes, -trial.flow_slopes
        if missing := [row for row in rows if row not in known]:
            slopes = self._by_bid(self._limits.slopes(point, np.array(missing)))
            known.update(zip(missing, slopes, strict=True))
        return np.array([known[row] for row in rows])

    def foreseen(self, trial: Trial, mw: Vector, rows: list[int], slopes: Vector) -> Trial:
        """A dispatch so like the trial's that these slopes do. Only their limits count."""
        excess, way = trial.excess.copy(), mw - trial.mw
        excess[rows] += slopes @ way
        return replace(
            trial,
            mw=mw,
            cost=float(mw @ self.costs),
            flow_mw=trial.flow_mw + float(trial.flow_slopes @ way),
            excess=excess,
            worst=float((excess[rows] / self.precision[rows]).max(initial=0.0)),
            is_foreseen=True,
        )

    def broken_by(self, trial: Trial, mw: Vector) -> list[int]:
        """The leading limits that this step from a trial breaks, by the first slopes."""
        change = self._limits.change(self._tangents[0][1], self.injections_mva(mw - trial.mw))
        return (
            (self._limits.leading(trial.excess + change) > self._margin / 10).nonzero()[0].tolist()
        )

    def injections_mva(self, mw: Vector) -> Phasors:
        """By bus, for one dispatch or a row of them."""
        count, cases = len(self._flow.index), len(np.atleast_2d(mw))
        places = self._buses + count * np.arange(cases)[:, None]
        by_bus = np.bincount(places.ravel(), (self.signs * mw).ravel(), cases * count)
        return by_bus.reshape(*mw.shape[:-1], count).astype(complex) * self._whole.mva_per_mw

    def _by_bid(self, slopes: Phasors) -> Vector:
        return self.signs * self._whole.per_activation(slopes.take(self._buses, -1))

    def _run(self, dispatches: Sequence[Vector], guesses: Sequence[Phasors]) -> list[Trial | None]:
        mw = np.array(dispatches)
        unknowns, slopes, solved = self._flow.after_each(self.injections_mva(mw), np.array(guesses))
        values = self._limits.values(unknowns)
        excess = values - self._bound
        worst = (excess / self.precision).max(axis=1).tolist()
        flows_mw, costs = values[:, -2].tolist(), (mw @ self.costs).tolist()
        found = list(map(Trial, mw, costs, flows_mw, self._by_bid(slopes), unknowns, excess, worst))
        for i in np.flatnonzero((excess <= -self._margin).all(axis=1)).tolist():
            found[i].near = []
        return [trial if has else None for trial, has in zip(found, solved.tolist(), strict=True)]


def halfway(a: Trial, b: Trial) -> Trial:
    """As if the grid were linear between them."""
    prices = {row: (a.prices.get(row, 0) + b.prices.get(row, 0)) / 2 for row in a.prices | b.prices}
    return Trial(
        (a.mw + b.mw) / 2,
        (a.cost + b.cost) / 2,
        (a.flow_mw + b.flow_mw) / 2,
        (a.flow_slopes + b.flow_slopes) / 2,
        (a.unknowns + b.unknowns) / 2,
        (a.excess + b.excess) / 2,
        max(a.worst, b.worst),
        prices=prices,
    )
