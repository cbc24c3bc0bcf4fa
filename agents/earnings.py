"""What an FSP truly spends and earns, which its bids and awards do not show.

A fleet's day-ahead purchases count as its households', and not against its FSP's profit.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from ..market.periods import Periods
from ..protocols.report import PeriodReport
from .assets import Plant


class Earnings:
    """Of one repeat."""

    def __init__(self, time: Periods) -> None:
        self.profit = 0.0
        self.true_prices: defaultdict[int, dict[str, float]] = defaultdict(dict)
        """By period and bid, of those that may be offered at another."""
        self.zonal_prices: dict[int, Mapping[str, float]] = {}
        """By period, if it took part in a day-ahead market."""
        self._time = time

    def close(self, period: int, report: PeriodReport, plants: Sequence[Plant]) -> PeriodReport:
        """The report of a period's awards, with the true costs."""
        known = self.true_prices.pop(period, {})
        awards = [award for own in report.awards.values() for award in own]
        differing = {a.bid: known[a.bid] for a in awards if known.get(a.bid, a.price) != a.price}
        report = replace(report, true_prices=differing)
        if prices := self.zonal_prices.pop(period, None):
            sold = [(prices[plant.data.zone], plant.schedule_mw(period)) for plant in plants]
            report = replace(
                report,
                day_ahead_mw=math.fsum(mw for _, mw in sold),
                day_ahead_revenue=math.fsum(price * mw for price, mw in sold),
                day_ahead_cost=math.fsum(plant.schedule_cost(period) for plant in plants),
            )
        gains = (award.cost + award.premium - report.true_cost(award) for award in awards)
        per_hour = math.fsum([*gains, report.day_ahead_revenue, -report.day_ahead_cost])
        self.profit += self._time.weight_h(period) * per_hour
        return report
