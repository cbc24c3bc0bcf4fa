from typing import Any, ClassVar

from ...market.decomposition.benders import CutMaster, CutSearch
from ..abilities import Need, public_needs
from ..conversation import Repeat, Script
from ..messages import Reach, SetPoint
from ..report import Findings
from ..roles.day import Day
from ..roles.downward import Downward, set_flows
from ..roles.upward import Upward, children_of
from ..scheme import DayScheme, Found
from ..steps.cuts import Cut, Proposal, propose
from ..steps.cutters import cut_day, cut_period, relay_cuts
from ..steps.in_time import InTime
from ..steps.plans import note_bounds, parent_day, reaches_in

_GAP = 1e-6


class Benders(DayScheme):
    """The TSO proposes flows and DSOs answer with cuts, until the bounds meet."""

    name = "benders"
    source = "Lind app. B"
    accepts = ("gap", "max_iterations", "cuts")
    allowed = (
        ("dso", Reach, "tso"),
        Repeat(("tso", Proposal, "dso"), ("dso", Cut, "tso")),
        ("tso", SetPoint, "dso"),
    )
    defaults: ClassVar = {"max_iterations": None}

    @property
    def _single(self) -> bool:
        """Lind's Algorithm 1: no DSO tells its reach, and all their cuts are summed into one."""
        return self.options.cuts == "single"

    def between_operators(self) -> Script:
        return self.allowed[1:] if self._single else self.allowed

    def begins_anew(self) -> bool:
        return self._single

    async def dso_day(self, day: Day[Upward]) -> Found:
        if not self._over_a_day(day):
            return await day.each(lambda dso: cut_period(dso, tells_reach=not self._single))
        if children := children_of(day):
            return await relay_cuts(day, children, self.options.gap or _GAP)
        return await cut_day(day)

    async def tso_day(self, day: Day[Downward]) -> Found:
        return await day.in_parts(self._over_a_day(day), self._propose)

    async def _propose(self, day: Day[Downward]) -> Findings:
        tso, gap, over_a_day = day.first, self.options.gap or _GAP, self._over_a_day(day)
        told = [{}] if self._single else await day.each(lambda own: own.gather(Reach))
        if over_a_day:
            search = CutSearch(parent_day(day, told), gap)
        else:
            search = CutMaster(tso.model(), tso.dsos, reaches_in(told[0]), gap, self._single)
        # Over a day, each iteration takes longer than the one before.
        most = self.options.max_iterations or (200 if over_a_day else 1000)
        found = Findings(defaults={"max_iterations": most})
        with InTime(tso, found, lambda: search.best) as time:
            while not (search.converged or search.stalled or found.iterations == most):
                time.go_on()
                await propose(day, search)
                if over_a_day:
                    note_bounds(found, tso, search.converged, search.lower, search.upper)
                else:
                    bounds = {"lower_bound": search.lower, "upper_bound": search.upper}
                    found.note_iteration(search.converged, **(bounds if search.best else {}))
        if not search.best:
            raise search.why_not()
        # The best flows may be older than the last cuts, which the prices must reflect.
        plans = dict.fromkeys(tso.dsos, search.chosen)
        set_flows(day, search.best, search.priced_as(), plans, search.prices)
        return found

    def _over_a_day(self, day: Day[Any]) -> bool:
        """A DSO in the middle has no curve of a child with several substations, so that too."""
        seat = day.first.seat
        needs = {**public_needs(seat.system), **({Need.STORAGE: ""} if seat.linked else {})}
        return self.exchange(seat, needs) == "day cuts"
