"""The operators' own steps in ADMM."""

import math
from collections.abc import Collection, Sequence
from itertools import pairwise, product
from operator import sub

from ..bids.clearing import Clearing
from ..clearing.model import OperatorModel, solve_part
from ..clearing.port_below import PortBelow
from ..curves.curve import Curve
from ..curves.tariff import Tariff
from ..errors import RunError
from ..solvers.backends import Solution
from ..solvers.program import Program

# The penalty's pieces double in width from the finest until they span the flow's range. The
# finest has this slope, in €/MWh, as far as its width stays near the solver's resolution.
_FINEST_SLOPE = 1e-6
_MAX_RECENTRINGS = 200
# An adapting penalty starts at this price gap over the reach, in €/MWh.
TYPICAL_GAP = 100.0
_LOPSIDED = 5.0
MOST_TURNS = 12
_GROWTH, _PIECES = 1.4, 50
# No market's prices get there, in €/MWh, and a day's program cannot be solved far beyond.
RUNAWAY_PRICE, _STEEPEST = 1e7, 1e9


class Square:
    """penalty / 2 × (variable − target)² + price × variable, in a program's cost.

    GLOP takes no squares. So it is drawn as straight pieces, finest at a centre, where the slope is
    exact. The centre moves to the solution until it stays there.
    """

    def __init__(
        self, program: Program, variable: int, penalty: float, finest: float, span: float
    ) -> None:
        self._program, self.variable, self._penalty = program, variable, penalty
        self._middles: dict[int, float] = {}
        terms, start, end = [(variable, 1.0)], 0.0, finest
        while start <= span:
            for side in (-1.0, 1.0):
                middle = (start + end) / 2
                terms.append((piece := program.variable(0.0, end - start, penalty * middle), side))
                self._middles[piece] = middle
            start, end = end, 2 * end
        self._row = program.equation(terms, 0.0)

    def draw(self, centre: float, target: float, price: float, penalty: float) -> None:
        for piece, middle in self._middles.items() if penalty != self._penalty else ():
            self._program.set_cost(piece, penalty * middle)
        self._penalty = penalty
        self._program.set_row_bounds(self._row, centre, centre)
        self._program.set_cost(self.variable, penalty * (centre - target) + price)


class Consensus:
    """What the TSO keeps of one DSO: its wishes and prices by period, and its penalty.

    The TSO's step adds penalty / 2 × (flow − wish)² − price × flow to its cost.
    """

    def __init__(self, reaches: Sequence[tuple[float, float]], fixed: float | None) -> None:
        self._reaches, self._width_mw = reaches, max(high - low for low, high in reaches)
        self.penalty = self._first = fixed or TYPICAL_GAP / max(self._width_mw, 1e-6)
        self._way, self._turns_left = 0, 0 if fixed else MOST_TURNS
        self.wishes_mw = [sum(reach) / 2 for reach in reaches]
        self.prices = [0.0] * len(reaches)
        self.primal_mw = self.dual = math.inf
        self._finest_mw = min(max(_FINEST_SLOPE / self.penalty, 2e-8), 1e-7)
        self._centres_mw = list(self.wishes_mw)
        self._squares: list[Square] = []

    def add_square(self, program: Program, port: PortBelow) -> None:
        """For the next period."""
        low, high = self._reaches[len(self._squares)]
        port.add_reach(low, high)
        self._squares.append(Square(program, port.flow, self.penalty, self._finest_mw, high - low))

    def recentre(self, t: int) -> None:
        self._squares[t].draw(self._centres_mw[t], self.wishes_mw[t], -self.prices[t], self.penalty)

    def stays(self, t: int, solution: Solution) -> bool:
        before_mw = self._centres_mw[t]
        self._centres_mw[t] = solution.values[self._squares[t].variable]
        # The solver cannot tell apart moves whose slopes differ by under 1e-7 €/MWh.
        return abs(self._centres_mw[t] - before_mw) <= max(2 * self._finest_mw, 1e-7 / self.penalty)

    @property
    def runs_away(self) -> bool:
        """As prices do where no flows suit both."""
        return max(map(abs, self.prices)) > RUNAWAY_PRICE

    def insist(self) -> bool:
        """Make the penalty ten times as high, unless it is as high as can be."""
        if can := 10 * self.penalty * self._width_mw <= _STEEPEST:
            self.penalty *= 10
        return can

    def update(
        self, proposed_mw: Sequence[float], wishes_mw: Sequence[float], tolerance: float
    ) -> bool:
        """Say whether the two agree."""
        gaps_mw = list(map(sub, wishes_mw, proposed_mw))
        moves_mw = list(map(sub, wishes_mw, self.wishes_mw))
        self.primal_mw, self.dual = max(map(abs, gaps_mw)), self.penalty * max(map(abs, moves_mw))
        self.prices = [p + self.penalty * mw for p, mw in zip(self.prices, gaps_mw, strict=True)]
        self.wishes_mw = list(wishes_mw)
        # A small feeder's whole reach could lie within a tolerance in MW.
        unit_mw = min(max(self._width_mw, 1e-4), 1.0)
        if not (settled := max(self.primal_mw / unit_mw, self.dual) <= tolerance):
            self._adapt(math.hypot(*gaps_mw), math.hypot(*moves_mw))
        return settled

    def _adapt(self, gap_mw: float, move_mw: float) -> None:
        """Residual balancing, on two residuals that are both in MW and so share any scale.

        A disagreement that outlasts the DSO's moves calls for faster prices, and the reverse for
        faster flows. ADMM converges only if the penalty comes to rest, so it turns only so often.
        """
        if (way := lopsided(gap_mw, move_mw)) and self._turns_left:
            self._turns_left, self._way = self._turns_left - (way == -self._way), way
            self.penalty = min(max(self.penalty * 2.0**way, 1e-6 * self._first), 1e6 * self._first)


def lopsided(gap: float, move: float) -> int:
    """Which way the penalty should go, if any."""
    return (gap > _LOPSIDED * move) - (move > _LOPSIDED * gap)


def penalised_day(model: OperatorModel, dsos: Collection[Consensus]) -> list[Clearing]:
    """The TSO's step of ADMM."""
    clearings: list[Clearing] = []
    for part in model.parts:
        squares = list(product(range(len(clearings), len(clearings) + len(part)), dsos))
        for _ in range(_MAX_RECENTRINGS):
            for t, own in squares:
                own.recentre(t)
            solution = solve_part(part)
            stayed = [own.stays(t, solution) for t, own in squares]
            if all(stayed):
                clearings += [period.read(solution) for period in part]
                break
        else:
            raise RunError("the TSO's step of ADMM does not settle; try another --penalty")
    return clearings


def penalty_tariff(price: float, penalty: float, proposed_mw: float, width_mw: float) -> Tariff:
    """A DSO's step over a day: the square as straight pieces, finest at the proposal."""
    ends = [0.0, *(width_mw * _GROWTH**-k for k in range(_PIECES, -1, -1))]
    rises = [penalty * (a + b) / 2 for a, b in pairwise(ends)] + [penalty * _GROWTH * width_mw]
    below = [(proposed_mw - mw, price - rise) for mw, rise in zip(ends[1:], rises, strict=False)]
    above = [(proposed_mw + mw, price + rise) for mw, rise in zip(ends, rises, strict=True)]
    return Tariff(price - rises[-1], (*below[::-1], *above))


def penalised_flow(curve: Curve, price: float, penalty: float, proposed_mw: float) -> float:
    """A DSO's step of ADMM: the least of cost + price × flow + penalty / 2 × (flow − proposed)²."""
    for start, end, slope in curve.segments():
        if (flow_mw := proposed_mw - (slope + price) / penalty) <= end:
            return max(flow_mw, start)
    return curve.reach[1]
