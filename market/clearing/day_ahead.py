"""The day-ahead market: zonal unit commitment, Lind (3.1)."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from ..errors import InfeasibleError
from ..record import Record
from ..solvers.backends import Solution
from ..solvers.program import Program
from ..solvers.ties import shared_pro_rata, solve_model

UnitKey = tuple[str, str]
"""(FSP, unit)"""


class Unit(Record, frozen=True, omit_defaults=True):
    """A plant's offer for one period."""

    name: str
    zone: str
    available_mw: float
    price: float
    min_output_mw: float = 0.0
    startup_cost: float = 0.0
    min_up_periods: int = 1


class Transfer(Record, frozen=True):
    from_zone: str
    to_zone: str
    limit_mw: float
    reverse_limit_mw: float


@dataclass(frozen=True)
class ZonalPeriod:
    units: Mapping[UnitKey, Unit]
    demand_mw: Mapping[str, float]


@dataclass(frozen=True)
class ZonalClearing:
    output_mw: dict[UnitKey, float]
    prices: dict[str, float]
    """By zone, with every unit's on or off state held."""
    transfers_mw: list[float]
    cost: float
    """In €, start-ups included."""


def clear_day_ahead(
    day: Mapping[int, ZonalPeriod], transfers: Sequence[Transfer], hours: float
) -> dict[int, ZonalClearing]:
    """One day, by period. A unit may be on from its first period without a start-up.

    Of equally cheap results it keeps the most units on, and those share their output pro rata.
    """
    model = _Commitment(transfers, hours)
    readers = {number: model.add_period(number, period) for number, period in day.items()}
    solution = model.solve()
    if solution is None:
        raise InfeasibleError(f"the day-ahead market cannot clear: {model.shortfall()}")
    return {number: read(solution) for number, read in readers.items()}


class _Commitment:
    def __init__(self, transfers: Sequence[Transfer], hours: float) -> None:
        self.program = Program()
        self._transfers = transfers
        self._hours = hours
        self._on: dict[UnitKey, int] = {}
        self._starts: dict[UnitKey, list[int]] = {}
        self._available_mw: defaultdict[int, dict[int, float]] = defaultdict(dict)
        self._switches: dict[tuple[int, UnitKey], int] = {}
        self._shortages: dict[int, tuple[int, str]] = {}

    def add_period(self, number: int, period: ZonalPeriod) -> Callable[[Solution], ZonalClearing]:
        """Returns how to read its result."""
        program, outputs, balances, flows, costs = self.program, {}, {}, [], {}
        zones = {*period.demand_mw, *(unit.zone for unit in period.units.values())}
        zones |= {zone for t in self._transfers for zone in (t.from_zone, t.to_zone)}
        for zone in sorted(zones):
            self._shortages[shortage := program.variable(0.0, 0.0)] = number, zone
            demand_mw = period.demand_mw.get(zone, 0.0)
            balances[zone] = program.equation([(shortage, 1.0)], demand_mw)  # (3.1b)
        for transfer in self._transfers:
            flows.append(program.variable(-transfer.reverse_limit_mw, transfer.limit_mw))
            program.set_term(balances[transfer.from_zone], flows[-1], -1.0)
            program.set_term(balances[transfer.to_zone], flows[-1], 1.0)
        for key, unit in period.units.items():
            cost = self._hours * unit.price
            outputs[key] = output = program.variable(0.0, unit.available_mw, cost)
            costs[output], self._available_mw[number][output] = cost, unit.available_mw
            program.set_term(balances[unit.zone], output, 1.0)
            if unit.min_output_mw:
                self._commit(key, unit, output, costs)
                self._switches[number, key] = self._on[key]
        return lambda solution: ZonalClearing(
            {key: max(solution.values[output], 0.0) for key, output in outputs.items()},
            {zone: solution.duals[row] / self._hours + 0.0 for zone, row in balances.items()},
            [solution.values[flow] for flow in flows],
            math.fsum(cost * solution.values[variable] for variable, cost in costs.items()),
        )

    def _commit(self, key: UnitKey, unit: Unit, output: int, costs: dict[int, float]) -> None:
        program = self.program
        on = program.binary()
        program.row([(output, 1.0), (on, -unit.available_mw)], -math.inf, 0.0)
        program.row([(output, 1.0), (on, -unit.min_output_mw)], 0.0, math.inf)
        starts = self._starts.setdefault(key, [])
        if key in self._on:
            starts.append(program.variable(0.0, 1.0, unit.startup_cost))
            costs[starts[-1]] = unit.startup_cost
            program.row([(starts[-1], 1.0), (on, -1.0), (self._on[key], 1.0)], 0.0, math.inf)
            recent = [(start, 1.0) for start in starts[-unit.min_up_periods :]]
            program.row([*recent, (on, -1.0)], -math.inf, 0.0)
        self._on[key] = on

    def solve(self) -> Solution | None:
        model = self.program.export()
        # In the order of the periods and then the units' names, each counts a little less.
        switches = (on for _, on in sorted(self._switches.items()))
        weights = {on: -1 - 1 / math.sqrt(i + math.e) for i, on in enumerate(switches)}
        solution = solve_model(model, self.program.integers, weights)
        return solution and shared_pro_rata(model, solution, self._available_mw.values())

    def shortfall(self) -> str:
        values = self.program.least_violation(lambda: dict.fromkeys(self._shortages, 1.0))
        if values is None:
            return "its limits contradict each other"
        worst = max(self._shortages, key=lambda shortage: round(abs(values[shortage]), 6))
        (period, zone), short_mw = self._shortages[worst], values[worst]
        what = "lacks" if short_mw > 0 else "cannot get rid of"
        return f"in period {period}, zone {zone} {what} {abs(short_mw):.6g} MW"
