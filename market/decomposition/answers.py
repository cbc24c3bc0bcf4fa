"""A DSO's best schedule for a day under a tariff on each axis, and what that proves."""

import math
from dataclasses import dataclass
from operator import mul

from ..arrays import Indices
from ..bids.clearing import Clearing
from ..clearing.model import OperatorModel
from ..curves.tariff import Question
from ..ports import Axes
from ..solvers.backends import Effort, Solution, UndecidedError

# In € an hour.
_LEAST_GAP = 1e-8
_MOST_NODES = 500


@dataclass(frozen=True)
class Answer:
    """By period. No asset goes both ways in it."""

    clearings: list[Clearing]
    least: float
    """No schedule costs less, with what the tariffs charge."""
    excess: float
    """How much more this one costs."""
    prices: list[Axes]
    """Marginal prices at which, even with no whole choice kept, no schedule costs less than..."""
    values: list[float]
    """...the sum of these: the bids' cost + prices × flows."""
    convex: bool
    """Whether no asset had to be kept to one way."""
    rounding: float
    """Taps' positions come from a local search, so `least` may be too high by so much."""
    sides: Indices
    """Those of the program's switches that it uses."""


def answer(
    model: OperatorModel, tariffs: Question, untied: bool = False, proven: bool = False
) -> Answer:
    """Where a battery would go both ways, only a `proven` answer is the best: it takes a MILP."""
    model.charge(tariffs)
    program = model.program
    untied &= model.divisible
    relaxed = model.solve(relaxed=True, untied=untied)[0]
    loose, open_cost = relaxed, 0.0
    if not model.divisible and program.switches.undecided(relaxed.values):
        loose, open_cost = _whole(model, relaxed, untied)
    stepped = loose
    if program.stepped:
        how = {"relaxed": model.divisible, "untied": untied}
        stepped = program.on_stops(loose, **how) or model.solve()[0]
    solution, least = stepped, stepped.objective - open_cost
    prices = [own.above.prices(relaxed) for own in model.periods]
    if program.both_ways(stepped):
        rounded = None if proven else program.rounded(stepped)
        solution, open_cost = (rounded, 0.0) if rounded else _whole(model, relaxed, untied)
        least = least if rounded else solution.objective - open_cost
    return Answer(
        [period.read(solution) for period in model.periods],
        least,
        max(solution.objective - least, 0.0),
        prices,
        [
            own.network.bids.cost(relaxed) + math.fsum(map(mul, at, own.above.values(relaxed)))
            for own, at in zip(model.periods, prices, strict=True)
        ],
        convex=solution.objective - relaxed.objective <= 1e-7 + 1e-10 * abs(relaxed.objective),
        rounding=max(stepped.objective - loose.objective, 0.0),
        sides=program.switches.used(solution.values),
    )


def _whole(model: OperatorModel, relaxed: Solution, untied: bool) -> tuple[Solution, float]:
    """With the most that another could gain. To meet a flow with indivisible bids is a subset
    sum, so that widens until a short search is enough."""
    turnover = sum(abs(own.network.bids.cost(relaxed)) for own in model.periods)
    gap = _LEAST_GAP
    while True:
        try:
            found = model.program.solve_with(Effort(gap, _MOST_NODES), True, untied)
            return found or model.solve()[0], gap
        except UndecidedError:
            gap = max(10 * gap, 1e-4 * turnover)
