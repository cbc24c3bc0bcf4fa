"""A DSO's cost with indivisible or tied bids: the lowest of a convex curve for each choice of them.

The choices can be countless, so each MILP here looks for one that beats those in hand.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, product

import numpy as np
from msgspec import structs

from ..bids.bid import NEGLIGIBLE_MW, Bid, cost_of, last_in_merit_order, sign
from ..bids.choices import breaking, one_way_as_groups, ranges_around, ways_to_clear
from ..bids.clearing import Clearing
from ..bids.groups import are_divisible, plain
from ..clearing.local import LocalMarket
from ..curves.curve import Curve, Point
from ..curves.lowest import Piece, above_line, costs_at, lowest
from ..errors import InfeasibleError
from ..formulations.bid_variables import BidVariables
from ..solvers.backends import DisagreementError, Effort, Solution, UndecidedError
from ..solvers.program import Program

# A choice must be cheaper by so much, in € an hour, or reach a flow so far from those in hand.
_SLACK, _APART_MW = 1e-6, 1e-6
_MOST_DOUBT = 1e4
# To meet one flow with indivisible bids alone is a subset sum, which can take for ever.
_MOST_NODES, _ANY_EFFORT = 2000, Effort(may_fail=True)
_FEW_BIDS, _FEW_AC_BIDS, _FEW_CHOICES = 16, 5, 64


@dataclass(frozen=True)
class ChoiceCurve:
    fixed_mw: dict[int, float]
    fixed_cost: float
    market: LocalMarket
    """Of what is left free."""
    curve: Curve

    def last_accepted(self, bids: Mapping[int, Bid]) -> tuple[float, float] | None:
        """Of its fixed bids, the net MW up and the last price in merit order."""
        own = [(sign(bids[key].direction) * mw, bids[key]) for key, mw in self.fixed_mw.items()]
        return last_in_merit_order(
            [(mw, bid.price) for mw, bid in own if bid.name and bid.unit == "mw"]
        )

    def clear_at_flow(self, flow_mw: float, price: float | None = None) -> Clearing:
        free = self.market.clear_at_flow(self.curve.nearest_mw(flow_mw), price)
        mw = {key: own + free.activations.get(key, 0.0) for key, own in self.fixed_mw.items()}
        return replace(free, cost=free.cost + self.fixed_cost, activations=free.activations | mw)


def are_few(bids: Mapping[int, Bid]) -> bool:
    """Whether the choices among these can all be listed."""
    return math.prod(map(len, ways_to_clear(one_way_as_groups(bids)))) <= _FEW_CHOICES


class CurveSearch:
    """Raises `InfeasibleError` if not even the relaxed market can clear."""

    def __init__(self, market: LocalMarket) -> None:
        self._market = market.with_bids(one_way_as_groups(market.bids), {})
        self._accepted: list[set[int]] = []
        self.choices: list[ChoiceCurve] = []
        self._tried: set[frozenset[tuple[int, tuple[float, float]]]] = set()
        self._doubt = 1.0
        self._dearest = math.fsum(abs(b.price) * b.volume_mw for b in market.bids.values()) + 1
        self.undecided = 0
        """How many flows were too hard to settle."""
        self._relaxation = self._fresh()
        self.relaxed = self._relaxation.relaxed_curve()
        self.rest: Curve | None = self.relaxed
        """No result lies below both this and the choices' curves."""

    @property
    def curves(self) -> list[Curve]:
        return [choice.curve for choice in self.choices]

    @cached_property
    def is_small(self) -> bool:
        """Whether the choices are few enough to find all that matter."""
        bids = (bid for bid in self._market.bids.values() if not bid.needs)
        return sum(not are_divisible([bid]) for bid in bids) <= (
            _FEW_BIDS if self._market.is_linear else _FEW_AC_BIDS
        )

    @property
    def slack(self) -> float:
        """By how much a result may still lie below both the `rest` and the choices' curves."""
        return max(_SLACK, 1e-9 * self._dearest) * self._doubt

    def list_all(self) -> bool:
        """Find the curves of all choices, if those are few."""
        if few := are_few(bids := self._market.bids):
            for way in product(*ways_to_clear(bids)):
                self._add(dict.fromkeys(chain(*way), 0.0))
        return few

    def look_at(self, price: float, reach: tuple[float, float], most: float, count: int) -> None:
        """Add up to `count` choices, the best first by cost + price × flow, while that is at
        most `most`. Flows outside this reach are dropped from the `rest` for good."""
        for _ in range(count):
            if not (rest := self.rest and above_line(self.rest, price, -math.inf, *reach)):
                self.rest = None
                return
            found = self._beat(partial(self._pieces, *rest.reach), price, most)
            value = found[0].objective if found else most
            self.rest = above_line(rest, price, value, *reach) if value < math.inf else None
            if not found:
                return
            self._add_found(found[1])

    def at_flow(self, flow_mw: float, gap: float, within_mw: float) -> Point | None:
        """The flow's least cost, within this fraction of the highest, or exactly if `is_small`.

        Many indivisible bids can seldom be shown to meet a flow, or not to. So where no curve
        in hand does, the point is the best one nearby.
        """
        least, highest = self.relaxed.cost(flow_mw), max(abs(c) for _, c in self.relaxed.points)
        enough = max(gap * highest * (not self.is_small), self.slack)
        if self._cost_at(flow_mw) > least + enough:
            self._add_rounded(flow_mw)
        if self._cost_at(flow_mw) == math.inf and not self.is_small:
            price = -self.relaxed.slope(flow_mw)
            near = self._best_near(flow_mw, within_mw, price)
            if not near or near[1] + price * (near[0] - flow_mw) > least + enough:
                self._try(Piece(flow_mw - within_mw, flow_mw + within_mw, None), price, enough)
            if self._cost_at(flow_mw) == math.inf:
                return self._best_near(flow_mw, within_mw, price)
        if (cost := self._cost_at(flow_mw)) > least + enough:
            self._try(
                Piece(flow_mw, flow_mw, None if cost == math.inf else 0, cost - enough), 0.0, enough
            )
        return (flow_mw, cost) if (cost := self._cost_at(flow_mw)) < math.inf else None

    def _best_near(self, flow_mw: float, within_mw: float, price: float) -> Point | None:
        ends = (curve.points[end] for curve in self.curves for end in (0, -1))
        near = (end for end in ends if abs(end[0] - flow_mw) <= within_mw + NEGLIGIBLE_MW)
        return min(near, key=lambda end: end[1] + price * end[0], default=None)

    def _try(self, piece: Piece, price: float, enough: float) -> None:
        try:
            if found := self._beat(
                lambda: [piece], price, effort=Effort(enough, _MOST_NODES, may_fail=True)
            ):
                self._add(found[1])
        except UndecidedError:
            self.undecided += 1

    def _cost_at(self, flow_mw: float) -> float:
        return best.curve.cost(flow_mw) if (best := self.best_at(flow_mw)) else math.inf

    def _add_rounded(self, flow_mw: float) -> None:
        """The relaxed market's choice, with what it clears against the rules left out or raised."""
        bids, relaxed = self._market.bids, self._relaxation.relaxed_at(flow_mw)
        for mw in (relaxed, {key: max(own, bids[key].min_mw) for key, own in relaxed.items()}):
            while broken := breaking(bids, mw):
                mw = {key: own for key, own in mw.items() if key not in broken}
            self._add(mw)

    def best_at(self, flow_mw: float) -> ChoiceCurve | None:
        """Of those in hand."""
        near = (choice for choice in self.choices if choice.curve.miss_mw(flow_mw) <= NEGLIGIBLE_MW)
        return min(near, key=lambda choice: choice.curve.cost(flow_mw), default=None)

    def _fresh(self) -> LocalMarket:
        return self._market.with_bids(self._market.bids, {})

    def _parts(self) -> tuple[Program, BidVariables, int]:
        model = self._fresh().model
        return model.program, model.network.bids, model.above.flow

    def _pieces(self, low_mw: float, high_mw: float) -> list[Piece]:
        """Without those that lie on the relaxed curve, which nothing can beat."""
        apart_mw = max(_APART_MW, 1e-8 * max(map(abs, self.relaxed.reach))) * self._doubt
        pieces = lowest(self.curves, low_mw, high_mw, apart_mw)
        return [piece for piece in pieces if piece.curve is None or not self._is_least(piece)]

    def _is_least(self, piece: Piece) -> bool:
        flows = np.linspace(piece.low_mw, piece.high_mw, 3)
        above = piece.cost + piece.slope * (flows - flows[0]) - costs_at([self.relaxed], flows)[0]
        return bool(above.max() < self.slack / 4)

    def _beat(
        self,
        get_pieces: Callable[[], Sequence[Piece]],
        price: float,
        most: float = math.inf,
        effort: Effort = _ANY_EFFORT,
    ) -> tuple[Solution, dict[int, float]] | None:
        """The best result at a price that lies below one of these."""
        if not (pieces := get_pieces()):
            return None
        if not self._market.is_linear:
            return self._another(pieces[0].low_mw, pieces[-1].high_mw, price, most, effort)
        program, bids, flow = self._parts()
        at, bound, picks = [(flow, -1.0)], list(bids.costs.items()), []
        for piece in pieces:
            cost = 3 * self._dearest if piece.curve is None else piece.cost
            picks.append(pick := program.binary())
            at.append((pick, piece.low_mw))
            bound.append((pick, -cost))
            if width_mw := piece.high_mw - piece.low_mw:
                beyond = program.variable(0.0, width_mw)
                program.row([(beyond, 1.0), (pick, -width_mw)], -math.inf, 0.0)
                at.append((beyond, 1.0))
                bound.append((beyond, -piece.slope))
        program.equation([(pick, 1.0) for pick in picks], 1.0)
        program.equation(at, 0.0)
        program.row(bound, -math.inf, -self.slack)
        program.set_cost(flow, price)
        if most < math.inf:
            program.row([*bids.costs.items(), (flow, price)], -math.inf, most)
        try:
            solution = program.solve_with(effort)
        except DisagreementError:
            if self._doubt > _MOST_DOUBT:
                raise
            self._doubt *= 8
            return self._beat(get_pieces, price, most, effort)
        return solution and (solution, bids.activations(solution))

    def _another(
        self, low_mw: float, high_mw: float, price: float, most: float, effort: Effort
    ) -> tuple[Solution, dict[int, float]] | None:
        """The best choice that is not in hand. Under `ac` a search that had to beat the curves
        would stick where they lie a little above their own choices' true costs."""
        program, bids, flow = self._parts()
        program.row([(flow, 1.0)], low_mw, high_mw)
        program.set_cost(flow, price)
        for accepted in self._accepted:
            terms = [(v, -1.0 if key in accepted else 1.0) for key, v in bids.accepted.items()]
            program.row(terms, 1.0 - len(accepted), math.inf)
        if not (solution := program.solve_with(effort)) or solution.objective > most:
            return None
        self._accepted.append({k for k, v in bids.accepted.items() if solution.values[v] > 0.5})
        return solution, dict.fromkeys(self._accepted[-1], 0.0) | bids.activations(solution)

    def _add_found(self, activations: dict[int, float]) -> None:
        """For a result that beats the curves in hand. Only rounding can find a known choice so."""
        if not self._add(activations) and self._market.is_linear:
            self._doubt *= 8

    def _add(self, activations: dict[int, float]) -> bool:
        """Say whether the choice is new."""
        bids = self._market.bids
        ranges = ranges_around(bids, activations)
        if (choice := frozenset(ranges.items())) in self._tried:
            return False
        self._tried.add(choice)
        fixed_mw = {key: low for key, (low, _) in ranges.items() if low}
        free = {
            key: structs.replace(plain(b), volume_mw=high - low, inclusive=b.inclusive)
            for key, (low, high) in ranges.items()
            if (b := bids[key]) and high - low > NEGLIGIBLE_MW
        }
        market = self._market.with_bids(free, fixed_mw)
        cost = cost_of(bids, fixed_mw)
        with suppress(InfeasibleError):
            for own in market.positions.curves if market.is_stepped else [market]:
                curve = own.curve() if own.divisible else own.grouped_curve()
                self.choices.append(ChoiceCurve(fixed_mw, cost, own, curve.raised_by(cost)))
        return True
