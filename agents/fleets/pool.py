"""A pool of devices as its FSP bids it: a battery that stands for the shift from its baseline."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...market.bids.bid import Bid
from ...market.errors import RunError
from ...scenarios.format.fleets import FleetData
from ..assets import Budget

# An award may pass its link by the solvers' rounding, which is then not delivered.
_ROUNDING_KWH, _LEAST_KW = 5e-3, 1e-4
# A link's weights grow as energy leaks. Beyond this they would cost a solver its precision.
_MOST_GROWTH = 100.0


@dataclass(frozen=True)
class Envelope:
    """What a pool can do in each period of a day. Its `level` is the kWh by which it is ahead.

    Each period, level = keeps × level + hours × (more kW × gain_in − less kW × gain_out).
    """

    devices: np.ndarray
    """The device of each of its members."""
    less_kw: np.ndarray
    more_kw: np.ndarray
    low_kwh: np.ndarray
    high_kwh: np.ndarray
    split: Callable[[np.ndarray], np.ndarray]
    """From its levels to the kW more that each member draws in each period."""
    keeps: float = 1.0
    gain_in: float = 1.0
    gain_out: float = 1.0


def link_periods(keeps: float, count: int) -> int:
    """For how many periods one link can run. A pool is level at the end of each."""
    if keeps**count * _MOST_GROWTH >= 1:
        return count
    return max(int(math.log(_MOST_GROWTH) / -math.log(keeps)), 1)


class Pool:
    """With `foresight` the market keeps its link. Without, it bids what it can do now, and what
    it must do to end the day level joins its schedule."""

    def __init__(
        self,
        name: str,
        fleet: FleetData,
        envelope: Envelope,
        day: range,
        hours: float,
        foresight: bool,
    ) -> None:
        self.name, self.operator, self.envelope = name, fleet.operator, envelope
        self._fleet, self._day, self._foresight = fleet, day, foresight
        self._in_h, self._out_h = hours * envelope.gain_in, hours * envelope.gain_out
        self._span = link_periods(envelope.keeps, len(day))
        self._less, self._more = envelope.less_kw.tolist(), envelope.more_kw.tolist()
        self._low, self._high = envelope.low_kwh.tolist(), envelope.high_kwh.tolist()
        self.levels_kwh = [0.0] * len(day)
        self._keep_level_in_reach()
        active = np.flatnonzero((envelope.less_kw + envelope.more_kw) > _LEAST_KW)
        self._active = range(active[0], active[-1] + 1) if len(active) else range(0)

    def _keep_level_in_reach(self) -> None:
        low, high, keeps = self._low, self._high, self.envelope.keeps
        for i in reversed(range(len(low))):
            if i + 1 == len(low) or not (i + 1) % self._span:
                low[i] = high[i] = 0.0
            else:
                low[i] = max(low[i], (low[i + 1] - self._in_h * self._more[i + 1]) / keeps)
                high[i] = min(high[i], (high[i + 1] + self._out_h * self._less[i + 1]) / keeps)

    def _left_kwh(self, i: int) -> float:
        return self.envelope.keeps * self.levels_kwh[i - 1] if i else 0.0

    def _range_kw(self, i: int) -> tuple[float, float]:
        """The least and the most by which it can draw more."""
        if self._foresight:
            return -self._less[i], self._more[i]
        changes = (bound[i] - self._left_kwh(i) for bound in (self._low, self._high))
        least, most = (kwh / (self._in_h if kwh > 0 else self._out_h) for kwh in changes)
        return max(least, -self._less[i]), min(most, self._more[i])

    def rebound_kw(self, period: int) -> float:
        """What it draws beyond its baseline with no award.

        Without foresight it cannot be refused, and so may make a market infeasible.
        """
        least, most = self._range_kw(period - self._day[0])
        return min(max(0.0, least), most)

    def bids(self, period: int) -> list[Bid]:
        bus, rebound, i = self._fleet.bus, self.rebound_kw(period), period - self._day[0]
        least, most = self._range_kw(i)
        up_price, down_price = self._prices(i, least, most)
        both = (
            Bid(f"{self.name}-up", bus, "up", (rebound - least) / 1000, up_price),
            Bid(f"{self.name}-down", bus, "down", (most - rebound) / 1000, down_price),
        )
        return [bid for bid in both if bid.volume_mw * 1000 > _LEAST_KW]

    def _prices(self, i: int, least_kw: float, most_kw: float) -> tuple[float, float]:
        """With no foresight nobody may buy the rebound, so a shift asks for that at once."""
        up, down = self._fleet.price, self._fleet.down_price
        if self._foresight:
            return up, down
        left, back = self._left_kwh(i), self._out_h / self._in_h
        only_returns = (
            left + least_kw * self._out_h > -_LEAST_KW,
            left + most_kw * self._in_h < _LEAST_KW,
        )
        return (
            min(up, 0.0) if only_returns[0] else up + back * max(-down, 0.0),
            max(down, 0.0) if only_returns[1] else down - max(up, 0.0) / back,
        )

    def budgets(self, period: int) -> list[Budget]:
        if (i := period - self._day[0]) not in self._active:
            return []
        link, since = divmod(i, self._span)
        growth = self.envelope.keeps**-since
        bounds = (growth * bound[i] / 1000 + 0.0 for bound in (self._low, self._high))
        weights = {"up": -growth * self._out_h, "down": growth * self._in_h}
        return [Budget((self._day[0], link), weights, *bounds)]  # pyright: ignore[reportArgumentType]

    def deliver(self, period: int, net_mw: float) -> None:
        i, kw = period - self._day[0], self.rebound_kw(period) - 1000 * net_mw
        level = self._left_kwh(i) + kw * (self._in_h if kw > 0 else self._out_h)
        self.levels_kwh[i] = min(max(level, self._low[i]), self._high[i])
        if abs(level - self.levels_kwh[i]) > _ROUNDING_KWH:
            raise RunError(f'"{self.name}" cannot deliver its award in period {period}')
