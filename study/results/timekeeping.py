"""A run's simulated time, and who has missed its deadlines."""

from collections.abc import Iterator

from ...broker.outcome import Piece
from ..plans.plan import Plan
from .summary import Timing, tidy

_NAMES_SHOWN = 8


class Timekeeping:
    """Takes the pieces of one repeat in order."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._seconds = {"market": 0.0, "real-time": 0.0}
        self._slowest_s = 0.0
        self._unheard, self._fell_back = set[str](), set[str]()
        self._lost: dict[str, tuple[int, str]] = {}
        self.out_of_time = False
        """Whether a deadline has ended a search."""

    def add(self, piece: Piece) -> None:
        late = [own for own in piece.later if own.start.stage == "real-time"]
        lengths_s = piece.times.simulated_s, sum(own.times.simulated_s for own in late)
        for stage, seconds in zip(("market", "real-time"), lengths_s, strict=True):
            so_far = self._seconds[stage]
            self._seconds[stage] = (
                so_far + seconds if piece.layout.in_order else max(so_far, seconds)
            )
        for stage in (piece, *late):
            self._slowest_s = max(self._slowest_s, stage.times.slowest_s)
            self._unheard.update(stage.times.late)
            for name, report in stage.reports.items() if self._plan.settings.deadline else ():
                found = [own.findings for own in report.periods.values()]
                self._fell_back.update([name] * any(own.fell_back for own in found))
                self.out_of_time |= any(own.out_of_time for own in found)
        for name, cause in piece.lost.items():
            self._lost.setdefault(name, (piece.first, cause))

    @property
    def late(self) -> list[str]:
        system, names = self._plan.system, {*self._unheard, *self._fell_back, *self._lost}
        return [name for name in system.agents if name in names and name != system.tso]

    def timing(self, startup_s: float, market_s: float) -> Timing:
        if self._plan.settings.clock != "simulated":
            return Timing(startup_s, market_s)
        return Timing(startup_s, market_s, tidy(sum(self._seconds.values())), tidy(self._slowest_s))

    def warnings(self) -> Iterator[str]:
        system, deadline = self._plan.system, self._plan.settings.deadline
        for name, (period, cause) in self._lost.items():
            when = f" from period {period} on" * (len(system.periods.all) > 1)
            yield (
                f"{name} {cause}; it counts as absent{when}, and as keeping the last schedule "
                "that it had told for each time of day, or 0 MW if it had told none"
            )
        late = [name for name in self.late if name not in self._lost]
        alone, unheard = (
            [n for n in late if (n in self._fell_back) == own] for own in (True, False)
        )
        parts = [f"{_listed(alone)} had no order, and cleared alone"] * bool(alone)
        verb = "were" if unheard[1:] else "was"
        parts += [f"{_listed(unheard)} {verb} not heard in time"] * bool(unheard)
        if parts:
            yield f"with a deadline of {deadline:g} s, {'; '.join(parts)}"
        if system.tso in self._fell_back:
            yield f"{system.tso} had no safe result in time, and only balanced its grid"


def _listed(names: list[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + f" and {more:,} more" * (more > 0)
