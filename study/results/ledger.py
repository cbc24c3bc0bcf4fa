"""The books of a cleared piece: the agents' reports, checked against each other."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import groupby, repeat
from typing import Any

from msgspec.structs import astuple, replace

from ...market.bids.bid import sign
from ...market.bids.book import COMMITTED, Award
from ...market.errors import RunError
from ...market.grids.limits import SAFETY_TOLERANCE, Violation
from ...market.system import System
from ...protocols.report import PeriodReport, Rebound, Report, are_repairs_void
from .summary import (
    InterfaceResult,
    PeriodResult,
    RejectedBid,
    Status,
    tidy,
)

PLAIN_BID = "plain bid"
ByAgent = Mapping[str, PeriodReport]


class Ledger:
    def __init__(
        self, system: System, piece: range, reports: Mapping[str, Report], linked: bool
    ) -> None:
        self._system = system
        self._weight_h = system.periods.weight_h
        self.warnings: list[str] = []
        self._periods: dict[int, ByAgent] = {}
        self._reports = reports
        for _, periods in groupby(piece, key=system.periods.block if linked else None):
            own = {p: self._reports_of(p, reports) for p in periods}
            self._periods |= self._counted(own)
        self.violations = [v for period in self._periods for v in self._violations(period)]

    def judge_by(self, delivered: Mapping[int, ByAgent]) -> None:
        """From here on the grids' figures are those of what happened."""
        keys = ("violations", "taps", "own_mvar", "ac")
        for period, reports in delivered.items():
            self._periods[period] = own = dict(self._periods[period])
            for name in self._system.operators:
                own[name] = replace(own[name], **{key: getattr(reports[name], key) for key in keys})
        self.violations = [v for period in self._periods for v in self._violations(period)]

    def awards(self) -> Iterator[tuple[int, str, str, Award]]:
        """(period, FSP, operator, award)"""
        for period, reports in self._periods.items():
            for fsp in self._system.named("fsp"):
                for operator, awards in reports[fsp].awards.items():
                    yield from ((period, fsp, operator, award) for award in awards)

    def rebounds(self) -> Iterator[tuple[int, str, Rebound]]:
        """(period, FSP, rebound)"""
        for period, reports in self._periods.items():
            for fsp in self._system.named("fsp"):
                yield from ((period, fsp, rebound) for rebound in reports[fsp].rebounds)

    def buyer(self, operator: str, award: Award) -> str:
        return (award.buyer or self._system.tso) if award.layer == 2 else operator

    def moves(self) -> Iterator[tuple[tuple[int, str, str], str, float]]:
        """Each award's period, FSP and asset or bid, that one's kind, and the MWh upward."""
        for period, fsp, operator, award in self.awards():
            own = self._reports[fsp]
            kind = own.kinds.get(asset := own.assets.get(award.bid, ""), PLAIN_BID)
            mwh = self._weight_h(period) * sign(award.direction) * award.mw
            yield (period, fsp, asset or f"{operator}/{award.bid}"), kind, mwh

    def rejected(self) -> Iterator[RejectedBid]:
        for period, reports in self._periods.items():
            for fsp in self._system.named("fsp"):
                for operator, own in reports[fsp].rejected.items():
                    yield from (RejectedBid(period, fsp, operator, *astuple(bid)) for bid in own)

    def periods(self) -> Iterator[PeriodResult]:
        unsafe = {violation.period for violation in self.violations}
        for period in self._periods:
            cost = tidy(self._weight_h(period) * self._costs[period])
            yield period_result(
                self._system, period, "unsafe" if period in unsafe else "safe", cost
            )

    def interfaces(self) -> Iterator[InterfaceResult]:
        return (row for period in self._periods for row in self._interfaces(period))

    def taps(self) -> Iterator[tuple[int, dict[str, dict[str, float]]]]:
        """Each period with its ratios, by DSO and tap changer."""
        for period, reports in self._periods.items():
            yield period, {name: own.taps for name, own in reports.items() if own.taps}

    def history(self) -> Iterator[dict[str, Any]]:
        for period, report in self.of(self._system.tso).items():
            for i, figures in enumerate(report.findings.history, start=1):
                yield {"period": period, "iteration": i, **figures}

    def amounts(self) -> Iterator[tuple[tuple[str, ...], float]]:
        """Each thing that adds up over a run, by its name, with each period at its weight."""
        for period, reports in self._periods.items():
            hours = self._weight_h(period)
            yield ("hours",), hours
            yield ("cost",), hours * self._costs[period]
            for name in self._system.operators:
                own, found = reports[name], reports[name].findings
                yield ("activation", name), hours * own.activation_cost
                yield ("payment", name), hours * own.interface_payment
                yield ("penalty", name), hours * found.subscription_penalty
                if own.own_mvar:
                    yield ("mvarh", name), hours * own.own_mvar
                if found.extra_cost_bound is not None:
                    yield ("bound", name), hours * found.extra_cost_bound
                for i, stage in enumerate(found.exposure):
                    yield ("exposed_mw", name, str(i)), hours * stage.mean_mw
                    yield ("exposed_pct", name, str(i)), hours * stage.mean_pct
            terms = [reports[name].findings.least_cost for name in self._system.operators]
            if len(known := [term for term in terms if term is not None]) == len(terms):
                above = max(self._costs[period] - math.fsum(known), 0.0)
                yield ("bound", self._system.tso), hours * above
            elif known:
                yield ("unbounded",), 1.0
            for rounding in (own.rounding for own in reports.values() if own.rounding != 0):
                yield (
                    (("unbounded",), 1.0) if rounding is None else (("rounding",), hours * rounding)
                )
            if mo := self._system.market_operator:
                yield ("day_ahead",), hours * reports[mo].day_ahead_cost
            for fsp in self._system.named("fsp") if mo else ():
                yield ("day_ahead_mwh",), hours * reports[fsp].day_ahead_mw
                yield ("day_ahead_revenue", fsp), hours * reports[fsp].day_ahead_revenue
                yield ("day_ahead_true_cost", fsp), hours * reports[fsp].day_ahead_cost
            moves = [
                a for r in reports.values() for own in (*r.awards.values(), r.rebounds) for a in own
            ]
            ways = (math.fsum(a.mw for a in moves if a.direction == way) for way in ("up", "down"))
            yield ("redispatched",), hours * max(ways)
        for period, fsp, operator, award in self.awards():
            true_cost = self._periods[period][fsp].true_cost(award)
            yield ("true_cost", fsp), self._weight_h(period) * true_cost
            yield (award.direction, fsp), self._weight_h(period) * award.mw
            yield ("revenue", fsp), self._weight_h(period) * (award.cost + award.premium)
            paid = self._weight_h(period) * (award.cost + award.premium)
            yield ("paid", self.buyer(operator, award), fsp), paid
            if award.mvar:
                yield ("mvarh", fsp), self._weight_h(period) * award.mvar
            for name in () if award.cleared_price is None else (fsp, self.buyer(operator, award)):
                yield ("premium", name), self._weight_h(period) * award.premium
                yield ("uplift", name), self._weight_h(period) * award.uplift
        for period, fsp, rebound in self.rebounds():
            yield (rebound.direction, fsp), self._weight_h(period) * rebound.mw
        for violation in (v for v in self.violations if v.kind == "non-served"):
            yield ("non_served",), self._weight_h(violation.period) * violation.excess

    @cached_property
    def _costs(self) -> dict[int, float]:
        return {period: self._cost(period) for period in self._periods}

    def _reports_of(self, period: int, reports: Mapping[str, Report]) -> ByAgent:
        """Whoever bought a block in an earlier period also pays for its row in this one."""
        own = {name: report.periods[period] for name, report in reports.items()}
        for fsp in self._system.named("fsp"):
            for operator, awards in own[fsp].awards.items():
                for award in (award for award in awards if award.product == COMMITTED):
                    if report := own.get(buyer := self.buyer(operator, award)):
                        cost = report.activation_cost + award.cost
                        own[buyer] = replace(report, activation_cost=cost)
        return own

    def _counted(self, periods: Mapping[int, ByAgent]) -> Mapping[int, ByAgent]:
        """Without the repairs that are void."""
        every = [(p, name, own) for p, reports in periods.items() for name, own in reports.items()]
        repairs = [(period, name, own.repair) for period, name, own in every if own.repair]
        unsafe = [(period, name) for period, name, own in every if own.violations]
        if not (repairs and unsafe):
            return periods
        period, name = unsafe[0]
        when = f" in period {period}" if len(self._system.periods.all) > 1 else ""
        stays = f"{name} stays unsafe after Layer 3{when}"
        if not are_repairs_void(self._system, [own for *_, own in every]):
            self.warnings.append(f"{stays}; the repairs count, as they move other grids' flows")
            return periods
        void: dict[int, dict[str, PeriodReport]] = {period: {} for period in periods}
        for period, name, own in every:
            awards = {k: tuple(a for a in v if a.layer != 3) for k, v in own.awards.items()}
            void[period][name] = replace(own, awards=awards)
        for period, name, repair in repairs:
            cost = periods[period][name].activation_cost - repair.cost
            void[period][name] = replace(
                void[period][name],
                activation_cost=cost,
                violations=repair.mended,
                taps=repair.taps,
                own_mvar=repair.own_mvar,
            )
        cost = math.fsum(self._weight_h(period) * repair.cost for period, _, repair in repairs)
        which = "that day's repairs" if len(periods) > 1 else "repairs"
        whose = ", ".join(dict.fromkeys(name for _, name, _ in repairs))
        self.warnings.append(
            f"{stays}, so the result is that of Layers 1 and 2; it leaves out {which} by {whose} "
            f"for {cost:z,.2f} €"
            + (", though assets go on from the repaired state" if when else "")
        )
        return void

    def of(self, agent: str) -> dict[int, PeriodReport]:
        return {period: reports[agent] for period, reports in self._periods.items()}

    def _cost(self, period: int) -> float:
        """Per hour."""
        reports = self._periods[period].values()
        booked = math.fsum(report.activation_cost for report in reports)
        paid = [a.cost for r in reports for awards in r.awards.values() for a in awards]
        if abs(booked - math.fsum(paid)) > 1e-4 + 1e-9 * math.fsum(map(abs, paid)):
            raise RunError(
                f"the operators booked {booked:.4f} €, but the FSPs were awarded "
                f"{math.fsum(paid):.4f} €; an operator must pass on each activation that it buys"
            )
        return booked

    def _interfaces(self, period: int) -> Iterator[InterfaceResult]:
        reports = self._periods[period]
        for dso, name in self._system.parents.items():
            own, parent = reports[dso].interface_prices.get(dso), reports[name]
            prices = repeat(parent.interface_prices.get(dso) if own is None else own)
            if own is None and dso in parent.substation_prices:
                prices = iter(parent.substation_prices[dso])
            # A lost DSO is part of its parent's load.
            true = reports[dso].flows_mw
            flows = self._system.interfaces_of(dso), true, parent.planned_mw.get(dso, true)
            for interface, true_mw, planned_mw in zip(*flows, strict=True):
                price = next(prices)
                where = (period, interface.parent_bus, round(true_mw - planned_mw, 6) + 0.0)
                figures = tidy(true_mw), price and tidy(price)
                yield InterfaceResult(dso, *figures, *where, interface.dso_bus)

    def _violations(self, period: int) -> Iterator[Violation]:
        reports = self._periods[period]
        for name in self._system.operators:
            yield from (replace(violation, period=period) for violation in reports[name].violations)
        # A parent checked its grid at the flow that it planned, which must be the one that occurs.
        for dso, parent in self._system.parents.items():
            planned = reports[parent].planned_mw.get(dso, reports[dso].flows_mw)
            flow_mw, planned_mw = math.fsum(reports[dso].flows_mw), math.fsum(planned)
            planned_mw = reports[parent].metered_mw.get(dso, planned_mw)
            if (gap_mw := abs(flow_mw - planned_mw)) > SAFETY_TOLERANCE:
                element = f"the flow that {parent} planned for {dso}"
                yield Violation(dso, "balance", element, flow_mw, planned_mw, gap_mw, "MW", period)


def period_result(system: System, period: int, status: Status, cost: float | None) -> PeriodResult:
    time = system.periods
    day = time.days[time.block(period)].name if time.days else None
    stamp = time.stamp(period) or None
    return PeriodResult(period, day, time.weight_h(period), status, cost, time=stamp)
