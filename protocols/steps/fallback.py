"""What an operator buys by itself, once a deadline has left the market's result incomplete.

It takes its children's flows as their meters show them. A DSO keeps as near to one flow as is safe,
and the TSO balances. If its bids cannot mend its grid, it uses them as well as it can.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ...market.bids.clearing import Clearing
from ...market.clearing.diagnosis import unexplained
from ...market.clearing.model import OperatorModel
from ...market.clearing.period import PeriodModel, Ports
from ...market.curves.tariff import Tariff
from ...market.errors import InfeasibleError
from ...market.formulations.limit_rows import LimitRow
from ..messages import Statement
from ..roles.day import Day
from ..roles.downward import Downward, layer_2_model
from ..roles.operator import Side, is_linked
from ..roles.upward import Upward

Told = Sequence[Mapping[str, Statement]]
"""By period, then by child."""
# Times the dearest bid's price, for a MW away from the flow. Losses are known less finely.
_MISS, _LOSSY_MISS = 1e4, 1e2
# Times that, for a MW that no bid provides.
_UNSERVED = 10.0


def clear_near(day: Day[Upward], told: Told, flows_mw: Sequence[float]) -> list[Clearing]:
    """Nothing is activated yet."""
    first = day.first
    ports = Ports(first.name, first.interfaces, first.shares, first.children and first.system)
    periods = [
        own.period_of(own.book.open_bids(1)).in_order() if own else dso.local_period()
        for dso, own in ((dso, dso.children) for dso in day)
    ]

    def build() -> OperatorModel:
        model = OperatorModel(ports, "its own grid", periods, is_linked(day))
        for period, flow_mw in zip(model.periods, flows_mw, strict=True):
            period.above.charge([Tariff.around(flow_mw, _miss_price(first, period))])
        return model

    return _clear(first, build, told)


def balance(day: Day[Downward], told: Told) -> list[Clearing]:
    return _clear(day.first, partial(layer_2_model, day, is_linked(day)), told)


def _miss_price(side: Side, period: PeriodModel) -> float:
    times = _MISS if side.operator.scheduled_grid.physics.linear else _LOSSY_MISS
    return times * max(period.program.prices)


def _clear(side: Side, build: Callable[[], OperatorModel], told: Told) -> list[Clearing]:
    """At the second attempt any bus may be forced, but that is only left undone."""
    nothing_forced = {side.name: {}}
    for is_lenient in (False, True):
        model, price = build(), side.options.non_served_price
        for period, own in zip(model.periods, told, strict=True):
            for dso, statement in own.items():
                _hold(period, dso, statement, is_lenient)
            if is_lenient or price:
                period.allow_non_served(price or _UNSERVED * _miss_price(side, period))
        with suppress(InfeasibleError), unexplained():
            found = model.clear()
            return found if price else [replace(own, non_served_mw=nothing_forced) for own in found]
    return [Clearing(0.0, {}, {}, non_served_mw=nothing_forced) for _ in told]


def _hold(period: PeriodModel, dso: str, told: Statement, is_lenient: bool) -> None:
    """With an equivalent, the split between its substations follows from the angles."""
    port, seen = period.below[dso], told.equivalent
    count = len(port.flows)
    period.add_offers(
        dso, math.fsum(told.drawn[:count]), shares=() if seen else [1 / count] * count
    )
    if seen:
        rows = zip(seen.open_angles, seen.reactances, strict=True)
        port.add_rows((), [LimitRow({}, -angle, reactances) for angle, reactances in rows])
    if is_lenient or not seen:
        # It is the child that answers for its interface's limits.
        for flow in port.flows:
            period.program.set_bounds(flow, -math.inf, math.inf)
