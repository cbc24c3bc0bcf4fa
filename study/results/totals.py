"""A run's cleared pieces, summed as they come. Nothing here grows in memory with the horizon."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any, cast

from msgspec.structs import replace

from ...market.formulations.ac_check import AcCheck, worst_of
from ...market.grids.limits import SAFETY_TOLERANCE, Violation
from ...market.system import System
from ..files.rows import Rows
from .accounts import accounts_of
from .aftermath import Aftermath
from .changes import EnergyByKind, payments
from .forecast_totals import ForecastTotals
from .ledger import Ledger
from .summary import (
    ControlUse,
    FspSettlement,
    InterfaceResult,
    NonServed,
    OperatorCost,
    PeriodResult,
    RejectedBid,
    StageViolation,
    tidy,
)
from .taps import TapCounter

_VOID_REPAIRS_TOLD = 24
NO_BALANCE = "with no market, the system is out of balance"


class Totals:
    def __init__(self, system: System, cleared: bool, draws: int) -> None:
        """`cleared` says that activations are paid their buses' prices."""
        self._system, self._cleared = system, cleared
        self._rejected = Rows(RejectedBid)
        self.periods = Rows(PeriodResult)
        self._interfaces = Rows(InterfaceResult)
        self._violations = Rows(Violation, key=lambda v: -round(v.excess, 9))
        self._history: Rows[Any] = Rows(dict)
        self._sums: defaultdict[tuple[str, ...], float] = defaultdict(float)
        self._stages: dict[str, list[str]] = {}
        self._ac: dict[str, AcCheck] = {}
        self._ac_violations: dict[str, Rows[Violation]] = {}
        self._converged: set[bool | None] = set()
        self._uncovered = (0.0, 0)
        """The most MW, and minus its period."""
        self._void_repairs: list[str] = []
        self._void_count = 0
        self._energy = EnergyByKind()
        self._taps = TapCounter(system.periods)
        self.forecasts, self._planned = ForecastTotals(system, draws), set[str]()

    def add(self, ledger: Ledger, aftermath: Aftermath) -> None:
        planned = list(ledger.periods())
        if aftermath.delivered:
            ledger.judge_by(aftermath.delivered)
            self._planned.update(row.status for row in planned)
        rows = zip(ledger.periods(), planned, strict=True) if aftermath else ()
        self.periods.extend([self._period(*own, aftermath) for own in rows] or planned)
        self._interfaces.extend(ledger.interfaces())
        self._violations.extend(ledger.violations)
        for own in (ledger, *aftermath.ledgers):
            self._rejected.extend(own.rejected())
        self._history.extend(ledger.history())
        self._energy.add((ledger, *aftermath.ledgers))
        for period, ratios in ledger.taps():
            self._taps.add(period, ratios)
        parts: defaultdict[tuple[str, ...], list[float]] = defaultdict(list)
        for name, amount in chain(ledger.amounts(), aftermath.amounts(ledger)):
            parts[name].append(amount)
        for name, amounts in parts.items():
            self._sums[name] = math.fsum([self._sums[name], *amounts])
        for period, report in ledger.of(self._system.tso).items():
            self._converged.add(report.findings.converged)
            if (late := aftermath.late.get(period)) is not None:
                self._sums["unbounded",] = 1.0
                found = late.of(self._system.tso)[period].findings
                self._converged.update([False] * (found.converged is False))
            self._uncovered = max(self._uncovered, (abs(report.uncovered_mw), -period))
        for dso in self._system.named("dso"):
            own = ledger.of(dso)
            stages = [stage.stage for stage in own[min(own)].findings.exposure]
            self._stages.setdefault(dso, stages)
        for name in self._system.operators:
            if checks := {period: own.ac for period, own in ledger.of(name).items() if own.ac}:
                self._add_ac(name, worst_of(checks))
        self._void_repairs = [*self._void_repairs, *ledger.warnings][:_VOID_REPAIRS_TOLD]
        self._void_count += len(ledger.warnings)

    def _period(
        self, row: PeriodResult, planned: PeriodResult, aftermath: Aftermath
    ) -> PeriodResult:
        fields = self.forecasts.add(row, aftermath)
        cost = tidy((row.total_cost or 0.0) + fields.get("real_time_cost", 0.0))
        status = planned.status if aftermath.delivered else None
        return replace(row, total_cost=cost, planned_status=status, **fields)

    def _add_ac(self, dso: str, check: AcCheck) -> None:
        if check.violations and dso not in self._ac_violations:
            self._ac_violations[dso] = Rows(Violation, key=lambda v: -v.excess)
        if check.violations:
            self._ac_violations[dso].extend(check.violations)
        check = replace(check, violations=())
        self._ac[dso] = worst_of({0: self._ac.get(dso, check), 1: check})

    def by_period(self) -> dict[str, Any]:
        """The part of a `Summary` that holds even if some pieces are infeasible."""
        return {
            "periods": self.periods,
            "interfaces": self._interfaces,
            "violations": self._violations,
            "rejected": self._rejected,
            "history": self._history,
            "ac_check": {
                dso: replace(check, violations=cast(Any, self._ac_violations.get(dso, ())))
                for dso, check in self._ac.items()
            },
        }

    def whole(
        self, non_served_price: float | None, markups: Mapping[str, float | None]
    ) -> dict[str, Any]:
        """The part that only a run has whose every piece cleared."""
        system, total, forced_mwh = self._system, self._total, self._sums["non_served",]
        bounded = ("bound", system.tso) in self._sums and ("unbounded",) not in self._sums
        accounts, profits = accounts_of(system, total, markups)
        operators = {name: self._operator_cost(name) for name in system.operators}
        paid = {(key[1], key[2]): own for key, own in self._sums.items() if key[0] == "paid"}
        return {
            "payments": payments(system, paid, operators),
            "energy": self._energy.totals(),
            "accounts": accounts,
            "profits": profits,
            "status": "unsafe" if self._violations else "safe",
            "planned_status": max(self._planned, default=None),
            "total_cost": total("cost"),
            **self.forecasts.whole(total("cost")),
            "non_served": non_served_price
            and NonServed(tidy(forced_mwh), tidy(forced_mwh * non_served_price)),
            "day_ahead_cost": total("day_ahead") if system.market_operator else None,
            "operators": operators,
            "fsps": {
                fsp: FspSettlement(
                    *(total(key, fsp) for key in ("up", "down", "revenue")), *self._beyond_bids(fsp)
                )
                for fsp in system.named("fsp")
            },
            "controls": self._controls(),
            "thermal_violation": list(self._exposures()),
            "extra_cost_bound": total("bound", system.tso) + total("rounding") if bounded else None,
            "converged": None if self._converged == {None} else False not in self._converged,
        }

    def warnings(self, has_market: bool) -> Iterator[str]:
        yield from self._void_repairs
        yield from self.forecasts.warnings()
        if more := self._void_count - len(self._void_repairs):
            yield f"Layer 3 left a grid unsafe {more:,} more times"
        if (most_mw := self._uncovered[0]) > SAFETY_TOLERANCE:
            when = f" in period {-self._uncovered[1]}" * (len(self.periods) > 1)
            tso = self._system.tso
            cause, bus = "forwarded bids changed the losses", "first"
            if self._system.is_joint:
                cause = "the grids draw other power than the market planned"
                bus = bus if self._system.agents[tso].physics.linear else "slack"
            yield (
                f"{cause}, and {tso} has no bid to cover up to {most_mw:.3g} MW of that{when}; "
                f"its {bus} bus takes it up, at no cost"
                if has_market
                else f"{NO_BALANCE} by up to {most_mw:.3g} MW, which {tso}'s {bus} bus takes up"
            )

    def _total(self, *name: str) -> float:
        return tidy(self._sums[name])

    def _controls(self) -> ControlUse | None:
        taps = list(self._taps.uses())
        mvarh = {name: own for name in self._system.agents if (own := self._total("mvarh", name))}
        return ControlUse(taps, mvarh) if taps or mvarh else None

    def _operator_cost(self, name: str) -> OperatorCost:
        cost, payment = self._total("activation", name), self._total("payment", name)
        net = tidy(cost + payment + self._total("premium", name))
        return OperatorCost(
            cost, payment, net, self._total("penalty", name), *self._beyond_bids(name)
        )

    def _beyond_bids(self, name: str) -> list[float]:
        return [self._total(key, name) for key in ("premium", "uplift") if self._cleared]

    def _exposures(self) -> Iterator[StageViolation]:
        for dso, stages in self._stages.items():
            for i, stage in enumerate(stages):
                sums = (self._sums[key, dso, str(i)] for key in ("exposed_mw", "exposed_pct"))
                yield StageViolation(dso, stage, *(tidy(s / self._sums["hours",]) for s in sums))
