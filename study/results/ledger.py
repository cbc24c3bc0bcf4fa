"""The books of a cleared market: the agents' reports, checked against each other and summed."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from itertools import groupby
from typing import Any

from msgspec.structs import replace

from ...market.bids.book import Award
from ...market.errors import RunError
from ...market.grids.ac.check import worst_of
from ...market.grids.limits import SAFETY_TOLERANCE, Violation
from ...market.system import System
from ...protocols.report import PeriodReport, Report
from .summary import (
    FspSettlement,
    InterfaceResult,
    NonServed,
    OperatorCost,
    PeriodResult,
    StageViolation,
    tidy,
)

ByAgent = Mapping[str, PeriodReport]


class Ledger:
    def __init__(self, system: System, reports: Mapping[str, Report], linked: bool) -> None:
        self._system = system
        self._weight_h = system.periods.weight_h
        self.warnings: list[str] = []
        self._periods: dict[int, ByAgent] = {}
        time = system.periods
        for _, periods in groupby(time.all, key=time.block if linked else None):
            own = {
                p: {name: report.periods[p] for name, report in reports.items()} for p in periods
            }
            self._periods |= self._counted(own)
        uncovered = {period: abs(r.uncovered_mw) for period, r in self._of(system.tso).items()}
        if (most_mw := max(uncovered.values())) > SAFETY_TOLERANCE:
            when = f" in period {max(uncovered, key=uncovered.__getitem__)}" * (len(uncovered) > 1)
            self.warnings.append(
                f"forwarded bids changed the losses, and {system.tso} has no bid to cover up to "
                f"{most_mw:.3g} MW of that{when}; its first bus takes it up, at no cost"
            )

    def awards(self) -> Iterator[tuple[int, str, str, Award]]:
        """(period, FSP, operator, award)"""
        for period, reports in self._periods.items():
            for fsp in self._system.named("fsp"):
                for operator, awards in reports[fsp].awards.items():
                    yield from ((period, fsp, operator, award) for award in awards)

    def fields(self, non_served_price: float | None) -> dict[str, Any]:
        """The part of a `Summary` that only a cleared market has."""
        system, tso = self._system, self._system.tso
        violations = [v for period in self._periods for v in self._violations(period)]
        unsafe, days = {violation.period for violation in violations}, system.periods.days
        periods = [
            PeriodResult(
                period,
                days[system.periods.block(period)].name if days else None,
                self._weight_h(period),
                "unsafe" if period in unsafe else "safe",
                tidy(self._weight_h(period) * self._cost(period)),
            )
            for period in self._periods
        ]
        own, mo = self._of(tso), system.market_operator
        forced_mwh = math.fsum(
            v.excess * self._weight_h(v.period) for v in violations if v.kind == "non-served"
        )
        return {
            "status": "unsafe" if violations else "safe",
            "total_cost": tidy(math.fsum(self._weight_h(p) * self._cost(p) for p in self._periods)),
            "non_served": non_served_price
            and NonServed(tidy(forced_mwh), tidy(forced_mwh * non_served_price)),
            "day_ahead_cost": self._total(mo, lambda r: r.day_ahead_cost) if mo else None,
            "operators": {name: self._operator_cost(name) for name in system.operators},
            "fsps": self._settlements(),
            "periods": periods,
            "interfaces": [row for period in self._periods for row in self._interfaces(period)],
            "violations": sorted(violations, key=lambda v: -round(v.excess, 9)),
            "thermal_violation": [row for dso in system.named("dso") for row in self._stages(dso)],
            "ac_check": {
                dso: worst_of(checks)
                for dso in system.named("dso")
                if (checks := {period: r.ac for period, r in self._of(dso).items() if r.ac})
            },
            "extra_cost_bound": None
            if own[1].findings.extra_cost_bound is None
            else self._total(tso, lambda r: r.findings.extra_cost_bound or 0.0),
            "converged": own[1].findings.converged
            and all(report.findings.converged for report in own.values()),
            "history": [
                {"period": period, "iteration": i, **figures}
                for period, report in own.items()
                for i, figures in enumerate(report.findings.history, start=1)
            ],
        }

    def _counted(self, periods: Mapping[int, ByAgent]) -> Mapping[int, ByAgent]:
        """A Layer 3 that leaves any grid unsafe has failed, and Layers 1 and 2 alone count.

        That holds for all these periods: one, or a day whose repairs may share energy.
        """
        every = [(p, name, own) for p, reports in periods.items() for name, own in reports.items()]
        repairs = [(period, name, own.repair) for period, name, own in every if own.repair]
        unsafe = [(period, name) for period, name, own in every if own.violations]
        if not (repairs and unsafe):
            return periods
        void: dict[int, dict[str, PeriodReport]] = {period: {} for period in periods}
        for period, name, own in every:
            awards = {k: tuple(a for a in v if a.layer != 3) for k, v in own.awards.items()}
            void[period][name] = replace(own, awards=awards)
        for period, name, repair in repairs:
            cost = periods[period][name].activation_cost - repair.cost
            void[period][name] = replace(
                void[period][name], activation_cost=cost, violations=repair.mended
            )
        cost = math.fsum(self._weight_h(period) * repair.cost for period, _, repair in repairs)
        period, name = unsafe[0]
        when = f" in period {period}" if len(self._system.periods.all) > 1 else ""
        which = "that day's repairs" if len(periods) > 1 else "repairs"
        whose = ", ".join(dict.fromkeys(name for _, name, _ in repairs))
        self.warnings.append(
            f"{name} stays unsafe after Layer 3{when}, so the result is that of Layers 1 and "
            f"2; it leaves out {which} by {whose} for {cost:z,.2f} €"
            + (", though assets go on from the repaired state" if when else "")
        )
        return void

    def _of(self, agent: str) -> dict[int, PeriodReport]:
        return {period: reports[agent] for period, reports in self._periods.items()}

    def _total(self, agent: str, per_hour: Callable[[PeriodReport], float]) -> float:
        return tidy(math.fsum(self._weight_h(p) * per_hour(r) for p, r in self._of(agent).items()))

    def _cost(self, period: int) -> float:
        """Per hour."""
        reports = self._periods[period].values()
        booked = math.fsum(report.activation_cost for report in reports)
        paid = [a.cost for r in reports for awards in r.awards.values() for a in awards]
        if abs(booked - math.fsum(paid)) > 1e-4 + 1e-9 * math.fsum(map(abs, paid)):
            raise RunError(
                f"the operators booked {booked:.4f} €, but the FSPs were awarded "
                f"{math.fsum(paid):.4f} €; the scheme must pass on each activation that it pays for"
            )
        return booked

    def _operator_cost(self, name: str) -> OperatorCost:
        cost = self._total(name, lambda report: report.activation_cost)
        payment = self._total(name, lambda report: report.interface_payment)
        penalty = self._total(name, lambda report: report.findings.subscription_penalty)
        return OperatorCost(cost, payment, tidy(cost + payment), penalty)

    def _settlements(self) -> dict[str, FspSettlement]:
        sums = {fsp: defaultdict(list) for fsp in self._system.named("fsp")}
        for period, fsp, _, award in self.awards():
            sums[fsp][award.direction].append(self._weight_h(period) * award.mw)
            sums[fsp]["revenue"].append(self._weight_h(period) * award.cost)
        return {
            fsp: FspSettlement(*(tidy(math.fsum(parts[key])) for key in ("up", "down", "revenue")))
            for fsp, parts in sums.items()
        }

    def _interfaces(self, period: int) -> Iterator[InterfaceResult]:
        reports = self._periods[period]
        tso = reports[self._system.tso]
        for dso in self._system.named("dso"):
            price = reports[dso].interface_prices.get(dso, tso.interface_prices.get(dso))
            flows = (self._system.interfaces_of(dso), reports[dso].flows_mw, tso.planned_mw[dso])
            for interface, true_mw, planned_mw in zip(*flows, strict=True):
                where = (period, interface.tso_bus, round(true_mw - planned_mw, 6) + 0.0)
                yield InterfaceResult(dso, tidy(true_mw), price and tidy(price), *where)

    def _violations(self, period: int) -> Iterator[Violation]:
        reports, tso = self._periods[period], self._system.tso
        for name in self._system.operators:
            yield from (replace(violation, period=period) for violation in reports[name].violations)
        # The TSO checked its grid at the flow that it planned, which must be the one that occurs.
        for dso, planned in reports[tso].planned_mw.items():
            flow_mw, planned_mw = math.fsum(reports[dso].flows_mw), math.fsum(planned)
            planned_mw = reports[tso].metered_mw.get(dso, planned_mw)
            if (gap_mw := abs(flow_mw - planned_mw)) > SAFETY_TOLERANCE:
                element = f"the flow that {tso} planned for {dso}"
                yield Violation(dso, "balance", element, flow_mw, planned_mw, gap_mw, "MW", period)

    def _stages(self, dso: str) -> Iterator[StageViolation]:
        hours = math.fsum(map(self._weight_h, self._periods))
        for i, first in enumerate(self._periods[1][dso].findings.exposure):
            mean_mw = self._total(
                dso, lambda report, i=i: report.findings.exposure[i].mean_mw / hours
            )
            mean_pct = self._total(
                dso, lambda report, i=i: report.findings.exposure[i].mean_pct / hours
            )
            yield StageViolation(dso, first.stage, mean_mw, mean_pct)
