"""The operators' own steps in Benders decomposition."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import mul

from ..curves.curve import Curve
from ..curves.tariff import Tariff
from ..errors import FlexrelayError
from .central import CentralClearing, CentralMarket
from .central_day import ByDso, CentralDay, Dispatch, LowerBound, Points, Question, tolerance
from .local_day import Axes
from .substations import Tangent

_ROUNDING = 1e-12
_NEAR_MW = 1e-6


class BendersMaster:
    """The TSO's market with a lower bound on each DSO's cost: Lind, appendix B."""

    def __init__(self, market: CentralMarket, reaches: Mapping[str, tuple[float, float]]) -> None:
        """A DSO that has told no reach may be asked for any flow."""
        self._market = market
        for dso in market.flows:
            market.add_reach(dso, *reaches.get(dso, (-math.inf, math.inf)))
        self._widths_mw = {dso: high - low for dso, (low, high) in reaches.items()}
        self._stakes: dict[str, float] = {}
        self._axes = {dso: market.couple(dso) for dso in market.flows}
        self._bounds: dict[tuple[str, ...], int] = {}

    def add_cut(self, at: CentralClearing, tangents: Mapping[str, Tangent]) -> None:
        """bound >= the sum of value + slopes × (point − at), for these DSOs together.

        If any cannot have its point, the sum is of those alone, and its bound is 0. Until their
        first feasible cut, the DSOs cost nothing.
        """
        program, together = self._market.program, tuple(tangents)
        missed = {dso: tangent for dso, tangent in tangents.items() if not tangent.feasible}
        terms, least = [], []
        for dso, tangent in (missed or tangents).items():
            point = at.flows_mw[dso], *at.splits[dso]
            # A slope at the size of rounding would only spoil the master's scaling.
            slopes = [slope if abs(slope) > 1e-11 else 0.0 for slope in tangent.slopes]
            terms += [(axis, -slope) for axis, slope in zip(self._axes[dso], slopes, strict=True)]
            least.append(tangent.value - math.fsum(map(mul, slopes, point)))
            if not missed:
                price = max(abs(slopes[0]), abs(at.interface_prices[dso]))
                self._stakes[dso] = price * self._widths_mw.get(dso, 0.0)
        if not missed:
            if together not in self._bounds:
                self._bounds[together] = program.variable(cost=1.0)
            terms.append((self._bounds[together], 1.0))
        program.row(terms, math.fsum(least), math.inf)

    def clear(self) -> CentralClearing:
        return self._market.clear()

    def tolerance(self, gap: float, cost: float) -> float:
        """How near the bounds must be, so that the smallest DSO's bids count too.

        A DSO's stake is its reach at the latest price.
        """
        least = min((abs(cost), *(stake for stake in self._stakes.values() if stake)))
        return max(gap * least, _ROUNDING * abs(cost), 1e-9)


class CurveTangents:
    """A DSO's cuts from its convex curve. Under `ac`, an LP's duals could cut off the optimum."""

    def __init__(self, curve: Curve) -> None:
        self._curve = curve

    def reach(self) -> tuple[float, float]:
        return self._curve.reach

    def tangent(self, point: Sequence[float]) -> Tangent:
        low_mw, high_mw = self._curve.reach
        if (miss_mw := max(low_mw - point[0], point[0] - high_mw)) > _NEAR_MW:
            return Tangent(False, miss_mw, (1.0 if point[0] > high_mw else -1.0,))
        return Tangent(True, self._curve.cost(point[0]), (self._curve.slope(point[0]),))


@dataclass(frozen=True)
class DayTangent:
    """One period's part of a DSO's answer to a proposal for the day."""

    value: float
    slopes: Axes
    reached: Sequence[Sequence[float]]
    """Axes that it would keep, the nearest first, each followed by a cost."""
    joined: bool
    """Whether it makes one cut with the period before."""


class CutSearch:
    """A parent's side over a day. Costs are per hour, summed over the periods.

    Few proposals suit a battery's whole day, so a DSO may miss one at a price. Its cut is valid at
    any such price, and the TSO raises that only when the proposals come to rest.
    """

    def __init__(self, day: CentralDay, gap: float) -> None:
        self._day, self._gap, self._bound = day, gap, LowerBound(day)
        self.miss_price = 2 * day.dearest
        self.best: Dispatch | None = None
        self.chosen = self._iteration = 0
        self.converged = self.stalled = False
        self._worst_miss = 0.0, "", 0
        self.reached: Mapping[str, Sequence[Points]] = {}
        """The flows that the DSOs would keep on the best day."""
        self._propose()

    def aim_at(self, tariffs: Question, miss_price: float) -> None:
        """For a DSO, whose own parent has made a proposal that it may miss at this price."""
        self._day.tariffs, self.stalled = tariffs, False
        self.miss_price = max(self.miss_price, 2 * miss_price)
        self.best = self._day.dispatch(self.reached, untied=False) if self.reached else None
        self._propose()

    def prices_above(self) -> list[Axes]:
        return self._bound.prices_above()

    def least_at(self, prices: Sequence[Axes]) -> float:
        """No day's cost + these prices × the DSO's own flows is less."""
        self._day.tariffs = [list(map(Tariff, own)) for own in prices]
        return self._bound.solve()

    @property
    def upper(self) -> float:
        return self.best.cost if self.best else math.inf

    def learn(self, answers: Mapping[str, Sequence[DayTangent]]) -> None:
        asked, misses = self.proposal, [(0.0, "", 0)]
        for dso, tangents in answers.items():
            prices = [tuple(-slope for slope in tangent.slopes) for tangent in tangents]
            starts = [t for t, tangent in enumerate(tangents) if not tangent.joined]
            for periods in map(range, starts, [*starts[1:], len(tangents)]):
                parts = (
                    tangents[t].value + math.fsum(map(mul, prices[t], asked[dso][t]))
                    for t in periods
                )
                self._bound.add_cut(dso, periods, prices, math.fsum(parts))
            misses += [
                (math.dist(own.reached[0][:-1], asked[dso][t]), dso, t)
                for t, own in enumerate(tangents)
            ]
        self._worst_miss = max(misses, key=lambda miss: round(miss[0], 7))
        reached = {dso: [t.reached for t in own] for dso, own in answers.items()}
        found = self._day.dispatch(reached, untied=False)
        if found and found.cost < self.upper:
            self.best, self.chosen, self.reached = found, self._iteration, reached
        self._iteration += 1
        self._propose()
        near = tolerance(self._day, self._gap, (self.lower, self.upper), self.prices)
        self.converged = self.upper - self.lower <= near
        if all(max(map(math.dist, asked[dso], self.proposal[dso])) < 1e-9 for dso in asked):
            self.miss_price *= 10
            self.stalled = (
                self._worst_miss[0] < 1e-9 or self.miss_price > 1e3 * self._day.miss_price
            )

    @property
    def prices(self) -> ByDso:
        return {dso: self._bound.prices(dso) for dso in self._day.dsos}

    def priced_as(self) -> list[CentralClearing]:
        return self._bound.clearings()

    def why_not(self) -> FlexrelayError:
        # Only a miss that no cut can avoid lifts the bound so high.
        proven = self.lower > self.miss_price / 100 * self._worst_miss[0] > 0
        return self._day.why_not(proven, *self._worst_miss)

    def _propose(self) -> None:
        self.lower, clearings = self._bound.solve(), self._bound.clearings()
        self.proposal = {
            dso: [(at.flows_mw[dso], *at.splits[dso]) for at in clearings] for dso in self._day.dsos
        }
