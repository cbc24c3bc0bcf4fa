"""A DSO's residual supply function: its least cost on a ladder of interface flows."""

import itertools
import math
from collections.abc import Callable, Iterable

from ..bids.bid import NEGLIGIBLE_MW
from ..bids.clearing import Clearing
from ..clearing.local import LocalMarket
from ..clearing.sketch import Sketch, needs_sketch
from ..curves.curve import Point
from ..errors import UnsupportedError
from ..system import Interface
from .curve_search import CurveSearch

MAX_STEPS = 100_000
REFINEMENT = 5


class ResidualSupply:
    """Steps 1 to 3 of Ananduta's Algorithm 2.

    With divisible bids every step is read off the exact curve, so a finer ladder needs no more
    solves. With others it is read off the curves in hand, and takes a MILP only if those may be
    more than the `gap` above its cost.
    """

    def __init__(
        self,
        market: LocalMarket,
        interface: Interface,
        step_mw: float,
        scheduled_mw: float = 0.0,
        gap: float = 0.0,
        most_steps: int | None = None,
    ) -> None:
        """With `most_steps`, the step grows until no more than so many span the DSO's reach."""
        self._scheduled_mw = scheduled_mw
        self._gap = gap
        self._interface = interface
        self._take(market)
        if most_steps:
            low, high = self.curve.reach
            span_mw = min(high, interface.max_mw) - max(low, interface.min_mw)
            step_mw = _round_multiple(step_mw, span_mw / most_steps)
        self.first_step_mw = self._step_mw = step_mw
        self._flows = self._ladder(interface.min_mw, interface.min_mw, interface.max_mw)

    def refine(self, around_mw: float, market: LocalMarket) -> None:
        """A five times finer ladder over one old step to either side of a flow, which stays.

        The market is a new one if the children's ladders in it are.
        """
        if market is not self._market:
            self._take(market)
        low = max(around_mw - self._step_mw, self._interface.min_mw)
        high = min(around_mw + self._step_mw, self._interface.max_mw)
        self._step_mw /= REFINEMENT
        self._flows = self._ladder(around_mw, low, high)

    @property
    def undecided(self) -> int:
        """How many steps may be more than the gap too dear."""
        return self._search.undecided if self._search else 0

    def costs(self) -> tuple[Point, ...]:
        if search := self._search:
            return self._priced(lambda mw: search.at_flow(mw, self._gap, self._step_mw / 2))
        if self._market.is_stepped and not self._sketch:
            return self._priced(lambda mw: (mw, self._market.positions.best_at(mw)[1].cost(mw)))
        return self._priced(lambda mw: (mw, self.curve.cost(mw)))

    def prices(self) -> tuple[Point, ...]:
        return self._priced(lambda mw: (mw, self.curve.slope(mw)))

    def clear_at_flow(self, flow_mw: float) -> Clearing:
        """At a step, for the cost that it was given."""
        if self._sketch:
            return self._sketch.clear_near(flow_mw)
        choice = self._search and self._search.best_at(flow_mw)
        return (choice or self._market).clear_at_flow(flow_mw)

    def _take(self, market: LocalMarket) -> None:
        self._market, self._sketch = market, Sketch(market) if needs_sketch(market) else None
        self._search = None if market.divisible or self._sketch else CurveSearch(market)
        exact = self._search.relaxed if self._search else None
        self.curve = self._sketch.curve if self._sketch else exact or market.curve()
        """No result lies below it, unless it is a sketch."""

    def _priced(self, point_at: Callable[[float], Point | None]) -> tuple[Point, ...]:
        """A DSO that can reach no step offers the flow that it likes best, and its reach's ends."""

        def reachable(flows: Iterable[float]) -> tuple[Point, ...]:
            return tuple(sorted(dict(filter(None, map(point_at, flows))).items()))

        if points := reachable(self._flows):
            return points
        low, high = self.curve.reach
        best_mw = self._market.clear_at_price(0.0, self._scheduled_mw).flow_mw
        ends = (mw for mw in (low, high) if abs(mw - best_mw) > NEGLIGIBLE_MW)
        return reachable(sorted({best_mw, *ends}))

    def _ladder(self, origin_mw: float, first_mw: float, last_mw: float) -> list[float]:
        """The flows `origin + k × step`, and `last_mw`, as far as the grid can reach them."""
        step_mw = self._step_mw
        low = max(first_mw, self.curve.reach[0]) - NEGLIGIBLE_MW
        high = min(last_mw, self.curve.reach[1]) + NEGLIGIBLE_MW
        if (high - low) / step_mw > MAX_STEPS:
            raise UnsupportedError(
                f"--step {step_mw:g} gives {self._interface.dso} more than {MAX_STEPS:,} flows; "
                "use a larger step with --refine, or --scheme exact"
            )
        first, last = math.ceil((low - origin_mw) / step_mw), (high - origin_mw) // step_mw
        flows = [origin_mw + k * step_mw for k in range(first, int(last) + 1)]
        if low <= last_mw <= high and (not flows or last_mw - flows[-1] > NEGLIGIBLE_MW):
            flows.append(last_mw)
        return flows


def _round_multiple(step_mw: float, least_mw: float) -> float:
    """The first of 1, 2, 5, 10, 20, ... steps that is wide enough."""
    times = (digit * 10**power for power in itertools.count() for digit in (1, 2, 5))
    return next(mw for k in times if (mw := round(k * step_mw, 9)) >= least_mw)
