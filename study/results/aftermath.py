"""The books of a piece's later stages: its draws, its real-time markets, and its delivery."""

from collections.abc import Iterator, Mapping
from typing import Any

from ...broker.outcome import Piece
from ...broker.stages import has_cleared
from ...market.system import System
from ...protocols.report import PeriodReport, Report
from .ledger import ByAgent, Ledger

# What a real-time market adds to the first one's totals.
_ADDED = {"cost", "activation", "payment", "penalty", "redispatched", "true_cost", "up", "down"}
_ADDED |= {"revenue", "premium", "uplift", "mvarh", "paid"}


class Aftermath:
    def __init__(self, system: System, piece: Piece) -> None:
        self._system = system
        self.drawn: dict[int, ByAgent] = {}
        self.delivered: dict[int, ByAgent] = {}
        self.late: dict[int, Ledger | None] = {}
        """By period, its real-time market. None if that could not clear."""
        self.reasons: dict[int, str] = {}
        for stage in piece.later:
            periods, reports = stage.start.periods(system.periods), stage.reports
            if stage.start.stage != "real-time":
                own = self.drawn if stage.start.stage == "samples" else self.delivered
                own |= {p: {name: r.periods[p] for name, r in reports.items()} for p in periods}
            elif has_cleared(reports):
                absent = Report("finished", periods={periods[0]: PeriodReport()})
                every = dict.fromkeys(system.agents, absent) | reports
                self.late[periods[0]] = Ledger(system, periods, every, linked=False)
            else:
                self.late[periods[0]] = None
                errors = (own.error for own in reports.values() if own.ending == "infeasible")
                self.reasons[periods[0]] = next(errors).partition("\n")[0]

    def __bool__(self) -> bool:
        return bool(self.drawn or self.delivered)

    @property
    def ledgers(self) -> list[Ledger]:
        return [ledger for ledger in self.late.values() if ledger]

    def amounts(self, first: Ledger) -> Iterator[tuple[tuple[str, ...], float]]:
        """As `Ledger` has them. A subscription's penalty is on the whole flow, so the later one
        replaces the earlier."""
        system = self._system
        for period, ledger in ((p, own) for p, own in self.late.items() if own):
            for name, amount in ledger.amounts():
                if name[0] in _ADDED and not (name[0] == "mvarh" and name[1] in system.operators):
                    yield name, amount
            for dso, parent in system.parents.items():
                penalty = first.of(dso)[period].findings.subscription_penalty
                if penalty := penalty * system.periods.weight_h(period):
                    yield from ((("penalty", dso), -penalty), (("payment", dso), -penalty))
                    yield ("payment", parent), penalty

    def of_period(self, period: int) -> Mapping[str, Any]:
        """Fields of its `PeriodResult`."""
        if not (reports := self.delivered.get(period)):
            return {}
        undelivered_mw = sum(sum(own.undelivered_mw.values()) for own in reports.values())
        fields = {"imbalance_mw": reports[self._system.tso].uncovered_mw + 0.0}
        fields["undelivered_mw"] = round(undelivered_mw, 9)
        if ledger := self.late.get(period):
            fields["real_time_cost"] = next(ledger.periods()).total_cost or 0.0
        return fields
