"""One operator's model: its periods, each with the formulation of its grid and with its ports.

A TSO has no port above, and one period is a day of length one.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

from ..bids.clearing import Clearing
from ..bids.groups import is_dependent
from ..curves.tariff import Question
from ..formulations.network import Period
from ..solvers.backends import Solution
from ..solvers.program import Program
from .diagnosis import fail_day
from .period import PeriodModel, Ports


class OperatorModel:
    """Raises `InfeasibleError` with the cause."""

    def __init__(
        self,
        ports: Ports,
        title: str,
        periods: Sequence[Period],
        as_one: bool = True,
        fill: Callable[[int, PeriodModel], object] | None = None,
    ) -> None:
        """Periods that nothing links need not be solved `as_one`. `fill` completes each in turn."""
        count, self.periods = len(periods), list[PeriodModel]()
        programs = Program.for_day(count) if as_one else [Program() for _ in periods]
        for t, (program, period) in enumerate(zip(programs, periods, strict=True)):
            self.periods.append(model := PeriodModel(program, period, ports, title))
            if fill:
                fill(t, model)
        self.parts = [self.periods] if as_one else [[period] for period in self.periods]
        """The periods that share a program."""
        self.program = programs[0]

    @property
    def base_cost(self) -> float:
        return math.fsum(period.base_cost for period in self.periods)

    @cached_property
    def divisible(self) -> bool:
        """Whether none of its own bids has a minimum, a group or a condition."""
        bids = (bid for own in self.periods for bid in own.period.bids.values())
        return not any(bid.min_mw or is_dependent(bid) for bid in bids)

    def charge(self, tariffs: Question) -> None:
        for period, own in zip(self.periods, tariffs, strict=False):
            period.above.charge(own)

    def solve(self, **how: bool) -> list[Solution]:
        """By period, with the keywords of `Program.solve`."""
        return [own for part in self.parts for own in [solve_part(part, **how)] * len(part)]

    def read(self, solutions: Sequence[Solution]) -> list[Clearing]:
        return list(map(PeriodModel.read, self.periods, solutions))

    def clear(self) -> list[Clearing]:
        return self.read(self.solve(untied=True))


def one_period(ports: Ports, title: str, period: Period) -> PeriodModel:
    return PeriodModel(Program(), period, ports, title)


def solve_part(part: Sequence[PeriodModel], **how: bool) -> Solution:
    if not part[1:]:
        return part[0].solve(**how)
    program = part[0].program
    return program.solve(**how) or fail_day(program, [period.suspects() for period in part])
