"""A DSO's residual supply function: its least cost on a ladder of interface flows."""

import math

from .bids import NEGLIGIBLE_MW
from .curves import Point
from .errors import InfeasibleError, UnsupportedError
from .local import LocalMarket
from .system import Interface

MAX_STEPS = 100_000
_REFINEMENT = 5


class ResidualSupply:
    """Steps 1 to 3 of Ananduta's Algorithm 2.

    With divisible bids every step is read off the exact curve, so a finer ladder needs no more
    solves. With minimum volumes each step is a MILP.
    """

    def __init__(self, market: LocalMarket, interface: Interface, step_mw: float) -> None:
        self._market = market
        self._interface = interface
        self._step_mw = step_mw
        self._curve = market.curve()
        self._flows = self._ladder(interface.min_mw, interface.min_mw, interface.max_mw)

    def refine(self, around_mw: float) -> None:
        """A five times finer ladder over one old step to either side of a flow, which stays."""
        low = max(around_mw - self._step_mw, self._interface.min_mw)
        high = min(around_mw + self._step_mw, self._interface.max_mw)
        self._step_mw /= _REFINEMENT
        self._flows = self._ladder(around_mw, low, high)

    def costs(self) -> tuple[Point, ...]:
        cost_at = self._curve.cost if self._market.divisible else self._market.cost_at
        points = ((flow, cost_at(flow)) for flow in self._flows)
        return self._some(tuple((flow, cost) for flow, cost in points if cost is not None))

    def prices(self) -> tuple[Point, ...]:
        return self._some(tuple((flow, self._curve.slope(flow)) for flow in self._flows))

    def _ladder(self, origin_mw: float, first_mw: float, last_mw: float) -> list[float]:
        """The flows `origin + k × step`, and `last_mw`, as far as the grid can reach them."""
        step_mw = self._step_mw
        low = max(first_mw, self._curve.reach[0]) - NEGLIGIBLE_MW
        high = min(last_mw, self._curve.reach[1]) + NEGLIGIBLE_MW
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

    def _some(self, points: tuple[Point, ...]) -> tuple[Point, ...]:
        if not points:
            low, high = self._curve.reach
            raise InfeasibleError(
                f"{self._interface.dso} cannot clear Layer 1 at any step of {self._step_mw:g} MW: "
                f"its limits allow interface flows only from {low:.6g} to {high:.6g} MW"
                + ("" if self._market.divisible else ", and minimum volumes leave gaps there")
                + "; try a smaller --step"
            )
        return points
