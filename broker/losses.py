"""The agents whose processes have died, in a run that a deadline carries on.

The piece starts again without them, so its result does not depend on the moment of a death. A DSO
takes all below it along. Each counts as absent, and as keeping the last schedule that it has told.
"""

from collections.abc import Container, Iterable, Iterator, Mapping

from ..market.grids.limits import Violation
from ..market.system import System
from ..protocols.mailbox import Envelope
from ..protocols.messages import Nomination
from ..protocols.report import PeriodReport, Report
from .frames import Start
from .timing.stand_ins import Schedules


class Losses:
    def __init__(self, system: System) -> None:
        self.causes: dict[str, str] = {}
        self.schedules = Schedules(system)
        self.written: dict[str, dict[str, int]] = {}
        """By agent, as the last whole piece left its files."""
        self._system = system

    def __contains__(self, name: str) -> bool:
        return name in self.causes

    def why_not(self, name: str) -> str:
        """Why the run cannot go on without this agent, if it cannot."""
        if name == self._system.tso:
            return "no deadline can carry a run past its TSO"
        if self._system.market_operator:
            return "the day-ahead market, which no deadline concerns, needs every agent"
        return ""

    def add(self, name: str, cause: str) -> None:
        self.causes.setdefault(name, cause)
        for below in self._system.subtree(name)[1:]:
            self.causes.setdefault(below, f"hangs under {name}")

    def children_of(self, name: str) -> tuple[str, ...]:
        return tuple(dso for dso in self._system.children(name) if dso in self)

    def openings(
        self, playing: Container[str], bidders: Mapping[str, list[str]], periods: range
    ) -> Iterator[Envelope]:
        for name in (name for name in self._system.operators if name in playing):
            for lost in (
                *self.children_of(name),
                *filter(self.__contains__, bidders.get(name, ())),
            ):
                yield self.schedules.opening(lost, name, periods)

    def reports(self, start: Start) -> dict[str, Report]:
        periods = start.periods(self._system.periods)
        return {name: self._report(name, periods, start.samples) for name in self.causes}

    def _report(self, name: str, periods: Iterable[int], draws: int) -> Report:
        """No grid is safe that nobody has checked."""
        system, found = self._system, dict.fromkeys(periods, PeriodReport())
        for period in found if name in system.parents else ():
            parent, count = system.parents[name], len(system.interfaces_of(name))
            told = self.schedules.of(name, parent, period)
            found[period] = PeriodReport(
                violations=(Violation(name, "unchecked", "its grid", 0.0, 0.0, 1.0, ""),),
                flows_mw=told.drawn[:count] if isinstance(told, Nomination) else (),
                unsafe_draws=((1 << draws) - 1 << -draws % 8).to_bytes((draws + 7) // 8),
            )
        return Report("finished", periods=found, written=self.written.get(name, {}))
