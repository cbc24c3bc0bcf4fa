"""A run's draws, deliveries and stages, summed as its pieces come."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from ...broker.outcome import Communication
from ...market.grids.limits import Kind
from ...market.system import System
from ...protocols.report import Stage
from .aftermath import Aftermath
from .forecast_summary import LimitRisk, Outturn, Samples, StageTotal
from .ledger import ByAgent
from .summary import PeriodResult, tidy

_Z, _LIMITS_KEPT = 1.959964, 1000


def interval(share: float, count: float) -> tuple[float, float]:
    """Wilson's (1927), at 95 %."""
    centre, half = (
        share + _Z**2 / (2 * count),
        _Z * math.sqrt(share * (1 - share) / count + (_Z / (2 * count)) ** 2),
    )
    low, high = ((centre + way * half) / (1 + _Z**2 / count) for way in (-1, 1))
    return tidy(max(low, 0.0)), tidy(min(high, 1.0))


class ForecastTotals:
    def __init__(self, system: System, draws: int) -> None:
        self._system, self._draws = system, draws
        self._sums = defaultdict[str, float](float)
        self._by_operator = defaultdict[str, float](float)
        self._undelivered = defaultdict[str, float](float)
        self._limits: dict[tuple[str, Kind, str, bool], tuple[float, tuple[int, int]]] = {}
        """Its hours × draws, and its most draws in a period, with minus that period."""
        self._most_mw = 0.0
        self._failed: list[str] = []
        self.talk: dict[Stage, Communication] = defaultdict(Communication)
        self.seconds: dict[Stage, float] = defaultdict(float)

    def add(self, row: PeriodResult, aftermath: Aftermath) -> dict[str, Any]:
        """Returns more fields for the row, which has its final status."""
        period, hours, sums = row.period, row.weight_h, self._sums
        fields = dict(aftermath.of_period(period))
        if fields:
            sums["delivered_h"] += hours
            sums["unsafe_h"] += hours * (row.status == "unsafe")
            sums["imbalance"] += hours * abs(fields["imbalance_mw"])
            sums["late_cost"] += fields.get("real_time_cost", 0.0)
            self._most_mw = max(self._most_mw, fields["imbalance_mw"], key=abs)
            for name, own in aftermath.delivered[period].items():
                if own.undelivered_mw:
                    self._undelivered[name] += hours * sum(own.undelivered_mw.values())
        if period in aftermath.late and not aftermath.late[period]:
            self._failed.append(aftermath.reasons[period] * (not self._failed))
        if reports := aftermath.drawn.get(period):
            share = self._add_draws(period, hours, reports)
            low, high = interval(share, self._draws)
            fields |= {"unsafe_share": tidy(share), "unsafe_low": low, "unsafe_high": high}
        return fields

    def _add_draws(self, period: int, hours: float, reports: ByAgent) -> float:
        anywhere = 0
        for name in self._system.operators:
            anywhere |= (bits := int.from_bytes(reports[name].unsafe_draws))
            self._by_operator[name] += hours * bits.bit_count()
            for own in reports[name].broken_limits:
                key = name, own.kind, own.element, own.after_outage
                total, worst = self._limits.get(key, (0.0, (0, 0)))
                self._limits[key] = total + hours * own.draws, max(worst, (own.draws, -period))
        self._sums["drawn_h"] += hours
        self._sums["squares"] += hours**2
        self._sums["unsafe_draws"] += hours * anywhere.bit_count()
        return anywhere.bit_count() / self._draws

    def whole(self, cost: float) -> dict[str, Any]:
        """Fields of a `Summary`, for a run that has cleared."""
        sums, fields = self._sums, dict[str, Any]()
        if whole := sums["drawn_h"] * self._draws:
            # The draws of unequal periods count as fewer of equal ones: Kish (1965).
            count, share = whole * sums["drawn_h"] / sums["squares"], sums["unsafe_draws"] / whole
            listed = sorted(self._limits.items(), key=lambda own: (-own[1][0], own[0]))
            limits = [
                LimitRisk(
                    *key,
                    tidy(total / whole),
                    *interval(min(total / whole, 1.0), count),
                    -period,
                    tidy(most / self._draws),
                )
                for key, (total, (most, period)) in listed[:_LIMITS_KEPT]
            ]
            operators = {name: tidy(own / whole) for name, own in self._by_operator.items()}
            fields["unsafe_share"] = tidy(share)
            fields["samples"] = Samples(
                self._draws, interval(min(share, 1.0), count), operators, limits
            )
        if sums["delivered_h"]:
            fields["outturn"] = Outturn(
                tidy(sums["unsafe_h"] / sums["delivered_h"]),
                tidy(sum(self._undelivered.values())),
                {fsp: tidy(mwh) for fsp, mwh in self._undelivered.items()},
                tidy(sums["imbalance"]),
                self._most_mw,
            )
        costs = {"market": tidy(cost - sums["late_cost"]), "real-time": tidy(sums["late_cost"])}
        fields["stages"] = [
            StageTotal(
                stage,
                costs.get(stage),
                *(talk.rounds, talk.power_flow_rounds, talk.messages, talk.bytes),
                self.seconds[stage],
            )
            for stage, talk in sorted(self.talk.items(), key=lambda own: _ORDER.index(own[0]))
            if len(self.talk) > 1
        ]
        return fields

    def warnings(self) -> Iterator[str]:
        if count := len(self._failed):
            more = f"; so it was in {count - 1:,} more periods" * (count > 1)
            yield f"real time bought nothing where {self._failed[0]}{more}"


_ORDER: tuple[Stage, ...] = ("market", "samples", "real-time", "delivery")
