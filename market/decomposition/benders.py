"""A parent's part in Benders decomposition: it proposes flows, and learns from the cuts."""

import math
from collections.abc import Mapping, Sequence
from operator import mul

from ..bids.clearing import Clearing
from ..clearing.period import PeriodModel
from ..curves.tariff import Question
from ..errors import FlexrelayError, InputError
from .gap import tolerance
from .parent_day import LowerBound, ParentDay, PlanPoint
from .tangents import Tangent

_NONE_SUITED = (
    "no proposal of benders suited every DSO; raise --max-iterations, or see with --scheme exact "
    "whether the market can clear at all"
)
# A DSO in the middle learns from its children with each proposal, even if that is the same again.
_MOST_REPEATS = 5


class CutMaster:
    """One period, with a lower bound on each DSO's cost: Lind, appendix B."""

    miss_price = chosen = None
    converged = stalled = False

    def __init__(
        self,
        model: PeriodModel,
        dsos: Sequence[str],
        reaches: Mapping[str, tuple[float, float]],
        gap: float,
        single: bool,
    ) -> None:
        """A DSO that has told no reach may be asked for any flow. A `single` cut sums them all."""
        self._model, self._dsos, self._reaches, self._gap = model, dsos, reaches, gap
        self._sets = [tuple(dsos)] if single and dsos else [(dso,) for dso in dsos]
        for dso, port in model.below.items():
            port.add_reach(*reaches.get(dso, (-math.inf, math.inf)))
        self._axes = {dso: port.axes for dso, port in model.below.items()}
        self._stakes: dict[str, float] = {}
        self._bounds: dict[tuple[str, ...], int] = {}
        self.upper, self.best, self.prices = math.inf, list[Clearing](), {}
        self._propose()

    def learn(self, answers: Mapping[str, Sequence[Tangent]]) -> None:
        tangents = [own for (own,) in answers.values()]
        cost = self._at.cost + math.fsum(own.cost for own in tangents)
        if all(own.feasible for own in tangents) and cost < self.upper:
            self.upper, self.best = cost, [self._at]
        for dsos in self._sets:
            self._add_cut({dso: answers[dso][0] for dso in dsos})
        self._propose()
        near = tolerance(self._gap, [self.upper], self._stakes.values())
        self.converged = bool(self.best) and self.upper - self.lower <= near

    def priced_as(self) -> list[Clearing]:
        return [self._at]

    def why_not(self) -> FlexrelayError:
        return InputError(_NONE_SUITED)

    def _add_cut(self, tangents: Mapping[str, Tangent]) -> None:
        """bound >= the sum of value + slopes × (point − proposal), for these DSOs together.

        If any cannot have its point, the sum is of those alone, and its bound is 0. Until their
        first feasible cut, the DSOs cost nothing.
        """
        program, together, terms, least = self._model.program, tuple(tangents), [], []
        missed = {dso: tangent for dso, tangent in tangents.items() if not tangent.feasible}
        for dso, tangent in (missed or tangents).items():
            # A slope at the size of rounding would only spoil the master's scaling.
            slopes = [slope if abs(slope) > 1e-11 else 0.0 for slope in tangent.slopes]
            terms += [(axis, -slope) for axis, slope in zip(self._axes[dso], slopes, strict=True)]
            least.append(tangent.cost - math.fsum(map(mul, slopes, self._at.at(dso))))
            if not missed:
                low_mw, high_mw = self._reaches.get(dso, (0.0, 0.0))
                price = max(abs(slopes[0]), abs(self._at.interface_prices[dso]))
                self._stakes[dso] = price * (high_mw - low_mw)
        if not missed:
            if together not in self._bounds:
                self._bounds[together] = program.variable(cost=1.0)
            terms.append((self._bounds[together], 1.0))
        program.row(terms, math.fsum(least), math.inf)

    def _propose(self) -> None:
        self._at = at = self._model.clear()
        self.lower, self.proposal = at.objective, {dso: [at.at(dso)] for dso in self._dsos}


class CutSearch:
    """A parent's side over a day. Costs are per hour, summed over the periods.

    Few proposals suit a battery's whole day, so a DSO may miss one at a price. Its cut is valid at
    any such price, and the TSO raises that only when the proposals come to rest.
    """

    def __init__(self, day: ParentDay, gap: float) -> None:
        self._day, self._gap, self.bound = day, gap, LowerBound(day)
        self.miss_price = 2 * day.dearest
        self.upper, self.best = math.inf, list[Clearing]()
        self.chosen = self._iteration = self._repeats = 0
        self.converged = self.stalled = False
        self._worst_miss, self.prices = (0.0, "", 0), {}
        self.reached: Mapping[str, list[list[PlanPoint]]] = {}
        """The flows that the DSOs would keep on the best day."""
        self._propose()

    def aim_at(self, tariffs: Question, miss_price: float) -> None:
        """For a DSO, whose own parent has made a proposal that it may miss at this price."""
        self._day.tariffs, self.stalled = tariffs, False
        self.miss_price = min(max(self.miss_price, 2 * miss_price), 1e3 * self._day.miss_price)
        if self.reached:
            self.upper, self.best = self._day.balance(self.reached, untied=False)
        self._propose()

    def learn(self, answers: Mapping[str, Sequence[Tangent]]) -> None:
        asked, misses = self.proposal, [(0.0, "", 0)]
        for dso, tangents in answers.items():
            prices = [tuple(-slope for slope in tangent.slopes) for tangent in tangents]
            starts = [t for t, tangent in enumerate(tangents) if not tangent.joined]
            for periods in map(range, starts, [*starts[1:], len(tangents)]):
                parts = (
                    tangents[t].cost + math.fsum(map(mul, prices[t], asked[dso][t]))
                    for t in periods
                )
                self.bound.add_cut(dso, periods, prices, math.fsum(parts))
            misses += [
                (math.dist(own.reached[0][:-1], asked[dso][t]), dso, t)
                for t, own in enumerate(tangents)
            ]
        self._worst_miss = max(misses, key=lambda miss: round(miss[0], 7))
        reached = {dso: [list(t.reached) for t in own] for dso, own in answers.items()}
        cost, clearings = self._day.balance(reached, untied=False)
        self._repeats *= cost > self.upper - 1e-9
        if cost < self.upper:
            self.upper, self.best = cost, clearings
            self.chosen, self.reached = self._iteration, reached
        self._iteration += 1
        self._propose()
        self.prices = self.bound.prices()
        near = self._day.tolerance(self._gap, (self.lower, self.upper), self.prices)
        self.converged = self.upper - self.lower <= near
        if all(max(map(math.dist, asked[dso], self.proposal[dso])) < 1e-9 for dso in asked):
            is_met = self._worst_miss[0] < 1e-9
            self.miss_price *= 1 if is_met else 10
            self._repeats += is_met
            is_idle = is_met and self._repeats > _MOST_REPEATS
            self.stalled = is_idle or self.miss_price > 1e3 * self._day.miss_price

    def priced_as(self) -> list[Clearing]:
        return self.bound.clearings()

    def why_not(self) -> FlexrelayError:
        if not self.stalled:
            return InputError(_NONE_SUITED)
        # Only a miss that no cut can avoid lifts the bound so high.
        proven = self.lower > self.miss_price / 100 * self._worst_miss[0] > 0
        return self._day.why_not(proven, *self._worst_miss)

    def _propose(self) -> None:
        self.lower, clearings = self.bound.solve(), self.bound.clearings()
        self.proposal = {dso: [at.at(dso) for at in clearings] for dso in self._day.dsos}
